"""The file of `--out`. It does not import JAX."""

import collections
from collections.abc import Iterable
from pathlib import Path

from ssrjax._core.extras import require
from ssrjax._core.files import Kind, write
from ssrjax._core.formatting import csv_text

FORMAT_VERSION = 1
"""In a Parquet file's metadata. Columns may be added without changing it."""


def kind_of(path: Path) -> Kind:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise ValueError(f"--out must name a .csv or a .parquet file, but is {path}.")
    if path.suffix.lower() == ".csv":
        return Kind.TABLE_CSV
    require("pyarrow.parquet", "parquet")
    return Kind.TABLE_PARQUET


def write_table(path: Path, rows: Iterable[dict[str, object]]) -> None:
    if (kind := kind_of(path)) == Kind.TABLE_CSV:
        return write(path, csv_text(list(rows)), kind)
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    columns = collections.defaultdict(list)
    for name, cell in (item for row in rows for item in row.items()):
        columns[name].append(cell)
    table = arrow.table(columns, metadata={"ssrjax table": f"format_version {FORMAT_VERSION}"})
    parquet.write_table(table, buffer := arrow.BufferOutputStream())
    return write(path, buffer.getvalue().to_pybytes(), kind)
