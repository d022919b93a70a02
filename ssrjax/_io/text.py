"""Text files as people save them."""

import codecs
from pathlib import Path


def read_text(path: Path, limit: int) -> str:
    """A file of at most `limit` bytes, in UTF-8, UTF-16 or a Windows encoding."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit >> 20} MiB.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw:
        raise ValueError(f"{path} is not a text file. If it is a spreadsheet, save it as CSV.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
