"""NumPyro's distributions, many of which have no working `icdf`. NumPyro is never imported."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .base import Inputs, Vector, refuse_derivatives, slope_only
from .inversion import bisect_cdf, invert_continuous, sum_masses

_MAX_TABLE = 100_000
_WRAPPERS = ("Independent", "ExpandedDistribution")


class NumPyroInputs(Inputs):
    distribution: Any
    route: Literal["icdf", "cdf", "table", "masses"] = eqx.field(static=True)
    table_size: int = eqx.field(static=True)

    def quantile(self, unit: Vector) -> Vector:
        valid = jnp.stack([jnp.all(holds) for holds in _constraints(self.distribution).values()])
        point = self._discrete(unit) if self.distribution.is_discrete else self._continuous(unit)
        return jnp.where(valid.all(), point.astype(unit.dtype), jnp.nan)

    def log_likelihood(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        distribution = self.distribution
        movers = [distribution.support]
        # A transform of a bounded distribution moves the bound, which NumPyro may not declare.
        if hasattr(distribution, "transforms") and _is_bounded(distribution.base_dist.support):
            movers += [distribution.transforms, distribution.base_dist.support]
        refusal = refuse_derivatives(movers, "a parameter that moves a distribution's support")
        return refusal + slope_only(_log_density, distribution, point).sum()

    def rank_shift(self, point: Vector) -> Vector:
        if self.distribution.is_discrete:
            return super().rank_shift(point)
        return slope_only(lambda each, point: each.cdf(point), self.distribution, point)

    def _continuous(self, unit: Vector) -> Vector:
        if self.route == "icdf":
            return self.distribution.icdf(unit)
        return invert_continuous(self.distribution.cdf, unit, *self._bounds())

    def _discrete(self, unit: Vector) -> Vector:
        distribution, unit, (low, high) = lax.stop_gradient(
            (self.distribution, unit, self._bounds())
        )

        def mass(value: Array) -> Array:
            return jnp.exp(_log_density(distribution, value)).astype(unit.dtype)

        if self.route == "table":
            values = low[None] + jnp.arange(self.table_size, dtype=unit.dtype)[:, None]
            masses = jnp.where(
                values <= high[None], jax.vmap(mass)(jnp.minimum(values, high[None])), 0
            )
            totals = masses.cumsum(0)
            return low + jax.vmap(jnp.searchsorted, (1, 0))(totals, unit * totals[-1])
        if self.route == "masses":
            return sum_masses(mass, unit, low, high)
        return jnp.floor(bisect_cdf(lambda x: distribution.cdf(jnp.floor(x)), unit, low, high))

    def _bounds(self) -> tuple[Vector, Vector]:
        low, high = (jnp.asarray(end, float) for end in _support_ends(self.distribution.support))
        return jnp.broadcast_to(low, self.dim), jnp.broadcast_to(high, self.dim)


def is_numpyro(value: Any) -> bool:
    return any(kind.__module__.startswith("numpyro.") for kind in type(value).__mro__)


def read_numpyro(distribution: Any, name: str) -> NumPyroInputs:
    shape = distribution.batch_shape + distribution.event_shape
    while type(distribution).__name__ in _WRAPPERS:
        distribution = distribution.base_dist
    if len(shape) > 1 or distribution.event_shape:
        raise ValueError(
            f"{name}, a {type(distribution).__name__} of shape {shape}, has no quantile function. "
            "Pass scalars or a vector of them, and join dependent ones with `sj.GaussianCopula`."
        )
    with jax.ensure_compile_time_eval():
        for parameter, holds in _constraints(distribution).items():
            if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
                raise ValueError(f"{name}: `{parameter}` is outside its range. Correct it.")
        size = _table_size(distribution)
    dim = shape[0] if shape else 1
    # Integer parameters, or float32 ones, would set the precision of the result.
    distribution = jax.tree.map(_in_run_precision, distribution)

    # A discrete distribution's own `icdf` may not round to whole numbers.
    if size:
        return NumPyroInputs(dim, distribution, "table", size)
    if not distribution.is_discrete and _implements(distribution, "icdf", dim):
        return NumPyroInputs(dim, distribution, "icdf", 0)
    if _implements(distribution, "cdf", dim):
        return NumPyroInputs(dim, distribution, "cdf", 0)
    if distribution.is_discrete:
        return NumPyroInputs(dim, distribution, "masses", 0)
    raise TypeError(
        f"{name}, a {type(distribution).__name__}, has neither `icdf` nor `cdf`. "
        "Use SciPy's version of the distribution."
    )


def _in_run_precision(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def _constraints(distribution: Any) -> dict[str, Bool[Array, "..."]]:
    stored = vars(distribution)  # Leaves out parameters that are derived on demand.
    checks = {
        parameter: constraint(stored[parameter])
        for parameter, constraint in distribution.arg_constraints.items()
        if stored.get(parameter) is not None and "dependent" not in str(constraint).lower()
    }
    low, high = _support_ends(distribution.support)
    return checks | {"support": low <= high}


def _log_density(distribution: Any, point: Array) -> Array:
    return distribution.log_prob(point.astype(int) if distribution.is_discrete else point)


def _support_ends(support: Any) -> tuple[Any, Any]:
    if type(support).__name__ == "_Boolean":
        return 0, 1
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _is_bounded(support: Any) -> bool:
    return hasattr(support, "lower_bound") or hasattr(support, "upper_bound")


def _table_size(distribution: Any) -> int:
    """Count the values of a small discrete distribution. For any other, return 0."""
    low, high = _support_ends(distribution.support)
    span = high - low
    if not distribution.is_discrete or isinstance(span, jax.core.Tracer):
        return 0
    return int(np.max(span)) + 1 if np.max(span) < _MAX_TABLE else 0


def _implements(distribution: Any, method: str, dim: int) -> bool:
    unit = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
    try:
        jax.eval_shape(lambda each, unit: getattr(each, method)(unit), distribution, unit)
    except (NotImplementedError, ImportError):  # Some need TensorFlow Probability.
        return False
    return True
