"""Vetting of quantile functions that run in compiled code."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import namespace
from ..base import Inputs, Vector, strictly_inside
from ..mapping import map_rows
from .tables import Knots, Table, look_up_rows
from .vetting import BULK, Slack, find_fault, for_each_input, is_consistent, repair, spread_of
from .view import Function, Rows, Unusable, View, quietly

# The tail probabilities at which a quantile function is checked, besides `BULK`.
_TAILS = np.array([1.1e-4, 1.3e-5, 1.7e-6])
# The rows in each compiled call. A table asks for many values of a cdf or density, while vetting
# asks for few quantiles, which may be costly.
_CHUNK, _QUANTILE_CHUNK = 1024, 64


class Clamped(Inputs):
    """Vetted inputs whose ranks are clamped to the range in which their quantiles are usable.

    At the last few floats before 0 and 1, a formula often rounds onto or past a pole, and gives
    infinity or the wrong tail.
    """

    inputs: Inputs
    least_rank: Vector
    greatest_rank: Vector
    is_valid: Bool[Array, " dim"]
    """Whether each input passed vetting. One that did not is NaN."""

    def quantile(self, unit: Vector) -> Vector:
        unit = jnp.where(unit < self.least_rank, self.least_rank, unit)
        unit = jnp.where(unit > self.greatest_rank, self.greatest_rank, unit)
        return jnp.where(self.is_valid, self.inputs.quantile(unit), jnp.nan)

    def from_scores(self, scores: Vector) -> Vector:
        point = self.inputs.from_scores(scores)
        clamped = self.quantile(strictly_inside(ndtr(scores)))
        return jnp.where(jnp.isfinite(point) & self.is_valid, point, clamped)

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return self.inputs.log_density(unit, point)

    def marginal_cdf(self, point: Vector) -> Vector:
        return self.inputs.marginal_cdf(point)


@quietly()
def vet_now(inputs: Inputs, view: View) -> tuple[Inputs, Rows]:
    """Vet inputs with known parameters against a `float64_view` of the same distribution.

    Return them clamped if they pass, or else a table that replaces them. Also return the quantiles
    at `BULK`.
    """
    dtype = np.dtype(jnp.result_type(float))
    quantile = _in_chunks(lambda ranks: map_rows(inputs, ranks.astype(dtype)), _QUANTILE_CHUNK)
    view = dataclasses.replace(view, quantile=quantile)
    ranks = for_each_input(np.concatenate([BULK, _TAILS, 1 - _TAILS]).astype(dtype), view)
    points = quantile(ranks)
    if fault := find_fault(view, ranks.astype(float), points, _slack()):
        return tabulated(repair(view, points, fault), view.whole)
    ends = for_each_input(_end_ranks(), view)
    limits = _safe_ranks(ends, quantile(ends))
    return Clamped(view.dim, inputs, *limits, np.ones(view.dim, bool)), points[: len(BULK)]  # type: ignore[arg-type]


def tabulated(columns: list[Knots], whole: bool) -> tuple[Table, Rows]:
    """Return a `Table` of these knots, and its quantiles at `BULK`."""
    ranks = np.repeat(BULK[:, None], len(columns), 1)
    return Table.of(columns, whole), look_up_rows(columns, whole, ranks)


def vet_in_program(view: View) -> tuple[Vector, Vector, Bool[Array, " dim"]]:
    """Vet inputs with traced parameters. Return `least_rank`, `greatest_rank` and `is_valid`."""
    dtype, count = np.dtype(jnp.result_type(float)), len(BULK)
    ranks = jnp.asarray(for_each_input(np.concatenate([BULK, _end_ranks()]), view), dtype)
    points = view.quantile(ranks)
    holds = is_consistent(view, ranks[:count], points[:count], spread_of(points), _slack())
    least_rank, greatest_rank = _safe_ranks(ranks[count:], points[count:])
    return lax.stop_gradient((least_rank, greatest_rank, jnp.all(holds, 0)))


def require_valid(is_valid: Bool[Array, " dim"]) -> None:
    """Raise if vetting is known to have failed, as under `grad` without `jit` or `vmap`."""
    if not isinstance(is_valid, jax.core.Tracer) and not is_valid.all():
        raise Unusable(
            f"in {jnp.result_type(float)} its values are rounded or its functions disagree, "
            "and traced parameters rule out a repair"
        )


def _slack() -> Slack:
    """Allow more in float32, where noisy special functions move points by 0.001 deviations."""
    if jnp.result_type(float) == np.float32:
        return Slack(1.5e-3, 1e-6, np.float32)
    return Slack(1e-4, 1e-9)


def _end_ranks() -> Float[np.ndarray, " ranks"]:
    """Return six ranks next to 0, then six next to 1. Each six run from the end inward."""
    info = np.finfo(jnp.result_type(float))
    near = float(info.epsneg) * 2.0 ** np.arange(6)
    return np.concatenate([[info.tiny, info.tiny**0.5], near[:4], 1 - near]).astype(info.dtype)


def _safe_ranks(ranks: Rows, points: Rows) -> tuple[Any, Any]:
    """Return the outermost `_end_ranks` from which all points inward are finite and in order."""
    xp = namespace(points)
    (lower, upper), (lows, highs) = xp.split(ranks, 2), xp.split(points, 2)
    lower_fails = ~xp.isfinite(lows) | (lows > lows[-1:])
    upper_fails = ~xp.isfinite(highs) | (highs < highs[-1:])
    # If even the innermost point fails, the overflow is real. Do not clamp: the run reports it.
    least = xp.where(lower_fails[:-1] & ~lower_fails[-1:], lower[1:], 0).max(0)
    greatest = xp.where(upper_fails[:-1] & ~upper_fails[-1:], upper[1:], 1).min(0)
    return least, greatest


def float64_view(view: View) -> View:
    """Make a view in JAX compute in float64 and answer in NumPy, as the reference for vetting."""
    cdf, density = (f and _in_chunks(in_float64()(f), _CHUNK) for f in (view.cdf, view.density))
    return dataclasses.replace(view, cdf=cdf, density=density)


def _in_chunks(function: Function, size: int) -> Function:
    """Wrap `function` so that it always gets `size` rows, and JAX compiles it once."""

    def call(rows: Rows) -> Rows:
        padded = np.pad(rows, [(0, -len(rows) % size), (0, 0)], "edge")
        answers = [function(chunk) for chunk in np.split(padded, len(padded) // size)]
        return np.concatenate(answers, dtype=float)[: len(rows)]

    return call


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        yield
