"""What a GPU or a TPU would run, as far as a CPU can tell, and the command that checks a real one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxcomp as jc
from jaxcomp.backend.lowered import waits_in_loops
from jaxcomp.cli import app
from jaxcomp.experiments import device_check
from tests.backend import cases
from tests.backend.test_kernel import assert_agree, without_the_library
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
def test_the_default_has_few_waits_there_and_the_same_answer(monkeypatch):
    problem = planted(0, (61, 47), 2, 5, noise=0.05)  # a shape that no cached trace has
    values = problem.values + 10 * (np.arange(len(problem.values)) % 40 == 0)
    observed = jc.Observations.from_entries(problem.rows, problem.cols, values, problem.shape)
    expected = jc.complete(observed, 2)

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    traced = jax.jit(lambda observed: jc.complete(observed, 2)).trace(observed)
    found = traced.lower().compile()(observed)
    assert found.steps == expected.steps
    assert found.matrix.distance(expected.matrix, relative=True) < 1e-9
    for platform in ("cuda", "tpu"):
        assert waits_in_loops(traced.lower(lowering_platforms=(platform,))) == {"conditional": 5, "svd": 5, "qr": 6}


@pytest.mark.float64
@pytest.mark.parametrize("rank", [1, 3])
def test_the_kernels_in_a_tpus_order_give_the_same_answers_and_derivatives(rank, monkeypatch):
    arguments = cases.inputs(rank, np.float64, (31, 27))  # a shape that no cached trace has
    with without_the_library():
        usual = jax.jit(lambda *arguments: cases.all_kernels(*arguments)).lower(*arguments)
        monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
        lowered = jax.jit(lambda *arguments: cases.all_kernels(*arguments)).lower(*arguments)
    assert "LayoutConstraint" in lowered.as_text()
    assert_agree(lowered.compile()(*arguments), usual.compile()(*arguments))
