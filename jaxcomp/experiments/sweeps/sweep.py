"""`sweep`: check the request, plan the jobs, and run what the file does not have yet."""

import collections
import contextlib
import hashlib
import inspect
import json
import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcomp.backend.cpu import executables
from jaxcomp.experiments.problems import own
from jaxcomp.experiments.problems.generator import draw_trial
from jaxcomp.experiments.problems.grid import axis, grid
from jaxcomp.experiments.problems.points import Point, with_solver_rank
from jaxcomp.experiments.problems.problem import Problem
from jaxcomp.experiments.report import file_format, redrawing
from jaxcomp.experiments.report.results import Results
from jaxcomp.experiments.sweeps import dispatch, single, solver_labels
from jaxcomp.experiments.sweeps.backlog import Backlog, Finished
from jaxcomp.experiments.sweeps.batch import Wanted
from jaxcomp.experiments.sweeps.cluster import Cluster, terminable
from jaxcomp.experiments.sweeps.functions import Function
from jaxcomp.experiments.sweeps.journal import Journal
from jaxcomp.experiments.sweeps.metrics import Metrics
from jaxcomp.experiments.sweeps.metrics import checked as checked_metrics
from jaxcomp.experiments.sweeps.plan import Job, plan
from jaxcomp.experiments.sweeps.progress import Meter
from jaxcomp.experiments.sweeps.recorded_solvers import as_recorded
from jaxcomp.experiments.sweeps.recording import Recorder
from jaxcomp.results.status import Status
from jaxcomp.solvers.base import Solver
from jaxcomp.solvers.bayesian import Bayesian
from jaxcomp.support import checks
from jaxcomp.support.progress import display

MAX_TRIALS = 10**9  # tickets are int32
MAX_SEED = 2**53  # a spreadsheet or a data frame keeps it exact

Axis = float | Sequence[float] | np.ndarray | None
Method = Solver | Callable[..., Any] | str


