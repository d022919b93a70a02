"""A system under `LoadEffects`. Given the loads its parts are independent, and their chance is then averaged."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ssrjax._core.arrays import float_type
from ssrjax._integrate.integrand import Integral
from ssrjax._integrate.lattice import over_normals
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails
from ssrjax._reliability.effects import LoadEffects
from ssrjax._reliability.model import Groups, Model

Given = Callable[[Tails], Array]
"""A pytree, from the parts' tails to some log chances down axis 0."""


def _effects(model: Model) -> LoadEffects:
    effects = model.stresses[0]
    assert isinstance(effects, LoadEffects)
    return effects


def chances_at(given: Given, model: Model, u: Array) -> Array:
    """The log chances at the loads' normal scores u."""
    stresses, weights = _effects(model).at_scores(u)
    stresses = stresses.reshape(len(stresses), -1)[np.array(model.order)]
    if len(model.strengths) == 1:
        parts = model.strengths[0].log_tails_at(stresses)
    else:
        stresses = jnp.broadcast_to(stresses, (len(model.strengths), stresses.shape[1]))
        laws = Groups.of(list(zip(np.arange(len(stresses)), model.strengths, strict=True)))
        parts = laws.map(lambda pair, _: pair[1].log_tails_at(stresses[pair[0]]))
    logs = given(parts).reshape(-1, *weights.shape) + weights
    logs = jnp.where(jnp.isnan(stresses).any(0).reshape(weights.shape), jnp.nan, logs)
    return logs[:, 0] if len(weights) == 1 else ls.logsumexp(logs, 1)


def over_loads(given: Given, model: Model) -> Integral:
    return over_normals(Partial(chances_at, given, model), len(_effects(model).loads), float_type(model))
