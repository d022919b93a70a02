"""Plain text for people, and CSV and strict JSON for programs."""

import csv
import io
import math
from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    left: int = 1
    """How many of the first columns are text."""


def number(value: float, digits: int = 6) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """The first `left` columns are aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row)).rstrip()
        for row in (header, *rows)
    )


def printable(text: str, keep: str = "\n") -> str:
    """Text with any control character spelt out, since it may quote a user's file."""
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def csv_text(rows: Sequence[dict[str, object]]) -> str:
    def cell(value: object) -> object:
        if isinstance(value, str):  # a spreadsheet would run some text as a formula
            text = printable(value, keep="")
            return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
        return "" if value is None or value != value else value

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(cell, row) for row in (rows[0], *map(dict.values, rows)))
    return buffer.getvalue()


def finite(item: object) -> object:
    """Nested lists and dicts with None for each infinity and NaN, which JSON does not have."""
    if isinstance(item, dict):
        return {key: finite(value) for key, value in item.items()}
    if isinstance(item, list):
        return [finite(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
