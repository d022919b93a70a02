"""Stored results: strict JSON with a format, a version and a checksum, written in one step."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ssrjax._core.types import AnyArray

PathLike = str | os.PathLike[str]


def sealed(name: str, version: int, body: dict[str, Any]) -> str:
    document = {"format": name, "format_version": version, **body}
    return json.dumps(document | {"sha256": _checksum(document)}, allow_nan=False) + "\n"


class Foreign(ValueError):
    """A sound document that this program cannot use."""


@contextlib.contextmanager
def opened(content: bytes, name: str, version: int, path: PathLike, what: str) -> Iterator[dict[str, Any]]:
    """The document. A missing or wrong entry that is met within this counts as damage too."""
    try:
        document = json.loads(content)
        if document["format"] == name and document["format_version"] > version:
            raise Foreign(
                f"{path} has format version {document['format_version']}, which needs a later release of ssrjax."
            )
        if (document["format"], document["format_version"], document.pop("sha256")) != (
            name,
            version,
            _checksum(document),
        ):
            raise ValueError
        yield document
    except Foreign as error:
        raise ValueError(str(error)) from None
    except (ValueError, TypeError, LookupError, RecursionError):
        raise ValueError(f"{path} is damaged, or is not {what}. It was left as it is.") from None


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
