"""Which group each row of a long table belongs to."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ssrjax._core.arrays import split_mask
from ssrjax._core.labels import KnownArrays, Labels
from ssrjax._core.tables import check_order, columns_of, is_frame
from ssrjax._samples.inputs import column_of


@dataclasses.dataclass(frozen=True, eq=False)
class Grouping(KnownArrays):
    labels: Labels
    order: np.ndarray
    """The rows, sorted by group, and within each as they came."""
    sizes: np.ndarray

    @staticmethod
    def of(by: Any, frame: Any, beside: Mapping[str, Any], shape: tuple[int, ...]) -> "Grouping":
        """`beside` are the sample's other columns as they were given, and `shape` is theirs."""
        if len(shape) != 1:
            raise ValueError(f"by= is for one long column of values, but these have shape {shape}. Flatten them.")
        columns = _columns(by, frame, shape[0])
        check_order({**beside, **{f"The labels {name!r}": column for name, column in columns.items()}})
        labels, codes = Labels.of({name: _as_array(column, name, shape) for name, column in columns.items()})
        return Grouping.of_codes(codes, labels.count, labels)

    @staticmethod
    def of_codes(codes: np.ndarray, count: int, labels: Labels | None = None) -> "Grouping":
        """From each row's place among so many groups, which by default is its label."""
        order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")  # NumPy sorts short ones by radix
        labels = labels or Labels(("group",), (np.arange(count),))
        return Grouping(labels, order.astype(np.min_scalar_type(-len(codes) - 1)), np.bincount(codes, minlength=count))

    @property
    def codes(self) -> np.ndarray:
        """Each row's group."""
        codes = np.empty(len(self.order), np.intp)
        codes[self.order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return codes

    def rows_of(self, groups: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of these groups, its rows and any others up to that width, and which of those are its own."""
        sizes, starts = self.sizes[groups, None], (np.cumsum(self.sizes) - self.sizes)[groups, None]
        places = np.arange(width, dtype=np.int32)
        return self.order.take(starts.astype(np.int32) + places, mode="clip"), places < sizes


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
