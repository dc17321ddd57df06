"""Properties that every way of completing a matrix must have, in float32. A new one joins `SUBJECTS` with a line."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import jaxcomp as jc
from jaxcomp import likelihoods
from jaxcomp.completion import complete_quietly
from tests.measured import Student
from tests.patterns import with_traced_mask

SIZE, RANK, BOUND, NOISE = 64, 2, 5, 0.3  # A square matrix shares its compilation with its transpose.
CELLS = np.indices((SIZE, SIZE))
PASSES, BATCH = 40, 16

seeds = st.integers(0, 9)  # few, so that the properties share their plain solves
few = settings(max_examples=3, phases=[Phase.generate])  # each is a few solves, and there is little to shrink


class Frame(NamedTuple):
    """How the values are written: a likelihood's own numbers must follow."""

    unit: float = 1.0
    offset: np.ndarray = np.zeros((SIZE, SIZE))

    def of(self, values):
        return self.unit * values + self.offset


def by_complete(likelihood=lambda frame: None):
    def solve(data, weights, frame):
        given = likelihood(frame)
        solution, _ = complete_quietly(with_traced_mask(data), BOUND, weights=weights, likelihood=given)
        is_location = isinstance(given, likelihoods.Gaussian | Student | None)  # Student's mean is slow
        return solution.todense() if is_location else solution.predict(*CELLS), solution.converged

    return solve


def by_extend(data, weights, frame):
    """Each half of the rows is new to a fit of the other."""
    filled, converged = np.zeros(data.shape), True
    for is_new in CELLS[0] % 2 == 0, CELLS[0] % 2 == 1:
        fit, _ = complete_quietly(with_traced_mask(np.where(is_new, np.nan, data)), BOUND, weights=weights)
        solution = fit.extend(with_traced_mask(data), weights=weights)
        filled, converged = np.where(is_new, solution, filled), converged and solution.converged
    return filled, converged


def by_completion(data, weights, frame):
    filled, solution = jc.nn.Completion(BOUND, likelihood=likelihoods.Gaussian())(data, weights=weights)
    return filled, solution.converged


