"""The reference limit states, for the tests and the benchmarks."""

import json
from pathlib import Path

import jax.numpy as jnp

import ssrjax as ssr

REFERENCE = json.loads((Path(__file__).parent.parent / "reference" / "structural.json").read_text())
CASES = {case["name"]: case for case in REFERENCE["limit_states"]}
NORMAL = ssr.Normal(loc=0.0, scale=1.0)


def law(spec):
    return getattr(ssr, spec["family"])(**{name: value for name, value in spec.items() if name != "family"})


def limit_state(name, shift=0.0):
    """With `shift` added to the margin."""
    case = CASES[name]
    laws = [law(spec) for count, spec in case["variables"] for _ in range(count)]
    return ssr.LimitState(lambda v: eval(case["margin"], vars(jnp) | {"x": jnp.stack(v[1:])}) + v[0], [shift, *laws])
