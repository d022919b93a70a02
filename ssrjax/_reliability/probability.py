"""One lane's probability: a closed form where structure proves one, and otherwise the integral."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import float_type, is_eager, without_slopes
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import any_lane
from ssrjax._core.types import Flags
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.closed import Closed, as_closed
from ssrjax._distributions.expectation import Features, average, landmarks, rough_points
from ssrjax._distributions.joint import FGM, Clayton, Equicorrelated, Exchangeable, MarshallOlkin
from ssrjax._distributions.joint_base import Joint
from ssrjax._distributions.location import LogNormal, Normal
from ssrjax._distributions.proportional import ProportionalReversedHazard
from ssrjax._distributions.wrapper import common_lattice
from ssrjax._integrate.integrand import Integral, Values, tolerance
from ssrjax._integrate.lattice import BLOCK, lattice_tolerance
from ssrjax._integrate.panels import POINTS
from ssrjax._integrate.quadrature import Effort, at_points
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails
from ssrjax._math.special import normal_tails
from ssrjax._reliability import exposure
from ssrjax._reliability.capacity import Capacity, capacity_tails, cost_of
from ssrjax._reliability.closed_form import RECURSION_LIMIT, closed_form
from ssrjax._reliability.coupled import coupled_chances, smaller_side
from ssrjax._reliability.dependence import joint_chance, marginal
from ssrjax._reliability.exposure import Service
from ssrjax._reliability.model import Groups, Model, Strength, unfolded
from ssrjax._reliability.peak import largest_load
from ssrjax._reliability.shared_loads import chances_at, over_loads
from ssrjax._systems import function
from ssrjax._systems.combinatorics import can_count
from ssrjax._systems.structure import Gate, Structure
from ssrjax._systems.system import System

Result = TypeVar("Result")
_ONE_PART = Structure(1, (Gate((0,), 1),))


class Outcome(NamedTuple):
    tails: Tails
    """The log chances of failing and of holding."""
    error: Array
    """The estimated error in the smaller of the two logs."""

    @property
    def accurate(self) -> Array:
        # For a closed form the first test is a constant, so the second is not compiled.
        return (self.error == 0) | (self.error <= tolerance(jnp.minimum(*self.tails)))


class _LatticeOutcome(Outcome):
    @property
    def accurate(self) -> Array:
        return self.error <= lattice_tolerance(jnp.minimum(*self.tails))


def outcome(model: Model, system: System, short: bool = False) -> Outcome:
    """If `short`, smooth pairs take only the integral's short rule, which compiles to far less. See `short_first`."""
    model, system = unfolded(model, system)
    structure, stresses = system.structure, system.stresses
    if model.order:
        return _under_loads(model, structure)
    if model.copula:
        return _coupled(model, system)
    if model.service or system.service:
        return _in_service(model, system, short)
    if system.redistributes:
        return _integral(*_as_parts(model, system), largest(model.stresses[0], stresses), short, 1)
    if system.loading != "separate":
        return _common(model.strengths, model.stresses[0], model.closed[0], structure, stresses, short)
    parts = separate_parts(model, system, short)
    return _assembled(structure, parts, _all_exact(model, system))


def _coupled(model: Model, system: System) -> Outcome:
    def under(strengths: tuple[Strength, ...], stress: Distribution, structure: Structure, tighten: int) -> Outcome:
        laws = Groups.of(strengths)
        chances = Partial(coupled_chances, model.copula, laws, stress, structure)
        return Outcome(*smaller_side(average(chances, stress, features(laws, None), tighten=tighten)))

    if system.loading != "separate":
        return under(model.strengths, model.stresses[0], system.structure, 1)
    parts = Groups.of(model.pairs).map(lambda pair, _: under(pair[:1], pair[1], _ONE_PART, system.structure.size))
    return _assembled(system.structure, parts, False)


