"""Keeping the traced programs of a command's stages, by `jax.export`.

JAX's own cache knows a program by its text, so a command would still have to trace each one, which takes as long as
compiling it. These files are known by the package's source and a stage's arguments. They hold no compiled code.
"""

import contextlib
import dataclasses
import hashlib
import io
import os
import pickle
import tempfile
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

from ssrjax._core.compiling import quick_jit
from ssrjax._core.types import Numeric, PyTree


class SavedTraces:
    """A `StageRunner` whose folder must be as private as one of compiled code, since it holds pickles."""

    def __init__(self, folder: Path) -> None:
        source = hashlib.sha256(jax.__version__.encode())
        for path in sorted(Path(__file__).parents[1].rglob("*.py")):
            source.update(path.read_bytes())
        self._folder, self._source = folder, source.hexdigest()
        self._programs: dict[Hashable, Callable[..., Any] | None] = {}

    def __call__(
        self, fn: Callable[..., PyTree], static: dict[int, Hashable], dynamic: list[PyTree], busy: bool
    ) -> Callable[..., PyTree] | None:
        leaves, structure = jax.tree.flatten(dynamic)
        key = fn, busy, tuple(static.items()), structure, tuple(map(jax.typeof, leaves))
        if key not in self._programs:
            self._programs[key] = self._program(fn, static, structure, leaves, busy)
        return self._programs[key]

    def _program(
        self,
        fn: Callable[..., PyTree],
        static: dict[int, Hashable],
        structure: jax.tree_util.PyTreeDef,
        leaves: list[Numeric],
        busy: bool,
    ) -> Callable[..., PyTree] | None:
        types = [repr(jax.typeof(leaf)) for leaf in leaves]
        pickler = _Describer(described := io.BytesIO())
        try:
            pickler.dump(
                (self._source, jax.default_backend(), fn.__module__, fn.__qualname__, static, structure, types)
            )
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, KeyError):
            return None  # it has a function that has no name, or is too deep for a pickler without a memo
        path = self._folder / f"trace-{hashlib.sha256(described.getvalue()).hexdigest()}"
        try:
            program, results = pickle.loads(path.read_bytes())
            exported = jax.export.deserialize(program)
        except Exception:  # it is missing or damaged, and a damaged pickle can raise anything
            program, results = _export(fn, static, structure, leaves)
            exported = jax.export.deserialize(program)  # as a later run will, so that its text is the same
            _write(path, pickle.dumps((program, results)))

        def call(*leaves: jax.Array) -> list[jax.Array]:
            return exported.call(*leaves)

        call.__name__ = fn.__name__  # by which JAX's cache names its entry
        compiled = quick_jit(call, (), busy)
        return lambda *dynamic: results.unflatten(compiled(*jax.tree.leaves(dynamic)))


class _Describer(pickle.Pickler):
    """Gives equal things equal bytes: it keeps no memo, and leaves out what a dataclass has cached."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def reducer_override(self, item: object) -> Any:
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            return type(item), tuple(getattr(item, field.name) for field in dataclasses.fields(item))
        return NotImplemented


def _export(
    fn: Callable[..., PyTree], static: dict[int, Hashable], structure: jax.tree_util.PyTreeDef, leaves: list[Numeric]
) -> tuple[bytearray, jax.tree_util.PyTreeDef]:
    """The program from the arguments' leaves to the result's, and the result's structure."""
    seen = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        arguments = structure.unflatten(leaves)
        for place, value in static.items():
            arguments.insert(place, value)
        results, tree = jax.tree.flatten(fn(*arguments))
        seen.append(tree)
        return results

    flat.__name__ = fn.__name__
    return jax.export.export(jax.jit(flat))(*leaves).serialize(), seen[0]


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # a full disk costs only time
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix="trace-", delete=False) as file:
            file.write(content)
        os.replace(file.name, path)
