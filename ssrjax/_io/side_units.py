"""Each side's unit, from wherever a file gives it. Sides in unlike units are refused."""

import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ssrjax._cells.number_formats import PERCENT
from ssrjax._cells.options import ROLES, Options
from ssrjax._cells.units import Unit, as_unit, is_sure_unit, is_unit, mentions, normal
from ssrjax._io.observations import Observations
from ssrjax._table.headings import Heading, label, read_heading
from ssrjax._table.numbers import looks_numeric
from ssrjax._table.table import Table

_UNIT_HEADING = re.compile(r"\b(units?|uom|einheit(en)?|unit[éeà]s?|unidade?s?|eenheid|enhet|jednostka)\b|単位|单位")
_DECLARES = re.compile(r"(\b(in|en|em|units?|einheit)\W*|[(\[:=/]\s*)$", re.IGNORECASE)
_LOADS = ("force", "pressure", "moment", "line load", "")
"""A title may well give a specimen's length or age, so only these kinds are taken from prose."""
_FAR_APART = 30


class Claim(NamedTuple):
    unit: Unit
    place: str
    firm: bool = True
    """False for a word in a title or a file's name, unless it is written as units are: "in kN", or "(kN)"."""


class SideUnits(NamedTuple):
    own: Claim | None
    """From the side's own heading, cells or column of units."""
    around: list[Claim]
    """From titles, comments, and the names of the sheet and the file."""

    @property
    def text(self) -> str | None:
        return self.own.unit.text if self.own and self.own.unit.sure else None


def side_units(table: Table, file: str) -> dict[str, SideUnits]:
    """A column of units is taken out of the table's spare ones."""
    columns, found = dict(_unit_columns(table)), {}
    table.spare = [column for column in table.spare if column not in columns]
    for role in table.layout.sides:
        claims = list(_own_claims(table, role, [column for column, roles in columns.items() if role in roles]))
        if any(claim.unit.text == PERCENT for claim in claims):  # a heading's % says no more than the format does
            claims = [claim for claim in claims if claim.unit.text != "%"]
        claims.sort(key=lambda claim: (claim.unit.kind is None, not claim.unit.sure))
        for claim in claims[1:]:
            if claim.unit.sure and claim.unit.kind is not None and not claim.unit.same_as(claims[0].unit):
                raise ValueError(f"The {role} is given in different units: {_both(claims[0], claim)}. Convert them.")
        found[role] = SideUnits(next(iter(claims), None), list(_claims_around(table, role, file)))
    return found


def _heading_unit(heading: Heading) -> Unit | None:
    found = [unit for _, unit in mentions(heading.text)]
    sure = [unit for unit in found if unit.sure]
    if heading.unit and ((given := as_unit(heading.unit)).kind is not None or not sure):
        outside = [unit.size for _, unit in mentions(heading.text.replace(heading.unit, "")) if unit.kind == ""]
        return given._replace(text=heading.text, size=given.size * outside[0]) if outside else given
    return next(reversed(sure or found), None)


def _own_claims(table: Table, role: str, unit_columns: list[int]) -> Iterator[Claim]:
    members = set(table.members[role].tolist()) if any(table.remarks.values()) else set()
    numeric = table.layout.numeric_of(role)
    entry = [column for field, column in table.layout.sides[role].items() if field == "entry"]
    for column in [*numeric, *entry]:
        place = f"{table.layout.grid.place}, column {table.name(column)}"
        if unit := _heading_unit(table.layout.headings[column]):
            yield Claim(unit, place)
        yield from (Claim(as_unit(text), place) for i, text in table.unit_cells if i == column)
        formats = {r.unit: i for i, r in reversed(table.remarks.get(column, {}).items()) if r.unit and i in members}
        for text, i in formats.items():
            unit = Unit(PERCENT, "share") if text == PERCENT else as_unit(text)
            yield Claim(unit, f"the number format of {table.place(table.rows[i], column)}")
    for column in unit_columns:
        filled = table.members[role][np.any([table.cells_of(role, c).filled() for c in numeric], 0)]
        texts = table.cells[column].take(filled).mapped(label)
        firsts = zip(filled[texts.first_rows], map(str, texts.distinct), strict=True)
        claims = [Claim(as_unit(text), table.place(table.rows[i], column)) for i, text in firsts if text]
        if other := next((claim for claim in claims if not claim.unit.same_as(claims[0].unit)), None):
            raise ValueError(f"The {role} is given in different units: {_both(claims[0], other)}. Convert them.")
        yield from claims[:1]


def _unit_columns(table: Table) -> Iterator[tuple[int, list[str]]]:
    """Each, with the roles that it is for."""
    layout = table.layout
    columns = [column for column in table.spare if _holds_units(table, column)]
    in_order = sorted(layout.sides, key=layout.numeric_of)
    for position, column in enumerate(columns):
        if role := layout.headings[column].role:
            yield column, [role]
        elif layout.wide and len(columns) == len(in_order):
            yield column, [in_order[position]]
        else:
            yield column, in_order


