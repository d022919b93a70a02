"""Text files as people save them."""

import codecs
import os
from pathlib import Path

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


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
    for marks, wide in _MARKS:
        if raw.startswith(marks):
            return raw.decode(wide, errors="replace")
    if b"\0" in raw:
        even, odd = (raw[i:4096:2].count(0) / len(raw[:4096]) for i in (0, 1))
        text = raw.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
        if abs(even - odd) < 0.3 or "\0" in text:
            raise ValueError(f"{name} is not a text file.")
        return text
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_text(path: Path, limit: int) -> str:
    return decode(read_bytes(path, limit), path)
