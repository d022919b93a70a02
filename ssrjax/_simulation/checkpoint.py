"""Saving a study as it runs, and telling whether a saved one is the same study."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ssrjax._simulation import processes
from ssrjax._simulation.record import PathLike, Record, decode, encode, pack, unpack, write
from ssrjax._simulation.tally import Tally

PROBED = 16
"""Replications that are run again on resuming, since only its results can identify an estimator or a sampler."""
_SECONDS = 2.0
_DIFFERENCES = {
    "replications": "number of replications",
    "sizes": "sample sizes",
    "listed": "sample sizes",
    "families": "laws",
    "parameters": "laws",
    "systems": "systems",
    "outputs": "estimator",
    "precision": "precision",
}


class Checkpoint:
    """Only the first process touches the file."""

    def __init__(self, path: PathLike, identity: dict[str, object], probe: Callable[[int], Tally]) -> None:
        """`probe` tallies the first `PROBED` replications of the first cell, at one of the sizes."""
        self._path, self._identity, self._probe = Path(path).expanduser(), identity, probe
        self._probes: list[Any] = []
        self._due = 0.0

    def resume(self, fresh: Record) -> Record:
        """The saved record, or `fresh` if there is no file."""
        first = jax.process_index() == 0
        if first and self._path.is_dir():
            raise ValueError(f"checkpoint must name a file, but {self._path} is a folder.")
        content = processes.from_first(self._path.read_bytes() if first and self._path.exists() else None)
        if content is None:
            self.save(fresh)  # a path that cannot be written should fail now, not hours from now
            return fresh
        saved, document = decode(content, self._path)
        if "identity" not in document:
            raise ValueError(f"{self._path} holds a study's results, not a checkpoint. It was left as it is.")
        if difference := self._difference(saved, document, fresh):
            raise ValueError(
                f"The checkpoint {self._path} is from another study: they differ in the {difference}. "
                "It was left as it is. Delete it, or choose another place."
            )
        self._probes = document["probes"]
        return saved

    def _difference(self, saved: Record, document: dict[str, Any], fresh: Record) -> str | None:
        for field, what in _DIFFERENCES.items():
            if getattr(saved.outline, field) != getattr(fresh.outline, field):
                return what
        for what, value in self._identity.items():
            if document["identity"][what] != value:
                return what
        slack = np.finfo(fresh.outline.precision).eps ** 0.5
        if not np.allclose(saved.truth, fresh.truth, slack, 0, equal_nan=True):
            return "truth"
        for size, stored in enumerate(document["probes"]):
            then, now = Tally(*map(unpack, stored)), self._probe(size)
            scale = np.nan_to_num(now.moments[..., 1:2])
            same = np.isclose(then.moments[..., :2], now.moments[..., :2], 8 * slack, 8 * slack * scale, equal_nan=True)
            if not same.all() or (then.counts != now.counts).any():
                return "estimator, sampler or censoring"
        return None

    def begin(self, size: int) -> None:
        if size == len(self._probes):
            self._probes.append([pack(array) for array in self._probe(size)])

    def save(self, record: Record, only_if_due: bool = False) -> None:
        start = time.monotonic()
        if jax.process_index() == 0 and (start >= self._due or not only_if_due):
            write(self._path, encode(record, identity=self._identity, probes=self._probes))
            self._due = start + max(_SECONDS, 20 * (time.monotonic() - start))
