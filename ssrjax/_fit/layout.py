"""The structure of a model to be fitted: which parameters are free, shared or held."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from ssrjax._core.arrays import added
from ssrjax._distributions.base import Distribution
from ssrjax._systems.system import Label


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    link: str
    owners: tuple[tuple[int, str], ...]
    """The sides that have it, each with its name there."""
    edge: int = 0
    """-1 or 1 if it is the lower or the upper edge of its owners' support. It is also 1 for a floor."""
    kink: bool = False
    count: int = 1
    """In a stacked layout, how many parameters it stands for: one for each part, unless they share it."""

    @property
    def is_floor(self) -> bool:
        """Whether it may be 0, and is not an edge of the support."""
        return self.link == "square" and self.edge > 0


@dataclasses.dataclass(frozen=True)
class Side:
    role: str
    """"strength", "stress", or "" for a lone sample."""
    label: Label | None
    """The component, if the role has one law for each."""
    kind: str | None
    """The kind of its sample, or None if its law is known."""
    templated: bool = False
    """Whether the user's values are a starting point."""
    moving: tuple[bool, bool] = (False, False)
    """Whether the support's lower and upper edges depend on free parameters."""
    profiled: str | None = None
    """The parameter that carries its power, if that has a closed form given the others."""
    count: int = 1
    """In a stacked layout, how many like sides it stands for."""

    @property
    def name(self) -> str:
        return self.role if self.label is None else f"{self.role}.{self.label}"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    sides: tuple[Side, ...]
    parameters: tuple[Parameter, ...]
    closed: frozenset[tuple[int, int]]
    """The (strength, stress) pairs of sides that are powers of one baseline."""
    stacked: bool = False
    """Whether arrays have an axis of parts before their lanes. See `stacking`."""

    def laws(self, given: Sequence[Distribution], values: Sequence[Array] | Array) -> tuple[Distribution, ...]:
        """Each side's law, with `values` for the free parameters."""
        changes: list[dict[str, Array]] = [{} for _ in given]
        for i, parameter in enumerate(self.parameters):
            for side, name in parameter.owners:
                changes[side][name] = values[i]
        return tuple(
            law.with_entries(new).with_derived_entries() if new else law
            for law, new in zip(given, changes, strict=True)
        )

    def values(self, laws: Sequence[Distribution], owner: int = 0) -> list[Array]:
        """The inverse of `laws`."""
        return [leaf(laws[parameter.owners[owner][0]], parameter.owners[owner][1]) for parameter in self.parameters]

    def split(self, vector: Array, counts: Sequence[int]) -> list[Array]:
        """An array for each parameter or side, from one that has them all down axis 0."""
        if not self.stacked:
            return list(vector)
        ends = itertools.accumulate(counts)
        return [jnp.moveaxis(vector[end - count : end], 0, -2) for count, end in zip(counts, ends, strict=True)]

    def joined(self, arrays: Sequence[Array]) -> Array:
        """The inverse of `split`."""
        return jnp.concatenate([jnp.moveaxis(x, -2, 0) for x in arrays]) if self.stacked else jnp.stack(arrays)

    def over_parts(self, x: Array, reduce: Callable[[Array, int], Array] = jnp.sum) -> Array:
        """One value for each lane, from a side's or a parameter's array."""
        return reduce(x, -2) if self.stacked and jnp.ndim(x) > 1 else x

    def by_owner(self, parameter: Parameter, arrays: Sequence[Array]) -> Array:
        """The arrays of a parameter's sides, down a new axis 0 that runs over the samples with one value of it."""
        return self.joined(arrays)[..., None, :] if self.stacked and parameter.count == 1 else jnp.stack(arrays)

    def summed(self, parameter: Parameter, arrays: Sequence[Array]) -> Array:
        """The sum of `by_owner`."""
        return self.by_owner(parameter, arrays).sum(0) if self.stacked else added(arrays)

    def counts(self, parameters: Iterable[int]) -> list[int]:
        return [self.parameters[i].count for i in parameters]

    def owned(self, side: int) -> list[int]:
        return [i for i, parameter in enumerate(self.parameters) if side in dict(parameter.owners)]

    def by_role(self, role: str, items: Sequence[Any]) -> Any:
        """The one item of a role, or a dict of them by component."""
        chosen = {side.label: item for side, item in zip(self.sides, items, strict=True) if side.role == role}
        return chosen.get(None, chosen)

    @property
    def searched(self) -> tuple[int, ...]:
        """The parameters that are not profiled out."""
        return tuple(i for i, p in enumerate(self.parameters) if self.sides[p.owners[0][0]].profiled != p.owners[0][1])

    @property
    def columns(self) -> tuple[int, ...]:
        """The parameter that each column of a fit's covariance root chiefly moves."""
        return self.searched + tuple(i for i in range(len(self.parameters)) if i not in self.searched)

    @property
    def has_floor(self) -> bool:
        """Whether a free parameter may be 0."""
        return any(parameter.link == "square" for parameter in self.parameters)

    @property
    def regular(self) -> bool:
        """Whether no support depends on a fitted parameter."""
        return not any(any(side.moving) for side in self.sides)


def leaf(law: Distribution, name: str) -> Array:
    return next(cast(Array, entry.value) for entry in law.parameter_entries() if entry.name == name)


def generic(law: Distribution, names: Sequence[str], variant: int = 0) -> Distribution:
    """The law with unremarkable values for some parameters: no special case holds at them."""
    order = [entry.name for entry in law.parameter_entries()]
    return law.with_entries(
        {name: 0.3 + 0.1 * (order.index(name) + 1) / len(order) + 0.017 * variant for name in names}
    )
