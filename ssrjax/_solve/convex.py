"""Minimising many convex functions of one positive variable at once.

Convexity makes the slope's sign a sure guide, so unlike `newton` this needs no values and no trust region.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from ssrjax._core.types import PyTree
from ssrjax._solve.driver import loop
from ssrjax._solve.scalar import Bracket

_MAX_STEPS = 100


def halley() -> optax.GradientTransformationExtraArgs:
    """Halley steps within a bracket, from the extra arguments `second` and `third`, which are those derivatives.

    A step within `tolerance`, relative to the point, is the last, and is taken as it is.
    """

    def init(x: Array) -> Bracket:
        return Bracket.of(jnp.zeros_like(x), jnp.full_like(x, jnp.inf))

    def update(gradient: Array, state: Bracket, params: Array, **extra: Array) -> tuple[Array, Bracket]:
        square, correction = extra["second"] ** 2, gradient * extra["third"] / 2
        # Where Halley's correction is not a small one, this is Newton's step.
        move = -gradient * extra["second"] / jnp.where(jnp.abs(correction) < square / 2, square - correction, square)
        move = jnp.where(move < -0.75 * params, -0.75 * params, jnp.where(move > 7 * params, 7 * params, move))
        trial, bracket = state.narrowed(params, gradient > 0).step(params, move)
        return jnp.where(jnp.abs(move) > extra["tolerance"] * params, trial - params, move), bracket

    return optax.GradientTransformationExtraArgs(init, update)


class Descent(NamedTuple):
    x: Array
    """Where the function was last expanded."""
    step: Array
    """From there towards the minimum."""
    extra: PyTree
    """What that expansion gave beside the derivatives."""
    bracket: Bracket
    active: Array
    steps: Array


def descend(
    expansion: Callable[[Array], tuple[list[Array], PyTree]],
    start: Array,
    active: Array,
    tolerance: float,
    blank: PyTree,
) -> Descent:
    """Step until the next step, relative to x, is within `tolerance` or is not a number.

    Args:
        expansion: Gives the first three derivatives at x, and anything else that is wanted at the last x.
        blank: Has the shapes of that second item.
    """
    optimizer = halley()

    def advance(state: Descent) -> Descent:
        # A lane that has finished stays where it is, so it finds the same expansion and step again.
        x = jnp.where(state.active, optax.apply_updates(state.x, state.step), state.x)
        (gradient, second, third), extra = expansion(x)
        step, bracket = optimizer.update(gradient, state.bracket, x, second=second, third=third, tolerance=tolerance)
        going = state.active & (jnp.abs(step) > tolerance * x) & (state.steps < _MAX_STEPS)
        return Descent(x, jnp.asarray(step), extra, bracket, going, state.steps + 1)

    return loop(advance, Descent(start, jnp.zeros_like(start), blank, optimizer.init(start), active, jnp.int32(0)))
