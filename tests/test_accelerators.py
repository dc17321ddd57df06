"""What a GPU or a TPU would run, as far as a CPU can tell, and the command that checks a real one."""

import re
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxcomp as jc
from benchmarks.waits import waits_in_loops
from jaxcomp.backend import limits, placement
from jaxcomp.backend.cpu import library
from jaxcomp.cli import app
from jaxcomp.experiments import device_check, kernel_check
from tests.backend.emulator import lowered_as_for
from tests.backend.test_kernel import assert_agree
from tests.planted import planted

CHECK = ["check", "--size", "60", "--rank", "2"]


@pytest.mark.slow
def test_the_check_passes_and_notices_wrong_answers(monkeypatch):
    result = CliRunner().invoke(app, CHECK)
    assert (result.exit_code, result.output.count(" ok\n")) == (0, 6), result.output

    def zero_filled(observed, rank, **_):
        right = np.eye(60, rank)
        return jc.Solution(jc.LowRank(observed @ right, right), *[None] * 7)

    monkeypatch.setattr(device_check, "complete", zero_filled)
    result = CliRunner().invoke(app, CHECK)
    assert (result.exit_code, result.output.count(" WRONG\n")) == (1, 6), result.output
    assert re.search(r"at least\W+200", CliRunner().invoke(app, ["check", "--size", "60"]).output)


def test_waits_are_counted_at_each_call_and_only_in_loops():
    @jax.jit
    def step(x):
        return jax.lax.cond(jnp.diag(x)[0] > 0, lambda: jnp.linalg.qr(x)[0], lambda: jnp.linalg.svd(x)[0])

    function = jax.jit(lambda x: jax.lax.fori_loop(0, 9, lambda _, x: step(step(x)), step(x)))
    assert waits_in_loops(function.lower(np.eye(3))) == {"conditional": 2, "svd": 2, "qr": 2}


@pytest.mark.float64
def test_one_trace_of_the_default_serves_every_device_with_the_same_answer_and_few_waits():
    problem = planted(0, (61, 47), 2, 5, noise=0.05)
    values = problem.values + 10 * (np.arange(len(problem.values)) % 40 == 0)
    observed = jc.Observations.from_entries(problem.rows, problem.cols, values, problem.shape)
    expected = jc.complete(observed, 2)

    traced = jax.jit(lambda observed: jc.complete(observed, 2)).trace(observed)
    cpu, cuda, tpu = (traced.lower(lowering_platforms=(platform,)) for platform in ("cpu", "cuda", "tpu"))
    assert [library.TARGET in program.as_text() for program in (cpu, cuda, tpu)] == [library.is_loaded(), False, False]
    assert ["LayoutConstraint" in program.as_text() for program in (cpu, cuda, tpu)] == [False, False, True]
    for program in cuda, tpu:
        assert waits_in_loops(program) == {"conditional": 5, "svd": 5, "qr": 6}
    assert waits_in_loops(cpu)["conditional"] > 5

    with lowered_as_for("tpu"):
        found = jax.jit(lambda observed: jc.complete(observed, 2))(observed)
    assert found.steps == expected.steps
    assert found.matrix.distance(expected.matrix, relative=True) < 1e-9


@pytest.mark.float64
@pytest.mark.parametrize(("platform", "rank"), [("tpu", 1), ("tpu", 3), ("cuda", 3)])
def test_the_kernels_of_other_devices_give_the_same_answers_and_derivatives(platform, rank):
    observed, *factors = kernel_check.inputs(rank, np.float64, (31, 27))

    def with_pullback(*factors):
        found, pull = jax.vjp(lambda u, v: observed.normal(u, v, *factors[2:]), *factors[:2])
        return kernel_check.all_kernels(observed, *factors), pull(found)

    expected = jax.jit(with_pullback)(*factors)
    with lowered_as_for(platform):
        lowered = jax.jit(with_pullback).lower(*factors)
    assert ("LayoutConstraint" in lowered.as_text()) == (platform == "tpu")
    assert library.TARGET not in lowered.as_text()
    assert_agree(lowered.compile()(*factors), expected)


def test_the_default_backend_has_no_say_over_arrays_on_the_cpu(monkeypatch):
    gpu = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 1000})
    observed = jc.Observations.from_dense(np.outer(np.arange(5.0), np.arange(4.0)))
    monkeypatch.setattr(placement, "default_device", lambda: gpu)
    assert limits.on_device().limit == 1000
    for solve in jc.complete, jax.jit(jc.complete, static_argnums=1, static_argnames="solver"):
        assert solve(observed, 1, solver=jc.ScaledASD()).converged


def test_only_the_backend_asks_which_device_it_is_on():
    files = (file for file in Path(jc.__file__).parent.rglob("*.py") if "backend" not in file.parts[-3:])
    assert not [file for file in files if re.search(r"default_backend|(?<!sys)\.platform\b", file.read_text())]
