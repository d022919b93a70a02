"""Work goes to the devices that the caller chose, in chunks that suit them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssrjax as ssr
from ssrjax._core import compiling
from ssrjax._core.backends import ACCELERATOR, CPU, Backend
from ssrjax._execute import devices
from ssrjax._execute.batch import map_lanes
from ssrjax._execute.copies import snapshot
from tests.support import close

FIRST, SECOND = jax.devices("cpu")
X = np.random.default_rng(0).weibull(2.0, (5000, 8))


def chunk_sizes(lanes, shared):
    """Gives each lane its sum, and the size of the chunk that it ran in."""
    return lanes.sum(0), jnp.full(lanes.shape[1:], lanes.shape[-1])


def run(x):
    return map_lanes(chunk_sizes, (), x, None, x.shape[:-1], x.shape[-1])


def rates(x):
    return ssr.fit_sample(x, ssr.Exponential).parameters["rate"]


@pytest.mark.parametrize("x", [X[:5], X], ids=["small", "large"])
def test_results_are_where_the_data_are_or_else_on_the_default_device(x):
    with jax.default_device(SECOND):
        free, bound = rates(x), rates(jax.device_put(x, FIRST))
    assert free.devices() == {SECOND} and not free.committed
    assert bound.devices() == {FIRST} and bound.committed
    assert rates(jax.device_put(x, SECOND)).devices() == {SECOND}
    close([free, bound], [1 / x.mean(1)] * 2, 1e-13)


def test_a_platform_may_be_the_default_device():
    with jax.default_device("cpu"):
        assert rates(X).devices() == {FIRST}


def test_sharded_data_stay_sharded():
    split = jax.NamedSharding(jax.sharding.Mesh([FIRST, SECOND], "lanes"), jax.P("lanes"))
    total = run(jax.device_put(X, split))[0]
    assert total.sharding.is_equivalent_to(split, 1)
    close(total, X.sum(1), 1e-13)


def test_data_on_different_devices_are_refused():
    with pytest.raises(ValueError, match="different devices"):
        ssr.fit(jax.device_put(X, FIRST), jax.device_put(X, SECOND), ssr.Exponential)


def test_numpy_data_are_streamed_to_several_accelerators(monkeypatch):
    """The two CPU devices stand for them, with a chunk small enough that each takes several."""
    small = Backend(is_cpu=False, chunk_values=4 * 304 * 8, block_chunks=1)
    monkeypatch.setattr(devices, "backend_of", lambda device: small)
    with jax.default_device("cpu"):
        assert devices.Placement.of(X).workers == (FIRST, SECOND)
        total, sizes = run(X)
        close(rates(X), 1 / X.mean(1), 1e-13)
    close(total, X.sum(1), 1e-13)
    assert 250 < sizes.min() == sizes.max() <= 304


def test_a_fit_keeps_a_large_batch_on_an_accelerator_that_has_room(monkeypatch):
    x = np.tile(X, (30, 1))
    for free, kind in ((100 * x.nbytes, jax.Array), (2 * x.nbytes, np.ndarray)):
        monkeypatch.setattr(devices.Placement, "free_bytes", lambda _, free=free: free)
        kept = snapshot(x, np.float32)
        assert isinstance(kept, kind) and kept.dtype == np.float32
        close(kept, x, 1e-7)


def test_a_fits_own_copy_does_not_change_with_the_callers_array():
    x = np.tile(X, (30, 1))
    kept = snapshot(x, np.float64)
    x[:] = 0
    close(kept[: len(X)], X, 0)


def test_a_callers_program_has_the_chunks_of_the_platform_that_it_is_lowered_for():
    traced = jax.jit(run).trace(jax.ShapeDtypeStruct((2**23, 8), np.float64))
    for platform, backend in (("cuda", ACCELERATOR), ("cpu", devices.backend_of(FIRST))):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        (chunk,) = set(map(int, re.findall(r"tensor<8x(\d+)xf64>", text)))
        assert backend.chunk(8) // 2 <= chunk <= backend.chunk(8)
    assert CPU.chunk(8) * 100 < ACCELERATOR.chunk(8)


def test_a_programs_scratch_space_does_not_grow_with_the_batch():
    def scratch(fn, count):
        data = jax.ShapeDtypeStruct((count, 8), np.float64, sharding=jax.sharding.make_single_device_sharding(FIRST))
        return jax.jit(fn).lower(data).compile().memory_analysis().temp_size_in_bytes

    def logs(x):
        return map_lanes(lambda x, _: jnp.sort(jnp.log(x), 0)[0], (), x, None, x.shape[:1], 8)

    assert scratch(logs, 2**22) <= scratch(logs, 2**18) < 2**20


def test_workers_keep_only_a_few_parts_ahead_of_the_reader():
    taken = []
    program = devices.Program(devices.Placement((FIRST,) * 2), lambda part, _: 2 * part, (), X[0], None)
    for index, doubled in enumerate(program.run((taken.append(row) or row for row in X[:40]), lambda _, x: x)):
        close(doubled, 2 * X[index], 0)
        assert len(taken) <= index + 5
    assert len(taken) == 40


def censored_rates(x):
    return ssr.fit_sample(ssr.Sample(x, censored=(x > 9) * 1, counts=jnp.ones_like(x)), ssr.Exponential).estimates[:, 0]


def against_a_known_stress(x):
    fit = ssr.fit(x, ssr.Exponential(rate=1 / x.mean(1)), ssr.Exponential)
    return 2 * ssr.estimate(fit, method="wald").value / x.mean(1)


def from_laws(x):
    return 2 * ssr.reliability(*[ssr.Exponential(rate=x[:, 0])] * 2) / x.mean(1)


@pytest.mark.parametrize("operation", [censored_rates, against_a_known_stress, from_laws])
def test_a_batch_on_devices_is_never_fetched(monkeypatch, operation):
    """NumPy cannot read a sharded array in place, so it has to ask for it."""
    x = jax.device_put(X, jax.NamedSharding(jax.sharding.Mesh([FIRST, SECOND], "lanes"), jax.P("lanes")))
    fetch, sizes = type(x).__array__, []
    monkeypatch.setattr(type(x), "__array__", lambda x, *a, **k: sizes.append(x.size) or fetch(x, *a, **k))
    found = operation(x)
    assert max(sizes, default=0) < 100
    close(found, 1 / X.mean(1), 1e-12)
    assert sizes[-1] == len(X)


@pytest.mark.parametrize("x", [X[0], X[:5]], ids=["one problem", "a small batch"])
def test_little_work_runs_on_the_cpu_unless_it_was_placed(monkeypatch, x):
    """The second device stands for the CPU of a machine whose first is a GPU."""
    monkeypatch.setattr(compiling, "host", lambda: SECOND)
    assert rates(x).devices() == {SECOND}
    assert rates(jax.device_put(x, FIRST)).devices() == {FIRST}
    with jax.default_device(FIRST):
        assert rates(x).devices() == {FIRST}
