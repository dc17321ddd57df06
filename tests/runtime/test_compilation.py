"""The stages of a call from Python, the paths and options that compile them, and the commands' cache."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcomp as jc
from jaxcomp.backend.compilation import Compiled
from jaxcomp.cli import cache


def test_a_stage_is_traced_once_for_each_shape_and_option():
    traces = []

    def scaled(x, factor):
        traces.append(factor)
        return x * factor

    stage, x = Compiled(scaled), jnp.ones((), jnp.float32)
    assert_allclose([stage(x, 2), stage(x + 1, 2), stage(x, 3)], [2, 4, 3])
    assert traces == [2, 3]


HARD_DATA = """
import warnings, jax, numpy as np, jaxcomp as jc
from tests import patterns
from tests.featured import featured

jax.config.update("jax_enable_x64", True)
print(jc.kernel_path().split()[0])
misses = 0  # about one such band in sixty is lost, with a warning
for seed in range(10):
    problem = patterns.make(seed, (60, 60), 2, 5, "band", outliers=0.03)
    with warnings.catch_warnings(record=True) as warned:
        solution = jc.complete(patterns.in_one_layout(problem), 3)
    is_right = solution.rank == 2 and problem.error(*map(np.asarray, jax.tree.leaves(solution.matrix))) < 1e-8
    assert is_right or warned
    misses += not is_right
assert misses <= 1
"""
FEATURES_AND_GRADIENT = """
problem = featured(0, (40, 30), count=3, oversampling=3, explained=0.7, noise=0.3)
mask, direction = ~np.isnan(problem.values), np.random.default_rng(0).normal(size=(40, 30))

@jax.jit
@jax.value_and_grad
def score(values):
    found = jc.complete(jc.Observations.from_dense(values, mask), 3, row_features=problem.row_features)
    return (found.todense() ** 2).sum()

ahead, behind = (score(np.nan_to_num(problem.values) + step * direction) for step in (1e-6, -1e-6))
assert abs(np.vdot(ahead[1], direction) - (ahead[0] - behind[0]) / 2e-6) < 1e-2 * np.linalg.norm(ahead[1])
"""


def run_alone(program, **environment):
    command, root = [sys.executable, "-c", program], Path(__file__).parents[2]
    run = subprocess.run(command, cwd=root, env=os.environ | environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
    return run.stdout.split()


def test_outliers_and_clusters_with_the_compiler_options_that_users_get():
    assert run_alone(HARD_DATA, XLA_FLAGS="") == jc.kernel_path().split()[:1]


def test_outliers_clusters_features_and_the_gradient_in_pure_jax():
    assert run_alone(HARD_DATA + FEATURES_AND_GRADIENT, JAXCOMP_NATIVE="0") == ["pure"]


@pytest.mark.float64
def test_a_solve_consumes_nothing_of_the_callers_and_runs_without_jit():
    data, key = np.outer([1.0, 2, 3], [1, 2, 4]), jax.random.key(1)
    observed, start = jc.Observations.from_dense(data), jc.LowRank(data[:, :1] + 1, data[:1].T)
    options = {"solver": jc.LRGeomCG(), "init": start, "key": key}
    assert_allclose(jc.complete(observed, 1, **options).todense(), data)
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves((observed, start, key)))
    with jax.disable_jit():
        assert_allclose(jc.complete(observed, 1, **options).todense(), data)


@pytest.mark.slow
def test_a_second_demo_finds_its_code_and_a_damaged_cache_does_no_harm(tmp_path):
    def demo():
        environment = os.environ | {"JAXCOMP_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        for name in ("TF_CPP_MIN_LOG_LEVEL", "JAX_COMPILATION_CACHE_DIR"):  # importing JAX here has set the first
            environment.pop(name, None)
        run = subprocess.run([sys.executable, "-m", "jaxcomp", "demo"], env=environment, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr[-2000:]
        assert not re.search(r"^[EW]\d{4} ", run.stderr, re.MULTILINE)  # XLA's own log
        return re.search("Error .*", run.stdout)[0], bool(re.search("cache hit.*advance", run.stderr))

    result, is_found = demo()
    assert not is_found
    (stage,) = (tmp_path / cache.OWN).glob("*conclude*-cache")
    stage.write_bytes(stage.read_bytes()[:-9])
    assert demo() == (result, True)


MANY_SHAPES = """
import jax, numpy as np
from jaxcomp.cli import cache

jax.config.update("jax_compilation_cache_dir", None)
cache.MOST_BYTES = 10_000
with cache.caching():
    for size in range(1, 20):
        jax.jit(lambda x: x + 1)(np.ones(size))
"""


def test_the_cache_keeps_to_its_limit_quietly_and_drops_only_its_own_files(tmp_path):
    others = [tmp_path / "mine-cache", tmp_path / "jaxcomp-xla" / "of-an-earlier-release-cache"]
    for file in others:
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(bytes(20_000))
    (tmp_path / cache.OWN / "folder").mkdir(parents=True)
    run_alone(MANY_SHAPES, JAXCOMP_CACHE=str(tmp_path), PYTHONWARNINGS="error::UserWarning")
    assert 5_000 < sum(file.stat().st_size for file in (tmp_path / cache.OWN).glob("*-cache")) <= 10_000
    assert all(file.exists() for file in others)


def test_the_cache_may_be_unwritable(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXCOMP_CACHE", str(tmp_path / "file"))
    before = jax.config.jax_compilation_cache_dir
    with cache.caching():
        assert jax.config.jax_compilation_cache_dir == before


LATE = """
import threading
import jaxcomp as jc

def work():
    threading.main_thread().join()
    from tests.experiments.cheap_sweep import Descent, run

    print(jc.complete([[1.0, 2], [2, 4]], 1, solver=Descent()).converged, len(run(trials=1)))

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_completes_and_sweeps():
    run = subprocess.run([sys.executable, "-c", LATE], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.stdout.split() == ["True", "3"], run.stderr[-2000:]
