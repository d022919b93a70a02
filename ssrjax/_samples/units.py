"""A sample with a row for each unit."""

import jax
import jax.numpy as jnp
import numpy as np

from ssrjax._core.arrays import first_where, is_concrete
from ssrjax._samples.sample import Sample

UNIT_LIMIT = 10_000_000


def one_row_a_unit(sample: Sample | None) -> Sample | None:
    """Spell out concrete counts, since a model gives each unit a value of its own."""
    if (
        not sample
        or sample.counts is None
        or sample.kind.has_fixed_counts
        or sample.stopping
        or not is_concrete(sample.counts)
    ):
        return sample
    counts = np.asarray(sample.counts)
    usable = ((counts >= 0) & (counts < np.inf) & (counts == np.round(counts))).all(-1, keepdims=True)
    if not sample.batch_shape and not usable:
        raise ValueError(f"Resampling needs whole counts, but counts has {first_where(counts, counts % 1 != 0)}.")
    ends = np.cumsum(np.where(usable, counts, 0), -1, np.float64)
    if (size := max(1, int(ends.max(initial=0)))) > UNIT_LIMIT:
        raise ValueError(f'A sample has {size:,} units, past the limit of {UNIT_LIMIT:,}. Use kind="nonparametric".')
    rows = np.apply_along_axis(lambda row: np.searchsorted(row, np.arange(size), side="right"), -1, ends)
    spelt = jax.tree.map(lambda x: jnp.take_along_axis(x, np.minimum(rows, counts.shape[-1] - 1), -1), sample)
    present = np.where(usable, rows < counts.shape[-1], 0.5).astype(counts.dtype)
    return spelt._replace(counts=None if (present == 1).all() else present)
