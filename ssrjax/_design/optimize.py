"""The cheapest design that meets one or several targets."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.tree_util import Partial

from ssrjax._core.arrays import (
    as_real,
    broadcast,
    cast,
    float_type,
    is_concrete,
    is_eager,
    nan_unless,
    without_slopes,
)
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import each_lane
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.status import Status, first_fault
from ssrjax._core.traced import Traced
from ssrjax._core.types import AnyArray, ArrayLike, DType, PyTree, Tree
from ssrjax._core.waiting import doing
from ssrjax._design.coordinates import Coordinates, as_tree, check_start, pair, span, usable
from ssrjax._design.results import Design, refusal
from ssrjax._design.risk import (
    DesignModel,
    Evidence,
    Odds,
    Risk,
    Searched,
    as_target,
    attainable,
    check_target,
    gap,
    indices,
)
from ssrjax._execute.batch import map_lanes
from ssrjax._fit.fit import check_optimizer
from ssrjax._fit.results import Fitted
from ssrjax._reliability.model import Names, Systems, as_systems
from ssrjax._reliability.probability import short_first
from ssrjax._solve.constrained import Box, Point, minimize_within, tolerances
from ssrjax._solve.newton import Optimizer, implicit


@doing("optimising the design")
def optimize_design(
    cost: Callable[[PyTree], ArrayLike],
    model: DesignModel | Sequence[DesignModel],
    start: PyTree,
    system: Systems = None,
    *,
    failure_probability: ArrayLike,
    bounds: tuple[PyTree, PyTree] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    shared: Names = None,
    fit: Fitted | None = None,
    level: ArrayLike | None = None,
    method: str | None = None,
) -> Design:
    """The parameters of least cost whose failure probability is at most the target.

    `converged` means feasible and stationary, which is a local optimum. The result is differentiable in
    the target, the bounds, and anything that the cost or the model closes over. `shared`, `fit`, `level` and
    `method`, and what happens when there is no design, are as in `solve_design`.

    Args:
        cost: A smooth JAX function from the parameters to one number, in any units.
        model: A JAX function from the parameters to (strength, stress). Laws with a batch shape are load
            cases, which must all meet their targets. A list of models goes with a list of systems.
        start: A pytree of arrays. Each entry should be within a few orders of magnitude of its answer.
        system: A list adds a last axis of targets. Each system takes its own components from a dict.
        failure_probability: It broadcasts against the targets. Any further, leading axes are a batch of problems.
        bounds: (low, high). Each is like `start`, or a prefix of it such as one number, with None for no bound.
        optimizer: Any Optax optimiser, in place of BFGS. It works in coordinates that are free of units.

    >>> model = lambda means: ([Exponential(rate=1 / mean) for mean in means], Exponential(rate=1.0))
    >>> pair = series(2).with_loading("separate")
    >>> design = optimize_design(lambda x: x[0] + 4.0 * x[1], model, jnp.ones(2), pair, failure_probability=0.01)
    >>> print(f"{design.cost:.1f}")
    893.0
    """
    check_optimizer(optimizer)
    if not callable(cost):
        raise ValueError(f"cost must be a function of the parameters, but is {cost!r:.80}.")
    systems, listed = as_systems(system)
    models: list[DesignModel] = list(model) if isinstance(model, Sequence) else [model]
    if not models or len({len(models), len(systems)} - {1}) > 1:
        raise ValueError(f"model lists {len(models)} functions, but there are {len(systems)} systems.")
    count, listed = max(len(models), len(systems)), listed or isinstance(model, list | tuple)
    evidence, start, target = Evidence.of(fit, level, method), as_tree(start, "start"), as_target(failure_probability)
    if not sum(map(np.size, jax.tree.leaves(start))):
        raise ValueError("start has no parameters.")

    def pose(dtype: DType) -> _Problem:
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), dtype), start)
        pairs = [(models[i % len(models)], systems[i % len(systems)]) for i in range(count)]
        risks = [Risk.of(each, example, item, shared, evidence, part=len(systems) > 1) for each, item in pairs]
        layout = jax.tree.structure(start), tuple(map(np.shape, jax.tree.leaves(start)))
        return _Problem(_trace_cost(cost, example, dtype), risks, evidence, layout, listed)

    dtype = float_type(start, target, evidence and evidence.miss)
    problem = pose(dtype)
    if (wider := np.result_type(*(risk.dtype for risk in problem.risks))) != dtype:
        problem, dtype = pose(wider), wider
    ends = [_spread(end, start, sign * math.inf, dtype) for end, sign in zip(pair(bounds), (-1, 1), strict=True)]
    vectors = [_ravel(tree) for tree in (cast(start, dtype), *ends)]
    fits = indices(evidence.fit.batch_shape if evidence else ())
    try:
        targets = np.broadcast_shapes(np.shape(target), problem.shape)
        shape = np.broadcast_shapes(targets[: len(targets) - len(problem.shape)], fits.shape)
        wanted = broadcast(cast(target, dtype), shape + problem.shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"failure_probability has shape {np.shape(target)}, which does not match the shape {problem.shape} of "
            f"the load cases and systems{f', after the batch shape {fits.shape} of the fit' if fits.ndim else ''}."
        ) from None
    if not shape:
        check_start(*vectors)
        check_target(target, dtype)
    lanes = _Lane(*(broadcast(x, shape + x.shape) for x in vectors), wanted, broadcast(fits, shape))  # type: ignore[call-arg]
    width = 8 * sum(risk.width * math.prod(risk.shape) for risk in problem.risks)
    one = not shape and is_eager((lanes, problem))

    def run(short: bool) -> tuple[Design, PyTree, Array]:
        posed = problem._replace(risks=[risk._replace(short=short) for risk in problem.risks])
        if one and optimizer is None:  # a user's optimiser may take too many steps for Python to run them
            return _lane(None, posed, lanes)
        return map_lanes(_kernel, (optimizer,), lanes, posed, shape, width)

    worthwhile = one and any(risk.has_short_rule for risk in problem.risks)
    design, nearest, failure = short_first(run, lambda found: bool(np.asarray(found[0].status)), worthwhile)
    if not shape and is_concrete(design.status) and np.asarray(design.status):
        raise refusal(design.status, target, failure, nearest, evidence is not None)
    return design


def _spread(end: PyTree, start: PyTree, open_end: float, dtype: DType) -> PyTree:
    """A bound with the structure and the shapes of `start`."""

    def fill(value: ArrayLike | None, part: PyTree) -> PyTree:
        value = as_real(open_end if value is None else value, "bounds")
        return jax.tree.map(lambda leaf: broadcast(cast(value, dtype), np.shape(leaf)), part)

    def whole(node: object) -> bool:  # for one array, a list is its entries
        return node is None or jax.tree_util.all_leaves([start])

    try:
        return jax.tree.map(fill, end, start, is_leaf=whole)
    except (ValueError, TypeError) as error:
        raise ValueError(f"Each of bounds must be like start, or one number: {error}") from None


def _ravel(tree: PyTree) -> AnyArray:
    return (np if is_concrete(tree) else jnp).concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def _trace_cost(cost: Callable[[PyTree], ArrayLike], example: PyTree, dtype: DType) -> Traced:
    def call(parameters: PyTree) -> Array:
        if np.shape(value := cost(parameters)):
            raise ValueError(f"cost must return one number, not shape {np.shape(value)}. Is a sum missing?")
        return jnp.asarray(value, dtype)

    return Traced.of(call, example, sources=[cost])


class _Lane(NamedTuple):
    start: Array
    low: Array
    high: Array
    target: Array
    fit_index: Array


class _Problem(Pytree):
    cost: Traced
    risks: list[Risk]
    evidence: Evidence | None
    layout: tuple[jax.tree_util.PyTreeDef, tuple[tuple[int, ...], ...]] = static()
    listed: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the targets."""
        return np.broadcast_shapes(*(risk.shape for risk in self.risks)) + (len(self.risks),) * self.listed

    def parameters(self, x: Array) -> PyTree:
        structure, shapes = self.layout
        pieces = jnp.split(x, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return structure.unflatten([piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)])

    def search(self, parameters: PyTree) -> list[Searched]:
        if self.evidence is None or self.evidence.likelihood is None:
            return [None] * len(self.risks)
        return [
            _search_cases(risk, parameters, self.evidence)
            if risk.shape
            else risk.search(parameters, indices(()), self.evidence)
            for risk in self.risks
        ]

    def odds(self, parameters: PyTree, searched: list[Searched]) -> Odds:
        """For each target, along one axis."""

        def cases(risk: Risk, searched: Searched) -> Odds:
            run = _over(risk.shape, lambda index, own: risk.odds(parameters, index, self.evidence, own))
            return run(indices(risk.shape), searched)

        each = map(cases, self.risks, searched)
        return jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x), -1).ravel(), *each)


