"""Tests in which nothing failed, or little."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import ssrjax as ssr
from tests.support import close, differences, reference, single

STRESS, SHAPE, LEVELS = ssr.Weibull(shape=6.0, scale=150.0), {"shape": 6.0}, np.array([300.0, 310.0, 280.0, 330.0])


def unsafe(levels, **options):
    return ssr.demonstrate(levels, STRESS, ssr.Weibull, fixed=SHAPE, **options).failure.upper


@pytest.mark.parametrize("case", reference("inference")["zero_failures"])
def test_reference_cases(case):
    stress = ssr.Weibull(shape=case["stress"]["shape"], scale=case["stress"]["scale"])
    found = ssr.demonstrate(case["values"], stress, ssr.Weibull, fixed={"shape": case["shape"]}, level=case["level"])
    close([found.value, found.lower, found.failure.upper], [1, case["lower"], case["failure_upper"]], 1e-10)


def test_failures_enter_by_their_count():
    exposure = ((LEVELS / 150) ** 6).sum()
    mean = stats.chi2.ppf(0.9, 6) / 2
    close(unsafe(ssr.Sample(LEVELS, censored=[0, 1, 0, 1]), level=0.9), mean / (mean + exposure), 1e-10)
    stopped = ssr.Sample.progressive([280.0, 300.0], [0, 2])
    exact = ssr.estimate(ssr.fit(stopped, STRESS, ssr.Weibull, fixed=SHAPE), side="lower", method="exact")
    found = ssr.demonstrate(stopped, STRESS, ssr.Weibull, fixed=SHAPE)
    close([found.value, found.lower], [exact.value, exact.lower], 1e-10)


def test_any_family_with_one_unknown():
    loc = optimize.brentq(lambda loc: stats.norm.logsf(LEVELS, loc, 20).sum() - np.log(0.05), 0, 900, xtol=1e-13)
    found = ssr.demonstrate(LEVELS, ssr.Normal(loc=200, scale=15), ssr.Normal, fixed={"scale": 20})
    close(found.failure.upper, stats.norm.sf((loc - 200) / 25), 1e-9)


@pytest.mark.slow
def test_batches_transformations_and_float32():
    close(jax.jit(jax.grad(unsafe))(LEVELS), differences(unsafe, LEVELS), 1e-6)
    found = jax.vmap(unsafe)(np.stack([LEVELS, np.nan * LEVELS]))
    assert np.isnan(found[1])
    close(found[0], unsafe(LEVELS), 1e-10)
    narrow = ssr.demonstrate(single(LEVELS), single(STRESS), ssr.Weibull, fixed=SHAPE).failure.upper
    assert narrow.dtype == np.float32
    close(narrow, found[0], 1e-4)


@pytest.mark.parametrize("failures", [0, 2])
def test_a_plan_just_shows_its_target(failures):
    def shown(units, load):
        return unsafe(ssr.Sample.from_intervals([load, -np.inf], [np.inf, load], counts=[units - failures, failures]))

    options = {"failure_probability": 1e-3, "fixed": SHAPE, "failures": failures}
    loads = ssr.plan_demonstration(STRESS, ssr.Weibull, units=[5, 20], **options).load
    close([shown(5, loads[0]), shown(20, loads[1])], [1e-3, 1e-3], 1e-8)
    units = ssr.plan_demonstration(STRESS, ssr.Weibull, load=350.0, **options).units
    assert shown(units, 350.0) <= 1e-3 < shown(units - 1, 350.0)


@pytest.mark.slow
def test_a_plan_under_jit_grad_and_vmap():
    """The load that five units must survive is in proportion to a Weibull stress's scale."""

    def load(scale):
        stress = ssr.Weibull(shape=9.0, scale=scale)
        return ssr.plan_demonstration(stress, ssr.Weibull, failure_probability=1e-3, fixed=SHAPE, units=5).load

    scales = np.array([1.0, 300.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(load)))(scales)
    close([values / scales, slopes], np.full((2, 2), load(1.0)), 1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssr.demonstrate(LEVELS, STRESS, ssr.Weibull), "shape and scale are free"),
        (lambda: ssr.demonstrate(LEVELS, STRESS, ssr.Weibull, fixed={"scale": 400}), "such as the scale"),
        (lambda: unsafe([300.0, np.nan]), "NaN"),
        (lambda: unsafe([-1.0, 0.0]), "within the law's support"),
        (lambda: ssr.plan_demonstration(STRESS, ssr.Weibull, failure_probability=0.1, fixed=SHAPE), "either units"),
        (lambda: ssr.plan_demonstration(STRESS, ssr.Weibull, failure_probability=0.1, fixed=SHAPE, load=0), "Raise it"),
        (lambda: ssr.fit_sample(ssr.Sample(LEVELS, censored=True), ssr.Weibull), "ssrjax.demonstrate"),
    ],
)
def test_errors_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
