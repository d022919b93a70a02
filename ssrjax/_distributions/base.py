"""The base class, which turns a family's mathematics into the full set of methods."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssrjax._core.arrays import (
    Numeric,
    as_real,
    first_where,
    float_type,
    is_concrete,
    margin,
    promote,
    slack,
    spoil,
    still_edges,
)
from ssrjax._core.derivatives import with_vmap_rule
from ssrjax._core.lanes import large_on_cpu, stored
from ssrjax._core.traced import opaque_jit
from ssrjax._core.waiting import doing
from ssrjax._distributions import expectation
from ssrjax._distributions.parameters import Parametric
from ssrjax._execute.threefry import is_threefry, stored_draws, uniform
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails
from ssrjax._math.standard import LOGISTIC, Standard
from ssrjax._solve import roots

_LATTICE_BREAKS = 64


class Points(NamedTuple):
    """Data as a family sees them to choose a start: observations down axis 0, weights summing to 1."""

    x: Array
    weights: Array

    def log(self, x: Array) -> Array:
        """log x, with the smallest positive observation in place of a zero."""
        return jnp.log(jnp.maximum(x, jnp.where(self.x > 0, self.x, jnp.inf).min(0)))

    def moments(self, fn: Callable[[Array], Array] = lambda x: x) -> tuple[Array, Array]:
        """The mean and standard deviation of fn(x)."""
        values = fn(self.x)
        mean = (self.weights * values).sum(0)
        size = jnp.abs(values - mean).max(0)  # so that squares neither overflow nor underflow
        size = jnp.where(size > 0, size, jnp.where(mean == 0, 1, jnp.abs(mean)))
        variance = (self.weights * ((values - mean) / size) ** 2).sum(0)
        return mean, size * jnp.sqrt(jnp.where(variance > 0, variance, 1))


class Distribution(Parametric):
    """A law on the real line: an immutable pytree whose parameters broadcast.

    To add a continuous family, declare its parameters and write `logsf`, `logcdf` or both, for x inside
    its `support`. Everything else follows; `logpdf` comes from autodiff unless you write it too.

    >>> class Perks(Distribution):
    ...     rate: float = parameter("positive")
    ...
    ...     def support(self):
    ...         return 0.0, jnp.inf
    ...
    ...     def logsf(self, x):
    ...         return -jnp.log1p(jnp.expm1(self.rate * x) / 2)
    >>> print(f"{Perks(rate=1.0).ppf(0.5):.6f}")
    1.098612
    """

    _unimodal: ClassVar[bool] = False
    """Whether the likelihood has one maximum, so that `_start` needs no search around it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's formulas move behind the public methods, which add the support, the checks and jit.
        for name in ("logcdf", "logsf", "logpdf"):
            if name in vars(cls):
                if (cls._tails, cls._inner_tails) != (Distribution._tails, Distribution._inner_tails):
                    raise TypeError(f"{cls.__name__} cannot redefine a built-in family: subclass Distribution.")
                setattr(cls, f"_{name}", vars(cls)[name])
                delattr(cls, name)

    def support(self) -> tuple[Numeric, Numeric]:
        """The least and the greatest possible value."""
        return -math.inf, math.inf

    def logpdf(self, x: Numeric) -> Array:
        """The log density, or for a discrete law the log probability of x."""
        return self._at("logpdf", x)

    def logcdf(self, x: Numeric) -> Array:
        """log P(X <= x)."""
        return self._at("logcdf", x)

    def logsf(self, x: Numeric) -> Array:
        """log P(X > x)."""
        return self._at("logsf", x)

    def pdf(self, x: Numeric) -> Array:
        """The density, or for a discrete law the probability of x."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: Numeric) -> Array:
        """P(X <= x)."""
        return jnp.exp(self.logcdf(x))

    def sf(self, x: Numeric) -> Array:
        """P(X > x)."""
        return jnp.exp(self.logsf(x))

    def ppf(self, p: Numeric) -> Array:
        """The least x with cdf(x) >= p."""
        return self._at("ppf", _probability(p))

    def isf(self, p: Numeric) -> Array:
        """The least x with sf(x) <= p."""
        return self._at("isf", _probability(p))

    def mean(self) -> Array:
        """The mean, which is inf if the upper tail is too heavy."""
        return expectation.moment(self, "_mean")

    def std(self) -> Array:
        """The standard deviation, which is inf if a tail is too heavy."""
        return expectation.moment(self, "_std")

    def expect(self, fn: Callable[[Array], Numeric]) -> Array:
        """E[fn(X)], with shape `batch_shape` and then the shape of fn's value at one x.

        An expectation that diverges or misses its tolerance is an error, or NaN in a batch or a trace.
        """
        return expectation.expect(self, fn)

    @doing("drawing the sample")
    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape `shape + batch_shape`, differentiable in the parameters of a continuous law."""
        shape = as_shape(shape)
        if np.shape(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            raise ValueError(f"key must be one key, but has shape {key.shape}. For many, use jax.vmap.")
        return _sample(key, promote(self)[0], shape)

    @doing("evaluating the distribution")
    def _at(self, method: str, x: Numeric) -> Array:
        return _evaluate(method, *promote(self, as_real(x, "x")))

    # The mathematics. A family overrides what it knows in closed form.

    @property
    def _standard(self) -> Standard:
        """The law of this one's score."""
        return LOGISTIC

    @property
    def _continuous(self) -> bool:
        return True

    @property
    def _discrete(self) -> bool:
        """A mixture can be neither this nor continuous."""
        return False

    @property
    def _smooth(self) -> bool:
        """Whether the integral's short rule is worth trying: not with an atom, a kink or an edge that can move."""
        return self._continuous

    def _logcdf(self, x: Array) -> Array:
        if type(self)._logsf is Distribution._logsf:
            raise TypeError(f"{type(self).__name__} must define logcdf, logsf or both.")
        return ls.log1mexp(self._logsf(x))

    def _logsf(self, x: Array) -> Array:
        return ls.log1mexp(self._logcdf(x))

    def _inner_tails(self, x: Array) -> Tails:
        """Both tails, strictly inside the support."""
        return Tails(self._logcdf(x), self._logsf(x))

    def _logpdf(self, x: Array) -> Array:
        """The log density on the support, edges included."""
        tails, slopes = jax.jvp(self._inner_tails, (x,), (jnp.ones_like(x),))
        left = (tails.lower < tails.upper) & (tails.lower > -jnp.inf)
        return jnp.where(left, tails.lower, tails.upper) + ls.log(jnp.where(left, slopes.lower, -slopes.upper))

    def _score(self, x: Array) -> Array:
        """The score, strictly inside the support."""
        return self._standard.score(self._tails(x))

    def _unscore(self, t: Array) -> Array:
        """The inverse of `_score`, for finite t."""
        low, high = lax.stop_gradient(self.support())
        if self._continuous:
            return roots.invert(self._to_score, t, low, high, self._guess(lax.stop_gradient(t)))
        frozen, level = lax.stop_gradient((self, t))
        eps = jnp.finfo(t.dtype).eps
        x = roots.first_reaching(frozen._to_score, level - slack(t) * (1 + jnp.abs(level)))
        # Taking the atom itself undoes rounding, and carries its derivative.
        atoms = self._atoms()
        gaps = jnp.abs(lax.stop_gradient(atoms) - x[..., None])
        nearest = jnp.take_along_axis(jnp.broadcast_to(atoms, gaps.shape), gaps.argmin(-1, keepdims=True), -1)
        between = x if self._discrete else roots.invert(self._to_score, t, low, high, x)
        jumps = frozen._to_score(x) - frozen._to_score(x - margin(x)) > eps**0.5
        on_atom = gaps.min(-1) <= margin(x)
        return jnp.where(on_atom, nearest[..., 0], jnp.where(jumps, x, between))

    def _guess(self, t: Array) -> Array:
        """A start for the search in `_unscore`."""
        return self._interior(t)

    def _roughly(self, t: Array) -> Array:
        """`_from_score` for |t| up to 1, where a small part of the spread does not matter and compiling does."""
        return self._from_score(t)

    def _from_node(self, t: Array) -> Array:
        """The value at a node of an integral. A node is a score, unless the family's quantile is costly."""
        return self._from_score(t)

    def _to_node(self, x: Array) -> Array:
        """The inverse of `_from_node`."""
        return self._to_score(x)

    def _node_density(self, t: Array) -> Array:
        """The log density of the nodes' variable. It must peak at 0, and have no heavier tails than `_standard`."""
        return self._standard.logpdf(t)

    def _kinks(self) -> list[Numeric]:
        """Points inside the support where the density is not smooth."""
        return []

    def _atoms(self) -> Array:
        """The points that have probability, along a last axis; for an endless lattice, the first few."""
        first, step = self._lattice() or (0.0, 0.0)
        count = _LATTICE_BREAKS if self._lattice() else 0
        return join([first], self) + join([step], self) * jnp.arange(count, dtype=float_type(self))

    def _lattice(self) -> tuple[Numeric, Numeric] | None:
        """The first atom and the spacing, if the law lives on an endless, even lattice."""
        return None

    def _endless(self) -> bool:
        """Whether there are more atoms than `_atoms` lists."""
        return self._lattice() is not None

    def _masses(self) -> tuple[Array, Array]:
        """The atoms of one finite, discrete law, and their log probabilities."""
        atoms = jnp.sort(self._atoms())
        cuts = jnp.concatenate([atoms[:1] - jnp.inf, (atoms[1:] + atoms[:-1]) / 2, atoms[-1:] + jnp.inf])
        lower, upper = self._tails(lax.stop_gradient(cuts))
        return atoms, ls.log_between(Tails(lower[:-1], upper[:-1]), Tails(lower[1:], upper[1:]))

    def _mixed(self) -> list[tuple[Array, "Distribution"]]:
        """The log weights and the parts, if this is a mixture."""
        return []

    def _mean(self) -> Array:
        return expectation.numerical(self, lambda _, x: x)

    def _std(self) -> Array:
        return expectation.numerical_std(self)

    def _start(self, data: Points) -> Self:
        """A member of this family that is near the data, from which to fit it."""
        mean = data.moments()[0]
        return self._with({name: mean for name, _, domain in self._entries() if domain.link == "location"})

    def _completed(self) -> Self:
        """This law, with any parameter that the others determine brought up to date."""
        return self

    # The same mathematics for any x. A wrapper, whose parts already mind their supports, overrides these.

    def _interior(self, like: Array) -> Array:
        """Some point inside the support, to stand in for one outside: an unused branch must be finite."""
        xp, low, high = still_edges(self.support(), like.dtype)
        with np.errstate(invalid="ignore"):
            above, below = low + xp.maximum(abs(low), 1), high - xp.maximum(abs(high), 1)
            one_sided = xp.where(xp.isfinite(low), above, xp.where(xp.isfinite(high), below, 0))
            return xp.where(xp.isfinite(high - low), low + (high - low) / 2, one_sided)

    def _within(self, fn: Callable[[Array], Any], x: Array, below: Any, above: Any) -> Any:
        low, high = self.support()
        outside = (x <= low) | (x >= high)
        inner = fn(jnp.where(outside, self._interior(x), x))
        return ls.select(outside, ls.select(x <= low, below, above), inner)

    def _tails(self, x: Array) -> Tails:
        never: Any = -math.inf
        sure: Any = 0.0
        return self._within(self._inner_tails, x, Tails(never, sure), Tails(sure, never))

    def _density(self, x: Array) -> Array:
        low, high = self.support()
        outside = (x < low) | (x > high) | jnp.isinf(x)
        value = self._logpdf(jnp.where(outside, self._interior(x), x))
        return jnp.where(outside | (jnp.isnan(value) & ((x == low) | (x == high))), -jnp.inf, value)

    def _jump(self, x: Array) -> Array:
        """The log probability of exactly x."""
        return ls.log_between(self._tails(x - margin(x)), self._tails(x))

    def _to_score(self, x: Array) -> Array:
        if not self._continuous:
            return self._score(x)
        return self._within(self._score, x, -math.inf, math.inf)

    def _from_score(self, t: Array) -> Array:
        low, high = self.support()
        t = jnp.broadcast_to(t, np.broadcast_shapes(t.shape, self.batch_shape))
        x = self._unscore(jnp.where(jnp.isinf(t), 0, t))
        under = (t == -jnp.inf) | (x < low)
        return jnp.where(under | (t == jnp.inf) | (x > high), jnp.where(under, low, high), x)

    def _quantile(self, tails: Tails) -> Array:
        return self._from_score(self._standard.score(tails))


def join(points: Sequence[Numeric], law: Parametric) -> Array:
    """Stack per-law values along a new last axis."""
    shape, dtype = law.batch_shape, float_type(law)
    columns = [jnp.broadcast_to(jnp.asarray(point, dtype), shape) for point in points]
    return jnp.stack(columns, -1) if columns else jnp.zeros((*shape, 0), dtype)


def draw_scores(key: Array, standard: Standard, shape: tuple[int, ...], dtype: Any) -> Array:
    """Draws from a standard law, each made from one uniform number."""
    return stored_draws(standard.from_uniform(uniform(key, shape, dtype)))


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(np.atleast_1d(shape).tolist())


def _probability(p: Numeric) -> Numeric:
    p = as_real(p, "p")
    if is_concrete(p) and np.ndim(p) == 0 and not 0 <= np.asarray(p) <= 1:
        raise ValueError(f"p must be a probability from 0 to 1, but is {first_where(p, True)}.")
    return p


@opaque_jit(static_argnums=(0,))
def _evaluate(method: str, law: Distribution, x: Array) -> Array:
    x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, law.batch_shape))
    if method in ("ppf", "isf"):
        value = law._quantile(Tails(ls.log(x), ls.log1p(-x)).swapped(method == "isf"))
        return spoil(value, law._valid() & (x >= 0) & (x <= 1))
    value = law._density(x) if method == "logpdf" else law._tails(x)[method == "logsf"]
    return spoil(value, law._valid() & ~jnp.isnan(x))


@opaque_jit(static_argnums=(2,))
def _sample(key: Array, law: Distribution, shape: tuple[int, ...]) -> Array:
    def draw(size: tuple[int, ...], key: Array, law: Distribution) -> Array:
        scores = draw_scores(key, law._standard, size, float_type(law))
        return stored(spoil(law._from_score(scores), law._valid()))

    def lanes_last(_: int, batched: Any, key: Array, law: Distribution) -> Array:
        """A law's batch axis comes last, which is where a kernel wants the lanes. `vmap` would put them first."""
        if batched[0]:
            return jnp.moveaxis(draw(shape, key, law), -1, 0)
        return jax.vmap(plain, (None, jax.tree.map(lambda has: 0 if has else None, batched[1])))(key, law)

    plain = functools.partial(draw, shape + law.batch_shape)
    if large_on_cpu.value and is_threefry(key) and not law.batch_shape:
        return with_vmap_rule(plain, lanes_last, plain)(key, law)
    return plain(key, law)
