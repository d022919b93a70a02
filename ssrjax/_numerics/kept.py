"""Traced programs, kept on disk for the command line.

JAX's own cache saves a new process the compiling, but not the tracing, since it is looked up by the traced program.
"""

import contextlib
import dataclasses
import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
import optax

folder: Path | None = None
"""Where programs are kept, if anywhere. Like JAX's cache it holds code, so it must be the user's own."""
_PLAIN = (types.NoneType, bool, int, float, str)
_loaded: dict[Path, Callable[..., Any]] = {}


def call(fn: Any, static: tuple[Hashable, ...], *args: Any) -> Any:
    """fn(*static, *args), for a jitted function of this package and concrete `args`."""
    bound, (leaves, tree) = functools.partial(fn, *static), jax.tree.flatten(args)
    try:
        recipe = _describe((fn.__wrapped__, static, tree)), list(map(jax.typeof, leaves)), jax.config.values
    except _Foreign:
        return bound(*args)
    path = Path(folder or "", f"traced-{hashlib.sha256(_edition() + repr(recipe).encode()).hexdigest()}")
    if path not in _loaded:
        try:
            _loaded[path] = _load(_read(path) or _write(path, _trace(bound, tree, leaves)))
        except (ValueError, NotImplementedError):  # JAX does not export every operation on every backend
            return bound(*args)
    return _loaded[path](*leaves)


class _Foreign(Exception):
    """A program depends on something that could change without its description changing."""


def _describe(value: Any) -> Any:
    """The whole of a value, in terms that are the same in every process."""
    if type(value) in _PLAIN or any(value is kind for kind in (*_PLAIN, tuple, list, dict)):
        return value
    if isinstance(value, type | types.FunctionType):
        if not value.__module__.startswith("ssrjax.") or "<" in value.__qualname__:  # a closure has state of its own
            raise _Foreign
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _describe(value.node_data()), _describe(value.children())
    if type(value) is frozenset:
        return "set", sorted(repr(_describe(item)) for item in value)
    if dataclasses.is_dataclass(value):
        return _describe(type(value)), *(_describe(getattr(value, field.name)) for field in dataclasses.fields(value))
    if isinstance(value, tuple | list):
        return _describe(type(value)), *map(_describe, value)
    raise _Foreign


@functools.cache
def _edition() -> bytes:
    """The source itself is read, because a checkout changes while its version does not."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [sys.version, jax.__version__, jaxlib.version.__version__, np.__version__, optax.__version__]
    return hashlib.sha256(b"\0".join([repr((versions, jax.default_backend())).encode(), *sources])).digest()


def _trace(fn: Callable[..., Any], tree: Any, leaves: list[Any]) -> bytes:
    """Over flat leaves, since JAX cannot store the structure of this package's pytrees."""
    results = []

    def flat(*leaves: Any) -> list[Any]:
        values, result = jax.tree.flatten(fn(*jax.tree.unflatten(tree, leaves)))
        results.append(result)
        return values

    return pickle.dumps((jax.export.export(jax.jit(flat))(*leaves).serialize(), *results))


def _load(content: bytes) -> Callable[..., Any]:
    code, result = pickle.loads(content)
    run = jax.jit(jax.export.deserialize(code).call)
    return lambda *leaves: jax.tree.unflatten(result, run(*leaves))


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    with contextlib.suppress(OSError):
        whole = path.read_bytes()
        if whole[:32] == _seal(path, whole[32:]):
            return whole[32:]
    return None


def _write(path: Path, content: bytes) -> bytes:
    """A full disk costs only the next run's time."""
    with contextlib.suppress(OSError):
        path.write_bytes(_seal(path, content) + content)
    return content
