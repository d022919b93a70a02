"""The sheets of a workbook. An error in a cell stays its text, so that it is reported and not lost."""

import contextlib
import functools
import io
import itertools
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from ssrjax._cells.column import Cell
from ssrjax._cells.frames import CELL_LIMIT
from ssrjax._cells.grids import Cells, Row
from ssrjax._cells.open_document import is_open_document, open_document_sheets
from ssrjax._cells.options import Options
from ssrjax._cells.rules import excel_rules, old_excel_marks
from ssrjax._cells.sheet import UNCALCULATED, Refused, Sheet, Stored, column_number, seen_rows
from ssrjax._core.checks import check_choice
from ssrjax._core.extras import require

UNPACKED_LIMIT = 2**30
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/")
_TRUE = ("1", "true")
_EMPTY = Stored("")


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _OLE))


def sheet_grids(raw: bytes, name: str, options: Options) -> list[Cells]:
    with _reading(name):
        sheets = _zipped_sheets(raw, name) if raw.startswith(_ZIP) else _old_sheets(raw, name)
    chosen = sheets
    if options.sheet is not None:
        chosen = [sheet for sheet in sheets if sheet.title.strip().casefold() == options.sheet.strip().casefold()]
        check_choice(chosen[0].title if chosen else options.sheet, options.name("sheet"), [s.title for s in sheets])

    def rows(sheet: Sheet) -> Iterator[Row]:
        source = seen_rows(sheet)
        while True:
            with _reading(name):
                block = list(itertools.islice(source, 128))
            if not block:
                return
            yield from block

    return [
        Cells(
            f"{name}, sheet {sheet.title!r}" if len(sheets) > 1 else name,
            functools.partial(rows, sheet),
            None,
            sheet.title,
            sheet.hidden and options.sheet is None,
            sheet.hidden_columns,
        )
        for sheet in chosen
    ]


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that are not read anyway
            yield
    except (ImportError, Refused):
        raise
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(
            f"Cannot read {name} as a workbook ({error}). If it is damaged, has a password or is of "
            "another kind, save it as .xlsx or CSV."
        ) from None


def _cell(value: object) -> Cell:
    if value is None:
        return ""
    return float(value) if type(value) is int or type(value) is float else str(value)


def _zipped_sheets(raw: bytes, name: str) -> list[Sheet]:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if sum(item.file_size for item in archive.infolist()) > UNPACKED_LIMIT:
        raise Refused(f"{name} unpacks to more than the limit of {UNPACKED_LIMIT >> 20} MiB.")
    if is_open_document(archive):
        return open_document_sheets(archive, name)
    return _new_sheets(_as_usual(archive) if _STRICT.search(archive.read("_rels/.rels")) else raw, name)


def _as_usual(strict: zipfile.ZipFile) -> bytes:
    """A strict workbook differs from the usual kind, which openpyxl reads, in the names of its schemas."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as usual:
        for part in strict.namelist():
            usual.writestr(part, _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", strict.read(part)))
    return buffer.getvalue()


def _new_sheets(raw: bytes, name: str) -> list[Sheet]:
    """openpyxl streams the cells. It can give the rest only by holding every cell in memory, so that is read here."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    openpyxl = require("openpyxl", "excel")
    main = next(path for kind, path in _links(archive, "").values() if kind == "officeDocument")
    index, links = ElementTree.fromstring(archive.read(main)), _links(archive, main)
    paths = {
        sheet.get("name"): links.get(next((link for key, link in sheet.items() if key.endswith("}id")), ""), ("", ""))
        for sheet in index.iterfind("{*}sheets/{*}sheet")
    }
    sources = {title: archive.read(path) for title, (kind, path) in paths.items() if kind == "worksheet"}
    for title, source in sources.items():
        if _cell_count(source) > CELL_LIMIT:
            raise Refused(f"{name} has more than the limit of {CELL_LIMIT:,} cells in the sheet {title!r}.")
    # A program that cannot calculate may store 0 for each formula, and ask Excel to calculate on opening.
    placeholders = any(
        item.get("fullCalcOnLoad") in _TRUE or item.get("calcOnSave", "1") not in _TRUE
        for item in index.iterfind("{*}calcPr")
    )
    styles = next((archive.read(path) for kind, path in links.values() if kind == "styles"), b"")
    load = functools.cache(
        lambda values: openpyxl.load_workbook(io.BytesIO(raw), read_only=True, keep_links=False, data_only=values)
    )

    def rows(title: str) -> Iterator[list[Stored]]:
        source = sources[title]
        sheets = [load(values)[title] for values in ((True, False) if _FORMULA.search(source) else (True,))]
        for sheet in sheets:
            sheet.reset_dimensions()  # which some programs write wrongly
        for both in zip(*(sheet.rows for sheet in sheets), strict=True):
            yield [_stored(*cells, placeholders) for cells in zip(both[0], both[-1], strict=True)]

    return [
        Sheet(
            sheet.title,
            sheet.sheet_state != "visible",
            functools.partial(rows, sheet.title),
            *_arrangement(sources[sheet.title]),
            _comments(archive, paths[sheet.title][1]),
            excel_rules(sources[sheet.title], styles),
        )
        for sheet in load(True).worksheets
    ]


