"""A file as rows of cells. There may be several ways to see it: a way to split its lines, or a sheet."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ssrjax._cells.arrow import delimited_columns
from ssrjax._cells.column import Cell, Column

Row = Sequence[Cell]

_NO_MARK = "\x1f"
_WORD = re.compile(r'"[^"]*"|\S+(?: ?[(\[][^)\]]*[)\]])?')
_RULE = re.compile(r"[-=_+|: ]*[-=_]{3}[-=_+|: ]*|```\w*")


class Bounded(str):
    """A number that a sheet shows with a sign, as in >60.2. Its decimal point says nothing of those in text."""

    value: float

    def __new__(cls, sign: str, value: float) -> "Bounded":
        self = super().__new__(cls, f"{sign}{value:.15g}")
        self.value = value
        return self


class Remark(NamedTuple):
    """What a sheet shows of a cell, beyond its value."""

    left_out: str = ""
    """Why its owner would not count it, such as "struck out"."""
    unit: str = ""
    text: str = ""
    """Its comment, and any words that its number format adds."""
    scaled: bool = False
    merged: bool = False
    """Whether it only repeats the first cell of a merged range."""
    draws_on: tuple[range, ...] = ()
    """The rows of its own column that its formula reads."""
    unsure: bool = False
    """Whether a conditional format that cannot be worked out may change its meaning."""


class SheetRow(list[Cell]):
    """A row that is hidden, or has remarks on some of its columns."""

    def __init__(self, cells: list[Cell], remarks: dict[int, Remark], hidden: bool) -> None:
        super().__init__(cells)
        self.remarks, self.hidden = remarks, hidden


class Cells(NamedTuple):
    place: str
    """The file, and the sheet if there are several."""
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None
    """None for a sheet, and empty if each line is one cell."""
    title: str = ""
    hidden: bool = False
    hidden_columns: frozenset[int] = frozenset()
    is_headed: bool = False
    """Whether the first row is known to be the header."""
    columns: Callable[[int, int], Sequence[Column] | None] = lambda start, width: None
    """The rows after the first `start`, by column, if they all have that `width` and that way is quicker."""


class Broken(ValueError):
    """The text cannot be split this way."""


def text_grids(text: str, name: str, delimiter: str | None) -> list[Cells]:
    text = text.replace("\ufeff", "").rstrip("\x1a")
    head, raw = text[: 2**16], text.encode(errors="surrogatepass")

    def lines(newline: str | None) -> Iterator[str]:  # unlike StringIO, this copies nothing
        return io.TextIOWrapper(io.BytesIO(raw), "utf-8", "surrogatepass", newline)

    def grid(mark: str) -> Cells:
        if mark == " ":
            return Cells(name, lambda: _aligned(lines(None), name), mark)
        columns = functools.partial(delimited_columns, raw, mark or _NO_MARK)
        return Cells(name, lambda: _delimited(lines(""), name, mark), mark, columns=columns)

    return [grid(mark) for mark in ([delimiter] if delimiter else [*(m for m in ",;\t| " if m in head), ""])]


def unless_ruled(row: Row) -> Row:
    """A line that is drawn across a text table is a blank row."""
    return (
        ()
        if row and isinstance(row[0], str) and len(row[0]) > 2 and _RULE.fullmatch(row[0]) and not any(row[1:])
        else row
    )


def _delimited(lines: Iterator[str], name: str, mark: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=mark or _NO_MARK, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            # A stray quote would swallow the rows below it into one cell, which might be of a column that is not read.
            if reader.line_num > line + 1 and _swallows(row, mark):
                raise Broken(f"{name}, row {line + 1}: a quotation mark is not closed, and takes in the rows below.")
            line = reader.line_num
            yield unless_ruled(row)
    except csv.Error as error:
        raise Broken(f"{name}, row {line + 1}: {error}.") from None


def _swallows(row: list[str], mark: str) -> bool:
    number = re.compile(rf"(^|{re.escape(mark or '^')})\s*[-+]?[\d.,]+\s*($|{re.escape(mark or '^')})")
    return any(mark in line and number.search(line) for cell in row for line in cell.splitlines()[1:])


def _aligned(lines: Iterator[str], name: str) -> Iterator[Row]:
    """Cells between spaces. A row that lacks some must show by its alignment which they are."""
    spans: list[tuple[int, int]] = []
    for number, line in enumerate(map(str.rstrip, lines), 1):
        words = [] if _RULE.fullmatch(line) else list(_WORD.finditer(re.sub(r"^#(?= *[^\W\d])", " ", line)))
        cells = [word[0].strip('"') for word in words]
        numeric = _has_numbers(cells)
        if line.startswith("#") and spans:
            yield [line]
        elif len(words) >= len(spans) or not numeric:
            spans = [word.span() for word in words if numeric] if words else spans
            yield cells
        else:
            yield _placed(words, spans, f"{name}, row {number}")


def _has_numbers(cells: list[str]) -> bool:
    return 4 * sum(bool(re.match(r"[-+<>.]?\d", cell)) for cell in cells) >= max(len(cells), 1)


def _placed(words: list[re.Match[str]], spans: list[tuple[int, int]], place: str) -> Row:
    row = [""] * len(spans)
    single = all(start - end == 1 for (_, end), (start, _) in itertools.pairwise(spans)) and spans[0][0] == 0
    for word in words:
        start, end = word.span()
        under = [i for i, span in enumerate(spans) if start < span[1] and span[0] < end]
        if single and word.string[:start].count(" ") < len(spans):
            under = [word.string[:start].count(" ")]
        if len(under) != 1 or row[under[0]]:
            raise Broken(f"{place}: it is not clear which column {word[0]!r} is in. Separate cells by commas or tabs.")
        row[under[0]] = word[0].strip('"')
    return row
