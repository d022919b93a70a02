"""Compiling for an H100 on a machine that has no GPU. The programs can be read, but not run."""

import functools
import importlib.util
import math
import re

import jax
import numpy as np
from jax.experimental import topologies

from ssrjax._core.backends import ACCELERATOR
from ssrjax._execute.devices import batch_options

INSTALL = 'Compiling for a GPU needs its compiler: pip install ".[benchmark-no-gpu]", on Linux.'
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3352 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


def has_compiler():
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


@functools.cache
def _device():
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }} gpu_device_info {{ {fields} }}'
    return topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices[0]


def compile_for_gpu(function, *shapes):
    """The program that an eager batch would run on the GPU, for arrays of these shapes in the default float type."""
    place, real = jax.sharding.make_single_device_sharding(_device()), jax.dtypes.canonicalize_dtype(np.float64)
    jitted = jax.jit(function, compiler_options=batch_options(ACCELERATOR, threaded=False))
    return jitted.lower(*(jax.ShapeDtypeStruct(shape, real, sharding=place) for shape in shapes)).compile()


def stretches(compiled):
    """For the top level, and then each loop and branch: the bytes that each of its fused kernels reads and writes."""
    text = compiled.as_text()
    found = re.findall(r"^(ENTRY )?%(\S+) (\([^\n]*) \{\n(.*?)^\}", text, re.M | re.S)
    signatures, bodies = ({each[1]: each[part] for each in found} for part in (2, 3))

    def walk(names):
        body = "".join(bodies[name] for name in names)
        kernels = re.findall(r" fusion\(.*?calls=%([\w.-]+)", body)
        yield [_bytes(signatures[name]) for name in kernels]
        for line in body.splitlines():
            if " while(" in line:
                yield from walk(re.findall(r"(?:condition|body)=%([\w.-]+)", line))
            elif branches := re.search(r"branch_computations=\{(.*?)\}", line):
                for name in re.findall(r"%([\w.-]+)", branches[1]):
                    yield from walk([name])

    return list(walk([name for entry, name, *_ in found if entry]))


def _bytes(signature):
    arrays = re.findall(r"\b(?:pred|[fsu](\d+))\[([\d,]*)\]", signature)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)
