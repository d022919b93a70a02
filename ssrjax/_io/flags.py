"""A column that says which units failed."""

import re
from collections.abc import Sequence

import numpy as np

from ssrjax._cells.column import Cell, Column
from ssrjax._cells.options import Options
from ssrjax._cells.sheet import UNCALCULATED
from ssrjax._cells.words import FAILED, NO, RIGHT, YES, outcome, says_survived
from ssrjax._table.headings import Heading, label
from ssrjax._table.numbers import Locate

_MOST_CODES = 50


def code_of(cell: Cell) -> str:
    return re.sub(r"(?<=\d)[.,]0*$", "", label(cell).casefold())


class StatusColumn:
    """What each cell of one side's status column means."""

    def __init__(self, cells: Column, heading: Heading, locate: Locate, options: Options) -> None:
        self.cells, self.heading, self.locate, self.options = cells, heading, locate, options
        self.notes: list[str] = []
        self.warnings: list[str] = []
        codes = {cell: code_of(cell) for cell in cells.distinct[: _MOST_CODES + 1]}
        self._ignore = options.flag("ignore", heading.text)
        if len(codes) > _MOST_CODES:
            raise ValueError(
                f"{locate(0)}: the column has too many codes for a status. If it is not one, give {self._ignore}."
            )
        self.first = {codes[cells[i]]: i for i in reversed(cells.first_rows.tolist())}
        self.seen = sorted(self.first, key=self.first.__getitem__)
        meaning = self._meanings()
        for code in self.seen:
            if code not in meaning:
                raise ValueError(f"{locate(self.first[code])}: {self._problem(code)}.")
        self.outcomes = cells.each(lambda cell: meaning[codes[cell]], np.int8)
        """FAILED, RIGHT or LEFT for each cell."""

    def _shown(self, codes: Sequence[str]) -> str:
        return ", ".join(repr(label(self.cells[self.first[code]])[:40]) for code in codes)

    def _meanings(self) -> dict[str, int]:
        seen, heading = self.seen, self.heading
        meaning = {code: found for code in seen if (found := outcome(code)) is not None}
        if self.options.failure_codes:
            meaning = self._by_failure_codes(meaning)
        elif heading.kind in ("censored", "failed") and not heading.unit:  # a note in brackets may say the opposite
            yes, no = (RIGHT, FAILED) if heading.kind == "censored" else (FAILED, RIGHT)
            meaning |= {code: yes for code in seen if code in YES} | {code: no for code in seen if code in NO}
            if "t" in seen:
                meaning["f"] = no
            elif heading.kind == "failed" and set(seen) <= {"f", ""}:  # false, or failed?
                meaning.pop("f", None)
        elif "t" in seen:
            meaning.pop("f", None)
        if "" in seen and FAILED not in meaning.values():  # only the censored units are marked
            meaning[""] = FAILED
        if not self.options.failure_codes and meaning.get("s") == meaning.get("c") == RIGHT:
            self.warnings.append(
                f"both {self._shown(['s', 'c'])} were taken for survivors, as suspended and censored. If one is a "
                f"way to fail, give {self.options.flag('failure_code', 'CODE')} for each such way."
            )
        return meaning

    def _by_failure_codes(self, known: dict[str, int]) -> dict[str, int]:
        """Every other code is a survivor, unless it is a word for a failure."""
        given = set(map(code_of, self.options.failure_codes))
        failures = given.union(*(group for group in (YES, NO) if len(given) == 1 and given <= group))
        opposite = NO | {"f"} if failures >= YES else YES if failures >= NO else {"s", "c"} if given == {"f"} else set()
        meaning = {code: RIGHT for code in self.seen if code and code != UNCALCULATED}
        meaning |= {code: found for code, found in known.items() if code != "f" or not (failures & (YES | NO))}
        meaning |= {code: FAILED for code in self.seen if code in failures}
        if wrong := [code for code in self.seen if code in given and known.get(code) == RIGHT and says_survived(code)]:
            raise ValueError(
                f"{self.locate(self.first[wrong[0]])}: {self._shown(wrong[:1])} says that the unit survived, so it "
                f"cannot be the code of a failure. Leave it out of {self.options.name('failure_code')}."
            )
        survivors = [code for code in self.seen if meaning.get(code) == RIGHT]
        if survivors:
            said = f"{self._shown(survivors)} {'was' if len(survivors) == 1 else 'were'} taken for survivors."
            if all(code in opposite or (len(code) > 1 and known.get(code) == RIGHT) for code in survivors):
                self.notes.append(said)
            else:
                self.warnings.append(
                    f"{said} If one is a failure, give it too with {self.options.name('failure_code')}."
                )
        contrary = {"censored": YES, "failed": NO}.get(self.heading.kind or "", frozenset())
        if not self.heading.unit and (against := [code for code in self.seen if code in failures & contrary]):
            self.warnings.append(
                f"{self._shown(against)} was taken for a failure, though the heading says the opposite."
            )
        return meaning

    def _problem(self, code: str) -> str:
        if not code:
            return "the cell is empty, so it is not known whether the unit failed"
        if code == UNCALCULATED:
            return f"it is {UNCALCULATED}. To calculate it, open the workbook and save it"
        # No code is suggested, since a wrong guess would turn the survivors into failures.
        return (
            f"{self._shown([code])} could mean a failure or a suspension. The column has {self._shown(self.seen[:8])}. "
            f"Give {self.options.flag('failure_code', 'CODE')}, with each code that means a failure, or if the column "
            f"is about something else, {self._ignore}"
        )
