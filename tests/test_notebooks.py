"""Runs each notebook's code at a small size. Notebooks check their own claims with `assert`."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
SLOW = "learning_features", "unseen_users"


@pytest.mark.parametrize(
    "notebook", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in NOTEBOOKS]
)
@pytest.mark.filterwarnings(
    "ignore:.*known cells? looks? wrong", "ignore:The known cells do not determine . fills"
)  # real data
def test_notebook_runs(notebook, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOMP_SMALL", "1")
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": __name__}
    for cell in json.loads(notebook.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), notebook.name, "exec"), scope)
    plt.close("all")
