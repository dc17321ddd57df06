"""What one device does: it keeps a batch of trials stepping, and swaps those that end for new ones."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxcomp.backend.control import Tree, select
from jaxcomp.backend.precision import full_precision
from jaxcomp.experiments.problems.generator import Kind, as_key, draw
from jaxcomp.experiments.problems.measurements import for_solver
from jaxcomp.experiments.problems.problem import checksum, relative_error, weakest_share
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.solution import Solution
from jaxcomp.runtime import driver
from jaxcomp.solvers.base import Solver

EMPTY = 0  # tickets count from 1, so that a batch of zeros is an empty one
# Slots are refilled a quarter of the batch at a time: setting up is batched too, and few slots stand idle.
REFILL_SHARE = 4


class Task(NamedTuple):
    ticket: Int[Array, ""]
    bits: UInt32[Array, " 2"]
    numbers: Any  # as `Kind.numbers` gives them


class Slot(NamedTuple):
    ticket: Int[Array, ""]
    truth: LowRank
    observed: Observations
    scale: Float[Array, ""]
    run: driver.Run
    checksum: Float[Array, ""] | None  # of the caller's own problem
    errors: Float[Array, " max_steps"] | None  # after each step


class Outcome(NamedTuple):
    """Besides the ticket, these are columns of the file."""

    ticket: Int[Array, ""]
    entries: Int[Array, ""]
    error: Float[Array, ""]
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    found_rank: Int[Array, ""]
    weakest_share: Float[Array, ""]
    checksum: Float[Array, ""] | None = None
    history: Float[ArrayLike, " max_steps"] | None = None
    error_history: Float[ArrayLike, " max_steps"] | None = None
    seconds: ArrayLike | None = None
    time_history: Float[ArrayLike, " max_steps"] | None = None


class Order(NamedTuple):
    """One round of work."""

    queue: Task  # its tasks come first, and the rest is padding
    steps: Int[Array, ""]  # to take before reporting back
    is_last: Bool[Array, ""]  # if not, it is better to come back for more than to step a thin batch


class Report(NamedTuple):
    outcomes: Outcome | None  # padded with empty tickets
    started: Int[Array, ""]  # the number of tasks taken from the queue
    steps: Int[Array, ""]
    running: Int[Array, ""]
    turn: Any  # of the first slot's solver
    is_waiting: Bool[Array, ""]  # a trial needs code that this program leaves out


class _Round(NamedTuple):
    slots: Slot
    outcomes: Outcome
    ended: Int[Array, ""]
    started: Int[Array, ""]
    steps: Int[Array, ""]


@eqx.filter_jit
def start(solver: Solver, kind: Kind, with_history: bool, task: Task) -> Slot:
    """Draws the problem and begins the run, with the key that `complete` would use."""
    problem = draw(kind, task.numbers, as_key(task.bits))
    lists = problem.rows, problem.cols, problem.values
    checked = Observations.from_entries(*lists, kind.shape, mask=problem.mask) if kind.is_own else problem.observed
    observed, scale = driver.normalize(for_solver(kind.likelihood, checked))
    run = driver.begin(solver, observed, kind.first_rank, jax.random.fold_in(problem.key, 0))
    run = driver.made_whole(solver, observed, run)
    errors = jnp.zeros_like(run.history) if with_history else None
    return Slot(task.ticket, problem.truth, observed, scale, run, checksum(problem)[0] if kind.is_own else None, errors)


def score(rank: int, slot: Slot) -> Outcome:
    found = driver.conclude(slot.run, slot.scale, len(slot.run.history))
    history = None if slot.errors is None else slot.run.history
    outcome = outcome_of(rank, found, slot.observed, slot.truth)
    return outcome._replace(ticket=slot.ticket, checksum=slot.checksum, history=history, error_history=slot.errors)


@eqx.filter_jit
@full_precision
def outcome_of(rank: int, found: Solution, observed: Observations, truth: LowRank) -> Outcome:
    ending = relative_error(found.matrix, truth), found.residual, found.steps, found._status, found.rank
    return Outcome(jnp.int32(EMPTY), observed.count, *ending, weakest_share(truth, rank))


@eqx.filter_jit
@full_precision
def error_of(solver: Solver, observed: Observations, state: Any, scale: Array, truth: LowRank) -> Float[Array, ""]:
    return relative_error(driver.rescale(solver.estimate(observed, state).matrix, scale), truth)  # type: ignore[arg-type]


def work(solver: Solver, kind: Kind, with_history: bool, known: Any, slots: Slot, order: Order) -> tuple[Slot, Report]:
    """Works through the queue until the steps are used up. Trials that have not ended stay in their slots.

    A trial whose turn is not as `known` waits.
    """
    width, length = len(slots.ticket), len(order.queue.ticket)
    group = -(-width // REFILL_SHARE)
    queued = jnp.sum(order.queue.ticket != EMPTY, dtype=jnp.int32)

    def wants_tasks(running: Array, started: Array) -> Array:
        return (jnp.sum(~running) >= group) & ((started < queued) | ~order.is_last)

    def report_and_refill(now: _Round) -> _Round:
        # Ended slots first, then empty ones.
        chosen = jnp.argsort(2 * _is_running(now.slots) + (now.slots.ticket == EMPTY))[:group]
        old = _pick(now.slots, chosen)
        has_ended, is_free = _has_ended(old), ~_is_running(old)
        places = jnp.where(has_ended, now.ended + jnp.arange(group), width + length)
        outcomes = _put(now.outcomes, places, _each(functools.partial(score, kind.rank), old))
        slots = now.slots._replace(ticket=now.slots.ticket.at[chosen].set(jnp.where(is_free, EMPTY, old.ticket)))

        upcoming = now.started + jnp.arange(group)
        is_filled = is_free & (upcoming < queued)

        def refill(slots: Slot) -> Slot:
            tasks = _pick(order.queue, jnp.minimum(upcoming, queued - 1))
            new = _each(functools.partial(start, solver, kind, with_history), tasks)
            return new if width == 1 else _put(slots, jnp.where(is_filled, chosen, width), new)

        slots = jax.lax.cond(is_filled.any(), refill, lambda slots: slots, slots)
        ended, started = now.ended + has_ended.sum(dtype=jnp.int32), now.started + is_filled.sum(dtype=jnp.int32)
        return _Round(slots, outcomes, ended, started, now.steps)

    def advance(now: _Round) -> _Round:
        slots, steps = _stepped(
            solver, known, now.slots, now.steps, order.steps, lambda running: ~wants_tasks(running, now.started)
        )
        return now._replace(slots=slots, steps=steps)

    def has_work(now: _Round) -> Array:
        running = _is_running(now.slots)
        can_go_on = jnp.where(
            wants_tasks(running, now.started), now.started < queued, _can_step(solver, known, now.slots).any()
        )
        return _has_ended(now.slots).any() | (can_go_on & (now.steps < order.steps))

    like = jax.eval_shape(lambda slots: score(kind.rank, _pick(slots, 0)), slots)
    blank = jax.tree.map(lambda leaf: jnp.zeros((width + length, *leaf.shape), leaf.dtype), like)
    zero = jnp.int32(0)
    end = jax.lax.while_loop(
        has_work, lambda now: advance(report_and_refill(now)), _Round(slots, blank, zero, zero, zero)
    )
    return end.slots, _report(solver, known, end.slots, end.steps)._replace(outcomes=end.outcomes, started=end.started)


def work_aside(solver: Solver, turn: Any, usual: Any, slots: Slot, order: Order) -> tuple[Slot, Report]:
    """Steps the trials that wait for a rare `turn`, and takes no tasks."""
    slots, steps = _stepped(solver, turn, slots, jnp.int32(0), order.steps, lambda _: jnp.array(True))
    return slots, _report(solver, usual, slots, steps)


def _stepped(
    solver: Solver, known: Any, slots: Slot, steps: Array, until: Array, is_worth_it: Callable[[Array], Array]
) -> tuple[Slot, Array]:
    """Steps the batch for as long as that `is_worth_it` with the slots that are still running."""

    def slots_at(runs: Any) -> Slot:
        return slots._replace(run=runs[0], errors=runs[1])

    def goes_on(carry: tuple[Any, Array]) -> Array:
        now = slots_at(carry[0])
        return _can_step(solver, known, now).any() & (carry[1] < until) & is_worth_it(_is_running(now))

    def step_one(slot: Slot) -> tuple[driver.Run, Array | None]:
        is_running = len(slots.ticket) == 1 or _can_step(solver, known, slot)
        run = driver.take_turn(solver, slot.observed, slot.run, known, is_running)
        if slot.errors is None:
            return run, None
        error = error_of(solver, slot.observed, run.state, slot.scale, slot.truth)
        return run, select(run.steps > slot.run.steps, slot.errors.at[run.steps - 1].set(error), slot.errors)

    def step_all(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        return _each(step_one, slots_at(carry[0])), carry[1] + 1

    runs, steps = jax.lax.while_loop(goes_on, step_all, ((slots.run, slots.errors), steps))
    return slots_at(runs), steps


def _report(solver: Solver, known: Any, slots: Slot, steps: Array) -> Report:
    running, turn = _is_running(slots), _pick(solver._turn(slots.run.state), 0)
    is_waiting = jnp.any(running & ~_can_step(solver, known, slots))
    return Report(None, jnp.int32(0), steps, running.sum(dtype=jnp.int32), turn, is_waiting)


def _can_step(solver: Solver, known: Any, slots: Slot) -> Array:
    return _is_running(slots) & driver.is_as_known(solver, slots.run, known)


def _is_running(slots: Slot) -> Array:
    return (slots.ticket != EMPTY) & (slots.run.status == driver.RUNNING)


def _has_ended(slots: Slot) -> Array:
    return (slots.ticket != EMPTY) & (slots.run.status != driver.RUNNING)


def _each(function: Callable[[Any], Tree], batch: Any) -> Tree:
    """`vmap`, except for a batch of one, which keeps its real branches and loops."""
    if len(batch.ticket) > 1:
        return jax.vmap(function)(batch)
    return jax.tree.map(lambda leaf: leaf[None], function(_pick(batch, 0)))


def _pick(batch: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _put(batch: Tree, places: Array, members: Tree) -> Tree:
    """Members whose place is past the end are dropped."""
    return jax.tree.map(lambda leaf, new: leaf.at[places].set(new, mode="drop"), batch, members)
