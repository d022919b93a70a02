"""A column that says which units failed."""

import re
from collections.abc import Sequence

import numpy as np

from ssrjax._io.grids import Cell
from ssrjax._io.headings import Heading, label
from ssrjax._io.numbers import Locate
from ssrjax._io.options import Options

FAILED, RIGHT, LEFT = 0, 1, 2
_WORDS = {
    FAILED: "f|fail(ed|ure)?|broken?|fractured?|ruptured?|exact|observed|event|uncensored|not censored|complete",
    RIGHT: "s|c|susp(ended|ension)?|(right[- _]?)?censored|right|run[- _]?out|survived|intact|unbroken",
    LEFT: "left([- _]?censored)?",
}
_YES, _NO = {"1", "true", "t", "yes", "y", "x", "*", "+", "wahr", "vrai"}, {"0", "false", "no", "n", "falsch", "faux"}


def _word(cell: Cell) -> str:
    return re.sub(r"(?<=\d)[.,]0*$", "", label(cell).casefold())


def read_status(cells: Sequence[Cell], heading: Heading, locate: Locate, options: Options) -> np.ndarray:
    """FAILED, RIGHT or LEFT for each cell."""
    words = {cell: _word(cell) for cell in set(cells)}
    ignore = options.flag("ignore", heading.text)
    if len(words) > 50:
        raise ValueError(f"{locate(0)}: the column has too many codes for a status. If it is not one, give {ignore}.")
    first = {word: cells.index(cell) for cell, word in words.items()}
    seen = sorted(first, key=first.__getitem__)
    meaning = {word: code for word in seen for code, pattern in _WORDS.items() if re.fullmatch(pattern, word)}
    if options.failure_code is not None:
        meaning = _by_code(seen, meaning, _word(options.failure_code))
    elif heading.kind in ("censored", "failed") and not heading.unit:  # a note in brackets may say the opposite
        yes, no = (RIGHT, FAILED) if heading.kind == "censored" else (FAILED, RIGHT)
        meaning |= {word: yes for word in seen if word in _YES} | {word: no for word in seen if word in _NO}
        if "t" in seen:
            meaning["f"] = no
        elif heading.kind == "failed" and set(seen) <= {"f", ""}:  # false, or failed?
            meaning.pop("f", None)
    elif "t" in seen:
        meaning.pop("f", None)
    if "" in seen and "" not in meaning and FAILED not in meaning.values():  # only the censored units are marked
        meaning[""] = FAILED
    for word in seen:
        if word in meaning:
            continue
        if not word:
            raise ValueError(f"{locate(first[word])}: the cell is empty, so it is not known whether the unit failed.")
        shown = label(cells[first[word]])[:40]
        if options.failure_code is not None:
            raise ValueError(
                f"{locate(first[word])}: {shown!r} is not the failure code {options.failure_code!r}, and the column "
                f"has other codes too: {', '.join(map(repr, seen[:6]))}. It may have just one code for a suspension."
            )
        raise ValueError(
            f"{locate(first[word])}: {shown!r} could mean a failure or a suspension. Give the code of a failure, as in "
            f"{options.flag('failure_code', shown)}, or if the column is about something else, {ignore}."
        )
    codes = {cell: meaning[word] for cell, word in words.items()}
    return np.fromiter(map(codes.__getitem__, cells), np.int8, len(cells))


def _by_code(seen: list[str], known: dict[str, int], code: str) -> dict[str, int]:
    """One other code is a suspension. With two more, one may be a slip."""
    family = next((group for group in (_YES, _NO) if code in group), {code})
    meaning = {word: FAILED for word in seen if word in family}
    unknown = [word for word in seen if word and word not in meaning and (word not in known or word == "f")]
    opposite = _NO | {"f"} if family is _YES else _YES if family is _NO else set()
    unknown.sort(key=lambda word: word not in opposite)
    return known | meaning | dict.fromkeys(unknown[:1], RIGHT)
