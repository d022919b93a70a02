"""A user's margin and variables, checked and put in one form."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssrjax._core.arrays import as_real, broadcast, cast, first_where, float_type, is_concrete, is_eager, show
from ssrjax._core.entry import entry
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.traced import Traced
from ssrjax._core.types import AnyArray, ArrayLike, DType, Numeric, PyTree
from ssrjax._distributions.base import Distribution
from ssrjax._distributions.conversion import SciPyLaw
from ssrjax._distributions.joint_base import Joint
from ssrjax._distributions.parameters import Parametric
from ssrjax._reliability.model import Groups
from ssrjax._reliability.named import Keys, as_variable, flat_result, split_keys
from ssrjax._structural.nataf import nataf

Variable: TypeAlias = Distribution | Joint | SciPyLaw | ArrayLike
Correlation: TypeAlias = Mapping[tuple[Any, Any], ArrayLike] | ArrayLike | None
VARIABLE_LIMIT = 10_000
CORRELATED_LIMIT = 1_000


class LimitState(Pytree):
    """A model that fails where its margin is at most 0.

    Laws with a batch shape, and fixed arrays, make a batch of problems.

    Args:
        margin: A JAX function that gets one value of each variable, in the same container. It returns one number,
            or a vector or a dict with one for each component of a system.
        variables: A dict or a list of laws and fixed numbers. A joint law's value is a vector.
        correlation: Pearson's correlations, as {("dead", "live"): 0.3}, or as a matrix over the variables or over
            their laws alone. The laws are joined by Nataf's model, which is a Gaussian copula.

    >>> LimitState(lambda v: v["fy"] * v["area"] - v["load"], {"fy": Normal(loc=3, scale=1), "area": 2, "load": 4})
    LimitState of 1 margin
      fy    Normal(loc=3, scale=1)
      area  2
      load  4
    """

    margin: Traced
    """Of the random variables' values in one vector, and the fixed ones in another. It gives a vector."""
    laws: tuple[Distribution | Joint, ...]
    fixed: tuple[Numeric, ...]
    correlation: AnyArray | None
    """Among the laws that are `tied`."""
    keys: Keys = static()
    random: tuple[bool, ...] = static()
    tied: tuple[int, ...] = static()
    outputs: Keys | None = static()
    """The margins' keys, or None if the function gives one number."""
    dtype: DType = static()

    @entry("tracing the margin")
    def __init__(
        self,
        margin: Callable[[Any], Any],
        variables: Mapping[Any, Variable] | Sequence[Variable],
        *,
        correlation: Correlation = None,
    ) -> None:
        if not callable(margin):
            raise ValueError(f"margin must be a function of the variables, but is {margin!r:.80}.")
        keys, given = split_keys(variables, "variables", "laws and fixed numbers", VARIABLE_LIMIT)
        items = [as_variable(item, f"variables[{key!r}]") for key, item in zip(keys.names, given, strict=True)]
        random = tuple(isinstance(item, Parametric) for item in items)
        if not any(random):
            raise ValueError("variables has no law, so nothing is random. Give at least one distribution.")
        laws, fixed = (tuple(x for x, own in zip(items, random, strict=True) if own == kind) for kind in (True, False))
        self._set(keys=keys, random=random, laws=laws, fixed=fixed)
        tied, matrix = _as_matrix(correlation, self)
        dtype = float_type(items, matrix)
        traced, outputs, wider = _trace(margin, self, dtype)
        if wider != dtype:
            traced, outputs, dtype = _trace(margin, self, wider)
        laws, fixed, matrix = cast((laws, fixed, matrix), dtype)
        self._set(margin=traced, laws=laws, fixed=fixed, correlation=matrix, tied=tied, outputs=outputs, dtype=dtype)
        if not self.batch_shape:
            _check_one_problem(self)

    @property
    def variables(self) -> Any:
        """The laws and the fixed numbers, in the container that they were given in."""
        return self.arranged(self.laws, self.fixed)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = {law.batch_shape for law in self.laws} | set(map(np.shape, self.fixed))
        shapes.add(() if self.correlation is None else self.correlation.shape[:-2])
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"The variables' batch shapes do not broadcast: {sorted(shapes - {()})}. The margin gets one value of "
                "each variable, so an array that is no batch belongs within the margin itself."
            ) from None

    @property
    def law_names(self) -> list[Hashable]:
        return [name for name, own in zip(self.keys.names, self.random, strict=True) if own]

    @property
    def tied_laws(self) -> list[Distribution]:
        return [law for i in self.tied if isinstance(law := self.laws[i], Distribution)]

    def arranged(self, random: Sequence[PyTree], fixed: Sequence[PyTree]) -> Any:
        """The user's container, from an item for each law and one for each fixed number."""
        sources = {True: iter(random), False: iter(fixed)}
        return self.keys.container([next(sources[own]) for own in self.random])

    def by_law(self, values: Any) -> list[Any]:
        """Each law's value, from all of them along a last axis."""
        columns = iter(jnp.unstack(values, axis=-1) if isinstance(values, jax.Array) else np.moveaxis(values, -1, 0))
        xp = jnp if isinstance(values, jax.Array) else np
        return [
            xp.stack([next(columns) for _ in range(law.component_count())], -1)
            if isinstance(law, Joint)
            else next(columns)
            for law in self.laws
        ]

    def with_batch_shape(self, shape: tuple[int, ...]) -> "LimitState":
        """The margin stays as it is, since all lanes share it."""
        matrix = None if self.correlation is None else broadcast(self.correlation, shape + self.correlation.shape[-2:])
        laws = tuple(law.with_batch_shape(shape) for law in self.laws)
        return self._replace(laws=laws, fixed=tuple(broadcast(x, shape) for x in self.fixed), correlation=matrix)

    def __repr__(self) -> str:
        count, names = self.margin.shapes[0][0], self.keys.names
        room, items = max(len(str(name)) for name in names), self.variables
        lines = [f"  {name!s:{room}}  {show(items[name])}" for name in names[:20]]
        lines += [f"  and {len(names) - 20} more"] * (len(names) > 20)
        lines += [f"  {len(self.tied)} of them are correlated"] * bool(self.tied)
        return "\n".join([f"LimitState of {count} margin{'s' * (count > 1)}", *lines])


