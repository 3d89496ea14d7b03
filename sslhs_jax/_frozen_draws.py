"""Catch a function that draws random numbers outside JAX. Tracing would freeze a single draw."""

import random
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from ._captured import names_in

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_TELLING_NAMES = {"random", "default_rng", "rvs"}


def refuse_frozen_draws(
    traced: ClosedJaxpr, trace_again: Callable[[], ClosedJaxpr], reachable: Iterable[Any]
) -> None:
    """Compare two traces, if any value that the function can reach hints at random numbers."""
    if any(map(_may_draw, reachable)) and _numbers(traced) != _numbers(trace_again()):
        raise TypeError(
            "The model draws random numbers outside JAX. Compilation would freeze one draw, and "
            "the mean would be wrong. Make the noise one of the `inputs`, or pass "
            "`sj.BlackBox(model)`, which draws afresh at every point."
        )


def _may_draw(value: Any) -> bool:
    if isinstance(value, types.FunctionType):
        return not _TELLING_NAMES.isdisjoint(names_in(value.__code__))
    if isinstance(value, types.BuiltinMethodType | types.MethodType):
        value = value.__self__
    return isinstance(value, _GENERATORS)


def _numbers(traced: ClosedJaxpr) -> list[bytes]:
    return [
        np.asarray(value).tobytes()
        for value in (*traced.consts, *_literals(traced.jaxpr))
        if not isinstance(value, jax.core.Tracer)
        and not jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)
    ]


def _literals(jaxpr: Jaxpr) -> Iterator[Any]:
    for step in jaxpr.eqns:
        yield from (each.val for each in step.invars if isinstance(each, Literal))
        for inner in jaxprs_in_params(step.params):
            yield from _literals(inner)
