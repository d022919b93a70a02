"""A structure function as a flat list of gates, so that no depth of nesting needs recursion."""

import collections
import dataclasses
import functools
from typing import NamedTuple

PART_LIMIT = 100_000
INPUT_LIMIT = 1_000_000


class Gate(NamedTuple):
    """A block. Input i is component i if i < size, and otherwise the output of gate i - size."""

    inputs: tuple[int, ...]
    need: int = 0
    """It works when this many inputs do, unless it is a network."""
    edges: tuple[tuple[int, int], ...] = ()
    """If it is a network, each input's two ends. It works when node 0 is joined to node 1."""

    def sweep(self) -> dict[int, int]:
        """The nodes that a breadth-first search from the source reaches, each with its turn."""
        neighbours = collections.defaultdict(list)
        for a, b in self.edges:
            neighbours[a].append(b)
            neighbours[b].append(a)
        rank, queue = {0: 0}, [0]
        for node in queue:
            for other in neighbours[node]:
                if other not in rank:
                    rank[other] = len(queue)
                    queue.append(other)
        return rank


@dataclasses.dataclass(frozen=True)
class Structure:
    """The last gate is the whole system. Labels are not part of it, so like systems share compiled code."""

    size: int
    gates: tuple[Gate, ...]

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.size, self.gates))

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def need(self) -> int | None:
        """s, if this is a plain s-out-of-k system."""
        gate = self.gates[0]
        plain = len(self.gates) == 1 and not gate.edges and len(gate.inputs) == self.size
        return gate.need if plain else None


def check_size(parts: int, inputs: int) -> None:
    if parts > PART_LIMIT:
        raise ValueError(f"The system has {parts:,} components, past the limit of {PART_LIMIT:,}.")
    if inputs > INPUT_LIMIT:
        raise ValueError(f"The system's blocks have {inputs:,} inputs in all, past the limit of {INPUT_LIMIT:,}.")
