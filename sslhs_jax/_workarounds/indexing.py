"""Make `y[2]` of a 2D point an error. By default JAX reads `y[1]` instead, without a word.

JAX 0.10 has a flag for this, but no public way to set it for one thread.
"""

import contextlib
import threading
from collections.abc import Iterator

import jax

_FLAG = "jax_check_static_indices"
_one_at_a_time = threading.RLock()


def checked_indices() -> contextlib.AbstractContextManager[None]:
    for_this_thread = getattr(jax.config, "_value_holders", {}).get(_FLAG)
    return for_this_thread(True) if callable(for_this_thread) else _for_all_threads()


@contextlib.contextmanager
def _for_all_threads() -> Iterator[None]:
    """For a JAX that has moved its private switch. Without the check, a mean could be wrong."""
    with _one_at_a_time:
        before = jax.config.values[_FLAG]
        jax.config.update(_FLAG, True)
        try:
            yield
        finally:
            jax.config.update(_FLAG, before)
