"""Check `rare_event` on the reference limit states: its errors and coverage over many keys, and its gradients.

The gradients are in a shift of the margin, and in the last parameter of the first law. Their errors are beside central
differences of long runs, which are good to about 1%.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import ssrjax as ssr
from tests.structural.cases import CASES, limit_state


def gradient_errors(name):
    def log_failure(x, key, rtol=0.01):
        return jnp.log(ssr.rare_event(key, limit_state(name, *x), rtol=rtol).failure.value)

    keys, start = jax.random.split(jax.random.key(1), 5), np.array([0.0, 1.0])
    slopes = np.array([jax.grad(log_failure)(start, key) for key in keys])
    sizes = np.abs(slopes).mean(0)
    steps = np.minimum(0.15 / sizes, [np.inf, 0.1])
    rises = [log_failure(start + h, keys[0], 2e-3) - log_failure(start - h, keys[0], 2e-3) for h in np.diag(steps)]
    truth = np.array(rises) / (2 * steps)
    return np.abs(slopes - truth).max(0) / np.maximum(np.abs(truth), [0, 1])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rare_events", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--keys", type=int, default=200)
    parser.add_argument("--gradients", action="store_true")
    options = parser.parse_args()
    ssr.configure()
    covered = []
    for name in options.names or CASES:
        state, truth = limit_state(name), CASES[name]["failure_probability"]
        runs = [ssr.rare_event(jax.random.key(seed), state).failure for seed in range(options.keys)]
        errors = np.array([run.value for run in runs]) / truth - 1
        covered.append(np.mean([run.lower <= truth <= run.upper for run in runs]))
        line = f"{name:24} {truth:8.2g}  mean error {errors.mean():+.2%}, worst {np.abs(errors).max():.1%}"
        line += f"  covered {covered[-1]:.1%}"
        if options.gradients:
            line += "  worst gradient errors {:.1%} and {:.1%}".format(*gradient_errors(name))
        print(line, flush=True)
    print(f"Coverage is {np.mean(covered):.1%} pooled, and {min(covered):.1%} at worst.")


if __name__ == "__main__":
    main()