def _trace(margin: Callable[[Any], Any], state: LimitState, dtype: DType) -> tuple[Traced, Keys | None, DType]:
    """Also the margins' keys, and their precision."""
    seen: list[Any] = []

    def call(random: Array, fixed: Array) -> Array:
        seen[:] = flat_result(margin(state.arranged(state.by_law(random), jnp.unstack(fixed))), "margin", dtype)
        return seen[0]

    count = sum(law.component_count() if isinstance(law, Joint) else 1 for law in state.laws)
    examples = (jax.ShapeDtypeStruct((size,), dtype) for size in (count, len(state.fixed)))
    return Traced.of(call, *examples, sources=[margin]), seen[1], seen[0].dtype


def _as_matrix(correlation: Correlation, state: LimitState) -> tuple[tuple[int, ...], AnyArray | None]:
    """The places, among the laws, of those that are correlated, and their matrix."""
    if correlation is None or (isinstance(correlation, Mapping) and not correlation):
        return (), None
    names = state.law_names
    tied, matrix = (_from_pairs if isinstance(correlation, Mapping) else _from_matrix)(correlation, state)
    if len(tied) > CORRELATED_LIMIT:
        raise ValueError(f"{len(tied):,} variables are correlated, past the limit of {CORRELATED_LIMIT:,}.")
    for i in tied:
        if not isinstance(law := state.laws[i], Distribution) or not law.has_no_atoms:
            raise ValueError(
                f"{names[i]!r} is {type(law).__name__}, but only continuous laws of one variable can be correlated."
            )
    return tuple(tied), matrix if tied else None


