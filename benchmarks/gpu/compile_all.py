"""Compile each main kernel and its gradient for an A100, on a machine without a GPU. Nothing is run.

pip install jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12  # the first two at JAX's version
JAX_PLATFORMS=cpu python -m benchmarks.compile_for_cuda [KERNEL ...]
"""

import sys
import time

import jax
import numpy as np
from jax.experimental import topologies

from ssrjax._execute import batch
from tests.kernels import KERNELS, SHAPE, with_gradient

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


def main():
    jax.config.update("jax_enable_x64", True)
    batch._CPU_CHUNK = batch._ACCELERATOR_CHUNK  # chunks are sized for the default backend, which here is the CPU
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }} gpu_device_info {{ {fields} }}'
    (device,) = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1").devices
    data = jax.ShapeDtypeStruct(SHAPE, np.float64, sharding=jax.sharding.SingleDeviceSharding(device))
    for name in sys.argv[1:] or KERNELS:
        for what, program in (("value", jax.jit(KERNELS[name])), ("gradient", with_gradient(KERNELS[name]))):
            begin = time.perf_counter()
            fusions = program.lower(data).compile().as_text().count(" fusion(")
            print(f"{name:14} {what:9} {fusions:5} fused kernels {time.perf_counter() - begin:6.1f} s", flush=True)


if __name__ == "__main__":
    main()
