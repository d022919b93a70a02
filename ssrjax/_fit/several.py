"""Independent fits as one, whose likelihood is the product of theirs. Every method of bounding then serves them."""

import collections
import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import added, cast, float_type, is_on_device
from ssrjax._core.compiling import stage
from ssrjax._core.pytree import static
from ssrjax._core.types import PyTree
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.dependent import copula_among, family_name
from ssrjax._fit.checking import check_fit
from ssrjax._fit.layout import Layout, Parameter, Side
from ssrjax._fit.one_of import ChosenFit
from ssrjax._fit.results import Fitted
from ssrjax._fit.variants import Maxima, Variants
from ssrjax._math.linalg import lengths
from ssrjax._reliability.named import Keys, split_keys

AnyFit: TypeAlias = Fitted | ChosenFit
Fittings: TypeAlias = AnyFit | Mapping[str, AnyFit] | Sequence[AnyFit]
"""One fit, or several that are independent."""

_MOST_CANDIDATES = 4000


class Fits(Fitted):
    """Its sides are those of its members, end to end."""

    keys: Keys = static(default=None)
    members: tuple[Layout, ...] = static(default=())

    def passed_to(self, fn: Callable[..., Any], laws: Sequence[Distribution], *first: PyTree) -> tuple[Any, None]:
        """A member with two sides gives both, and then its copula if it has one."""
        rest, each = iter(laws), []
        for member in self.members:
            own = list(itertools.islice(rest, len(member.sides)))
            each.append([*member.by_roles(own), *filter(None, [copula_among(own)])])
        named = self.keys.container([own[0] if len(own) == 1 else tuple(own) for own in each])
        args, kwargs = (first, named) if self.keys.kind is dict else ((*first, *itertools.chain(*each)), {})
        try:
            inspect.signature(fn).bind(*args, **kwargs)
        except TypeError as error:
            given = ", ".join(kwargs) if kwargs else f"{len(args) - len(first)} laws in order"
            raise ValueError(f"The model must take the fitted laws ({given}), but: {error}.") from None
        return fn(*args, **kwargs), None

    def shares_from(self, slopes: Any) -> Any:
        """Each member's share of a quantity's variance, from its slopes along the covariance's root, down axis 0."""
        owners = np.repeat(range(len(self.members)), [len(member.parameters) for member in self.members])
        shares = _shares(tuple(owners[list(self.layout.columns)].tolist()), slopes)
        return collections.OrderedDict(self.keys.container(shares)) if self.keys.kind is dict else shares


@stage(0)
def _shares(owners: tuple[int, ...], slopes: Array) -> list[Array]:
    squares = (slopes / lengths(slopes, 0)) ** 2
    return [added(x for x, own in zip(squares, owners, strict=True) if own == i) for i in range(max(owners) + 1)]


def check_distinct(fits: Collection[object]) -> None:
    if len(set(map(id, fits))) < len(fits):
        raise ValueError("The fits must be independent, but one is given twice. Give it once, and use its law twice.")


def as_one(given: Fittings) -> AnyFit:
    """Any `OneOf` among several fits makes a choice among all the combinations of their families."""
    if not isinstance(given, Mapping | list | tuple):
        return given if isinstance(given, ChosenFit) else check_fit(given)
    keys, fits = split_keys(given, "fit", "fits")
    if keys.kind is dict and not all(isinstance(name, str) for name in keys.names):
        raise ValueError(
            f"The laws of a dict of fits are passed by keyword, so its keys must be texts, not {keys.names}."
        )
    check_distinct(fits)
    each = [fit.variants if isinstance(fit, ChosenFit) else [_alone(check_fit(fit))] for fit in fits]
    shapes = [fit.batch_shape for fit in fits]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The fits' batch shapes do not broadcast: {shapes}.") from None
    if (count := math.prod(sum(len(group.forms) for group in groups) for groups in each)) > _MOST_CANDIDATES:
        raise ValueError(f"The fits' families have {count:,} combinations, past the limit of {_MOST_CANDIDATES:,}.")
    groups = [_combined(keys, combination, shape) for combination in itertools.product(*each)]
    if not any(isinstance(fit, ChosenFit) for fit in fits):
        return groups[0].base
    names = itertools.product(*map(_names, fits))
    return ChosenFit.of(groups, [sum(pick, ()) for combination in names for pick in itertools.product(*combination)])


