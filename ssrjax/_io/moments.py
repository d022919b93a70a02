"""A table that holds no observations, but only each side's mean, standard deviation and count."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ssrjax._cells.column import Cell, Column
from ssrjax._cells.grids import Broken, Cells, Row, SheetRow
from ssrjax._cells.options import Options
from ssrjax._cells.units import as_unit, is_unit
from ssrjax._cells.words import is_statistic, statistics_named
from ssrjax._io.observations import Observations
from ssrjax._table.columns import locate, role_names
from ssrjax._table.headings import Heading, label, plain, read_heading
from ssrjax._table.numbers import Locate, as_numbers, decimal_mark, looks_numeric, tidy

_NEEDED = ("mean", "deviation", "count")
_OTHER_NAMES = {"n": "count", "size": "count", "sample size": "count", "specimens": "count", "s": "deviation"}
_OTHER_SPREAD = re.compile(
    r"se|sem|s e( m)?|(std|standard) err(or)?( (of (the )?)?mean)?|st?d ?e?v? ?p|.*\bpopulation\b.*"
)
_OTHER_STATISTIC = re.compile(r"\d+(\.\d+)? ?%|.*(quartile|percentile)|iqr|skew(ness)?|kurtosis")
_SPREADS = {"deviation", "variance", "variation", "other spread"}
_TITLE_ROWS = 12


class _Line(NamedTuple):
    """A row of the file, or if the statistics' names run down its first column, a column."""

    cells: Row
    places: list[str]
    number: int


def _statistic(heading: Heading) -> str | None:
    name = " ".join(word for word in heading.name.split() if word != heading.role)
    if _OTHER_SPREAD.fullmatch(name) or _OTHER_SPREAD.fullmatch(plain(heading.unit or "")):
        return "other spread"
    if _OTHER_STATISTIC.fullmatch(heading.text.casefold()):
        return "other"
    named = statistics_named(name) if is_statistic(name) else []
    return _OTHER_NAMES.get(name) or (named[0] if named else None)


def _is_summary(statistics: Iterable[str | None]) -> bool:
    return "mean" in (found := set(statistics)) and bool(found & _SPREADS)


def find_moments(grids: list[Cells], roles: Sequence[str], options: Options) -> dict[str, Observations] | None:
    """None, unless some way of reading the file has these statistics and no other numbers."""
    if options.columns or options.covariates:
        return None
    for grid in (grid for grid in grids if not grid.hidden):
        try:
            head = list(itertools.islice(grid.rows(), 3 * _TITLE_ROWS))
            if not _is_summary(_statistic(read_heading(c)) for row in head for c in row if not looks_numeric(c)):
                continue
            rows = [(i, row) for i, row in enumerate(grid.rows(), 1) if any(map(label, row)) and not _is_hidden(row)]
        except Broken:
            continue
        for start in range(min(len(rows), _TITLE_ROWS)):
            across = _lines(grid, rows[start:], True) if len(rows) - start <= _TITLE_ROWS else []
            for lines in filter(None, (_lines(grid, rows[start:], False), across)):
                if found := _read(grid, lines, roles, options):
                    return found
            if any(map(looks_numeric, rows[start][1])):
                break
    return None


def _is_hidden(row: Row) -> bool:
    return isinstance(row, SheetRow) and (row.hidden or any(remark.left_out for remark in row.remarks.values()))


def _lines(grid: Cells, rows: list[tuple[int, Row]], across: bool) -> list[_Line]:
    width = max(len(row) for _, row in rows)
    cells = [[*row, *[""] * (width - len(row))] for _, row in rows]
    places = [[f"{grid.place}, row {number}, column {j + 1}" for j in range(width)] for number, _ in rows]
    if not across:
        return list(map(_Line, cells, places, (number for number, _ in rows)))
    columns = zip(zip(*cells, strict=True), zip(*places, strict=True), strict=True)
    return [_Line(list(own), list(where), rows[0][0]) for own, where in columns if any(map(label, own))]


