"""A table of a TOML file, whose keys and types are checked as they are read."""

import difflib
from collections.abc import Collection
from typing import Any

NUMBER = (int, float)
_REQUIRED: Any = object()
_KINDS = {int: "a whole number", float: "a number", str: "text in quotes", list: "a list", dict: "a table"}


class Section:
    def __init__(self, items: Any, place: str, keys: Collection[str]) -> None:
        if not isinstance(items, dict):
            raise ValueError(f"{place} must be a table, but is {items!r}.")
        self.items, self.place = items, place
        for key in items:
            if key not in keys:
                close = difflib.get_close_matches(key.lower(), keys, n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"The keys there are {', '.join(keys)}."
                raise ValueError(f"Unknown key {key!r} in {place}. {hint}")

    def get(self, key: str, *kinds: type, default: Any = _REQUIRED, of: tuple[type, ...] = ()) -> Any:
        """The value, which has one of the types `kinds`. A list's or a table's entries have one of `of`."""
        if key not in self.items:
            if default is _REQUIRED:
                raise ValueError(f"The key {key!r} is missing from {self.place}.")
            return default
        value = self.items[key]
        entries = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
        if type(value) not in kinds or (of and any(type(entry) not in of for entry in entries)):
            each = f", each entry {_words(of)}" if of else ""
            raise ValueError(f"{key} in {self.place} must be {_words(kinds)}{each}, but is {value!r:.80}.")
        return value


def _words(kinds: tuple[type, ...]) -> str:
    return " or ".join(_KINDS[kind] for kind in kinds if kind is not int or float not in kinds)
