"""Sweeps over the caller's own function, and over a given pattern."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
from typer.testing import CliRunner

import jaxcomp as jc
from jaxcomp.cli import app
from jaxcomp.experiments import Problem, Results, plot_success, sweep
from jaxcomp.experiments.problems import own
from jaxcomp.experiments.problems.designs import Design
from jaxcomp.experiments.sweeps import plan
from tests.experiments.cheap_sweep import Descent, assert_same_rows


def first_rows(key, shape, rank, height, Share=0.9, scale=1, fault=None):
    """Only the first rows can be seen. The height sets a shape, and the share does not."""
    if height > shape[0]:
        raise ValueError("the matrix is not so high.")
    draws = jax.random.uniform(key, (sum(shape) * rank + height * shape[1],))
    truth = jc.LowRank(*jnp.split(scale * (draws[: sum(shape) * rank].reshape(-1, rank) - 0.5), shape[:1]))
    rows, cols = np.divmod(np.arange(height * shape[1]), shape[1])
    return Problem(rows, cols * (fault is None), truth.at(rows, cols), draws[sum(shape) * rank :] < Share, truth)


def run(**changes):
    settings = {"problem": first_rows, "height": [10, 9, 11], "Share": [0.2, 0.95, 1], "solver": Descent(), "trials": 3}
    return sweep((10, 8), 1, **settings | changes)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "results.csv"
    return run(out=path, batch_size=2), path.read_bytes()


@pytest.fixture
def path(made, tmp_path):
    (tmp_path / "results.csv").write_bytes(made[1])
    return tmp_path / "results.csv"


def test_a_row_is_a_trial_on_the_functions_problem(made, path):
    results = made[0].where(height=9, Share=0.95)
    problem = results.problem(2)
    assert results["entries"][2] == np.sum(np.array(problem.mask))
    assert results["residual"][2] < 1e-6 < 1e-3 < results["error"][2]  # its last row is unseen
    assert len(set(results["error"])) == 3
    for stored in (Results.read(path), pickle.loads(pickle.dumps(made[0]))):
        with pytest.raises(ValueError, match="came from first_rows"):
            stored.problem(0)


def test_figures_of_a_sweep_keep_the_order_of_its_settings(made):
    figure = plot_success(made[0], "Share")
    assert [ax.get_title() for ax in figure.axes] == ["height 10", "height 9"]
    plt.close(figure)


def test_the_settings_are_columns_and_axes_and_a_refusal_is_an_impossible_point(path):
    results = Results.read(path)
    assert (set(results["scale"]), set(results["fault"]), set(results["problem"])) == ({1}, {"None"}, {"first_rows"})
    assert results.where(height=10, Share=1)["entries"].tolist() == [80] * 3
    assert set(results.where(height=11)["status"]) == {"impossible"}
    assert 0.2 < results.where(height=10).thresholds()[0].value < 0.95
    assert 9 < results.where(Share=1).thresholds("height")[0].value < 10


def test_numbers_that_set_no_shape_are_traced_and_the_rest_share_the_solvers_compilation():
    points = own.grid(first_rows, (), (10, 8), 1, height=[9, 10], Share=np.linspace(0, 1, 11))
    (kind,) = plan.share_compilations(points, 0)
    assert [(call.traced, call.length) for call in kind.sources] == [(("Share",), 72), (("Share",), 80)]

    def counted(key, shape, rank, fraction):
        return first_rows(key, shape, rank, int(10 * fraction))

    assert [point.count for point in own.grid(counted, (), (10, 8), 1, fraction=[0.5, 0.7])] == [40, 56]


def test_the_command_resumes_what_python_began(made, path):
    lines = made[1].splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:8]))
    problem = f"{__name__}.first_rows:height=9:11:1:Share=0.2,0.95,1"
    words = f"sweep --shape 10 8 --rank 1 --trials 3 --problem {problem} --solver {Descent.__module__}.Descent"
    result = CliRunner().invoke(app, [*words.split(), "--out", str(path)])
    assert result.exit_code == 0, result.output
    assert "50% at Share" in result.output
    resumed = Results.read(path)
    for name in ("height", "Share", "trial", "entries", "steps", "status"):
        np.testing.assert_array_equal(resumed[name], made[0][name])
    np.testing.assert_allclose(resumed["checksum"], made[0]["checksum"], rtol=1e-12)


@functools.wraps(first_rows)
def edited(*args, scale, **settings):
    return first_rows(*args, scale=scale + 1e-5, **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda out: run(out=out, problem=edited), "made by another function"),
        (
            lambda out: run(out=out, problem=lambda k, s, r, **more: first_rows(k, s, r, **more)),
            "by the function first_rows",
        ),
        (lambda out: sweep((10, 8), 1, fraction=0.9, out=out), "not by the library"),
    ],
)
def test_a_file_made_by_another_function_is_refused(made, path, call, message):
    with pytest.raises(ValueError, match=message):
        call(path)
    assert path.read_bytes() == made[1]


@functools.wraps(first_rows)
def edited_inside(*args, scale, Share, **settings):
    return first_rows(*args, scale=jnp.where(abs(Share - 0.95) < 0.01, 2, scale), Share=Share, **settings)


@functools.wraps(first_rows)
def widened(*args, height, **settings):
    return first_rows(*args, height=min(height, 10), **settings)


@pytest.mark.parametrize(
    ("function", "message"), [(edited_inside, "Share 0.95.*another problem"), (widened, "accepts")]
)
def test_every_point_of_a_file_is_checked_even_outside_the_new_grid(made, path, function, message):
    with pytest.raises(ValueError, match=message):
        run(out=path, problem=function, Share=0.2, height=9)
    assert path.read_bytes() == made[1]


def changed(**fields):
    return lambda key, shape, rank, **settings: Problem(**vars(first_rows(key, shape, rank, **settings)) | fields)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"width": 3}, "unexpected keyword argument 'width'"),
        ({"height": 11}, "not so high"),
        ({"scale": [[1, 2]]}, "must be a number, a word"),
        ({"problem": lambda key, shape, rank, steps=1, **_: None}, "uses that name itself"),
        ({"problem": lambda key, *_, **__: int(jax.random.bits(key))}, "traces it as jax.jit does"),
        ({"problem": changed(truth=np.ones((10, 8)))}, "has a ndarray as its truth"),
        ({"problem": changed(truth=jc.LowRank(np.ones((8, 1)), np.ones((10, 1))))}, "its truth has the shape"),
        ({"problem": changed(mask=True)}, "four flat lists"),
        ({"fault": "repeats", "timed": True, "height": 10, "Share": 1}, r"trial 0 .* \(0, 0\) is given more than once"),
    ],
)
def test_a_faulty_function_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**changes)


def test_a_mask_is_the_pattern_of_every_trial(tmp_path):
    mask, path = np.random.default_rng(0).random((10, 8)) < 0.7, tmp_path / "results.csv"
    results = sweep((10, 8), 1, pattern=mask, solver=Descent(), trials=2, out=path)
    assert (results["entries"].tolist(), len(set(results["error"]))) == ([mask.sum()] * 2, 2)
    assert results["oversampling"][0] == pytest.approx(mask.sum() / 17, rel=1e-5)
    problem = Results.read(path).problem(1, mask)
    np.testing.assert_array_equal([problem.rows, problem.cols], np.nonzero(mask))
    assert_same_rows(
        sweep((10, 8), 1, pattern=scipy.sparse.csc_array(mask), solver=Descent(), trials=2, out=path), results
    )
    assert Design.of(~mask) != Design.of(mask)
    with pytest.raises(ValueError, match="that mask is"):
        results.problem(0, ~mask)
    for settings, message in [
        ({"pattern": mask.T}, "They must match"),
        ({"pattern": mask / 2}, "a mask holds True"),
        ({"pattern": mask, "fraction": 0.5}, "fraction has no effect"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep((10, 8), 1, **settings)
