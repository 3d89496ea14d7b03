"""A memory of recent fits.

A fit is a pure function of its sample, so runs and results hold only samples. Whoever needs a fit
asks for it again: a later round, a derivative, a quantile, or a run that reuses the result. The
memory only saves time. Emptying it changes no number.
"""

import collections
import functools
import hashlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

MAX_BYTES, MAX_FITS = 2**25, 1_024

_Function = TypeVar("_Function", bound=Callable[..., Any])

_fits: collections.OrderedDict[Any, tuple[Any, int]] = collections.OrderedDict()
_lock = threading.Lock()


def remembered(fit: _Function) -> _Function:
    """Memoise a function of arrays, numbers and tuples of those, by its arguments' content."""

    @functools.wraps(fit)
    def recall(*arguments: Any) -> Any:
        digest = hashlib.sha256()
        for leaf in map(np.ascontiguousarray, _leaves(arguments)):
            digest.update(f"{leaf.dtype.str}{leaf.shape}".encode())
            digest.update(leaf.data)
        key = fit, digest.digest()
        with _lock:
            if key in _fits:
                _fits.move_to_end(key)
                return _fits[key][0]
        found = fit(*arguments)
        with _lock:
            _fits[key] = found, sum(np.asarray(leaf).nbytes for leaf in _leaves(found))
            held = sum(size for _, size in _fits.values())
            while len(_fits) > (1 if held > MAX_BYTES else MAX_FITS):
                held -= _fits.popitem(last=False)[1][1]
        return found

    return recall  # type: ignore[return-value]


def forget() -> None:
    with _lock:
        _fits.clear()


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        for part in tree:
            yield from _leaves(part)
    elif tree is not None:
        yield tree
