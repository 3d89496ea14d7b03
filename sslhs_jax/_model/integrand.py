"""The user's model, checked, traced and composed with the inputs' map from the unit cube."""

import abc
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._inputs import Inputs, UnitCube
from .._inputs.built_in import key_of
from .._inputs.names import Names, by_name, in_order_of, needs_a_plain_dict, warn_of_a_plain_dict
from .._tracing.program import Code, Program, trace
from .._tracing.steps import draws_from_a_fixed_key, inlined
from .._workarounds.staging import checked_indices
from .outputs import Layout, Orders, as_plain, flatten_output, key_orders, reordered

_JITS = (type(jax.jit(lambda: None)), type(eqx.filter_jit(lambda: None)))


def trace_model(
    model: Callable[..., Any],
    args: PyTree,
    dim: int,
    names: Names | None = None,
    check: Callable[[Any], Any] | None = None,
) -> Program:
    """Return the model as a program from a point to flat outputs, described by their `Layout`."""
    if not callable(model):
        raise TypeError(f"`model` must be a function of one point, not {type(model).__name__}.")
    # Unwrap a jitted model. It is compiled anyway, and its own `jit` would sort the keys of dicts.
    while type(model) in _JITS:
        model = model.__wrapped__  # type: ignore[attr-defined]
    call = functools.partial(_call_model, names, check, key_orders((model, args)))
    for is_plain in (False, True):
        try:
            program = trace(functools.partial(call, is_plain), (model, args), dim)
            break
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"JAX cannot trace the model ({type(error).__name__}). Write it with `jax.numpy` "
                "in place of `numpy` and `math`, and with `jnp.where` or `jax.lax.cond` in place "
                "of `if`. Or pass `sj.BlackBox(model)`, which calls any Python function with NumPy "
                "arrays."
            ) from error
        except Exception as error:
            if is_plain or not needs_a_plain_dict(error, names):
                raise
    if is_plain:
        warn_of_a_plain_dict()
    if _has_frozen_draws(program.code, len(program.arrays)):
        warnings.warn(
            "The model draws random numbers from a key that is the same at every point, so the "
            "mean and its error hold for that one draw only. To average over the noise, add "
            '`"noise": sj.Noise()` to named `inputs`, and draw from `y["noise"]`. If one draw is '
            "meant, make it outside the model.",
            stacklevel=6,
        )
    return program


@functools.lru_cache(maxsize=512)
def _has_frozen_draws(code: Code, point_index: int) -> bool:
    """Tell whether the program draws random numbers from a key that is the same at every point."""
    return draws_from_a_fixed_key(inlined(code.jaxpr), point_index)


def _call_model(
    names: Names | None,
    check: Callable[[Any], Any] | None,
    orders: Orders,
    is_plain: bool,
    objects: tuple[Callable[..., Any], PyTree],
    point: Float[Array, " dim"],
) -> tuple[Float[Array, " outputs"], Layout]:
    y = by_name(point, names, key_of)
    y = dict(y) if is_plain else y
    model, args = reordered(objects, orders, functools.partial(in_order_of, y))
    try:
        with checked_indices():
            output = model(y) if args is None else model(y, args)
    except Exception as error:
        call = "model(y)" if args is None else "model(y, args)"
        form = f"of shape {point.shape}" if names is None else f"as a dict of {[*y]}"
        error.add_note(
            f"sslhs_jax traced `{call}` with JAX, where y is one point {form}. "
            "All inputs come in `y`, and all of `args` as one object. "
            "If the model is not written in JAX, pass `sj.BlackBox(model)`."
        )
        raise
    if names is not None:  # The output may hold an OrderedDict of inputs: `y`, or a gradient in it.
        output = as_plain(output, names.keys)
    return flatten_output(output if check is None else check(output))


class Evaluable(eqx.Module):
    """A function from the unit cube to a flat vector, whose parameters are its leaves."""

    @property
    @abc.abstractmethod
    def outputs(self) -> int: ...

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """How many numbers one evaluation computes, as a measure of the memory that it needs."""

    @abc.abstractmethod
    def __call__(self, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]: ...


class Integrand(Evaluable):
    """The function whose mean is wanted: the inputs' map from the unit cube, then the model."""

    inputs: Inputs
    model: Program

    @property
    def outputs(self) -> int:
        return self.model.code.description.size

    @property
    def work(self) -> int:
        return self.model.work

    def at(self, point: Float[Array, " dim"]) -> Float[Array, " outputs"]:
        """Evaluate the model at a point in the inputs' own units."""
        return self.model(point)

    def __call__(self, unit: Float[Array, " dim"]) -> Float[Array, " outputs"]:
        if isinstance(self.inputs, UnitCube):
            return self.at(unit)
        point = self.inputs.quantile(unit)
        # A comparison in the model would turn a NaN input into a plausible number.
        return jnp.where(jnp.isfinite(point).all(), self.at(point), jnp.nan)