def _over(shape: tuple[int, ...], fn: Callable[..., Tree]) -> Callable[..., Tree]:
    return functools.reduce(lambda fn, _: jax.vmap(fn), shape, fn)


@stage()
def _search_cases(risk: Risk, parameters: PyTree, evidence: Evidence) -> Searched:
    return _over(risk.shape, lambda index: risk.search(parameters, index, evidence))(indices(risk.shape))


class _Scaled(Pytree):
    """One lane's problem, in coordinates that span at least 1 between the bounds."""

    problem: _Problem
    lane: _Lane
    coordinates: Coordinates
    scale: Array

    def value(self, u: Array) -> Array:
        return self.coordinates.value(self.scale * u)

    def cost(self, u: Array) -> Array:
        return self.problem.cost(_parameters(self, u))

    def search(self, u: Array) -> list[Searched]:
        searches = self.problem.evidence and self.problem.evidence.likelihood
        return self.problem.search(_parameters(self, u) if searches else None)

    def constraints(self, u: Array, searched: list[Searched]) -> tuple[Array, Odds]:
        """The aim is a tolerance below each target, so that the result never passes it."""
        odds = self.problem.odds(_parameters(self, u), searched)
        return gap(odds.logit, self.lane.target.ravel()) + 1.5 * tolerances(u)[1], odds


