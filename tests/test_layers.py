"""Imports point down the layers, in every folder."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

from tests.problems import SOLVERS

ROOT = Path(__file__).parent.parent

# For each folder of folders, its members from the top down. Those of one line may import each other.
LAYERS = {
    "jaxcomp": [
        "__main__",
        "cli",
        "experiments",
        "sklearn",
        "tables",
        "minimization",
        "series_completion",
        "nn optim",
        "completion",
        "derivatives",
        "runtime",
        "diagnosis",
        "solvers",
        "least_squares weights geometry features",
        "results",
        "series",
        "likelihoods",
        "matrices",
        "kernels",
        "linalg",
        "backend support",
    ],
    "jaxcomp.experiments": ["sweeps device_check kernel_check", "report", "problems"],
}


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(file): file for file in (ROOT / "jaxcomp").rglob("*.py")}


def imported_by(module):
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names if node.module in FILES):
                yield name if name in FILES else node.module


IMPORTS = {module: set(imported_by(module)) for module in FILES}


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_point_down(folder):
    depth = {f"{folder}.{name}": place for place, line in enumerate(LAYERS[folder]) for name in line.split()}
    assert depth.keys() == {module for module in FILES if module.rpartition(".")[0] == folder}
    depths = {module: place for module in FILES for name, place in depth.items() if f"{module}.".startswith(f"{name}.")}
    for module, own in depths.items():
        assert not [other for other in IMPORTS[module] if depths.get(other, own) < own], module


def test_no_import_runs_in_a_circle():
    """The public names load on first use, so the two modules that hold them depend on nothing."""
    lazy = {"jaxcomp": (), "jaxcomp.experiments": ()}
    assert len([*graphlib.TopologicalSorter(IMPORTS | lazy).static_order()]) == len(FILES)


def test_only_the_choice_of_the_default_knows_any_one_solver():
    names = "|".join(type(solver).__name__ for solver in SOLVERS)
    homes = tuple({".".join(type(solver).__module__.split(".")[:3]) for solver in SOLVERS})
    for module, file in FILES.items():
        assert not re.search(rf"isinstance\(.*\b({names})\b", file.read_text()), module
        if not module.startswith(("jaxcomp.solvers", "jaxcomp.nn")) and module not in ("jaxcomp", "jaxcomp.completion"):
            assert not [other for other in IMPORTS[module] if other.startswith(homes)], module
