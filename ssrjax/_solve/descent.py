"""Optax transformations that descend a merit function, with one evaluation of it for each update.

Both take a vector and the extra arguments `value` and `noise`, its rounding. Their states have the best
`value`, `stalled`, and `shifted()` for when the function has changed a little.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from ssrjax._math.logspace import select

_LONGEST = 2.0
_PATIENCE = 60


class _Line(NamedTuple):
    origin: Array
    value: Array
    gradient: Array
    direction: Array
    length: Array
    short: Array
    long: Array
    tries: Array


class BfgsState(NamedTuple):
    line: _Line
    inverse: Array
    """Of the Hessian, or zero until the first step has shown its size."""

    @property
    def value(self) -> Array:
        return self.line.value

    @property
    def stalled(self) -> Array:
        return self.line.tries > 25

    def shifted(self) -> "BfgsState":
        return self._replace(line=self.line._replace(value=jnp.full_like(self.line.value, jnp.inf)))


def _learn(inverse: Array, step: Array, change: Array) -> Array:
    bend = step @ change
    known = jnp.where(inverse.any(), inverse, bend / (change @ change) * jnp.eye(len(step), dtype=step.dtype))
    image, unit = (known * change).sum(1), step / bend
    new = known + (bend + change @ image) * jnp.outer(unit, unit) - jnp.outer(image, unit) - jnp.outer(unit, image)
    return jnp.where((bend > 0) & jnp.isfinite(new).all(), new, inverse)


def bfgs() -> optax.GradientTransformationExtraArgs:
    """BFGS with a weak Wolfe search. Unlike `optax.lbfgs` it never calls the function, which is compiled once."""

    def init(x: Array) -> BfgsState:
        zero = jnp.zeros_like(x[0])
        line = _Line(x, zero + jnp.inf, 0 * x, 0 * x, zero, zero, zero, jnp.int32(0))
        return BfgsState(line, jnp.zeros((len(x), len(x)), x.dtype))

    def update(gradient: Array, state: BfgsState, params: Array, **extra: Array) -> tuple[Array, BfgsState]:
        line, value, first = state.line, extra["value"], jnp.isinf(state.line.value)
        fall, slope, rise = line.gradient @ line.direction, gradient @ line.direction, value - line.value
        # Where rounding hides the fall in the value, the slope still shows it.
        lower = (rise <= 1e-4 * line.length * fall) | ((rise <= extra["noise"]) & (slope <= -0.9 * fall))
        lower &= jnp.isfinite(value + slope)
        longest = _LONGEST / jnp.abs(line.direction).max()
        accept = first | (lower & ((slope >= 0.9 * fall) | (line.length >= 0.99 * longest) | (line.tries > 15)))

        short, long = select(lower, (line.length, line.long), (line.short, line.length))
        share = jnp.clip(jnp.nan_to_num(-fall * long / (2 * (rise - fall * long))), 0.1, 0.5)
        length = jnp.where(short > 0, (short + long) / 2, share * long)
        length = jnp.where(jnp.isinf(long), jnp.minimum(4 * short, longest), length)
        searching = line._replace(length=length, short=short, long=long, tries=line.tries + 1)

        inverse = jnp.where(
            accept & ~first, _learn(state.inverse, params - line.origin, gradient - line.gradient), state.inverse
        )
        direction = -(inverse * gradient).sum(1)
        usable = direction @ gradient < 0
        direction = jnp.where(usable, direction, -0.3 * gradient / jnp.maximum(jnp.abs(gradient).max(), 1e-30))
        length = jnp.minimum(1, _LONGEST / jnp.abs(direction).max())
        turned = _Line(params, value, gradient, direction, length, 0 * length, length + jnp.inf, jnp.int32(0))
        line = select(accept, turned, searching)
        return line.origin + line.length * line.direction - params, BfgsState(
            line, jnp.where(usable | ~accept, inverse, 0)
        )

    return optax.GradientTransformationExtraArgs(init, update)


class GuardedState(NamedTuple):
    inner: optax.OptState
    blank: optax.OptState
    best: Array
    value: Array
    damping: Array
    waited: Array

    @property
    def stalled(self) -> Array:
        return self.damping < 1e-7

    def shifted(self) -> "GuardedState":
        value, damping = jnp.full_like(self.value, jnp.inf), jnp.minimum(2 * self.damping, 1)
        return self._replace(inner=self.blank, value=value, damping=damping)


def guarded(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Any optimiser, sent back to its best point with shorter steps when it diverges or stops improving."""
    inner = optax.with_extra_args_support(optimizer)

    def init(x: Array) -> GuardedState:
        one = jnp.ones_like(x[0])
        return GuardedState(inner.init(x), inner.init(x), x, one * jnp.inf, one, jnp.int32(0))

    def update(gradient: Array, state: GuardedState, params: Array, **extra: Any) -> tuple[Array, GuardedState]:
        value, noise = extra["value"], extra.pop("noise")
        step, own = inner.update(gradient, state.inner, params, **extra)
        step = state.damping * step * jnp.minimum(1, _LONGEST / jnp.abs(step).max())
        better = value <= state.value + noise
        best, least = select(better, (params, value), (state.best, state.value))
        waited = jnp.where(better, 0, state.waited + 1)
        back = ~jnp.isfinite(value + step.sum()) | (waited > _PATIENCE)
        going = GuardedState(own, state.blank, best, least, state.damping, waited)
        returned = going._replace(inner=state.blank, damping=state.damping / 3, waited=0 * waited)
        return select(back, (best - params, returned), (step, going))

    return optax.GradientTransformationExtraArgs(init, update)
