"""Every main kernel lowers for CUDA without a host callback. This needs no GPU, and runs nothing."""

import re

import jax
import numpy as np
import pytest

from tests.kernels import KERNELS, SHAPE, with_gradient

QUICK = ("grid", "fit")


def custom_calls(program):
    """`export` itself refuses a callback. Any other way out of the program would be a custom call."""
    exported = jax.export.export(program, platforms=["cuda"])(jax.ShapeDtypeStruct(SHAPE, np.float64))
    return set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in KERNELS])
def test_a_kernel_and_its_gradient(name):
    assert not custom_calls(jax.jit(KERNELS[name])) | custom_calls(with_gradient(KERNELS[name]))


def test_a_callback_would_be_noticed():
    with pytest.raises((ValueError, NotImplementedError), match=r"lowering platform|callback"):
        custom_calls(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)))
