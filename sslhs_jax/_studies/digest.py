"""A fingerprint of a black box's `args`. It is part of the saved format."""

import hashlib
import os
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

_MAX_DEPTH = 12


def digest(args: PyTree) -> str | None:
    """Hash the numbers, strings and paths in `args`, and the types of other objects."""
    if args is None:
        return None
    hashed = hashlib.sha256()
    for piece in _pieces(args, _MAX_DEPTH):
        hashed.update(piece)
    return hashed.hexdigest()


def _pieces(value: Any, depth: int) -> Iterator[bytes]:
    is_array = eqx.is_array_like(value) or hasattr(value, "to_numpy")
    if isinstance(value, str | bytes | os.PathLike | None):
        yield str(value).encode()
    elif is_array and (array := np.asarray(value)).dtype != object:
        yield str(array.shape).encode() + array.tobytes()
    elif depth and (parts := _parts(value)) is not None:
        for part in parts:
            yield from _pieces(part, depth - 1)
    else:
        yield getattr(value, "__name__", type(value).__name__).encode()
    yield b";"


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return list(value)
    if not callable(value) and hasattr(value, "__dict__"):
        return [{name: part for name, part in vars(value).items() if name[0] != "_"}]
    return None
