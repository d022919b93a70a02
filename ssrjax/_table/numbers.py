"""Cells as numbers. Whether a comma is a decimal mark is settled for a whole table, and never guessed."""

import functools
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from ssrjax._cells.column import Cell, Column
from ssrjax._cells.grids import Bounded
from ssrjax._cells.options import Options

MISSING = frozenset(["", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "."])
_TIDY = str.maketrans(
    {chr(ord(c) + 0xFEE0): c for c in "0123456789.,+-"}
    | {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": None}
)
_LOOKS = re.compile(r"[<>≤≥]?=?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+−]?\d+)?\+?")
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{groups}])\d{{3}}(?:(?P=group)\d{{3}})*"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}(?:[{mark}]\d*)?)", re.ASCII)


_NUMBER = {"point": _pattern(".", ", '"), "comma": _pattern(",", ". '")}
_PLAIN = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}

Locate = Callable[[int], str]
"""From a cell's index to the file, row and column."""


@functools.lru_cache(2**10)  # the search for a header asks about the same first rows again and again
def looks_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_LOOKS.fullmatch(cell.strip()))


def tidy(cell: Cell) -> Cell:
    if not isinstance(cell, str) or isinstance(cell, Bounded):
        return cell
    return cell.strip() if cell.isascii() else cell.translate(_TIDY).strip()


def tidied(cells: Column) -> Column:
    return cells.mapped(tidy) if cells.numbers is None else cells


def with_point(text: str) -> str:
    """A number's digits, with the last point or comma taken for its decimal mark unless that sign is repeated."""
    text = re.sub(r"^[<>≤≥=]+|[ ']|\+$", "", text.translate(_TIDY))
    mark = max(".,", key=text.rfind)
    return text.translate(_PLAIN["point" if (mark == ".") == (text.count(mark) == 1) else "comma"])


def roughly(cells: Column) -> np.ndarray:
    """The likely numbers, and NaN for the rest. These serve only to raise doubts, and are never analysed."""

    def number(cell: Cell) -> float:
        try:
            return float(cell.replace(",", ".") if isinstance(cell, str) else cell)
        except ValueError:
            return float(text) if _NUMBER["point"].fullmatch(text := with_point(str(cell))) else math.nan

    return cells.each(number, float) if cells.numbers is None else cells.numbers


def decimal_mark(columns: Sequence[tuple[Column, Locate]], delimiter: str | None, options: Options) -> str:
    """ "point" or "comma"."""
    if options.decimal:
        return options.decimal
    columns = [(cells, locate) for cells, locate in columns if cells.is_text or cells.numbers is None]
    if delimiter not in (";", None) and all(cells.numbers is not None for cells, _ in columns):
        return "point"  # there is no comma, and nothing else to raise a doubt
    first: dict[str, tuple[str, str]] = {}  # the first cell that shows each thing
    for cells, locate in columns:
        for i, cell in zip(cells.first_rows.tolist(), cells.distinct, strict=True):
            if isinstance(cell, str) and ("," in cell or ("." in cell and "point" not in first)):
                if _DOUBTFUL.fullmatch(cell):
                    shows = ["," if "," in cell else "."]
                else:
                    shows = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
                    shows += ["groups"] * (len(shows) == 1 and len(re.findall("[.,]", cell)) > 1)
                for sign in shows:
                    if sign not in first:
                        first[sign] = locate(i), cell
    choose = f"Give {options.flag('decimal', 'point')} or {options.flag('decimal', 'comma')}."
    if "point" in first and "comma" in first:
        (place, cell), (other, example) = first["comma"], first["point"]
        raise ValueError(f"{place}: {cell!r} does not use the same decimal mark as {example!r} ({other}).")
    mark = "comma" if "comma" in first else "point"
    # 1,234 may be a thousand. So may 1.234, in a file that has decimal commas or the semicolons that go with them.
    european = mark == "comma" or ("point" not in first and delimiter in (";", None))
    doubtful = first.get("," if mark == "point" else "") or first.get("." if european else "")
    if doubtful and "groups" not in first:
        raise ValueError(f"{doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands separator. {choose}")
    return mark


def as_numbers(cells: Column, mark: str, locate: Locate, advice: Callable[[str], str]) -> np.ndarray:
    """Finite numbers, and NaN for each empty cell."""
    if cells.numbers is not None and (mark == "point" or not cells.is_text):
        return cells.numbers
    valid, plain = _NUMBER[mark].fullmatch, _PLAIN[mark]

    def number(i: int, cell: Cell) -> float:
        if cell == "":
            return math.nan
        value = cell if not isinstance(cell, str) else float(cell.translate(plain)) if valid(cell) else math.nan
        if not math.isfinite(value):
            raise ValueError(f"{locate(i)}: {str(cell)[:40]!r} is not a finite number.{advice(str(cell))}")
        return value

    return np.array(list(map(number, cells.first_rows.tolist(), cells.distinct)), float)[cells.codes]
