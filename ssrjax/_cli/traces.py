"""Keeping the traced programs of a command's stages, by `jax.export`.

JAX's own cache knows a program by its text, so a command would still have to trace each one, which takes as long as
compiling it. A file is known by the package's source, JAX's settings and a stage's arguments. It holds a checksum, one
line of JSON for the structure of the result, and the exported program.
"""

import contextlib
import hashlib
import json
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib

from ssrjax._cli.outlines import Indescribable, outline, rebuilt
from ssrjax._core.compiling import quick_jit
from ssrjax._core.files import replace
from ssrjax._core.types import Numeric, PyTree

Saved = tuple[bytearray, jax.tree_util.PyTreeDef]


class SavedTraces:
    """A `StageRunner` whose folder must be as private as one of compiled code. Make it once JAX is configured."""

    def __init__(self, folder: Path) -> None:
        settings = jax.__version__, jaxlib.__version__, sorted(jax.config.values.items())
        source = hashlib.sha256(repr(settings).encode())
        for path in sorted(Path(__file__).parents[1].rglob("*.py")):
            source.update(path.read_bytes())
        self._folder, self._source = folder, source.hexdigest()
        self._programs: dict[Hashable, Callable[..., Any] | None] = {}

    def __call__(
        self, fn: Callable[..., PyTree], static: dict[int, Hashable], dynamic: list[PyTree], optimise: bool
    ) -> Callable[..., PyTree] | None:
        leaves, structure = jax.tree.flatten(dynamic)
        key = fn, optimise, tuple(static.items()), structure, tuple(map(jax.typeof, leaves))
        if key not in self._programs:
            self._programs[key] = self._program(fn, static, structure, leaves, optimise)
        return self._programs[key]

    def _program(
        self,
        fn: Callable[..., PyTree],
        static: dict[int, Hashable],
        structure: jax.tree_util.PyTreeDef,
        leaves: list[Numeric],
        optimise: bool,
    ) -> Callable[..., PyTree] | None:
        types = [repr(jax.typeof(leaf)) for leaf in leaves]
        try:
            described = outline([fn.__module__, fn.__qualname__, static, structure, types])
        except (Indescribable, RecursionError):
            return None
        path = self._folder / f"trace-{_digest(json.dumps([self._source, described]).encode())}"
        program, results = _read(path) or _save(path, *_export(fn, static, structure, leaves))
        exported = jax.export.deserialize(program)  # even if it is new, so that its text is what a later run will see

        def call(*leaves: jax.Array) -> list[jax.Array]:
            return exported.call(*leaves)

        call.__name__ = fn.__name__  # by which JAX's cache names its entry
        compiled = quick_jit(call, (), optimise)
        return lambda *dynamic: results.unflatten(compiled(*jax.tree.leaves(dynamic)))


def _export(
    fn: Callable[..., PyTree], static: dict[int, Hashable], structure: jax.tree_util.PyTreeDef, leaves: list[Numeric]
) -> Saved:
    """The program from the arguments' leaves to the result's, and the result's structure. A stage runs on the CPU."""
    seen = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        arguments = structure.unflatten(leaves)
        for place, value in static.items():
            arguments.insert(place, value)
        results, tree = jax.tree.flatten(fn(*arguments))
        seen.append(tree)
        return results

    flat.__name__ = fn.__name__
    return jax.export.export(jax.jit(flat), platforms=["cpu"])(*leaves).serialize(), seen[0]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read(path: Path) -> Saved | None:
    """None if the file is missing or damaged."""
    with contextlib.suppress(OSError, Indescribable):
        whole = path.read_bytes()
        if _digest(content := whole[64:]).encode() == whole[:64]:
            results, _, program = content.partition(b"\n")
            return bytearray(program), rebuilt(json.loads(results))
    return None


def _save(path: Path, program: bytearray, results: jax.tree_util.PyTreeDef) -> Saved:
    with contextlib.suppress(OSError, Indescribable):  # a full disk costs only time
        content = json.dumps(outline(results)).encode() + b"\n" + program
        replace(path, _digest(content).encode() + content)
    return program, results
