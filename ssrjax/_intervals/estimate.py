"""Confidence intervals from a fit."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ssrjax._core.arrays import Numeric, spoil
from ssrjax._core.checks import check_choice
from ssrjax._core.methods import LIKELIHOOD
from ssrjax._core.status import Status, first_fault
from ssrjax._fit.fit import data_width
from ssrjax._fit.layout import Layout
from ssrjax._fit.results import Fitted
from ssrjax._intervals.exact import exact_ends, why_not_exact
from ssrjax._intervals.interval import Bounds, Estimate, assemble, check_level, gather, levels, normal_scores
from ssrjax._intervals.linear_bounds import applies, linear_ends
from ssrjax._intervals.profile import likelihood_ends
from ssrjax._intervals.target import PowerTarget, Target, as_targets

_ADVICE = (
    " The estimate may be at the end of its range, or the data may not bound it at this level: the "
    "likelihood levels off, or its supports do not overlap. Try a simpler model or a lower level."
)


def estimate(
    fit: Fitted,
    system: Any = None,
    *,
    method: str = "auto",
    level: Numeric = 0.95,
    side: str = "two-sided",
    transform: str = "logit",
) -> Estimate:
    """A system's reliability, with a confidence interval.

    Args:
        system: A system, or None for one component. Or a differentiable function of (strength, stress),
            or of the one distribution of `fit_sample`. A list of either adds a last axis.
        method: "exact", "rstar", "profile", "logit" or "wald". "auto" is the first of these that applies
            to the fit's structure. The result names it, and a later release may choose better.
        side: "two-sided", or "lower" or "upper" for a one-sided bound on R.
        transform: For a function, the map of its range onto the whole line: "logit" for a probability,
            "log" for a positive quantity, or "identity".

    >>> shared_shape = fit(*datasets.carbon_fibre(), InverseWeibull, shared="shape")
    >>> r = estimate(shared_shape, s_out_of_k(3, 5), method="wald")
    >>> print(f"{r.value:.4f} ({r.lower:.4f}, {r.upper:.4f})")
    0.8000 (0.7346, 0.8653)
    """
    targets, listed = as_targets(fit, system, transform)
    method = choose_method(method, fit._layout, targets)
    miss = check_level(level, side, fit.loglik.dtype)

    def run(kernel: Any, target: Target, *, data: bool, extra: Any = None) -> Any:
        width = target.width(fit._given)
        if data:  # a chunk waits for its slowest search, so one through the integral is kept small
            width = max(4 * data_width(fit._samples), 0 if isinstance(target, PowerTarget) else 16 * width)
        return fit._map(
            kernel, (method, side), (target, miss, normal_scores(miss, side)), width, data=data, extra=extra
        )

    data, powers = method not in ("wald", "logit"), None
    if data and PowerTarget.serves(fit._layout, targets):
        data, powers = False, run(_power_kernel, PowerTarget(fit._layout, "identity"), data=True)
    return gather([run(_kernel, target, data=data, extra=powers) for target in targets], listed, _ADVICE)


def choose_method(method: str, layout: Layout, targets: Sequence[Target]) -> str:
    check_choice(method, "method", LIKELIHOOD)
    kinked = any(parameter.kink for parameter in layout.parameters)
    rough = "the likelihood has kinks in a fitted location (ssrjax.bootstrap also works)" if kinked else None
    reasons = {
        "exact": why_not_exact(layout, targets),
        "rstar": rough if layout.regular else "the support depends on a fitted parameter",
        "profile": rough,
    }
    best = next(name for name in LIKELIHOOD[1:] if not reasons.get(name))
    if reasons.get(method):
        raise ValueError(f"method={method!r} does not apply to this fit: {reasons[method]}. Use {best!r}.")
    return best if method == "auto" else method


def find_bounds(
    method: str, side: str, fit: Fitted, powers: Array | None, target: Any, miss: Array, z: Array
) -> Bounds:
    """`z` is from `normal_scores`."""
    psi, accurate, se, slopes = target.linearised(fit._given, fit._values, fit._root)
    ends_accurate = jnp.array(True)
    if powers is not None:
        ends, each = target.at_power(fit._given[0]._sign, powers)  # type: ignore[attr-defined]
        ends_accurate = each.all(0) | jnp.isnan(powers).any(0)
    elif method == "exact":
        ends, ends_accurate = exact_ends(fit, target, psi, levels(miss, side))
    elif method in ("profile", "rstar") and isinstance(target, PowerTarget) and applies(fit, method == "rstar"):
        ends = linear_ends(fit, psi, se, z, method == "rstar")
    elif method in ("profile", "rstar"):
        ends = likelihood_ends(fit, target, psi, se, slopes, z, corrected=method == "rstar")
    else:
        ends = spoil(psi + z[:, None] * se, jnp.isfinite(psi))
    status = first_fault(
        (fit.status != 0, fit.status),
        (jnp.isnan(z[0]), Status.INVALID_PARAMETER),
        (~accurate | ~ends_accurate, Status.INACCURATE),
    )
    return Bounds(spoil(psi, accurate), spoil(se, accurate), ends, status)


def _power_kernel(method: str, side: str, fit: Fitted, _: None, shared: Any) -> Array:
    return find_bounds(method, side, fit, None, *shared).ends


def _kernel(method: str, side: str, fit: Fitted, powers: Array | None, shared: Any) -> Estimate:
    target, miss, _ = shared
    return assemble(find_bounds(method, side, fit, powers, *shared), miss, method, side, target.transform)
