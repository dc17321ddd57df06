"""Progress on standard error: a live line in a terminal or notebook, and a line now and then in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

LOG_SECONDS = 30

Show = Callable[[str], None]


@contextlib.contextmanager
def display(is_wanted: bool | None, quiet_seconds: float = 0) -> Iterator[Show]:
    """Gives a function that shows a line. By default only a terminal or a notebook gets it, after `quiet_seconds`."""
    is_notebook = "ipykernel" in sys.modules
    is_live = is_notebook or (sys.stderr is not None and sys.stderr.isatty())
    began = time.perf_counter()
    due = began + (LOG_SECONDS if not is_live else 0 if is_wanted else quiet_seconds)
    live, unlogged = None, ""

    def show(line: str) -> None:
        nonlocal due, live, unlogged
        unlogged = line
        if not (is_live if is_wanted is None else is_wanted) or time.perf_counter() < due:
            return
        if not is_live:
            print(line, file=sys.stderr)
            due, unlogged = time.perf_counter() + LOG_SECONDS, ""
            return
        if live is None:
            from rich.console import Console
            from rich.live import Live

            console = Console(stderr=True, force_jupyter=False, force_terminal=True, markup=False, highlight=False)
            untouched = {"redirect_stdout": False, "redirect_stderr": False, "auto_refresh": False}
            live = stack.enter_context(Live(console=console, transient=not is_wanted, **untouched))  # type: ignore[arg-type]
        live.update(line, refresh=True)

    with contextlib.ExitStack() as stack:
        yield show
    if is_wanted and not is_live and unlogged:
        print(unlogged, file=sys.stderr)
