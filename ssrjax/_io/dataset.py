"""Strengths and stresses from files. Reading needs no JAX, which loads when a sample is asked for."""

import dataclasses
import functools
import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ssrjax._core.formatting import printable
from ssrjax._core.waiting import doing
from ssrjax._io.excel import is_workbook, sheet_grids
from ssrjax._io.grids import text_grids
from ssrjax._io.header import find_layouts
from ssrjax._io.headings import is_unit, unit_key
from ssrjax._io.observations import Observations, observations
from ssrjax._io.options import ROLES, Options
from ssrjax._io.table import Table
from ssrjax._io.text import decode, read_bytes

SIZE_LIMIT = 256 * 2**20
_PADDED_LIMIT = 2**28
_ONE_BATCH = 2**22
"""Padding up to this many values in all costs less than compiling for a second size."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """What `read_data` found. It unpacks as `strength, stress`, and prints what was read from where."""

    observations: dict[str, Observations]
    digests: dict[str, str]
    notes: tuple[str, ...]
    """The columns and rows that were passed over."""

    @property
    def strength(self) -> Any:
        """A `Sample`: with `by`, a batch that follows `groups`; with a component column, a dict of them."""
        return self.sample_of("strength")

    @property
    def stress(self) -> Any:
        """A `Sample`, or with `by`, a batch that follows `groups`."""
        return self.sample_of("stress")

    @property
    def unit(self) -> str | None:
        """As the headings give it."""
        return next((side.unit for side in self.observations.values() if side.unit), None)

    @functools.cached_property
    def groups(self) -> tuple[str, ...] | None:
        """With `by`, the labels in order of first appearance."""
        if "by" not in self.observations["strength"].labels:
            return None
        sides = list(self.observations.values())
        labels = [text for side in sides for text in side.labels["by"]]
        if len({side.source.partition(", rows")[0] for side in sides}) == 1:
            labels = [labels[i] for i in np.argsort(np.concatenate([side.rows for side in sides]), kind="stable")]
        return tuple(dict.fromkeys(labels))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.strength, self.stress))

    def __repr__(self) -> str:
        lines = [f"{role}: {_summary(side)} from {side.source}" for role, side in self.observations.items()]
        lines += [f"{len(self.groups):,} groups"] if self.groups else []
        return "\n".join(printable(line, keep="") for line in (*lines, *self.notes))

    @functools.cached_property
    def _places(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each role: the rows sorted by group, and each group's start among them and its size."""
        index, places = {text: i for i, text in enumerate(self.groups or ())}, {}
        for role, side in self.observations.items():
            group = np.array([index[text] for text in side.labels["by"]])
            sizes = np.bincount(group, minlength=len(index))
            places[role] = np.argsort(group, kind="stable"), np.cumsum(sizes) - sizes, sizes
        return places

    def sample_of(self, role: str) -> Any:
        side = self.observations[role]
        if self.groups:
            width = int(self._places[role][2].max())
            if width * len(self.groups) > _PADDED_LIMIT:
                raise ValueError(
                    f"Padding {len(self.groups):,} groups to {width:,} rows takes too much memory. Split the file, "
                    "or use ssrjax fit --by."
                )
            return self._filled(role, np.arange(len(self.groups)), width)
        if (names := side.labels.get("component")) is None:
            return _as_sample(side, slice(None), None)
        labels = np.array(names, object)
        return {int(n) if n.isdecimal() else n: _as_sample(side, labels == n, None) for n in dict.fromkeys(names)}

    def _filled(self, role: str, groups: np.ndarray, width: int) -> Any:
        order, starts, sizes = self._places[role]
        present = np.arange(width) < sizes[groups, None]
        rows = order[np.where(present, starts[groups, None] + np.arange(width), 0)]
        return _as_sample(self.observations[role], rows, present)

    def batches(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """The groups' indices and samples, in a few batches of like size, since each shape compiles once."""
        sizes = np.max([places[2] for places in self._places.values()], 0)
        waiting = np.arange(len(sizes))
        while len(waiting):
            width = max(8, 1 << int(sizes[waiting].max() - 1).bit_length())
            taken = (sizes[waiting] > width // 16) | (width * len(waiting) <= _ONE_BATCH)
            groups, waiting = waiting[taken], waiting[~taken]
            yield groups, {role: self._filled(role, groups, width) for role in self.observations}


def _as_sample(side: Observations, rows: np.ndarray | slice, present: np.ndarray | None) -> Any:
    from ssrjax._fit.sample import Sample

    lower, upper, counts = side.lower[rows], side.upper[rows], None if side.counts is None else side.counts[rows]
    if present is not None:
        counts = present * (1.0 if counts is None else counts)
    if ((lower == upper) | (upper == np.inf)).all():
        return Sample(lower, censored=None if (lower == upper).all() else upper == np.inf, counts=counts)
    return Sample.from_intervals(lower, upper, counts=counts)


def _summary(side: Observations) -> str:
    counts = np.ones(len(side.lower)) if side.counts is None else side.counts
    censored = counts[side.lower != side.upper].sum()
    return f"{counts.sum():,.0f} units" + (f", {censored:,.0f} censored," if censored else "")


def read_data(
    path: str | os.PathLike[str],
    stress_path: str | os.PathLike[str] | None = None,
    *,
    strength: str | int | None = None,
    stress: str | int | None = None,
    columns: Mapping[str, str | int] | None = None,
    ignore: str | Sequence[str] = (),
    by: str | None = None,
    failure_code: str | int | None = None,
    skip_missing: bool = False,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Dataset:
    """Read strengths and stresses from a CSV, TSV, text or Excel file, or from one file each.

    A file has the columns "strength" and "stress", or "role" and "value". Columns of censoring flags, counts
    and intervals are recognised by their headings. A bad cell, or anything that could be read two ways,
    raises ValueError with its place and the option that settles it.

    Args:
        strength: The strength's column, by heading or by number from 1; in a long table, its label. So is `stress`.
        columns: Other columns, by kind: "role", "component", "value", "lower", "upper", "status" or "count".
            The last five may be for one side, as in "strength.status".
        ignore: Columns that are not what their headings suggest.
        by: A column whose labels split the rows into a batch of data sets.
        failure_code: What the status column holds for a unit that failed.
        skip_missing: Leave out the values that are blank or "NA", and list them in `notes`.
        decimal: "point" or "comma".
        delimiter: One character, or "comma", "semicolon", "tab", "bar" or "space".
    """

    def text(value: Any) -> Any:
        return None if value is None else str(value)

    named = {key: str(name) for key, name in (columns or {}).items()}
    ignored = tuple(map(str, [ignore] if isinstance(ignore, str | int) else ignore))
    options = Options(
        text(strength), text(stress), named, ignored, text(by), text(failure_code), skip_missing, decimal, delimiter,
        encoding, text(sheet),
    )  # fmt: skip
    if stress_path is None:
        return read_files([(Path(path), ROLES)], options)
    return read_files([(Path(path), ROLES[:1]), (Path(stress_path), ROLES[1:])], options)


@doing("reading the data")
def read_files(files: list[tuple[Path, Sequence[str]]], options: Options, name: str | None = None) -> Dataset:
    """Each file with the roles that it holds. `name` stands for a file's own in what is said of it."""
    if options.by and "component" in options.columns:
        raise ValueError("Groups of unlike components are not supported: give either the groups or the components.")
    sides: dict[str, Any] = {}
    digests, notes, alias = {}, [], name
    for path, roles in files:
        raw, name = read_bytes(path.expanduser(), SIZE_LIMIT), alias or str(path)
        if is_workbook(raw):
            grids = sheet_grids(raw, name, options)
        else:
            grids = text_grids(decode(raw, name, options.encoding), name, options.delimiter)
        digests[name] = hashlib.sha256(raw).hexdigest()
        for layout in find_layouts(grids, roles, options, name):
            table = Table(layout, options)
            _check_commas(table)
            sides |= observations(table)
            notes += table.notes
    units = [side.unit for side in sides.values() if side.unit]
    chosen = options.strength and options.stress and not all(map(is_unit, units))
    if len(set(map(unit_key, units))) > 1 and not chosen:
        flags = " and ".join(map(options.name, ROLES))
        way = "" if all(map(is_unit, units)) else f" If these are not units, name both columns with {flags}."
        raise ValueError(
            f"The strength and the stress have different units, {units[0]!r} and {units[1]!r}. Convert one.{way}"
        )
    return Dataset(sides, digests, tuple(dict.fromkeys(notes)))


def _check_commas(table: Table) -> None:
    """Without a header, "12,1" on a line of its own may be one number or two cells. "12,05" is one."""
    layout, options = table.layout, table.options
    if layout.grid.delimiter == "" and not layout.headings[0].text and not options.decimal:
        cells = list(map(str, table.cells[0]))
        if all("," in cell for cell in cells) and not any(re.search(r",0\d", cell) for cell in cells):
            raise ValueError(
                f"{table.place(table.rows[0])}: {cells[0]!r} could be one number or two cells. Give "
                f"{options.flag('decimal', 'comma')}, or add a header."
            )
