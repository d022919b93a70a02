"""Time the first and the second call of what compiles longest, each in a process of its own.

python -m benchmarks.first_calls [NAME ...]
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import ssrjax as ssr

BOLTS = str(Path(__file__).parents[1] / "docs" / "examples" / "bolts.csv")
SYSTEM, LOAD = ssr.s_out_of_k(3, 4), {"mu": 4.6, "sigma": 0.15}


def fitted():
    return ssr.fit(*ssr.datasets.carbon_fibre(), (ssr.Weibull, ssr.LogNormal))


def part(scale):
    return ssr.Weibull(shape=8.0, scale=scale), ssr.LogNormal(**LOAD)


def thicker(factor, strength, stress):
    return ssr.Weibull(shape=strength.shape, scale=factor * strength.scale), stress


def cost(size):
    return size


def on_fit(search, method):
    return functools.partial(search, thicker, 1.0, SYSTEM, failure_probability=1e-3, fit=fitted(), method=method)


def command(*options):
    line = [sys.executable, "-m", "ssrjax", "fit", BOLTS, "--system", "3-of-4", *options]
    return lambda: subprocess.check_output(line)


optimize = functools.partial(ssr.optimize_design, cost)
CALLS = {
    "integral": lambda: lambda: ssr.failure_probability(*part(400.0), SYSTEM),
    "rstar": lambda: functools.partial(ssr.estimate, fitted(), SYSTEM, method="rstar"),
    "optimize": lambda: functools.partial(optimize, part, 400.0, SYSTEM, failure_probability=1e-6),
    "solve-logit": lambda: on_fit(ssr.solve_design, "logit"),
    "solve-rstar": lambda: on_fit(ssr.solve_design, "rstar"),
    "optimize-logit": lambda: on_fit(optimize, "logit"),
    "optimize-rstar": lambda: on_fit(optimize, "rstar"),
    "auto": lambda: command("--family", "auto"),
    "gamma": lambda: command("--family", "gamma", "--method", "profile"),
}


def seconds(call):
    begin = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - begin


def main(names):
    if len(names) != 1:
        return max(subprocess.call([sys.executable, "-m", __spec__.name, name]) for name in names or CALLS)
    ssr.configure()
    jax.config.update("jax_enable_compilation_cache", False)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache  # for the commands
        call = CALLS[names[0]]()
        print(f"{names[0]:16} first {seconds(call):7.1f} s, then {seconds(call):7.3f} s", flush=True)
    return 0


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CALLS):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(CALLS)}.")
    sys.exit(main(sys.argv[1:]))