def _as_parts(model: Model, system: System) -> tuple[tuple[Strength, ...], Structure]:
    """A bundle is one part, whose strength is its capacity."""
    if system.redistributes:
        return (Capacity.of(model.strengths, system),), _ONE_PART
    return model.strengths, system.structure


def _in_service(model: Model, system: System, short: bool) -> Outcome:
    """A system that does not weaken lasts if it carries the largest load."""
    service, stress = model.service, largest(model.stresses[0], system.stresses)
    if service is None:
        rate, time, loss = np.array(system.service, float_type(model))
        service = Service(rate, time, loss=loss if loss else None)
    if not service.weakens:
        return _if_loaded(_integral(*_as_parts(model, system), largest_load(stress, service), short, 1), service)
    law = Capacity.of(model.strengths, system)
    run = functools.partial(
        _over_capacity, law.with_quick_nodes() if isinstance(law, Capacity) else law, stress, service
    )
    if not has_short_rule(model, system):
        return run(False)
    found = run(True)
    if short:
        return found
    if is_eager(found):
        return found if np.asarray(found.accurate) else run(False)
    return lax.cond(any_lane(~found.accurate & model.valid()), lambda: run(False), lambda: found)


@stage()
def _if_loaded(given: Outcome, service: Service) -> Outcome:
    """From the outcome given at least one load."""
    some, none = ls.cloglog_inverse(service.log_count()), -ls.exp(service.log_count())
    tails = Tails(some + given.tails.lower, ls.logaddexp(some + given.tails.upper, none))
    return Outcome(tails.polished(), jnp.where(service.rate == 0, 0, given.error))


def _over_capacity(law: Distribution, stress: Distribution, service: Service, short: bool) -> Outcome:
    """The mean, over the system's capacity, of the chance that some load breaks it."""
    still = without_slopes((stress, service))
    holds = _mostly(exposure.short_chance(*still, np.False_, landmarks(without_slopes(law))[0]).log_abs)[0]
    moving = still if short else (stress, service)
    points = exposure.at_both_ends(features(Groups.of(moving[:1]), holds)[:2], moving[1])
    chance = Partial(exposure.short_chance if short else exposure.careful_chance, stress, service, holds)
    known = Features(points[0], points[1], holds, effort=Effort.SHORT if short else Effort.CAREFUL)
    return _both_sides(average(chance, law, known), holds)


@stage(busy=True)
def _under_loads(model: Model, structure: Structure) -> Outcome:
    medians = jnp.zeros((len(model.stresses[0].loads), 1), float_type(model))  # type: ignore[attr-defined]
    holds = _mostly(chances_at(Partial(_given_loads, structure, np.False_), without_slopes(model), medians))[0]
    return _LatticeOutcome(*_both_sides(over_loads(Partial(_given_loads, structure, holds), model), holds))


def _given_loads(structure: Structure, holds: Flags, parts: Tails) -> Array:
    return function.log_chance(structure, parts, holds)[None]


@stage(2)
def _assembled(structure: Structure, parts: Outcome, exact: bool) -> Outcome:
    tails = function.chances(structure, parts.tails)
    if exact:
        return Outcome(tails, parts.error.max())
    # The system is monotone, so the worst case is that every part's odds err the same way.
    still, error = lax.stop_gradient((parts.tails, jnp.minimum(parts.error, 1e30)))
    push = Tails(2 * error * jnp.exp(still.upper), -2 * error * jnp.exp(still.lower))
    moved = jax.jvp(lambda tails: jnp.minimum(*function.chances(structure, tails)), (still,), (push,))[1]
    return Outcome(tails, jnp.abs(moved))


def separate_parts(model: Model, system: System, short: bool = False) -> Outcome:
    """Each component against its own stress, down axis 0."""
    if len(model.pairs) > 1:
        return _separate_groups(Groups.of(model.pairs, model.closed), system, short)
    return jax.tree.map(lambda x: x[None], _part(system, short, model.pairs[0], model.closed[0]))