def _from_pairs(pairs: Any, state: LimitState) -> tuple[list[int], AnyArray]:
    places, values = {name: i for i, name in enumerate(state.law_names)}, {}
    for pair, value in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"Each key of correlation must be a pair of two variables, but one is {pair!r}.")
        for name in (name for name in pair if name not in places):
            why = "is a fixed number" if name in state.keys.names else f"is not among {list(places)!r:.200}"
            raise ValueError(f"correlation names {name!r}, which {why}.")
        if (own := frozenset(places[name] for name in pair)) in values:
            raise ValueError(f"correlation has the pair {pair!r} twice.")
        values[own] = as_real(value, f"correlation[{pair!r}]")
    tied, xp = sorted(frozenset().union(*values)), np if is_concrete(list(values.values())) else jnp
    order = {own: i for i, own in enumerate(values, 2)}
    index = np.array([[order.get(frozenset((i, j)), int(i == j)) for j in tied] for i in tied])
    entries = cast([0.0, 1.0, *values.values()], float_type(list(values.values()), state.laws))
    return tied, xp.stack(xp.broadcast_arrays(*entries), -1)[..., index]


def _from_matrix(given: Any, state: LimitState) -> tuple[list[int], AnyArray]:
    matrix: Any = as_real(given, "correlation")
    count, sizes = len(state.laws), np.shape(matrix)[-2:]
    if sizes not in ((count, count), (len(state.random),) * 2):
        raise ValueError(
            f"correlation must be a dict of pairs, or a {count} by {count} matrix, but has shape {np.shape(matrix)}."
        )
    rows = np.flatnonzero(state.random) if sizes[0] > count else np.arange(count)
    tied = list(range(count))
    if is_concrete(matrix):
        matrix = np.asarray(matrix)
        off = (matrix != np.eye(sizes[0])).reshape(-1, *sizes).any(0)
        used = off.any(0) | off.any(1)
        if (stray := np.setdiff1d(np.flatnonzero(used), rows)).size:
            raise ValueError(f"correlation has entries for {state.keys.names[stray[0]]!r}, which is a fixed number.")
        tied = np.flatnonzero(used[rows]).tolist()
    if not isinstance(given, np.ndarray | jax.Array):  # a list has no precision of its own
        matrix = cast(matrix, float_type(state.laws, given))
    return tied, matrix[..., rows[tied][:, None], rows[tied]]


def _check_one_problem(state: LimitState) -> None:
    fixed = [name for name, own in zip(state.keys.names, state.random, strict=True) if not own]
    for name, value in zip(fixed, state.fixed, strict=True):
        if is_concrete(value) and np.isnan(value):
            raise ValueError(f"variables[{name!r}] is NaN.")
    if state.correlation is None or not is_concrete(state.correlation):
        return
    matrix, names = np.asarray(state.correlation), [state.law_names[i] for i in state.tied]
    if (bad := ~(np.abs(matrix) <= 1 + 1e-6)).any():
        raise ValueError(f"A correlation must be from -1 to 1, but one is {first_where(matrix, bad).split()[0]}.")
    if np.abs(matrix - matrix.T).max() > 1e-6 or np.abs(matrix.diagonal() - 1).max() > 1e-6:
        raise ValueError("A correlation matrix must be symmetric, with 1 on its diagonal.")
    if not is_eager(laws := state.tied_laws):
        return
    found = jax.tree.map(np.asarray, nataf(Groups.of(laws), state.correlation))
    for i, j in np.argwhere(~found.reachable):
        for k in (k for k in (i, j) if not found.has_variance[k]):
            raise ValueError(f"{names[k]!r} has so heavy a tail that it has no variance, and so no correlation.")
        raise ValueError(
            f"The laws of {names[i]!r} and {names[j]!r} cannot have a correlation of {matrix[i, j]:.6g}. "
            f"Theirs can only be from {found.least[i, j]:.4g} to {found.most[i, j]:.4g}."
        )
    if not found.consistent:
        raise ValueError(
            "These laws cannot have all these correlations at once: the matrix of their normal scores is not positive "
            "semidefinite. A pair that is left out has a correlation of 0, which may contradict the others."
        )
