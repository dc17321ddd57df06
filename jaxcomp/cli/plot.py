"""`jaxcomp plot`."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcomp.cli.arguments import numbers, numbers_or_words, plain_errors, words
from jaxcomp.support import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 200


class Kind(enum.StrEnum):
    SUCCESS = "success"
    ERROR = "error"
    HEATMAP = "heatmap"
    CONVERGENCE = "convergence"


def plot(
    results: Annotated[Path, typer.Argument(help="A sweep's CSV file, finished or not.")],
    out: Annotated[Path | None, typer.Option(help="A .png, .pdf or .svg; by default a .png beside the file.")] = None,
    kind: Annotated[Kind | None, typer.Option(help="By default success, or heatmap if --y is given.")] = None,
    x: Annotated[
        str | None, typer.Option(help="The setting along the horizontal axis; for convergence, step or seconds.")
    ] = None,
    y: Annotated[str | None, typer.Option(help="The second setting of a heat map.")] = None,
    value: Annotated[
        str,
        typer.Option(
            help="Of a heat map: success, error, steps, seconds or found_rank. Of convergence: residual or error. "
            "Of any other, and of a heat map: one of the sweep's metrics."
        ),
    ] = "success",
    success: Annotated[
        float | None,
        typer.Option(help="The error that counts as recovered. By default it follows the problem."),
    ] = None,
    where: Annotated[list[str] | None, typer.Option(help="Only these rows, as in rank=5,10. May be repeated.")] = None,
) -> None:
    """Draw a sweep's results, and print each solver's threshold."""
    from jaxcomp import experiments
    from jaxcomp.experiments.report import file_format, summary
    from jaxcomp.experiments.report.success import Success

    with plain_errors():
        out = out or results.with_name(f"{results.stem}.png")
        check_picture(out)
        rows = experiments.Results.read(results).where(**dict(map(_condition, where or [])))
        is_metric = value in file_format.metrics(rows.columns)
        measure, is_mapped = value if is_metric else "error", y or (value != "success" and not is_metric)
        kind = kind or (Kind.HEATMAP if is_mapped else Kind.ERROR if is_metric and success is None else Kind.SUCCESS)
        if kind != Kind.HEATMAP and (y or (is_mapped and kind != Kind.CONVERGENCE)):
            raise ValueError(f"--y and --value belong to a heat map, but --kind is {kind}.")
        if kind == Kind.SUCCESS:
            figure = experiments.plot_success(rows, x, success=success, value=measure)
        elif kind == Kind.ERROR:
            figure = experiments.plot_error(rows, x, value=measure)
        elif kind == Kind.HEATMAP:
            figure = experiments.plot_heatmap(rows, x, y, value=value, success=success)
        else:
            # Any other --x is the axis of the thresholds alone.
            clock, x = (x, None) if x in ("step", "seconds") else ("step", x)
            figure = experiments.plot_convergence(rows, clock or "step", value=value.replace("success", "residual"))
        print(summary.table(rows.columns, x, Success(success, "error" if success is None else measure)))
        save(figure, out)


def check_picture(path: Path) -> None:
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("agg")  # a cluster has no display
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} is not the name of a picture. End it with .png, .pdf or .svg.")
    if path.parent.is_dir():
        atomic.check_writable(path)


def save(figure: "Figure", path: Path) -> None:
    import matplotlib.pyplot as plt

    path.parent.mkdir(parents=True, exist_ok=True)
    # Publishers refuse the default Type 3 fonts.
    with plt.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}), atomic.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)
    plt.close(figure)
    typer.echo(f"Wrote {path}", err=True)


def _condition(text: str) -> tuple[str, Any]:
    from jaxcomp.experiments.report.file_format import TYPES

    name, equals, values = text.partition("=")
    name = name.strip().replace("-", "_")
    if not equals:
        raise ValueError(f"--where has {text!r}. Write a column and its values, as in rank=5,10.")
    if name in TYPES and name != "solver_rank":
        return name, numbers("where", values) if TYPES[name] in (int, float, bool) else words(values)
    return name, numbers_or_words("where", values)
