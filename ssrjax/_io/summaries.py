"""Rows that summarise the others. One that is known by its label or formula is left out; a likely one is questioned."""

import bisect
import contextlib
import decimal
import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from ssrjax._cells.column import Cell
from ssrjax._cells.words import is_statistic, statistics_named
from ssrjax._table.headings import label
from ssrjax._table.numbers import looks_numeric, roughly, with_point
from ssrjax._table.table import Table, has_text, listed_rows

_TELLING = {"mean": "mean", "deviation": "standard deviation"}
"""The statistics that an observation equals only by chance. One always equals the largest, and often the median."""
_DIGIT = re.compile(r"\d")
_TAIL = 10
"""How many of the last rows are tried as summaries even though nothing marks them."""
_FEWEST = 3
_MANY = 200
"""With more marked rows than this, each is compared only with its own block, so that the work stays linear."""


def leave_out_summaries(table: Table) -> None:
    labels, skipped = _Labels(table), set[int]()
    for role in table.layout.sides:
        found = set[int]().union(*(_Series(table, labels, role, c).summaries() for c in table.layout.numeric_of(role)))
        table.leave_out(role, found)
        skipped |= found
    for role in table.layout.sides:  # a side that has no value in such a row has no gap there
        columns = table.layout.numeric_of(role)
        table.leave_out(role, {i for i in skipped if not any(label(table.cells[c][i]) for c in columns)})
    if skipped:
        table.note(f"{listed_rows([table.rows[i] for i in sorted(skipped)])} skipped, as a summary of the others.")
        rest = np.setdiff1d(np.arange(len(table.rows)), list(skipped), assume_unique=True)
        table.spare = [column for column in table.spare if has_text(table.cells[column].take(rest))]


class _Labels:
    """What the other columns say of each row, as its column and text."""

    def __init__(self, table: Table) -> None:
        self.named: dict[int, tuple[int, str]] = {}
        """The rows whose label mentions a statistic."""
        self.odd: dict[int, tuple[int, str]] = {}
        """The rows that lack the number which the others have."""
        self.numbered = False
        for column in (c for c in table.cells if c not in table.layout.numeric):
            cells = table.cells[column]
            texts = cells.distinct if cells.numbers is None else [""] * (not cells.filled().all())
            words = {cell for cell in texts if isinstance(cell, str) and not _DIGIT.search(cell)}
            numbered = 2 * (len(cells.counts) - len(words)) > len(cells)
            self.numbered |= numbered
            phrases = words | {cell for cell in texts if isinstance(cell, str) and " " in cell.strip()}
            counts = dict(zip(cells.distinct, cells.counts.tolist(), strict=True)) if phrases else {}
            named = {cell for cell in phrases if 2 * counts[cell] <= len(cells) and statistics_named(cell)}
            if 2 * sum(counts[cell] for cell in words if len(cell) == 1) > len(cells):  # lettered specimens
                named = {cell for cell in named if len(cell) > 1}
            beside = table.cells[column + 1] if column + 1 in table.spare else None
            marks = named | words if numbered else named
            for i in np.flatnonzero(cells.each(marks.__contains__)).tolist() if marks else ():
                if (cell := cells[i]) in named and not (
                    column > table.layout.numeric[-1] and beside and looks_numeric(beside[i])
                ):
                    self.named.setdefault(i, (column, label(cell)))  # or it labels a figure beside the table
                elif numbered and cell in words:
                    self.odd.setdefault(i, (column, label(cell)))


