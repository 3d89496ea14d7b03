"""How the parts of a result other than its mean stand toward derivatives."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PyTree

from .._workarounds.unknown_slopes import GradientWarning, without_slopes


@jax.tree_util.register_pytree_node_class
class Differentiator:
    """Gives a statistic its derivative, for which it must run the model.

    It is no part of the result's data, so it is lost wherever JAX takes the result apart.
    """

    def __init__(self, zero_with_slope: Callable[..., Array] | None = None) -> None:
        self.zero_with_slope = zero_with_slope

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Differentiator":
        return cls()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Differentiator, ()


def as_constants(fields: PyTree, mean: PyTree) -> PyTree:
    return without_slopes(fields, mean, _warn_of_a_constant)


def refusing_derivatives(indices: PyTree, mean: PyTree) -> PyTree:
    return without_slopes(indices, mean, _refuse_an_index)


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
