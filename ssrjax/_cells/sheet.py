"""A sheet as its owner sees it: with merged cells, number formats, and what is hidden or struck out."""

import collections
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ssrjax._cells.column import Cell
from ssrjax._cells.grids import Remark, Row, SheetRow
from ssrjax._cells.number_formats import shown

UNCALCULATED = "a formula with no saved value"
_PLAIN_FORMAT = re.compile(r"General|@|[#,]*0\.?[0#]*", re.IGNORECASE)
_REFERENCE = re.compile(
    r"(?P<sheet>(?:'[^']*'|\w+)!)?\$?\b([A-Z]{1,3})\$?(\d+)(?::\$?([A-Z]{1,3})\$?(\d+))?\b(?!\()"
    r"|(?P<table>\bSUBTOTAL\(\d+,\w*\[)"
)


class Stored(NamedTuple):
    value: Cell
    number_format: str = "General"
    struck: bool = False
    formula: str = ""
    unsure: bool = False


class Conditional(NamedTuple):
    """A conditional format."""

    rows: range
    columns: range
    apply: Callable[[Stored], Stored]


class Refused(ValueError):
    """A sound workbook that is not read."""


class Sheet(NamedTuple):
    """As a file of any kind stores it. Rows count from 1, and columns from 0."""

    title: str
    hidden: bool
    rows: Callable[[], Iterator[list[Stored]]]
    hidden_rows: frozenset[int]
    hidden_columns: frozenset[int]
    merged: list[tuple[range, range]]
    """The rows and the columns of each range."""
    comments: dict[tuple[int, int], str]
    rules: Sequence[Conditional] = ()


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def seen_rows(sheet: Sheet) -> Iterator[Row]:
    starting = collections.defaultdict(list)
    commented = collections.defaultdict[int, dict[int, str]](dict)
    for rows, columns in sheet.merged:
        starting[rows.start].append((rows, columns))
    for (number, column), text in sheet.comments.items():
        commented[number][column] = text
    spanning: list[tuple[range, range, Cell, Remark]] = []
    for number, stored in enumerate(sheet.rows(), 1):
        for rule in (rule for rule in sheet.rules if number in rule.rows):
            stored = [rule.apply(cell) if i in rule.columns else cell for i, cell in enumerate(stored)]
        cells, remarks = [cell.value for cell in stored], dict[int, Remark]()
        for i, cell in enumerate(stored):
            is_marked = cell.struck or cell.formula or cell.unsure
            if cell.value != "" and (is_marked or not _PLAIN_FORMAT.fullmatch(cell.number_format)):
                cells[i], remark = _seen(cell, number, i, sheet.title)
                remarks |= {i: remark} if any(remark) else {}
        for i, text in commented.get(number, {}).items():
            remark = remarks.get(i, Remark())
            remarks[i] = remark._replace(text=f"{remark.text} {text}".strip())
        spanning = [span for span in spanning if number in span[0]]
        for rows, columns in starting.get(number, ()):
            if columns.start < len(cells):
                first = remarks.get(columns.start, Remark())
                spanning.append((rows, columns, cells[columns.start], Remark(first.left_out, merged=True)))
        for rows, columns, value, remark in spanning:
            if number > rows.start and value != "":  # across a row, a merged cell is as a rule a title
                cells += [""] * (columns.start + 1 - len(cells))
                cells[columns.start], remarks[columns.start] = value, remark
        hidden = number in sheet.hidden_rows
        yield SheetRow(cells, remarks, hidden) if remarks or hidden else cells


def _seen(cell: Stored, row: int, column: int, title: str) -> tuple[Cell, Remark]:
    draws_on = tuple(_own_rows(cell.formula, row, column, title))
    remark = Remark("struck out" * cell.struck, draws_on=draws_on, unsure=cell.unsure)
    if isinstance(cell.value, str):
        return cell.value, remark
    value, unit, text, scaled = shown(cell.value, cell.number_format)
    if value == "":
        return cell.value, remark._replace(left_out="hidden by its number format")
    return value, remark._replace(unit=unit, text=text, scaled=scaled)


def _own_rows(formula: str, row: int, column: int, title: str) -> Iterator[range]:
    for match in _REFERENCE.finditer(re.sub(r'"[^"]*"', "", formula)):
        own_sheet = not match["sheet"] or match["sheet"].strip("'!") == title
        if match["table"]:  # the totals row of an Excel table
            yield range(1, row)
        elif own_sheet and column_number(match[2]) <= column <= column_number(match[4] or match[2]):
            yield range(int(match[3]), int(match[5] or match[3]) + 1)
