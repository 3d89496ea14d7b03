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
from ..foreign.clamped import (
    Clamped,
    in_chunks,
    in_float64,
    require_valid,
    tabulated,
    vet_in_program,
    vet_now,
)
from ..foreign.tables import Knots, Line, Table
from ..foreign.vetting import repair
from ..foreign.view import Function, Rows, Unusable, View, naming
from ..names import InputIndex
from ..precision import warn_if_unresolved
from . import laws, maps
from .laws import Packed

_MAX_TABLE = 100_000
_MAX_NUMPYRO_RANKS = 2**15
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
    with jax.ensure_compile_time_eval(), maps.broadcasting():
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
        return maps.Transformed(dim, maps.in_run_precision(packed), _read(base, dim, first))
    if holds_tracer(packed):
        return _read_traced(distribution, maps.in_run_precision(packed), dim)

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
        precise = maps.in_run_precision(packed)
        view = _precise_view(precise, dim)
        columns = _short_tables(precise, dim) if view.whole else None
    inputs = None if view.whole else _continuous(maps.in_run_precision(packed), dim)
    if inputs is None:
        columns = columns or repair(view, np.zeros((0, dim)), "it has no quantile function")
        table, bulk = tabulated(columns, view.whole)
        if view.whole and jnp.result_type(float) == np.float32:
            own = _with_numpyro_ranks(columns, maps.in_run_precision(packed), view.low)
            table = dataclasses.replace(table, ranks=Table.of(own, True).ranks)
        return table, bulk
    return vet_now(inputs, dataclasses.replace(view, inverts_cdf=isinstance(inputs, maps.ByCdf)))


def _precise_view(packed: Packed, dim: int) -> View:
    """Return a view that computes in float64, as the reference for vetting."""

    def on_host(function: Callable[[Packed, Array], Array]) -> Function | None:
        if not _implements(function, packed, dim):
            return None
        return in_chunks(in_float64()(lambda points: _map_rows(function, packed, points)))

    distribution = packed.unpack()
    whole = laws.is_whole(distribution)
    low, high = (np.asarray(end, float) for end in laws.bounds(distribution))
    return View(
        dim,
        # For large counts the special functions in a cdf take minutes, so use only the masses.
        cdf=None if whole else on_host(maps.cdf),
        density=on_host(maps.density),
        mean=in_float64()(lambda: np.asarray(maps.stated_mean(packed))),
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
    rises = masses > 0
    needed = np.pad(rises, [(0, 0), (1, 0)]) | np.pad(rises, [(0, 0), (0, 1)])
    rows = zip(table.ranks, table.points, needed, strict=True)
    return [(ranks[keep], points[keep]) for ranks, points, keep in rows]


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
    if not size and _implements(maps.cdf, packed, dim):
        own = np.asarray(_map_rows(maps.cdf, packed, values))
    else:
        masses = jnp.exp(_map_rows(maps.log_density, packed, values))
        own = np.asarray(masses.cumsum(0) if size else np.cumsum(np.asarray(masses), 0))
        own = own / own[-1] if size else own

    def blend(index: int, ranks: Line, points: Line) -> Knots:
        theirs = np.interp(points, values[:, index], own[:, index], left=0)
        errors, tails = np.abs(theirs - ranks), np.minimum(ranks, 1 - ranks)
        if not errors.max() < 5e-4:
            return ranks, points
        return np.maximum.accumulate(np.where(errors < 0.01 * tails, theirs, ranks)), points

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
    return not _implements(_icdf, packed, dim) and _implements(maps.cdf, packed, dim)


def _continuous(packed: Packed, dim: int) -> maps.NumPyroInputs | None:
    if not laws.parts(packed.unpack()) and _implements(_icdf, packed, dim):
        return maps.ByIcdf(dim, packed)
    return maps.ByCdf(dim, packed) if _implements(maps.cdf, packed, dim) else None


@jax.jit
def _vet_traced(inputs: maps.NumPyroInputs) -> tuple[Vector, Vector, Bool[Array, " dim"]]:
    def offered(function: Callable[[Packed, Array], Array]) -> Function | None:
        works = _implements(function, inputs.packed, inputs.dim)
        return functools.partial(_map_rows, function, inputs.packed) if works else None

    low, high = inputs.bounds()
    view = View(
        inputs.dim,
        quantile=jax.vmap(inputs.quantile),
        cdf=offered(maps.cdf),
        density=offered(maps.density),
        low=low,
        high=high,
        atoms=laws.has_atoms(inputs.packed.unpack()),
        inverts_cdf=isinstance(inputs, maps.ByCdf),
    )
    return vet_in_program(view)


@jax.jit
def _sum_masses(inputs: maps.ByMasses) -> tuple[Table, Bool[Array, " dim"]]:
    return inputs.table()


@functools.partial(jax.jit, static_argnums=0)
def _map_rows(function: Callable[[Packed, Array], Array], packed: Packed, points: Rows) -> Rows:
    return jax.vmap(function, (None, 0))(packed, jnp.asarray(points))


def _icdf(packed: Packed, unit: Array) -> Array:
    return packed.unpack().icdf(unit)


def _table_size(distribution: Any) -> int:
    """Count the values of a small discrete distribution. For any other, return 0."""
    with jax.ensure_compile_time_eval(), maps.broadcasting():
        low, high = laws.bounds(distribution)
        span = high - low
    if isinstance(span, jax.core.Tracer):
        return 0
    widest = np.max(np.asarray(span))
    return int(widest) + 1 if widest < _MAX_TABLE else 0


def _implements(function: Callable[[Packed, Array], Array], packed: Packed, dim: int) -> bool:
    try:
        jax.eval_shape(function, packed, jax.ShapeDtypeStruct((dim,), jnp.result_type(float)))
    except (NotImplementedError, ImportError):  # Some need TensorFlow Probability.
        return False
    return True
