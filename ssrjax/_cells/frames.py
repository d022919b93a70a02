"""A data frame, or a Parquet file, as a sheet whose first row is the header."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ssrjax._cells.arrow import ArrowColumn, as_cell
from ssrjax._cells.column import Column
from ssrjax._cells.grids import Cells, Row
from ssrjax._core.extras import require
from ssrjax._core.tables import columns_of

CELL_LIMIT = 100_000_000


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1")


def parquet_grids(raw: bytes, name: str) -> list[Cells]:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(arrow.py_buffer(raw))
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

    def as_column(series: Any) -> Column:
        if narwhals.dependencies.is_pyarrow_chunked_array(series):
            return ArrowColumn(series)
        return Column.of(map(as_cell, narwhals.from_native(series, series_only=True).to_list()))

    columns = {heading: as_column(series) for heading, series in columns_of(frame).items()}

    def rows() -> Iterator[Row]:
        yield list(columns)
        yield from (
            [column[i] for column in columns.values()] for i in range(min(map(len, columns.values()), default=0))
        )

    return [Cells(name, rows, None, is_headed=True, columns=lambda start, width: list(columns.values()))]
