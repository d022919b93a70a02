"""Groups with parameters in common, or with random strengths. The normal law has exact answers for nearly all of it."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import ssrjax as ssr
from ssrjax._core import labels
from ssrjax._fit.fleet import search
from ssrjax._fit.fleet.varying import Varying
from tests.support import close

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "lots.json").read_text())
RNG, KEY = np.random.default_rng(3), jax.random.key(0)
SIZES = np.array([1, 2, 3, 5, 8, 4])
LOTS = RNG.permutation(np.repeat(np.arange(6), SIZES))
VALUES = 100 + RNG.normal(0, 4, 6)[LOTS] + RNG.normal(0, 2, len(LOTS))
MEANS = np.bincount(LOTS, VALUES) / SIZES
SQUARES, FREEDOM = ((VALUES - MEANS[LOTS]) ** 2).sum(), len(LOTS) - 6
LEVEL, LOWEST = (lambda law: law.loc), (lambda law: law.loc - 2 * law.scale)
PLAIN = {"transform": "identity"}


def lots(case):
    return ssr.Sample(case["values"], censored=case["censored"], by=case["lots"])


def normal(values=VALUES, **options):
    return ssr.fit_sample(ssr.Sample(values, by=LOTS), ssr.Normal, **options)


@pytest.mark.parametrize("case", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_common_weibull_shape(case):
    case = REFERENCE["common_shape"][case]
    fit = ssr.fit_sample(lots(case), ssr.Weibull, common="shape")
    close(fit.distribution.shape, np.full(len(case["scales"]), case["shape"]), 1e-10)
    close(fit.distribution.scale, case["scales"], 1e-10)
    with pytest.raises(ValueError, match="no population"):
        fit.population  # noqa: B018


@pytest.mark.parametrize("case", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_random_weibull_scale(case):
    case = REFERENCE["random_scale"][case]
    fit = ssr.fit_sample(lots(case), ssr.Weibull, common="shape", random="scale")
    whole = fit.population
    close([fit.distribution.shape[0], fit.spread["scale"]], [case["shape"], case["spread"]], 1e-5)
    close([fit.loglik, whole.loglik, np.log(whole.parameters["scale"])], [case["loglik"]] * 2 + [case["mean"]], 1e-7)
    close(fit.distribution.scale, case["scales"], 1e-6)
    close(whole.distribution.ppf(0.01), case["new_lot_p01"], 1e-6)
    close(fit.aic, 6 - 2 * case["loglik"], 1e-7)


def test_a_common_scatter_has_students_bounds_though_its_estimate_is_too_small():
    fit, scale = normal(common="scale"), np.sqrt(SQUARES / len(LOTS))
    close([fit.distribution.loc, fit.distribution.scale], [MEANS, [scale] * 6], 1e-10)
    close(
        list(fit.standard_errors.values()), [[scale / np.sqrt(2 * len(LOTS))] * 6, scale / np.sqrt(SIZES)][::-1], 1e-6
    )
    close(fit.loglik, stats.norm.logpdf(VALUES, MEANS[LOTS], scale).sum(), 1e-11)
    close(fit.bic, 7 * np.log(len(LOTS)) - 2 * fit.loglik, 1e-12)
    found, errors = ssr.estimate(fit, LOWEST, **PLAIN), np.sqrt(SQUARES / FREEDOM / SIZES)
    assert found.method == "marginal" and found.own is None and not found.caution
    close(found.value, MEANS - 2 * scale, 1e-10)
    for end, share in ((found.lower, 0.975), (found.upper, 0.025)):
        close(stats.nct.cdf((MEANS - end) / errors, FREEDOM, 2 * np.sqrt(SIZES)), [share] * 6, 0, 2e-3)
    assert "marginal" in ssr.estimate(fit, LOWEST, method="logit", **PLAIN).caution


@pytest.mark.slow
def test_many_small_groups_in_two_batches_do_not_bias_the_bounds(monkeypatch):
    monkeypatch.setattr(labels, "_ONE_BATCH", 0)
    monkeypatch.setattr(labels, "_MOST_LANES", 4)
    by = np.repeat(np.arange(search._MANY_GROUPS + 1), [150] + [2] * search._MANY_GROUPS)
    x, sizes = RNG.normal(by, 3.0), np.bincount(by)
    fit, means = ssr.fit_sample(ssr.Sample(x, by=by), ssr.Normal, common="scale"), np.bincount(by, x) / sizes
    squares, freedom = ((x - means[by]) ** 2).sum(), len(x) - len(sizes)
    assert len(fit.batches) == 2
    close(fit.distribution.scale[0], np.sqrt(squares / len(x)), 1e-10)
    lower = ssr.estimate(fit, LOWEST, side="lower", **PLAIN).lower
    shares = stats.nct.cdf((means - lower) / np.sqrt(squares / freedom / sizes), freedom, 2 * np.sqrt(sizes))
    close(shares, np.full(len(sizes), 0.95), 0, 5e-3)


def log_marginal(scale, centre, spread):
    terms = stats.norm.logpdf(
        MEANS,
        np.expand_dims(centre, -1),
        np.sqrt(np.add.outer(spread**2, np.zeros(6)) + np.divide.outer(scale**2, SIZES)),
    )
    within = -SQUARES / (2 * scale**2) - FREEDOM * np.log(np.sqrt(2 * np.pi) * scale) - np.log(SIZES).sum() / 2
    return terms.sum(-1) + within


def posterior_share(below):
    """Of the draws for which a normal quantity is below 0. below(scale, spread, centre, its variance) gives its law."""
    scale, angle = np.meshgrid(np.exp(np.linspace(-1, 2.5, 90)), (np.arange(400) + 0.5) / 400 * np.pi / 2)
    spread = 4 * np.tan(angle)
    weights = 1 / (spread[..., None] ** 2 + scale[..., None] ** 2 / SIZES)
    centre, variance = (weights * MEANS).sum(-1) / weights.sum(-1), 1 / weights.sum(-1)
    density = np.exp(log_marginal(scale, centre, spread)) * np.sqrt(variance) / np.cos(angle) ** 2
    density /= np.cbrt(spread**2 + SQUARES / len(LOTS) / stats.gmean(SIZES))
    return (density * stats.norm.cdf(0, *below(scale, spread, centre, variance))).sum() / density.sum()


def test_random_levels_agree_with_the_closed_form():
    fit = normal(random="loc")
    best = optimize.minimize(lambda v: -log_marginal(*v), [2, 100, 3], method="Nelder-Mead", tol=1e-12)
    scale, centre, spread = best.x
    close([fit.distribution.scale[0], fit.spread["loc"], fit.loglik], [scale, spread, -best.fun], 1e-6)
    close(fit.distribution.loc, centre + (MEANS - centre) / (1 + scale**2 / SIZES / spread**2), 1e-7)
    law, x = fit.population.distribution, np.array([40.0, 90.0, 101.0, 130.0])
    whole = stats.norm(centre, np.hypot(scale, spread))
    close([law.logcdf(x), law.logsf(x)], [whole.logcdf(x), whole.logsf(x)], 1e-4)
    assert "spread of loc" in repr(fit) and "between groups" in repr(fit.population)


def test_the_law_of_a_new_unit_is_right_far_into_both_tails():
    spreads, x = np.array([0.0, 0.02, 0.3, 2.0])[:, None], np.array([1e-3, 0.6, 1.0, 1.3])
    law = Varying(ssr.Weibull(shape=12.0, scale=1.0), spread=spreads, name="scale")
    z = np.linspace(-38, 38, 200_001)[:, None, None]
    hazards = np.exp(np.minimum(12 * (np.log(x) - spreads * z), 700))
    sums = [np.trapezoid(tail * stats.norm.pdf(z), z, axis=0) for tail in (-np.expm1(-hazards), np.exp(-hazards))]
    close([law.cdf(x), law.sf(x)], sums, 1e-8)


def test_the_bounds_of_a_group_and_of_the_population_are_the_posteriors():
    fit = normal(random="loc")
    found = ssr.estimate(fit, LEVEL, **PLAIN)

    def of_group(i, end):
        def below(scale, spread, centre, variance):
            pull = 1 / (1 + SIZES[i] * spread**2 / scale**2)
            return MEANS[i] + pull * (centre - MEANS[i]) - end, np.sqrt(pull * spread**2 + pull**2 * variance)

        return posterior_share(below)

    close([of_group(i, float(end)) for i, end in enumerate(found.lower)], [0.025] * 6, 0, 4e-3)
    close(found.own.value, MEANS, 1e-9)
    alone = [posterior_share(lambda s, *_, i=i: (MEANS[i] - found.own.upper[i], s / SIZES[i] ** 0.5)) for i in range(6)]
    close(alone, [0.975] * 6, 0, 4e-3)
    close(found.to_frame()[["lower", "own_lower"]].T, [found.lower, found.own.lower], 0)
    end = float(ssr.estimate(fit.population, lambda law: law.ppf(0.1), side="lower", **PLAIN).lower)
    share = posterior_share(lambda s, t, c, v: (c + stats.norm.ppf(0.1) * np.hypot(s, t) - end, np.sqrt(v)))
    close(share, 0.05, 0, 6e-3)


def test_a_spread_of_zero_still_widens_the_bounds():
    alike = VALUES - 0.95 * (MEANS - 100)[LOTS]
    fit = normal(alike, random="loc")
    assert fit.spread["loc"] == 0
    close([fit.distribution.loc[0], fit.distribution.scale[0]], [alike.mean(), alike.std()], 1e-9)
    found = ssr.estimate(fit, LEVEL, **PLAIN)
    assert (found.upper - found.lower > 1.1 * 2 * 1.96 * alike.std() / np.sqrt(len(alike))).all()


def test_a_bad_group_is_left_out_and_one_with_no_failure_borrows():
    case = REFERENCE["random_scale"][0]
    by, x, censored = (np.array(case[name]) for name in ("lots", "values", "censored"))
    x[np.flatnonzero(by == 3)[0]], censored = np.nan, censored | (by == 4)
    fit, rest = (
        ssr.fit_sample(ssr.Sample(x[rows], censored=censored[rows], by=by[rows]), ssr.Weibull, random="scale")
        for rows in (by >= 0, by != 3)
    )
    assert fit.status[3] == ssr.Status.NOT_FINITE and fit.converged.sum() == 24
    close([fit.loglik, fit.bic, fit.population.bic], [rest.loglik, rest.bic, rest.bic], 1e-9)
    shape, centre, spread = (float(value) for value in fit.population.parameters.values())

    def likelihood(z, rows):
        law = stats.weibull_min(shape, scale=centre * np.exp(spread * z))
        return np.exp(np.where(censored[rows], law.logsf(x[rows]), law.logpdf(x[rows])).sum()) * stats.norm.pdf(z)

    share = integrate.quad(likelihood, -8, 8, (by == 4,), epsabs=0)[0]
    close(fit.group(4).loglik, np.log(share), 1e-7)
    with pytest.raises(ValueError, match="NaN"):
        fit.group(3)


def test_lots_with_no_failure_that_differ_far_more_than_their_units_do():
    by, rng = np.array(REFERENCE["random_scale"][0]["lots"]), np.random.default_rng(0)
    x = np.minimum(rng.weibull(20.0, len(by)) * rng.lognormal(0, 0.4, 25)[by], 1)
    fit = ssr.fit_sample(ssr.Sample(x, censored=x == 1, by=by), ssr.Weibull, random="scale")
    z, rows = np.linspace(-8, 8, 8001)[:, None], np.eye(25)[by]

    def loglik(shape, centre, spread):
        logs = np.minimum(shape * (np.log(x / centre) - spread * z), 500)
        each = (np.where(x < 1, np.log(shape / x) + logs, 0) - np.exp(logs)) @ rows + stats.norm.logpdf(z)
        return (special.logsumexp(each, 0) + np.log(16 / 8000)).sum()

    best, errors = (np.array(list(x.values())) for x in (fit.population.parameters, fit.population.standard_errors))
    assert ((x < 1) @ rows == 0).sum() > 5
    close(fit.loglik, loglik(*best), 0, 5e-3)
    close([loglik(*best + step) - loglik(*best - step) for step in np.diag(errors / 20)], [0] * 3, 0, 2e-3)


@pytest.mark.slow
def test_a_common_slope_is_the_analysis_of_covariance():
    heat = RNG.normal(LOTS, 1.0)
    x = VALUES + 3 * heat
    fit = ssr.fit_sample(
        ssr.Sample(x, covariates={"heat": heat}, by=LOTS), ssr.Normal, regress=["heat"], common=["scale", "heat"]
    )
    design = np.c_[np.eye(6)[LOTS], heat - 2]
    line, (squares,), *_ = np.linalg.lstsq(design, x)
    close(fit.coefficients["loc.heat"], [line[6]] * 6, 1e-9)
    with pytest.warns(UserWarning, match="extrapolation"):
        found = ssr.estimate(fit.at(heat=2.0), LEVEL, **PLAIN)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design))[:6] * squares / (FREEDOM - 1))
    close(found.value, line[:6], 1e-9)
    close(stats.t.cdf((found.upper - line[:6]) / errors, FREEDOM - 1), [0.975] * 6, 0, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [None, "scale"])
def test_one_stress_sample_for_all_the_groups_counts_once(shared):
    y = np.array([80.0, 84.0, 79.0, 86.0, 83.0])
    fit = ssr.fit(ssr.Sample(VALUES, by=LOTS), y, ssr.Normal, common="scale", shared=shared)
    squares = np.array([SQUARES, 5 * y.var()])
    scales = np.sqrt(squares.sum() / 28 * np.ones(2) if shared else squares / [23, 5])
    close([fit.strength.scale, fit.stress.scale], np.outer(scales, np.ones(6)), 1e-9)
    loglik = stats.norm.logpdf(VALUES, MEANS[LOTS], scales[0]).sum() + stats.norm.logpdf(y, y.mean(), scales[1]).sum()
    close([fit.loglik, fit.aic], [loglik, 2 * (9 - bool(shared) - loglik)], 1e-10)
    upper = ssr.estimate(fit, lambda strength, stress: stress.loc, **PLAIN).upper
    variance, freedom = (squares.sum() / (FREEDOM + 4), FREEDOM + 4) if shared else (y.var(ddof=1), 4)
    close(stats.t.cdf((upper - y.mean()) / np.sqrt(variance / 5), freedom), [0.975] * 6, 0, 3e-3)


@pytest.mark.slow
def test_the_population_is_a_fit_like_any_other(tmp_path):
    y = np.array([80.0, 84.0, 79.0, 86.0, 83.0])
    fit = ssr.fit(ssr.Sample(VALUES, by=LOTS), y, ssr.Normal, random="loc")
    fit.save(tmp_path / "fit.json")
    loaded = ssr.load(tmp_path / "fit.json")
    close([loaded.loglik, *loaded.spread.values()], [fit.loglik, fit.spread["strength.loc"]], 0)
    whole, own = loaded.population, fit.population.parameters
    close(whole.covariance, fit.population.covariance, 1e-14)
    scatter = np.sqrt(own["strength.scale"] ** 2 + own["strength.spread"] ** 2 + y.var())
    found = ssr.estimate(whole, side="lower").failure
    close(found.value, stats.norm.cdf((y.mean() - own["strength.loc"]) / scatter), 1e-7)
    apart = {"strength": normal(random="loc").population, "stress": ssr.fit_sample(y, ssr.Normal)}
    close(
        ssr.estimate(apart, lambda strength, stress: (strength, stress), side="lower").failure.upper, found.upper, 0.02
    )
    assert "by marginal" in ssr.report(whole) and "on its own" in ssr.report(fit)


@pytest.mark.slow
def test_a_design_on_one_group_meets_its_bound():
    group = normal(common="scale").group(3)
    load = ssr.solve_design(
        lambda x, law: (law, ssr.Normal(loc=x, scale=1.0)), 80.0, failure_probability=1e-3, fit=group
    )
    found = ssr.estimate(group, lambda law: (law, ssr.Normal(loc=load.parameters, scale=1.0)), side="lower")
    close(found.failure.upper, 1e-3, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"common": "scale"}, {"random": "loc"}], ids=["common", "random"])
def test_under_jit_vmap_and_grad_and_in_float32(options):
    def results(x):
        fit = normal(x, **options)
        return fit.distribution.scale[0], ssr.estimate(fit, LEVEL, **PLAIN).lower[3]

    expected = np.array(results(VALUES))
    close(jax.jit(jax.vmap(results))(np.stack([VALUES, 2 * VALUES])), np.outer(expected, [1, 2]), 1e-6)
    narrow = results(VALUES.astype(np.float32))
    assert narrow[1].dtype == np.float32
    close(narrow, expected, 1e-3)
    step = np.random.default_rng(0).normal(0, 0.02, len(VALUES))
    changes = (np.array(results(VALUES + step)) - np.array(results(VALUES - step))) / 2
    slopes = np.array(jax.jit(jax.jacrev(results))(VALUES)) @ step
    close(slopes[0], changes[0], 1e-3)
    close(slopes[1], changes[1], 0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"common": "shape"}, "common names 'shape', but the parameters are loc, scale"),
        ({"random": "scale"}, "For Normal that is 'loc'"),
        ({"common": "loc", "random": "loc"}, "common, so it cannot also be random"),
        ({"common": "scale", "fixed": {"scale": 1.0}}, "not fitted to a sample with groups"),
        ({"common": "scale", "criterion": "spacings"}, "by likelihood"),
    ],
)
def test_a_model_with_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        normal(**options)


def test_data_that_cannot_bear_the_model_are_refused():
    with pytest.raises(ValueError, match="are for groups"):
        ssr.fit_sample(VALUES, ssr.Normal, common="scale")
    with pytest.raises(ValueError, match="in place of OneOf"):
        ssr.fit_sample(ssr.Sample(VALUES, by=LOTS), ssr.OneOf(), common="scale")
    with pytest.raises(ValueError, match="A scatter shows only in groups"):
        normal(MEANS[LOTS], common="scale")
    with pytest.raises(ValueError, match=r"No group can be fitted.*NaN"):
        normal(VALUES * np.nan, common="scale")
    with pytest.raises(ValueError, match="three or more groups"):
        ssr.estimate(normal(np.where(LOTS < 4, np.nan, VALUES), random="loc").group(4), LEVEL, **PLAIN)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: ssr.bootstrap(KEY, fit, LEVEL, **PLAIN),
        lambda fit: ssr.sample_posterior(KEY, fit, LEVEL, **PLAIN),
        lambda fit: ssr.generalized_interval(KEY, fit, LEVEL, **PLAIN),
        lambda fit: ssr.posterior(fit, LEVEL),
        lambda fit: ssr.plot.bootstrap(KEY, fit.group(3), lambda law: (law, law)),
        lambda fit: ssr.goodness_of_fit(KEY, fit),
        lambda fit: ssr.estimate(fit, LEVEL, method="rstar", **PLAIN),
    ],
)
def test_nothing_takes_a_groups_own_data_for_all_of_its_likelihood(call):
    with pytest.raises(ValueError, match="in common"):
        call(normal(common="scale"))