def _links(archive: zipfile.ZipFile, path: str) -> dict[str, tuple[str, str]]:
    """The kind and the path of each part that a part of the archive refers to."""
    folder, file = posixpath.split(path)
    if (links := posixpath.join(folder, "_rels", f"{file}.rels")) not in archive.namelist():
        return {}
    return {
        link.attrib["Id"]: (
            link.attrib["Type"].rpartition("/")[2],
            posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in ElementTree.fromstring(archive.read(links))
    }


def _cell_count(source: bytes) -> int:
    """With the empty ones before each row's last, which cost as much to read."""
    rows = (row[row.rfind(b' r="') :][:8] for row in re.split(rb"</(?:\w+:)?row>", source))
    ends = (re.match(rb' r="([A-Z]+)', row) for row in rows)
    return sum(column_number(end[1].decode()) + 1 for end in ends if end)


def _tags(source: bytes, name: str, having: str) -> Iterator[dict[str, str]]:
    for match in re.finditer(rf"<(?:\w+:)?{name}\s[^<>]*{having}[^<>]*>".encode(), source):
        yield dict(re.findall(r"""(\w+)=["']([^"']*)""", match[0].decode()))


def _place(reference: str) -> tuple[int, int]:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]), column_number(letters)


def _arrangement(source: bytes) -> tuple[frozenset[int], frozenset[int], list[tuple[range, range]]]:
    """The hidden rows, the hidden columns and the merged ranges."""

    def hidden(name: str, size: str) -> Iterator[dict[str, str]]:
        return _tags(source, name, rf"""\b(hidden=["'](1|true)|{size}=["']0["'])""")

    columns = (range(int(tag["min"]) - 1, min(int(tag["max"]), 2**14)) for tag in hidden("col", "width"))
    corners = ([*map(_place, tag["ref"].split(":"))] for tag in _tags(source, "mergeCell", "ref="))
    return (
        frozenset(int(tag["r"]) for tag in hidden("row", "ht")),
        frozenset(itertools.chain.from_iterable(columns)),
        [(range(ends[0][0], ends[-1][0] + 1), range(ends[0][1], ends[-1][1] + 1)) for ends in corners],
    )


def _comments(archive: zipfile.ZipFile, path: str) -> dict[tuple[int, int], str]:
    return {
        _place(comment.attrib["ref"]): "".join(comment.itertext())
        for kind, part in _links(archive, path).values()
        if kind == "comments"
        for comment in ElementTree.fromstring(archive.read(part)).iterfind("{*}commentList/{*}comment")
    }


def _stored(cell: Any, source: Any, placeholders: bool) -> Stored:
    formula = str(getattr(source.value, "text", source.value)) if source.data_type == "f" else ""
    if formula and cell.data_type == "n" and (cell.value is None or (placeholders and cell.value == 0)):
        return Stored(UNCALCULATED, formula=formula)
    if cell.value is None:
        return _EMPTY
    return Stored(_cell(cell.value), cell.number_format, bool(cell.font.strike), formula)


def _old_sheets(raw: bytes, name: str) -> list[Sheet]:
    """xlrd gives no formulas, so a summary here is known only by its label or its value."""
    xlrd = require("xlrd", "excel")
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)
    if old_excel_marks(xlrd.compdoc.CompDoc(raw, logfile=io.StringIO()).get_named_stream("Workbook") or b""):
        raise Refused(f"{name} has a conditional format that may mark or strike out values. Save it as .xlsx.")

    def value(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return _cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def stored(cell: Any) -> Stored:
        style = book.xf_list[cell.xf_index]
        number_format = getattr(book.format_map.get(style.format_key), "format_str", None) or "General"
        return Stored(value(cell), number_format, bool(book.font_list[style.font_index].struck_out))

    def rows(sheet: Any) -> Iterator[list[Stored]]:
        return (list(map(stored, row)) for row in sheet.get_rows())

    return [
        Sheet(
            sheet.name,
            sheet.visibility != 0,
            functools.partial(rows, sheet),
            frozenset(i + 1 for i, row in sheet.rowinfo_map.items() if row.hidden),
            frozenset(i for i, column in sheet.colinfo_map.items() if column.hidden),
            [(range(top + 1, bottom + 1), range(left, right)) for top, bottom, left, right in sheet.merged_cells],
            {(row + 1, column): note.text for (row, column), note in sheet.cell_note_map.items()},
        )
        for sheet in book.sheets()
    ]
