"""The little that the processes of `jax.distributed` say to each other. Alone, a process says nothing.

Messages travel as bytes, so that they are exact whatever JAX's precision.
"""

import hashlib

import jax
import numpy as np
from jax.experimental import multihost_utils


def gather(*arrays: np.ndarray) -> list[np.ndarray]:
    """Each array joined, along its first axis, with its like from every process."""
    if jax.process_count() == 1:
        return list(arrays)
    message = np.frombuffer(b"".join(array.tobytes() for array in arrays), np.uint8)
    parts = np.split(multihost_utils.process_allgather(message), np.cumsum([x.nbytes for x in arrays])[:-1], 1)
    return [
        np.frombuffer(part.tobytes(), array.dtype).reshape(len(part) * len(array), *array.shape[1:])
        for part, array in zip(parts, arrays, strict=True)
    ]


def from_first(message: bytes | None) -> bytes | None:
    """The first process's message."""
    length = int(gather(np.array([-1 if message is None else len(message)]))[0][0])
    if length <= 0 or jax.process_count() == 1:
        return None if length < 0 else message or b""
    mine = np.frombuffer((message or b"").ljust(length)[:length], np.uint8)
    return gather(mine)[0][:length].tobytes()


def agree(
    settings: object,
    fault: str = "The processes were given different arguments. Each must make the same call, key included.",
) -> None:
    """Refuse to go on unless every process has the same settings."""
    digest = np.frombuffer(hashlib.sha256(repr(settings).encode()).digest(), np.uint8)
    if (gather(digest[None])[0] != digest).any():
        raise ValueError(fault)
