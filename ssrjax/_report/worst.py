"""The groups of a fleet that matter most."""

import dataclasses

import numpy as np

from ssrjax._core.types import ArrayLike
from ssrjax._report.analysis import Analysis

WORST = 100
"""How many groups a report lists."""


def worst_first(failure: ArrayLike, count: int) -> np.ndarray:
    """The places of that many groups. One without an estimate may be the worst of all, but comes last."""
    return np.argsort(-np.nan_to_num(np.asarray(failure, float), nan=-1), kind="stable")[:count]


def worst_of(analysis: Analysis, count: int) -> Analysis:
    """With the rows of those groups alone. The first system ranks them."""
    systems = len(analysis.request.systems)
    places = worst_first([row["failure_probability"] for row in analysis.rows[::systems]], count)
    return dataclasses.replace(analysis, rows=[analysis.rows[i * systems + j] for i in places for j in range(systems)])


def which_shown(count: int, total: int) -> str:
    return (
        f"These are the {min(count, total):,} of {total:,} groups whose estimates of 1 - R are highest. A group with "
        "few values may be among them, or not, by chance."
    )
