"""Closed forms for a strength and a stress that are powers of one baseline.

With δ the stress's power over the strength's, the product ∏ j / (j + δ) is 1 - R over j = s..k under
minima, and R over j = k-s+1..k under maxima.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._numerics import logspace as ls
from ssrjax._numerics.arrays import Numeric, as_real, cast, first_where, float_type, is_concrete, is_wide, spoil
from ssrjax._numerics.checks import check_choice
from ssrjax._numerics.logspace import Tails
from ssrjax._numerics.special import STIRLING_FROM, stirling_error_step
from ssrjax._systems.combinatorics import log_counts, signature
from ssrjax._systems.structure import Structure

RECURSION_LIMIT = 1_000_000
"""Components times stresses. Past it, the integral is quicker."""
_SHORT, _BLOCK = 16, 8


def r_sk(delta: Numeric, s: Numeric, k: Numeric, *, closure: str) -> Array:
    """R(s, k): the chance that at least s of k like strengths exceed a common stress.

    The three arguments broadcast, and may be traced. For 1 - R at full relative accuracy, use
    `r_sk(delta, k - s + 1, k)` with the other closure.

    Args:
        delta: The stress's power over the strength's.
        closure: "min" if the powers act on the baseline's sf (Weibull, Pareto, ...), or "max" if on its
            cdf (inverse Weibull, Gumbel, ...).

    >>> print(f"{r_sk(0.5, 1, 3, closure='max'):.6f}")
    0.857143
    """
    check_choice(closure, "closure", ("min", "max"))
    delta, s, k = as_real(delta, "delta"), as_real(s, "s"), as_real(k, "k")
    try:
        shape = np.broadcast_shapes(np.shape(delta), np.shape(s), np.shape(k))
    except ValueError:
        raise ValueError(f"delta {np.shape(delta)}, s {np.shape(s)} and k {np.shape(k)} do not broadcast.") from None
    for name, count in (("s", s), ("k", k)):
        if is_concrete(count) and (bad := ~_is_count(np.asarray(count))).any():
            raise ValueError(f"{name} must be a whole number of at least 1, but has {first_where(count, bad)}.")
    if is_concrete((s, k)) and (bad := np.asarray(s) > np.asarray(k)).any():
        raise ValueError(f"s must be at most k, but s = {_whole(s, bad)} > k = {_whole(k, bad)}.")
    if is_concrete(delta) and not shape and not np.asarray(delta) >= 0:
        raise ValueError(f"delta is a ratio of powers, so it cannot be negative or NaN, but is {delta}.")
    dtype = float_type(delta)
    if isinstance(s, float) and isinstance(k, float) and (terms := k - s + 1 if closure == "min" else s) <= _SHORT:
        return _short(cast(delta, dtype), cast(np.arange(k - terms + 1, k + 1), dtype), closure)
    if (axis := _run_axis(delta, s, k, shape)) is not None:
        return _every_s(cast(delta, dtype), int(np.min(s)), int(np.max(s)), int(k), closure, axis, len(shape))
    return _r_sk(*cast((delta, s, k), dtype), closure)


def _run_axis(delta: Numeric, s: Numeric, k: Numeric, shape: tuple[int, ...]) -> int | None:
    """The axis along which s alone runs through much of 1 to k, if there is one and enough δ to share the work."""
    if not is_concrete((s, k)) or np.ndim(k) or not 2 * _BLOCK <= np.size(s) <= 2**12 or np.size(delta) < 256:
        return None
    s = np.asarray(s).reshape((1,) * (len(shape) - np.ndim(s)) + np.shape(s))
    axis = int(np.argmax(s.shape))
    alone = s.size == s.shape[axis] and math.prod(shape) == s.size * np.size(delta)
    return axis if alone and 4 * s.size >= k and (np.diff(s.ravel()) == 1).all() else None


def _is_count(x: Numeric) -> Numeric:
    return (x >= 1) & (x < math.inf) & (x == x.round())


def _whole(values: Numeric, bad: Numeric) -> str:
    return first_where(np.asarray(values).astype(np.int64), bad)


@functools.partial(jax.jit, static_argnums=3)
def _r_sk(delta: Array, s: Array, k: Array, closure: str) -> Array:
    valid = (delta >= 0) & _is_count(s) & _is_count(k) & (s <= k)
    first = s if closure == "min" else k - s + 1
    finite = jnp.where(delta == jnp.inf, 1, delta)
    total = jnp.where(delta == jnp.inf, jnp.inf, _log_sum(finite, first, k - first + 1))
    return spoil(ls.one_minus_exp(-total) if closure == "min" else jnp.exp(-total), valid)


def _from_excess(excess: Array, delta: Array, closure: str) -> Array:
    """R, from ∏ (1 + δ / j) - 1. That is a sum of positive terms, so it needs no logarithm to stay accurate."""
    capped = jnp.minimum(excess, 2.0**60)
    return spoil(capped / (1 + capped) if closure == "min" else 1 / (1 + excess), delta >= 0)


def _joined(first: Array, second: Array) -> Array:
    """The excess of a product of two products."""
    return first + second * (1 + first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _rational(delta: Array, factors: Array, closure: str) -> Array:
    return _from_excess(functools.reduce(_joined, [delta * (1 / j) for j in factors]), delta, closure)


@_rational.defjvp
def _rational_jvp(closure: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The product's log has a slope of -Σ 1 / (j + δ), which neither cancels nor overflows."""
    delta, factors = primals
    slope = _rational(delta, factors, "max") * sum(1 / (j + delta) for j in factors)
    return _rational(delta, factors, closure), (slope if closure == "min" else -slope) * tangents[0]