def by_factorization(data, weights, frame):
    layer = jc.nn.Factorization(SIZE, BOUND)
    state, found = layer.init_state(), []
    for rows in np.tile(np.arange(SIZE), PASSES).reshape(-1, BATCH):
        solution, state = _call(layer, data[rows], state, None if weights is None else weights[rows])
        found.append(solution)
    last = found[-SIZE // BATCH :]
    return np.vstack(last), all(solution.converged for solution in last)


@jax.jit
def _call(layer, data, state, weights):
    return layer(data, state, weights=weights)


def by_minimize(data, weights, frame):
    """Least squares needs the true rank, with one more for each kind of offset."""
    rank = RANK + np.linalg.matrix_rank(frame.offset)
    weights = ~np.isnan(data) * (1.0 if weights is None else weights / weights.max())
    start = jc.LowRank(*np.random.default_rng(0).standard_normal((2, SIZE, rank)))
    solution = _minimize(start, np.nan_to_num(data), weights, frame.unit)
    return solution.todense(), solution.converged


@jax.jit
def _minimize(start, values, weights, unit):
    return jc.minimize(lambda x: jnp.sum(weights * ((x.todense() - values) / unit) ** 2), start)


def continuous(random, latent):
    return latent + NOISE * random.standard_normal(latent.shape), latent


def censored(random, latent):
    return np.maximum(continuous(random, latent)[0], -1), np.maximum(latent, -1)


def binary(random, latent):
    return 1.0 * (2 * latent + random.standard_normal(latent.shape) > 0), ndtr(2 * latent)


def ratings(random, latent):
    cuts = np.array([-1, 0, 0.5, 1.5])
    return 1.0 * np.searchsorted(cuts, continuous(random, latent)[0]), ndtr((latent[..., None] - cuts) / NOISE).sum(2)


def counts(random, latent):
    return 1.0 * random.poisson(rates := np.exp(1 + 0.6 * latent)), rates


class Subject(NamedTuple):
    solve: Callable  # from data with NaN, weights and a frame, to the expected values and whether it converged
    measure: Callable = continuous  # from a latent matrix to values, and to what is expected of them
    scales: bool = True
    offsets: tuple = ("all", "rows", "columns", "both")
    transposes: bool = True
    weighs_noise: bool = True  # Otherwise a weight counts its entry, and only 1 is neutral.
    regularises: bool = True  # Least squares promises nothing on data that are not of its rank.


def discrete(likelihood, measure, **options):
    return Subject(
        by_complete(lambda frame: likelihood), measure, **{"scales": False, "offsets": ()} | options, weighs_noise=False
    )


SUBJECTS = {
    "complete": Subject(by_complete()),
    "Gaussian": Subject(by_complete(lambda frame: likelihoods.Gaussian())),
    "Censored": Subject(
        by_complete(lambda frame: likelihoods.Censored(frame.of(-1.0)[0])), censored, offsets=("all", "columns")
    ),
    "own": Subject(by_complete(lambda frame: Student(jnp.array(NOISE * frame.unit))), weighs_noise=False),
    "Bernoulli": discrete(likelihoods.Bernoulli(), binary),
    "Ordinal": discrete(likelihoods.Ordinal(), ratings, scales=True, offsets=("all",)),
    "Poisson": discrete(likelihoods.Poisson(), counts),
    "NegativeBinomial": discrete(likelihoods.NegativeBinomial(), counts),
    "Completion": Subject(by_completion),
    "Factorization": Subject(by_factorization, transposes=False),
    "minimize": Subject(by_minimize, regularises=False),
    "extend": Subject(by_extend, transposes=False),
}


def each(is_wanted=lambda subject: True):
    return pytest.mark.parametrize("name", [name for name, subject in SUBJECTS.items() if is_wanted(subject)])


class Problem(NamedTuple):
    data: np.ndarray
    expected: np.ndarray

    def distance(self, first, second):
        """On the cells that were not given."""
        return np.sqrt(np.mean((first - second)[np.isnan(self.data)] ** 2))


def draw(name, seed):
    random = np.random.default_rng(seed)
    left, right = random.standard_normal((2, SIZE, RANK))
    values, expected = SUBJECTS[name].measure(random, left @ right.T / RANK**0.5)
    return Problem(np.where(random.random(values.shape) < 0.6, values, np.nan), expected)


def solve(name, data, weights=None, frame=Frame()):  # noqa: B008
    """In the original frame."""
    filled, converged = SUBJECTS[name].solve(frame.of(data), weights, frame)
    return (np.asarray(filled, float) - frame.offset) / frame.unit, bool(converged)


@functools.cache
def plain(name, seed):
    """The problem, its answer and that one's error."""
    problem = draw(name, seed)
    filled = solve(name, problem.data)[0]
    return problem, filled, problem.distance(filled, problem.expected)


@each(lambda subject: subject.scales)
@few
@given(seed=seeds, power=st.floats(-15, 15))
def test_the_answer_follows_a_change_of_scale(name, seed, power):
    problem, filled, error = plain(name, seed)
    assert problem.distance(solve(name, problem.data, frame=Frame(10**power))[0], filled) < 0.1 * error


@pytest.mark.parametrize(("name", "kind"), [(name, kind) for name, each in SUBJECTS.items() for kind in each.offsets])
@settings(few, max_examples=2)
@given(seed=seeds, size=st.sampled_from([3e4, -3e4, 2e3, 50]))
def test_the_answer_follows_an_offset(name, kind, seed, size):
    """Each line that has an offset of its own has one more unknown, and so does each that crosses it."""
    problem, _, error = plain(name, seed)
    rows, cols = np.random.default_rng(seed + 1).standard_normal((2, SIZE))[[[[0]], [[1]]], CELLS]
    shape, allowed = {"all": (1, 1.4), "rows": (rows, 1.4), "columns": (cols, 1.4), "both": (rows + cols, 1.7)}[kind]
    filled = solve(name, problem.data, frame=Frame(offset=size * shape * np.ones(problem.data.shape)))[0]
    assert problem.distance(filled, problem.expected) < allowed * error


@each()
@few
@given(seed=seeds, is_transposed=st.booleans())
def test_the_answer_follows_a_permutation_and_a_transposition(name, seed, is_transposed):
    """The random start does not follow, and a stream or a fit for `extend` meets other rows first."""
    (problem, filled, error), random, subject = plain(name, seed), np.random.default_rng(seed + 1), SUBJECTS[name]
    cells = np.ix_(random.permutation(SIZE), random.permutation(SIZE))
    turn, found = np.transpose if is_transposed and subject.transposes else np.asarray, np.empty_like(filled)
    found[cells] = turn(solve(name, turn(problem.data[cells]))[0])
    assert problem.distance(found, filled) < (0.25 if subject.transposes else 1) * error
    assert problem.distance(found, problem.expected) < 1.2 * error


@each()
@few
@given(seed=seeds, power=st.floats(-30, 37))
def test_equal_weights_change_nothing(name, seed, power):
    problem, filled, error = plain(name, seed)
    weights = np.full(filled.shape, 10**power if SUBJECTS[name].weighs_noise else 1.0)
    assert problem.distance(solve(name, problem.data, weights)[0], filled) < 0.05 * error


@each()
@few
@given(seed=seeds)
def test_an_entry_of_weight_zero_is_as_good_as_missing(name, seed):
    problem, filled, error = plain(name, seed)
    is_missing = np.isnan(problem.data)
    spoilt = np.where(is_missing, np.nanmax(problem.data), problem.data)
    assert problem.distance(solve(name, spoilt, 1.0 * ~is_missing)[0], filled) < 0.1 * error


DEGENERATE = {
    "lowest": lambda data, random: 0 * data + np.nanmin(data),
    "highest": lambda data, random: 0 * data + np.nanmax(data),
    "one entry a row": lambda data, random: np.where(CELLS[0] == CELLS[1], np.nan_to_num(data), np.nan),
    "one row": lambda data, random: np.where(CELLS[0] // 2 == 3, data, np.nan),
    "one huge value": lambda data, random: np.where((CELLS == 5).all(0), 1e15, data),
    "wild sizes": lambda data, random: data * 10.0 ** random.integers(0, 12, data.shape),
}


@each()
@pytest.mark.parametrize("kind", DEGENERATE)
@settings(few, max_examples=2)
@given(seed=seeds)
def test_a_finite_input_gives_a_finite_result(name, kind, seed):
    data = DEGENERATE[kind](draw(name, seed).data, np.random.default_rng(seed + 1))
    if SUBJECTS[name].measure in (binary, ratings):
        data = np.minimum(data, 1 if name == "Bernoulli" else 4)
    filled, _ = solve(name, data)
    assert np.isfinite(filled).all()
    if kind in ("lowest", "highest") and SUBJECTS[name].regularises:
        assert np.abs(filled - np.nanmax(data)).max() < 0.05 * max(abs(np.nanmax(data)), 1)


# Latent matrices that the model does not describe, from standard normal draws.
MISFITS = {
    "noise": lambda normal: normal(SIZE, SIZE),
    "margins": lambda normal: normal(SIZE, 1) + normal(SIZE) + normal(SIZE, SIZE) / 2,
    "high rank": lambda normal: normal(SIZE, 12) @ normal(12, SIZE) / 12**0.5,
    "saturated": lambda normal: 2 * np.tanh(normal(SIZE, 2) @ normal(2, SIZE)),
    "uneven noise": lambda normal: normal(SIZE, 1) * normal(SIZE) / 2 + normal(SIZE, SIZE) * np.exp(normal(SIZE) / 2),
    "blocks": lambda normal: 2.0 * (np.sign(normal(SIZE, 1)) == np.sign(normal(SIZE))) - 1,
}


def margins(data):
    """A mean, and an offset for each row and each column, which one pseudo-entry draws towards 0."""
    is_seen, rows, cols = ~np.isnan(data), 0, 0
    for _ in range(10):
        rows = np.nansum(data - np.nanmean(data) - cols, 1, keepdims=True) / (is_seen.sum(1, keepdims=True) + 1)
        cols = np.nansum(data - np.nanmean(data) - rows, 0, keepdims=True) / (is_seen.sum(0, keepdims=True) + 1)
    return np.nanmean(data) + rows + cols


@each(lambda subject: subject.regularises)
@settings(few, max_examples=6)
@given(seed=seeds, kind=st.sampled_from(sorted(MISFITS)), share=st.sampled_from([0.15, 0.3, 0.6]))
def test_a_result_that_has_converged_is_no_worse_than_the_margins(name, seed, kind, share):
    random = np.random.default_rng(seed)
    values, _ = SUBJECTS[name].measure(random, MISFITS[kind](lambda *shape: random.standard_normal(shape)))
    problem = Problem(np.where(random.random(values.shape) < share, values, np.nan), values)
    filled, converged = solve(name, problem.data)
    assert not converged or problem.distance(filled, values) < 1.1 * problem.distance(margins(problem.data), values)
