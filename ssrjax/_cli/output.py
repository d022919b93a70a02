"""What the commands print."""

import json
import math
from typing import Any

from ssrjax._numerics.text import finite

FORMAT_VERSION = 1
"""Of the JSON output. Keys may be added without changing it."""


def as_json(document: dict[str, Any]) -> str:
    """Strict JSON, in which an infinity is null."""
    return json.dumps(finite({"format_version": FORMAT_VERSION, **document}), indent=2)


def probability(value: float, complement: float) -> str:
    """A probability, with enough digits that one near 1 does not read as 1."""
    if 0 < complement < 1e-10:
        return f"1 - {complement:.3g}"
    if 0 < complement < 1e-4:
        return f"{value:.{2 - math.floor(math.log10(complement))}f}"
    return f"{value:.6g}"
