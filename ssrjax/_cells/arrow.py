"""Large tables by column, through Arrow. Each cell means just what it would if it were read alone."""

import decimal
import functools
import importlib.util
import math
import numbers
import re
from typing import Any

import numpy as np

from ssrjax._cells.column import Cell, Column
from ssrjax._core.checks import is_missing

LARGE = 2**20
"""In bytes. Smaller texts are read row by row in less time than Arrow takes to load."""


def as_cell(value: object) -> Cell:
    """From a value of a data frame."""
    if type(value) is str:
        return value
    if isinstance(value, int | decimal.Decimal) and math.isfinite(value) and not -1e15 < value < 1e15:
        return str(value)  # a float would give two long serial numbers one label
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool | np.bool_):
        return float(value) if math.isfinite(value) else "" if math.isnan(value) else str(value)
    return "" if is_missing(value) else str(value)


class ArrowColumn(Column):
    """Its cells become Python's only if a check needs them, which that of a column of plain numbers does not."""

    def __init__(self, array: Any) -> None:
        import pyarrow as pa

        self._array = array.cast(array.type.value_type) if pa.types.is_dictionary(array.type) else array
        self.is_text = not (pa.types.is_floating(self._array.type) or pa.types.is_integer(self._array.type))

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, row: Any) -> Any:
        return as_cell(self._array[int(row)].as_py())

    def take(self, rows: np.ndarray) -> Column:
        return self if len(rows) == len(self) else ArrowColumn(self._array.take(rows))

    @functools.cached_property
    def _coded(self) -> tuple[list[Cell], np.ndarray]:  # type: ignore[override]
        import pyarrow as pa

        try:
            coded = self._array.dictionary_encode("encode").combine_chunks()
        except pa.ArrowNotImplementedError:  # such as a column of lists
            found = Column.of(map(as_cell, self._array.to_pylist()))
        else:
            found = Column(coded.dictionary.to_pylist(), coded.indices.to_numpy()).mapped(as_cell)
        return found.distinct, found.codes

    @functools.cached_property
    def numbers(self) -> np.ndarray | None:
        import pyarrow as pa

        if self.is_text and not (pa.types.is_string(self._array.type) or pa.types.is_large_string(self._array.type)):
            return None
        try:
            self._array[:100].cast(pa.float64(), safe=False)  # a failure costs Arrow a message for every cell
            found = self._array.cast(pa.float64(), safe=False).to_numpy()
        except pa.ArrowInvalid:
            return None
        unusual = len(found) - np.count_nonzero(np.isfinite(found))
        is_plain = unusual == (self._array.null_count if self.is_text or not unusual else np.isnan(found).sum())
        return found if is_plain else None


def delimited_columns(raw: bytes, mark: str, start: int, width: int) -> list[Column] | None:
    """The rows of a large text in UTF-8, after the first `start`, if each is one line of `width` cells."""
    if len(raw) < LARGE or not mark.isascii() or not importlib.util.find_spec("pyarrow"):
        return None
    import pyarrow as pa
    from pyarrow import compute, csv

    head = re.match(rb"(?:[^\r\n]*\r?\n){%d}" % start, raw)
    if not head or any(line.count(b'"') % 2 for line in head[0].splitlines()):
        return None
    body, names = np.frombuffer(raw, np.uint8, offset=head.end()), list(map(str, range(width)))
    has_quotes, has_spaces = (raw.find(sign, head.end()) >= 0 for sign in (b'"', b" "))
    if has_quotes and has_spaces and re.search(rb' "(?![%s\r\n])' % re.escape(mark.encode()), raw):
        return None
    try:
        table = csv.read_csv(
            pa.py_buffer(body),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=mark, newlines_in_values=has_quotes, ignore_empty_lines=False),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and len(table) != np.count_nonzero(body == ord("\n")) + (not raw.endswith(b"\n")):
        return None
    return [ArrowColumn(compute.ascii_ltrim(column, " ") if has_spaces else column) for column in table.columns]
