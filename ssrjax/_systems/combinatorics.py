"""Exact facts about a structure: counts of working states, the signature, and minimal sets."""

import functools
import itertools
import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from ssrjax._math.binomials import threshold_counts
from ssrjax._systems.diagram import FAILED, WORKING, diagram
from ssrjax._systems.structure import Structure

SET_LIMIT = 200_000
_COUNTING_LIMIT = 2e11
"""Nodes times components cubed, which the bits added in counting follow."""


def can_count(structure: Structure) -> bool:
    return structure.need is not None or sum(diagram(structure).widths) * structure.size**2 <= _COUNTING_LIMIT


@functools.lru_cache(maxsize=64)
def working_counts(structure: Structure) -> tuple[int, ...]:
    """For each j, how many sets of exactly j working components make the system work."""
    if not can_count(structure):
        raise ValueError(
            "The system is too large for an exact signature: its decision diagram's nodes times its "
            f"components squared pass the limit of {_COUNTING_LIMIT:.0e}."
        )
    _, down, up, widths = diagram(structure)
    # Each state's polynomial is packed into one integer, with room for coefficients up to 2**size.
    room = structure.size // 8 + 1
    packed = [0, 1]
    for level in reversed(range(structure.size)):
        moves = zip(down[level, : widths[level]].tolist(), up[level, : widths[level]].tolist(), strict=True)
        packed = [packed[low] + (packed[high] << 8 * room) for low, high in moves]
    raw = packed[0].to_bytes(room * (structure.size + 1), "little")
    return tuple(int.from_bytes(raw[i : i + room], "little") for i in range(0, len(raw), room))


@functools.lru_cache(maxsize=64)
def log_counts(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """The logs of the counts of failed states and of working states, by number of working components."""
    if structure.need is not None:
        return threshold_counts(structure.need, structure.size)
    working = working_counts(structure)
    failed = [math.comb(structure.size, j) - count for j, count in enumerate(working)]
    return _logs(failed), _logs(working)


def _logs(values: Iterable[int]) -> np.ndarray:
    return np.array([math.log(value) if value else -np.inf for value in values])


@functools.lru_cache(maxsize=64)
def signature(structure: Structure) -> tuple[Fraction, ...]:
    k = structure.size
    if structure.need is not None:
        return (Fraction(0),) * (k - structure.need) + (Fraction(1),) + (Fraction(0),) * (structure.need - 1)
    survival = [Fraction(count, math.comb(k, j)) for j, count in enumerate(working_counts(structure))]
    return tuple(survival[k - i] - survival[k - i - 1] for i in range(k))


def minimal_sets(structure: Structure, paths: bool) -> list[tuple[int, ...]]:
    """The minimal path sets or cut sets, as sorted component numbers."""
    k, refusal = (
        structure.size,
        ValueError(
            f"The system has too many minimal {'path' if paths else 'cut'} sets to list: the limit is {SET_LIMIT:,}."
        ),
    )
    if structure.need is not None:
        members = structure.need if paths else k - structure.need + 1
        if min(members, k - members) > 20 or math.comb(k, members) > min(SET_LIMIT, 100 * SET_LIMIT // members):
            raise refusal
        return list(itertools.combinations(range(k), members))
    order, down, up, widths = diagram(structure)
    without, with_it = (down, up) if paths else (up, down)
    # A state's minimal sets, as bit masks. In a monotone structure a set that is minimal with this
    # level's component is redundant exactly if it is also minimal without it.
    sets: list[set[int]] = [set(), set()]
    sets[WORKING if paths else FAILED] = {0}
    for level in reversed(range(k)):
        bit, found = 1 << int(order[level]), []
        for a, b in zip(without[level, : widths[level]], with_it[level, : widths[level]], strict=True):
            found.append(sets[a] if a == b else sets[a] | {mask | bit for mask in sets[b] - sets[a]})
            if len(found[-1]) > SET_LIMIT:
                raise refusal
        sets = found
    return sorted((_members(mask) for mask in sets[0]), key=lambda members: (len(members), members))


def _members(mask: int) -> tuple[int, ...]:
    return tuple(i for i, bit in enumerate(reversed(bin(mask))) if bit == "1")
