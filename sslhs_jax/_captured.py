"""Notice when the Python values that a function reads have changed since it was traced.

`jax.jit` does not notice, and gives the old answer. Users do not see that their model is
compiled, so one that reads a global `radius` must follow it.
"""

import collections
import dataclasses
import functools
import types
import zlib
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

_MAX_VALUES = 5_000  # The search is breadth first, so a large object cannot hide the rest.
_PLAIN_TYPES = (bool, int, float, complex, str, bytes, np.generic, type(None))

_Path = tuple[Hashable, ...]


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """What lay behind each chain of names, items and attributes that starts at some roots."""

    marks: dict[_Path, Hashable]
    held: list[Any]
    """Keeps the values alive, since some are marked by their `id`."""

    @staticmethod
    def of(roots: list[Any]) -> "Snapshot":
        marks: dict[_Path, Hashable] = {}
        held: dict[int, Any] = {}
        queue: collections.deque[tuple[_Path, Any]] = collections.deque(
            ((place,), root) for place, root in enumerate(roots)
        )
        while queue and len(marks) < _MAX_VALUES:
            path, value = queue.popleft()
            marks[path] = _mark(value)
            if id(value) not in held:
                held[id(value)] = value
                parts = zip(range(_MAX_VALUES - len(queue)), _parts(value), strict=False)
                queue.extend(((*path, name), part) for _, (name, part) in parts)
        return Snapshot(marks, list(held.values()))

    def without_changes(self, after_call: "Snapshot") -> "Snapshot":
        """Drop what the function itself changes, such as a count of calls or a log."""
        changed = {path for path, mark in self.marks.items() if after_call.marks.get(path) != mark}
        kept = {
            path: mark
            for path, mark in self.marks.items()
            if not any(path[:depth] in changed for depth in range(1, len(path) + 1))
        }
        return Snapshot(kept, self.held)

    def matches(self, now: "Snapshot") -> bool:
        return all(now.marks.get(path, mark) == mark for path, mark in self.marks.items())


def _mark(value: Any) -> Hashable:
    if isinstance(value, _PLAIN_TYPES):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, zlib.crc32(value.tobytes())
    if isinstance(value, list | tuple):
        return len(value)
    if isinstance(value, dict):
        return frozenset(value)
    if (
        dataclasses.is_dataclass(value)
        and not isinstance(value, type)
        and hasattr(value, "__dict__")
    ):
        return type(value)  # Its fields are marked in turn, so an equal copy is no change.
    return id(value)


def _parts(value: Any) -> Iterable[tuple[Hashable, Any]]:
    if isinstance(value, list | tuple):
        return enumerate(value)
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, types.FunctionType):
        return _variables(value)
    if isinstance(value, types.MethodType):
        return enumerate((value.__self__, value.__func__))
    if isinstance(value, functools.partial):
        return enumerate((value.func, value.args, value.keywords))
    if isinstance(value, (type, types.ModuleType, jax.Array, *_PLAIN_TYPES)):
        return ()
    call = [("__call__", type(value).__call__)] if callable(value) else []
    return [*call, *getattr(value, "__dict__", {}).items()]


def _variables(function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
    code = function.__code__
    yield "<defaults>", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    if "-packages" not in code.co_filename:  # Installed libraries mind their own globals.
        names = dict.fromkeys(names_in(code))
        yield from (
            (name, function.__globals__[name]) for name in names if name in function.__globals__
        )


def names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)
