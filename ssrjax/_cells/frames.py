"""A data frame, or a Parquet file, as a sheet whose first row is the header."""

import decimal
import hashlib
import io
import math
import numbers
from pathlib import Path
from typing import Any

import numpy as np

from ssrjax._cells.grids import Cell, Cells
from ssrjax._core.checks import is_missing
from ssrjax._core.extras import require
from ssrjax._core.tables import columns_of

CELL_LIMIT = 100_000_000


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1")


def parquet_grids(raw: bytes, name: str) -> list[Cells]:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        _check_size(file.metadata.num_rows * file.metadata.num_columns, name)
        table = file.read(_without_index(file.schema_arrow.names))
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"Cannot read {name} as Parquet: {error}") from None
    return frame_grids(table, name)


def folder_grids(folder: Path, name: str) -> tuple[str, list[Cells]]:
    """The Parquet files under a folder as one table, and a digest of them all. A folder "lot=A" adds that column."""
    arrow, dataset = require("pyarrow", "parquet"), require("pyarrow.dataset", "parquet")
    try:
        found = dataset.dataset(folder, format="parquet", partitioning="hive")
        headings = {part.path: part.physical_schema.names for part in found.get_fragments()}
        if not headings:
            raise ValueError(f"The folder {name} has no Parquet files.")
        (first, own), *others = headings.items()
        if unlike := next((path for path, names in others if set(names) != set(own)), None):
            raise ValueError(f"{unlike} does not have the same columns as {first}.")
        # As text, or the label 007 would become 7.
        keys = arrow.schema((key, arrow.string()) for key in found.schema.names if key not in own)
        found = dataset.dataset(folder, format="parquet", partitioning=dataset.partitioning(keys, flavor="hive"))
        _check_size(found.count_rows() * len(found.schema), name)
        table = found.to_table(_without_index(found.schema.names))
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"Cannot read the folder {name} as Parquet: {error}") from None
    digest = hashlib.sha256()
    for path in sorted(map(Path, found.files)):
        digest.update(path.relative_to(folder).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest(), frame_grids(table, name)


def _check_size(cells: int, name: str) -> None:
    if cells > CELL_LIMIT:
        raise ValueError(f"{name} has more than the limit of {CELL_LIMIT:,} cells.")


def _without_index(names: list[str]) -> list[str]:
    return [name for name in names if not name.startswith("__index_level_")]


def frame_grids(frame: Any, name: str) -> list[Cells]:
    import narwhals

    columns = [
        [heading, *map(_cell, narwhals.from_native(column, series_only=True).to_list())]
        for heading, column in columns_of(frame).items()
    ]
    return [Cells(name, lambda: map(list, zip(*columns, strict=True)), None, is_headed=True)]


def _cell(value: object) -> Cell:
    if isinstance(value, int | decimal.Decimal) and math.isfinite(value) and not -1e15 < value < 1e15:
        return str(value)  # a float would give two long serial numbers one label
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool | np.bool_):
        return float(value) if math.isfinite(value) else "" if math.isnan(value) else str(value)
    return "" if is_missing(value) else str(value)
