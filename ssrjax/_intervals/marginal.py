"""Bounds for groups that have parameters in common: quantiles of the target under vague priors.

For a family of location and scale with nothing random, they are those of the exact pivots. Only a sum over the spread
allows for its being 0, or for there being very few groups to judge it by.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete
from ssrjax._core.compiling import stage
from ssrjax._core.status import Status, first_fault
from ssrjax._core.types import AnyArray
from ssrjax._fit.fleet.lent import lenders
from ssrjax._fit.fleet.one_group import draws_for, roles_of, with_own_data
from ssrjax._fit.fleet.search import DRAWS
from ssrjax._fit.fleet.varying import any_integral
from ssrjax._fit.layout import Layout
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fitted
from ssrjax._intervals.quantiles import Draws, Quantiles
from ssrjax._targets.interval import Estimate
from ssrjax._targets.target import Target
from ssrjax._targets.weighted import are_enough

_FOR_ALL_GROUPS, _FOR_EACH_PARAMETER = 2**20, 2**8
"""If the lent draws have even weights, as a large fleet's do, a group's need only cover its local parameters."""


class Marginal(Quantiles):
    name = "marginal"

    def why_not(self, layout: Layout, targets: Sequence[Target]) -> str | None:
        if not layout.borrows:
            return "it is for a fit with common= or random="
        is_rough = any(p.kink or (p.edge and not p.name.endswith("spread")) for p in layout.parameters)
        return "a family has a fitted edge, kink or floor" if is_rough or not layout.regular else None

    def draw_count(self, layout: Layout, miss: Array) -> int:
        return DRAWS

    def prepared(self, fit: Fitted, draws: int, target: Target | None = None) -> Draws:
        codes = [lent.status for lent in lenders(fit.given).values()]
        return _normalised(fit.status, codes, *draws_for(fit, draws))

    def estimates(self, fit: Fitted, targets: list[Target], miss: Array, side: str) -> list[Estimate]:
        tail = min(float(miss), 1 - float(miss)) if is_concrete(miss) else 0.01
        weights = [lent.log_weights for lent in lenders(fit.given).values()]
        is_even = is_concrete(weights) and not any(np.asarray(logs)[..., 1:].any() for logs in weights)
        least = max(_FOR_EACH_PARAMETER * len(roles_of(fit).local), 4 / tail, 0 if is_even else DRAWS / 4)
        fit = with_own_data(fit)
        work = math.prod(fit.batch_shape) * max(data_width(fit.samples) / 128, 1)
        wanted = DRAWS / 4 if any_integral(fit.given) else _FOR_ALL_GROUPS / work
        count = min(2 ** math.ceil(math.log2(max(wanted, least))), DRAWS)
        return self.estimates_from(count, fit, targets, miss, side)


@stage()
def _normalised(status: Array, codes: list[AnyArray], values: Array, log_weights: Array) -> Draws:
    weights, code = jax.nn.softmax(log_weights), jnp.stack(codes).max().astype(status.dtype)
    is_resolved = are_enough(weights)
    return Draws(values, weights, first_fault((status != 0, status), (code != 0, code), (~is_resolved, Status.UNMIXED)))
