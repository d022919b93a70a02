"""Strengths and stresses as they were read. JAX loads only when a sample is asked for."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ssrjax._core.extras import require
from ssrjax._core.formatting import printable
from ssrjax._core.labels import like_sizes, padded_width
from ssrjax._io.observations import Observations

_PADDED_LIMIT = 2**28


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

    def to_frame(self) -> Any:
        """The rows as a pandas data frame. A unit failed between `lower` and `upper`. It needs the `frames` extra."""
        pandas = require("pandas", "frames")
        sides = [pandas.DataFrame({"role": role} | side.columns()) for role, side in self.observations.items()]
        return pandas.concat(sides, ignore_index=True)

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
            width = max(2, int(self._places[role][2].max()))
            if width * len(self.groups) > _PADDED_LIMIT:
                raise ValueError(
                    f"Padding {len(self.groups):,} groups to {width:,} rows takes too much memory. Split the file, "
                    "or use ssrjax fit --by."
                )
            return self._filled(role, np.arange(len(self.groups)), width)
        if (names := side.labels.get("component")) is None:
            return as_sample(side, slice(None), None)
        labels = np.array(names, object)
        return {int(n) if n.isdecimal() else n: as_sample(side, labels == n, None) for n in dict.fromkeys(names)}

    def _filled(self, role: str, groups: np.ndarray, width: int) -> Any:
        order, starts, sizes = self._places[role]
        present = np.arange(width) < sizes[groups, None]
        rows = order[np.where(present, starts[groups, None] + np.arange(width), 0)]
        return as_sample(self.observations[role], rows, present)

    def batches(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """The groups' indices and samples, in a few batches of like size, since each shape compiles once."""
        sizes = np.max([places[2] for places in self._places.values()], 0)
        for groups in like_sizes(sizes):
            width = padded_width(sizes[groups].max())
            yield groups, {role: self._filled(role, groups, width) for role in self.observations}


def as_sample(side: Observations, rows: np.ndarray | slice, present: np.ndarray | None) -> Any:
    from ssrjax._samples.sample import Sample

    lower, upper, counts = side.lower[rows], side.upper[rows], None if side.counts is None else side.counts[rows]
    if present is not None:
        counts = present * (1.0 if counts is None else counts)
    if side.spread is not None and counts is not None:
        return Sample.from_summary(mean=lower[..., 0], std=side.spread[rows][..., 0], n=counts[..., 0])
    if side.kind:
        return Sample.records(lower, kind=side.kind.split()[0])._replace(counts=counts)
    rest: Any = {"counts": counts, "covariates": {name: values[rows] for name, values in side.covariates.items()}}
    rest["entry"] = None if side.entry is None else side.entry[rows]
    if ((lower == upper) | (upper == np.inf)).all():
        return Sample(lower, censored=None if (lower == upper).all() else upper == np.inf, **rest)
    return Sample.from_intervals(lower, upper, **rest)


def _summary(side: Observations) -> str:
    tally = side.tally()
    if side.kind:
        return f"{tally['units']:,} {'units' if side.kind == 'summary' else side.kind}"
    late = "" if side.entry is None else ", with late entry,"
    outcomes = ", ".join(f"{tally[key]:,} {key[:-1] if tally[key] == 1 else key}" for key in ("failures", "survivors"))
    return (
        f"{tally['units']:,} units"
        + f", {tally['censored']:,} censored" * bool(tally["censored"])
        + f" ({outcomes}){late}"
    )
