"""Strengths and stresses from files. Reading needs no JAX, which loads when a sample is asked for."""

import dataclasses
import functools
import hashlib
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ssrjax._core.formatting import printable
from ssrjax._core.waiting import doing
from ssrjax._io.columns import listed
from ssrjax._io.excel import is_workbook, sheet_grids
from ssrjax._io.grids import Cells, text_grids
from ssrjax._io.header import find_layouts
from ssrjax._io.observations import Observations, observations
from ssrjax._io.options import ROLES, Options
from ssrjax._io.side_units import SideUnits, compare, side_units
from ssrjax._io.spare import account_for_the_rest, adopt_status, refuse_either_side
from ssrjax._io.summaries import leave_out_summaries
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
    warnings: tuple[str, ...] = ()
    """The doubts about how the files were read. Each could change the answer."""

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
        """As the files give it."""
        return next((side.unit for side in self.observations.values() if side.unit), None)

    @functools.cached_property
    def groups(self) -> tuple[str, ...] | None:
        """With `by`, the labels in order of first appearance."""
        sides = [side for side in self.observations.values() if "by" in side.labels]
        if not sides:
            return None
        labels = [text for side in sides for text in side.labels["by"]]
        if len({side.source.partition(", rows")[0] for side in sides}) == 1:
            labels = [labels[i] for i in np.argsort(np.concatenate([side.rows for side in sides]), kind="stable")]
        return tuple(dict.fromkeys(labels))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.strength, self.stress))

    def __repr__(self) -> str:
        return "\n".join([self.account(), *(f"Warning: {printable(text, keep='')}" for text in self.warnings)])

    def account(self) -> str:
        """What was read from where, and what was passed over."""
        lines = [f"{role}: {_summary(side)} from {side.source}" for role, side in self.observations.items()]
        lines += [f"{len(self.groups):,} groups"] if self.groups else []
        return "\n".join(printable(line, keep="") for line in (*lines, *self.notes))

    @functools.cached_property
    def _places(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each role: the rows sorted by group, and each group's start among them and its size."""
        index, places = {text: i for i, text in enumerate(self.groups or ())}, {}
        for role, side in self.observations.items():
            if "by" not in side.labels:  # every group has all of them
                places[role] = np.arange(len(side.rows)), np.zeros(len(index), int), np.full(len(index), len(side.rows))
                continue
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
    tally = side.tally()
    outcomes = ", ".join(f"{tally[key]:,} {key[:-1] if tally[key] == 1 else key}" for key in ("failures", "survivors"))
    return (
        f"{tally['units']:,} units" + f", {tally['censored']:,} censored" * bool(tally["censored"]) + f" ({outcomes})"
    )


def read_data(
    path: str | os.PathLike[str],
    stress_path: str | os.PathLike[str] | None = None,
    *,
    strength: str | int | None = None,
    stress: str | int | None = None,
    columns: Mapping[str, str | int] | None = None,
    ignore: str | Sequence[str] = (),
    by: str | None = None,
    failure_code: str | int | Sequence[str | int] | None = None,
    skip_missing: bool = False,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Dataset:
    """Read strengths and stresses from a CSV, TSV, text or Excel file, or from one file each.

    A file has the columns "strength" and "stress", or "role" and "value". Columns of censoring flags, counts
    and intervals are recognised by their headings. A bad cell, or anything that could be read two ways,
    raises ValueError with its place and the option that settles it. A lesser doubt, such as a column that was
    not used, is issued as a `UserWarning` and kept in the result's `warnings`.

    Args:
        strength: The strength's column, by heading or by number from 1; in a long table, its label. So is `stress`.
        columns: Other columns, by kind: "role", "component", "value", "lower", "upper", "status" or "count".
            The last five may be for one side, as in "strength.status".
        ignore: Columns that are not what their headings suggest.
        by: A column whose labels split the rows into a batch of data sets.
        failure_code: What the status column holds for a unit that failed, or a list of such codes.
        skip_missing: Leave out the values that are blank or "NA", and list them in `notes`.
        decimal: "point" or "comma".
        delimiter: One character, or "comma", "semicolon", "tab", "bar" or "space".
    """

    def text(value: Any) -> Any:
        return None if value is None else str(value)

    named = {key: str(name) for key, name in (columns or {}).items()}
    ignored = tuple(map(str, [ignore] if isinstance(ignore, str | int) else ignore))
    codes = () if failure_code is None else tuple(map(str, np.ravel(np.array(failure_code, object))))
    options = Options(
        text(strength), text(stress), named, ignored, text(by), codes, skip_missing, decimal, delimiter,
        encoding, text(sheet),
    )  # fmt: skip
    files = [(Path(path), ROLES)] if stress_path is None else [(Path(path), ROLES[:1]), (Path(stress_path), ROLES[1:])]
    data = read_files(files, options)
    for doubt in data.warnings:
        warnings.warn(printable(doubt, keep=""), stacklevel=2)
    return data


@doing("reading the data")
def read_files(files: Sequence[tuple[Path, Sequence[str]]], options: Options, name: str | None = None) -> Dataset:
    """Each file with the roles that it holds. `name` stands for a file's own in what is said of it."""
    if options.by and "component" in options.columns:
        raise ValueError("Groups of unlike components are not supported: give either the groups or the components.")
    contents = [(read_bytes(path.expanduser(), SIZE_LIMIT), name or str(path), roles) for path, roles in files]
    digests = {file: hashlib.sha256(raw).hexdigest() for raw, file, _ in contents}
    layouts = [
        (file, layout)
        for raw, file, roles in contents
        for layout in find_layouts(_grids(raw, file, options), roles, options, file)
    ]
    if options.by and not any("by" in layout.keys for _, layout in layouts):
        first = layouts[0][1]
        raise ValueError(
            f"{first.grid.place}: there is no column {options.by!r}. The columns are {listed(first.headings)}."
        )
    sides: dict[str, Observations] = {}
    units: dict[str, SideUnits] = {}
    notes, doubts = list[str](), list[str]()
    for file, layout in layouts:
        table = Table(layout, options)
        _check_commas(table)
        leave_out_summaries(table)
        units |= side_units(table, file)
        adopt_status(table)
        refuse_either_side(table)
        sides |= (found := observations(table))
        account_for_the_rest(table, found)
        if options.by and "by" not in layout.keys:
            table.note(f"there is no column {options.by!r}, so every group has all of these values.")
        notes, doubts = notes + table.notes, doubts + table.warnings
    doubts += compare(units, sides, options)
    if options.failure_codes and not any("status" in side for _, layout in layouts for side in layout.sides.values()):
        doubts.append(
            f"{options.name('failure_code')} was not used, since no column is known as the status. Name it with "
            f"{options.column('status', 'COLUMN')}."
        )
    sides = {role: side._replace(unit=units[role].text) for role, side in sides.items()}
    return Dataset(sides, digests, tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(doubts)))


def _grids(raw: bytes, name: str, options: Options) -> list[Cells]:
    if is_workbook(raw):
        return sheet_grids(raw, name, options)
    return text_grids(decode(raw, name, options.encoding), name, options.delimiter)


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
