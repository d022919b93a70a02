"""Saying why one concrete fit failed. The kernel has decided that it did; this finds the value to blame."""

import numpy as np

from ssrjax._core.arrays import first_where, is_wide
from ssrjax._core.rounding import WAY_OUT
from ssrjax._core.status import Status
from ssrjax._distributions.defective import Defective
from ssrjax._distributions.dependent import copula_among, family_name
from ssrjax._distributions.joint_base import Joint
from ssrjax._fit import regression
from ssrjax._fit.maximum import data_status, off_the_atoms, outside, widest_support
from ssrjax._fit.results import Fitted


def explain(fit: Fitted, own_optimizer: bool) -> str:
    for index, sample in enumerate(fit.samples):
        if sample is not None and (
            status := int(data_status(fit.layout, index, fit.given[index], sample.kernel_data()))
        ):
            return _bad_data(fit, index, Status(status))
    dtype = fit.loglik.dtype
    if int(fit.status) == Status.INVALID_PARAMETER:
        return f"A known or fixed parameter is outside its range in {dtype}."
    if int(fit.status) == Status.ROUNDED:
        return f"float32 rounds away the scatter of the values or of a covariate, which lie so far from 0.{WAY_OUT}"
    families = " and ".join(dict.fromkeys(family_name(law) for law, s in zip(fit.given, fit.samples, strict=True) if s))
    if fit.layout.is_regression:
        reason = _regression_reason(fit)
    elif not fit.layout.regular:
        reason = (
            "has no interior maximum in its threshold: it keeps rising as the support's edge nears the data, or "
            "in float32 as it recedes. Give the threshold with fixed=, or use a family without one."
        )
    else:
        reason = (
            "has no maximum that could be found. It may rise without end towards a limiting family (as Lomax "
            "and Gompertz tend to the exponential), or two parameters may do the same job. Hold one with "
            "fixed=, or use a simpler family."
        )
    if any(isinstance(law, Defective) for law in fit.given):
        reason += " For Defective, the data may not show that the failures level off: then fit its base alone."
    if any(sample and isinstance(law, Joint) for law, sample in zip(fit.given, fit.samples, strict=True)):
        reason += " The dependence may be at an end of its range. If the data show none, fit Sample.pooled(matrix)."
    if copula_among(fit.given):
        reason += " The copula's parameter may be at an end of its range. Try another copula, or none."
    if any(sample and not law.has_no_atoms for law, sample in zip(fit.given, fit.samples, strict=True)):
        reason = "has its maximum where p is 0 or 1, since " + (
            "the values are all alike at some level of a covariate, or on one side of it. Regress on fewer."
            if fit.layout.is_regression
            else "a sample's values are all alike. Give that law as known."
        )
    hints = " The optimizer may also have stopped short: try the default." * own_optimizer
    hints += "" if is_wide(fit.loglik) else " float32 may also be too coarse: call ssrjax.configure() first."
    what = "likelihood" if fit.layout.criterion == "likelihood" else f"{fit.layout.criterion} criterion"
    return f"The {what} of {families} for these data {reason}{hints}"


