"""Groups of any sizes as a few ordinary batches, and those batches' results as one."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssrjax._core.arrays import is_concrete
from ssrjax._core.labels import KnownArrays, Labels, in_pieces, lanes_in_a_part, padded_widths
from ssrjax._core.result import Result
from ssrjax._core.types import Tree
from ssrjax._core.waiting import counting
from ssrjax._distributions.parameters import Parametric
from ssrjax._execute.batch import in_parts_of


@dataclasses.dataclass(frozen=True, eq=False)
class Split(KnownArrays):
    labels: Labels
    batches: np.ndarray
    """The number of each group's batch."""
    widths: tuple[int, ...]
    """For each batch, how many rows hold any of its groups."""
    is_large: bool

    @functools.cached_property
    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.batches == i) for i in range(self.batches.max() + 1)]

    @functools.cached_property
    def lanes(self) -> list[np.ndarray]:
        """Each batch's groups. The last is repeated up to a round number, so that new counts seldom compile."""
        steps = (self._part(i) or 1 << max(len(own).bit_length() - 3, 0) for i, own in enumerate(self.members))
        return [np.pad(own, (0, -len(own) % step), "edge") for own, step in zip(self.members, steps, strict=True)]

    def width_for(self, batch: int, sizes: np.ndarray) -> int:
        """Of a sample whose groups have these sizes. A side with few rows need not be as wide as the other."""
        own = padded_widths(sizes)[0][self.members[batch]].max()
        return self.widths[batch] if in_pieces.get() else min(self.widths[batch], int(own))

    def _part(self, batch: int) -> int | None:
        return lanes_in_a_part(self.widths[batch]) if self.is_large else None

    def each(self, fn: Callable[[int], Tree]) -> list[Tree]:
        """fn of each batch's number. On a terminal, a bar shows how many of the groups are done."""
        results, done = [], 0
        for batch, own in enumerate(self.members):
            with in_parts_of(self._part(batch)), counting(done, len(own), self.labels.count, "groups"):
                results.append(fn(batch))
            done += len(own)
        return results

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Each group's lane in its batch."""
        places = np.empty_like(self.batches)
        for own in self.members:
            places[own] = np.arange(len(own))
        return places

    def joined(self, results: Sequence[Tree]) -> Tree:
        """The batches' results, with a lane for each group."""
        first: Any = results[0]
        if isinstance(first, Result):
            common = {name: getattr(first, name) for name in first.without_lanes}
            bare = [(each._replace(**dict.fromkeys(common)),) for each in results]  # type: ignore[attr-defined]
            return self.joined(bare)[0]._replace(**common, labels=self.labels)
        starts = np.array([0, *itertools.accumulate(map(len, self.lanes))])
        rows, xp = starts[self.batches] + self.places, np if is_concrete(results) else jnp
        whole = (_with_lanes(each, len(lanes)) for each, lanes in zip(results, self.lanes, strict=True))
        return jax.tree.map(lambda *x: jax.device_put(xp.concatenate(x)[rows]), *whole)


def _is_law(node: object) -> bool:
    return isinstance(node, Parametric)


def _with_lanes(tree: Tree, count: int) -> Tree:
    return jax.tree.map(lambda x: x.with_batch_shape((count,)) if _is_law(x) else x, tree, is_leaf=_is_law)


def some_lanes(batch: Tree, count: int, lanes: np.ndarray | int) -> Tree:
    """Of a batch of that many. A law that all its lanes share stays as it is."""

    def taken(node: Any) -> Any:
        if _is_law(node):
            return jax.tree.map(taken, _with_lanes(node, count)) if node.batch_shape else node
        return (np.asarray(node) if is_concrete(node) else node)[lanes, ...]

    return jax.tree.map(taken, batch, is_leaf=_is_law)
