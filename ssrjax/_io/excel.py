"""The sheets of an Excel workbook. An error in a cell stays its text, so that it is reported and not lost."""

import contextlib
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ssrjax._core.checks import check_choice
from ssrjax._core.extras import require
from ssrjax._io.grids import Cell, Cells, Row
from ssrjax._io.options import Options

UNPACKED_LIMIT = 2**30
CELL_LIMIT = 100_000_000
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNSAVED = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f\b[^<>]*/>)(<(\w+:)?v ?/>|<v></v>)?</(\w+:)?c>")


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _OLE))


def sheet_grids(raw: bytes, name: str, options: Options) -> list[Cells]:
    with _reading(name):
        sheets = _new_sheets(raw, name) if raw.startswith(_ZIP) else _old_sheets(raw)
    chosen = list(sheets)
    if options.sheet is not None:
        chosen = [title for title in sheets if title.strip().casefold() == options.sheet.strip().casefold()]
        check_choice(chosen[0] if chosen else options.sheet, options.name("sheet"), sheets)

    def rows(title: str) -> Iterator[Row]:
        cells, source = 0, sheets[title]()
        while True:
            with _reading(name):
                block = list(itertools.islice(source, 128))
            if not block:
                return
            if (cells := cells + sum(map(len, block))) > CELL_LIMIT:
                raise ValueError(f"{name} has more than the limit of {CELL_LIMIT:,} cells in the sheet {title!r}.")
            yield from block

    return [
        Cells(f"{name}, sheet {t!r}" if len(sheets) > 1 else name, functools.partial(rows, t), None, t) for t in chosen
    ]


class _Refused(ValueError):
    pass


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not read anyway
            yield
    except (ImportError, _Refused):
        raise
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(
            f"Cannot read {name} as an Excel workbook ({error}). If it is damaged, has a password or is of "
            "another kind, save it as .xlsx or CSV."
        ) from None


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    return float(value) if type(value) is int or type(value) is float else str(value)


def _new_sheets(raw: bytes, name: str) -> dict[str, Any]:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if sum(item.file_size for item in archive.infolist()) > UNPACKED_LIMIT:
        raise _Refused(f"{name} unpacks to more than the limit of {UNPACKED_LIMIT >> 20} MiB.")
    load = functools.partial(require("openpyxl", "excel").load_workbook, read_only=True, keep_links=False)
    book = load(io.BytesIO(raw), data_only=True)
    unsaved = any(_UNSAVED.search(archive.read(item)) for item in archive.namelist() if "worksheets/" in item)
    formulas = load(io.BytesIO(raw)) if unsaved else None

    def rows(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()  # which some programs write wrongly
        if formulas is None:
            return (list(map(_cell, row)) for row in book[title].iter_rows(values_only=True))
        formulas[title].reset_dimensions()
        return (list(map(_computed, *pair)) for pair in zip(book[title].rows, formulas[title].rows, strict=True))

    return {sheet.title: functools.partial(rows, sheet.title) for sheet in book.worksheets}


def _computed(cell: Any, source: Any) -> Cell:
    never = cell.value is None and cell.data_type == "n" and source.data_type == "f"
    return "a formula with no saved value" if never else _cell(cell.value)


def _old_sheets(raw: bytes) -> dict[str, Any]:
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def rows(sheet: Any) -> Iterator[Row]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return {sheet.name: functools.partial(rows, sheet) for sheet in book.sheets()}