def _bad_data(fit: Fitted, index: int, status: Status) -> str:
    layout, law, sample = fit.layout, fit.given[index], fit.samples[index]
    assert sample is not None
    name, family, data = layout.sides[index].sample_name, family_name(law), sample.kernel_data()
    (lower, upper), present = map(np.asarray, data.ends), np.asarray(data.present)
    if status == Status.EMPTY:
        return f"{name} is empty: all its counts are 0."
    if status in (Status.COLLINEAR, Status.EMPTY_LEVEL):
        return _bad_covariates(fit, index, name, status)
    if status == Status.NOT_FINITE:
        for column, values in (data.covariates or {}).items():
            if (bad := present & ~np.isfinite(values)).any():
                return f"The covariate {column!r} of {name} has {first_where(values, bad)}. Leave that row out."
        bad = np.isnan(lower) | np.isnan(upper) | (lower == np.inf) | (upper == -np.inf)
        bad = present & (bad | (np.isinf(lower) & (not data.kind.has_intervals)))
        value = first_where(np.where(np.isnan(upper), upper, lower), bad)
        return f"{name} has a NaN or infinite value in {lower.dtype} ({value}). Remove it, or give it a count of 0."
    if status == Status.OUTSIDE_SUPPORT:
        if not law.has_no_atoms and (bad := present & np.asarray(off_the_atoms(layout, index, law, data))).any():
            return f"{name} has a value that {family} cannot take ({first_where(lower, bad)})."
        low, high, _ = widest_support(layout, index, law)
        under, over = (present & np.asarray(flags) for flags in outside(layout, index, law, *data.ends))
        if under.any():
            needs = "positive data" if low == 0 else f"data above {float(low):g}"
            return (
                f"{name} has a value outside the support ({first_where(upper, under)}), but {family} needs {needs}. "
                "If it was below a detection limit, give it as an interval."
            )
        value = first_where(lower, over)
        return f"{name} has a value outside the support ({value}), but {family} needs data below {float(high):g}."
    if status == Status.ROUNDED:
        return f"float32 rounds away the scatter of {name}, which lies so far from 0.{WAY_OUT}"
    if status == Status.ALL_CENSORED:
        return (
            f"Every value of {name} is censored on the same side, so the likelihood has no maximum. It needs a "
            "failure. If nothing failed, ssrjax.demonstrate or the demonstrate command gives a bound."
        )
    if status == Status.CONSTANT:
        only = float(data.greatest(data.lower))
        return (
            f"{name} is constant: one distinct value ({only:g}) explains all of it, so its spread cannot be "
            f"estimated. {family} needs two distinct values, or all but one of its parameters fixed."
            + f" If the values do differ, float32 has rounded them.{WAY_OUT}"
            * (not is_wide(lower))
        )
    return f"{name} cannot be fitted: {status.message}."


def _bad_covariates(fit: Fitted, index: int, name: str, status: Status) -> str:
    data, sample = fit.kernel_data()[index], fit.samples[index]
    assert data and sample
    for target in fit.layout.sides[index].regressed:
        slopes = list(fit.layout.slopes(index, target).values())
        for i, slope in enumerate(slopes if status == Status.COLLINEAR else ()):
            if regression.is_collinear(data, [slope]):
                return f"The covariate {slope.column!r} is constant in {name}, so it can have no slope. Leave it out."
            if regression.is_collinear(data, slopes[: i + 1]):
                others = ", ".join(repr(other.column) for other in slopes[:i])
                return (
                    f"The covariates of {name} are collinear: {slope.column!r} follows from {others}, so their effects "
                    "cannot be told apart. Leave one out."
                )
        for (covariate, level), rows in regression.level_rows(data, slopes).items():
            if regression.is_one_sided(data, rows):
                label = level or dict(sample.categories)[covariate][0]
                return (
                    f"The level {label!r} of {covariate!r} has no failures in {name}, or only failures below a limit, "
                    "so its coefficient has no maximum. Merge it with another level, or leave its rows out."
                )
    return f"{name} cannot be fitted: {status.message}."


def _regression_reason(fit: Fitted) -> str:
    for index, data in enumerate(fit.kernel_data()):
        for target in fit.layout.sides[index].regressed:
            assert data
            failed = data._replace(counts=data.weights * (data.ends[1] < np.inf))
            for slope in fit.layout.slopes(index, target).values():
                if regression.is_collinear(failed, [slope]):
                    return (
                        f"has no maximum, since every failure is at one level of {slope.covariate!r} and the other "
                        "levels have no failures. A slope needs failures at two."
                    )
    edge = " A regressed edge of the support has no interior maximum if the density is positive there."
    return (
        "has no maximum that could be found. There may be too few failures for so many coefficients, or the covariates "
        f"may be nearly collinear. Regress on fewer, or use a simpler family.{edge * (not fit.layout.regular)}"
    )
