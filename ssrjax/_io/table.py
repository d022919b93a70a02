"""Strengths and stresses from a delimited text file. What could be read two ways is refused, never guessed."""

import csv
import io
import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ssrjax._io.text import read_text

SIZE_LIMIT = 256 * 2**20
_ROLES = ("strength", "stress")
_HEADER_ROWS = 50
_HEADER = re.compile(r"(strength|stress)\s*(?:[(\[](.*)[)\]])?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")

Cell = tuple[int, str, str]
"""A row number, a column's name and the text there."""


def read_samples(path: Path) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The columns headed "strength" and "stress". The shorter may end early; an empty cell within one is an error."""
    delimiter, start, rows, columns = _find_header(read_text(path, SIZE_LIMIT), path)
    cells: dict[str, list[Cell]] = {role: [] for role in _ROLES}
    width = len(rows[start])
    for number, row in enumerate(rows[start + 1 :], start + 2):
        if any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"{path}, row {number}: it has more cells than the header. Is a comma used within a number?"
            )
        if any(cell.strip() for cell in row):
            for role, column in columns.items():
                cells[role].append((number, role, row[column].strip().replace("−", "-") if column < len(row) else ""))
    for role, found in cells.items():
        while found and not found[-1][2]:
            found.pop()
        if not found:
            raise ValueError(f"{path}: the {role} column is empty.")
    _check_numbers([*cells["strength"], *cells["stress"]], delimiter, path)
    strength, stress = (np.array([float(text.replace(",", ".")) for _, _, text in cells[role]]) for role in _ROLES)
    return strength, stress


def _find_header(text: str, path: Path) -> tuple[str, int, list[list[str]], dict[str, int]]:
    """The delimiter, the header's index, all the rows, and each role's column."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        try:
            for row in reader:
                rows.append(row)
                named = [(match, i) for i, cell in enumerate(row) if (match := _HEADER.fullmatch(cell.strip()))]
                if {match[1].lower() for match, _ in named} == set(_ROLES):
                    _check_header(row, named, path)
                    return (delimiter, len(rows) - 1, [*rows, *reader], {match[1].lower(): i for match, i in named})
                if len(rows) == _HEADER_ROWS:
                    break
        except csv.Error as error:
            raise ValueError(f"{path}, row {reader.line_num}: {error}.") from None
    raise ValueError(
        f'{path} needs a header with the columns "strength" and "stress", separated by commas, semicolons or tabs.'
    )


def _check_header(row: list[str], named: list[tuple[re.Match[str], int]], path: Path) -> None:
    if len(named) > len(_ROLES):
        raise ValueError(f"{path} has more than one strength or stress column.")
    units = [match[2].strip() for match, _ in named if match[2]]
    if len({unit.lower() for unit in units}) > 1:
        raise ValueError(f"{path} gives different units, {units[0]!r} and {units[1]!r}. Convert one column.")
    for cell in row:
        if re.search(r"censor|status|suspen|event|count|freq", cell, re.IGNORECASE):
            raise ValueError(
                f"{path} has a column {cell.strip()!r}, but this command takes every row as one failure. "
                "For censoring or counts use ssrjax.Sample in Python; otherwise remove the column."
            )


def _check_numbers(cells: list[Cell], delimiter: str, path: Path) -> None:
    for number, role, text in cells:
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text.replace(",", "."))):
            problem = f"{text[:40]!r} is not a finite number" if text else "the cell is empty, but later ones are not"
            raise ValueError(f"{path}, row {number}, column {role}: {problem}.")
    commas, points = ([cell for cell in cells if mark in cell[2]] for mark in ",.")
    if commas and points:
        number, role, text = min(commas, points, key=len)[0]
        raise ValueError(
            f"{path}, row {number}, column {role}: {text!r} does not use the decimal mark that the rest do."
        )
    # 1,234 may be a thousand, and so may 1.234 in a file with semicolons, unless some other cell shows otherwise.
    marked = commas or (points if delimiter == ";" else [])
    if marked and all(_GROUPED.fullmatch(text) for _, _, text in marked):
        number, role, text = marked[0]
        raise ValueError(
            f"{path}, row {number}, column {role}: {text!r} could have a decimal mark or a thousands separator. "
            "Save the file with commas between cells, decimal points, and no thousands separators."
        )
