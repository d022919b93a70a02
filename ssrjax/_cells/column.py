"""A column as its distinct cells, and which of them each row has. A check then looks at each distinct cell once."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

Cell = str | float
"""Only a spreadsheet or a data frame has cells that are numbers already."""


class Column(Sequence[Cell]):
    """The `distinct` cells are in the order of their first rows."""

    is_text = True
    """False if every cell is known to be a number already, or empty."""

    def __init__(self, distinct: list[Cell], codes: np.ndarray) -> None:
        self._coded = distinct, codes

    @staticmethod
    def of(cells: Iterable[Cell]) -> "Column":
        cells = list(cells)
        is_plain = set(map(type, cells)) <= {str, float}  # a `Bounded` equals its text
        keys: list[Any] = cells if is_plain else [(cell, type(cell)) for cell in cells]
        places = dict(zip(dict.fromkeys(keys), itertools.count(), strict=False))
        codes = np.fromiter(map(places.__getitem__, keys), np.int32, len(keys))
        return Column(list(places) if is_plain else [cell for cell, _ in places], codes)

    @property
    def distinct(self) -> list[Cell]:
        return self._coded[0]

    @property
    def codes(self) -> np.ndarray:
        return self._coded[1]

    @property
    def numbers(self) -> np.ndarray | None:
        """If each cell is known to be empty, or a finite number with at most a decimal point: those, or NaN."""
        return None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: Any) -> Any:
        return self.distinct[self.codes[row]]

    def __iter__(self) -> Iterator[Cell]:
        return map(self.distinct.__getitem__, self.codes.tolist())

    @functools.cached_property
    def first_rows(self) -> np.ndarray:
        return np.searchsorted(np.maximum.accumulate(self.codes), np.arange(len(self.distinct), dtype=np.int32))

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """How many rows have each of the distinct cells."""
        return np.bincount(self.codes)

    def each(self, fn: Callable[[Any], object], dtype: Any = bool) -> np.ndarray:
        """fn of each row's cell."""
        return np.fromiter(map(fn, self.distinct), dtype, len(self.distinct)).take(self.codes)

    def mapped(self, fn: Callable[[Any], Cell]) -> "Column":
        cells = list(map(fn, self.distinct))
        if cells == self.distinct or len(set(cells)) == len(cells):
            return Column(cells, self.codes)
        new = Column.of(cells)
        return Column(new.distinct, new.codes[self.codes])

    def filled(self) -> np.ndarray:
        return self.each(lambda cell: cell != "") if self.numbers is None else ~np.isnan(self.numbers)

    def take(self, rows: np.ndarray) -> "Column":
        """Those rows, which are in order."""
        if len(rows) == len(self):
            return self
        codes, first = self.codes[rows], np.full(len(self.distinct), len(rows))
        np.minimum.at(first, codes, np.arange(len(rows)))
        order = np.argsort(first, kind="stable")
        kept = order[: np.count_nonzero(first < len(rows))].tolist()
        return Column([self.distinct[i] for i in kept], np.argsort(order).astype(np.int32)[codes])


def joint_codes(count: int, columns: Iterable[Column | np.ndarray]) -> np.ndarray:
    """A number from 0 for each distinct row of some columns, which have that many rows."""
    codes = np.zeros(count, np.int64)
    for column in columns:
        own = column.codes if isinstance(column, Column) else np.unique(column, return_inverse=True)[1]
        codes = np.unique(codes * (own.max() + 1) + own, return_inverse=True)[1] if codes.any() else codes + own
    return codes
