"""The quick search for Weibull and Gumbel shapes, in each of its forms, finds what the general search finds."""

import jax
import numpy as np
import pytest

import ssrjax as ssr
from ssrjax._core.backends import ACCELERATOR, tracing_for
from ssrjax._fit import linear_search
from tests.support import close

SIZE, EACH = 20, 64
slow = pytest.mark.slow


def hard_logs():
    """The logs of pairs of samples, with the axes side, lane and value."""
    rng = np.random.default_rng(0)

    def draw():
        return -rng.gumbel(size=(2, EACH, SIZE))

    first, sizes = np.arange(SIZE) == 0, np.geomspace(1e-4, 1, EACH)[:, None]
    kinds = [
        draw() / 5,
        draw() * sizes * 1e-1,  # all within a few digits of each other
        draw() * sizes * 30,  # over a hundred orders of magnitude
        draw() + np.linspace(-400, 400, EACH)[:, None],  # in units beyond float32's range
        draw() / 100 + first * sizes * 100,  # one wild value, above or below
        draw() / 100 - first * sizes * 100,
        np.round(draw()) + first / 2,  # mostly ties
        np.broadcast_to(first * sizes, (2, EACH, SIZE)),  # all but one are equal
        draw() * [[[1e-4]], [[3]]],  # sides that do not share a shape at all
        draw() / 5 + [[[30]], [[0]]],
    ]
    return np.concatenate(kinds, 1)


def on_an_accelerator(fn):
    """Its program, run on whichever device there is."""
    return jax.jit(tracing_for(ACCELERATOR)(fn))


def in_small_batches(fn):
    return lambda *data: np.concatenate([fn(*part) for part in np.split(np.array(data), 5, 1)], -1)


FORMS = {"large": lambda fn: fn, "small": in_small_batches, "jit": jax.jit, "accelerator": on_an_accelerator}


def analysis(family, censored):
    def run(x, y):
        if censored:  # three failures, and a great many units that outlasted the test
            late = np.arange(SIZE) >= 3
            x = ssr.Sample(jax.numpy.sort(x), censored=late, counts=np.where(late, 1e4, 1))
        shape = "scale" if family.__name__.startswith("Gumbel") else "shape"
        fit = ssr.fit(x, y, family, shared=shape)
        return jax.numpy.stack([*fit.parameters.values(), *fit.standard_errors.values(), fit.loglik])

    return run


@pytest.mark.parametrize(
    ("family", "censored", "forms"),
    [
        (ssr.InverseWeibull, False, ["large", "accelerator"]),
        pytest.param(ssr.Weibull, False, ["small", "jit"], marks=slow),
        pytest.param(ssr.Weibull, True, ["large", "accelerator"], marks=slow),
        pytest.param(ssr.Gumbel, False, ["large"], marks=slow),
        pytest.param(ssr.GumbelMin, True, ["large"], marks=slow),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_it_equals_the_general_search_on_hard_data(family, censored, forms):
    data = hard_logs() if family.__name__.startswith("Gumbel") else np.exp(hard_logs())
    general = type(f"{family.__name__}General", (family,), {"hazard_linear_in": None})
    expected = analysis(general, censored)(*data)
    for form in forms:
        found = FORMS[form](analysis(family, censored))(*data)
        close(found[:3], expected[:3], 1e-9, 1e-12 * family.__name__.startswith("Gumbel"))
        close(found[3:], expected[3:], 1e-8)


def test_a_lane_that_float32_cannot_resolve_goes_on_in_float64(monkeypatch):
    """Whatever the first search gives, even NaN, the second ends at the same maximum."""
    x, descend = np.exp(hard_logs()[0]), linear_search.descend

    def shapes():
        return on_an_accelerator(lambda x: ssr.fit_sample(x, ssr.Weibull).parameters["shape"])(x)

    def misled(*args):
        found = descend(*args)
        factors = np.resize(np.float32([1e-3, 1.05, 40, np.nan]), found.x.shape)
        return found._replace(x=found.x * factors) if found.x.dtype == np.float32 else found

    expected = shapes()
    monkeypatch.setattr(linear_search, "descend", misled)
    jax.clear_caches()
    found = shapes()
    close(found, expected, 1e-12)
    assert (found != expected).any()  # or the first search was never made
