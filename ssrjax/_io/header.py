"""Finding a table's header: in which way of reading the file, and in which row."""

import contextlib
import itertools
import re
from collections.abc import Sequence

from ssrjax._io.columns import Columns, chosen_names, could_head, listed, match_columns
from ssrjax._io.grids import Broken, Cells, Row
from ssrjax._io.headings import label, read_heading
from ssrjax._io.numbers import looks_numeric
from ssrjax._io.options import Options

HEADER_ROWS = 200


def find_layouts(grids: list[Cells], roles: Sequence[str], options: Options, name: str) -> list[Columns]:
    """One for all the `roles` that the file must hold, or one each if it has a sheet named for each."""
    own = {role: [grid for grid in grids if read_heading(grid.title).role == role] for role in roles}
    if all(own.values()):
        return [_find(sheets, [role], options, name) for role, sheets in own.items()]
    return [_find(grids, roles, options, name)]


def _find(grids: list[Cells], roles: Sequence[str], options: Options, name: str) -> Columns:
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


def _head(grid: Cells) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(Broken):  # it is reported later, if this turns out to be the way to read the file
        rows.extend(itertools.islice(grid.rows(), HEADER_ROWS))
    return rows


def _in_grid(grid: Cells, head: list[Row], roles: Sequence[str], options: Options) -> Columns | None:
    """The first likely header, unless a better one comes before any number does: a title can look like one."""
    best: Columns | None = None
    above: list[int] = []
    for i, row in enumerate(head):
        if best and best.has_number(row):
            break
        if not any(isinstance(cell, str) and re.search(r"[^\W\d]", cell) and not looks_numeric(cell) for cell in row):
            bare = len(roles) == 1 and not best and not any(could_head(label(head[j][0])) for j in above)
            if bare and any(map(looks_numeric, row)) and not _named_later(head[i:], roles):
                return match_columns(grid, min(above, default=i), [""] * len(row), head[i:], roles, options)
            continue
        above.append(i)
        layout = match_columns(grid, i + 1, row, head[i + 1 :], roles, options)
        if layout and (not best or layout.rank >= best.rank):
            best = layout
    if best is None and any(name.isdecimal() for name in chosen_names(options).values()):
        first = next((i for i, row in enumerate(head) if any(map(looks_numeric, row))), 0)
        return match_columns(grid, first, [""] * max(map(len, head[first:]), default=0), head[first:], roles, options)
    return best


def _named_later(rows: list[Row], roles: Sequence[str]) -> bool:
    """Whether a lone number is a title, such as a year, above a header."""
    following = next((row for row in rows[1:] if any(map(label, row))), ())
    return any(heading.kind == "value" and heading.role in (None, *roles) for heading in map(read_heading, following))


def _not_found(name: str, heads: list[list[Row]], roles: Sequence[str], options: Options) -> str:
    rows = [row for head in heads for row in head[:20] if any(map(label, row)) and not any(map(looks_numeric, row))]
    if not any(any(map(label, row)) for head in heads for row in head):
        return f"{name} is empty."
    widest = max(rows, key=lambda row: sum(" " not in label(cell) for cell in row), default=())
    seen = f" The columns are {listed(list(map(read_heading, widest)))}."
    wanted = " and ".join(repr(getattr(options, role) or role) for role in roles)
    flags = " and ".join(options.flag(role, "COLUMN") for role in roles)
    if len(roles) == 1:
        return f"{name} needs a column {wanted} or 'value', or just one of numbers.{seen} Choose with {flags}."
    return (
        f"{name} needs a header with the columns {wanted}, or with 'role' and 'value'.{seen} Choose others, by name or "
        f"number, with {flags}. In a long table those give the labels, and {options.column('role', 'COLUMN')} "
        "their column."
    )
