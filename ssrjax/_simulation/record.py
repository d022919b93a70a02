"""Everything that a study has found so far, and its stored form: one format for results and checkpoints."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ssrjax._core.pytree import Pytree, static
from ssrjax._core.types import AnyArray
from ssrjax._simulation.judge import Output
from ssrjax._simulation.tally import Tally

FORMAT = "ssrjax study"
FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


class Outline(NamedTuple):
    replications: int
    sizes: tuple[tuple[int, int], ...]
    listed: bool
    """Whether the sizes are an axis of the statistics."""
    families: tuple[str, ...]
    parameters: tuple[str, ...]
    systems: tuple[str, ...]
    outputs: tuple[Output, ...]
    precision: str


class Record(Pytree):
    """Every array leads with the grid's axes."""

    tally: Tally
    """Then sizes, and all the outputs' elements."""
    done: np.ndarray
    """Then sizes: the replications run so far."""
    truth: AnyArray
    """Then all the outputs' elements."""
    parameters: AnyArray
    """Then one value for each of the outline's."""
    outline: Outline = static()

    def at_size(self, size: int) -> tuple[np.ndarray, Tally]:
        """Views of `done` and the tally, with the cells down axis 0, through which a runner fills the record."""
        done, *tally = (
            np.asarray(x).reshape(-1, *x.shape[self.done.ndim - 1 :])[:, size] for x in (self.done, *self.tally)
        )
        return done, Tally(*tally)


def encode(record: Record, **extra: object) -> str:
    """Strict JSON, with a checksum of all the rest."""
    outline = record.outline._asdict() | {"outputs": [output._asdict() for output in record.outline.outputs]}
    arrays = record.tally._asdict() | {name: getattr(record, name) for name in ("done", "truth", "parameters")}
    state = outline | {"arrays": {name: pack(array) for name, array in arrays.items()}}
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, **extra, "state": state}
    return json.dumps(document | {"sha256": _checksum(document)}, allow_nan=False) + "\n"


def decode(content: bytes, path: PathLike) -> tuple[Record, dict[str, Any]]:
    """The record, and the whole document."""
    try:
        document = json.loads(content)
        ours, version = document["format"] == FORMAT, document["format_version"]
        whole = ours and version == FORMAT_VERSION and document.pop("sha256") == _checksum(document)
        if whole:
            return _record(dict(document["state"])), document
    except (ValueError, TypeError, KeyError, RecursionError):
        ours = False
    if ours and isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, which needs a later release of ssrjax.")
    raise ValueError(f"{path} is damaged, or is not a study's results or checkpoint. It was left as it is.")


def _record(state: dict[str, Any]) -> Record:
    stored = state.pop("arrays")
    arrays = {name: unpack(item, np.int64 if name in ("counts", "done") else float) for name, item in stored.items()}
    outputs = tuple(Output(**{key: _frozen(value) for key, value in item.items()}) for item in state.pop("outputs"))
    outline = Outline(**{key: _frozen(value) for key, value in state.items()}, outputs=outputs)
    return Record(Tally(arrays.pop("counts"), arrays.pop("moments")), **arrays, outline=outline)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _checksum(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def pack(array: AnyArray) -> dict[str, Any]:
    """An array without loss: "inf" and "nan" are strings."""
    flat = np.asarray(array).ravel()
    values = flat.tolist()
    for index in np.flatnonzero(~np.isfinite(flat)):
        values[index] = str(values[index])
    return {"shape": list(np.shape(array)), "values": values}


def unpack(packed: dict[str, Any], dtype: type | np.dtype = float) -> np.ndarray:
    return np.array(packed["values"], dtype).reshape(packed["shape"])


def write(path: PathLike, text: str) -> None:
    """Replace a file in one step, so that a kill or a power cut leaves either the old one or the new."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
        target.write_text(text, "utf-8", newline="")
        return
    partial = target.with_name(f".{target.name}.partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
