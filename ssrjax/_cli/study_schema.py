"""The tables of a study file, with their keys and types. msgspec checks them, and this words its findings for users."""

import difflib
import re
from typing import TypeVar

import msgspec

Number = int | float
Names = str | list[str]
_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "array": "a list",
    "object": "a table",
    "bool": "true or false",
}


class _Table(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """A key that may be left out is None."""


class StudyTable(_Table, kw_only=True):
    strength: str | dict[str, str]
    stress: str | dict[str, str]
    n: int | list[int]
    estimators: dict[str, object]
    m: int | list[int] | None = None
    seed: int = 0
    replications: Number = 10_000
    systems: Names = "1-of-1"
    loading: str = "common"
    shares: list[float] | None = None
    stresses: int = 1
    censoring: dict[str, object] = {}
    chunk_size: int | None = None
    copula: dict[str, Number] | None = None


class CensoringTable(_Table):
    strength: dict[str, object] | None = None
    stress: dict[str, object] | None = None


class SchemeTable(_Table):
    scheme: str
    limit: Number | None = None
    fraction: Number | None = None
    failures: Number | None = None
    removed: list[int] | None = None
    law: str | None = None
    stop: str | None = None
    group_size: int | None = None
    kind: str | None = None


class EstimatorTable(_Table):
    method: str = "auto"
    family: Names | None = None
    shared: Names | None = None
    fixed: Names | dict[str, object] | None = None
    plug_in: Names | None = None
    parameter: str | None = None
    level: Number | None = None
    side: str | None = None
    resamples: int | None = None
    kind: str | None = None
    prior: dict[str, object] | None = None
    priors: dict[str, object] | None = None
    criterion: str | None = None
    known_strength: str | None = None
    draws: int | None = None
    a: Number | None = None
    q: Number | None = None


class PriorTable(_Table):
    shape: Number | list[Number]
    rate: Number | list[Number]


Checked = TypeVar("Checked")


def checked(items: object, kind: type[Checked], place: str) -> Checked:
    try:
        return msgspec.convert(items, kind)
    except msgspec.ValidationError as error:
        raise ValueError(_reworded(str(error), getattr(kind, "__struct_fields__", ()), place)) from None


def needed(value: Checked | None, key: str, place: str) -> Checked:
    """For a key that is required only beside some others."""
    if value is None:
        raise ValueError(_missing(key, place))
    return value


def _missing(key: str, place: str) -> str:
    return f"The key {key!r} is missing from {place}."


def _reworded(message: str, keys: tuple[str, ...], place: str) -> str:
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", message, re.DOTALL):
        close = difflib.get_close_matches(unknown[1].lower(), keys, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The keys there are {', '.join(keys)}."
        return f"Unknown key {unknown[1]!r} in {place}. {hint}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", message):
        return _missing(missing[1], place)
    if wrong := re.fullmatch(r"Expected `(.*?)`, got `(.*?)`(?: - at `\$\.?(.*)`)?", message):
        wanted = [kind for kind in wrong[1].split(" | ") if kind != "null"]
        words = " or ".join(_WORDS[kind] for kind in wanted if kind != "int" or "float" not in wanted)
        return f"{f'{wrong[3]} in ' * bool(wrong[3])}{place} must be {words}, but is {_WORDS.get(wrong[2], wrong[2])}."
    return f"In {place}: {message}."
