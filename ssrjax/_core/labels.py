"""The labels of a table's groups, and the sorting of groups into batches of like size. It does not import JAX."""

import contextvars
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssrjax._core.checks import brief, is_missing

_ONE_BATCH = 2**22
"""Padding up to this many values in all costs less than compiling for a second size."""
_NARROWEST = 32
"""The widths of a large table's batches are this times the powers of 4."""
_IN_A_PART, _MOST_LANES = 2**17, 512

in_pieces = contextvars.ContextVar("in_pieces", default=False)
"""Whether a table is one piece of a larger one. It then takes a large one's shapes, so that they compile once."""


class KnownArrays:
    """For a frozen dataclass of host arrays that is part of a tree's structure, and so must hash and compare."""

    def _arrays(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash(type(self))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and _same(self._arrays(), other._arrays()))


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else bool(a == b)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels(KnownArrays):
    """Each column has a row for each group."""

    names: tuple[str, ...]
    columns: tuple[np.ndarray, ...]

    @staticmethod
    def of(columns: Mapping[str, np.ndarray]) -> tuple["Labels", np.ndarray]:
        """The distinct rows of these columns, sorted, and each row's place among them."""
        levels, codes = zip(*(_coded(column, name) for name, column in columns.items()), strict=True)
        if len(codes) == 1:
            return Labels(tuple(columns), levels), codes[0]
        places = codes[0]
        for level, own in zip(levels[1:], codes[1:], strict=True):
            _, first, places = np.unique(places * len(level) + own, return_index=True, return_inverse=True)
        return Labels(tuple(columns), tuple(x[own[first]] for x, own in zip(levels, codes, strict=True))), places

    @property
    def count(self) -> int:
        return len(self.columns[0])

    @functools.cached_property
    def values(self) -> np.ndarray:
        """A label for each group. That of several columns is a tuple."""
        rows = self.columns[0]
        if len(self.columns) > 1:
            rows = np.fromiter(zip(*(map(_plain, column) for column in self.columns), strict=True), object, self.count)
        rows.flags.writeable = False
        return rows

    @functools.cached_property
    def places(self) -> dict[object, int]:
        return {label: i for i, label in enumerate(self.values)}

    def before(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """A table's columns, whose first axis runs over the groups, after those of the labels."""
        shape = (-1, *[1] * (max(map(np.ndim, columns.values())) - 1))
        pairs = zip(self.names, self.columns, strict=True)
        return {f"group.{name}" if name in columns else name: x.reshape(shape) for name, x in pairs} | dict(columns)

    def check_same(self, other: "Labels", ours: str, theirs: str) -> None:
        """The names of the columns may differ."""
        if _same(self.columns, other.columns):
            return
        first, second = (list(map(_plain, labels.values)) for labels in (self, other))
        for name, own, lacking, rest in ((ours, first, theirs, set(second)), (theirs, second, ours, set(first))):
            if alone := [label for label in own if label not in rest]:
                shown = ", ".join(map(brief, alone[:5])) + f" and {len(alone) - 5:,} more" * (len(alone) > 5)
                raise ValueError(f"{name} has groups that {lacking} lacks: {shown}. Leave out their rows.")


def _plain(label: object) -> object:
    return label.item() if isinstance(label, np.generic) and not isinstance(label, np.datetime64) else label


def _coded(column: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    if column.dtype == object:  # sorting every row's Python object would take ten times as long
        rows = column.tolist()
        distinct = list(dict.fromkeys(rows))
        _refuse_missing(column, [label for label in distinct if is_missing(label) or label == ""], name)
        try:
            distinct.sort()
        except TypeError:
            kinds = " and ".join(sorted({type(label).__name__ for label in distinct}))
            raise ValueError(
                f"The labels of {name!r} mix {kinds}, so they cannot be sorted. Make them alike."
            ) from None
        places = {label: i for i, label in enumerate(distinct)}
        return np.fromiter(distinct, object, len(distinct)), np.fromiter(map(places.get, rows), np.intp, len(rows))
    levels, codes = np.unique(column, return_inverse=True)
    ends = levels[:1], levels[-1:]  # an empty text comes first, and NaN last
    _refuse_missing(column, [label for label in np.concatenate(ends) if is_missing(_plain(label)) or label == ""], name)
    return levels.astype(object) if levels.dtype.kind in "US" else levels, codes


def _refuse_missing(column: np.ndarray, missing: list[object], name: str) -> None:
    if missing:
        row = next(i for i, label in enumerate(column) if is_missing(_plain(label)) or label == "")
        raise ValueError(f"{name!r} has no label at index {row}, so that row has no group. Label it, or leave it out.")


def padded_widths(sizes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The width that each group is padded to, and whether the table is large. Each width compiles its own programs."""
    widest = max(8, 1 << int(sizes.max() - 1).bit_length())
    if widest * len(sizes) <= _ONE_BATCH and not in_pieces.get():
        return np.full(len(sizes), widest), False
    ladder = (_NARROWEST if in_pieces.get() else min(_NARROWEST, widest)) * 4 ** np.arange(15)
    return ladder[np.searchsorted(ladder, sizes)], True


def lanes_in_a_part(width: int) -> int:
    """A large table's batches run in parts of one size, so that a new count of groups compiles nothing."""
    return min(max(_IN_A_PART // width, 1), _MOST_LANES)
