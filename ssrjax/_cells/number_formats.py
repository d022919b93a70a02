"""What a cell's number format adds to its meaning. Rounding adds nothing, so the stored digits are kept."""

import functools
import operator
import re
from typing import NamedTuple

from ssrjax._cells.column import Cell
from ssrjax._cells.grids import Bounded
from ssrjax._cells.units import is_unit

PERCENT = "a fraction shown as %"
_PIECE = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|General|[eE][-+][0#]+|.', re.DOTALL | re.IGNORECASE)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*(-?\d+\.?\d*)\]")
_TESTS = {"<": operator.lt, ">": operator.gt, "=": operator.eq, "<=": operator.le, ">=": operator.ge, "<>": operator.ne}
_SUFFIXES = {1: ("k",), 2: ("m", "mio"), 3: ("b", "bn", "g")}
"""After that many thousands have been taken out, these put them back."""


class Shown(NamedTuple):
    cell: Cell
    """It is empty if the format hides the value."""
    unit: str = ""
    text: str = ""
    """Any other words that the format shows."""
    scaled: bool = False


class _Section(NamedTuple):
    condition: tuple[str, float] | None
    has_digits: bool
    before: str
    after: str
    thousands: int
    percent: bool


def shown(value: float, number_format: str) -> Shown:
    section = _section_for(value, _sections(number_format))
    before, after = section.before, section.after
    if not section.has_digits:
        return Shown(value if before in ("-", "–") or before == f"{value:g}" else before)
    scaled = section.thousands > 0 and after.casefold() not in _SUFFIXES.get(section.thousands, ())
    if scaled:
        value /= 1000**section.thousands
    elif section.thousands:
        after = ""
    cell: Cell = value
    if before[:1] in tuple("<>≤≥") or after.endswith("+"):
        cell = Bounded(before[:1] if before[:1] in tuple("<>≤≥") else ">", value)
    words = f"{before.lstrip('<>≤≥=+-−(')} {after.rstrip('+)')}".strip()
    if section.percent:
        return Shown(cell, PERCENT, words, scaled)
    return Shown(cell, words, "", scaled) if is_unit(words) else Shown(cell, "", words, scaled)


def _section_for(value: float, sections: tuple[_Section, ...]) -> _Section:
    if any(section.condition for section in sections):
        holds = (s for s in sections if not s.condition or _TESTS[s.condition[0]](value, s.condition[1]))
        return next(holds, sections[-1])
    index = 1 if value < 0 else 2 if value == 0 else 0
    return sections[index if index < len(sections) else 0]


@functools.lru_cache(256)
def _sections(number_format: str) -> tuple[_Section, ...]:
    parts: list[list[str]] = [[]]
    for piece in _PIECE.findall(number_format):
        parts[-1:] = [parts[-1], []] if piece == ";" else [[*parts[-1], piece]]
    return tuple(map(_section, parts[:3]))


def _section(pieces: list[str]) -> _Section:
    digits = [i for i, piece in enumerate(pieces) if re.fullmatch(r"[0#?@]|General|E[-+].*", piece, re.IGNORECASE)]
    first, last = (digits[0], digits[-1]) if digits else (len(pieces), len(pieces))
    condition = next(filter(None, map(_CONDITION.fullmatch, pieces)), None)

    def text(some: list[str]) -> str:
        visible = (piece for piece in some if piece not in ",.%" and piece[0] not in "[_*")
        return "".join(piece.strip('"').removeprefix("\\") for piece in visible).strip()

    bare = "".join(piece for piece in pieces if len(piece) == 1)
    thousands = sum(map(len, re.findall(r"(?<=[0#?.]),+(?![0#?,])", bare)))
    return _Section(
        (condition[1], float(condition[2])) if condition else None,
        bool(digits),
        text(pieces[:first]),
        text(pieces[last + 1 :]),
        thousands,
        "%" in pieces,
    )
