"""The exact interval for a known baseline, where δ̂ / δ is F(2n, 2m)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ssrjax._core.types import Flags
from ssrjax._distributions import gamma_ratio
from ssrjax._fit.layout import Layout
from ssrjax._fit.results import Fitted
from ssrjax._intervals.method import Chunk, Method, needs_likelihood
from ssrjax._math.logspace import Tails
from ssrjax._targets.interval import levels
from ssrjax._targets.target import Linearised, PowerTarget, SystemTarget, Target


class Exact(Method):
    name = "exact"

    def why_not(self, layout: Layout, targets: Sequence[Target]) -> str | None:
        return why_not_exact(layout, targets)

    def ends(self, side: str, chunk: Chunk, target: Target, estimate: Linearised) -> tuple[Array, Flags]:
        return _ends(chunk.fit, target, estimate.psi, levels(chunk.miss, side))


def why_not_exact(layout: Layout, targets: Sequence[Target]) -> str | None:
    fitted = [side for side in layout.sides if side.kind]
    if reason := needs_likelihood(layout):
        return reason
    if not all(isinstance(target, SystemTarget) for target in targets):
        return "it needs a system, whose R is known to be monotone in δ, and not a function"
    if not all(side.kind and side.kind.has_fixed_failures and side.has_values for side in fitted):
        return "it needs complete data, records, or type II censoring given by Sample.progressive"
    if layout.is_regression:
        return "it needs a fit with no covariates"
    if len(layout.parameters) > len(fitted) or not all(side.profiled for side in fitted):
        return "it needs a family closed under minima or maxima, with every baseline parameter fixed"
    if len(fitted) > 1 and (len(layout.sides) > 2 or not layout.closed):
        return "it needs one strength and one stress with the same baseline, or only one fitted sample"
    if len(fitted) > 1 and not all(target.rests_on_delta for target in targets):  # type: ignore[attr-defined]
        return "a redistributed load needs an exponential, Rayleigh, Weibull or inverse Weibull family for it"
    return None


def _ends(fit: Fitted, target: Target, psi: Array, levels: Tails) -> tuple[Array, Array]:
    """ψ at each level, and whether it is accurate."""
    laws: list[Any] = list(fit.layout.laws(fit.given, fit.estimates))
    failures = {i: data.count(data.exact) for i, data in enumerate(fit.kernel_data()) if data}
    # Moving the last fitted side's power alone moves δ. Its true power is the estimate times F(2m, 2n).
    last = max(failures)
    other = failures[0] if len(failures) > 1 else jnp.full_like(failures[last], gamma_ratio.CERTAIN)
    rising = (laws[last].hazard_sign > 0) == (fit.layout.sides[last].role == "stress")
    change = gamma_ratio.quantile(
        failures[last], other, Tails(levels.lower[:, None], levels.upper[:, None]).swapped(not rising)
    )
    if isinstance(target, PowerTarget):
        return psi + (change if rising else -change), jnp.array(True)
    laws[last] = laws[last].with_power_times(change)
    ends, accurate = target(laws)
    return ends, accurate.all(0)
