"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax


@contextlib.contextmanager
def progress_bar(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that sets the count. By default there is a bar only on a terminal."""
    if wanted is None:
        wanted = bool(sys.stderr and sys.stderr.isatty())
    if not wanted or jax.process_index():
        yield lambda _: None
        return
    from rich import console, progress

    columns = progress.BarColumn(), "{task.completed:,} of {task.total:,} replications", progress.TimeRemainingColumn()
    screen = console.Console(stderr=True)
    with progress.Progress(*columns, console=screen, refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task("", completed=done, total=total)
        yield lambda count: bar.update(task, completed=count)
