"""Finding a table's header, and which column holds what."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Sequence

from ssrjax._io.grids import Broken, Cell, Grid, Row
from ssrjax._io.headings import Heading, is_unit, label, plain, read_heading
from ssrjax._io.numbers import MISSING, looks_numeric
from ssrjax._io.options import FIELDS, ROLES, Options

HEADER_ROWS = 200
_FIELD_OF = {"censored": "status", "failed": "status"}
_INDEX = re.compile(r"|id|no|nr|index|row|specimen( (id|no|number))?|sample( (id|no|number))?|unnamed 0")


@dataclasses.dataclass
class Layout:
    grid: Grid
    start: int
    """How many rows come before the data."""
    headings: list[Heading]
    sides: dict[str, dict[str, int]]
    """For each role, the column of each field."""
    keys: dict[str, int]
    """The columns that sort the rows: "role", "by" and "component"."""
    spare: list[int]
    """The columns that are neither read nor ignored on purpose."""
    rank: int
    """How surely this is the header: 2 by exact names, 1 by likely ones, and 0 by position alone."""
    problem: str | None = None

    @property
    def numeric(self) -> list[int]:
        return sorted({side[f] for side in self.sides.values() for f in ("value", "lower", "upper") if f in side})

    def has_number(self, row: Row) -> bool:
        return any(looks_numeric(row[i]) for i in self.numeric if i < len(row))


def role_names(options: Options) -> dict[str, str]:
    """Each role by the label that stands for it in a long table."""
    return {plain(getattr(options, role) or role): role for role in ROLES}


def find_layouts(grids: list[Grid], roles: Sequence[str], options: Options, name: str) -> list[Layout]:
    """One for all the `roles` that the file must hold, or one each if it has a sheet named for each."""
    own = {role: [grid for grid in grids if read_heading(grid.title).role == role] for role in roles}
    if all(own.values()):
        return [_find(sheets, [role], options, name) for role, sheets in own.items()]
    return [_find(grids, roles, options, name)]


def _find(grids: list[Grid], roles: Sequence[str], options: Options, name: str) -> Layout:
    found, heads = [], []
    for grid in grids:
        heads.append(head := _head(grid))
        if layout := _in_grid(grid, head, roles, options):
            numbers = sum(map(layout.has_number, head[layout.start :]))
            width = len(layout.headings)
            regular = not any(any(map(label, row[width:])) for row in head[layout.start :])
            found.append(((numbers > 0, layout.rank, not layout.problem, regular, numbers), layout))
    if not found:
        raise ValueError(_not_found(name, heads, roles, options))
    best, layout = max(found, key=lambda item: item[0])
    sheets = [other for score, other in found if score[:2] == best[:2] and best[0] and other.grid.delimiter is None]
    if len(sheets) > 1:
        raise ValueError(
            f"There are data in both {sheets[0].grid.place} and {sheets[1].grid.place.removeprefix(name + ', ')}. "
            f"Choose one with {options.flag('sheet', 'NAME')}."
        )
    if layout.problem:
        raise ValueError(f"{layout.grid.place}: {layout.problem}")
    return layout


def _head(grid: Grid) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(Broken):  # it is reported later, if this turns out to be the way to read the file
        rows.extend(itertools.islice(grid.rows(), HEADER_ROWS))
    return rows


def _in_grid(grid: Grid, head: list[Row], roles: Sequence[str], options: Options) -> Layout | None:
    """The first likely header, unless a better one comes before any number does: a title can look like one."""
    best, above = None, []
    for i, row in enumerate(head):
        if best and best.has_number(row):
            break
        if not any(isinstance(cell, str) and re.search(r"[^\W\d]", cell) and not looks_numeric(cell) for cell in row):
            bare = len(roles) == 1 and not best and not any(_could_head(label(head[j][0])) for j in above)
            if bare and any(map(looks_numeric, row)) and not _named_later(head[i:], roles):
                return _match(grid, min(above, default=i), [""] * len(row), head[i:], roles, options)
            continue
        above.append(i)
        layout = _match(grid, i + 1, row, head[i + 1 :], roles, options)
        if layout and (not best or layout.rank >= best.rank):
            best = layout
    if best is None and any(name.isdecimal() for name in _names(options).values()):
        first = next((i for i, row in enumerate(head) if any(map(looks_numeric, row))), 0)
        return _match(grid, first, [""] * max(map(len, head[first:]), default=0), head[first:], roles, options)
    return best


def _named_later(rows: list[Row], roles: Sequence[str]) -> bool:
    """Whether a lone number is a title, such as a year, above a header."""
    following = next((row for row in rows[1:] if any(map(label, row))), ())
    return any(heading.kind == "value" and heading.role in (None, *roles) for heading in map(read_heading, following))


def _names(options: Options) -> dict[str, str]:
    chosen = {f"{role}.value": getattr(options, role) for role in ROLES if getattr(options, role)}
    return chosen | dict(options.columns) | ({"by": options.by} if options.by else {})


def _locate(name: str, headings: list[Heading]) -> list[int]:
    """By the heading as it stands, then by its name alone, and then by number."""
    exact = [i for i, heading in enumerate(headings) if heading.text == name.strip()]
    like = [i for i, heading in enumerate(headings) if plain(name) and heading.answers_to(name)]
    return exact or like or [i for i in range(len(headings)) if name.strip() == str(i + 1)]


def _match(grid: Grid, start: int, row: Row, below: list[Row], roles: Sequence[str], options: Options) -> Layout | None:
    headings, problems = list(map(read_heading, row)), []
    free = [i for i in range(len(row)) if not any(i in _locate(name, headings) for name in options.ignore)]
    free = [i for i in free if headings[i].text or any(label(each[i]) for each in below if i < len(each))]

    def one(columns: list[int], what: str, key: str) -> int | None:
        if len(columns) > 1:
            texts = " and ".join(repr(headings[i].text or i + 1) for i in columns[:3])
            flag = options.flag(key, "COLUMN") if key in (*ROLES, "by") else options.column(key, "COLUMN")
            problems.append(f"more than one column could be {what}: {texts}. Choose by name or number with {flag}.")
        if columns and columns[0] in free:
            free.remove(columns[0])
        return columns[0] if columns else None

    labels, chosen = role_names(options), {}
    sorting = [i for i in free if any(i < len(each) and _is_among(each[i], labels) for each in _filled(below))]
    long = "role" in options.columns or any(headings[i].role is None for i in sorting)
    for key, name in _names(options).items():
        if long and key.endswith(".value") and key not in options.columns:
            continue  # it names a role's label
        if (column := one(_locate(name, headings), repr(name), key.removesuffix(".value"))) is not None:
            chosen[key] = column
        elif key.partition(".")[0] in roles or not key.startswith(ROLES):
            if key.endswith("value") or key == "role":
                return None
            if len(roles) > 1 or key == "by":  # of two files, only one may be censored
                problems.append(f"there is no column {name!r}. The columns are {_listed(headings)}.")
    keys = {key: chosen[key] for key in ("role", "by", "component") if key in chosen}
    if long and "role" not in keys:
        named = [i for i in sorting if headings[i].name == "role"]
        keys["role"] = one(named or [i for i in sorting if i in free] or sorting, "the role", "role")  # type: ignore[assignment]

    wide = not long and len(roles) > 1
    sides: dict[str, dict[str, int]] = {}
    rank, common = 2, dict[str, int | None]()
    for role in roles:
        side = {}
        for field in FIELDS:
            column = chosen.get(f"{role}.{field}", chosen.get(field, common.get(field)))
            if column is None:
                like = [i for i in free if _FIELD_OF.get(headings[i].kind or "", headings[i].kind) == field]
                own = [i for i in like if headings[i].role == role and not long]
                shared = [i for i in like if not wide and headings[i].role is None]
                column = one(own or shared, f"the {role}'s {field}", f"{role}.{field}".removesuffix(".value"))
                common[field] = None if own else column
            if column is not None:
                side[field] = column
        if ("lower" in side) != ("upper" in side):
            free.append(side.pop("lower" if "lower" in side else "upper"))
        if "value" not in side and "lower" not in side:
            likely = [i for i in free if headings[i].role == role and headings[i].kind is None and not long]
            rank = min(rank, 1 if likely or long else 0)
            if not likely and not wide:
                likely = _numeric([i for i in free if not headings[i].kind], headings, below)
            if not likely or (rank == 0 and not _could_head(headings[likely[0]].text)):
                return None
            side["value"] = one(likely, f"the {role}", role if not long else "value")  # type: ignore[assignment]
            common["value"] = side["value"] if long else None
        sides[role] = side
    if (
        grid.delimiter == ""
        and re.search(r"[,;\t|]", headings[0].text.replace(headings[0].unit or "\0", ""))
        and rank < 2
    ):
        return None  # a row of several headings
    if len(headings) == 2 and is_unit(headings[1].text) and len(roles) == 1:
        rank = -1  # one heading, such as "strength, MPa"
    if wide and sides["strength"] == sides["stress"]:
        problems.append("the strength and the stress are the same column.")
    return Layout(grid, start, headings, sides, keys, sorted(set(free)), rank, problems[0] if problems else None)


def _is_among(cell: Cell, labels: dict[str, str]) -> bool:
    return not looks_numeric(cell) and plain(label(cell)) in labels


def _filled(rows: list[Row]) -> list[Row]:
    """The first few rows that have a number."""
    return list(itertools.islice((row for row in rows if any(map(looks_numeric, row))), 3))


def _numeric(columns: list[int], headings: list[Heading], below: list[Row]) -> list[int]:
    """Those that hold numbers, less any that only number the rows."""
    found = [i for i in columns if any(i < len(row) and looks_numeric(row[i]) for row in _filled(below))]
    named = any(heading.text for heading in headings)
    return [i for i in found if not (named and _INDEX.fullmatch(headings[i].name))]


def _could_head(text: str) -> bool:
    """A bad first cell, such as "n/a" or "1.5x", is not to be taken for a heading."""
    return not text or not (text.casefold() in MISSING or re.match(r"[-+.,<>~]?\s*[.,]?\d|#[A-Z]+[/!?]|inf", text))


def _listed(headings: Sequence[Heading]) -> str:
    return ", ".join(repr(heading.text[:40]) for heading in headings[:12] if heading.text) or "not named"


def _not_found(name: str, heads: list[list[Row]], roles: Sequence[str], options: Options) -> str:
    rows = [row for head in heads for row in head[:20] if any(map(label, row)) and not any(map(looks_numeric, row))]
    if not any(any(map(label, row)) for head in heads for row in head):
        return f"{name} is empty."
    widest = max(rows, key=lambda row: sum(" " not in label(cell) for cell in row), default=())
    seen = f" The columns are {_listed(list(map(read_heading, widest)))}."
    wanted = " and ".join(repr(getattr(options, role) or role) for role in roles)
    flags = " and ".join(options.flag(role, "COLUMN") for role in roles)
    if len(roles) == 1:
        return f"{name} needs a column {wanted} or 'value', or just one of numbers.{seen} Choose with {flags}."
    return (
        f"{name} needs a header with the columns {wanted}, or with 'role' and 'value'.{seen} Choose others, by name or "
        f"number, with {flags}. In a long table those give the labels, and {options.column('role', 'COLUMN')} "
        "their column."
    )
