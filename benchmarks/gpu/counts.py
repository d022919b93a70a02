"""What each batched operation would launch, move and wait for on a GPU. This needs no GPU.

python -m benchmarks.gpu.counts [--gradients] [OPERATION ...]
"""

import argparse
from unittest import mock

import jax
from jax import lax

from benchmarks.gpu import offline
from ssrjax._core.backends import ACCELERATOR, tracing_for
from tests.kernels import KERNELS, draw, with_gradient

SETS = 256
"""So few are one chunk of any operation."""


def waits(program, data):
    """How many steps its searches take in turn, when the GPU's form runs here. After each, a GPU waits for the host."""
    steps, while_loop = [], lax.while_loop

    def counting(going, step, state):
        return while_loop(going, lambda state: jax.debug.callback(lambda: steps.append(1)) or step(state), state)

    jax.clear_caches()
    with mock.patch.object(lax, "while_loop", counting):
        jax.block_until_ready(jax.jit(program)(data))
    jax.effects_barrier()
    jax.clear_caches()
    return len(steps)


def report(names, gradients=False):
    if not offline.has_compiler():
        print(offline.INSTALL)
        return
    data = draw(SETS)
    print(f"{'':14}{'kernels once':>14}{'KiB a set':>11}{'in loops':>10}{'KiB a set':>11}{'steps':>7}")
    for name in names:
        program = tracing_for(ACCELERATOR)(with_gradient(KERNELS[name]) if gradients else KERNELS[name])
        once, *loops = offline.stretches(offline.compile_for_gpu(program, data.shape))
        looped = [size for each in loops for size in each]
        line = f"{name:14}{len(once):14}{sum(once) / SETS / 1024:11,.1f}"
        print(f"{line}{len(looped):10}{sum(looped) / SETS / 1024:11,.1f}{waits(program, data):7}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu.counts", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(KERNELS)}; by default all")
    parser.add_argument("--gradients", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(KERNELS):
        parser.error(f"unknown operations {sorted(unknown)}")
    jax.config.update("jax_platforms", "cpu")  # or the plugin looks for CUDA's libraries, and does not load
    jax.config.update("jax_enable_x64", True)
    report(options.names or KERNELS, options.gradients)


if __name__ == "__main__":
    main()
