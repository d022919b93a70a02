"""An estimate with its interval."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import as_real, cast, is_concrete, is_wide, nan_unless, show
from ssrjax._core.checks import check_choice
from ssrjax._core.compiling import stage
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.result import Result
from ssrjax._core.status import Status, first_fault
from ssrjax._core.types import ArrayLike, DType
from ssrjax._math import elementary
from ssrjax._math.logspace import Tails, select
from ssrjax._math.special import normal_score

IS_UPPER = {"two-sided": [False, True], "lower": [False], "upper": [True]}
_ON_EDGES = (
    ' Give the edge with fixed=, or use a family without one. method="profile" gives bounds that miss too often.'
)
_AFRESH = ' Give approximation="sorm", or use ssrjax.bootstrap, which can sample afresh for each resample.'
OUT_OF_RANGE = (
    ' If a function of yours gives no probability, say what it gives: transform="log" for a positive quantity, or '
    '"identity" for any number.'
)
_OPPOSITE = {"two-sided": "two-sided", "lower": "upper", "upper": "lower"}


class Among(Pytree):
    """What the choice of family has to do with an estimate. The indices are into `names`."""

    best: "Estimate"
    lower: Array
    upper: Array
    failure_range: tuple[Array, Array] | None
    """For a probability, the least and the greatest estimate of its complement among the plausible candidates."""
    names: tuple[str, ...] = static()


class Estimate(Result):
    """An estimate and its bounds. The open end of a one-sided interval is the end of the quantity's range.

    Where `converged` is false the bounds are NaN, and `status` says why.
    """

    value: Array
    se: Array
    lower: Array
    upper: Array
    level: Array
    status: Array
    failed: Array | None
    """For a bootstrap, how many resamples could not be fitted and were left out."""
    complement: tuple[Array, Array, Array] | None
    method: str = static()
    side: str = static()
    of_failure: bool = static(default=False)
    caution: str = static(default="")
    """Why the bounds may not keep their level for this model, or empty."""
    among: Among | None = None
    shares: Any = None
    """For several fits, each one's share of the variance that sets the bounds, in the container that they came in."""
    own: "Estimate | None" = None
    """After a fit with `random=`, each group's estimate and bounds with no pull towards the other groups."""

    @property
    def deciding(self) -> dict[str, Any]:
        """After a fit with `OneOf`, the families that set each bound, as {"lower": "Weibull / Gumbel"}."""
        if self.among is None:
            return {}
        ends = (self.among.lower, self.among.upper)[:: -1 if self.of_failure else 1]
        found = {
            end: np.array(self.among.names, object)[np.asarray(i)]
            for end, i in zip(("lower", "upper"), ends, strict=True)
        }
        return found if self.side == "two-sided" else {self.side: found[self.side]}

    @property
    def best(self) -> "Estimate":
        """After a fit with `OneOf`, the estimate as it would be if the families of least AIC were known to be right."""
        return self if self.among is None else self.among.best.failure if self.of_failure else self.among.best

    def named_shares(self) -> dict[Any, Array]:
        return dict(self.shares if isinstance(self.shares, dict) else enumerate(self.shares or ()))

    def frame_columns(self) -> dict[str, Any]:
        columns = {"value": self.value, "se": self.se, "lower": self.lower, "upper": self.upper}
        if self.complement is not None:
            other = "reliability" if self.of_failure else "failure"
            columns |= dict(zip((other, f"{other}_lower", f"{other}_upper"), self.complement, strict=True))
        if self.own is not None:
            columns |= {f"own_{name}": x for name, x in self.own.frame_columns().items() if name in columns}
        columns |= {f"{end}_families": names for end, names in self.deciding.items()}
        columns |= {f"share.{name}": share for name, share in self.named_shares().items()}
        return {**columns, "level": self.level, "side": self.side, "method": self.method}

    @property
    def failure(self) -> "Estimate":
        """The same for 1 - R, at full relative accuracy: `failure.upper` is 1 - `lower`."""
        if self.complement is None:
            raise AttributeError("Only a probability has a failure estimate, and this one has another transform.")
        value, lower, upper = self.complement
        mine, side = (self.value, self.lower, self.upper), _OPPOSITE[self.side]
        found = self._replace(value=value, lower=lower, upper=upper, complement=mine, side=side)
        return found._replace(of_failure=not self.of_failure, own=self.own and self.own.failure)

    def __repr__(self) -> str:
        if not is_concrete(self) or not hasattr(self.value, "shape"):
            return f"Estimate({self.method}, {self.side})"
        rows = [("estimate", self)] + ([] if self.complement is None else [("1 - estimate", self.failure)])
        rows += [("on its own", self.own)] if self.own else []
        kind = "interval" if self.side == "two-sided" else f"{self.side} bound"
        lines = [f"{100 * float(np.ravel(self.level)[0]):.6g}% {kind} by {self.method}"]
        lines[0] += f", standard error {show(self.se)}" * (self.method != "demonstration")
        lines += [f"{name:12}  {show(row.value)}, from {show(row.lower)} to {show(row.upper)}" for name, row in rows]
        if not np.ndim(self.value):
            lines += [f"{name} sets the {end} bound" for end, name in self.deciding.items() if self.converged]
        if shares := self.named_shares():
            lines.append(
                "shares of the variance: " + ", ".join(f"{n} {show(np.round(x, 2))}" for n, x in shares.items())
            )
        if self.failed is not None:
            lines.append(f"failed resamples: {show(self.failed)}")
        for code in np.unique(self.status[~self.converged]):
            lines.append(f"{np.sum(self.status == code):,} not converged: {Status(int(code)).message}")
        return "\n".join(lines + [self.caution] * bool(self.caution))


