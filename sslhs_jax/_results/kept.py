"""Reading the records of many runs, in NumPy or compiled, and laying out what is read."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._engine.placement import within_transformation
from .._model.outputs import Layout
from .._numerics.arrays import AnyArray, mapped, namespace
from .._quadrature.record import MAX_KEPT_VALUES, Control, Record, StratifiedSample
from .._workarounds.host import host_arithmetic, narrowed
from .._workarounds.meshes import with_plain_types
from .._workarounds.platforms import in_batches
from .._workarounds.staging import as_jax, at_hand, holds_tracer

# Reading a record may fit and sample a surrogate, which takes far more memory than the record.
# Batches are sized for this many numbers per number in a record, and at least this many per run.
_MEMORY_FACTOR, _MIN_MEMORY = 16, 2**20


def require_values(layout: Layout, sample: StratifiedSample) -> StratifiedSample:
    if sample.values.shape[1] == 0:
        raise ValueError(
            f"This needs the run's last values, and with {layout.size:,} outputs there were over "
            f"{MAX_KEPT_VALUES:,} to keep. Estimate fewer outputs at a time."
        )
    return sample


def for_records(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate a function whose first `static` arguments are static, and whose next holds records.

    It runs in NumPy if the records allow that and nothing is traced, and otherwise under `jit`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        in_jax = with_plain_types(jax.jit(function, static_argnums=range(static)))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if holds_tracer(arguments[static:]) or not arguments[static].reads_in_numpy:
                return in_jax(*arguments)
            with host_arithmetic():
                answer = function(*arguments[:static], *at_hand(arguments[static:]))
            return as_jax(narrowed(answer, jnp.result_type(float)))

        return call

    return decorate


def over_records(
    function: Callable[..., PyTree], runs: tuple[int, ...], *stacked: PyTree
) -> PyTree:
    """Map over leading axes of the shape `runs`, in batches that fit in the device's memory."""
    flat = jax.tree.map(lambda a: a.reshape(math.prod(runs), *a.shape[len(runs) :]), stacked)
    if namespace(*jax.tree.leaves(flat)) is np:
        answers = mapped(lambda run: function(*run), flat)
    else:
        record_size = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(flat))
        memory = max(_MIN_MEMORY, _MEMORY_FACTOR * record_size)
        batch_size = within_transformation().runs_at_once(memory)
        answers = in_batches(lambda run: function(*run), flat, batch_size)
    return jax.tree.map(lambda a: a.reshape(runs + a.shape[1:]), answers)


class _ArrayRecord(eqx.Module):
    """All that a statistic needs of a record, as plain arrays."""

    sample: StratifiedSample
    control: tuple[Any, Any] | None
    reads_in_numpy: ClassVar[bool] = True

    def whole_sample(self) -> StratifiedSample:
        return self.sample

    def surrogate(self) -> Control | None:
        control = self.control
        return control and Control(lambda: control[0], control[1])


@for_records(static=0)
def as_arrays(records: Record) -> _ArrayRecord:
    """Read a compiled method's records in JAX, so that NumPy can take their statistics."""

    def of_run(record: Record) -> _ArrayRecord:
        control = record.surrogate()
        return _ArrayRecord(record.whole_sample(), control and (control.values(), control.applies))

    return over_records(of_run, records.key.shape[:-1], records)


def as_complex(real: AnyArray, imaginary: AnyArray) -> AnyArray:
    return real + 1j * imaginary


def laid_out(
    layout: Layout,
    flat: Float[AnyArray, "..."],
    last_axes: int = 0,
    join: Callable[[AnyArray, AnyArray], AnyArray] = as_complex,
) -> PyTree:
    """Give the outputs' axis, which `last_axes` others follow, the structure of the model's output.

    `join` merges the real and the imaginary part of a complex output.
    """
    xp, last, first = namespace(flat), range(-last_axes, 0), range(last_axes)
    leaves = layout.unflatten(xp.moveaxis(flat, last, first), join)
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, first, last), leaves)
