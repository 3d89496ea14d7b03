"""Vetting of foreign quantile functions, on the host and in compiled code."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import namespace
from ..base import Inputs, Vector, strictly_inside
from ..mapping import map_rows
from .tables import (
    Knots,
    Table,
    look_up,
    look_up_rows,
    measure_by_cdf,
    measure_by_density,
    tabulate,
)
from .view import Function, Rows, Unusable, View, as_row, quietly

# Check a foreign quantile function against its distribution's support, cdf, density and mean.
#
# The check runs on NumPy arrays, or inside a traced program if the parameters are not known yet.

# `BULK` holds the 20 ranks at which every quantile function is checked. They are irregular, so that
# none falls on a step of a discrete distribution with round masses.
_LOWER_RANKS = np.array([0.0011, 0.0053, 0.021, 0.057, 0.113, 0.187, 0.262, 0.339, 0.417, 0.483])
BULK = np.concatenate([_LOWER_RANKS, 1 - 0.97 * _LOWER_RANKS[::-1]])

# The tolerances below trade two risks. A tight one rejects a sound function for its rounding, which
# costs a table or a refusal. A loose one lets a wrong function bias the mean.
_STEP = 0.02
"""The step in rank for a comparison with the density, as a fraction of the nearer tail's mass. It
must be short enough for three densities to bound the rest, and well above the slack."""
_DENSITY_SLACK = 1e-3
"""The relative error allowed in a density, whose extreme on a step may lie between those three."""
_ROUNDINGS = 4
"""A point may be off by this many roundings, of its own size plus the distribution's spread."""
_MEAN_SLACK = 0.02
"""The error allowed in a mean, as a fraction of the mean absolute deviation."""
_MEAN_RANKS = 1 / (1 + np.exp(-np.linspace(-14, 14, 2_001)))
"""Even steps in the logit, for a mean. They end near 1e-6, which float32 can still take from 1."""
_TAIL_FACTOR = 100
"""The tail beyond those ranks is allowed a mean of this many times the last point's deviation."""


class Slack(NamedTuple):
    """The error in rank that a correct quantile function is allowed."""

    relative: float
    """A fraction of the nearer tail's mass."""
    absolute: float
    """A floor, since near 1 a cdf cannot resolve a fraction of a small tail."""
    dtype: Any = np.float64
    """The precision in which the quantile function is computed."""


_TABLE_SLACK = Slack(1e-4, 1e-8)  # As for any function in float64, with a floor for interpolation.


def for_each_input(ranks: Any, view: View) -> Rows:
    """Give each input a column of `ranks`, shifted if dependent so as to leave the diagonal."""
    if view.independent:
        return np.repeat(ranks[:, None], view.dim, 1)
    # 7 is prime to the 20 ranks of `BULK`, so up to 20 inputs all get different shifts.
    return np.stack([np.roll(ranks, 7 * index) for index in range(view.dim)], 1)


def is_consistent(
    view: View, ranks: Rows, points: Rows, spread: Any, slack: Slack
) -> Bool[np.ndarray, "count dim"]:
    """Mark which of `points = view.quantile(ranks)` agree with the rest of the distribution.

    A point x of rank u must lie in the support, and satisfy F(x-) <= u <= F(x) for the cdf F, up to
    the slack. The density decides where `cdf` is missing or contradicts it, and must agree too if
    the quantiles were computed from `cdf`.

    For whole numbers the masses must also match the steps of `cdf`. A library derives its quantiles
    from its `cdf`, so only the masses can show that both are off by one.
    """
    xp, info = namespace(points), np.finfo(slack.dtype)
    low, high, whole = as_row(view.low), as_row(view.high), as_row(view.whole)
    tails = xp.minimum(ranks, 1 - ranks)
    rank_slack = slack.relative * tails + slack.absolute
    rounding = _ROUNDINGS * info.eps * (xp.abs(points) + as_row(spread)) + 2 * info.tiny
    point_slack = rounding + view.grain

    plausible = xp.isfinite(points) & (low - point_slack <= points) & (points <= high + point_slack)
    plausible &= ~whole | (points == xp.round(points))
    if view.cdf is None and view.density is None:
        return plausible

    by_cdf = xp.zeros(points.shape, bool)
    if view.cdf is not None:
        margin = xp.where(whole, xp.floor(point_slack), point_slack)
        before, after = _on_stack(view.rank, xp.stack([points - margin - whole, points + margin]))
        by_cdf = (before - rank_slack <= ranks) & (ranks <= after + rank_slack)
        if view.density is not None and np.all(view.whole):
            excess = xp.abs(view.density(points) - (after - before))
            by_cdf &= (excess <= 2 * rank_slack) | (margin > 0)
    settled = xp is np and by_cdf.all() and not view.inverts_cdf
    if settled or view.density is None or np.any(view.whole):
        return plausible & by_cdf

    # Step a little down and up in rank. The mass of each step must lie between its width times the
    # least and the greatest density on it. One side is enough: the other may cross a gap or jump.
    near_ranks = xp.stack([ranks - _STEP * tails, ranks + _STEP * tails]).astype(slack.dtype)
    near, here = _on_stack(view.quantile, near_ranks), xp.stack([points, points])
    densities = _on_stack(view.density, xp.stack([here, (here + near) / 2, near]))
    widths, width_slack, mass_slack = (
        xp.abs(near - here),
        2 * point_slack[None],
        2 * rank_slack[None],
    )
    least = (1 - _DENSITY_SLACK) * densities.min(0) * xp.maximum(widths - width_slack, 0)
    most = (1 + _DENSITY_SLACK) * densities.max(0) * (widths + width_slack)

    def fits_density(masses: Float[Any, "2 count dim"]) -> Bool[Any, "count dim"]:
        return ((least - mass_slack <= abs(masses)) & (abs(masses) <= most + mass_slack)).any(0)

    by_density = fits_density(near_ranks - ranks[None])
    if view.cdf is None:
        return plausible & by_density
    cdf_near, cdf_here = _on_stack(view.rank, xp.stack([near, here]))
    cdf_holds = fits_density(cdf_near - cdf_here)
    at_a_bound = (points <= low + point_slack) | (points >= high - point_slack)
    on_an_atom = at_a_bound | (view.atoms & (widths <= point_slack[None]).any(0))
    is_corroborated = by_density | on_an_atom | (not view.inverts_cdf)
    return plausible & ((by_cdf & is_corroborated) | (by_density & ~cdf_holds))


