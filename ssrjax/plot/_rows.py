"""The rows of a fitted sample, as pictures need them."""

import numpy as np

from ssrjax._core.checks import check_choice
from ssrjax._core.compiling import stage
from ssrjax._core.types import AnyArray
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.joint_base import Joint
from ssrjax._fit.results import Fitted
from ssrjax._math.logspace import Tails
from ssrjax.plot._axes import single

_MOST_MARKS = 1500


def choose_side(fit: Fitted, sample: str | None) -> tuple[int, str]:
    """The place and the name of a sample that has values. The default is the first."""
    single(fit, "fit")
    names = {side.sample_name: i for i, side in enumerate(fit.layout.sides) if side.has_values}
    if not names:
        raise ValueError("A summary has no values to show.")
    check_choice(sample := next(iter(names)) if sample is None else sample, "sample", names)
    return names[sample], sample


def law_of(fit: Fitted, index: int) -> Distribution:
    """A sample's own law: for dependent parts that of any one, and for a regression that at its origin."""
    law = fit._replace(has_condition=True).laws()[index]
    return law.pooled() if isinstance(law, Joint) else law


def present(fit: Fitted, index: int) -> np.ndarray:
    """Which rows are not padding."""
    sample = fit.samples[index]
    assert sample
    return np.ones(len(sample.lower), bool) if sample.counts is None else np.asarray(sample.counts) > 0


@stage(1)
def own_tails(fit: Fitted, index: int) -> list[Tails]:
    """At each row's two ends, under its own law and given its entry."""
    data, law = fit.kernel_data()[index], fit.row_laws()[index]
    assert data
    return [data.tails_at(law, end) for end in data.ends]


@stage(1)
def _equivalents(fit: Fitted, index: int) -> list[AnyArray]:
    law = fit.layout.laws(fit.given, fit.estimates)[index]
    return list(map(law.value_at_tails, own_tails(fit, index)))


def units_of(fit: Fitted, index: int, alike: bool) -> tuple[np.ndarray, ...]:
    """A sample's lower ends, upper ends and counts. If `alike`, they are as if every unit came from the one law."""
    sample, rows = fit.samples[index], present(fit, index)
    assert sample
    ends = [np.asarray(end, float) for end in sample.kernel_data().ends]
    if alike and not fit.layout.sides[index].is_plain:
        moved = zip(ends, _equivalents(fit, index), strict=True)
        ends = [np.where(np.isinf(old), old, new) for old, new in moved]
    counts = np.ones(len(rows)) if sample.counts is None else np.asarray(sample.counts, float)
    return ends[0][rows], ends[1][rows], counts[rows]


def thinned(size: int) -> np.ndarray:
    """Indices that keep both tails whole."""
    share = (1 - np.cos(np.linspace(0, np.pi, _MOST_MARKS))) / 2
    return np.arange(size) if size <= _MOST_MARKS else np.unique(np.round(share * (size - 1)).astype(int))
