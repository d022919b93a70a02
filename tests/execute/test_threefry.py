import jax
import numpy as np
import pytest

from ssrjax._core.backends import ACCELERATOR, CPU, tracing_for
from ssrjax._execute.threefry import fold_in, uniform, words
from tests.support import close


@pytest.mark.parametrize("key", [jax.random.key(2**40 + 7), jax.random.PRNGKey(3), jax.random.key(3, impl="rbg")])
def test_the_bits_are_jaxs(key):
    for dtype in (np.float32, np.float64):
        close(uniform(key, (3, 5), dtype), jax.random.uniform(key, (3, 5), dtype) + np.finfo(dtype).eps / 2, 0)
    assert np.all(fold_in(key, 2**32 - 1) == jax.random.fold_in(key, 2**32 - 1))


@pytest.mark.parametrize("backend", [CPU, ACCELERATOR])
def test_a_large_batch_has_the_same_bits(backend):
    keys = jax.random.split(jax.random.key(2**40 + 7), 9)
    expected = jax.vmap(lambda key: jax.random.uniform(key, (3, 5), np.float64), out_axes=-1)(keys)
    with tracing_for(backend):
        close(uniform(keys, (3, 5), np.float64), expected + np.finfo(np.float64).eps / 2, 0)


@pytest.mark.parametrize("impl", ["threefry2x32", "unsafe_rbg"])
def test_a_row_of_keys_gives_a_column_of_words_each(impl):
    keys = jax.random.split(jax.random.key(2**40 + 7, impl=impl), 3)
    expected = jax.vmap(lambda key: jax.random.bits(key, (7,), np.uint32))(keys)
    np.testing.assert_array_equal(words(keys, 7), expected.T)


def test_nested_vmaps_keep_each_keys_draws():
    keys = jax.random.split(jax.random.key(0), (2, 3))
    draws = jax.vmap(jax.vmap(lambda key: uniform(key, (4,), np.float64)))(keys)
    close(draws, [[uniform(key, (4,), np.float64) for key in row] for row in keys], 0)
