"""`jaxcomp sweep`."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcomp.cli.arguments import numbers, numbers_or_words, plain_errors, words

PROBLEMS, SOLVERS = "Problems (values between commas, or first:last:step)", "Solvers"
RECORD, MACHINES = "Record", "Machines"
NUMERIC = "rank oversampling fraction condition noise outliers decay left_density right_density zero_rate nonzero_rate"
LOOPBACK = ("127.", "localhost:", "[::1]:")


def _option(panel: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, rich_help_panel=panel, metavar=metavar)


def _numbers(text: str) -> Any:
    return _option(PROBLEMS, text, "LIST")


def sweep(
    shape: Annotated[tuple[str, str], _option(PROBLEMS, "Lists pair up: 100,200 100,200.", "ROWS COLS")],
    rank: Annotated[str, _numbers("The rank of the matrix.")],
    oversampling: Annotated[str | None, _numbers("Entries per degree of freedom.")] = None,
    fraction: Annotated[str | None, _numbers("The share of entries observed, in place of --oversampling.")] = None,
    condition: Annotated[str | None, _numbers("The condition number; 1 by default.")] = None,
    noise: Annotated[str | None, _numbers("Standard deviation, relative to the entries; 0 by default.")] = None,
    outliers: Annotated[str | None, _numbers("The share of entries that are grossly wrong; 0 by default.")] = None,
    spectrum: Annotated[str | None, _numbers("geometric (default), flat, linear, stepped, or the values.")] = None,
    factors: Annotated[str | None, _numbers("gaussian (default), power-law or sparse.")] = None,
    decay: Annotated[str | None, _numbers("Of power-law factors; 0.5 by default.")] = None,
    left_density: Annotated[str | None, _numbers("Of sparse factors; 0.3 by default.")] = None,
    right_density: Annotated[str | None, _numbers("Of sparse factors; 0.5 by default.")] = None,
    pattern: Annotated[
        str | None, _numbers("covering (default), uniform, banded, near-pairs, structured, or a boolean mask.npy.")
    ] = None,
    zero_rate: Annotated[str | None, _numbers("The share of zeros that the structured pattern observes.")] = None,
    nonzero_rate: Annotated[str | None, _numbers("The share of the other entries that it observes.")] = None,
    likelihood: Annotated[str | None, _numbers("gaussian (default), bernoulli or poisson.")] = None,
    problem: Annotated[
        str | None, _option(PROBLEMS, "Your own, as module.function:setting=LIST:setting=LIST.", "FUNCTION")
    ] = None,
    solver_rank: Annotated[str | None, _option(SOLVERS, "The rank that they are given, or learn.", "LIST")] = None,
    solver: Annotated[
        str,
        _option(
            SOLVERS, "Each as name, name:option=value, label=name, or your own module.function or module.Class.", "LIST"
        ),
    ] = "message-passing",
    max_steps: Annotated[int | None, _option(SOLVERS, "For every solver.")] = None,
    tolerance: Annotated[float | None, _option(SOLVERS, "For every solver.")] = None,
    precision: Annotated[str, _option(SOLVERS, "float64 or float32.")] = "float64",
    trials: Annotated[int, _option(RECORD, "At each point, for each solver.")] = 20,
    metrics: Annotated[
        str | None, _option(RECORD, "More columns, each as module.function or name=module.function.", "LIST")
    ] = None,
    seed: Annotated[int, _option(RECORD, "Picks the problems.")] = 0,
    out: Annotated[Path | None, _option(RECORD, "The CSV file to make, go on with or extend.")] = None,
    plot: Annotated[Path | None, _option(RECORD, "Also draw the success rates into this picture.")] = None,
    success: Annotated[
        float | None,
        _option(RECORD, "The error that counts as recovered. By default it follows the problem."),
    ] = None,
    determined: Annotated[bool, _option(RECORD, "Record whether each pattern determines the matrix.")] = False,
    history: Annotated[bool, _option(RECORD, "Record the residual and the error after each step.")] = False,
    timed: Annotated[bool, _option(RECORD, "Record each trial's seconds, and run one at a time.")] = False,
    progress: Annotated[bool, _option(RECORD, "Show progress on standard error.")] = True,
    memory: Annotated[float | None, _option(MACHINES, "For each device; half of it by default.", "GIB")] = None,
    batch_size: Annotated[int | None, _option(MACHINES, "Trials that a device holds at once.")] = None,
    distributed: Annotated[bool, _option(MACHINES, "Join the other tasks of a Slurm or MPI job.")] = False,
    coordinator: Annotated[str | None, _option(MACHINES, "Without a scheduler: process 0.", "HOST:PORT")] = None,
    processes: Annotated[int | None, _option(MACHINES, "With --coordinator: how many there are.")] = None,
    process_id: Annotated[int | None, _option(MACHINES, "With --coordinator: this one, from 0.")] = None,
) -> None:
    """Run solvers on random problems over a grid of settings, and find where each succeeds.

    Example: jaxcomp sweep --shape 200 200 --rank 3 --oversampling 1:2:0.2 --out results.csv
    """
    numeric = {name: text for name, text in locals().items() if name in NUMERIC.split() and text is not None}
    import jax

    from jaxcomp import experiments
    from jaxcomp.cli.plot import check_picture, save
    from jaxcomp.experiments.report import summary
    from jaxcomp.experiments.report.success import Success
    from jaxcomp.support import checks

    with plain_errors():
        settings: dict[str, Any] = {name: numbers(name, text) for name, text in numeric.items()}
        named = {"spectrum": spectrum, "factors": factors, "likelihood": likelihood}
        settings |= {name: words(text) for name, text in named.items() if text is not None}
        if spectrum and not spectrum.strip()[:1].isalpha():
            settings["spectrum"] = numbers("spectrum", spectrum)
        if pattern is not None:
            settings["pattern"] = [_mask(word) if word.endswith(".npy") else word for word in words(pattern)]
        if solver_rank is not None:
            settings["solver_rank"] = numbers_or_words("solver_rank", solver_rank)
        if success is not None:
            checks.in_range("success", success, low=1e-300)
        if plot is not None:
            check_picture(plot)
        if problem or metrics or any("." in name.partition(":")[0] for name in words(solver)):
            sys.path.append(os.getcwd())  # as under `python -m`, for code in a file next to the user
        _join(distributed, coordinator, processes, process_id)
        if problem is not None:
            settings = _with_own_problem(problem, settings)
        try:
            results = experiments.sweep(
                _shapes(*shape),
                solver=words(solver),
                metrics=_metrics(metrics or ""),
                trials=trials,
                out=out,
                seed=seed,
                max_steps=max_steps,
                tolerance=tolerance,
                determined=determined,
                history=history,
                timed=timed,
                precision=precision,
                memory=None if memory is None else memory * 2**30,
                batch_size=batch_size,
                progress=progress,
                **settings,
            )
        except KeyboardInterrupt:
            kept = f"{out} has the finished trials, and the same command goes on from there"
            typer.echo(f"Stopped. {kept if out else 'With --out, finished trials are kept'}.", err=True)
            raise typer.Exit(130) from None
        if jax.process_index() == 0:
            print(summary.table(results.columns, None, Success(success)))
            if plot is not None:
                save(experiments.plot_success(results, success=success), plot)


def _with_own_problem(text: str, settings: dict[str, Any]) -> dict[str, Any]:
    """A range has colons too, so only a colon before a letter begins a setting."""
    from jaxcomp.experiments.sweeps.solver_labels import imported

    path, *items = re.split(r":(?=\s*[^\W\d])", text.strip())
    settings = settings | {"problem": imported(path, "problem", "module.function")}
    for item in items:
        name, equals, values = item.partition("=")
        if not equals or (name := name.strip().replace("-", "_")) in settings:
            raise ValueError(f"--problem has {item!r}. Give each setting once, as in {path}:width=1,2,4.")
        settings[name] = numbers_or_words("problem", values)
    return settings


def _metrics(text: str) -> dict[str, Any]:
    from jaxcomp.experiments.sweeps.solver_labels import imported

    parts = [[part.strip() for part in word.rpartition("=")] for word in words(text)]
    found = {name or path.rpartition(".")[2]: imported(path, "metric", "module.function") for name, _, path in parts}
    if len(found) < len(parts):
        raise ValueError("Two of --metrics have one name. Write each as name=module.function.")
    return found


def _mask(path: str) -> Any:
    import numpy as np

    try:
        return np.load(path)
    except (ValueError, EOFError):
        raise ValueError(f"{path} is not a plain NumPy array. Write the mask with numpy.save.") from None


def _shapes(rows_text: str, cols_text: str) -> list[Any]:
    rows, cols = numbers("shape", rows_text), numbers("shape", cols_text)
    if len(rows) != len(cols) and 1 not in (len(rows), len(cols)):
        raise ValueError(f"--shape has {len(rows)} values for rows and {len(cols)} for columns. Give as many, or one.")
    return list(zip(rows * len(cols), cols * len(rows), strict=True))[: max(len(rows), len(cols))]


def _join(distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # it would catch SIGTERM, and go on
    if coordinator is None and processes is None and process_id is None:
        if distributed:
            try:
                jax.distributed.initialize()
            except ValueError as error:
                raise ValueError(
                    f"--distributed found no cluster ({error}). Start the command with srun or mpirun, or give "
                    "--coordinator, --processes and --process-id."
                ) from None
        return
    if coordinator is None or processes is None or process_id is None or not 0 <= process_id < processes:
        raise ValueError(
            "Give --coordinator, --processes and --process-id together, with an id from 0 to processes - 1."
        )
    if not coordinator.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator is {coordinator!r}. Write it as host:port.")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        # JAX would listen on every interface even if all processes are on this machine.
        coordinator_bind_address=coordinator if coordinator.startswith(LOOPBACK) else None,
    )
