"""From families and the `shared` and `fixed` arguments to a layout."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from ssrjax._core.arrays import as_real, first_where, is_concrete
from ssrjax._core.types import ArrayLike, Numeric
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.closed import Closed
from ssrjax._distributions.conversion import SciPyLaw, as_distribution
from ssrjax._distributions.parameters import LIMIT
from ssrjax._fit.layout import Layout, Parameter, Side, generic, leaf
from ssrjax._reliability.model import Names, as_names, equal_values, same_baseline

Family: TypeAlias = type[Distribution] | Distribution | SciPyLaw
"""A family, or one of its members as a template."""
Fixed: TypeAlias = Mapping[str, ArrayLike] | str | Collection[str] | None
Place = tuple[int, str]
"""A side, and the name of one of its law's leaves."""


def template(family: Family) -> tuple[Distribution, bool]:
    """A law of the family, and whether its values came from the user."""
    if not isinstance(family, type):
        if isinstance(family, Distribution) or hasattr(family, "dist"):
            return as_distribution(family, "family"), True
    elif issubclass(family, Distribution) and family is not Distribution:
        if any(field.metadata.get("nested") or field.metadata.get("static") for field in family.declared_fields()):
            raise ValueError(f"{family.__name__} is built from other laws, so give an instance of it as a template.")
        law = family.without_checks(**{field.name: 1.0 for field in family.declared_fields()})
        return law.with_entries(
            {name: 0.5 for name, _, domain in law.parameter_entries() if domain.link == "logit"}
        ), False
    raise ValueError(
        f"family must be a family such as ssrjax.Weibull, or a distribution as a template, not {family!r}."
    )


def plan(sides: list[Side], laws: list[Distribution], shared: Names, fixed: Fixed) -> tuple[Layout, list[Distribution]]:
    """The layout, and the laws with the fixed values in place."""
    for side, law in zip(sides, laws, strict=True):
        if side.kind and not law.has_no_atoms:
            raise ValueError(f"Only continuous families can be fitted, and {type(law).__name__} is not one.")
    planner = _Planner(sides, laws)
    for name in sorted(as_names(fixed, "fixed"), key=len):  # a longer name is more specific, so it overrides
        planner.fix(name, fixed)
    for name in as_names(shared, "shared"):
        planner.share(name)
    return planner.layout(), planner.laws


