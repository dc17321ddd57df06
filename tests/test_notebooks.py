"""Runs each notebook's code at a small size. Notebooks check their own claims with `assert`."""

import json

import pytest

from tests.new_process import ROOT, run_blocks

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SLOW = "learning_features", "unseen_users"
OF_REAL_DATA = ".*known cells? looks? wrong", "The known cells do not determine . fills"  # warnings
NO_WINDOWS = "import matplotlib.pyplot as plt; plt.show = lambda: plt.close('all')"


@pytest.mark.parametrize(
    "notebook", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in NOTEBOOKS]
)
def test_notebook_runs(notebook, tmp_path):
    cells = json.loads(notebook.read_text())["cells"]
    blocks = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    run_blocks(notebook.name, [NO_WINDOWS, *blocks], tmp_path, OF_REAL_DATA, JAXCOMP_SMALL="1")
