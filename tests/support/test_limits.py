"""What cannot fit is refused, and empty lines cost little, under a real cap on memory."""

import importlib.metadata
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.support import plugins
from tests.planted import planted

UNDER_A_CAP = """
import resource, warnings, numpy as np, jaxcomp as jc, pytest

resource.setrlimit(resource.RLIMIT_DATA, (6 * 2**30, 6 * 2**30))
random, few = np.random.default_rng(0), np.arange(100)
rows, cols = np.divmod(random.choice(6000**2, 180_000, replace=False), 6000)
observed = jc.Observations.from_entries(rows, cols, random.normal(size=len(rows)), (6000, 6000))
for solver in (None, jc.GaussNewton(), jc.MatrixIRLS()):
    with pytest.raises(ValueError, match=r"rank 5000 .* need [\\d,]+ GiB, above the limit of 6 GiB. Lower the rank"):
        jc.complete(observed, 5000, solver=solver)
with pytest.raises(ValueError, match="need 59.6 GiB.*numpy.unique"):
    jc.Observations.from_entries(few, few, few, (10**9, 10**9))
with pytest.raises(ValueError, match="rank 12 .* numpy.unique"):
    jc.complete(jc.Observations.from_entries(few, few, few, (10**7, 10**7)), 12)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_rank_or_a_shape_that_cannot_fit_is_refused():
    result = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]


@pytest.mark.parametrize("likelihood", [None, jc.likelihoods.Censored(high=np.linspace(9, 10, 90_000))])
def test_empty_lines_are_left_out_of_the_run_and_get_the_prior(likelihood):
    problem, shape = planted(0, (100, 90), 2, 4, noise=0.01), (200_000, 90_000)
    rows, cols = 2000 * np.arange(100) + 7, 1000 * np.arange(90)
    observed = jc.Observations.from_entries(rows[problem.rows], cols[problem.cols], problem.values, shape)
    with pytest.warns(jc.UndeterminedWarning, match="no entries in rows 0, 1, 2"):
        solution = jc.complete(observed, 3, likelihood=likelihood)
    assert solution.matrix.shape == shape
    assert solution.steps < 100  # Learning the priors from 99.9% of empty lines would take thousands.
    assert_allclose(solution.at(rows[:, None], cols[None]), problem.left @ problem.right.T, atol=0.1)
    low, high = solution.interval([7, 8], [0, 89_999])
    assert high[0] - low[0] < 0.1 < 1 < high[1] - low[1]


def test_a_stranded_cuda_plugin_is_named(monkeypatch):
    plugins.warn_of_stranded()
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "0.10.2")
    with pytest.warns(UserWarning, match=r"cannot use your GPU.*\[cuda1[23]\]"):
        plugins.warn_of_stranded()
