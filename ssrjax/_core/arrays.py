"""Turning what users pass into arrays, and telling concrete values from traced ones."""

import datetime
import functools
import math
import numbers
import operator
from collections.abc import Callable, Collection, Iterable
from decimal import Decimal
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from ssrjax._core.checks import brief
from ssrjax._core.entry import custom_jvp, usual_promotion
from ssrjax._core.types import AnyArray, ArrayLike, DType, Flags, Numeric, PyTree, Tree

_FEW = 2**10


def is_concrete(tree: PyTree) -> bool:
    """Whether every leaf has a value that Python can look at."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: PyTree) -> bool:
    """Whether JAX operations on this tree give values at once."""
    # Within a `jit`, even an operation that does nothing to a constant gives a tracer.
    return is_concrete(tree) and is_concrete(checkpoint_name(np.zeros((), np.float32), "probe"))


def without_slopes(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves concrete values as they are, so that it compiles nothing for them."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


def as_real(value: object, name: str) -> Numeric:
    """Return a float or a real array. Host values stay on the host, so they stay concrete under `jit`.

    A masked entry becomes NaN.
    """
    if type(value) is int or type(value) is float:
        return float(value)
    value, mask = split_mask(value)
    if mask is not None:
        return np.where(mask, np.nan, as_real(value, name))
    if isinstance(value, list | tuple) and value and not _is_flat(value) and not is_concrete(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        array: AnyArray = value
    else:
        try:
            array = np.asarray(value)
            if array.dtype == object and all(isinstance(item, numbers.Real | Decimal) for item in array.flat):
                array = array.astype(float)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    refuse_times(array, name)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise ValueError(f"{name} must be real numbers, but is {brief(value)}.")
    is_long = isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize > 4 and array.size
    if is_long and not -(2**31) <= array.min() <= array.max() < 2**31:  # without float64, `jit` would wrap them
        return array.astype(float) if array.ndim else float(array)
    return array


def refuse_times(array: AnyArray, name: str) -> None:
    times = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
    if array.dtype.kind in "mM" or (array.dtype == object and any(isinstance(x, times) for x in np.ravel(array))):
        raise ValueError(
            f"{name} holds dates or durations, which need a unit to be numbers. Subtract the start from each date, and "
            'divide each duration by its unit, as in (end - start) / np.timedelta64(1, "h").'
        )


def split_mask(value: object) -> tuple[object, np.ndarray | None]:
    """The values of NumPy masked arrays, alone or in lists, and their mask. It is None if nothing is masked."""
    if isinstance(value, np.ma.MaskedArray):
        return value.data, np.ma.getmaskarray(value) if np.ma.is_masked(value) else None
    if not isinstance(value, list | tuple) or _is_flat(value):
        return value, None
    items, masks = zip(*map(split_mask, value), strict=True)
    if all(mask is None for mask in masks) or len(set(map(np.shape, items))) > 1:  # the caller refuses ragged lists
        return value, None
    return list(items), np.stack([np.zeros(np.shape(items[0]), bool) if mask is None else mask for mask in masks])


def _is_flat(values: Collection[object]) -> bool:
    return all(type(item) in (int, float) for item in values)


def float_type(*trees: PyTree) -> DType:
    """The precision of the caller's arrays: JAX's promotion rules, and never less than float32."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    with usual_promotion():
        return np.dtype(jnp.promote_types(jnp.result_type(float, *leaves), jnp.float32))


def cast(tree: PyTree, dtype: DType) -> PyTree:
    """Give every leaf one strong type, so that `2`, `2.0` and `np.float64(2)` share a compiled program."""

    def convert(leaf: Numeric) -> AnyArray:
        if isinstance(leaf, jax.Array):
            return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype).astype(dtype)
        with np.errstate(over="ignore"):
            return np.asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


def aligned(shape: tuple[int, ...], dtype: DType) -> np.ndarray:
    """An empty NumPy array that a CPU device can use in place. Unlike XLA's own, a large one gets huge pages."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + len(raw) - 64].view(dtype).reshape(shape)


def promote(*trees: PyTree) -> PyTree:
    """Cast the trees to their common float type."""
    return cast(trees, float_type(trees))


def broadcast(leaf: Numeric, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`. An array stays on its device. Host values, and single ones, need no copy and no compiling."""
    if np.shape(leaf) == shape:
        return leaf
    return (jnp if is_on_device(leaf) else np).broadcast_to(leaf, shape)


def distinct(leaf: np.ndarray) -> np.ndarray:
    """A NumPy array, less the repeats that broadcasting made."""
    return leaf[(*(slice(None if stride else 1) for stride in leaf.strides), ...)]


def is_on_device(tree: PyTree) -> bool:
    """Whether any leaf is traced, or is a JAX array of so many values that NumPy should not fetch it."""
    return not is_concrete(tree) or any(isinstance(x, jax.Array) and x.size > _FEW for x in jax.tree.leaves(tree))


