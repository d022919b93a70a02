"""The fit that a design rests on, and the bound that is to meet the target."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._bayes.posterior import Posterior
from ssrjax._bayes.sampled import SampledPosterior
from ssrjax._core.arrays import is_concrete
from ssrjax._core.compiling import stage
from ssrjax._core.lanes import pick
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.types import AnyArray, ArrayLike, PyTree
from ssrjax._distributions.base import Distribution
from ssrjax._fit.checking import check_fit
from ssrjax._fit.one_of import ChosenFit
from ssrjax._fit.results import Fitted
from ssrjax._fit.several import Fittings, as_one
from ssrjax._fit.variants import Forms, Maxima, Variants, with_forms
from ssrjax._intervals.method import Chunk, Method
from ssrjax._intervals.methods import choose_method
from ssrjax._intervals.quantiles import Credible
from ssrjax._targets.interval import check_level, normal_scores
from ssrjax._targets.target import Target, reshaped

Knowledge: TypeAlias = Fittings | SampledPosterior | None


class Evidence(Pytree):
    fit: Fitted
    miss: Array
    z: Array
    method: Method = static()
    draw_count: int = static()
    caution: str = static()
    prepared: PyTree = None
    """By the method, for one lane. A posterior brings its draws for all the lanes."""
    variants: tuple[Maxima, AnyArray] | None = None
    forms: Forms = static(default=())
    """For `OneOf`: the variants of this fit, and for each data set the indices of those that are plausible."""
    counts: AnyArray | None = None
    others: tuple["Evidence", ...] = ()
    """For `OneOf` too: whether any variant is plausible, and the candidates that need a program of their own."""

    @staticmethod
    def of(fit: Knowledge, level: ArrayLike | None, method: str | None) -> "Evidence | None":
        if fit is None:
            if level is not None or method is not None:
                raise ValueError("level and method describe a confidence bound, so they need fit=.")
            return None
        level, method = 0.95 if level is None else level, "auto" if method is None else method
        if isinstance(fit, Posterior | SampledPosterior):
            return _of_posterior(fit, level, method)
        if not isinstance(fit := as_one(fit), ChosenFit):
            return _of_one(fit, level, method)
        plausible = fit.plausible(check_level(level, "lower", fit.aics.dtype))
        first, *others = (x for g, span in fit.spans() for x in _of_variants(g, plausible[..., span], level, method))
        return first._replace(others=tuple(others), caution=max(each.caution for each in (first, *others)))

    def lane(self, index: Array) -> "Evidence":
        """One data set's, as a kernel's chunk. That has one lane, or one for each plausible variant."""
        fit, counts = _one_lane(self.forms, self.fit, self.variants, self.counts, index)
        own = self._replace(fit=fit, variants=None, counts=counts, others=tuple(x.lane(index) for x in self.others))
        if self.prepared is not None:
            return own._replace(prepared=pick(self.prepared, self.fit.batch_shape, index))
        whole = fit if self.method.has_lanes else pick(self.fit, self.fit.batch_shape, index)
        return own._replace(prepared=self.method.prepared(whole, self.draw_count))

    @property
    def chunk(self) -> Chunk:
        return Chunk(self.fit, self.prepared, self.miss, self.z)

    def estimated_laws(self) -> list[Distribution]:
        """Those of a chunk's first lane."""
        return _first_laws(self.fit._replace(samples=None))


@stage()
def _first_laws(fit: Fitted) -> list[Distribution]:
    return jax.tree.map(lambda x: x[0], reshaped(fit.layout.laws(fit.given, fit.estimates), fit.loglik.shape))


def _of_posterior(posterior: Posterior | SampledPosterior, level: ArrayLike, method: str) -> Evidence:
    if isinstance(posterior, Posterior):
        raise ValueError("The result of posterior holds no laws to design with, so give that of sample_posterior.")
    if method != "auto" or posterior.fit is None:
        raise ValueError("A design on a posterior meets the target with its credible bound, so it takes no method.")
    fit, draws = check_fit(posterior.fit), posterior.as_draws()
    fit = fit._replace(estimates=(draws.values * draws.weights[..., None]).sum(-2))
    return _with_method(fit, level, Credible())._replace(prepared=draws)


def _of_one(fit: Fitted, level: ArrayLike, method: str) -> Evidence:
    check_fit(fit).check_condition()
    chosen = choose_method(method, fit.layout, [Target(fit.layout, "logit")])
    if chosen.name == "wald":
        raise ValueError('A "wald" bound on a small probability is far too low to design on. Use "logit".')
    return _with_method(fit, level, chosen)


def _with_method(fit: Fitted, level: ArrayLike, method: Method) -> Evidence:
    fit = fit._replace(
        samples=tuple(sample.padded() if sample and method.needs_data else None for sample in fit.samples),
        given=tuple(law.with_batch_shape(fit.batch_shape) for law in fit.given),
    )
    layout, miss = fit.layout, check_level(level, "lower", fit.loglik.dtype)
    return Evidence(
        fit, miss, normal_scores(miss, "lower"), method, method.draw_count(layout, miss), method.caution(layout)
    )


def _of_variants(group: Variants, plausible: AnyArray, level: ArrayLike, method: str) -> list[Evidence]:
    """What is known to be implausible for every data set is left out."""
    xp, count = np if is_concrete(plausible) else jnp, len(group.forms)
    plausible, base = xp.asarray(plausible), _of_one(group.base, level, method)
    if count == 1 or not base.method.has_lanes:
        needed = [i for i in range(count) if xp is jnp or plausible[..., i].any()]
        return [_of_one(group.one(i), level, method)._replace(counts=plausible[..., i]) for i in needed]
    most = count if xp is jnp else -(-int(plausible.sum(-1).max()) // 4) * 4  # so that few counts compile
    order = xp.argsort(~plausible, -1, stable=True)[..., :most]
    indices = xp.where(xp.take_along_axis(plausible, order, -1), order, order[..., :1])
    return [base._replace(variants=(group.maxima, indices), forms=group.forms, counts=plausible.any(-1))] * bool(most)


@stage(0)
def _one_lane(
    forms: Forms, fit: Fitted, variants: tuple[Maxima, AnyArray] | None, counts: AnyArray | None, index: Array
) -> tuple[Fitted, AnyArray | None]:
    fit, variants, counts = pick((fit, variants, counts), fit.batch_shape, index)
    size = len(variants[1]) if variants else 1
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, size)), fit._replace(given=None))
    if not variants:
        return lanes._replace(given=fit.given), counts
    maxima = jax.tree.map(lambda x: jnp.moveaxis(x[variants[1]], 0, -1), variants[0])
    return lanes._replace(**maxima._asdict(), given=with_forms(fit.given, forms, variants[1])), counts