@stage()
def _parameters(scaled: _Scaled, u: Array) -> PyTree:
    return scaled.problem.parameters(scaled.value(u))


def _kernel(optimizer: Optimizer, lanes: _Lane, problem: _Problem) -> tuple[Design, PyTree, Array]:
    return each_lane(functools.partial(_lane, optimizer, problem))(lanes)


def _lane(optimizer: Optimizer, problem: _Problem, lane: _Lane) -> tuple[Design, PyTree, Array]:
    problem = problem._replace(evidence=problem.evidence and problem.evidence.lane(lane.fit_index))
    coordinates, scale, box, valid = _prepare(lane)
    scaled = _Scaled(problem, lane, coordinates, scale)
    zeros = np.zeros(lane.target.size, lane.start.dtype)
    blank: Any = zeros, Odds._make([zeros, zeros, zeros.astype(np.int32)])
    return _finish(scaled, box, valid, minimize_within(without_slopes(scaled), box, valid, blank, optimizer))


@stage()
def _prepare(lane: _Lane) -> tuple[Coordinates, Array, Box, Array]:
    """The coordinates, their scale, their box, and whether the lane is valid."""
    one_sign, straddles = (lane.low > 0) | (lane.high < 0), (lane.low < 0) & (lane.high > 0) & jnp.isfinite(lane.low)
    share = jnp.where(one_sign, 1 / span(lane.start), jnp.where(straddles | (lane.start == 0), 1, 0.01))
    coordinates = Coordinates.of(lane.start, lane.low, lane.high, share.astype(lane.start.dtype))
    low, high = coordinates.limits()
    fixed = coordinates.low == coordinates.high
    scale = jnp.minimum(high - low, 1)
    box = Box(jnp.where(fixed, -1, low / scale), jnp.where(fixed, 1, high / scale))
    valid = usable(lane.start, lane.low, lane.high) & attainable(lane.target).all()
    return coordinates, jnp.where(fixed, 0, scale), box, valid


