"""Which parameters are the same in all groups, which vary at random between them, and which are each group's own."""

import dataclasses
from collections.abc import Sequence

import jax

from ssrjax._distributions.base import Distribution
from ssrjax._distributions.closed import Closed
from ssrjax._fit.layout import Layout
from ssrjax._fit.planning import places_of, position_of
from ssrjax._reliability.arguments import Names, as_names


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Roles:
    """Each is a list of places among the layout's parameters."""

    layout: Layout
    common: tuple[int, ...]
    random: tuple[int, ...]
    repeated: tuple[int, ...] = ()
    """The sides with one sample that serves all the groups."""

    @property
    def own(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.layout.parameters)) if i not in self.common + self.random)

    @property
    def local(self) -> tuple[int, ...]:
        return self.random + self.own

    def links(self, parameters: Sequence[int]) -> list[str]:
        return [self.layout.parameters[i].link for i in parameters]

    def sides_of(self, parameters: Sequence[int]) -> list[int]:
        return list(dict.fromkeys(side for i in parameters for side, _ in self.layout.parameters[i].owners))

    @property
    def tied(self) -> list[int]:
        """The `repeated` sides that have a say in the common parameters. Each must count once in all."""
        return [side for side in self.sides_of(self.common) if side in self.repeated]


def assign(
    layout: Layout, laws: Sequence[Distribution], repeated: Sequence[int], common: Names, random: Names
) -> Roles:
    parameters = layout.parameters
    if layout.criterion != "likelihood" or not all(side.kind.is_independent for side in layout.sides if side.kind):
        raise ValueError("common= and random= are fitted by likelihood, to independent units.")
    if not layout.regular or layout.has_floor or any(p.kink for p in parameters):
        raise ValueError(
            "common= and random= need a smooth family, with no fitted edge and no parameter that may be 0. Give "
            "such a parameter with fixed=."
        )
    grouped = {i for i, p in enumerate(parameters) if any(side not in repeated for side, _ in p.owners)}

    def named(names: Names, argument: str) -> set[int]:
        found = set[int]()
        for name in as_names(names, argument):
            if not (own := _matching(layout, laws, name, argument) & grouped):
                raise ValueError(f"{argument} names {name!r}, but that is not fitted to a sample with groups.")
            found |= own
        return found

    same, varying = named(common, "common"), named(random, "random")
    for i in varying:
        _check_random(layout, laws, i, same)
    for i in same | varying:  # an intercept means nothing without its slopes
        same |= set(layout.slopes(*parameters[i].owners[0]))
    whole = {parameters[i].owners[0][0] for i in varying}
    whole |= {side for i in grouped for side, _ in parameters[i].owners if side in repeated}
    same = (same | {i for side in whole for i in layout.owned(side)}) - varying
    return Roles(layout, tuple(sorted(same)), tuple(sorted(varying)), tuple(repeated))


def _matching(layout: Layout, laws: Sequence[Distribution], name: str, argument: str) -> set[int]:
    """A slope is named by its covariate, as "heat" or "scale.heat"."""
    if slopes := {
        i for i, p in enumerate(layout.parameters) if p.slope and f".{p.name.partition('[')[0]}".endswith(f".{name}")
    }:
        return slopes
    places = set(places_of(layout.sides, laws, name, argument))
    return {i for i, parameter in enumerate(layout.parameters) if places & set(parameter.owners)}


def _check_random(layout: Layout, laws: Sequence[Distribution], index: int, common: set[int]) -> None:
    parameter = layout.parameters[index]
    (side, name), *others = parameter.owners
    if others or index in common:
        raise ValueError(f"{parameter.name} is {'shared' if others else 'common'}, so it cannot also be random.")
    law = laws[side]
    allowed = law.power_parameter if isinstance(law, Closed) else position_of(law, "random")
    if name != allowed or not law.has_no_atoms:
        raise ValueError(
            f"random= is for the parameter that says how strong a continuous law is. For {type(law).__name__} that "
            f"is {allowed!r}, and not {name!r}."
        )
