"""The posterior of any model, under any priors, by sampling."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._bayes import summaries
from ssrjax._bayes.frames import STEADY_ENOUGH, settled
from ssrjax._bayes.population import Population, population
from ssrjax._bayes.priors import Density, Priors, as_priors, levels_off, posed
from ssrjax._core.arrays import (
    as_real,
    broadcast,
    cast,
    check_key,
    is_concrete,
    nan_unless,
    passing_nan,
    show,
    without_slopes,
)
from ssrjax._core.checks import check_choice, check_count
from ssrjax._core.compiling import stage
from ssrjax._core.entry import entry, usual_promotion
from ssrjax._core.methods import POSTERIOR
from ssrjax._core.pytree import static
from ssrjax._core.result import Result
from ssrjax._core.status import Status, first_fault
from ssrjax._core.types import ArrayLike, Flags, Tree
from ssrjax._distributions.closed import as_closed
from ssrjax._distributions.copula import Copula
from ssrjax._execute.batch import map_problems
from ssrjax._fit.checking import check_alone, check_fit
from ssrjax._fit.fleet.by_group import by_group
from ssrjax._fit.results import Fitted
from ssrjax._fit.several import Fittings, as_one
from ssrjax._intervals.quantiles import Draws, targets_at
from ssrjax._intervals.resampling import draw_width, over_fits
from ssrjax._math import linalg
from ssrjax._math import logspace as ls
from ssrjax._math.linalg import lengths
from ssrjax._targets.interval import (
    INVERSES,
    OUT_OF_RANGE,
    Estimate,
    check_level,
    checked,
    spread_of,
)
from ssrjax._targets.question import Estimand, Question
from ssrjax._targets.target import Target

MOST_DRAWS = 2**20
_CONFLICT = 50.0
"""A prior excludes the data if it rules out their estimate, and if the log-likelihood must fall by this much."""
_HINTS = {
    Status.INACCURATE: OUT_OF_RANGE,
    Status.IMPROPER: " Give every parameter a prior.",
    Status.PRIOR_EXCLUDES: " Widen it, or check its units.",
    Status.UNMIXED: " Give narrower priors, or use Sample.log_likelihood with a sampler such as NumPyro's.",
}


class SampledPosterior(Result):
    """The posterior of a system's reliability, or of a function of the laws. See `sample_posterior`."""

    psi: Array
    """The quantity on its unbounded scale, with the draws along the last axis."""
    weights: Array
    values: dict[str, Array]
    centre: Array
    """The mean, on that scale."""
    std: Array
    effective_size: Array
    """How many independent draws would be as precise. The lattice usually does better than this says."""
    status: Array
    transform: str = static()
    listed: bool = static()
    fit: Fitted | None = None
    priors: Priors | None = None
    names: tuple[str, ...] = static(default=())
    """These three are for a design and a report."""
    shares: Any = None
    """For several fits, each one's share of the quantity's variance, in the container that they came in."""
    without_lanes: ClassVar[tuple[str, ...]] = "fit", "priors"

    @property
    def mean(self) -> Array:
        """The estimate under squared-error loss."""
        return passing_nan(INVERSES[self.transform], self.centre)

    @property
    def parameters(self) -> dict[str, Array]:
        """Draws of equal weight along the last axis, by name, with "delta" if the two sides share a baseline."""
        return self._evened(self.values)

    @property
    def draws(self) -> Array:
        """The quantity at each of those draws."""
        return self._evened(passing_nan(INVERSES[self.transform], self.psi))

    @usual_promotion()
    def _evened(self, values: Tree) -> Tree:
        weights = without_slopes(self.weights)
        rows = map_problems(summaries.even_rows, (), weights, None, weights.shape[:-1], weights.shape[-1])
        return summaries.at_rows(values, rows)

    def _summary(self, fn: Callable[..., Tree], static: tuple[str, ...], shared: Array) -> Tree:
        """fn(transform, *static, one quantity's draws, shared), for each quantity of each data set."""
        weights = broadcast(self.weights[..., None, :] if self.listed else self.weights, self.psi.shape)
        lanes = summaries.Drawn(self.psi, weights, self.centre, self.std, self.status)
        return map_problems(fn, (self.transform, *static), lanes, shared, self.std.shape, self.psi.shape[-1])

    def as_draws(self) -> Draws:
        """With the batch's axes first. A quantity that could not be computed does not spoil the parameters."""
        assert self.fit is not None
        values = jnp.stack([self.values[parameter.name] for parameter in self.fit.layout.parameters], -1)
        status = self.status.max(-1) if self.listed else self.status
        return Draws(values, self.weights, jnp.where(jnp.isnan(values).any((-1, -2)), status, 0))

    @usual_promotion()
    def linex(self, a: ArrayLike) -> Array:
        """The estimate under LINEX loss, -log E[exp(-aR)] / a. A positive `a` makes an overestimate cost more."""
        return self._checked(self._summary(summaries.linex, (), self._constant(a, "a")), "a")

    @usual_promotion()
    def entropy(self, q: ArrayLike) -> Array:
        """The estimate under general entropy loss, E[R ** -q] ** (-1 / q). At -1 it is the mean."""
        return self._checked(self._summary(summaries.entropy, (), self._constant(q, "q")), "q")

    def _checked(self, estimate: Array, name: str) -> Array:
        if not np.ndim(estimate) and is_concrete(estimate) and np.isnan(estimate):
            raise ValueError(
                f"This loss rests on a few extreme draws, so its mean may not even be finite. Take {name} nearer 0."
            )
        return estimate

    def _constant(self, value: ArrayLike, name: str) -> Array:
        number = as_real(value, name)
        if np.ndim(number) or (is_concrete(number) and not np.isfinite(number)):
            raise ValueError(f"{name} must be one finite number, but is {show(number)}.")
        return cast(number, self.std.dtype)

    @entry("finding the credible interval")
    def interval(self, *, level: ArrayLike = 0.95, kind: str = "equal-tailed", side: str = "two-sided") -> Estimate:
        """A credible interval, "equal-tailed" or "hpd", whose `value` is the mean and whose `se` is `std`."""
        check_choice(kind, "kind", POSTERIOR)
        miss = check_level(level, side, self.std.dtype)
        if kind == "hpd" and side != "two-sided":
            raise ValueError('An hpd interval has two sides. For a one-sided bound, use kind="equal-tailed".')
        found = self._summary(summaries.interval, (kind, side), miss)._replace(shares=self.shares, labels=self.labels)
        return checked(found, self.listed, " The level is too high for so few draws.")

    def density_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """For one system and one data set: a grid of logit R, and the log of a smoothed density there."""
        if self.transform != "logit":
            raise ValueError("The picture is of a probability, but this posterior is of another quantity.")
        psi, weights = np.clip(np.asarray(self.psi, float), -700, 700), np.asarray(self.weights, float)
        low, first, third, high = np.quantile(psi, [1e-3, 0.25, 0.75, 1 - 1e-3], weights=weights, method="inverted_cdf")
        grid, width = np.linspace(low, high, 201), 0.8 * (third - first) * float(self.effective_size) ** -0.2
        kernels = np.exp(-(((grid[:, None] - psi) / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))
        return grid, np.log(np.maximum(kernels @ weights, 1e-300))

    def frame_columns(self) -> dict[str, Any]:
        size = self.effective_size[..., None] if self.listed else self.effective_size
        return {"mean": self.mean, "std": self.std, "effective_size": size}

    def __repr__(self) -> str:
        if not hasattr(self.std, "shape"):
            return "SampledPosterior"
        names = ("mean", "std", "effective_size", "status")
        return f"SampledPosterior({', '.join(f'{name}={show(getattr(self, name))}' for name in names)})"


@entry("sampling the posterior")
@by_group("fit")
def sample_posterior(
    key: Array,
    fit: Fittings,
    model: Estimand = None,
    *,
    system: Estimand = None,
    priors: Mapping[str, Any] | None = None,
    draws: int = 4096,
    transform: str = "logit",
    copula: Copula | None = None,
    approximation: str | None = None,
) -> SampledPosterior:
    """The Bayesian posterior of a system's reliability, for any model that can be fitted.

    The other arguments are those of `estimate`. A batch may have lanes whose likelihood has no maximum.

    Args:
        key: One random key.
        priors: Independent laws for the free parameters, by name. One that has none is flat: in its log, if it is
            positive. That can make the posterior improper, which is refused.
        draws: It is rounded up to a power of 2, and is at least 256.

    Returns:
        A `SampledPosterior` of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> exponential = fit([1.0, 2.0, 3.0, 4.0, 5.0], [0.5, 0.6, 0.8, 1.0, 1.1], Exponential)
        >>> priors = {"rate": Gamma(shape=2.0, scale=0.5)}
        >>> print(f"{sample_posterior(jax.random.key(0), exponential, priors=priors).mean:.2f}")
        0.73
    """
    key, fit = check_key(key), check_fit(as_one(fit))
    check_alone(fit, "sample_posterior")
    question = Question.of(model, system, transform, copula, None if approximation else key, approximation)
    targets, listed = question.targets(fit), question.listed
    if (count := max(256, 1 << (check_count(draws, "draws") - 1).bit_length())) > MOST_DRAWS:
        raise ValueError(f"draws is {draws:,}, past the limit of {MOST_DRAWS:,}.")
    shared = targets, as_priors(fit, priors)
    result = over_fits(_one, (count, listed), key, fit, False, shared, count * draw_width(fit, targets))
    if not fit.batch_shape and is_concrete(result.status) and (code := Status(int(np.max(result.status)))):
        raise ValueError(f"There is no posterior: {code.message}.{_HINTS.get(code, '')}")
    return result._replace(fit=fit, priors=shared[1], names=question.names())


def _one(count: int, listed: bool, key: Array, fit: Fitted, shared: tuple[list[Target], Priors]) -> SampledPosterior:
    (targets, priors), fit = shared, fit._replace(samples=tuple(sample and sample.padded() for sample in fit.samples))
    density, root, excluded = posed(fit, priors)
    status, active = _status_before(density)
    frames, frame = settled(key, density, root, active)
    improper: Flags = np.False_
    if any(prior is None for prior in priors):
        improper = levels_off(without_slopes(density), frame.centre, lengths(frame.root, -1))
    found = population(key, density, frames, frame.root, count, jnp.logical_and(active, jnp.logical_not(improper)))
    draws = _as_draws(density, found, status, improper, excluded, frame.steady_rounds)
    psi = [targets_at(draws, fit, target) for target in targets]
    return _summarised(targets[0].transform, listed, fit._replace(samples=None), draws, psi, found)


@stage()
def _status_before(density: Density) -> tuple[Array, Array]:
    """Sound data have a posterior even if their likelihood has no maximum. Also whether the status is OK."""
    status = density.fit.status
    is_sound = (status == Status.NO_MAXIMUM) | (status == Status.ALL_CENSORED) | (status == Status.CONSTANT)
    status = first_fault(
        ((status != 0) & ~is_sound, status),
        *((~prior.parameters_in_range(), Status.INVALID_PARAMETER) for prior in density.priors if prior),
        (~(density.low < density.high).all(), Status.PRIOR_EXCLUDES),
    )
    return status, status == 0


@stage(optimise=True)
def _as_draws(
    density: Density, found: Population, status: Array, improper: Flags, excluded: Array, steady_rounds: Array
) -> Draws:
    status = first_fault(
        (status != 0, status),
        (improper, Status.IMPROPER),
        (
            (found.best_loglik == -jnp.inf) | (excluded & (found.best_loglik < density.fit.loglik - _CONFLICT)),
            Status.PRIOR_EXCLUDES,
        ),
        (~found.is_mixed | ((steady_rounds < STEADY_ENOUGH) & (not all(density.priors))), Status.UNMIXED),
    )
    return Draws(nan_unless(density.values(found.at.T)[0].T, status == 0), jax.nn.softmax(found.log_weights), status)


@stage(0, 1, optimise=True)
def _summarised(
    transform: str, listed: bool, fit: Fitted, draws: Draws, each: list[Array], found: Population
) -> SampledPosterior:
    psi, weights, layout = jnp.stack(each), draws.weights, fit.layout
    unknown = jnp.isnan(psi)
    status = first_fault((draws.status != 0, draws.status), ((weights * unknown).sum(-1) > 1e-3, Status.INACCURATE))
    psi = nan_unless(
        jnp.where(unknown, jnp.take_along_axis(psi, jnp.argmax(weights * ~unknown, -1)[:, None], -1), psi),
        status[:, None] == 0,
    )
    if transform == "logit":
        failing, holding = (ls.logsumexp(ls.log(weights) + logs, -1) for logs in ls.Tails.from_logit(-psi))
        centre = holding - failing
    else:
        centre = ls.logsumexp(ls.log(weights) + psi, -1) if transform == "log" else (weights * psi).sum(-1)
    std = nan_unless(jax.vmap(lambda psi, centre: spread_of(psi, weights, centre, transform))(psi, centre), status == 0)
    values = dict(zip((parameter.name for parameter in layout.parameters), draws.values.T, strict=True))
    if len(layout.sides) == 2 and layout.closed:
        strength, stress = map(as_closed, layout.laws(fit.given, draws.values.T))
        values["delta"] = jnp.exp(stress.log_power_over(strength))
    finite = jnp.where(jnp.isinf(psi), centre[:, None], psi)
    shares = fit.shares_from(_slopes(found.at[:, np.array(layout.columns)], weights, finite))
    psi, centre, std, status, shares = jax.tree.map(lambda x: x if listed else x[0], (psi, centre, std, status, shares))
    size = found.effective_size
    return SampledPosterior(psi, weights, values, centre, std, size, status, transform, listed, shares=shares)


def _slopes(at: Array, weights: Array, psi: Array) -> Array:
    """Those of each ψ's regression on the draws' coordinates, once these are made uncorrelated, down axis 0."""
    at, psi = (x - (weights * x).sum(-1, keepdims=True) for x in (at.T, psi))
    root = linalg.inverse_root(linalg.product(at * weights, at.T))[0]
    return linalg.product(root.T, linalg.product(at * weights, psi.T))
