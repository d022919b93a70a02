"""Compile each main kernel and its gradient for a GPU, on a machine without one. Nothing is run.

python -m benchmarks.gpu.compile_all [KERNEL ...]
"""

import sys
import time

import jax

from benchmarks.gpu import offline
from tests.kernels import KERNELS, SHAPE, with_gradient


def main():
    if not offline.has_compiler():
        return offline.INSTALL
    jax.config.update("jax_platforms", "cpu")  # or the plugin looks for CUDA's libraries, and does not load
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or KERNELS:
        for what, program in (("value", KERNELS[name]), ("gradient", with_gradient(KERNELS[name]))):
            begin = time.perf_counter()
            kernels = sum(len(each.moved) for each in offline.stretches(offline.compile_for_gpu(program, SHAPE)))
            print(f"{name:14} {what:9} {kernels:5} fused kernels {time.perf_counter() - begin:6.1f} s", flush=True)
    return None


if __name__ == "__main__":
    sys.exit(main())