@executables.watched()
def sweep(
    shape: Sequence[int] | Sequence[Sequence[int]],
    rank: int | Sequence[int] | np.ndarray,
    *,
    oversampling: Axis = None,
    fraction: Axis = None,
    condition: Axis = None,
    noise: Axis = None,
    outliers: Axis = None,
    likelihood: str | Sequence[str] | None = None,
    problem: Callable[..., Problem] | None = None,
    solver_rank: int | str | Sequence[int | str | None] | np.ndarray | None = None,
    solver: Method | Sequence[Method] | Mapping[str, Method] = "message-passing",
    metrics: Metrics | None = None,
    trials: int = 20,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    max_steps: int | None = None,
    tolerance: float | None = None,
    determined: bool = False,
    history: bool = False,
    timed: bool = False,
    precision: str = "float64",
    memory: float | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Results:
    """Runs every solver on `trials` random problems at every combination of the settings.

    Each setting of the problems takes one value or a list. A trial's problem depends only on the seed,
    those settings and the trial's number. Points that cannot be, such as more entries than the matrix has, get
    rows with the status "impossible".

    Args:
        shape, rank: Of the matrix.
        oversampling, fraction: The entries per degree of freedom, or their share of the matrix. Give one.
        condition: The largest singular value over the smallest, 1 by default.
        noise: Its standard deviation, relative to the root mean square of the matrix.
        outliers: The share of entries that get a uniform error of up to the largest entry, 0 by default.
        likelihood: "bernoulli" or "poisson" draws binary values or counts, and the default solver fits them so.
            With your own `problem` it only says how to fit. By default "gaussian".
        problem: Your own `make(key, shape, rank, **settings)`, which returns a `Problem` and works under `jax.jit`.
            It gets all the settings that you give, and each of its keywords is a column.
        solver_rank: The rank that the solvers are given, by default the true one, or "learn" for the default solver.
        solver: Solvers, names such as "matrix-irls:p=0.5", or plain functions, or a dict of them by label.
            A `function(rows, cols, values, shape, rank)` gets NumPy arrays, and returns the matrix, a pair of factors
            or a `LowRank`. A trial in which it raises has the status "failed", and a `reason`.
        metrics: More columns, by name. Each `function(matrix, problem)` gets the result as a `LowRank` and the
            `Problem`, and returns a number. Thresholds and plots take its name as their `value`.
        out: A CSV file that gets each row as its trial ends. Trials that it has are not run again,
            and its solvers keep their recorded options.
        max_steps, tolerance: Replace those options of every solver that has them.
        determined: Record whether each pattern determines the matrix: the limit for any method.
        history: Record the residual and the error after each step, for `plot_convergence`.
        timed: Record each trial's seconds, without compilation. Each process then runs one trial at a time.
        precision: "float64" or "float32", whatever JAX's own setting is.
        memory: The bytes that trials may take on each device. By default half of what it has.
        batch_size: The trials that a device holds at once. By default 1 on a CPU, where each core has a batch
            of its own, and otherwise what keeps the device busy, within `memory`. For a plain function it is the
            number of threads that call it, by default one for each core.
        devices: By default all of `jax.devices()`, across hosts after `jax.distributed.initialize`.
        progress: Whether to show progress on standard error. By default, in a terminal or notebook.
        **settings: More of the problems: `spectrum` ("geometric", "flat", "linear", "stepped" or the values),
            `factors` ("gaussian", "power-law" with `decay`, "sparse" with `left_density` and `right_density`),
            `pattern` ("covering", "uniform", "banded", "near-pairs", "structured" with `zero_rate` and
            `nonzero_rate`, or a boolean matrix of the entries to observe).

    Returns:
        All rows of the file, those of earlier runs included.
    """
    named: dict[str, Any] = {"oversampling": oversampling, "fraction": fraction, "condition": condition, "noise": noise}
    named |= {"outliers": outliers, "likelihood": likelihood}
    settings |= {name: value for name, value in named.items() if value is not None}
    overrides = {"max_steps": max_steps, "tolerance": tolerance}
    overrides = {name: value for name, value in overrides.items() if value is not None}
    requests = solver_labels.requested(solver)
    trials, seed = checks.whole_number("trials", trials), checks.whole_number("seed", seed, least=0)
    checks.in_range("seed", seed, 0, MAX_SEED)
    checks.one_of("precision", precision, "float64", "float32")
    if memory is not None:
        checks.in_range("memory", memory, 1, 2**40)
    if batch_size is not None:
        batch_size = checks.whole_number("batch_size", batch_size)
        if timed and batch_size > 1:
            raise ValueError("Trials in a batch have no times of their own. Leave out batch_size or timed.")
    with jax.enable_x64(precision == "float64"):
        points = _points(problem, solver_rank, shape=shape, rank=rank, **settings)
    checks.in_range("The number of trials at all points", trials * len(points), 1, MAX_TRIALS)
    if any(point.solver_rank == math.inf for point in points):
        for label in (each.label for each in requests if not isinstance(each.solver, Bayesian)):
            raise ValueError(
                f"{label} cannot learn the rank: only the default solver does. Give it a sweep of its own."
            )
    if any(point.likelihood != "gaussian" for point in points):
        for label in (each.label for each in requests if not isinstance(each.solver, Bayesian)):
            raise ValueError(f"{label} cannot use a likelihood. Only the default solver does.")

    own_names = None if problem is None else sorted({name for point in points for name, _ in point.own})
    metrics = checked_metrics({} if metrics is None else metrics, own_names or ())
    cluster, header = Cluster(devices), file_format.header(determined, history, timed, own_names, metrics)
    asked = [(each.label, solver_labels.record_of(each.solver), sorted(each.written or ())) for each in requests]
    request = points, asked, overrides, trials, seed, header, precision, batch_size
    with terminable(), jax.enable_x64(precision == "float64"), contextlib.ExitStack() as stack:
        cluster.require_same(hashlib.sha256(repr(request).encode()).digest())
        journal: Journal  # on the first process only

        def open_file() -> bytes:
            nonlocal journal
            journal = Journal(None if out is None else Path(out).expanduser(), header)
            stack.callback(journal.close)
            records = journal.check(seed, precision, points)
            if problem is not None:
                redrawing.check_function(journal.found, problem, str(out))
            return json.dumps(records).encode()

        solvers = as_recorded(requests, overrides, json.loads(cluster.from_leader(open_file)), str(out))
        for label, each in ((label, each) for label, each in solvers.items() if isinstance(each, Solver)):
            checks.reachable(f"The tolerance of {label}", each.tolerance, precision, "use precision float64")
        possible = [point for point in points if not point.obstacle]
        wanted = Wanted(history, bool(metrics))
        jobs = plan(solvers, possible, trials, cluster, memory, 1 if timed else batch_size, wanted)
        pairs = [(job.label, point) for job in jobs for point in job.points]
        impossible = [(label, point) for label in solvers for point in points if point.obstacle]
        recorder = Recorder(solvers, trials, seed, precision, metrics)
        flags = cluster.from_leader(lambda: recorder.resume(journal, pairs + impossible).tobytes())
        is_done, is_marked = np.split(np.frombuffer(flags, bool).reshape(-1, trials), [len(pairs)])
        _run_the_rest(jobs, is_done, seed, cluster, timed, recorder, progress)
        if cluster.is_leader:
            recorder.mark_impossible(impossible, is_marked)
        results = Results(file_format.decode(cluster.from_leader(lambda: journal.read()), str(out)))
    order = {name: list(dict.fromkeys(point.cells.get(name) for point in points)) for name in header}
    results._order = {name: order[name] for name in file_format.settings(header)} | {"solver": list(solvers)}
    results._given = {point.problem or point.pattern: problem or point.source for point in points}
    return results


def _points(make: Callable[..., Problem] | None, solver_rank: Any, **settings: Any) -> list[Point]:
    """Refuses a grid that has no possible point, and tells of one that has impossible ones."""
    reserved = {*file_format.TYPES, *inspect.signature(sweep).parameters}
    found = grid(**settings) if make is None else own.grid(make, reserved, **settings)
    ranks = axis("solver_rank", solver_rank)
    points = list(dict.fromkeys(with_solver_rank(point, rank) for point in found for rank in ranks))
    if obstacles := [point.obstacle for point in points if point.obstacle]:
        if len(obstacles) == len(points):
            raise ValueError(obstacles[0])
        message = "%d of the %d points are impossible, and are marked so. At the first, %s"
        logging.getLogger("jaxcomp").warning(message, len(obstacles), len(points), obstacles[0])
    return points


def _run_the_rest(
    jobs: list[Job],
    is_done: np.ndarray,
    seed: int,
    cluster: Cluster,
    timed: bool,
    recorder: Recorder,
    progress: bool | None,
) -> None:
    parts = np.split(is_done, np.cumsum([len(job.points) for job in jobs])[:-1])
    backlogs = [Backlog(job, part, seed) for job, part in zip(jobs, parts, strict=True)]
    left: dict[str, int] = collections.Counter()
    for backlog in backlogs:
        left[backlog.job.label] += len(backlog)

    with display(progress if cluster.is_leader else False) as show:
        meter = Meter(left, is_done.size, show)

        def deliver(job: Job, finished: list[Finished]) -> None:
            for point, trial, outcome in finished if job.kind.is_own else ():
                if outcome.status == int(Status.INVALID_INPUT) or not np.isfinite(outcome.error):
                    own.refuse_if_faulty(draw_trial(point, seed, trial, job.kind), point, trial)
            if cluster.is_leader:
                recorder.write(job, finished)
                meter.update(job.label, len(finished))

        singly = [x for x in backlogs if timed or x.job.kind.learns_rank or isinstance(x.job.solver, Function)]
        for backlog in singly:  # first, since a fault in a function should not wait for hours of other trials
            single.run(backlog, seed, cluster, timed, deliver)
        dispatch.run([backlog for backlog in backlogs if backlog not in singly], cluster, deliver)
