"""What a result remembers of its call, which JAX does not see."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PyTree

from .._inputs import Inputs
from .._sampling.sample import Sample
from .._workarounds.derivative_checks import GradientWarning, without_derivatives


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """A pytree with no leaves, which comes back empty if JAX or `pickle` rebuilds the result.

    As pytree data, these would keep results of different calls from sharing a loop or a stack.
    """

    inputs: Inputs | None = None
    true_runs: Sample | None = None
    """If a study substituted some values: the runs with true values, in the inputs' units."""
    zero_with_derivative: Callable[..., Array] | None = None
    """Under a transformation: the function that gives a statistic its derivative, by the model."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Origin":
        return cls()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Origin, ()


def as_constants(fields: PyTree, mean: PyTree) -> PyTree:
    """Return the `fields`, such that differentiating them warns and gives 0."""
    return without_derivatives(fields, mean, _warn_of_a_constant)


def _warn_of_a_constant() -> None:
    warnings.warn(
        "This derivative runs through a part of a result that has none, such as `stderr`, `levels` "
        "or `design_point`, and takes it as constant. If that is meant, pass the part through "
        "`jax.lax.stop_gradient`.",
        GradientWarning,
        stacklevel=2,
    )
