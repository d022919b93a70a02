"""Checks of options and counts. They do not import JAX, so the command line can run them first."""

import difflib
from collections.abc import Collection

import numpy as np


def brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def check_count(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int. It fixes a shape or a structure, so it cannot be traced."""
    try:
        number = np.asarray(value)
    except TypeError:  # which JAX raises for a traced value
        raise ValueError(f"{name} fixes the structure, so it must be a Python integer, not a traced value.") from None
    if number.ndim or number.dtype.kind not in "iuf" or not np.isfinite(number) or number % 1 or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {brief(value)}.")
    return int(number)


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse an unknown option, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value), list(choices), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {brief(value)}.{hint}")


def is_missing(cell: object) -> bool:
    """Whether it is one of the ways in which data frames mark an empty cell."""
    return not isinstance(cell, str) and str(cell) in ("nan", "None", "<NA>", "NaT")