@stage()
def _finish(scaled: _Scaled, box: Box, valid: Array, best: Point) -> tuple[Design, PyTree, Array]:
    problem, lane, coordinates, frozen = scaled.problem, scaled.lane, scaled.coordinates, lax.stop_gradient(scaled)
    fixed = coordinates.low == coordinates.high
    # A bound binds if the gradient holds the point against it.
    reach = 2 * tolerances(box.low)[0]
    at_low = fixed | ((best.x - box.low <= reach) & (best.gradient > best.x - box.low))
    at_high = ~fixed & (box.high - best.x <= reach) & (-best.gradient > box.high - best.x)
    endless = (
        (at_low & (coordinates.low > lane.low) & (lane.low != 0))
        | (at_high & (coordinates.high < lane.high) & (lane.high != 0))
    ).any()
    fault = best.extra.status.max()
    status = first_fault(
        (~valid | ~jnp.isfinite(frozen.cost(best.x)), Status.INVALID_PARAMETER),
        (fault != 0, fault),
        (best.hopeless & ~best.found, Status.UNREACHABLE),
        (~best.found | endless, Status.NO_OPTIMUM),
    )
    x, count = frozen.value(best.x), len(best.x)
    free = scaled._replace(scale=jnp.where(fixed, 1, scaled.scale))
    face = jnp.where(at_low, box.low - reach, box.high + reach)  # just outside, which gives the bound exactly
    touches = (at_low | at_high) & (jnp.abs(best.x - face) < reach * 1.01)
    u = jnp.where(fixed, 0, jnp.where(touches, face, best.x))
    conditions = Partial(_conditions, free, best._replace(x=u), at_low, at_high)
    unknowns = implicit(conditions, jnp.concatenate([u, jnp.ones_like(best.multipliers), best.extra.logit]))
    parameters = problem.parameters(nan_unless(free.value(unknowns[:count]), status == 0))
    failure = jax.nn.sigmoid(unknowns[-len(best.multipliers) :]).reshape(problem.shape)
    stated = nan_unless(failure, (status == 0) | (status == Status.UNREACHABLE))
    cost = nan_unless(problem.cost(parameters), status == 0)
    return (
        Design(parameters, cost, stated, status, problem.evidence and problem.evidence.method),
        problem.parameters(x),
        failure,
    )


def _conditions(scaled: _Scaled, best: Point, at_low: Array, at_high: Array, unknowns: Array) -> Array:
    """Karush, Kuhn and Tucker's, with the same bounds and targets binding.

    The unknowns are the coordinates, the multipliers over their values at the optimum, and the logits.
    """
    u, factors, logits = jnp.split(unknowns, [len(best.x), len(best.x) + len(best.multipliers)])
    searched = scaled.search(u)

    def lagrangian(u: Array) -> tuple[Array, tuple[Array, Array]]:
        g, odds = scaled.constraints(u, searched)
        terms = jnp.where(best.multipliers > 0, factors * best.multipliers * g, 0)
        return (scaled.cost(u) + terms.sum()) / best.unit, (g, odds.logit)

    gradient, (g, found) = jax.grad(lagrangian, has_aux=True)(u)
    x, slope = jax.jvp(scaled.value, (u,), (jnp.ones_like(u),))
    held = (x - jnp.where(at_low, scaled.lane.low, jnp.where(at_high, scaled.lane.high, 0))) / lax.stop_gradient(slope)
    # The small terms settle a parameter that has no effect, and the multipliers of two equal targets.
    small = jnp.finfo(u.dtype).eps ** 0.75
    return jnp.concatenate([
        jnp.where(at_low | at_high | ~best.found, jnp.where(at_low | at_high, held, u), gradient + small * u),
        jnp.where((best.multipliers > 0) & best.found, g - small * factors, factors),
        logits - found,
    ])  # fmt: skip
