"""The structure of a model to be fitted: which parameters are free, shared or held."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from ssrjax._core.arrays import Numeric
from ssrjax._distributions.base import Distribution


@dataclasses.dataclass(frozen=True)
class Parameter:
    name: str
    link: str
    owners: tuple[tuple[int, str], ...]
    """The sides that have it, each with its name there."""
    edge: int = 0
    """-1 or 1 if it is the lower or the upper edge of its owners' support."""
    kink: bool = False


@dataclasses.dataclass(frozen=True)
class Side:
    role: str
    """"strength", "stress", or "" for a lone sample."""
    label: Any
    """The component, if the role has one law for each."""
    kind: str | None
    """The kind of its sample, or None if its law is known."""
    templated: bool = False
    """Whether the user's values are a starting point."""
    moving: tuple[bool, bool] = (False, False)
    """Whether the support's lower and upper edges depend on free parameters."""
    profiled: str | None = None
    """The parameter that carries its power, if that has a closed form given the others."""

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

    def laws(self, given: Sequence[Distribution], values: Sequence[Array] | Array) -> tuple[Distribution, ...]:
        """Each side's law, with `values` for the free parameters."""
        changes: list[dict[str, Array]] = [{} for _ in given]
        for i, parameter in enumerate(self.parameters):
            for side, name in parameter.owners:
                changes[side][name] = values[i]
        return tuple(law._with(new)._completed() if new else law for law, new in zip(given, changes, strict=True))

    def values(self, laws: Sequence[Distribution], owner: int = 0) -> list[Array]:
        """The inverse of `laws`."""
        return [leaf(laws[parameter.owners[owner][0]], parameter.owners[owner][1]) for parameter in self.parameters]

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
    def regular(self) -> bool:
        """Whether no support depends on a fitted parameter."""
        return not any(any(side.moving) for side in self.sides)


def leaf(law: Distribution, name: str) -> Numeric:
    return next(entry.value for entry in law._entries() if entry.name == name)


def generic(law: Distribution, names: Sequence[str], variant: int = 0) -> Distribution:
    """The law with unremarkable values for some parameters: no special case holds at them."""
    order = [entry.name for entry in law._entries()]
    return law._with({name: 0.3 + 0.1 * (order.index(name) + 1) / len(order) + 0.017 * variant for name in names})
