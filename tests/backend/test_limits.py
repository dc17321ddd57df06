"""What cannot fit is refused, and empty lines cost little, under a real cap on memory."""

import importlib.metadata
import subprocess
import sys

import jaxlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.backend import plugins
from tests.new_process import run_blocks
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


UNDER_4_GIB = """
import resource, sys, jax, numpy as np, jaxcomp as jc, pytest
from jaxcomp.backend import limits

resource.setrlimit(getattr(resource, sys.argv[1]), (4 * 2**30, 4 * 2**30))
random = np.random.default_rng(0)
rows, cols = np.divmod(random.choice(10**8, 300_000, replace=False), 10**4)
values, advice = random.normal(size=len(rows)), r"would need [\\d.]+ GiB, above the limit of 4 GiB. "
for is_double, rank, solver in (False, 150, None), (True, 120, None), (False, 200, jc.GaussNewton()):
    with jax.enable_x64(is_double), pytest.raises(ValueError, match=advice + "Lower the rank"):
        jc.complete(jc.Observations.from_entries(rows, cols, values, (10**4, 10**4)), rank, solver=solver)
for shape in (100, 200_000), (1, 2_000_000):
    with pytest.raises(ValueError, match=advice + "Fill a part"):
        jc.complete_series(np.ones(shape, np.float32))
for likelihood in None, jc.likelihoods.Poisson():
    with pytest.raises(ValueError, match="50 matrices.*batch smaller"):
        jc.nn.Completion(30, likelihood=likelihood)(np.ones((50, 600, 600), np.float32))

# With its empty lines this run would need 5 GiB. Its result takes 1.7.
wide = jc.Observations.from_entries(rows[:3000] % 60, np.arange(3000), values[:3000], (60, 400_000))
jc.runtime.arguments.check_memory(jc.MessagePassing(), wide, 33)
held = np.empty(int(np.subtract(*limits.on_host())) - 2**30, np.uint8)
with pytest.raises(ValueError, match="already in use"):
    jc.complete(wide, 33)
with pytest.raises(ValueError, match="would need more than .* Less"), limits.guard("This", 0, "Less."):
    jax.numpy.ones(2**29).block_until_ready()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_peak_of_a_run_counts_and_so_does_what_is_in_use(kind, tmp_path):
    # Threads reserve addresses, so on many cores JAX alone would use up the cap.
    setup = f"import os, sys; sys.argv.append({kind!r}); os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    run_blocks("the script", [setup, UNDER_4_GIB], tmp_path, MALLOC_ARENA_MAX="2")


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
    for suffix in ".post1", ".dev20260101", "+cuda12":
        monkeypatch.setattr(importlib.metadata, "version", lambda name, suffix=suffix: jaxlib.__version__ + suffix)
        plugins.warn_of_stranded()
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "0.10.2")
    with pytest.warns(UserWarning, match=r"cannot use your GPU.*\[cuda1[23]\]"):
        plugins.warn_of_stranded()
