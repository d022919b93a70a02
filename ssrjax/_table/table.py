"""The rows below a header, as columns of cells. None is left out unsaid."""

import collections
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ssrjax._cells.column import Cell, Column
from ssrjax._cells.grids import Remark, Row, SheetRow, unless_ruled
from ssrjax._cells.options import ROLES, Options
from ssrjax._cells.units import is_unit
from ssrjax._table.columns import Columns, role_names
from ssrjax._table.headings import label, plain

_BRACKETED = re.compile(r"[(\[][^\d)\]][^)\]]*[)\]]")


class Table:
    """A row has a number, which is the file's, and an index into the columns."""

    def __init__(self, layout: Columns, options: Options) -> None:
        self.layout, self.options = layout, options
        self.notes: list[str] = []
        """What was passed over, and surely does no harm."""
        self.warnings: list[str] = list(layout.doubts)
        self._kept = [i for i in range(len(layout.headings)) if i not in layout.ignored]
        self._passed: list[int] = []
        self.remarks: dict[int, dict[int, Remark]] = collections.defaultdict(dict)
        """By column, and then by index."""
        self.after_gap: set[int] = set()
        """The indices of the rows that follow a blank one."""
        self.prose: list[tuple[int, str]] = []
        """The titles and the comments, each with its row's number."""
        self.unit_cells: list[tuple[int, str]] = []
        """From rows of units above or below the header, each with its column."""
        self.rows, self.cells = self._gather()
        self.spare = [i for i in self.cells if i not in layout.used and has_text(self.cells[i])]
        """The columns that have something in them, but are not read."""
        self.members = self._members()
        """The indices of each role's rows."""
        self._refuse_unsure()
        self._leave_out_struck()

    def name(self, column: int) -> str:
        return self.layout.headings[column].text[:40] or str(column + 1)

    def place(self, row: int, column: int | None = None) -> str:
        return f"{self.layout.grid.place}, row {row}" + ("" if column is None else f", column {self.name(column)}")

    def note(self, text: str) -> None:
        self.notes.append(f"{self.layout.grid.place}: {text}")

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.layout.grid.place}: {text}")

    def cells_of(self, role: str, column: int) -> Column:
        return self.cells[column].take(self.members[role])

    def leave_out(self, role: str, indices: Collection[int]) -> None:
        if indices:
            self.members[role] = np.setdiff1d(self.members[role], list(indices), assume_unique=True)

    def _gather(self) -> tuple[np.ndarray, dict[int, Column]]:
        layout, rows = self.layout, enumerate(self.layout.grid.rows(), 1)
        for number, row in itertools.islice(rows, layout.start):
            if number < layout.start and not self._take_units(row):
                self.prose.append((number, _joined(row)))
            if isinstance(row, SheetRow):
                self.prose += [(number, remark.text) for remark in row.remarks.values() if remark.text]
        columns = layout.grid.columns(layout.start, len(layout.headings))
        found = self._by_column(columns) if columns else self._by_row(rows)
        if self._passed:
            self.note(f"{listed_rows(self._passed)} skipped, as comments, units or the header again.")
        return found

    def _by_column(self, columns: Sequence[Column]) -> tuple[np.ndarray, dict[int, Column]]:
        """Only the rows that do not begin with a number are looked at one by one."""
        with ThreadPoolExecutor() as pool:  # Arrow parses the numbers and codes the labels side by side
            for i in self.layout.used:
                pool.submit(getattr, columns[i], "numbers" if i in self.layout.numeric else "codes")
        first, start, dropped = columns[self.layout.numeric[0]], self.layout.start + 1, 0
        kept = first.each(_starts_as_number) if first.numbers is None else first.filled()
        for i in np.flatnonzero(~kept).tolist():
            row = [column[i] for column in columns]
            row = row if self.layout.grid.delimiter is None else list(unless_ruled(row)) or [""] * len(row)
            kept[i] = self._is_observation(row, start + i, i - dropped)
            dropped += not kept[i]
        indices = np.arange(len(kept), dtype=np.int32)[kept if dropped else np.s_[:]]
        return start + indices, {i: columns[i].take(indices) for i in self._kept}

    def _by_row(self, rows: Iterator[tuple[int, Row]]) -> tuple[np.ndarray, dict[int, Column]]:
        layout, width, hidden = self.layout, len(self.layout.headings), list[int]()
        numbers, cells = list[int](), {i: list[Cell]() for i in self._kept}
        for number, row in rows:
            remarks = row.remarks if isinstance(row, SheetRow) else {}
            if isinstance(row, SheetRow):
                if row.hidden:
                    hidden += [number] * any(map(label, row))
                    continue
                row = self._unmerged(row, number, not numbers)
            if len(row) != width:
                if any(map(label, row[width:])) and not _is_comment(row, layout):
                    comma = " Is a comma used within a number?" * (layout.grid.delimiter == ",")
                    raise ValueError(f"{self.place(number)}: it has more cells than the header.{comma}")
                row = [*row, *[""] * (width - len(row))]
            if _starts_as_number(row[layout.numeric[0]]) or self._is_observation(row, number, len(numbers)):
                for i in remarks and remarks.keys() & cells.keys():
                    self.remarks[i][len(numbers)] = remarks[i]
                numbers.append(number)
                for i, column in cells.items():
                    column.append(row[i])
        if hidden:
            self.warn(f"{listed_rows(hidden)} hidden, and so left out. To count a row, unhide it or clear the filter.")
        return np.array(numbers, np.int32), {i: Column.of(column) for i, column in cells.items()}

    def _is_observation(self, row: Row, number: int, index: int) -> bool:
        """For a row that does not start as one. Any other kind of row is accounted for."""
        if not any(map(label, row)):
            self.after_gap.add(index)
            return False
        header, comment = [heading.text for heading in self.layout.headings], _is_comment(row, self.layout)
        if not (comment or list(map(label, row[: len(header)])) == header or (not index and self._take_units(row))):
            return True
        self.prose += [(number, _joined(row))] * comment
        self._passed.append(number)
        return False

    def _unmerged(self, row: SheetRow, number: int, is_first: bool) -> Row:
        """A merged label is true of each row that it spans. A merged number may be one observation or several."""
        merged = {i for i, remark in row.remarks.items() if remark.merged}
        if not merged:
            return row
        own = ["" if i in merged else cell for i, cell in enumerate(row)]
        if is_first or not any(map(label, own)):
            return own
        for side in self.layout.sides.values():
            if numbers := merged & {i for field, i in side.items() if field != "status"}:
                raise ValueError(
                    f"{self.place(number, min(numbers))}: the cell is merged with the one above, so it is not clear "
                    "how many units its number stands for. Unmerge them, and fill in each row that is an observation."
                )
        return row

    def _take_units(self, row: Row) -> bool:
        texts = {i: text for i in self.layout.numeric if i < len(row) and (text := label(row[i])) not in ("", "-")}
        if not texts or not all(is_unit(text) or _BRACKETED.fullmatch(text) for text in texts.values()):
            return False
        self.unit_cells += [(i, label(cell)) for i, cell in enumerate(row) if i in texts or is_unit(label(cell))]
        return True

    def _members(self) -> dict[str, np.ndarray]:
        if (column := self.layout.keys.get("role")) is None:
            return dict.fromkeys(self.layout.sides, np.arange(len(self.rows), dtype=np.int32))
        names, cells = role_names(self.options), self.cells[column]
        roles = cells.mapped(lambda cell: names.get(plain(label(cell)), ""))
        for i in np.flatnonzero(~roles.filled())[:1]:
            raise ValueError(
                f"{self.place(self.rows[i], column)}: {label(cells[i])[:40]!r} is neither "
                f"{' nor '.join(map(repr, names))}. If the row is a summary or a note, remove it. Other labels "
                f"need {self.options.flag('strength', 'LABEL')} and {self.options.flag('stress', 'LABEL')}."
            )
        members = {role: np.flatnonzero(roles.each(role.__eq__)) for role in ROLES}
        if others := [role for role in ROLES if len(members[role]) and role not in self.layout.sides]:
            self.note(f"not used: the rows of the {others[0]}.")
        return {role: members[role] for role in self.layout.sides}

    def _refuse_unsure(self) -> None:
        for column in self.layout.numeric:
            for i in (i for i, remark in self.remarks.get(column, {}).items() if remark.unsure):
                raise ValueError(
                    f"{self.place(self.rows[i], column)}: a conditional format may strike the cell out or change what "
                    "it shows, by a rule that is not a comparison with a fixed number. Remove the rule. Mark each "
                    "survivor in a status column, and delete or strike out any value that does not count."
                )

    def _leave_out_struck(self) -> None:
        why = {(c, i): r.left_out for c, remarks in self.remarks.items() for i, r in remarks.items() if r.left_out}
        left_out = set[int]()
        for role, side in self.layout.sides.items() if why else ():
            numbers, members, dropped = self.layout.numeric_of(role), set(self.members[role].tolist()), set[int]()
            for (column, i), reason in why.items():
                filled = [c for c in numbers if label(self.cells[c][i])]
                if i not in members or column not in (*side.values(), *self.layout.keys.values()):
                    continue
                if all((c, i) in why for c in filled):
                    dropped.add(i)
                elif reason == "struck out" or column in numbers:  # a format often hides the 0 of a flag
                    raise ValueError(
                        f"{self.place(self.rows[i], column)}: the cell is {reason}, but the rest of the observation "
                        "is not. Correct the cell, or strike out the whole row."
                    )
            for reason in sorted({why[c, i] for c in numbers for i in dropped if (c, i) in why}):
                rows = [self.rows[i] for i in sorted(dropped) if any(why.get((c, i)) == reason for c in numbers)]
                self.warn(f"{listed_rows(rows)} left out of the {role}, since the value is {reason}.")
            self.leave_out(role, dropped)
            left_out |= dropped
        if partly := sorted({i for (_, i), reason in why.items() if reason == "struck out"} - left_out):
            self.warn(f"{listed_rows([self.rows[i] for i in partly])} read, though a cell there is struck out.")


