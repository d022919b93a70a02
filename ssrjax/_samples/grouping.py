"""Which group each row of a long table belongs to."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssrjax._core.arrays import is_concrete, split_mask
from ssrjax._core.labels import KnownArrays, Labels
from ssrjax._core.tables import check_order, columns_of, is_frame
from ssrjax._core.types import AnyArray, Tree
from ssrjax._samples.inputs import column_of


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping(KnownArrays):
    """Of rows that are sorted by group."""

    labels: Labels
    sizes: np.ndarray

    def padded(self, column: AnyArray, groups: np.ndarray, width: int) -> AnyArray:
        """For each of these groups, its values and then any others up to that width."""
        starts, places = (np.cumsum(self.sizes) - self.sizes)[groups], np.arange(width)
        if not is_concrete(column):
            return jnp.take(column, starts[:, None] + places, mode="clip")
        if (last := len(column := np.asarray(column)) - width) < 0:
            return column.take(starts[:, None] + places, mode="clip")
        found = np.lib.stride_tricks.sliding_window_view(column, width)[np.minimum(starts, last)]  # 5 times as quick
        found[starts > last] = column.take(starts[starts > last, None] + places, mode="clip")
        return found


def labelled(by: Any, frame: Any, beside: Mapping[str, Any], shape: tuple[int, ...]) -> tuple[Labels, np.ndarray]:
    """The labels, and each row's place among them. `beside` are the other columns as given, and `shape` is theirs."""
    if len(shape) != 1:
        raise ValueError(f"by= is for one long column of values, but these have shape {shape}. Flatten them.")
    columns = _columns(by, frame, shape[0])
    check_order({**beside, **{f"The labels {name!r}": column for name, column in columns.items()}})
    return Labels.of({name: _as_array(column, name, shape) for name, column in columns.items()})


def sorted_by(columns: Tree, labels: Labels, codes: np.ndarray) -> tuple[Tree, Grouping]:
    """Within a group, the rows keep their order."""
    order = np.argsort(codes.astype(np.min_scalar_type(labels.count)), kind="stable")  # short ones go by radix
    columns = jax.tree.map(lambda x: (np.asarray(x) if is_concrete(x) else x)[order] if np.size(x) > 1 else x, columns)
    return columns, Grouping(labels, np.bincount(codes, minlength=labels.count))


def _columns(by: Any, frame: Any, rows: int) -> dict[str, Any]:
    is_listed = isinstance(by, list | tuple) and len(by) > 0
    if isinstance(by, Mapping) or is_frame(by):
        columns = columns_of(by)
    elif isinstance(by, str | int):
        columns = {str(by): column_of(frame, by, "by")}
    elif is_listed and frame is not None and isinstance(by[0], str) and (len(by) != rows or by[0] in columns_of(frame)):
        columns = {str(name): column_of(frame, name, "by") for name in by}
    elif is_listed and np.ndim(by[0]) and not isinstance(by[0], tuple):
        columns = {_name(column, f"group_{i}"): column for i, column in enumerate(by)}
    else:
        columns = {_name(by, "group"): by}
    if not columns:
        raise ValueError("by has no column of labels.")
    return columns


def _name(column: object, otherwise: str) -> str:
    return name if isinstance(name := getattr(column, "name", None), str) and name else otherwise


def _as_array(column: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(column, jax.core.Tracer):
        raise ValueError("by fixes the structure, so its labels cannot be traced. Close over them, as NumPy's.")
    if isinstance(column, list | tuple):  # NumPy would turn a NaN among texts into a label
        array = np.fromiter(column, object, len(column))
    else:
        plain, mask = split_mask(column)
        array = np.asarray(plain) if mask is None else np.where(mask, np.array(None), np.asarray(plain, object))
    if array.shape != shape:
        raise ValueError(f"The labels {name!r} have shape {array.shape}, but there are {shape[0]:,} rows.")
    return array
