"""A sample as kernels see it: observations down axis 0, and lanes last, where they fill the vector units."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssrjax._core.pytree import Pytree, static
from ssrjax._core.status import Status, first_fault
from ssrjax._core.types import Numeric
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.joint_base import Joint
from ssrjax._distributions.law import Points
from ssrjax._execute.rows import max_rows, sum_rows
from ssrjax._fit.stopping import Stopping
from ssrjax._math import logspace as ls
from ssrjax._math.logspace import Tails


class Data(Pytree):
    """Each unit failed above `lower` and by `upper`, or exactly there if the two are equal.

    `upper` is None for a complete sample, and `counts` is None if all are 1.
    """

    lower: Array
    upper: Array | None
    counts: Array | None
    kind: str = static()
    """"complete", "right", "progressive", "interval", "summary", "upper records", "lower records" or "systems".

    For systems, the parts of each are successive rows, and share its log-likelihood equally.
    A summary is two values with the sample's mean and spread, each for half of its units.
    """
    entry: Array | None = None
    """Each unit is known to lie above this, or for lower records below it. A record's is the record before."""
    covariates: dict[str, Array] | None = None
    """The columns that a regression's slopes multiply."""
    stopping: Stopping | None = static(default=None)
    limit: Array | None = None
    """These two are the plan of a hybrid or an adaptive test, for the bootstrap to follow."""

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.lower, self.lower if self.upper is None else self.upper

    @property
    def exact(self) -> Array | bool:
        return True if self.upper is None else self.lower == self.upper

    @property
    def falls(self) -> bool:
        """Whether the units lie below their entries."""
        return self.kind == "lower records"

    @property
    def present(self) -> Array | bool:
        return True if self.counts is None else self.counts > 0

    @property
    def weights(self) -> Array:
        return jnp.ones_like(self.lower) if self.counts is None else self.counts

    def weighted(self, values: Array, where: Array | bool = True) -> Array:
        """Each row's value times its count, or 0 where it is left out."""
        if where is True and self.counts is None:
            return values
        return self.weights * jnp.where(self.present & where, values, 0)

    def total(self, values: Array, where: Array | bool = True) -> Array:
        """The sum over units."""
        return sum_rows(self.weighted(values, where))[0]

    def count(self, where: Array | bool = True) -> Array:
        if where is True and self.counts is None:
            return jnp.full(self.lower.shape[1:], len(self.lower), self.lower.dtype)
        return self.total(jnp.ones_like(self.lower), where)

    def least(self, values: Array) -> Array:
        return jnp.where(self.present, values, jnp.inf).min(0)

    def greatest(self, values: Array) -> Array:
        return jnp.where(self.present, values, -jnp.inf).max(0)

    def extent(self) -> tuple[Array, Array]:
        """The least upper end and the greatest lower end, without derivatives. A NaN makes them infinite."""
        lower, upper = lax.stop_gradient(self.ends)
        ends = (jnp.where(self.present, jnp.where(jnp.isnan(x), jnp.inf, x), -jnp.inf) for x in (-upper, lower))
        negated, greatest = max_rows(*ends)
        return -negated, greatest

    def informative(self) -> Array:
        """Roughly how many units the likelihood's curvature comes from."""
        if self.upper is None:
            return self.count()
        return jnp.minimum(self.count(self.upper < jnp.inf), self.count(self.lower > -jnp.inf))

    def malformed(self) -> Array:
        """The status for faults that need no model to see."""
        lower, upper = self.ends
        if self.upper is None:
            least, greatest = self.extent()
            broken = ~(jnp.isfinite(least) & jnp.isfinite(greatest))
        else:
            broken = (
                self.present & (~(lower < jnp.inf) | jnp.isnan(upper) | ((upper == -jnp.inf) & (lower == upper)))
            ).any(0)
            if self.kind != "interval":
                broken |= (self.present & (lower == -jnp.inf)).any(0)
        for column in (self.covariates or {}).values():
            broken |= (self.present & ~jnp.isfinite(column)).any(0)
        return first_fault(
            (
                False if self.counts is None else ~((self.counts >= 0) & (self.counts < jnp.inf)).all(0),
                Status.BAD_COUNT,
            ),
            (self.count() == 0, Status.EMPTY),
            (broken, Status.NOT_FINITE),
            (False if self.upper is None else (self.present & (lower > upper)).any(0), Status.BAD_INTERVAL),
            *(() if self.entry is None else [((self.present & ~self._follows(self.entry)).any(0), Status.BAD_ENTRY)]),
        )

    def _follows(self, entry: Array) -> Array:
        return entry >= self.lower if self.falls else entry <= self.lower

    def tidied(self) -> "Data":
        """Padding may hold anything, even NaN. Give it a real row's values, so that derivatives stay finite."""
        if self.counts is None:
            return self
        row = jnp.argmax(self.present, 0, keepdims=True)

        def tidy(values: Array) -> Array:
            return jnp.where(self.present, values, lax.stop_gradient(jnp.take_along_axis(values, row, 0)))

        return jax.tree.map(tidy, self._replace(counts=None))._replace(counts=self.counts)

    def points(self, floor: Numeric, ceiling: Numeric) -> Points:
        """One value for each row, within a support from `floor` to `ceiling`, from which to choose a start."""
        (lower, upper), x, weights = self.ends, self.lower, lax.stop_gradient(self.weights)
        if self.upper is not None:
            has_lower, has_upper = (lower > floor) | self.exact, (upper < ceiling) | self.exact
            x = jnp.where(has_lower & has_upper, lower + (upper - lower) / 2, jnp.where(has_lower, lower, upper))
            usable = has_lower | has_upper
            x = jnp.where(usable, x, jnp.where(usable, x, jnp.inf).min(0))
            # A heap of units at one censoring point says little about the spread.
            cap = jnp.maximum(self.count(has_lower & has_upper), 1) / self.count(~(has_lower & has_upper))
            weights = usable * weights * jnp.where(has_lower & has_upper, 1, jnp.minimum(lax.stop_gradient(cap), 1))
        return Points(x, weights / weights.sum(0))

    def pointwise(self, law: Distribution) -> Array:
        """Each row's log-likelihood, for one unit."""
        return self._from_the_start(law) if self.entry is None else self._from_the_start(law) - self.log_entered(law)

    def log_entered(self, law: Distribution) -> Array:
        """The log chance that each row's unit gets as far as its entry."""
        assert self.entry is not None
        return law.log_tails_at(self.entry)[not self.falls]

    def tails_at(self, law: Distribution, x: Array) -> Tails:
        """The tails at each row's x, given its entry."""
        tails = law.log_tails_at(x)
        if self.entry is None:
            return tails
        onward = tails[not self.falls] - self.log_entered(law)
        return Tails.from_lower(jnp.where(onward < 0, onward, 0)).swapped(not self.falls)

    def _from_the_start(self, law: Distribution) -> Array:
        if isinstance(law, Joint):
            size = law.component_count()
            vectors = jnp.moveaxis(self.lower.reshape(-1, size, *self.lower.shape[1:]), 1, -1)
            return jnp.repeat(law.each_vector(lambda law, x: law.at_vector("logpdf", x), vectors) / size, size, 0)
        if self.upper is None:
            return law.log_density_at(self.lower)
        density = law.log_density_at(jnp.where(self.exact, self.lower, jnp.inf))
        below = law.log_tails_at(jnp.where(self.exact, -jnp.inf, self.lower))
        if self.kind != "interval":
            return jnp.where(self.exact, density, below.upper)
        return jnp.where(
            self.exact, density, ls.log_between(below, law.log_tails_at(jnp.where(self.exact, jnp.inf, self.upper)))
        )
