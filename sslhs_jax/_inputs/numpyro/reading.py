"""From a NumPyro distribution to vetted inputs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._workarounds.staging import holds_tracer
from ..base import Inputs, Vector
from ..foreign.tables import Knots, Line, Table, without_flat_knots
from ..foreign.vetting import (
    Clamped,
    float64_view,
    in_float64,
    repair,
    require_valid,
    tabulated,
    vet_in_program,
    vet_now,
)
from ..foreign.view import Function, Rows, Unusable, View, naming
from ..names import InputIndex
from ..precision import warn_if_unresolved
from . import laws, maps
from .laws import Packed

Method = Callable[[Packed, Array], Array]

_MAX_TABLE = 100_000  # A support this wide is not listed value by value, to save time and memory.
# The limits within which counts keep NumPyro's own float32 ranks: the number of values, the error
# of any rank, and the error of each as a fraction of its tail. They trade accuracy for old studies.
_MAX_NUMPYRO_RANKS, _MAX_RANK_ERROR, _MAX_TAIL_ERROR = 2**15, 5e-4, 0.01
_REMEDY = "Pass SciPy's version of it, or build it in the model from simpler inputs."
_TRACED_REMEDY = (
    "Give it parameters that `jit`, `vmap` and `grad` do not trace, or build it in the model "
    "from simpler inputs. If float32 is the cause, set `jax_enable_x64`."
)


def read_numpyro(distribution: Any, first: InputIndex) -> Inputs:
    shape = distribution.batch_shape + distribution.event_shape
    distribution = laws.unwrapped(distribution)
    name = f"Input {first}, a {type(distribution).__name__},"
    if len(shape) > 1 or distribution.event_shape or shape == (0,):
        raise ValueError(
            f"{name} has shape {shape} and no quantile function. Pass scalars or a vector of "
            "independent inputs, and join them with `sj.GaussianCopula` or in the model."
        )
    with jax.ensure_compile_time_eval():
        for parameter, holds in laws.constraints(distribution):
            if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
                raise ValueError(f"Input {first}: `{parameter}` is outside its range. Correct it.")
    with naming(name, _TRACED_REMEDY if holds_tracer(distribution) else _REMEDY):
        return _read(distribution, shape[0] if shape else 1, first)


def _read(distribution: Any, dim: int, first: InputIndex) -> Inputs:
    packed = Packed.of(distribution)
    if laws.direction(distribution) is not None and not _has_only_a_cdf(packed, dim):
        (base,) = laws.parts(distribution)
        if base.event_shape:
            raise Unusable("it transforms a joint distribution")
        return maps.Transformed(dim, packed.in_run_precision(), _read(base, dim, first))
    if holds_tracer(packed):
        return _read_traced(distribution, packed.in_run_precision(), dim)

    leaves, tree = jax.tree.flatten(packed)
    content = tuple((each.dtype, each.shape, each.tobytes()) for each in map(np.asarray, leaves))
    with jax.core.eval_context():  # Known parameters are vetted now, even inside a user's `jit`.
        inputs, bulk = _read_known(tree, content, dim, jnp.result_type(float))
    warn_if_unresolved(first, bulk[0], bulk[-1], laws.is_whole(distribution))
    return inputs


@functools.lru_cache(128)
def _read_known(tree: Any, content: Any, dim: int, _precision: Any) -> tuple[Inputs, Rows]:
    """Return vetted inputs for known parameters, and their quantiles at `BULK`.

    The arguments are hashable, so that equal distributions are vetted once for each precision.
    """
    leaves = [np.frombuffer(data, dtype).reshape(shape) for dtype, shape, data in content]
    packed = jax.tree.unflatten(tree, leaves)
    with in_float64():
        precise = packed.in_run_precision()
        view = float64_view(_view(precise, dim))
        columns = _short_tables(precise, dim) if view.whole else None
    inputs = None if view.whole else _continuous(packed.in_run_precision(), dim)
    if inputs is None:
        columns = columns or repair(view, np.zeros((0, dim)), "it has no quantile function")
        table, bulk = tabulated(columns, view.whole)
        if view.whole and jnp.result_type(float) == np.float32:
            own = _with_numpyro_ranks(columns, packed.in_run_precision(), view.low)
            table = dataclasses.replace(table, ranks=Table.of(own, True).ranks)
        return table, bulk
    return vet_now(inputs, dataclasses.replace(view, inverts_cdf=isinstance(inputs, maps.ByCdf)))


def _view(packed: Packed, dim: int) -> View:
    def offered(method: Method) -> Function | None:
        works = _implements(method, packed, dim)
        return functools.partial(_map_rows, method, packed) if works else None

    distribution = packed.unpack()
    whole, xp = laws.is_whole(distribution), jnp if holds_tracer(packed) else np
    low, high = (xp.asarray(end, float) for end in laws.bounds(distribution))
    return View(
        dim,
        # For large counts the special functions in a cdf take minutes, so use only the masses.
        cdf=None if whole else offered(Packed.cdf),
        density=offered(Packed.density),
        mean=in_float64()(lambda: np.asarray(laws.mean(distribution))),
        low=low,
        high=high,
        whole=whole,
        atoms=laws.has_atoms(distribution),
    )


def _short_tables(packed: Packed, dim: int) -> list[Knots] | None:
    """Sum the masses of all inputs at once. Return None unless that lists every likely value."""
    table, holds = jax.device_get(_sum_masses(maps.ByMasses(dim, packed, 0)))
    masses, widths = np.diff(table.ranks), np.diff(table.points)
    if not holds.all() or (masses[widths > 1] > 0).any():
        return None
    return [*map(without_flat_knots, table.ranks, table.points)]


def _with_numpyro_ranks(columns: list[Knots], packed: Packed, low: Any) -> list[Knots]:
    """Use NumPyro's float32 cumulative probabilities where they are close to the exact ones.

    Saved studies were drawn with those, and cannot be resumed if a count comes out differently.
    """
    dim, size = len(columns), _table_size(packed.unpack())
    low = np.broadcast_to(low, dim)
    count = size or max(points[-1] for _, points in columns) - low.min() + 1
    if not (size or count <= _MAX_NUMPYRO_RANKS):
        return columns
    values = low + np.arange(size or 2 ** int(np.ceil(np.log2(count))))[:, None]
    if not size and _implements(Packed.cdf, packed, dim):
        own = np.asarray(_map_rows(Packed.cdf, packed, values))
    else:
        masses = jnp.exp(_map_rows(Packed.log_density, packed, values))
        own = np.asarray(masses.cumsum(0) if size else np.cumsum(np.asarray(masses), 0))
        own = own / own[-1] if size else own

    def blend(index: int, ranks: Line, points: Line) -> Knots:
        theirs = np.interp(points, values[:, index], own[:, index], left=0)
        errors, tails = np.abs(theirs - ranks), np.minimum(ranks, 1 - ranks)
        if not errors.max() < _MAX_RANK_ERROR:
            return ranks, points
        blended = np.where(errors < _MAX_TAIL_ERROR * tails, theirs, ranks)
        return np.maximum.accumulate(blended), points

    return [blend(index, *knots) for index, knots in enumerate(columns)]


def _read_traced(distribution: Any, packed: Packed, dim: int) -> Inputs:
    if laws.is_whole(distribution):
        counts = maps.ByMasses(dim, packed, _table_size(distribution))
        if not holds_tracer(frozen := lax.stop_gradient(counts)):
            require_valid(_sum_masses(frozen)[1])
        return counts
    inputs = _continuous(packed, dim)
    if inputs is None:
        raise Unusable("it has neither `icdf` nor `cdf`, and traced parameters rule out a table")
    least_rank, greatest_rank, is_valid = _vet_traced(lax.stop_gradient(inputs))
    require_valid(is_valid)
    return Clamped(dim, inputs, least_rank, greatest_rank, is_valid)


def _has_only_a_cdf(packed: Packed, dim: int) -> bool:
    if laws.has_atoms(packed.unpack()):
        return False
    return not _implements(Packed.icdf, packed, dim) and _implements(Packed.cdf, packed, dim)


def _continuous(packed: Packed, dim: int) -> maps.NumPyroInputs | None:
    if not laws.parts(packed.unpack()) and _implements(Packed.icdf, packed, dim):
        return maps.ByIcdf(dim, packed)
    return maps.ByCdf(dim, packed) if _implements(Packed.cdf, packed, dim) else None


@jax.jit
def _vet_traced(inputs: maps.NumPyroInputs) -> tuple[Vector, Vector, Bool[Array, " dim"]]:
    view, inverts_cdf = _view(inputs.packed, inputs.dim), isinstance(inputs, maps.ByCdf)
    quantile = jax.vmap(inputs.quantile)
    return vet_in_program(dataclasses.replace(view, quantile=quantile, inverts_cdf=inverts_cdf))


_sum_masses = jax.jit(maps.ByMasses.table)


@functools.partial(jax.jit, static_argnums=0)
def _map_rows(method: Method, packed: Packed, points: Rows) -> Rows:
    return jax.vmap(method, (None, 0))(packed, jnp.asarray(points))


def _table_size(distribution: Any) -> int:
    """Count the values of a small discrete distribution. For any other, return 0."""
    with jax.ensure_compile_time_eval(), laws.broadcasting():
        low, high = laws.bounds(distribution)
        span = high - low
    if isinstance(span, jax.core.Tracer):
        return 0
    widest = np.max(np.asarray(span))
    return int(widest) + 1 if widest < _MAX_TABLE else 0


def _implements(method: Method, packed: Packed, dim: int) -> bool:
    try:
        jax.eval_shape(method, packed, jax.ShapeDtypeStruct((dim,), jnp.result_type(float)))
    except (NotImplementedError, ImportError):  # Some need TensorFlow Probability.
        return False
    return True
