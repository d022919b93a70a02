"""The largest of a Poisson number of loads."""

import jax.numpy as jnp
from jax import Array

from ssrjax._core.compiling import stage
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.parameters import REAL, declare, nested
from ssrjax._distributions.wrapper import Wrapper
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails
from ssrjax._math.standard import NORMAL, Standard
from ssrjax._reliability.exposure import Service


class LargestLoad(Wrapper):
    """Given that there is at least one."""

    load: Distribution = nested()
    log_count: Array = declare(REAL)
    """Of the mean number of loads."""

    @property
    def score_law(self) -> Standard:
        return NORMAL

    def log_tails_at(self, x: Array) -> Tails:
        below, above = (self.log_count + log for log in self.load.log_tails_at(x))
        lower, upper, some = map(ls.cloglog_inverse, (below, above, self.log_count))
        return Tails(lower - ls.exp(above) - some, upper - some).polished()

    def _unscore(self, t: Array) -> Array:
        (lower, upper), count, some = NORMAL.tails(t), jnp.exp(self.log_count), ls.cloglog_inverse(self.log_count)
        above = ls.cloglog(Tails(upper + some, ls.logaddexp(lower + some, -count)).polished())
        below = ls.log_softplus(lower + count + some)
        return self.load.value_at_tails(Tails(below - self.log_count, above - self.log_count).polished())


@stage()
def largest_load(stress: Distribution, service: Service) -> LargestLoad:
    return LargestLoad.without_checks(load=stress, log_count=jnp.where(service.rate == 0, 0, service.log_count()))