def _read(grid: Cells, lines: list[_Line], roles: Sequence[str], options: Options) -> dict[str, Observations] | None:
    headings, body, labels = list(map(read_heading, lines[0].cells)), lines[1:], role_names(options)
    ignored = {j for name in options.ignore for j in locate(name, headings)}
    statistics = [None if j in ignored else _statistic(heading) for j, heading in enumerate(headings)]
    by = next((j for j, heading in enumerate(headings) if options.by and heading.answers_to(options.by)), None)
    rest = [j for j, name in enumerate(statistics) if name is None and j not in (by, *ignored)]
    named = any(heading.answers_to(name) for heading in headings for name in (options.strength, options.stress) if name)
    if named or not _is_summary(statistics) or any(looks_numeric(line.cells[j]) for line in body for j in rest):
        return None
    if lacking := [name for name in _NEEDED if name not in statistics]:
        raise ValueError(
            f"{grid.place} holds summaries, but no {lacking[0].replace('deviation', 'sample standard deviation')}. "
            "Each side needs its mean, its sd with the divisor n - 1, and its n, under those headings."
        )

    def role_of(cell: Cell) -> str | None:
        return labels.get(plain(label(cell))) or read_heading(cell).role

    under = body.pop(0).cells if body and _has_units(body[0], statistics) else [""] * len(headings)
    if not (body := [line for line in body if any(label(line.cells[j]) for j, name in enumerate(statistics) if name)]):
        return None
    counts = {j: n for j in rest if (n := sum(bool(role_of(line.cells[j])) for line in body))}
    key = max(counts, key=lambda j: counts[j], default=None)  # a column of notes may mention a role too
    if key is not None and (stray := next((line for line in body if not role_of(line.cells[key])), None)):
        raise ValueError(
            f"{stray.places[key]}: {label(stray.cells[key])!r} labels a summary, but is neither the strength nor the "
            f"stress. Remove it, or give the labels with {options.flag('strength', 'LABEL')} and "
            f"{options.flag('stress', 'LABEL')}."
        )
    sides = {}
    for role in roles:
        own = [line for line in body if key is None or role_of(line.cells[key]) == role]
        wanted = (role,) if key is None and len(roles) > 1 else (role, None)
        choices = [[j for j, s in enumerate(statistics) if s == n and headings[j].role in wanted] for n in _NEEDED]
        if not own or any(len(found) != 1 for found in choices):
            return None
        sides[role] = own, [found[0] for found in choices]
    numbers = {role: [_column(own, j) for j in columns] for role, (own, columns) in sides.items()}
    mark = decimal_mark([column for columns in numbers.values() for column in columns], grid.delimiter, options)
    found = {}
    for role, (own, columns) in sides.items():
        units = [headings[columns[0]].unit, None if key is None else read_heading(own[0].cells[key]).unit]
        units += [label(own[0].cells[j]) for j in rest if headings[j].name in ("unit", "units")]
        units += [text for text in [label(under[columns[0]]).strip("()[]")] if is_unit(text)]
        unit = next(filter(None, units), None)
        _check_spread_unit(headings[columns[1]].unit or label(under[columns[1]]), unit, own[0].places[columns[1]])
        groups = {} if by is None else {"by": Column.of(label(line.cells[by]) for line in own)}
        if len(set(groups.get("by", [""]))) < len(own):
            raise ValueError(
                f"{own[-1].places[columns[0]]}: there is more than one summary of the {role}. To analyse each on its "
                f"own, give {options.flag('by', 'COLUMN')}."
            )
        mean, deviation, count = _checked(numbers[role], mark)
        rows = np.array([line.number for line in own])
        source = f"{grid.place}, as a mean, a standard deviation and a count"
        found[role] = Observations(mean, mean, count, rows, groups, unit, source, "summary", spread=deviation)
    return found


def _check_spread_unit(own: str, mean: str | None, place: str) -> None:
    if is_unit(own) and (not as_unit(own).same_as(as_unit(mean)) if mean else as_unit(own).kind == "share"):
        raise ValueError(f"{place}: the standard deviation is in {own!r}. Give it in the same unit as the mean.")


def _has_units(line: _Line, statistics: list[str | None]) -> bool:
    """Whether it has no number, and no label other than "unit"."""
    labels = {plain(label(cell)) for cell, name in zip(line.cells, statistics, strict=True) if not name}
    return labels <= {"", "unit", "units"} and not any(map(looks_numeric, line.cells))


def _column(lines: list[_Line], index: int) -> tuple[Column, Locate]:
    return Column.of(tidy(line.cells[index]) for line in lines), lambda i: lines[i].places[index]


def _checked(columns: list[tuple[Column, Locate]], mark: str) -> list[np.ndarray]:
    mean, deviation, count = found = [as_numbers(cells, mark, place, lambda _: "") for cells, place in columns]
    rules = {
        "the mean is missing": np.isfinite(mean),
        "the standard deviation must be positive": deviation > 0,
        "the count must be a whole number of at least 2": (count >= 2) & (count % 1 == 0),
    }
    for (rule, holds), (_, place) in zip(rules.items(), columns, strict=True):
        if not holds.all():
            raise ValueError(f"{place(int(holds.argmin()))}: {rule}.")
    return found


def check_units(sides: dict[str, Observations]) -> None:
    units = [side.unit for side in sides.values() if side.unit]
    if len(units) > 1 and not as_unit(units[0]).same_as(as_unit(units[1])):
        raise ValueError(
            f"The strength and the stress have different units, {units[0]!r} and {units[1]!r}. Convert one."
        )
