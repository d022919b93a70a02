"""A fleet that is too large for one machine, on Dask."""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax

from ssrjax._core.extras import require
from ssrjax._core.labels import in_pieces
from ssrjax._core.settings import configure

_one_at_a_time = threading.Lock()
"""One piece fills all of a worker's cores, and two at once would each compile the same programs."""


def on_dask(analyse: Callable[[Any], Any], table: Any, *, by: str | Sequence[str]) -> Any:
    """Analyse a long table in pieces, on the current Dask cluster. It needs the `dask` extra.

    Args:
        analyse: A function from a pandas data frame, which has all the rows of some groups, to a result with groups.
        table: A folder of Parquet files, or a Dask data frame. A group's rows may lie in any of its parts.
        by: The column of labels, or several, as `analyse` gives them to `Sample`.

    Returns:
        A pandas data frame: the `to_frame()` that `analyse` would give for the whole table.

    Examples:
        >>> import pandas, dask.dataframe
        >>> table = dask.dataframe.from_pandas(pandas.DataFrame({"lot": [2, 1, 2], "x": [1.0, 4.0, 3.0]}), 2)
        >>> rates = lambda rows: fit_sample(Sample("x", by="lot", data=rows), Exponential)
        >>> on_dask(rates, table, by="lot").rate.round(6).tolist()
        [0.25, 0.5]
    """
    dask, frames, pandas = (require(name, "dask") for name in ("dask", "dask.dataframe", "pandas"))
    table = frames.read_parquet(table) if isinstance(table, str | os.PathLike) else table
    names = [by] if isinstance(by, str) else list(by)
    if lacking := [name for name in names if name not in table.columns]:
        raise ValueError(f"The table has no column {lacking[0]!r}. Its columns are {list(table.columns)}.")
    pieces = table.shuffle(names, ignore_index=True).to_delayed()
    found = dask.compute(*(dask.delayed(_of_piece)(analyse, rows, jax.enable_x64.value) for rows in pieces))
    if not (found := [frame for frame in found if frame is not None]):
        raise ValueError("The table is empty.")
    whole = pandas.concat(found, ignore_index=True)
    labels = list(whole.columns[: len(names)])
    if pandas.concat([frame[labels].drop_duplicates() for frame in found]).duplicated().any():
        raise ValueError(f"A group lies in several pieces, so analyse does not group the rows by {by!r}.")
    return whole.sort_values(labels, kind="stable", ignore_index=True)


def _of_piece(analyse: Callable[[Any], Any], rows: Any, is_wide: bool) -> Any:
    def run() -> Any:
        in_pieces.set(True)
        return analyse(rows)

    if not len(rows):
        return None
    with _one_at_a_time:
        if is_wide and not jax.enable_x64.value:  # a worker's process has none of the caller's settings
            configure()
        result = contextvars.copy_context().run(run)
        if getattr(result, "groups", None) is None:
            raise ValueError(f"analyse must return a fit or an estimate with groups, but gave {type(result).__name__}.")
        return result.to_frame()