class Bounds(NamedTuple):
    """What a method finds, on the target's unbounded scale."""

    psi: Array
    se: Array
    ends: Array
    """One for each of `levels`, down axis 0."""
    status: Array
    slopes: Array | None = None
    """Those of `Linearised`, if the method has them."""


def check_level(level: ArrayLike, side: str, dtype: DType) -> Array:
    """The probability that each bound leaves out."""
    check_choice(side, "side", _OPPOSITE)
    level = as_real(level, "level")
    if np.ndim(level):
        raise ValueError(f"level must be one number, but has shape {np.shape(level)}.")
    if is_concrete(level) and not 0 < np.asarray(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {show(level)}.")
    return cast((1 - level) / (2 if side == "two-sided" else 1), dtype)


def is_usable(miss: Array, side: str) -> Array:
    """Whether each bound can leave out this probability. It is the check for a level that `check_level` cannot see."""
    return (miss > 0) & (miss < (0.5 if side == "two-sided" else 1))


def levels(miss: Array, side: str) -> Tails:
    """Where the wanted bounds lie in a distribution of ψ, down a new axis 0."""
    miss = nan_unless(miss, is_usable(miss, side))
    return Tails(jnp.log(miss), jnp.log1p(-miss)).swapped(np.array(IS_UPPER[side]))


def normal_scores(miss: Array, side: str) -> Array:
    """The normal scores of `levels`. For a concrete level they come from the host, which spares each program them."""
    if not is_concrete(miss):
        return normal_score(levels(miss, side))
    z = NormalDist().inv_cdf(float(miss)) if 0 < np.asarray(miss) < (0.5 if side == "two-sided" else 1) else np.nan
    return cast(np.where(IS_UPPER[side], -z, z), miss.dtype)


def _sigmoid(x: Array) -> Array:
    """`jax.nn.sigmoid`, in `elementary`'s arithmetic."""
    small = elementary.exp(jnp.where(x > 0, -x, x))
    return jnp.where(x > 0, 1, small) * (1 / (1 + small))


INVERSES: dict[str, Callable[..., Array]] = {"logit": _sigmoid, "log": elementary.exp, "identity": lambda x: x}


def spread_of(draws: Array, weights: Array, centre: Array, transform: str) -> Array:
    """The standard deviation, on the quantity's own scale, of weighted draws of ψ. Those that are NaN are left out."""
    good = ~jnp.isnan(draws) & (weights > 0)
    draws, weights = jnp.where(good, draws, 0), jnp.where(good, weights, 0) / jnp.where(good, weights, 0).sum()
    if transform == "logit":  # on the side of the smaller probability, which does not round to 1
        draws = jnp.where(centre > 0, -draws, draws)
    values = jnp.where(good, INVERSES[transform](draws), 0)
    unit = jax.lax.stop_gradient(jnp.abs(values).max()) + np.finfo(draws.dtype).tiny
    return unit * jnp.sqrt((weights * ((values - (weights * values).sum()) / unit) ** 2).sum())


def assemble(
    bounds: Bounds, miss: Array, method: str, side: str, transform: str = "logit", se: Array | None = None
) -> Estimate:
    """Bring bounds back to the quantity's own scale. "wald" bounds are laid off linearly on that scale."""
    psi, ends = bounds.psi, bounds.ends
    status = first_fault(
        (bounds.status != 0, bounds.status), (jnp.isnan(ends).any(0) | jnp.isnan(psi), Status.NO_BOUND)
    )
    inverse = INVERSES[transform]
    slope = inverse(psi) * inverse(-psi) if transform == "logit" else inverse(psi) if transform == "log" else 1

    def row(sign: int) -> tuple[Array, Array, Array]:
        value = inverse(sign * psi)
        found = value + slope * sign * (ends - psi) if method == "wald" else inverse(sign * ends)
        first = jnp.full_like(psi, inverse(-sign * np.inf)) if side == "upper" else found[0]
        last = jnp.full_like(psi, inverse(sign * np.inf)) if side == "lower" else found[-1]
        lower, upper = (nan_unless(end, status == 0) for end in select(sign > 0, (first, last), (last, first)))
        return value, lower, upper

    value, lower, upper = row(1)
    level = jnp.broadcast_to(1 - miss * (2 if side == "two-sided" else 1), psi.shape)
    complement = row(-1) if transform == "logit" else None
    return Estimate(
        value, slope * bounds.se if se is None else se, lower, upper, level, status, None, complement, method, side
    )


def gather(estimates: list[Estimate], listed: bool, advice: str) -> Estimate:
    """Stack the estimates for a list of targets. For one concrete problem, a failure is an error."""
    return checked(stacked(estimates, listed), listed, advice)


def stacked(estimates: list[Estimate], listed: bool) -> Estimate:
    return _stack(estimates) if listed else estimates[0]


def checked(result: Estimate, listed: bool, advice: str) -> Estimate:
    if result.status.ndim == listed and is_concrete(result.status) and (code := int(np.asarray(result.status).max())):
        hint = {Status.NO_BOUND: advice, Status.UNCALIBRATED: _ON_EDGES, Status.MARGIN_MOVES: _AFRESH}.get(
            Status(code), ""
        )
        if code in (Status.NO_BOUND, Status.RESAMPLES_FAILED) and np.isnan(result.value).any():
            hint = OUT_OF_RANGE
        hint += (
            ""
            if is_wide(result.value) or code == Status.ROUNDED
            else " float32 may be too coarse: call ssrjax.configure() first."
        )
        raise ValueError(
            f"There is no {result.method} interval for {show(result.value)}: {Status(code).message}.{hint}"
        )
    return result


@stage()
def _stack(estimates: list[Estimate]) -> Estimate:
    return jax.tree.map(lambda *x: jnp.stack(x, -1), *estimates)
