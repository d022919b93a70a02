"""From a tally to a study's statistics, each with its Monte Carlo standard error."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from ssrjax._core.arrays import is_concrete, no_slope
from ssrjax._core.types import AnyArray
from ssrjax._simulation.tally import Tally

OF_ESTIMATES = ("mean", "bias", "variance", "mse")
OF_INTERVALS = ("mean_se", "length", "coverage", "missed_above", "missed_below")


def statistic(name: str, tally: Tally, truth: AnyArray, done: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A statistic over the replications that did not fail, and its standard error. NaN if there were too few."""
    xp: ModuleType = np if is_concrete((tally, truth, done)) else jnp
    used, above, below = (tally.counts[..., i] for i in range(3))
    which = {"mean_se": 1, "length": 2}.get(name, 0)
    mean, unit, second, third, fourth = (tally.moments[..., which, i] for i in range(5))
    count = used.astype(mean.dtype)
    some, spare = xp.where(used > 0, 1, np.nan).astype(mean.dtype), xp.where(used > 1, count - 1, np.nan)
    with np.errstate(all="ignore"):
        if name == "failed":
            return done - used, xp.sqrt((done - used) * count / done).astype(mean.dtype)
        if name == "variance":
            spread = xp.sqrt(xp.maximum(fourth - second**2 * (spare - 2) / spare, 0) / count)
            return unit**2 * second * count / spare, unit**2 * spread * count / spare
        if name == "mse":
            size = xp.where(unit > 0, unit + xp.abs(mean), 1)
            a, b = unit / size, mean / size
            squares = a**2 * (fourth - second**2) + 4 * b * (a * third + b * second)
            return (mean**2 + unit**2 * second) * some, unit * size * xp.sqrt(xp.maximum(squares, 0) / spare)
        if name in ("coverage", "missed_above", "missed_below"):
            hits = {"coverage": used - above - below, "missed_above": above, "missed_below": below}[name]
            share = hits.astype(mean.dtype) / count
            share = share if xp is np else no_slope(share, tally.moments)
            return share, xp.sqrt(share * (1 - share) / spare)
        return (truth + mean if name == "mean" else mean) * some, unit * xp.sqrt(second / spare)
