"""One ranking of the families for many data sets, so that their answers can be compared."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import is_concrete, without_slopes
from ssrjax._core.types import AnyArray
from ssrjax._fit.likelihood import row_logliks
from ssrjax._fit.one_of import ChosenFit
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fitted


def pooled_aics(fits: Sequence[ChosenFit], counts: Sequence[int], repeated: Sequence[int]) -> tuple[Any, Any]:
    """Each candidate's AIC over the first `counts` lanes of each fit, and which of those lanes it is summed over.

    Only the candidates that could fit the most data sets are in the running, and the others have NaN. Only the sets
    that they all fit are summed. The `repeated` sides have the same sample in every lane, which is counted once.
    """
    xp: Any = np if is_concrete(fits) else jnp

    def end_to_end(each: Sequence[AnyArray]) -> Any:
        rows = (xp.reshape(xp.asarray(x), (-1, x.shape[-1]))[:count] for x, count in zip(each, counts, strict=True))
        return without_slopes(xp.concatenate(list(rows)))

    aics = end_to_end([fit.aics for fit in fits])
    fitted = xp.isfinite(aics)
    running = fitted.sum(0) == fitted.sum(0).max()
    counted = (fitted | ~running).all(1)
    if repeated:
        sides = (end_to_end([side_aics(fit.candidate(i)) for fit in fits]) for i in range(len(running)))
        again = xp.stack([each[:, np.array(repeated)].sum(1) for each in sides], 1)
        aics = aics - again * (1 - 1 / xp.maximum(counted.sum(), 1))
    return xp.where(running, xp.where(counted[:, None], aics, 0).sum(0), np.nan), counted


def ranked_by(fit: ChosenFit, aics: Any) -> ChosenFit:
    xp: Any = np if is_concrete(aics) else jnp
    return fit._replace(over_best=xp.broadcast_to(aics - xp.nanmin(aics), fit.aics.shape))


def side_aics(fit: Fitted) -> Array:
    """Along a last axis. That of a known law is 0."""
    return fit.over_batch(_kernel, (), None, data_width(fit.samples), data=True)


def _kernel(fit: Fitted, _: None, __: None) -> Array:
    layout, data = fit.layout, fit.kernel_data()
    terms = iter(row_logliks(layout, fit.given, data, fit.estimates))
    each = (rows and 2 * len(layout.owned(i)) - 2 * rows.total(next(terms)) for i, rows in enumerate(data))
    return jnp.stack([jnp.zeros_like(fit.loglik) if aic is None else aic for aic in each])
