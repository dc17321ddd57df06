"""A pickle names each class by its module. This answers for the modules that a release had and that have moved."""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The modules that have moved into a folder, under the same name.
FOLDERS = {
    "matrices": "entries low_rank observations side_information",
    "results": "posterior solution status",
    "experiments.report": "results summary",
    "tables.models": "curves gaussian leverage mixtures narrow outliers overlap warping wide",
    "solvers.published": "fpca gnmr hm_irls irls lmafit lrgeomcg matrix_irls niht nuclear_norm optspace r2rils r3mc "
    "riemannian_pursuit rtrmc scaled_asd scaled_gd sirls stagewise_svp svp",
}
MOVED = {
    "jaxcomp.freedom": "jaxcomp.diagnosis.rigidity",
    "jaxcomp.patterns": "jaxcomp.diagnosis.pattern",
    "jaxcomp.series.solution": "jaxcomp.results.series",
}
for folder, names in FOLDERS.items():
    MOVED |= {f"jaxcomp.{folder}".rpartition(".")[0] + f".{x}": f"jaxcomp.{folder}.{x}" for x in names.split()}


class _Forwarder:
    """An import hook. It stands last, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(getattr, importlib.import_module(MOVED[module.__name__]))


def install() -> None:
    sys.meta_path.append(_Forwarder())
