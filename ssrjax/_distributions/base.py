"""The base class, which turns a family's mathematics into the full set of methods."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import (
    as_real,
    first_where,
    float_type,
    is_concrete,
    is_eager,
    is_wide,
    nan_unless,
    passing_nan,
    promote,
)
from ssrjax._core.backends import large_on_cpu
from ssrjax._core.derivatives import with_vmap_rule
from ssrjax._core.entry import entry
from ssrjax._core.lanes import materialised
from ssrjax._core.rounding import WAY_OUT
from ssrjax._core.traced import opaque_jit
from ssrjax._core.types import ArrayLike, DType, Numeric, PyTree
from ssrjax._distributions import expectation
from ssrjax._distributions.law import Law
from ssrjax._execute.threefry import is_threefry, materialised_draws, uniform
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails
from ssrjax._math.standard import Standard


class Distribution(Law):
    """A law on the real line: an immutable pytree whose parameters broadcast.

    To add a continuous family, declare its parameters and write `logsf`, `logcdf` or both, for x inside
    its `support`. Everything else follows; `logpdf` comes from autodiff unless you write it too.

    Examples:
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

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's formulas move behind the public methods, which add the support, the checks and jit.
        for name in ("logcdf", "logsf", "logpdf"):
            if name in vars(cls):
                if cls._has_built_in_tails():
                    raise TypeError(f"{cls.__name__} cannot redefine a built-in family: subclass Distribution.")
                setattr(cls, f"_{name}", vars(cls)[name])
                delattr(cls, name)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density, or for a discrete law the log probability of x."""
        return self.public_method_at("logpdf", x)

    def logcdf(self, x: ArrayLike) -> Array:
        """log P(X <= x)."""
        return self.public_method_at("logcdf", x)

    def logsf(self, x: ArrayLike) -> Array:
        """log P(X > x)."""
        return self.public_method_at("logsf", x)

    def pdf(self, x: ArrayLike) -> Array:
        """The density, or for a discrete law the probability of x."""
        return _exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return _exp(self.logcdf(x))

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return _exp(self.logsf(x))

    def ppf(self, p: ArrayLike) -> Array:
        """The least x with cdf(x) >= p."""
        return self.public_method_at("ppf", _probability(p))

    def isf(self, p: ArrayLike) -> Array:
        """The least x with sf(x) <= p."""
        return self.public_method_at("isf", _probability(p))

    def mean(self) -> Array:
        """The mean, which is inf if the upper tail is too heavy."""
        return expectation.moment(self, "unchecked_mean")

    def std(self) -> Array:
        """The standard deviation, which is inf if a tail is too heavy."""
        return expectation.moment(self, "unchecked_std")

    def expect(self, fn: Callable[[Array], ArrayLike]) -> Array:
        """E[fn(X)], with shape `batch_shape` and then the shape of fn's value at one x.

        An expectation that diverges or misses its tolerance is an error, or NaN in a batch or a trace.
        """
        return expectation.expect(self, fn)

    @entry("drawing the sample")
    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape `shape + batch_shape`, differentiable in the parameters of a continuous law."""
        shape = as_shape(shape)
        if np.shape(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            raise ValueError(f"key must be one key, but has shape {key.shape}. For many, use jax.vmap.")
        return _sample(key, promote(self)[0], shape)

    @entry("evaluating the distribution")
    def public_method_at(self, method: str, x: ArrayLike) -> Array:
        """The public method of this name."""
        law, x = promote(self, as_real(x, "x"))
        return law.unless_rounded_away(_evaluate(method, law, x))

    def unless_rounded_away(self, result: Array) -> Array:
        """For one concrete law, float32's being too coarse is an error."""
        is_single = not is_wide(result) and not self.batch_shape and is_eager((self, result))
        if is_single and np.isnan(result).any() and self.is_rounded_away():
            raise ValueError(f"float32 rounds away the scatter of {self}, which lies so far from 0.{WAY_OUT}")
        return result

    def unchecked_mean(self) -> Array:
        """For use within a program, as the methods of `Law` are. So is `unchecked_std`."""
        return expectation.numerical_mean(self)

    def unchecked_std(self) -> Array:
        return expectation.numerical_std(self, self.unchecked_mean())


def draw_scores(key: Array, standard: Standard, shape: tuple[int, ...], dtype: DType) -> Array:
    """Draws from a standard law, each made from one uniform number."""
    return materialised_draws(standard.from_uniform(uniform(key, shape, dtype)))


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(np.atleast_1d(shape).tolist())


def _probability(p: ArrayLike) -> Numeric:
    p = as_real(p, "p")
    if is_concrete(p) and np.ndim(p) == 0 and not 0 <= np.asarray(p) <= 1:
        raise ValueError(f"p must be a probability from 0 to 1, but is {first_where(p, True)}.")
    return p


@opaque_jit(static_argnums=(0,))
def _evaluate(method: str, law: Distribution, x: Array) -> Array:
    x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, law.batch_shape))
    law, x, fault = law.with_faults_apart(x)
    if method in ("ppf", "isf"):
        value = law.value_at_tails(Tails(ls.log(x), ls.log1p(-x)).swapped(method == "isf"))
        return nan_unless(value, (x >= 0) & (x <= 1)) + fault
    value = law.log_density_at(x) if method == "logpdf" else law.log_tails_at(x)[method == "logsf"]
    return nan_unless(value, ~jnp.isnan(x) & ~law.is_rounded_away(x)) + fault


@jax.jit
def _exp(logs: Array) -> Array:
    return passing_nan(jnp.exp, logs)


@opaque_jit(static_argnums=(2,))
def _sample(key: Array, law: Distribution, shape: tuple[int, ...]) -> Array:
    def draw(size: tuple[int, ...], key: Array, law: Distribution) -> Array:
        scores = draw_scores(key, law.score_law, size, float_type(law))
        law, _, fault = law.with_faults_apart()
        return materialised(law.value_at_score(scores) + fault)

    def lanes_last(_: int, batched: PyTree, key: Array, law: Distribution) -> Array:
        """A law's batch axis comes last, which is where a kernel wants the lanes. `vmap` would put them first."""
        if batched[0]:
            return jnp.moveaxis(draw(shape, key, law), -1, 0)
        return jax.vmap(plain, (None, jax.tree.map(lambda has: 0 if has else None, batched[1])))(key, law)

    plain = functools.partial(draw, shape + law.batch_shape)
    if large_on_cpu() and is_threefry(key) and not law.batch_shape:
        return with_vmap_rule(plain, lanes_last)(key, law)
    return plain(key, law)