class _Series:
    """One role's filled cells in one column. A position counts those alone."""

    def __init__(self, table: Table, labels: _Labels, role: str, column: int) -> None:
        self.table, self.labels, self.column, self.cells = table, labels, column, table.cells[column]
        own = table.cells_of(role, column)
        filled = np.s_[:] if (flags := own.filled()).all() else flags
        self.indices, self.values = table.members[role][filled], roughly(own)[filled]
        self._settled = functools.cache(lambda start, stop: _Moments.of(self._sample(slice(start, stop))))
        self.is_data = np.isfinite(self.values)
        self.found: set[int] = set()

    def summaries(self) -> set[int]:
        """The indices of the known ones."""
        self._take_formulas()
        size, labels = len(self.indices), self.labels
        signs = labels.named.keys() | labels.odd.keys() | self.table.after_gap | self.found
        marked = {self._position(i) for i in signs} | set(range(max(size - _TAIL, 0), size))
        start = end = 0  # of the last block of observations that a summary closed
        for position in sorted(marked - {-1}):
            i, follows = int(self.indices[position]), position > 0 and self.indices[position - 1] in self.found
            if not follows:
                start = end
            groups = [slice(start, position)]
            if len(marked) <= _MANY or position >= size - _TAIL:
                groups += [slice(position)] if start else []
            if i in self.found or self._is_labelled(position, groups):
                self.found.add(i)
                self.is_data[position], end = False, position + 1
            elif np.isfinite(self.values[position]):
                self._question(position, groups, follows and bool(self.is_data[:position].any()))
        return self.found

    def _position(self, index: int) -> int:
        position = bisect.bisect_left(self.indices, index)
        return position if self.indices[position : position + 1].tolist() == [index] else -1

    def _take_formulas(self) -> None:
        """One that reads several observations of its own column, or only other summaries."""
        formulas = {i: r.draws_on for i, r in self.table.remarks[self.column].items() if r.draws_on}
        rows = [self.table.rows[i] for i in self.indices if i not in formulas] if formulas else []
        taken = set[int]()
        for i, spans in formulas.items():
            read = sum(bisect.bisect_left(rows, span.stop) - bisect.bisect_left(rows, span.start) for span in spans)
            derived = all(len(span) == 1 and span.start in taken for span in spans)
            if (derived or read >= (2 if len(spans) == 1 else _FEWEST)) and (position := self._position(i)) >= 0:
                taken.add(self.table.rows[i])
                self.found.add(i)
                self.is_data[position] = False

    def _sample(self, group: slice) -> np.ndarray:
        values, flags = self.values[group], self.is_data[group]
        return values if flags.all() else values[flags]

    def _moments(self, group: slice) -> "_Moments":
        """The last rows are all tried, so what comes before them is summed only once."""
        start, stop, _ = group.indices(len(self.values))
        if not start + _MANY < (cut := len(self.values) - _TAIL) <= stop or group.stop is None:
            return _Moments.of(self._sample(group))
        return self._settled(start, cut).joined(_Moments.of(self._sample(slice(cut, stop))))

    def _equals(self, position: int, groups: Sequence[slice], strictly: bool = False) -> set[str]:
        """The statistics of some group that the value equals, to the digits that it has.

        `strictly`, those are no fewer than the others have, and must be too many for a match to be commonplace.
        """
        value, step = self.values[position], _last_digit(self.cells[self.indices[position]])
        step = min(step, self._usual_step) if strictly else step
        found = set[str]()
        for group, own in zip(groups, map(self._moments, groups), strict=True):
            if own.size >= _FEWEST and own.least < own.most and not (strictly and 4 * step > own.most - own.least):
                is_labelled = self.indices[position] in self.labels.named
                each = [*own.statistics(), *([("median", np.median(self._sample(group)))] if is_labelled else [])]
                found |= {name for name, x in each if abs(x - value) <= 0.5001 * step + 1e-12 * abs(value)}
        return found

    @functools.cached_property
    def _usual_step(self) -> float:
        first = self.indices[: min(max(len(self.indices) - _TAIL, _FEWEST), 50)]
        return min(_last_digit(self.cells[i]) for i in first)

    def _is_labelled(self, position: int, groups: list[slice]) -> bool:
        """Whether its label names a statistic, and its value bears that out."""
        if len(text := self.labels.named.get(int(self.indices[position]), (0, ""))[1]) < 2 and text.isascii():
            return False
        if position < _TAIL:  # a summary may stand above the observations
            below = (p for p in range(position, len(self.indices)) if self.indices[p] not in self.labels.named)
            groups = [*groups, slice(next(below, position + 1), None)]
        names = set(statistics_named(text))
        return bool(self._equals(position, groups) & (names if is_statistic(text) else names & _TELLING.keys()))

    def _question(self, position: int, groups: list[slice], follows_summary: bool) -> None:
        i, labels, last = int(self.indices[position]), self.labels, len(self.indices) - 1
        marked = labels.named.get(i) or labels.odd.get(i)
        if follows_summary and (marked or (not labels.numbered and last - position < _FEWEST)):
            self._refuse(i, "it follows a summary, and looks like another", marked)
        if marked and is_statistic(marked[1]):
            cells, text = self.table.cells[marked[0]], marked[1]
            if last - position < _TAIL and [cells[j] for j in range(len(cells))[-30:]].count(text) <= 1:
                self._refuse(i, f"{text!r} looks like a summary of the rows above", marked)
            self.table.warn(
                f"the rows labelled {text!r} were read as observations. If they are summaries, remove them."
            )
        if not (equal := self._equals(position, groups, strictly=not marked) & _TELLING.keys()):
            return
        said = f"{label(self.cells[i])} is the {_TELLING[min(equal)]} of the values above"
        later = [self._equals(p, groups, strictly=True) for p in range(position + 1, min(position + _TAIL, last) + 1)]
        ends = all(later) and last - position <= _TAIL
        finer = position >= _FEWEST and all(
            _last_digit(self.cells[i]) < _last_digit(self.cells[j])
            for j in self.indices[max(position - 50, 0) : position]
        )
        spread_follows = "mean" in equal and any("deviation" in names for names in later[:4])
        # Among many marked rows, some equal the mean by chance.
        rare = len(labels.odd) + len(labels.named) <= _TAIL or bool(marked and marked[1] and i in labels.odd)
        if (marked and rare) or spread_follows or (ends and finer):
            self._refuse(i, f"{said}, so it looks like a summary", marked)
        if (ends and "mean" in equal) or (i in self.table.after_gap and len(self.table.after_gap) <= _TAIL):
            self.table.warnings.append(
                f"{self.table.place(self.table.rows[i], self.column)}: {said}. It was read as an observation, so if "
                "it is a summary, remove it."
            )

    def _refuse(self, index: int, problem: str, marked: tuple[int, str] | None) -> NoReturn:
        table = self.table
        if marked and marked[1] and repr(marked[1]) not in problem:
            problem = f"it is labelled {marked[1][:40]!r}, and {problem}"
        way = "move it up among the others"
        if marked and marked[0] in table.spare:
            way = f"give {table.options.flag('ignore', table.layout.headings[marked[0]].text or str(marked[0] + 1))}"
        raise ValueError(
            f"{table.place(table.rows[index])}: {problem}. Remove the row, or if it is an observation, {way}."
        )