class _Planner:
    def __init__(self, sides: list[Side], laws: list[Distribution]) -> None:
        self.sides, self.laws = sides, list(laws)
        self.domains = {(i, name): domain for i, law in enumerate(laws) for name, _, domain in law.parameter_entries()}
        self.held = {place for place, domain in self.domains.items() if not (sides[place[0]].kind and domain.link)}
        self.ties: dict[Place, tuple[Place, ...]] = {}
        """The places that are declared to have one value, whether free or held."""

    def locate(self, name: str, argument: str) -> list[Place]:
        """The leaves that a name stands for. It may begin with a role or a component."""
        found = []
        for i, (side, law) in enumerate(zip(self.sides, self.laws, strict=True)):
            prefixes = ("", f"{side.name}.", f"{side.role}.", f"{side.label}.")
            matches = (
                law.entries_matching(name.removeprefix(prefix)) for prefix in prefixes if name.startswith(prefix)
            )
            found += [(i, full) for full in next(filter(None, matches), [])]
        if not found:
            names = ", ".join(dict.fromkeys(name for _, name in self.domains))
            raise ValueError(f"{argument} names {name!r}, but the parameters are {names}.")
        return found

    def named(self, places: Sequence[Place]) -> str:
        return ", ".join(f"{self.sides[i].name}.{name}".lstrip(".") for i, name in places) or "none"

    def hold(self, places: Sequence[Place], value: Numeric) -> None:
        for i, name in places:
            self.laws[i] = self.laws[i].with_entries({name: value})
        self.held.update(places)
        self.ties.update(dict.fromkeys(places, tuple(places)))

    def fix(self, name: str, fixed: Fixed) -> None:
        places = [place for place in self.locate(name, "fixed") if self.sides[place[0]].kind]
        if not isinstance(fixed, Mapping):
            if not all(self.sides[i].templated for i, _ in places):
                raise ValueError(f"fixed={name!r} needs a value, as in fixed={{{name!r}: 2.0}}, or a template.")
            self.held.update(places)
            return
        if not places or len(places) > len(dict(places)):
            raise ValueError(f"fixed must name one parameter of a fitted law, but {name!r} is {self.named(places)}.")
        value = as_real(fixed[name], f"fixed[{name!r}]")
        for domain in (self.domains[place] for place in places if is_concrete(value)):
            host = np.asarray(value)  # in a batch, NaN marks a lane that has already failed
            if (bad := ~domain.holds(host) & ~(np.isnan(host) & (host.ndim > 0))).any():
                raise ValueError(f"fixed[{name!r}] must be {domain.text}, but has {first_where(value, bad)}.")
        self.hold(places, value)

    def share(self, name: str) -> None:
        places = self.locate(name, "shared")
        by_side = [[place for place in places if place[0] == i] for i in dict(places)]
        if len(by_side) < 2 or len({len(found) for found in by_side}) > 1:
            raise ValueError(f"shared={name!r} must name parameters of two or more laws, but is {self.named(places)}.")
        for group in zip(*by_side, strict=True):
            if len({self.domains[place].link for place in group}) > 1:
                raise ValueError(f"shared={name!r} joins parameters of different kinds: {self.named(group)}.")
            self.ties.update(dict.fromkeys(group, group))
            if known := [place for place in group if place in self.held]:
                values = [leaf(self.laws[i], full) for i, full in known]
                if is_concrete(values) and not all(equal_values(values[0], value) for value in values):
                    raise ValueError(f"shared={name!r} is also fixed at different values: {self.named(known)}.")
                self.hold(group, values[0])

    def layout(self) -> Layout:
        free = [place for place in self.domains if place not in self.held]
        if not free:
            raise ValueError("There is nothing to fit: every parameter is fixed or known. Use ssrjax.evaluate instead.")
        roles = [edge_roles(law, tuple(name for j, name in free if j == i)) for i, law in enumerate(self.laws)]
        groups = sorted(dict.fromkeys(self.ties.get(place, (place,)) for place in free), key=lambda g: len(g) == 1)
        parameters = []
        for group in groups:
            edges = {roles[i][1].get(name, 0) for i, name in group}
            name = group[0][1] if len(group) > 1 else self.named(group)
            link, kink = str(self.domains[group[0]].link), any(self.domains[place].kink for place in group)
            edge = edges.pop() if len(edges) == 1 else 0
            if link == "square" and edge >= 0:  # an upper edge is above the data, so it is never 0
                link, edge = "log" if edge else link, 1
            parameters.append(Parameter(name, link, group, edge, kink))
        sides = tuple(
            dataclasses.replace(side, moving=roles[i][0], profiled=_profiled(side, self.laws[i], i, groups))
            for i, side in enumerate(self.sides)
        )
        strengths, stresses = ([i for i, s in enumerate(sides) if s.role == role] for role in ("strength", "stress"))
        closed = frozenset((i, j) for i in strengths for j in stresses if self.closed(i, j))
        return Layout(sides, tuple(parameters), closed)

    def closed(self, i: int, j: int) -> bool:
        law = self.laws[i]
        if not isinstance(law, Closed):
            return False
        names = law.baseline_names()
        tied = [name for name in names if (i, name) in self.ties and self.ties[i, name] == self.ties.get((j, name))]
        settled = all(name in tied or {(i, name), (j, name)} <= self.held for name in names)
        return settled and same_baseline(law, self.laws[j], tied)


def unshared(layout: Layout, laws: Sequence[Distribution]) -> Layout:
    """The layout with the same free parameters, of which none is shared."""
    parameters = tuple(
        dataclasses.replace(p, name=f"{layout.sides[i].name}.{name}", owners=((i, name),))
        for p in layout.parameters
        for i, name in p.owners
    )
    owners = [p.owners for p in parameters]
    sides = [
        dataclasses.replace(side, profiled=_profiled(side, laws[i], i, owners)) for i, side in enumerate(layout.sides)
    ]
    return Layout(tuple(sides), parameters, frozenset())


def _profiled(side: Side, law: Distribution, index: int, owners: Collection[tuple[Place, ...]]) -> str | None:
    if not isinstance(law, Closed) or ((index, law.power_parameter),) not in owners:
        return None
    return law.power_parameter if side.kind == "complete" or (side.kind != "interval" and law.hazard_sign > 0) else None


def edge_roles(law: Distribution, free: tuple[str, ...]) -> tuple[tuple[bool, bool], dict[str, int]]:
    """Whether each edge of the support moves with the free parameters, and which of those are an edge."""
    return _edge_roles(jax.tree.structure(law), free) if free else ((False, False), {})


@functools.lru_cache(maxsize=256)
def _edge_roles(structure: jax.tree_util.PyTreeDef, free: tuple[str, ...]) -> tuple[tuple[bool, bool], dict[str, int]]:
    """Found by trying values, so that it holds for wrappers and for a user's family alike."""
    law = structure.unflatten([1.0] * structure.num_leaves)
    limits = {
        name: math.inf if name.endswith("high") else -math.inf for name, _, d in law.parameter_entries() if d is LIMIT
    }
    law = generic(law, [entry.name for entry in law.parameter_entries()]).with_entries(limits)
    moving, edges = [False, False], {}
    with jax.ensure_compile_time_eval():
        before = np.array(law.support(), float)
        for name in free:
            other = generic(law, [name], variant=-1)
            after = np.array(other.support(), float)
            for end, sign in enumerate((-1, 1)):
                moving[end] |= bool(before[end] != after[end])
                if np.allclose([before[end], after[end]], [leaf(law, name), leaf(other, name)], rtol=1e-6):
                    edges[name] = sign
    return (moving[0], moving[1]), edges