def for_checking(leaf: Numeric | Flags) -> AnyArray:
    """A concrete value for NumPy, which compiles nothing, unless many values would have to be fetched for that."""
    if not (isinstance(leaf, jax.Array) and leaf.size > _FEW and is_eager(leaf)):
        return np.asarray(leaf)
    device, *others = leaf.devices()
    return leaf if others or device.platform != "cpu" else np.asarray(leaf)


@custom_jvp
def nan_unless(value: Array, valid: Flags) -> Array:
    """NaN where not `valid`, and so is its gradient, which with `where` would be a plausible zero.

    Only a cotangent of 0 passes, since it comes from a caller who has masked that lane.
    """
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)


def nan_tangent_unless(change: Array, valid: Flags) -> Array:
    """The derivative of `nan_unless`, for use in a rule."""
    forward, backward = (lambda _, x: jnp.where(valid, x, jnp.nan)), (lambda _, x: _spoiled(valid, x))
    return jax.lax.custom_linear_solve(lambda x: x, change, forward, backward)


def _spoiled(valid: Flags, change: Array) -> Array:
    return jnp.where(valid | (change == 0), change, jnp.nan)


@nan_unless.defjvp
def _(primals: tuple[Array, Flags], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    result = nan_unless(*primals)
    return result, nan_tangent_unless(jnp.broadcast_to(tangents[0], result.shape), primals[1])


def passing_nan(fn: Callable[[Tree], Array], x: Tree) -> Array:
    """fn(x), elementwise. Where x is NaN it passes by fn, whose derivative there would spoil a masked lane's zero."""
    first = jax.tree.leaves(x)[0]
    failed = jnp.isnan(first)
    return jnp.where(failed, first, fn(jax.tree.map(lambda leaf: jnp.where(failed, -1, leaf), x)))


@custom_jvp
def no_slope(value: Array, source: Array) -> Array:
    """A step function of `source`, with NaN for a derivative. Its own, 0, is not that of its expectation."""
    return value


@no_slope.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return no_slope(*primals), jnp.full_like(primals[0], jnp.nan) * tangents[1].sum()


@custom_jvp
def no_slope_where(value: Array, at_edge: Flags) -> Array:
    """A parameter, with NaN for a derivative where it is at the edge of its domain.

    There a probability is exactly 0. Its log cannot carry the derivative, so autodiff would drop a term in silence.
    """
    return value


@no_slope_where.defjvp
def _(primals: tuple[Array, Flags], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inside = jnp.logical_not(primals[1])
    # The cotangent that comes back is the very 0 that is wrong, so only forward mode lets a 0 through.
    forward, backward = (lambda _, x: _spoiled(inside, x)), (lambda _, x: jnp.where(inside, x, jnp.nan))
    return no_slope_where(*primals), jax.lax.custom_linear_solve(lambda x: x, tangents[0], forward, backward)


def added(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(operator.add, terms)


def is_wide(array: Numeric) -> bool:
    """Whether the array is float64."""
    return jnp.result_type(array) == jnp.float64


def margin(x: Array) -> Array:
    """A few roundings of x."""
    info = jnp.finfo(x.dtype)
    return jax.lax.stop_gradient(4 * info.eps * jnp.where(jnp.isinf(x), 0, jnp.abs(x)) + 2 * info.tiny)


def still_edges(edges: tuple[Numeric, Numeric], dtype: DType) -> tuple[ModuleType, Array, Array]:
    """The module with which to compute from a support's edges, and those edges without derivatives.

    Most edges are Python's 0 or infinity. NumPy then does the arithmetic, which keeps it out of the program.
    """
    low, high = cast(without_slopes(edges), dtype)
    return np if all(isinstance(edge, float) for edge in edges) else jnp, low, high


def slack(x: Array) -> float:
    """The relative error that a probability may gather on its way to a score and back."""
    return 1e-13 if is_wide(x) else 2e-6


def first_where(values: ArrayLike, bad: Flags) -> str:
    """Describe the first offending value, such as "0.0 at index 4"."""
    values, bad = np.broadcast_arrays(values, bad)
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    return f"{values[index]}{place}"


def show(value: object) -> str:
    """A short text for a number or an array."""
    if not is_concrete(value) or not isinstance(value, jax.Array | np.ndarray | numbers.Real):
        return repr(value)
    formatter: Any = {"float_kind": "{:.7g}".format}
    text = np.array2string(np.asarray(value), threshold=6, edgeitems=2, separator=", ", formatter=formatter)
    return " ".join(text.split())


def check_key(key: object, name: str = "The first argument") -> Array:
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape:
            return key  # type: ignore[return-value]
    raise ValueError(f"{name} must be one JAX key, such as jax.random.key(0), but is {type(key).__name__}.")
