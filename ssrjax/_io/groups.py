"""Whether an unread column splits the rows into groups that plainly differ, and so must not be pooled."""

from collections.abc import Mapping

import numpy as np

from ssrjax._cells.column import Column, joint_codes
from ssrjax._io.conditions import BATCH
from ssrjax._io.observations import Observations
from ssrjax._table.headings import label
from ssrjax._table.table import Table

_SURE = 3.3
"""The normal score that the analysis of variance must pass. Like groups do so once in 2,000 tables."""
_MATTERS = 0.25
"""And some group must surely be this many standard deviations from the others."""
_FOR_SCATTER = 8
"""The fewest units whose scatter is compared."""


def refuse_unlike_groups(table: Table, sides: Mapping[str, Observations], column: int, argument: str) -> None:
    """`argument` is how an option names the column."""
    options = table.options
    texts = table.cells[column].mapped(label)
    for role, side in sides.items():
        labels = texts if len(side.rows) == len(texts) else texts.take(np.searchsorted(table.rows, side.rows))
        values = np.where(np.isfinite(side.lower), side.lower, side.upper)
        weights = np.ones(len(values)) if side.counts is None else side.counts * 1.0
        groups, used = labels.codes, np.isfinite(values) & (weights > 0)
        if not 1 < groups.max() + 1 <= 2 * used.sum() / 3:
            continue
        if _differ(values[used], weights[used], groups[used], _strata(side, groups)[used]):
            means = _means(values[used], weights[used], groups[used])
            names = labels.each(str, object)[used]
            ends = " and ".join(f"{means[i]:.4g} for {names[i][:40]!r}" for i in (means.argmin(), means.argmax()))
            raise ValueError(
                f"{table.layout.grid.place}: the column {table.name(column)!r} splits the {role} into groups that "
                f"plainly differ, with means of {ends}. A bound for them all together would not hold for each. To keep "
                f"them apart, give {options.flag('by', argument)}. To pool them all the same, give "
                f"{options.flag('ignore', argument)}."
            )


def _codes(*columns: Column | np.ndarray) -> np.ndarray:
    return joint_codes(len(columns[0]), columns)


def _strata(side: Observations, groups: np.ndarray) -> np.ndarray:
    """The sets of rows that the analysis already keeps apart. Batches do not excuse groups of several batches each."""
    apart: dict[str, Column | np.ndarray] = {**side.labels, **side.covariates}
    if (batches := apart.get(BATCH)) is not None and _codes(batches, groups).max() == _codes(
        batches
    ).max() > groups.max():
        del apart[BATCH]
    return _codes(np.zeros(len(groups)), *apart.values())


def _means(x: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """That of each row's group."""
    return np.bincount(codes, weights * x)[codes] / np.bincount(codes, weights)[codes]


def _differ(values: np.ndarray, weights: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> bool:
    """In level or in scatter. Positive values must differ in their logs too, so that a long tail is not mistaken."""
    cells = _codes(strata, groups)
    scales = [values, *([np.log(values)] if (values > 0).all() else [])]
    if all(_score(x, weights, cells, strata) > _SURE for x in scales):
        return True
    large = np.bincount(cells, weights)[cells] >= _FOR_SCATTER
    gaps = (np.sqrt(np.abs(x - _means(x, weights, cells)))[large] for x in scales)
    return all(_score(x, weights[large], cells[large], strata[large]) > _SURE + 1 for x in gaps)


def _score(x: np.ndarray, weights: np.ndarray, cells: np.ndarray, strata: np.ndarray) -> float:
    """The normal score of the F ratio within the strata, by Paulson's formula, or 0 if no difference matters."""
    count = len(np.unique(cells))
    between, within = count - len(np.unique(strata)), weights.sum() - count
    if between < 1 or within < 3:
        return 0.0
    own = _means(x, weights, cells)
    gaps, spread = own - _means(x, weights, strata), np.sqrt((weights * (x - own) ** 2).sum() / within)
    sizes, whole = (np.bincount(codes, weights)[codes] for codes in (cells, strata))
    rest = np.maximum(1 - sizes / whole, 1e-9)
    beyond_chance = np.abs(gaps) / rest - 2 * spread / np.sqrt(sizes * rest)
    if spread <= 1e-12 * np.abs(x).max() or beyond_chance.max() < _MATTERS * spread:  # the first: it follows the value
        return 0.0
    ratio, a, b = np.cbrt((weights * gaps**2).sum() / between / spread**2), 2 / (9 * between), 2 / (9 * within)
    return float(((1 - b) * ratio - (1 - a)) / np.sqrt(a + b * ratio**2))
