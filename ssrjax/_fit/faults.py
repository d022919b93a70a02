"""Saying why one concrete fit failed. The kernel has decided that it did; this finds the value to blame."""

import numpy as np

from ssrjax._core.arrays import first_where, is_wide
from ssrjax._core.status import Status
from ssrjax._fit.maximum import data_status, outside, widest_support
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
    families = " and ".join(
        dict.fromkeys(type(law).__name__ for law, s in zip(fit.given, fit.samples, strict=True) if s)
    )
    if not fit.layout.regular:
        reason = (
            "has no interior maximum in its threshold: it keeps rising as the support's edge nears the data, or "
            "as it recedes without end. Give the threshold with fixed=, or use a family without one."
        )
    else:
        reason = (
            "has no maximum that could be found. It may rise without end towards a limiting family (as Lomax "
            "and Gompertz tend to the exponential), or two parameters may do the same job. Hold one with "
            "fixed=, or use a simpler family."
        )
    hints = " The optimizer may also have stopped short: try the default." * own_optimizer
    hints += "" if is_wide(fit.loglik) else " float32 may also be too coarse: call ssrjax.configure() first."
    return f"The likelihood of {families} for these data {reason}{hints}"


def _bad_data(fit: Fitted, index: int, status: Status) -> str:
    layout, law, sample = fit.layout, fit.given[index], fit.samples[index]
    assert sample is not None
    name, family, data = layout.sides[index].name or "sample", type(law).__name__, sample.kernel_data()
    (lower, upper), present = map(np.asarray, data.ends), np.asarray(data.present)
    if status == Status.EMPTY:
        return f"{name} is empty: all its counts are 0."
    if status == Status.NOT_FINITE:
        bad = np.isnan(lower) | np.isnan(upper) | (lower == np.inf) | (upper == -np.inf)
        bad = present & (bad | (np.isinf(lower) & (data.kind != "interval")))
        value = first_where(np.where(np.isnan(upper), upper, lower), bad)
        return f"{name} has a NaN or infinite value in {lower.dtype} ({value}). Remove it, or give it a count of 0."
    if status == Status.OUTSIDE_SUPPORT:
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
    if status == Status.ALL_CENSORED:
        return (
            f"Every value of {name} is censored on the same side, so the likelihood has no maximum. It needs a failure."
        )
    if status == Status.CONSTANT:
        only = float(data.greatest(data.lower))
        return (
            f"{name} is constant: one distinct value ({only:g}) explains all of it, so its spread cannot be "
            f"estimated. {family} needs two distinct values, or all but one of its parameters fixed."
        )
    return f"{name} cannot be fitted: {status.message}."