_short = jax.jit(_rational, static_argnums=2)


@functools.partial(jax.jit, static_argnums=range(1, 7))
def _every_s(delta: Array, low: int, high: int, k: int, closure: str, axis: int, ndim: int) -> Array:
    """R for s from `low` to `high` along `axis`, at a few multiplications each."""
    s = np.arange(low, high + 1).reshape([-1 if i == axis else 1 for i in range(ndim)]).astype(delta.dtype)

    @jax.custom_jvp
    def curve(delta: Array) -> Array:
        column = delta.reshape(-1, 1, 1)
        excess = _running_excess(column, k, rising=closure == "max")
        values = _from_excess(excess, column, closure).reshape(delta.size, -1)
        start = low - 1 + (0 if closure == "max" else -k % _BLOCK)
        values = values[:, start : start + s.size].reshape(*(1,) * (ndim - delta.ndim), *delta.shape, s.size)
        return jnp.swapaxes(values, axis, -1)[..., 0]

    @curve.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        return jax.jvp(lambda delta: _r_sk(delta, s, jnp.asarray(k, delta.dtype), closure), primals, tangents)

    return curve(delta)


def _running_excess(delta: Array, k: int, rising: bool) -> Array:
    """The excess of the product from k down to each j, shaped (δ, blocks, _BLOCK): j falls if `rising`.

    Within a block it is a polynomial in δ with positive coefficients. Only the blocks' totals need a loop.
    """
    inverses = np.pad(1 / np.arange(k, 0, -1), (0, -k % _BLOCK)).reshape(-1, _BLOCK)
    table, row = np.zeros((_BLOCK, *inverses.shape)), np.eye(_BLOCK + 1, 1) * np.ones(len(inverses))
    for i in range(_BLOCK):
        row[1:] += row[:-1] * inverses[:, i] * k  # in powers of δ / k, so that they stay in range
        table[:, :, i] = row[1:]
    order = slice(None, None, 1 if rising else -1)

    def polynomial(coefficients: Any, x: Array) -> Array:
        return functools.reduce(lambda total, c: (total + c) * x, coefficients[::-1].astype(x.dtype), 0 * x.dtype.type(1))

    def add(before: Array, total: Array) -> tuple[Array, Array]:
        return _joined(before, total), before

    x = delta / k
    totals = polynomial(table[:, order, -1:], x[:, 0, 0])
    before = lax.scan(add, jnp.zeros_like(totals[0]), totals, reverse=not rising)[1]
    return _joined(before.T[..., None], polynomial(table[:, order, order], x))


