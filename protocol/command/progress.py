"""A progress bar on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from protocol.text import printable

_PATIENCE = 0.5  # seconds of work before the bar appears

Report = Callable[[float], None]


@contextmanager
def progress(title: str, total: float = 1.0, *, shown: bool = True) -> Iterator[Report]:
    """Yields a function to call with how much of ``total`` is done so far.

    The bar is drawn only in a terminal, and is wiped at the end. Log lines go above it. Pass
    ``shown=False`` while data is printed to the same terminal.
    """
    if not (shown and sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich import progress as rich
    from rich.console import Console

    columns = rich.TextColumn("{task.description}", markup=False), rich.BarColumn(), rich.TaskProgressColumn()
    bar = rich.Progress(
        *columns, rich.TimeRemainingColumn(), console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    task, due = bar.add_task(printable(title), total=total), time.monotonic() + _PATIENCE
    with ExitStack() as stack:

        def report(done: float) -> None:
            bar.update(task, completed=done)
            if not bar.live.is_started and time.monotonic() >= due:
                stack.enter_context(bar)

        yield report