def _holds_units(table: Table, column: int) -> bool:
    distinct = table.cells[column].distinct
    texts = set(map(label, distinct)) - {""} if len(distinct) <= 20 else set()
    if not texts or any(map(looks_numeric, texts)):
        return False
    if column - 1 in table.spare and not any(as_unit(text).kind in _LOADS for text in texts):
        before = table.cells[column - 1]
        if (
            any(map(looks_numeric, (before[i] for i in range(min(len(before), 10)))))
            and column + 1 not in table.layout.numeric
        ):
            return False  # the unit of some other quantity
    if _UNIT_HEADING.search(table.layout.headings[column].name):
        one_each = all(len(set(table.cells_of(role, column).distinct) - {""}) <= 1 for role in table.layout.sides)
        return one_each or any(map(is_sure_unit, texts))
    return all(map(is_unit, texts)) and any(is_sure_unit(text) and text not in ("N", "bar") for text in texts)


def _claims_around(table: Table, role: str, file: str) -> Iterator[Claim]:
    grid = table.layout.grid
    texts = [(table.place(number), text) for number, text in table.prose[:500]]
    for place, text in [
        *texts,
        (f"the name of {grid.place}", grid.title),
        (f"the name of {file}", PurePath(file).stem),
    ]:
        text = normal(text)
        for start, unit in mentions(text):
            named = [about for word in re.findall(r"[^\W\d_]+", text[:start]) if (about := read_heading(word).role)]
            firm = bool(_DECLARES.search(text[:start]))
            mine = not named or named[-1] == role or len(table.layout.sides) == 1
            if mine and unit.sure and unit.kind in _LOADS and (firm or (unit.kind and unit.text.lower() != "bar")):
                yield Claim(unit, place, firm)


def _both(first: Claim, second: Claim) -> str:
    return " and ".join(f"{claim.unit.text[:40]!r} ({claim.place})" for claim in (first, second))


def _chosen(side: SideUnits) -> Claim | None:
    """Its own unit, or else the one that the prose around it agrees on."""
    around = [claim for claim in side.around if claim.firm] or side.around
    if not around or any(not claim.unit.same_as(around[0].unit) for claim in around):
        return side.own
    return side.own if side.own and side.own.unit.sure and side.own.unit.kind is not None else around[0]


def compare(units: Mapping[str, SideUnits], sides: Mapping[str, Observations], options: Options) -> list[str]:
    """Refuse sides that surely differ, and return the warnings."""
    warnings = []
    for role, (own, around) in units.items():
        for claim in around if own else ():
            if own and claim.firm and claim.unit.kind == own.unit.kind and not claim.unit.same_as(own.unit):
                warnings.append(f"The {role} has two units, {_both(own, claim)}. The first was taken to hold.")
    if len(units) < 2:
        return warnings
    first, second = claims = [_chosen(units[role]) for role in ROLES]
    given = [claim for claim in claims if claim]
    if len(given) == 1 and given[0].unit.kind == "" and given[0] in (side.own for side in units.values()):
        raise ValueError(
            f"The strength and the stress have different units: only one has the factor {given[0].unit.text!r} "
            f"({given[0].place}). Convert it, or write the factor on both."
        )
    if first and second:
        if first.unit.same_as(second.unit):
            return warnings
        said = f"The strength and the stress have different units, {_both(first, second)}."
        known = first.unit.kind is not None and second.unit.kind is not None
        stated = all(claim is units[role].own and claim.unit.sure for role, claim in zip(ROLES, given, strict=True))
        if known and (stated or (first.unit.kind == second.unit.kind and first.firm and second.firm)):
            raise ValueError(f"{said} Convert one.")
        if stated and not (options.strength and options.stress):
            flags = " and ".join(map(options.name, ROLES))
            raise ValueError(f"{said} Convert one. If these are not units, name both columns with {flags}.")
        if first.unit.sure and second.unit.sure:
            warnings.append(f"{said.replace('have', 'may have', 1)} They were compared as they stand.")
    return warnings + _far_apart(sides)


def _typical(side: Observations) -> float:
    some = np.s_[:: len(side.rows) // 10**5 + 1]
    return float(np.median(np.where(np.isfinite(side.lower[some]), side.lower[some], side.upper[some])))


def _far_apart(sides: Mapping[str, Observations]) -> list[str]:
    strength, stress = (_typical(sides[role]) for role in ROLES)
    if min(strength, stress) <= 0 or max(strength, stress) <= _FAR_APART * min(strength, stress):
        return []
    return [
        f"A typical strength is {strength:.4g} and a typical stress is {stress:.4g}. Check that they are in the same "
        "unit, since the data do not say."
    ]
