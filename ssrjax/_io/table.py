"""The rows below a header. None is left out unsaid, and no column that changes their meaning is overlooked."""

import collections
import itertools
import re
from collections.abc import Sequence

from ssrjax._io.columns import Columns, role_names
from ssrjax._io.grids import Cell, Row
from ssrjax._io.headings import is_unit, label, plain, unit_key
from ssrjax._io.options import ROLES, Options

_SUMMARY = re.compile(
    r"(grand |sub ?)?totals?|sum|summe|mean|average|avg|median|std( ?dev)?|stdev|sd|standard deviation|cv|cov|"
    r"min(imum)?|max(imum)?|count|mittelwert|moyenne"
)


class Table:
    """The columns that matter, below the header. `notes` gathers what was passed over."""

    def __init__(self, layout: Columns, options: Options) -> None:
        self.layout, self.options, self.notes = layout, options, list[str]()
        self.units = {i: heading.unit for i, heading in enumerate(layout.headings) if heading.unit}
        watched = [i for i in layout.spare if layout.headings[i].kind or layout.headings[i].name == "unit"]
        used = {*layout.keys.values(), *(i for side in layout.sides.values() for i in side.values())}
        self.cells: dict[int, list[Cell]] = {i: [] for i in (*used, *watched)}
        self.rows: list[int] = []
        self._gather()
        self._check_spare(watched)

    def place(self, row: int, column: int | None = None) -> str:
        name = "" if column is None else f", column {self.layout.headings[column].text[:40] or column + 1}"
        return f"{self.layout.grid.place}, row {row}{name}"

    def _gather(self) -> None:
        layout, width, passed = self.layout, len(self.layout.headings), []
        last: collections.deque[tuple[int, Row]] = collections.deque(maxlen=30)
        header, first = [heading.text for heading in layout.headings], layout.numeric[0]
        columns = [(i, cells.append) for i, cells in self.cells.items()]
        for number, row in itertools.islice(enumerate(layout.grid.rows(), 1), layout.start, None):
            if len(row) != width:
                if any(map(label, row[width:])) and not _is_comment(row, layout):
                    raise ValueError(
                        f"{self.place(number)}: it has more cells than the header. Is a comma used within a number?"
                    )
                row = [*row[:width], *[""] * (width - len(row))]
            if not (isinstance(cell := row[first], float) or cell[:1].isdigit()):
                if not any(map(label, row)):
                    continue
                if _is_comment(row, layout) or list(map(label, row)) == header or self._take_units(row):
                    passed.append(number)
                    continue
            self.rows.append(number)
            last.append((number, row))
            for i, append in columns:
                append(row[i])
        if passed:
            self.notes.append(
                f"{layout.grid.place}: {listed_rows(passed)} skipped, as comments, units or the header again."
            )
        self._check_summary(list(last))

    def _take_units(self, row: Row) -> bool:
        texts = {i: label(row[i]) for i in self.layout.numeric if label(row[i])}
        bracketed = re.compile(r"[(\[][^\d)\]][^)\]]*[)\]]").fullmatch
        texts = {i: text for i, text in texts.items() if text != "-"}
        if self.rows or not texts or not all(is_unit(text) or bracketed(text) for text in texts.values()):
            return False
        self.units |= {i: text.strip("()[] ") for i, text in texts.items()}
        return True

    def _check_summary(self, last: list[tuple[int, Row]]) -> None:
        for i in self.layout.spare:
            words = [plain(label(row[i])) for _, row in last]
            for (number, row), word in list(zip(last, words, strict=True))[-10:]:
                if _SUMMARY.fullmatch(word) and words.count(word) == 1 and self.layout.has_number(row):
                    ignore = self.options.flag("ignore", self.layout.headings[i].text or str(i + 1))
                    raise ValueError(
                        f"{self.place(number)}: {label(row[i])!r} looks like a summary of the rows above. Remove the "
                        f"row, or if it is an observation, give {ignore}."
                    )

    def _check_spare(self, watched: list[int]) -> None:
        """A column that is not read must not be one that changes what the others mean."""
        layout, options = self.layout, self.options
        wide = len(layout.sides) > 1 and "role" not in layout.keys
        for i in watched:
            heading, texts = layout.headings[i], set(map(label, self.cells[i])) - {""}
            ignore = options.flag("ignore", heading.text)
            if heading.name in ("unit", "units") and texts and all(map(is_unit, texts)):
                if len(set(map(unit_key, texts))) > 1:
                    raise ValueError(f"{layout.grid.place} gives different units, {sorted(texts)[:4]}. Convert them.")
                self.units |= dict.fromkeys(layout.numeric, min(texts))
                layout.spare.remove(i)
            elif wide and not heading.role and re.search("censor|status|suspen|event|count|freq", heading.name):
                key = "count" if heading.kind == "count" else "status"
                raise ValueError(
                    f"{layout.grid.place} has a column {heading.text!r}, which could be about either side. Give "
                    f"{options.column(f'strength.{key}', heading.text)}, the same for the stress, or {ignore}."
                )
            elif not wide and heading.kind == "number" and are_counts(self.cells[i]) and texts - {"1"}:
                raise ValueError(
                    f"{layout.grid.place} has a column {heading.text!r}, which could count the units in each row. "
                    f"Give {options.column('count', heading.text)} or {ignore}."
                )
        if names := [repr(layout.headings[i].text[:40] or i + 1) for i in layout.spare]:
            self.notes.append(f"{layout.grid.place}: not used: {', '.join(names[:12])}{', ...' * (len(names) > 12)}.")

    def members(self) -> dict[str, Sequence[int]]:
        """Each role's rows, as indices into the columns."""
        if (column := self.layout.keys.get("role")) is None:
            return dict.fromkeys(self.layout.sides, range(len(self.rows)))
        names, members = role_names(self.options), {role: list[int]() for role in ROLES}
        roles = {cell: names.get(plain(label(cell))) for cell in set(self.cells[column])}
        for i, cell in enumerate(self.cells[column]):
            if (role := roles[cell]) is None:
                raise ValueError(
                    f"{self.place(self.rows[i], column)}: {label(cell)[:40]!r} is neither "
                    f"{' nor '.join(map(repr, names))}. Other labels need {self.options.flag('strength', 'LABEL')} "
                    f"and {self.options.flag('stress', 'LABEL')}."
                )
            members[role].append(i)
        if others := [role for role in ROLES if members[role] and role not in self.layout.sides]:
            self.notes.append(f"{self.layout.grid.place}: not used: the rows of the {others[0]}.")
        return {role: members[role] for role in self.layout.sides}


def _is_comment(row: Row, layout: Columns) -> bool:
    marked = bool(re.match(r"#+(\s|$)|#[a-z#]|// ", label(row[0]))) and not re.fullmatch("#{3,}", label(row[0]))
    return marked and (0 in layout.numeric or not layout.has_number(row))


def are_counts(cells: list[Cell]) -> bool:
    """Whether they are whole numbers that do not just number the rows."""
    texts = [text for text in map(label, cells) if text]
    if not all(text.isdecimal() and len(text) < 16 for text in texts):
        return False
    numbers = list(map(int, texts))
    return (
        len(numbers) < 3
        or not all(b in (a + 1, numbers[0]) for a, b in itertools.pairwise(numbers))
        or len(set(numbers)) < 3
    )


def listed_rows(numbers: Sequence[int]) -> str:
    listed = ", ".join(map(str, numbers[:5])) + (f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else "")
    return f"row {listed} was" if len(numbers) == 1 else f"rows {listed} were"
