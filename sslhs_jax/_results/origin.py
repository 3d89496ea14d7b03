"""A result's attachments, which JAX does not see, and guards on its parts without derivatives."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
from jaxtyping import Array, PyTree

from .._inputs import Inputs
from .._sampling.sample import Sample
from .._workarounds.derivative_checks import GradientWarning, without_derivatives


class _Attachment:
    """A pytree with no leaves. It comes back empty if JAX or `pickle` rebuilds the result."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> Self:
        return cls()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


@jax.tree_util.register_pytree_node_class
class Differentiator(_Attachment):
    """Holds the function that gives a statistic its derivative, by running the model."""

    def __init__(self, zero_with_derivative: Callable[..., Array] | None = None) -> None:
        self.zero_with_derivative = zero_with_derivative


@jax.tree_util.register_pytree_node_class
class Origin(_Attachment):
    """The inputs of a run, for `result.surrogate()` and `result.sensitivity()`.

    As pytree data, they would keep results with different inputs from sharing a loop or a stack.
    """

    def __init__(self, inputs: Inputs | None = None, true_runs: Sample | None = None) -> None:
        self.inputs = inputs
        self.true_runs = true_runs
        """If a study substituted some values: the runs with true values, in the inputs' units."""


def as_constants(fields: PyTree, mean: PyTree) -> PyTree:
    """Return the `fields`, such that differentiating them warns and gives 0."""
    return without_derivatives(fields, mean, _warn_of_a_constant)


def refusing_derivatives(indices: PyTree, mean: PyTree) -> PyTree:
    """Return the `indices`, such that differentiating them raises."""
    return without_derivatives(indices, mean, _refuse_an_index)


def _warn_of_a_constant() -> None:
    warnings.warn(
        "This derivative runs through a part of a result that has none, such as `stderr`, `levels` "
        "or `design_point`, and takes it as constant. If that is meant, pass the part through "
        "`jax.lax.stop_gradient`.",
        GradientWarning,
        stacklevel=2,
    )


def _refuse_an_index() -> None:
    raise ValueError(
        "Sobol indices have no derivatives. Take differences between runs with one key, or pass "
        "the indices through `jax.lax.stop_gradient`."
    )
