"""Fitted models."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete, show
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import lanes_first
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.status import Status
from ssrjax._core.types import PyTree
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.closed import Closed, as_closed
from ssrjax._execute.batch import map_lanes
from ssrjax._execute.chunks import Kernel
from ssrjax._fit.data import Data
from ssrjax._fit.layout import Layout
from ssrjax._fit.sample import Sample
from ssrjax._reliability.model import ByPart

Varying = tuple[Distribution | None, ...]
"""Some of a fit's laws, with None in the places of the others."""


class Fitted(Pytree):
    """What a fit of one sample and a fit of several have in common. Every array leads with the batch's axes."""

    estimates: Array
    covariance_root: Array
    loglik: Array
    status: Array
    given: tuple[Distribution, ...]
    samples: tuple[Sample | None, ...]
    layout: Layout = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.loglik)

    @property
    def converged(self) -> Array:
        """Whether the parameters are at a strict maximum. If not they are NaN, and `status` says why."""
        return self.status == Status.OK

    @property
    def parameters(self) -> dict[str, Array]:
        """The free parameters: shared ones first, as "shape", then the others, as "strength.scale"."""
        return self._named(self.estimates)

    @property
    def standard_errors(self) -> dict[str, Array]:
        return self._named(lengths(self.covariance_root, -1))

    @property
    def covariance(self) -> Array:
        """The inverse of the observed information, in the order of `parameters`."""
        return (self.covariance_root[..., :, None, :] * self.covariance_root[..., None, :, :]).sum(-1)

    @property
    def aic(self) -> Array:
        return _aic(self.loglik, float(len(self.layout.parameters)))

    @property
    def bic(self) -> Array:
        """With all units as the sample size, censored ones too."""
        samples = [sample for sample in self.samples if sample is not None]
        units = sum(s.lower.shape[-1] if s.counts is None else s.counts.sum(-1) for s in samples)
        return len(self.layout.parameters) * jnp.log(jnp.asarray(units, self.loglik.dtype)) - 2 * self.loglik

    def _named(self, columns: Array) -> dict[str, Array]:
        return dict(zip((parameter.name for parameter in self.layout.parameters), _unstack(columns), strict=True))

    def laws(self) -> tuple[Distribution, ...]:
        return self.layout.laws(self.given, _unstack(self.estimates))

    def over_batch(
        self,
        kernel: Kernel,
        static: tuple[Hashable, ...],
        shared: PyTree,
        width: int,
        *,
        data: bool,
        extra: PyTree = None,
        staged: bool = False,
    ) -> PyTree:
        """Run kernel(*static, fit, extra, shared) over the batch. The fit and `extra` have their lanes last."""
        lanes, common = split_given(self.given, self.batch_shape)
        samples = tuple(sample.padded() if sample and data else None for sample in self.samples)
        fit = self._replace(given=lanes, samples=samples)
        return map_lanes(
            _with_fit, (kernel, static), (fit, extra), (common, shared), self.batch_shape, width, staged=staged
        )

    def kernel_data(self) -> list[Data | None]:
        return [sample and sample.kernel_data().tidied() for sample in self.samples]

    def __repr__(self) -> str:
        name = type(self).__name__
        if not is_concrete(self) or not hasattr(self.loglik, "shape"):
            return f"{name}({', '.join(parameter.name for parameter in self.layout.parameters)})"
        if self.batch_shape:
            head = f"{name} of {self.loglik.size:,} data sets, {int(np.sum(self.converged)):,} converged"
            return "\n".join([head, *(f"  {key} = {show(value)}" for key, value in self.parameters.items())])
        if not self.converged:
            return f"{name} failed: {Status(int(self.status)).message}"
        sides = zip(self.layout.sides, self.laws(), self.samples, strict=True)
        lines = [
            f"{side.name or 'law'}: {law}, {f'from {sample}' if sample else 'known'}" for side, law, sample in sides
        ]
        room, errors = max(9, *map(len, self.parameters)), self.standard_errors
        lines += ["", f"{'parameter':{room}}  {'estimate':>13}  {'std. error':>10}"]
        lines += [f"{key:{room}}  {value:13.7g}  {errors[key]:10.3g}" for key, value in self.parameters.items()]
        return "\n".join([*lines, "", f"log-likelihood {self.loglik:.7g}, AIC {self.aic:.7g}, BIC {self.bic:.7g}"])


class Fit(Fitted):
    """A strength and a stress fitted by maximum likelihood. See `fit`."""

    @property
    def strength(self) -> ByPart[Distribution]:
        """A distribution, or a dict of them by component."""
        return self.layout.by_role("strength", self.laws())

    @property
    def stress(self) -> ByPart[Distribution]:
        """A distribution, or a dict of them by component."""
        return self.layout.by_role("stress", self.laws())

    @property
    def delta(self) -> Array:
        """The stress's power over the strength's, if the two share a baseline."""
        if len(self.layout.sides) > 2 or not self.layout.closed:
            raise ValueError(
                "delta exists only for one strength and one stress with the same baseline: a family closed "
                'under minima or maxima, with its other parameters shared or fixed, as in shared="shape".'
            )
        return _delta(*map(as_closed, self.laws()))


class SampleFit(Fitted):
    """One sample fitted by maximum likelihood. See `fit_sample`."""

    @property
    def distribution(self) -> Distribution:
        return self.laws()[0]


def _with_fit(kernel: Kernel, static: tuple[Hashable, ...], lanes: PyTree, shared: PyTree) -> PyTree:
    fit, extra = lanes
    return kernel(*static, fit._replace(given=joined_given(lanes_first(fit.given), shared[0])), extra, shared[1])


@stage()
def _aic(loglik: Array, parameters: float) -> Array:
    return 2 * parameters - 2 * loglik


@stage()
def _unstack(columns: Array) -> tuple[Array, ...]:
    return jnp.unstack(columns, axis=-1)


@stage()
def _delta(strength: Closed, stress: Closed) -> Array:
    return jnp.exp(stress.log_power_over(strength))


@stage(1)
def lengths(vectors: Array, axis: int) -> Array:
    """Euclidean lengths, without overflow, and with a finite derivative at 0."""
    size = jax.lax.stop_gradient(jnp.abs(vectors).max(axis))
    squares = ((vectors / jnp.expand_dims(jnp.where(size == 0, 1, size), axis)) ** 2).sum(axis)
    return size * jnp.sqrt(jnp.where(size == 0, 1, squares))


def split_given(given: tuple[Distribution, ...], shape: tuple[int, ...]) -> tuple[Varying, Varying]:
    """The laws that may vary over the batch, broadcast to it, and those that do not. None fills the gaps."""
    # For one data set, a traced law may vary over a caller's vmap.
    varies = [bool(law.batch_shape) or not (shape or is_concrete(law)) for law in given]
    return (
        tuple(law.with_batch_shape(shape) if own else None for law, own in zip(given, varies, strict=True)),
        tuple(None if own else law for law, own in zip(given, varies, strict=True)),
    )


def joined_given(lanes: Varying, shared: Varying) -> tuple[Distribution, ...]:
    return tuple(law for pair in zip(lanes, shared, strict=True) for law in pair if law is not None)
