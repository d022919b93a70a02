"""Which column of a table holds what."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Sequence

from ssrjax._cells.column import Cell
from ssrjax._cells.grids import Cells, Row
from ssrjax._cells.options import FIELDS, ROLES, Options
from ssrjax._cells.units import is_sure_unit
from ssrjax._table.headings import Heading, interval_end, label, plain, read_heading
from ssrjax._table.numbers import MISSING, looks_numeric

_FIELD_OF = {"censored": "status", "failed": "status"}
_INDEX = re.compile(r"|id|no|nr|index|row|specimen( (id|no|number))?|sample( (id|no|number))?|unnamed 0")


@dataclasses.dataclass
class Columns:
    grid: Cells
    start: int
    """How many rows come before the data."""
    headings: list[Heading]
    sides: dict[str, dict[str, int]]
    """For each role, the column of each field."""
    keys: dict[str, int]
    """The columns that sort the rows: "role", "by" and "component"."""
    ignored: set[int]
    """The columns that the options say to pass over."""
    rank: int
    """How surely this is the header: 2 by exact names, 1 by likely ones, and 0 by position alone."""
    problem: str | None
    doubts: list[str]
    covariates: dict[str, int] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def numeric(self) -> list[int]:
        return sorted({i for role in self.sides for i in self.numeric_of(role)})

    def numeric_of(self, role: str) -> list[int]:
        return [i for field, i in self.sides[role].items() if field in ("value", "lower", "upper")]

    @property
    def used(self) -> set[int]:
        return {
            *self.keys.values(),
            *self.covariates.values(),
            *(i for side in self.sides.values() for i in side.values()),
        }

    @property
    def wide(self) -> bool:
        """Whether a row has an observation of each side."""
        return len(self.sides) > 1 and "role" not in self.keys

    def has_number(self, row: Row) -> bool:
        return any(looks_numeric(row[i]) for i in self.numeric if i < len(row))


def role_names(options: Options) -> dict[str, str]:
    """Each role by the label that stands for it in a long table."""
    return {plain(getattr(options, role) or role): role for role in ROLES}


def chosen_names(options: Options) -> dict[str, str]:
    chosen = {f"{role}.value": getattr(options, role) for role in ROLES if getattr(options, role)}
    return chosen | dict(options.columns) | ({"by": options.by} if options.by else {})


def locate(name: str, headings: list[Heading]) -> list[int]:
    """By the heading as it stands, then by its name alone, and then by number."""
    exact = [i for i, heading in enumerate(headings) if heading.text == name.strip()]
    like = [i for i, heading in enumerate(headings) if plain(name) and heading.answers_to(name)]
    return exact or like or [i for i in range(len(headings)) if name.strip() == str(i + 1)]


def match_columns(
    grid: Cells, start: int, row: Row, below: list[Row], roles: Sequence[str], options: Options
) -> Columns | None:
    """The layout if `row` is the header, or None if it cannot be."""
    if grid.delimiter is None:  # in a sheet, a column may have no heading
        row = [*row, *[""] * (max(map(len, below), default=0) - len(row))]
    columns = _Survey(list(map(read_heading, row)), below, roles, options, grid)
    if not columns.take_named():
        return None
    keys, sides, headings = columns.keys(), {}, columns.headings
    for role in roles:
        if (side := columns.side(role)) is None:
            return None
        sides[role] = side
    first, rank = headings[0], columns.rank
    if grid.delimiter == "" and re.search(r"[,;\t|]", first.text.replace(first.unit or "\0", "")) and rank < 2:
        return None  # a row of several headings
    if (
        grid.delimiter == " "
        and rank < 2
        and any(re.search(r"\w[,;|]\w", re.split(r"[(\[]", h.text)[0]) for h in headings)
    ):
        return None  # headings with another delimiter
    if len(headings) == 2 and is_sure_unit(headings[1].text) and len(roles) == 1:
        rank = -1  # one heading, such as "strength, MPa"
    if columns.wide and sides["strength"] == sides["stress"]:
        columns.problems.append("the strength and the stress are the same column.")
    layout = Columns(grid, start, headings, sides, keys, columns.ignored, rank, next(iter(columns.problems), None), [])
    layout.covariates = columns.covariates
    layout.ignored -= layout.used
    for i in sorted(layout.used & grid.hidden_columns):
        layout.doubts.append(f"{grid.place}: the column {headings[i].text[:40] or i + 1!r} is hidden, but it was read.")
    for i in (side["value"] for side in sides.values() if rank < 2 and "value" in side):
        if re.search(r"\b(lower|upper|from|to)$", headings[i].name):
            layout.doubts.append(
                f"{grid.place}: the column {headings[i].text[:40]!r} was read as exact values, but it is headed like "
                "one end of an interval."
            )
    return layout


class _Survey:
    """Hands a header's columns out: first those that the options name, and then the rest by their headings."""

    def __init__(
        self, headings: list[Heading], below: list[Row], roles: Sequence[str], options: Options, grid: Cells
    ) -> None:
        self.headings, self.below, self.roles, self.options = headings, below, roles, options
        self.hidden, self.is_headed = grid.hidden_columns, grid.is_headed
        self.ignored = {i for name in options.ignore for i in locate(name, headings)}
        self.free = [
            i
            for i, heading in enumerate(headings)
            if i not in self.ignored and (heading.text or any(label(row[i]) for row in below if i < len(row)))
        ]
        labels, first = role_names(options), _filled(below) if len(headings) > 1 else []
        self.sorting = [i for i in self.free if any(i < len(row) and _is_among(row[i], labels) for row in first)]
        self.long = "role" in options.columns or any(headings[i].role is None for i in self.sorting)
        self.wide = not self.long and len(roles) > 1
        self.rank = 2
        self.problems: list[str] = []
        self.named: dict[str, int] = {}
        self.covariates: dict[str, int] = {}
        self.common: dict[str, int | None] = {}  # the columns that serve both roles

    def take(self, columns: list[int], what: str, key: str) -> int:
        """The first of one or more."""
        columns = [i for i in columns if i not in self.hidden] or columns
        if len(columns) > 1:
            texts = " and ".join(repr(self.headings[i].text or i + 1) for i in columns[:3])
            flag = (self.options.flag if key in (*ROLES, "by") else self.options.column)(key, "COLUMN")
            way = "Give its number." if key == "covariates" else f"Choose by name or number with {flag}."
            self.problems.append(f"more than one column could be {what}: {texts}. {way}")
        if columns[0] in self.free:
            self.free.remove(columns[0])
        return columns[0]

    def take_named(self) -> bool:
        """Whether the header has those that it cannot do without."""
        for key, name in self.options.covariates.items():
            if found := locate(name, self.headings):
                self.covariates[key] = self.take(found, repr(name), "covariates")
        for key, name in chosen_names(self.options).items():
            if self.long and key.endswith(".value") and key not in self.options.columns:
                continue  # it names a role's label
            if found := locate(name, self.headings):
                self.named[key] = self.take(found, repr(name), key.removesuffix(".value"))
            elif key.partition(".")[0] in self.roles or not key.startswith(ROLES):
                if key.endswith("value") or key == "role":
                    return False
                if len(self.roles) > 1:  # of two files, only one may be censored or in groups
                    self.problems.append(f"there is no column {name!r}. The columns are {listed(self.headings)}.")
        return True

    def keys(self) -> dict[str, int]:
        keys: dict[str, int] = {key: self.named[key] for key in ("role", "by", "component") if key in self.named}
        if self.long and "role" not in keys:
            named = [i for i in self.sorting if self.headings[i].name == "role"]
            keys["role"] = self.take(
                named or [i for i in self.sorting if i in self.free] or self.sorting, "the role", "role"
            )
        return keys

    def side(self, role: str) -> dict[str, int] | None:
        side: dict[str, int] = {field: i for field in FIELDS if (i := self._field(role, field)) is not None}
        if ("lower" in side) != ("upper" in side):
            self.free.append(side.pop("lower" if "lower" in side else "upper"))
        if "value" in side or "lower" in side:
            return side
        plain_ones = [i for i in self.free if not self.headings[i].kind]
        likely = [i for i in plain_ones if self.headings[i].role == role and not self.long]
        if ends := self._ends(likely or ([] if self.wide else self._all_numeric(plain_ones))):
            self.rank = min(self.rank, 1)
            self.common |= ends if self.long else {}
            return side | {end: self.take([i], end, end) for end, i in ends.items()}
        self.rank = min(self.rank, 1 if likely or self.long else 0)
        if not likely and not self.wide:
            likely = _numeric(plain_ones, self.headings, self.below)
        if not likely or (self.rank == 0 and not self.is_headed and not could_head(self.headings[likely[0]].text)):
            return None
        side["value"] = self.take(likely, f"the {role}", "value" if self.long else role)
        self.common["value"] = side["value"] if self.long else None
        return side

    def _all_numeric(self, columns: list[int]) -> list[int]:
        return _numeric(columns, self.headings, self.below, len(self.below)) if len(columns) > 1 else []

    def _ends(self, columns: list[int]) -> dict[str, int]:
        """If they are just two, with one name but for a word such as "from" and "to"."""
        found = [end for i in columns if (end := interval_end(self.headings[i].name))]
        if len(columns) != 2 or len(found) != 2 or found[0][1] != found[1][1] or found[0][0] == found[1][0]:
            return {}
        # Steel has a lower and an upper yield point, and neither is an interval's end.
        return (
            {}
            if re.search("yield|streckgrenze|spec|tol", found[0][1])
            else {found[0][0]: columns[0], found[1][0]: columns[1]}
        )

    def _field(self, role: str, field: str) -> int | None:
        column = self.named.get(f"{role}.{field}", self.named.get(field, self.common.get(field)))
        if column is None:
            like = [i for i in self.free if _FIELD_OF.get(kind := self.headings[i].kind or "", kind) == field]
            own = [i for i in like if self.headings[i].role == role and not self.long]
            if found := own or [i for i in like if not self.wide and self.headings[i].role is None]:
                column = self.take(found, f"the {role}'s {field}", f"{role}.{field}".removesuffix(".value"))
            self.common[field] = None if own else column
        return column


def _is_among(cell: Cell, labels: dict[str, str]) -> bool:
    return not looks_numeric(cell) and plain(label(cell)) in labels


def _filled(rows: list[Row], count: int = 3) -> list[Row]:
    """The first rows that have a number."""
    return list(itertools.islice((row for row in rows if any(map(looks_numeric, row))), count))


def _numeric(columns: list[int], headings: list[Heading], below: list[Row], count: int = 3) -> list[int]:
    """Those that hold numbers, less any that only number the rows."""
    rows = _filled(below, count)
    found = [i for i in columns if any(i < len(row) and looks_numeric(row[i]) for row in rows)]
    named = any(heading.text for heading in headings)
    return [i for i in found if not (named and _INDEX.fullmatch(headings[i].name))]


def could_head(text: str) -> bool:
    """A bad first cell, such as "n/a" or "1.5x", is not to be taken for a heading."""
    return not text or not (text.casefold() in MISSING or re.match(r"[-+.,<>~]?\s*[.,]?\d|#[A-Z]+[/!?]|inf", text))


def listed(headings: Sequence[Heading]) -> str:
    return ", ".join(repr(heading.text[:40]) for heading in headings[:12] if heading.text) or "not named"
