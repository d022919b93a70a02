"""Every main kernel lowers for CUDA without a host callback. This needs no GPU, and runs nothing."""

import re

import jax
import numpy as np
import pytest

import ssrjax as ssr
from tests.kernels import KERNELS, SHAPE, with_gradient

QUICK = ("grid", "fit")


def custom_calls(program):
    """`export` itself refuses a callback. Any other way out of the program would be a custom call."""
    exported = jax.export.export(program, platforms=["cuda"])(jax.ShapeDtypeStruct(SHAPE, np.float64))
    return set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in KERNELS])
def test_a_kernel_and_its_gradient(name):
    assert not custom_calls(jax.jit(KERNELS[name])) | custom_calls(with_gradient(KERNELS[name]))


OTHERS = {
    "regression": lambda x, t: ssr.fit_sample(ssr.Sample(x, covariates={"t": t}), ssr.Weibull, regress=["t"]).loglik,
    "spacings": lambda x, y: ssr.fit(x, y, ssr.Exponential, criterion="spacings").loglik,
    "basis": lambda x, _: ssr.basis(x, method="weibull").value,
    "sampled": lambda x, y: ssr.sample_posterior(jax.random.key(0), ssr.fit(x, y, ssr.Exponential)).mean,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_the_other_methods(name):
    assert not custom_calls(jax.jit(lambda data: OTHERS[name](*data)))


def test_a_large_fit_is_lowered_in_the_gpus_own_form():
    """It is one chunk, with JAX's own `exp`, and with one loop in float32 and one in float64."""
    traced = jax.jit(KERNELS["fit"]).trace(jax.ShapeDtypeStruct((2, 100_000, 30), np.float64))
    gpu, cpu = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cuda", "cpu"))
    whole_chunk = r"stablehlo.exponential \S+ : tensor<30x100000xf32>"
    assert re.search(whole_chunk, gpu) and not re.search(whole_chunk, cpu)
    assert gpu.count("stablehlo.while") == 2 and "dynamic_update_slice" not in gpu


def test_a_callback_would_be_noticed():
    with pytest.raises((ValueError, NotImplementedError), match=r"lowering platform|callback"):
        custom_calls(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)))