def _alone(fit: Fitted) -> Variants:
    xp = jnp if is_on_device(Maxima.of(fit)) else np
    maxima = jax.tree.map(lambda x: xp.expand_dims(x, len(fit.batch_shape)), Maxima.of(fit))
    return Variants(fit, maxima, (((0, 0),) * len(fit.given),))


def _names(fit: AnyFit) -> list[Sequence[tuple[str, ...]]]:
    """For each group, those of its candidates."""
    if isinstance(fit, ChosenFit):
        return [fit.candidates[span] for _, span in fit.spans()]
    return [[tuple(family_name(law) for law, sample in zip(fit.given, fit.samples, strict=True) if sample)]]


def _combined(keys: Keys, groups: Sequence[Variants], shape: tuple[int, ...]) -> Variants:
    """Every combination of these groups' variants."""
    fits = [group.base for group in groups]
    for fit in fits:
        fit.check_condition()
    members, dtype = tuple(fit.layout for fit in fits), float_type([fit.loglik for fit in fits])
    if len({member.criterion for member in members}) > 1:
        raise ValueError("The fits must all have one criterion.")
    layout, xp = _layout(keys, members), jnp if is_on_device([group.maxima for group in groups]) else np
    picks = np.array(list(itertools.product(*(range(len(group.forms)) for group in groups)))).T

    def taken(group: Variants, places: np.ndarray) -> Maxima:
        rank = len(group.base.batch_shape)
        return jax.tree.map(
            lambda x: xp.broadcast_to(
                xp.take(xp.asarray(x), places, rank), (*shape, len(places), *x.shape[rank + 1 :])
            ),
            group.maxima,
        )

    estimates, roots, logliks, codes = zip(*map(taken, groups, picks), strict=True)
    starts = np.cumsum([0, *(len(member.parameters) for member in members)])
    rows = [
        xp.pad(root, [(0, 0)] * (root.ndim - 1) + [(start, starts[-1] - end)])
        for root, start, end in zip(roots, starts[:-1], starts[1:], strict=True)
    ]
    moved = [start + i for start, member in zip(starts, members, strict=False) for i in member.columns]
    root = xp.concatenate(rows, -2)[..., np.array([moved.index(i) for i in layout.columns])]
    status = functools.reduce(lambda first, then: xp.where(first != 0, first, then), codes)
    maxima = Maxima(*cast((xp.concatenate(estimates, -1), root, sum(logliks)), dtype), status)  # type: ignore[call-arg]
    given = cast(tuple(law for fit in fits for law in fit.given), dtype)
    samples = cast(tuple(sample and sample.with_batch_shape(shape) for fit in fits for sample in fit.samples), dtype)
    first = jax.tree.map(lambda x: x[(slice(None),) * len(shape) + (0, ...)], maxima)
    base = Fits(*first, given, samples, layout, None, True, keys, members)  # type: ignore[call-arg]
    return Variants(base, maxima, tuple(sum(pick, ()) for pick in itertools.product(*(g.forms for g in groups))))


def _layout(keys: Keys, members: Sequence[Layout]) -> Layout:
    sides, parameters = list[Side](), list[Parameter]()
    for name, member in zip(map(str, keys.names), members, strict=True):
        start = len(sides)
        for side in member.sides:
            tied_to = None if side.tied_to is None else start + side.tied_to
            sides.append(dataclasses.replace(side, role=name, label=side.name or None, tied_to=tied_to))
        for parameter in member.parameters:
            owners = tuple((start + side, own) for side, own in parameter.owners)
            parameters.append(dataclasses.replace(parameter, name=f"{name}.{parameter.name}", owners=owners))
    return Layout(tuple(sides), tuple(parameters), frozenset())