def _on_stack(function: Function, stack: Float[Any, "*sets count dim"]) -> Any:
    """Map several sets of rows in one call, so that a traced function is compiled once."""
    return function(stack.reshape(-1, stack.shape[-1])).reshape(stack.shape)


def spread_of(bulk: Rows) -> Any:
    """Return about the distance between the quartiles, given the points at `BULK`."""
    return abs(bulk[13] - bulk[6])


def find_fault(view: View, ranks: Rows, points: Rows, slack: Slack) -> str | None:
    """Say what is wrong with `points = view.quantile(ranks)`, whose first rows are at `BULK`."""
    holds = is_consistent(view, ranks, points, spread_of(points), slack)
    if not holds.all():
        point, rank = points[~holds][0], ranks[~holds][0]
        return f"its quantile at {rank:.7g} is {point:.7g}, against its support, cdf or density"
    return _fault_of_mean(view, slack) if view.cdf is None and view.density is None else None


def _fault_of_mean(view: View, slack: Slack) -> str | None:
    """Integrate the quantile function, and compare with the stated mean."""
    stated = view.stated_mean()
    if not np.isfinite(stated).any():
        return None
    ranks = _MEAN_RANKS.astype(slack.dtype)
    weights = ranks * (1 - ranks) / (ranks * (1 - ranks)).sum(dtype=float)
    deviations = view.quantile(for_each_input(ranks, view)) - stated
    truncation = _TAIL_FACTOR * ranks[0] * np.abs(deviations[[0, -1]]).sum(0)
    rounding = _ROUNDINGS * np.finfo(slack.dtype).eps * np.abs(stated)
    bias = weights @ deviations
    if not (
        np.abs(bias) > _MEAN_SLACK * weights @ np.abs(deviations) + truncation + rounding
    ).any():
        return None
    return f"its quantiles have the mean {stated + bias}, but it states {stated}"


@quietly()
def repair(view: View, hints: Rows, fault: str) -> list[Knots]:
    """Tabulate each input from its density or cdf, or raise `Unusable`.

    `hints` are the old quantiles at `BULK`, if any, and `fault` says what was wrong with them.
    """
    if not view.independent:
        raise Unusable(fault)
    columns = range(view.dim)
    return [_repair(view.column(index), np.asarray(hints)[:, index], fault) for index in columns]


def _repair(view: View, hints: Any, fault: str) -> Knots:
    faults = [fault]
    # Try the density first. It is mostly a formula, while a cdf is often a slow sum or integral.
    for source, measure in [("density", measure_by_density), ("cdf", measure_by_cdf)]:
        if getattr(view, source) is None:
            continue
        try:
            knots = tabulate(view, measure, hints)
        except Unusable as error:
            faults.append(f"its {source} {error}")
            continue
        except Exception as error:  # The distribution's own code may raise anything.
            faults.append(f"its {source} failed ({error!r})")
            continue
        if _is_table_consistent(view, knots, source, hints):
            return knots
        faults.append("its cdf does not fit its density")
    raise Unusable(", and ".join(dict.fromkeys(faults)))


def _is_table_consistent(view: View, knots: Knots, source: str, hints: Any) -> bool:
    """Whether a table that was built from `source`, the density or the cdf, can be trusted.

    A density that integrates to 1 needs no further check. Any increasing function passes for a cdf,
    so that table is checked against the density. Masses add up to 1 even if they are shifted, so
    the old quantiles or the cdf, if there is one, must agree with them.
    """
    quantile, ranks = functools.partial(look_up, *knots, view.whole), BULK[:, None]
    if source == "density" and (not view.whole or view.cdf is None):
        return True
    if source == "density" and np.array_equal(quantile(BULK), hints[: len(BULK)]):
        return True
    tabulated = dataclasses.replace(view, quantile=quantile, inverts_cdf=True)
    return find_fault(tabulated, ranks, quantile(ranks), _TABLE_SLACK) is None


# Vetting of quantile functions that run in compiled code.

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