class _Moments(NamedTuple):
    size: int
    mean: float
    squares: float
    """About the mean."""
    least: float
    most: float

    @staticmethod
    @np.errstate(all="ignore")
    def of(sample: np.ndarray) -> "_Moments":
        if not len(sample):
            return _Moments(0, 0.0, 0.0, math.inf, -math.inf)
        gaps = sample - (mean := sample.mean())
        return _Moments(len(sample), mean, gaps @ gaps, sample.min(), sample.max())

    @np.errstate(all="ignore")
    def joined(self, other: "_Moments") -> "_Moments":
        size, gap = max(self.size + other.size, 1), other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * self.size * other.size / size
        ends = min(self.least, other.least), max(self.most, other.most)
        return _Moments(size, self.mean + gap * other.size / size, squares, *ends)

    @np.errstate(all="ignore")
    def statistics(self) -> list[tuple[str, float]]:
        size, mean, squares, least, most = self
        found = [
            ("mean", mean),
            ("least", least),
            ("most", most),
            ("range", most - least),
            ("total", size * mean),
            ("count", size),
        ]
        for deviation in np.sqrt(squares / np.array([size - 1, size])):
            found += [("deviation", deviation), ("variance", deviation**2)]
            found += [("variation", deviation / mean), ("variation", 100 * deviation / mean)]
        return found


def _last_digit(cell: Cell) -> float:
    """The place value of the last digit that is written."""
    with contextlib.suppress(ArithmeticError, ValueError):
        return 10.0 ** int(decimal.Decimal(with_point(label(cell))).as_tuple().exponent)
    return math.nan
