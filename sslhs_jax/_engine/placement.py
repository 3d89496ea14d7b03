"""Where replications run: on which devices, and from how many threads."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._workarounds.deadlocks import cores
from .._workarounds.platforms import for_each

_Tree = TypeVar("_Tree")

_AXIS = "replications"
_UNKNOWN_MEMORY = 2**32  # The bytes assumed for a device that does not report its memory.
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

    def replicate(self, tree: _Tree) -> _Tree:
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

    def for_each(self, function: Callable[[Any, Any], _Tree], shared: Any, stacked: Any) -> _Tree:
        """Stack `function(shared, item)` for the items of `stacked`, which the devices divide."""
        on_device = self.spread(lambda same, own: for_each(functools.partial(function, same), own))
        return on_device(shared, stacked)

    def fetch(self, stacked: _Tree) -> _Tree:
        """Bring the parts of every device to this host, as NumPy arrays."""
        if self.mesh is not None and self.mesh.is_multi_process:
            return multihost_utils.process_allgather(stacked, tiled=True)
        return jax.device_get(stacked)


def choose_placement(
    devices: Sequence[Any] | None, replications: int, *, may_block: bool = False
) -> Placement:
    """By default take every local device, or every core of a single CPU device."""
    alone = _describe(_default_device())
    if devices is None:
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
    placement = _describe(local[0]) if local else alone
    if placement.is_cpu and may_block:  # A host's CPU devices share their threads.
        devices = list({device.process_index: device for device in devices}.values())
    return placement._replace(mesh=Mesh(np.array(devices), (_AXIS,)))


def within_transformation() -> Placement:
    """Return the placement under `jit` or `vmap`, where the caller decides where the work goes."""
    return _describe(_default_device())


def _default_device() -> Any:
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _describe(device: Any) -> Placement:
    memory = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return Placement(device.platform == "cpu", memory // jnp.result_type(float).itemsize)
