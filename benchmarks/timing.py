"""Timing ssrjax beside its peers: interleaved, so that all meet the same machine."""

import os
import time

import jax
import numpy as np


def race(title, count, runners, rounds=7):
    """Print each runner's time for `count` problems. The first is ssrjax; a runner is (function, problems it does)."""
    first, best, results = {}, dict.fromkeys(runners, np.inf), {}
    for _ in range(rounds + 1):
        for name, (run, size) in runners.items():
            begin = time.perf_counter()
            results[name] = jax.block_until_ready(run())
            seconds = time.perf_counter() - begin
            if name in first:
                best[name] = min(best[name], seconds * count / size)
            first.setdefault(name, seconds)
    ours = next(iter(best.values()))
    print(f"\n{title}")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind} × {jax.device_count()}, {os.cpu_count()} cores")
    for name, (_, size) in runners.items():
        note = f"first call {first[name]:.1f} s" if size == count else f"scaled up from {size:,}"
        print(f"  {name:34} {best[name]:9.3f} s  {best[name] / ours:8.2f} × ssrjax's time  ({note})", flush=True)
    return results
