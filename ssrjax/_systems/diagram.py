"""A structure's binary decision diagram, laid out in levels for array evaluation."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ssrjax._systems.structure import Gate, Structure

STEP_LIMIT = 1_000_000
"""Steps allowed in building a diagram. A step makes at most one node."""
CELL_LIMIT = 2_000_000
"""Levels times the widest level."""

FAILED, WORKING = 0, 1


class Diagram(NamedTuple):
    """Level i asks about component `order[i]`, and takes state j to `down[i, j]` or `up[i, j]`.

    Every path meets every level. It starts in state 0, and ends in state FAILED or WORKING.
    """

    order: np.ndarray
    down: np.ndarray
    up: np.ndarray
    widths: tuple[int, ...]


def _too_large(what: str) -> ValueError:
    return ValueError(
        f"The system is too intricate: its decision diagram passes the limit of {what}. "
        "Listing related components next to each other may shrink it."
    )


class _Builder:
    """Reduced, ordered diagrams. A node is an index, and the first two are FAILED and WORKING."""

    def __init__(self, size: int) -> None:
        self.nodes = [(size, FAILED, FAILED), (size, WORKING, WORKING)]  # level, down, up
        self.known: dict[tuple[int, int, int], int] = {}
        self.choices: dict[tuple[int, int, int], int] = {}
        self.steps = 0

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > STEP_LIMIT:
            raise _too_large(f"{STEP_LIMIT:,} steps to build")

    def node(self, level: int, down: int, up: int) -> int:
        if down == up:
            return down
        index = self.known.setdefault((level, down, up), len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append((level, down, up))
        return index

    def _settled(self, test: int, down: int, up: int) -> int | None:
        if test <= WORKING or down == up:
            return up if test == WORKING else down
        return test if (down, up) == (FAILED, WORKING) else self.choices.get((test, down, up))

    def choose(self, test: int, down: int, up: int) -> int:
        """The diagram that is `up` where `test` works and `down` elsewhere."""
        stack = [(test, down, up)]
        while (result := self._settled(test, down, up)) is None:
            rows = [self.nodes[index] for index in stack[-1]]
            level = min(rows)[0]
            sides: list[Any] = [
                tuple([row[side] if row[0] == level else index for row, index in zip(rows, stack[-1], strict=True)])
                for side in (1, 2)
            ]
            low, high = self._settled(*sides[0]), self._settled(*sides[1])
            if low is None or high is None:
                stack.append(sides[low is not None])
            else:
                self.spend(1)
                self.choices[stack.pop()] = self.node(level, low, high)
        return result

    def threshold(self, inputs: list[int], need: int) -> int:
        if need * (len(inputs) - need + 1) > STEP_LIMIT:
            self.spend(STEP_LIMIT + 1)
        # Work up from the deepest input. enough[n] works when n of those taken so far do.
        inputs = sorted(inputs, key=lambda index: -self.nodes[index][0])
        enough = [WORKING] + [FAILED] * need
        for taken, test in enumerate(inputs, 1):
            for n in range(min(need, taken), max(0, need - (len(inputs) - taken) - 1), -1):
                enough[n] = self.choose(test, enough[n], enough[n - 1])
        return enough[need]

    def network(self, inputs: list[int], edges: tuple[tuple[int, int], ...]) -> int:
        """Sweep over the edges. A state says which of the nodes that still have edges to come are joined."""
        last = {node: i for i, edge in enumerate(edges) for node in edge}
        frontier, states = [0, 1], {(0, 1): 2}
        layers = []
        for i, edge in enumerate(edges):
            wide = frontier + [node for node in dict.fromkeys(edge) if node not in frontier]
            ends = [wide.index(node) for node in edge]
            kept = [j for j, node in enumerate(wide) if j < 2 or last[node] > i]
            live = [j for j in kept if last[wide[j]] > i]
            self.spend(4 * len(states))
            following: dict[Any, int] = {}
            moves = []
            for state in states:
                apart = [*state, *range(len(state), len(wide))]
                joined = [apart[ends[0]] if group == apart[ends[1]] else group for group in apart]
                moves.append([_next_state(groups, kept, live, following) for groups in (apart, joined)])
            layers.append(moves)
            frontier, states = [wide[j] for j in kept], following
        below = [FAILED, WORKING]
        for test, moves in zip(reversed(inputs), reversed(layers), strict=True):
            below = [FAILED, WORKING] + [self.choose(test, below[down], below[up]) for down, up in moves]
        return below[2]


def _next_state(groups: list[int], kept: list[int], live: list[int], states: dict[Hashable, int]) -> int:
    if groups[0] == groups[1]:
        return WORKING
    if not {groups[0], groups[1]} <= {groups[j] for j in live}:
        return FAILED
    names: dict[int, int] = {}
    return states.setdefault(tuple([names.setdefault(groups[j], len(names)) for j in kept]), len(states) + 2)


def _swept(gate: Gate) -> Gate:
    """A network's edges in breadth-first order from the source, which keeps the frontier narrow."""
    if not gate.edges:
        return gate
    rank = gate.sweep()
    order = sorted(range(len(gate.edges)), key=lambda i: sorted(rank.get(node, len(rank)) for node in gate.edges[i]))
    return Gate(tuple(gate.inputs[i] for i in order), edges=tuple(gate.edges[i] for i in order))


def _order(size: int, gates: list[Gate]) -> list[int]:
    """The components as a depth-first walk meets them."""
    seen: dict[int, None] = {}
    stack = [size + len(gates) - 1]
    while stack:
        if (index := stack.pop()) not in seen:
            seen[index] = None
            stack.extend(reversed(gates[index - size].inputs) if index >= size else ())
    return [index for index in seen if index < size]


@functools.lru_cache(maxsize=64)
def diagram(structure: Structure) -> Diagram:
    """Build the diagram, or refuse a structure that passes a limit."""
    size, gates = structure.size, [_swept(gate) for gate in structure.gates]
    order, builder = _order(size, gates), _Builder(size)
    outputs = [builder.node(int(level), FAILED, WORKING) for level in np.argsort(order)]
    for gate in gates:
        inputs = [outputs[i] for i in gate.inputs]
        outputs.append(builder.network(inputs, gate.edges) if gate.edges else builder.threshold(inputs, gate.need))

    states, levels = {outputs[-1]: 0}, []
    for level in range(size):
        if len(states) * size > CELL_LIMIT:
            raise _too_large(f"{CELL_LIMIT:,} cells (components times its greatest width)")
        following = {FAILED: FAILED, WORKING: WORKING} if level == size - 1 else {}
        rows = [builder.nodes[n] if builder.nodes[n][0] == level else (level, n, n) for n in states]
        levels.append([[following.setdefault(row[side], len(following)) for row in rows] for side in (1, 2)])
        states = following
    widths = tuple(len(moves[0]) for moves in levels)
    table = np.zeros((2, size, max(2, *widths)), np.int32)
    for level, moves in enumerate(levels):
        table[:, level, : widths[level]] = moves
    return Diagram(np.array(order, np.int32), table[0], table[1], widths)
