"""New data sets like the observed one: drawn from the fitted model, or from the data themselves."""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.compiling import stage
from ssrjax._core.lanes import each_lane
from ssrjax._core.types import PyTree, Tree
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.dependent import Dependent
from ssrjax._execute.batch import map_lanes, map_problems
from ssrjax._execute.chunks import Kernel
from ssrjax._execute.threefry import fold_in
from ssrjax._fit.given import joined_given, split_given
from ssrjax._fit.posing import data_width
from ssrjax._fit.results import Fitted
from ssrjax._samples.data import Data, Scheme
from ssrjax._samples.units import one_row_a_unit
from ssrjax._targets.target import Target

MOST_FAILED = 0.1
"""The share of resamples that may fail. Beyond it, the rest no longer speak for the whole."""


def over_resamples(
    statistic: Kernel,
    key: Array,
    fit: Fitted,
    resamples: int,
    parametric: bool,
    shared: PyTree,
    width: int,
    one_off: bool = False,
) -> tuple[PyTree, Array]:
    """statistic(fit, data, shared) for each resample of one fit, down axis 0, and the design's status.

    The statistic takes a chunk of resamples, with the lanes last. A resample's draws depend only on the
    key and its index. `width` and `one_off` are as for `map_lanes`.
    """
    designs, status = _designs(fit, parametric)
    bare = fit._replace(samples=(None,) * len(fit.samples))
    indices = np.arange(resamples, dtype=np.uint32)
    return map_lanes(
        _kernel, (statistic, parametric), indices, (key, bare, designs, shared), (resamples,), width, one_off=one_off
    ), status


@stage(1)
def _designs(fit: Fitted, parametric: bool) -> tuple[list[Scheme | None], Array]:
    designs = [data and data.scheme(law, parametric) for data, law in zip(fit.kernel_data(), fit.given, strict=True)]
    return designs, jnp.stack([each.status() for each in designs if each]).max()


def _draw_given(scheme: Scheme, law: Dependent, other: Distribution, key: Array, stresses: Data) -> Data:
    return scheme.draw(key, law.given(other.log_tails_at(stresses.lower)))


def _kernel(statistic: Kernel, parametric: bool, indices: Array, common: PyTree) -> PyTree:
    key, fit, designs, shared = common
    laws = fit.layout.row_laws(fit.given, fit.estimates, [each and each.data for each in designs])
    keys = jax.vmap(fold_in, (None, 0))(key, indices)
    sides, data = fit.layout.sides, list[Data | None]([None] * len(designs))
    for i in sorted(range(len(sides)), key=lambda i: sides[i].tied_to is not None):
        other = sides[i].tied_to
        own = jax.vmap(fold_in, (0, None))(keys, i if other is None or parametric else other)  # so pairs stay whole
        if other is None or not parametric:
            data[i] = designs[i] and designs[i].draw_each(own, laws[i])
        else:
            draw = functools.partial(_draw_given, designs[i], laws[i], laws[other])
            data[i] = each_lane(draw)(own, data[other])
    return statistic(fit, data, shared)


def over_fits(
    one: Callable[..., Tree],
    static: tuple[Hashable, ...],
    key: Array | None,
    fit: Fitted,
    parametric: bool,
    shared: PyTree,
    width: int,
) -> Tree:
    """one(*static, key, fit, shared) for each data set of a fit.

    `width` counts the values of all of one data set's draws. A GPU takes as many data sets at once as fill it.
    """
    if parametric:
        fit = fit._replace(samples=tuple(map(one_row_a_unit, fit.samples)))
    if not (shape := fit.batch_shape):
        return one(*static, key, fit, shared)
    indices, (own, common) = np.arange(np.prod(shape), dtype=np.uint32).reshape(shape), split_given(fit.given, shape)
    return map_problems(
        _one_fit, (one, static), (fit._replace(given=own), indices), (key, common, shared), shape, width
    )


def _one_fit(
    one: Callable[..., Tree], static: tuple[Hashable, ...], lane: tuple[Fitted, Array], common: PyTree
) -> Tree:
    (fit, index), (key, given, shared) = lane, common
    key = jax.tree.map(lambda key: fold_in(key, index), key)
    return one(*static, key, fit._replace(given=joined_given(fit.given, given)), shared)


def draw_width(fit: Fitted, targets: Sequence[Target] = (), passes: int = 1) -> int:
    """Roughly how many values one draw works on at a time, if it holds its data so many times over."""
    return max([passes * data_width(fit.samples), *(target.width(fit.given) for target in targets)])