def _log_sum(delta: Array, first: Numeric, terms: Numeric) -> Array:
    """Σ log1p(δ / j) over `terms` values of j from `first`, at a cost that does not grow with `terms`."""
    if isinstance(terms, int) and terms <= STIRLING_FROM:
        return sum((jnp.log1p(delta / (first + i)) for i in range(1, terms)), jnp.log1p(delta / first))
    total = sum(jnp.log1p(jnp.where(i < terms, delta / (first + i), 0)) for i in range(STIRLING_FROM))
    # The rest is a difference of four Stirling series, grouped so that nothing large cancels.
    a = jnp.asarray(first + STIRLING_FROM, delta.dtype)
    m = jnp.maximum(jnp.asarray(terms - STIRLING_FROM, delta.dtype), 0)
    b = a + m
    rest = m * jnp.log1p(delta / b) + delta * jnp.log1p(m / (a + delta))
    rest -= (a - 0.5) * jnp.log1p(m / a * (delta / (b + delta)))
    return total + (rest + (stirling_error_step(b, delta) - stirling_error_step(a, delta)))


def _product(log_delta: Array, first: Numeric, terms: Numeric) -> Tails:
    """The logs of the product and of its complement, also where δ itself is out of range."""
    limit = 60 if is_wide(log_delta) else 30  # beyond it, one of the two logs is linear in log δ
    over, under = log_delta > limit, log_delta < -limit
    kept = jnp.where(over, limit, jnp.where(under, -limit, log_delta))
    total = _log_sum(jnp.exp(kept), first, terms) + jnp.asarray(terms, kept.dtype) * jnp.where(
        over, log_delta - limit, 0
    )
    below = jnp.where(under, log_delta + limit, 0)
    return Tails(-total * jnp.exp(below), ls.log1mexp(-total) + below)


def s_of_k(log_delta: Array, minima: bool, s: Numeric, k: Numeric) -> Tails:
    """The log chances that fewer than s of k hold, and that at least s do."""
    return _product(log_delta, s, k - s + 1) if minima else _product(log_delta, k - s + 1, s).swapped()


def closed_form(log_delta: Array, minima: bool, structure: Structure, stresses: int) -> Tails:
    """The log chances that a system of like parts fails and holds under the largest of `stresses` stresses."""
    k = structure.size
    if minima and stresses > 1:
        return _race(log_delta, structure, stresses)
    log_delta += math.log(stresses)
    if (s := structure.need) is not None:
        return s_of_k(log_delta, minima, s, k)
    shares = {k - i: math.log(p.numerator) - math.log(p.denominator) for i, p in enumerate(signature(structure)) if p}
    need, weights = np.array(list(shares)), np.array(list(shares.values()), log_delta.dtype)
    each = s_of_k(log_delta, minima, need, k)
    return Tails(*(ls.logsumexp(weights + logs) for logs in each)).polished()


def _race(log_delta: Array, structure: Structure, stresses: int) -> Tails:
    """Under minima, i strengths and j stresses race, and a strength goes first with odds i to jδ.

    T(i, j) = [i T(i-1, j) + jδ T(i, j-1)] / (i + jδ), swept along the diagonals i + j.
    """
    dtype, (failed, working) = log_delta.dtype, log_counts(structure)
    start = np.stack([failed, working], 1) - np.logaddexp(failed, working)[:, None]  # T(i, 0)
    start = np.concatenate([start, np.repeat(start[-1:], stresses, 0)]).astype(dtype)
    j = jnp.arange(1, stresses + 1, dtype=dtype)[:, None]

    def sweep(diagonal: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        index, edge = step
        odds = Tails.from_logit(jnp.log(jnp.maximum(index - j, 1) / j) - log_delta)
        inner = ls.logaddexp(odds.lower + diagonal[1:], odds.upper + diagonal[:-1])
        return jnp.concatenate([edge[None], jnp.where(index > j, inner, start[0])]), None

    steps: Any = jnp.arange(1, len(start), dtype=dtype), start[1:]
    last = lax.scan(sweep, jnp.broadcast_to(start[0], (stresses + 1, 2)), steps)[0]
    return Tails(*last[-1]).polished()
