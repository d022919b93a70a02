"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

import jax

from ssrjax._core.waiting import may_show


@contextlib.contextmanager
def progress_bar(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that sets the count. By default there is a bar only on a terminal."""
    if wanted is None:
        wanted = may_show()
    if not wanted or jax.process_index():
        yield lambda _: None
        return
    from rich import console, progress

    columns = (
        "{task.description}",
        progress.BarColumn(),
        "{task.completed:,} of {task.total:,} replications",
        progress.TimeRemainingColumn(),
    )
    screen = console.Console(stderr=True)
    with progress.Progress(*columns, console=screen, refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task("Compiling", completed=done, total=total)
        yield lambda count: bar.update(task, completed=count, description="Running")
