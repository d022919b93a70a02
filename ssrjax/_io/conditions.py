"""The columns that say under what conditions each unit was tested: covariates, batches and late entries."""

import re

import numpy as np

from ssrjax._cells.column import Column
from ssrjax._cells.units import is_sure_unit
from ssrjax._table.headings import label
from ssrjax._table.numbers import MISSING, Locate, looks_numeric
from ssrjax._table.table import Table, are_counts

BATCH = "batch"
"""The covariate that holds a table's batches, whatever their heading."""
_BATCHES = re.compile(r"(\w+ )?(lot|batch)( (id|no|nr|number|name))?")
_ENTRY = re.compile(r"(late )?entry( (age|time|load|value))?|(age|time) at entry|left truncation")
_WITH_UNIT = re.compile(r"([-+−]?\d[\d.,]*)\s*([^\d.,\s].*)")
MAY_BE_ENTRY = re.compile(r"\b(entry|proof|truncat\w+)\b")


def adopt_conditions(table: Table) -> None:
    """Take a column as the entries by its heading, and as the batches too if those are wanted."""
    layout = table.layout
    for column in list(table.spare):
        heading, cells = layout.headings[column], table.cells[column]
        name = " ".join(word for word in heading.name.split() if word != heading.role)
        roles = [role for role in layout.sides if heading.role == role or not (heading.role or layout.wide)]
        roles = [role for role in roles if "entry" not in layout.sides[role]]
        if _ENTRY.fullmatch(name) and roles and not _numbers_rows(cells) and any(map(looks_numeric, cells.distinct)):
            for role in roles:
                layout.sides[role]["entry"] = column
            table.spare.remove(column)
    if table.options.seeks_batches and BATCH not in layout.covariates:
        found = [column for column in table.spare if _BATCHES.fullmatch(layout.headings[column].name)]
        if len(found) > 1:
            raise ValueError(
                f"{layout.grid.place}: both {table.name(found[0])!r} and {table.name(found[1])!r} could be the "
                "batches. "
                f"Choose one with {table.options.flag('batch', 'COLUMN')}."
            )
        for column in found:
            layout.covariates[BATCH] = column
            table.spare.remove(column)


def _numbers_rows(cells: Column) -> bool:
    return all(label(cell).isdecimal() for cell in cells.distinct) and not are_counts(cells)


def without_unit(table: Table, name: str, cells: Column) -> Column:
    """A covariate's cells, less a unit that each of them has after its number, as in "20 °C"."""
    if cells.numbers is not None or _is_declared(table, name):
        return cells
    matches = {cell: _WITH_UNIT.fullmatch(label(cell)) for cell in cells.distinct}
    units = {match and match[2] for match in matches.values()}
    if len(units) > 1 or not is_sure_unit(units.pop() or ""):
        return cells
    return cells.mapped({cell: match[1] for cell, match in matches.items() if match}.__getitem__)


def _is_declared(table: Table, name: str) -> bool:
    return name in table.options.categories or (table.options.seeks_batches and name == BATCH)


def holds_labels(table: Table, name: str, locate: Locate, cells: Column) -> bool:
    """Whether a covariate is a category. One that is partly numbers could be either."""
    options, column = table.options, table.layout.covariates[name]
    is_number = cells.each(looks_numeric) if cells.numbers is None else cells.filled()
    declare = options.flag("category" if options.as_flags else "categories", name)
    if _is_declared(table, name):
        return True
    if _BATCHES.fullmatch(table.layout.headings[column].name):
        if is_number.any():
            table.note(f"the column {table.name(column)!r} was read as labels, and not as a quantity.")
        return True
    if not is_number.any() and all(_WITH_UNIT.match(label(cell)) for cell in cells.distinct):
        table.warn(
            f"the column {table.name(column)!r} was read as labels, such as {label(cells[0])[:40]!r}. For a trend, "
            f"give plain numbers in one unit. If they are labels, give {declare}."
        )
    if is_number.any() and not is_number.all():
        first = int(is_number.argmin())
        raise ValueError(
            f"{locate(first)}: {label(cells[first])[:40]!r} is not a number, though others in its column are. Correct "
            f"it, or if they are all labels, give {declare}."
        )
    return not is_number.any()


def are_missing(cells: Column) -> np.ndarray:
    """A level may well be called "none", so that counts as missing only among numbers."""
    if cells.numbers is not None:
        return ~cells.filled()
    words = MISSING if any(map(looks_numeric, cells.distinct)) else MISSING - {"none"}
    return cells.each(lambda cell: label(cell).casefold() in words)
