"""Tables and JSON."""

import json
import math
from collections.abc import Sequence
from typing import Any

FORMAT_VERSION = 1
"""Of the JSON output. Keys may be added without changing it."""


def as_json(document: dict[str, Any]) -> str:
    """Strict JSON, in which an infinity is null."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(value) for key, value in item.items()}
        if isinstance(item, list):
            return [finite(value) for value in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite({"format_version": FORMAT_VERSION, **document}), indent=2)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column is aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True))]
        )
        for row in (header, *rows)
    )


def probability(value: float, complement: float) -> str:
    """A probability, with enough digits that one near 1 does not read as 1."""
    if 0 < complement < 1e-10:
        return f"1 - {complement:.3g}"
    if 0 < complement < 1e-4:
        return f"{value:.{2 - math.floor(math.log10(complement))}f}"
    return f"{value:.6g}"


def printable(text: str) -> str:
    """Text with any control character spelt out, since it may quote a user's file."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
