"""Low-rank matrix completion in JAX. Start with `complete`.

Names are imported on first use, so that the command line can answer before JAX has loaded.
"""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

from jaxcomp.support import former_modules

__version__ = "0.3.0"

# SciPy, which loads on first use, needs this module, and Python refuses to load it once the main thread has ended.
with contextlib.suppress(RuntimeError):
    importlib.import_module("concurrent.futures.thread")

if TYPE_CHECKING:
    from jaxcomp import experiments as experiments
    from jaxcomp import features as features
    from jaxcomp import geometry as geometry
    from jaxcomp import least_squares as least_squares
    from jaxcomp import likelihoods as likelihoods
    from jaxcomp import nn as nn
    from jaxcomp import optim as optim
    from jaxcomp import weights as weights
    from jaxcomp.backend.cpu.library import kernel_path as kernel_path
    from jaxcomp.completion import complete as complete
    from jaxcomp.diagnosis.report import diagnose as diagnose
    from jaxcomp.matrices.entries import Entries as Entries
    from jaxcomp.matrices.low_rank import LowRank as LowRank
    from jaxcomp.matrices.observations import Observations as Observations
    from jaxcomp.minimization.minimize import minimize as minimize
    from jaxcomp.results.solution import Solution as Solution
    from jaxcomp.results.status import ConvergenceWarning as ConvergenceWarning
    from jaxcomp.results.status import Status as Status
    from jaxcomp.results.status import UndeterminedWarning as UndeterminedWarning
    from jaxcomp.results.storage import load as load
    from jaxcomp.results.storage import save as save
    from jaxcomp.series_completion import complete_series as complete_series
    from jaxcomp.solvers.base import Estimate as Estimate
    from jaxcomp.solvers.base import Solver as Solver
    from jaxcomp.solvers.gauss_newton import GaussNewton as GaussNewton
    from jaxcomp.solvers.message_passing.solver import MessagePassing as MessagePassing
    from jaxcomp.solvers.published.fpca import FPCA as FPCA
    from jaxcomp.solvers.published.gnmr import GNMR as GNMR
    from jaxcomp.solvers.published.hm_irls import HMIRLS as HMIRLS
    from jaxcomp.solvers.published.irls import IRLS as IRLS
    from jaxcomp.solvers.published.irls import StructuredIRLS as StructuredIRLS
    from jaxcomp.solvers.published.lmafit import LMaFit as LMaFit
    from jaxcomp.solvers.published.lrgeomcg import LRGeomCG as LRGeomCG
    from jaxcomp.solvers.published.matrix_irls import MatrixIRLS as MatrixIRLS
    from jaxcomp.solvers.published.niht import NIHT as NIHT
    from jaxcomp.solvers.published.nuclear_norm import NuclearNorm as NuclearNorm
    from jaxcomp.solvers.published.optspace import OptSpace as OptSpace
    from jaxcomp.solvers.published.r2rils import R2RILS as R2RILS
    from jaxcomp.solvers.published.r3mc import R3MC as R3MC
    from jaxcomp.solvers.published.riemannian_pursuit import RiemannianPursuit as RiemannianPursuit
    from jaxcomp.solvers.published.rtrmc import RTRMC as RTRMC
    from jaxcomp.solvers.published.scaled_asd import ScaledASD as ScaledASD
    from jaxcomp.solvers.published.scaled_gd import ScaledGD as ScaledGD
    from jaxcomp.solvers.published.sirls import SIRLS as SIRLS
    from jaxcomp.solvers.published.sirls import StructuredSIRLS as StructuredSIRLS
    from jaxcomp.solvers.published.stagewise_svp import StagewiseSVP as StagewiseSVP
    from jaxcomp.solvers.published.svp import SVP as SVP
    from jaxcomp.tables.imputing import impute as impute

_SUBMODULES = [
    "experiments",
    "features",
    "geometry",
    "least_squares",
    "likelihoods",
    "nn",
    "optim",
    "weights",
]
_HOMES = {
    "complete": "completion",
    "complete_series": "series_completion",
    "diagnose": "diagnosis.report",
    "impute": "tables.imputing",
    "kernel_path": "backend.cpu.library",
    "minimize": "minimization.minimize",
    "load": "results.storage",
    "save": "results.storage",
    "Entries": "matrices.entries",
    "LowRank": "matrices.low_rank",
    "Observations": "matrices.observations",
    "Solution": "results.solution",
    "ConvergenceWarning": "results.status",
    "Status": "results.status",
    "UndeterminedWarning": "results.status",
    "Estimate": "solvers.base",
    "Solver": "solvers.base",
    "GaussNewton": "solvers.gauss_newton",
    "MatrixIRLS": "solvers.published.matrix_irls",
    "MessagePassing": "solvers.message_passing.solver",
    "IRLS": "solvers.published.irls",
    "StructuredIRLS": "solvers.published.irls",
    "LMaFit": "solvers.published.lmafit",
    "LRGeomCG": "solvers.published.lrgeomcg",
    "NIHT": "solvers.published.niht",
    "NuclearNorm": "solvers.published.nuclear_norm",
    "R2RILS": "solvers.published.r2rils",
    "ScaledASD": "solvers.published.scaled_asd",
    "ScaledGD": "solvers.published.scaled_gd",
    "SIRLS": "solvers.published.sirls",
    "StructuredSIRLS": "solvers.published.sirls",
    "StagewiseSVP": "solvers.published.stagewise_svp",
    "SVP": "solvers.published.svp",
    "FPCA": "solvers.published.fpca",
    "GNMR": "solvers.published.gnmr",
    "HMIRLS": "solvers.published.hm_irls",
    "OptSpace": "solvers.published.optspace",
    "R3MC": "solvers.published.r3mc",
    "RiemannianPursuit": "solvers.published.riemannian_pursuit",
    "RTRMC": "solvers.published.rtrmc",
}
__all__ = [*_HOMES, *_SUBMODULES]

former_modules.install()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
