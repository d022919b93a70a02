"""The unbiased estimate of R with the least variance, for two laws on one known baseline.

R is a polynomial in a part's chance of outlasting the stress, on the scale of the hazard. The jth power of that chance
at a hazard t is estimated without bias by (1 - j t / T) ** (n - 1), where T is the strengths' total hazard.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_wide, nan_unless
from ssrjax._core.entry import entry
from ssrjax._distributions.closed import as_closed
from ssrjax._distributions.gamma_ratio import CERTAIN
from ssrjax._fit.fleet.by_group import by_group
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fit
from ssrjax._intervals.exact import why_not_exact
from ssrjax._math import gauss
from ssrjax._reliability.arguments import Systems, as_systems
from ssrjax._systems.combinatorics import working_counts
from ssrjax._systems.system import System
from ssrjax._targets.question import as_targets

_NODES = 48
_MOST_PARTS = 64


@entry("finding the unbiased estimate")
@by_group("fit")
def umvue(fit: Fit, system: Systems = None) -> Array:
    """The uniformly minimum variance unbiased estimate of R, for like parts under one common stress.

    Both sides must be of one closed family with a known baseline. The data may be complete, records, or censored at
    given ranks. With fewer failures than the system has parts, the estimate may lie outside 0 to 1.

    Args:
        fit: A fit of both sides, which may be a batch.
        system: As for `evaluate`.

    Returns:
        An array of the batch's shape, with a last axis for a list of systems.

    Examples:
        >>> print(f"{umvue(fit([1.0, 3.0], [0.5, 1.5], Exponential)):.4f}")
        0.7500
    """
    (systems, listed), targets = as_systems(system), as_targets(fit, system)[0]
    reason = why_not_exact(layout := fit.layout, targets)
    if reason or len(layout.sides) != 2 or not layout.closed:
        raise ValueError(f"There is no UMVUE here: {reason or 'it needs one strength and one stress on one baseline'}.")
    minima = as_closed(fit.given[0]).hazard_sign > 0
    polynomials = tuple(_polynomial(item, minima, is_wide(fit.loglik)) for item in systems)
    width = max(data_width(fit.samples), _NODES * max(map(len, polynomials)))
    return fit.over_batch(_kernel, (polynomials, listed), None, width, data=True)


@functools.lru_cache(64)
def _polynomial(system: System, minima: bool, wide: bool) -> tuple[int, ...]:
    """The coefficients of p, p² and so on: in R if p is the chance of holding, or in 1 - R if it is that of failing."""
    if system.loading != "common" or system.stresses > 1 or not system.is_ordinal:
        raise ValueError("umvue is for one common stress, and not for separate, repeated or redistributed ones.")
    if (k := system.structure.size) <= _MOST_PARTS:
        counts = working_counts(system.structure)
        counts = counts if minima else tuple(math.comb(k, j) - counts[k - j] for j in range(k + 1))
        found = [
            sum((-1) ** (i - j) * counts[j] * math.comb(k - j, i - j) for j in range(i + 1)) for i in range(1, k + 1)
        ]
        if sum(map(abs, found)) <= (1e8 if wide else 1e3):
            return tuple(found)
    raise ValueError(
        f"umvue cannot take {system}: its sum alternates in sign, and would lose too many digits. The limit is about "
        f"20 parts in float64 and 8 in float32, or {_MOST_PARTS} for a system whose sum is short."
    )


def _kernel(polynomials: tuple[tuple[int, ...], ...], listed: bool, fit: Fit, _: None, __: None) -> Array:
    strength, stress = map(as_closed, fit.layout.laws(fit.given, fit.estimates))
    n, m = (
        jnp.full_like(fit.loglik, CERTAIN) if rows is None else rows.count(rows.exact) for rows in fit.kernel_data()
    )
    dtype, powers = n.dtype, np.arange(1, max(map(len, polynomials)) + 1)
    # The stress's hazard t is in units of its estimated mean, and each factor reaches 0 at its own end.
    end = n * jnp.exp(stress.log_power_over(strength)) / powers[:, None].astype(dtype)
    reach = jnp.minimum(jnp.minimum(end, m), 40 / jnp.maximum((n - 1) / end + (m - 2) / m, 1e-9))

    def height(t: Array) -> Array:
        return jnp.exp(
            (n - 1)[:, None] * jnp.log1p(-t / end[..., None]) + (m - 2)[:, None] * jnp.log1p(-t / m[:, None])
        )

    terms = (m - 1) / m * gauss.up_to(height, reach, _NODES)
    lone = jnp.where(end > 1, jnp.exp((n - 1) * jnp.log1p(-1 / jnp.where(end > 1, end, 2))), 0)
    terms = jnp.where(m == 1, lone, terms)
    sums = jnp.stack([(np.array(each, dtype)[:, None] * terms[: len(each)]).sum(0) for each in polynomials])
    found = nan_unless(sums if strength.hazard_sign > 0 else 1 - sums, fit.status == 0)
    return found if listed else found[0]
