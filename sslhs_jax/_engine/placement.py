"""Where replications run: on which devices, and from how many threads."""

import collections
import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._workarounds.deadlocks import cores

_Tree = TypeVar("_Tree")

_AXIS = "replications"
_UNKNOWN_MEMORY = 2**32
_XLA_ALIGNMENT = 64
_TEMPORARIES = 64  # A GPU's batch takes 1/64 of its memory, and leaves the rest for temporaries.


class Placement(NamedTuple):
    """The devices and threads of a job. This is hashable, and a static argument of its programs."""

    is_cpu: bool
    memory: int
    """The floats of the run's precision that fit on each device. A CPU's batches ignore it."""
    mesh: Mesh | None = None
    threads: int = 1

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def capacity(self) -> int:
        """The numbers that a batch may hold on an accelerator."""
        return self.memory // _TEMPORARIES

    def runs_at_once(self, numbers: int) -> int:
        """Count the runs to batch in a step that holds `numbers` array elements for each run.

        A CPU gains nothing from a batch of long steps, in which each run waits for the slowest.
        """
        return 1 if self.is_cpu else max(1, self.capacity // numbers)

    def share(self, tree: _Tree) -> _Tree:
        """Give every device a copy."""
        if self.mesh is None:
            return tree
        return jax.device_put(jax.device_get(tree), NamedSharding(self.mesh, PartitionSpec()))

    def spread(self, function: Callable[[Any, Any], _Tree]) -> Callable[[Any, Any], _Tree]:
        """Run `function(shared, stacked)` on every device, each with its part of `stacked`."""
        if self.mesh is None:
            return function
        whole, part = PartitionSpec(), PartitionSpec(_AXIS)
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=(whole, part), out_specs=part, check_vma=False
        )

    def fetch(self, stacked: _Tree) -> _Tree:
        """Bring the parts of every device to this host, as NumPy arrays."""
        if self.mesh is not None and self.mesh.is_multi_process:
            return multihost_utils.process_allgather(stacked, tiled=True)
        return jax.device_get(stacked)


def choose_placement(
    devices: Sequence[Any] | None, replications: int, *, may_block: bool = False
) -> Placement:
    """By default take every local device, or every core of a single CPU device."""
    if devices is None:
        alone = _describe(default_device())
        if replications == 1 or (alone.is_cpu and may_block):
            return alone
        if jax.config.values["jax_default_device"] is not None or jax.local_device_count() == 1:
            return alone._replace(threads=cores() if alone.is_cpu else 1)
        devices = jax.local_devices()[:replications]
    if not (
        isinstance(devices, Sequence | np.ndarray)
        and all(isinstance(device, jax.Device) for device in devices)
        and 0 < len(devices) == len(set(devices))
    ):
        raise TypeError(
            f"`devices` must list distinct devices, as `jax.devices()` does: {devices!r}"
        )
    local = [device for device in devices if device.process_index == jax.process_index()]
    placement = _describe(local[0] if local else default_device())
    if placement.is_cpu and may_block:  # A host's CPU devices share their threads.
        devices = list({device.process_index: device for device in devices}.values())
    return placement._replace(mesh=Mesh(np.array(devices), (_AXIS,)))


def within_transformation() -> Placement:
    """Return the placement under `jit` or `vmap`, where the caller decides where the work goes."""
    return _describe(default_device())


def default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """Make an array that a CPU device can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    buffer = np.zeros(size + _XLA_ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _XLA_ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


@contextlib.contextmanager
def side_by_side(
    work: Callable[[int], _Tree], count: int, threads: int
) -> Iterator[Iterator[_Tree]]:
    """Yield the results of `work(0)`, `work(1)` and so on, in order. Few are held at a time.

    XLA runs small CPU kernels on one core, but serves different threads on different cores.
    """
    if min(count, threads) == 1 or jax.config.values["jax_disable_jit"]:
        yield map(work, range(count))
        return
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def work_as_caller(number: int) -> _Tree:
        with jax.enable_x64(x64), jax.default_device(device):  # Both settings are thread-local.
            return work(number)

    def in_order() -> Iterator[_Tree]:
        futures = (pool.submit(work_as_caller, number) for number in range(count))
        started = collections.deque(itertools.islice(futures, 2 * threads))
        while started:
            yield started.popleft().result()
            started.extend(itertools.islice(futures, 1))

    pool = ThreadPoolExecutor(threads)
    try:
        yield in_order()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _describe(device: Any) -> Placement:
    memory = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return Placement(device.platform == "cpu", memory // jnp.result_type(float).itemsize)
