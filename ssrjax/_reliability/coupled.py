"""A system's chances when each strength depends on the stress."""

import jax.numpy as jnp
from jax import Array

from ssrjax._core.compiling import stage
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.copula import Copula
from ssrjax._integrate.integrand import Integral, Values
from ssrjax._math.logspace import Tails
from ssrjax._reliability.model import Groups
from ssrjax._systems import function
from ssrjax._systems.structure import Structure


@stage()
def coupled_chances(copula: Copula, strengths: Groups, stress: Distribution, structure: Structure, y: Array) -> Values:
    """The log chances of failing and of holding at each stress y. Neither need be monotone in it."""
    load = stress.log_tails_at(y)
    parts = strengths.map(lambda law, _: copula.given(law.log_tails_at(y), load))
    return Values(jnp.stack(function.chances(structure, parts)))


@stage()
def smaller_side(result: Integral) -> tuple[Tails, Array]:
    """Both log chances from the smaller one, and its error."""
    holds = result.log[1] < result.log[0]
    side = holds.astype(int)
    return Tails.from_lower(result.log[side]).swapped(holds), result.error[side]
