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


def limit_state(name, shift=0.0, factor=1.0):
    """With `shift` added to the margin, and the first law's last parameter multiplied by `factor`."""
    case = CASES[name]
    first, *others = (spec for count, spec in case["variables"] for _ in range(count))
    last = list(first)[-1]
    laws = [law(first | {last: first[last] * factor}), *map(law, others)]
    return ssr.LimitState(lambda v: eval(case["margin"], vars(jnp) | {"x": jnp.stack(v[1:])}) + v[0], [shift, *laws])