@stage(2)
def _separate_groups(pairs: Groups, system: System, short: bool) -> Outcome:
    return pairs.map(functools.partial(_part, system, short))


def _part(system: System, short: bool, pair: tuple[Strength, Distribution], closed: bool) -> Outcome:
    return _common(pair[:1], pair[1], closed, _ONE_PART, system.stresses, short, tighten=system.structure.size)


def width(model: Model, system: System) -> int:
    """Roughly how many values one lane works on at a time."""
    model, system = unfolded(model, system)
    structure, strength = system.structure, model.strengths[0]
    if model.order:
        return BLOCK * function.cost(structure, len(model.order) == len(model.strengths) == 1)
    if model.service or not system.is_ordinal:
        times = exposure.TIMES if model.service or system.service else 0
        return (1 + (cost_of(system, len(model.strengths) == 1) + times) // 4) * 2 * POINTS
    exact = _all_exact(model, system)
    if exact and system.loading != "separate":
        return 4 if structure.need else structure.size
    alike = len(model.pairs) == 1 and (isinstance(strength, Exchangeable) or not isinstance(strength, Joint))
    cost = function.cost(structure, alike)
    if system.loading == "separate":
        return cost + len(model.pairs) * (1 if exact else 2 * POINTS)
    return (1 + cost // 4) * 2 * POINTS * (2 * POINTS if isinstance(strength, Clayton | Equicorrelated) else 1)


def _all_exact(model: Model, system: System) -> bool:
    """Whether no integral is needed."""
    if model.service or model.copula or not system.is_ordinal:
        return False
    common, pairs = system.loading != "separate", zip(model.pairs, model.closed, strict=True)
    each = system.structure if common else _ONE_PART
    return not (common and len(model.pairs) > 1) and all(
        _exact(*pair, closed, each, system.stresses) for pair, closed in pairs
    )


def _exact(strength: Strength, stress: Distribution, closed: bool, structure: Structure, stresses: int) -> bool:
    if closed:
        return can_count(structure) and (
            as_closed(strength).hazard_sign < 0 or stresses == 1 or structure.size * stresses <= RECURSION_LIMIT
        )
    return type(strength) is type(stress) and type(stress) in (Normal, LogNormal) and structure.size == stresses == 1


def _common(
    strengths: tuple[Strength, ...],
    stress: Distribution,
    closed: bool,
    structure: Structure,
    stresses: int,
    short: bool,
    tighten: int = 1,
) -> Outcome:
    if len(strengths) > 1 or not _exact(strengths[0], stress, closed, structure, stresses):
        return _integral(strengths, structure, largest(stress, stresses), short, tighten)
    return _formula(strengths[0], stress, structure, stresses)


@stage(3)
def _formula(strength: Strength, stress: Distribution, structure: Structure, stresses: int) -> Outcome:
    if isinstance(stress, Closed):
        tails = closed_form(stress.log_power_over(as_closed(strength)), stress.hazard_sign > 0, structure, stresses)
    else:
        (mean, spread), (load, load_spread) = jax.tree.leaves(strength), jax.tree.leaves(stress)
        unit = lax.stop_gradient(spread + load_spread)
        tails = normal_tails((load - mean) / unit * lax.rsqrt((spread / unit) ** 2 + (load_spread / unit) ** 2))
    return Outcome(tails, jnp.zeros_like(tails.lower))


def largest(stress: Distribution, count: int) -> Distribution:
    power = np.asarray(count, float_type(stress))
    return stress if count == 1 else ProportionalReversedHazard.without_checks(baseline=stress, power=power)


def features(marginals: Groups, rising: Array | None) -> Features:
    """What is known of a function of these strengths' tails."""
    laws = marginals.stacks * (1 + (len(marginals.places) > 1))  # only a lone law is sure to share its own lattice
    lattice = common_lattice(list(laws))
    rough, steps = _features(marginals)
    return Features(rough, steps, rising, lattice and jax.tree.map(jnp.squeeze, lattice))


@stage()
def _features(marginals: Groups) -> tuple[Array, Array]:
    def features(law: Distribution, _: object) -> tuple[Array, Array]:
        scores = jnp.array([-1, 0, 1], float_type(law))
        return rough_points(law), scores[:0] if law.has_only_atoms else law.rough_value_at_score(scores)

    rough, steps = jax.tree.map(lambda *x: jnp.concatenate([part.ravel() for part in x]), *marginals.each(features))
    return rough, steps.reshape(-1, 3)


@at_points
def tails_at(laws: Groups, y: Array) -> Tails:
    return laws.map(lambda law, _: law.log_tails_at(y))


def _bundle_chance(law: Capacity, structure: Structure, holds: Flags, y: Array) -> Values:
    tails = capacity_tails(law, y)
    return _system_chance(structure, Tails(tails.lower[None], tails.upper[None]), holds)


def _chance(laws: Groups, structure: Structure, holds: Flags, y: Array) -> Values:
    return _system_chance(structure, tails_at(laws, y), holds)


@stage()
def _system_chance(structure: Structure, parts: Tails, holds: Flags) -> Values:
    return Values(function.log_chance(structure, parts, holds)[None])


def _is_smooth(law: Distribution | Joint) -> bool:
    """Whether the short rule is worth trying: the law has no atom or kink, and no edge but at 0 or infinity."""
    if isinstance(law, Joint):  # a common factor is a second integral, whose errors only the careful rule counts
        return isinstance(law, MarshallOlkin) or (isinstance(law, FGM) and law.marginal.suits_short_rule)
    return law.suits_short_rule


def short_first(run: Callable[[bool], Result], doubted: Callable[[Result], bool], worthwhile: bool) -> Result:
    """run(short), for one concrete problem: with the short rule alone, and again in full if its answer is doubted.

    So the careful rule is compiled only for a problem that needs it.
    """
    if worthwhile and not doubted(result := run(True)):
        return result
    return run(False)


def has_short_rule(model: Model, system: System) -> bool:
    """Whether the model needs an integral, and all its laws are smooth."""
    model, system = unfolded(model, system)
    return not (model.order or model.copula or _all_exact(model, system)) and all(
        map(_is_smooth, (*model.strengths, *model.stresses))
    )


def _integral(
    strengths: tuple[Strength, ...], structure: Structure, stress: Distribution, short: bool, tighten: int
) -> Outcome:
    joint = strengths[0] if isinstance(strengths[0], Joint) else None
    marginals = Groups.of([marginal(joint)] if joint else strengths)
    chance: Callable[..., Values] = joint_chance if joint else _chance
    laws: Any = joint or marginals
    if isinstance(strengths[0], Capacity):
        chance, laws = _bundle_chance, strengths[0]
    # Integrate the less likely side, as judged at a typical stress. The other follows without loss.
    holds, fails = _mostly(
        chance(without_slopes(laws), structure, np.False_, landmarks(without_slopes(stress))[0]).log_abs
    )
    integrand = Partial(chance, laws, structure, holds)
    smooth = all(map(_is_smooth, (*strengths, stress)))
    known = features(without_slopes(marginals) if smooth and short else marginals, fails)
    if smooth:
        known = known._replace(effort=Effort.SHORT if short else Effort.AS_NEEDED)
    return _both_sides(average(integrand, stress, known, tighten=tighten), holds)


@stage()
def _mostly(logs: Array) -> tuple[Array, Array]:
    """Whether the last of the log chances is of more than a half, and whether it is not."""
    return logs[0, -1] > ls.LOG_HALF, ~(logs[0, -1] > ls.LOG_HALF)


@stage()
def _both_sides(result: Integral, holds: Array) -> Outcome:
    tails = Tails.from_lower(result.log[0])
    excess = lax.stop_gradient(jnp.maximum(tails.logit, 0))
    return Outcome(tails.swapped(holds), result.error[0] * jnp.exp(excess))
