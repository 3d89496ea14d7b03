"""Running NumPy on the host, from plain Python or from inside a JAX transformation."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import PyTree

from .deadlocks import call_host_on_rows, cores
from .staging import frozen, holds_tracer, is_staged

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


class _OneBlasThread:
    """A context in which BLAS uses one thread.

    Small matrices are slower on several threads, and their last bits depend on the thread count.
    The limit holds for the whole process, so the first caller to enter sets it, and the last to
    leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._libraries.limit(limits=1)
                self._let_go()
            self._inside += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()
                self._let_go()

    def _let_go(self) -> None:
        """Let another thread set the limit next, such as that of a callback.

        threadpoolctl 3.8 heeds only the thread that last set it, until that leaves a `with`.
        """
        with self._libraries.limit():
            pass


_one_blas_thread = _OneBlasThread()


@contextlib.contextmanager
def host_arithmetic() -> Iterator[None]:
    """Use one BLAS thread, and let infinities and NaN arise in silence, as they do in JAX."""
    with _one_blas_thread, np.errstate(all="ignore"):
        yield


def side_by_side_if(
    pays: bool, function: Callable[[_Item], _Answer], items: Iterable[_Item]
) -> list[_Answer]:
    """Map `function` over the items, with a thread for each item if that `pays`.

    Each thread limits BLAS to one thread, so the results do not depend on the number of cores.
    """
    items = list(items)
    if not pays or min(cores(), len(items)) == 1:
        return [*map(function, items)]
    with ThreadPoolExecutor(len(items)) as pool:
        return [*pool.map(host_arithmetic()(function), items)]


def narrowed(tree: PyTree, precision: np.dtype) -> PyTree:
    """Cast NumPy's float64 to `precision` and its default integer to int32, as JAX holds them."""
    types = {np.dtype(float): precision, np.dtype(int): np.int32}
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda a: a.astype(types.get(a.dtype, a.dtype), copy=False), arrays)


def stack_trees(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def for_each_on_host(function: Callable[[Any], PyTree], like: PyTree, items: PyTree) -> PyTree:
    """Map a NumPy function over the first axis of `items`. `like` has the shapes of one answer.

    Under a transformation that is one callback, for the items of every `vmap` together. JAX may
    drop or repeat it, so the function must be pure. It must call no JAX, which could deadlock.
    """

    @host_arithmetic()
    def on_host(items: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(items)
        answers = [function(jax.tree.unflatten(tree, each)) for each in zip(*leaves, strict=True)]
        return jax.tree.map(lambda to, *each: np.array(each, to.dtype), like, *answers)

    holds_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(items))
    if holds_tracer(items) or (holds_jax and is_staged()):
        return call_host_on_rows(on_host, like, frozen(jax.tree.map(jnp.asarray, items)))
    return on_host(jax.tree.map(np.asarray, items))


def on_host(function: Callable[[Any], PyTree], like: PyTree, item: PyTree) -> PyTree:
    """Call a NumPy function on one item, in the manner of `for_each_on_host`."""
    answers = for_each_on_host(function, like, jax.tree.map(lambda leaf: leaf[None], item))
    return jax.tree.map(lambda leaf: leaf[0], answers)
