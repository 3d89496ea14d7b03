"""Read a distribution of SciPy, chaospy or OpenTURNS, or any object with `icdf` or `ppf`."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._tracing.program import Program, trace
from ..base import Inputs, Vector
from ..names import InputIndex
from ..precision import warn_if_unresolved
from . import adapters
from .clamped import Clamped, float64_view, require_valid, vet_in_program, vet_now
from .host import OnHost, Source
from .view import View, naming, quietly

_FOR_MARGINALS = (
    "Check its parameters, or pass SciPy's version of it. If it is made from other distributions, "
    "pass those as inputs and combine them in the model."
)
_FOR_COMPOSITES = (
    "Pass its independent marginals as inputs and combine them in the model, "
    "or join them with `sj.GaussianCopula`."
)
_FOR_OTHERS = "Check its parameters, and that its `ppf` or `icdf` is the inverse of its `cdf`."


class Compiled(Inputs):
    """A quantile function that JAX can trace."""

    program: Program

    def quantile(self, unit: Vector) -> Vector:
        return self.program(unit)


def ends_with_the_ranks(inputs: Inputs) -> bool:
    """Whether a JAX quantile function gets float32 ranks, which miss the top 6e-8 of its mass."""
    nodes = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Compiled))
    return jnp.result_type(float) == np.float32 and any(isinstance(n, Compiled) for n in nodes)


def is_foreign(value: Any) -> bool:
    return any(hasattr(value, name) for name in ("icdf", "ppf", "computeQuantile"))


def read_foreign(distribution: Any, first: InputIndex) -> Inputs:
    if adapters.comes_from("openturns", distribution):
        sources: list[Source] = []
        for part in adapters.openturns_marginals(distribution):
            remedy = _FOR_COMPOSITES if part.getDimension() > 1 else _FOR_MARGINALS
            key = adapters.openturns_content(part) or id(part)
            with naming(f"Input {first + len(sources)}", remedy):
                sources.append(Source(adapters.openturns_view(part), key))
    elif adapters.comes_from("chaospy", distribution):
        with naming(f"Input {first}", _FOR_COMPOSITES):
            sources = [Source(adapters.chaospy_view(distribution), id(distribution))]
    else:
        with quietly():
            median = _median(distribution, f"Input {first}")
        with naming(f"Input {first}", _FOR_OTHERS):
            if isinstance(median, jax.Array):
                return _read_compiled(distribution, median, first)
            content = adapters.scipy_content(distribution)
            if content is not None:
                # Equal distributions will share this object, so keep it from the user's changes.
                distribution = copy.deepcopy(distribution)
            view = adapters.scipy_view(distribution, np.asarray(median, float))
            sources = [Source(view, content or id(distribution))]
    bulk = np.hstack([source.bulk for source in sources])
    whole = np.hstack([np.broadcast_to(each.view.whole, each.view.dim) for each in sources])
    warn_if_unresolved(first, bulk.min(0), bulk.max(0), whole)
    return OnHost(len(whole), tuple(sources))


def _median(distribution: Any, name: str) -> Any:
    """Call the quantile function once. The answer shows its dimension, and whether it uses JAX."""
    try:
        median = adapters.quantile_function(distribution)(np.full(1, 0.5))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is not written in JAX, so `jit`, `vmap` and `grad` cannot reach its "
            "parameters. Use a built-in distribution, such as `sj.Normal`, or one of NumPyro's."
        ) from error
    except Exception as error:
        raise TypeError(
            f"{name}: its quantile function failed at 0.5 ({error}). "
            "Pass a distribution with all its parameters, such as `scipy.stats.gamma(2)`."
        ) from error
    if np.ndim(median) != 1:
        raise ValueError(f"{name} has shape {np.shape(median)}. Pass scalars or a vector.")
    if not isinstance(median, jax.core.Tracer) and not np.isfinite(median).all():
        raise ValueError(f"{name} has a median of {median}. Check its parameters.")
    return median


def _read_compiled(distribution: Any, median: Vector, first: InputIndex) -> Inputs:
    dim = len(median)
    inputs = Compiled(dim, trace(_call_quantile, distribution, dim))
    if isinstance(median, jax.core.Tracer):
        least_rank, greatest_rank, is_valid = vet_in_program(_traced_view(inputs, distribution))
        require_valid(is_valid)
        return Clamped(dim, inputs, least_rank, greatest_rank, is_valid)
    view = adapters.scipy_view(distribution, np.asarray(median, float))
    vetted, bulk = vet_now(inputs, float64_view(view))
    warn_if_unresolved(first, bulk[0], bulk[-1], view.whole)
    return vetted


def _traced_view(inputs: Compiled, distribution: Any) -> View:
    def offered(name: str) -> Any:
        try:
            function = jax.vmap(getattr(distribution, name))
            jax.eval_shape(function, jnp.zeros((1, inputs.dim)))
        except Exception:  # A stub, or a method that JAX cannot trace, counts as missing.
            return None
        return function

    return View(inputs.dim, jax.vmap(inputs.quantile), offered("cdf"), offered("pdf"))


def _call_quantile(distribution: Any, unit: Vector) -> tuple[Vector, None]:
    return adapters.quantile_function(distribution)(unit).astype(float), None
