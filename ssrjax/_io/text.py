"""Text files as people save them."""

import math
import os
from pathlib import Path

import charset_normalizer

_USUAL = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]
"""Left to choose among all code pages, the detector misreads short files. Any other must be named."""


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            large = os.fstat(file.fileno()).st_size > limit
            raw = b"" if large else file.read(limit + 1)  # a pipe has no size
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if large or len(raw) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit >> 20} MiB.")
    return raw


def decode(raw: bytes, name: object, encoding: str | None = None) -> str:
    """Without an `encoding`: UTF-8, UTF-16, UTF-32, or else Windows-1252."""
    if encoding is not None:
        try:
            return raw.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"Cannot read {name} as {encoding}: {error}.") from None
    readings = charset_normalizer.from_bytes(raw, cp_isolation=_USUAL, threshold=math.inf)
    # Its ranking can put Windows-1252 above valid UTF-8, for a short file with a true minus sign.
    for text in map(str, sorted(readings, key=lambda reading: reading.encoding != "utf_8")):
        if "\0" not in text:
            return text
    raise ValueError(f"{name} is not a text file in UTF-8, UTF-16, UTF-32 or Windows-1252. Give its encoding.")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)