def _joined(row: Row) -> str:
    return " ".join(filter(None, map(label, row)))


def _is_comment(row: Row, layout: Columns) -> bool:
    marked = bool(re.match(r"#+(\s|$)|#[a-z#]|// ", label(row[0]))) and not re.fullmatch("#{3,}", label(row[0]))
    return marked and (0 in layout.numeric or not layout.has_number(row))


def _starts_as_number(cell: Cell) -> bool:
    return isinstance(cell, float) or cell[:1].isdigit()


def has_text(cells: Column) -> bool:
    return any(map(label, cells.distinct)) if cells.numbers is None else bool(cells.filled().any())


def are_counts(cells: Column) -> bool:
    """Whether they are whole numbers that do not just number the rows."""
    if not all(text.isdecimal() and len(text) < 16 for text in map(label, cells.distinct) if text):
        return False
    numbers = (numbers := cells.each(lambda cell: int(label(cell) or -1), np.int64))[numbers >= 0]
    is_numbering = len(numbers) >= 3 and ((np.diff(numbers) == 1) | (numbers[1:] == numbers[0])).all()
    return not is_numbering or bool(np.ptp(numbers) < 2)


def listed_rows(numbers: Sequence[int] | np.ndarray) -> str:
    listed = ", ".join(map(str, numbers[:5])) + (f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else "")
    return f"row {listed} was" if len(numbers) == 1 else f"rows {listed} were"
