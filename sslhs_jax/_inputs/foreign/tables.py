"""Quantile functions of distributions that give only a cdf, a density or masses.

With known parameters, `tabulate` builds an adaptive table on the host, in float64. In compiled
code, `invert_continuous` bisects a cdf, and `sum_masses` tabulates whole numbers.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import namespace
from ..base import Inputs, Vector
from .view import Rows, Unusable, View

Line = Float[np.ndarray, " count"]
Knots = tuple[Line, Line]
"""Increasing ranks from 0 to 1, and the quantiles at those ranks."""
Measure = Callable[[Line, Line], Line]
"""A function that gives the probability of each interval (start, end]."""

_SCALES = 4.0 ** np.arange(-250, 251)  # From about 1e-150 to 1e150.
_MAX_REFINEMENTS = 72
_SPLITS_PER_REFINEMENT = 2048
MAX_MISSING_MASS = 1e-5

# Edges for `sum_masses`, around a centre: one whole number apart, then ever wider, out to 7e10.
_OFFSETS = np.concatenate([np.arange(1024), 1023 + np.round(1.01 ** np.arange(2048)).cumsum()])
WINDOW = np.concatenate([-_OFFSETS[:0:-1], _OFFSETS])


class Table(Inputs):
    """A quantile function that is linear between knots, and rounded up for whole numbers."""

    ranks: Float[Array, "dim knots"]
    points: Float[Array, "dim knots"]
    whole: Bool[Array, " dim"]
    ranks_minus_one: Float[Array, "dim knots"]
    """For the upper tail: `ranks - 1` keeps the digits that float32 drops from ranks near 1."""
    has_counts: bool = eqx.field(static=True, default=False)
    """Whether all inputs are whole numbers. Unlike `whole`, this is known while tracing."""

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return (self.has_counts,) * self.dim

    @staticmethod
    def of(columns: Sequence[Knots], whole: Any) -> "Table":
        # Pad to a power of 8, so that new parameters seldom need a new compilation.
        length = 8 ** int(np.ceil(np.log2(max(len(ranks) for ranks, _ in columns)) / 3))
        padded = [np.pad(knots, [(0, 0), (0, length - len(knots[0]))], "edge") for knots in columns]
        ranks, points = np.stack(padded, 1)
        largest = np.finfo(jnp.result_type(float)).max
        whole = np.broadcast_to(whole, len(columns))
        points = np.clip(points, -largest, largest)
        return Table(len(columns), ranks, points, whole, ranks - 1, bool(whole.all()))

    def quantile(self, unit: Vector) -> Vector:
        return jax.vmap(look_up)(self.ranks, self.points, self.whole, unit)

    def from_scores(self, scores: Vector) -> Vector:
        upper = jax.vmap(look_up)(self.ranks_minus_one, self.points, self.whole, -ndtr(-scores))
        return jnp.where(scores > 0, upper, self.quantile(ndtr(scores)))

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return jnp.zeros(())


def look_up(ranks: Any, points: Any, whole: Any, unit: Any) -> Any:
    """Interpolate one input's knots at the ranks `unit`, measuring back from the upper knot."""
    xp = namespace(unit)
    end = xp.clip(xp.searchsorted(ranks, unit), 1, len(ranks) - 1)
    fraction = (unit - ranks[end - 1]) / (ranks[end] - ranks[end - 1])
    offset = (1 - fraction) * (points[end] - points[end - 1])
    whole_offset = xp.minimum(xp.floor(offset), xp.maximum(points[end] - points[end - 1] - 1, 0))
    return points[end] - xp.where(whole, whole_offset, offset)


# Adaptive tables, which are built on the host.


def measure_by_cdf(view: View) -> Measure:
    def measure(starts: Line, ends: Line) -> Line:
        before, after = np.split(view.rank(np.concatenate([starts, ends])[:, None])[:, 0], 2)
        return after - before

    return measure


def measure_by_density(view: View) -> Measure:
    """Integrate by Simpson's rule, whose nodes at the ends cannot overlook a jump."""

    def measure(starts: Line, ends: Line) -> Line:
        assert view.density is not None
        if view.whole:
            middles = (starts + 1 + ends) / 2
            nodes = [starts + 1, np.floor(middles), np.ceil(middles), ends]
            weights = np.array([1, 2, 2, 1]) / 6
        else:
            nodes = [starts + fraction * (ends - starts) for fraction in (1e-9, 0.5, 1 - 1e-9)]
            weights = np.array([1, 4, 1]) / 6
        heights = view.density(np.concatenate(nodes)[:, None]).reshape(len(nodes), -1)
        return (ends - starts) * (weights @ np.nan_to_num(heights, posinf=0))

    return measure


def tabulate(view: View, measure: Measure, hints: Line) -> Knots:
    """Bisect intervals until the cdf is nearly linear on each. Mass may lie near the `hints`."""

    def weigh(starts: Line, ends: Line) -> Rows:
        """Return a row for each interval: its start, middle and end, and its halves' masses."""
        middles = np.floor((starts + ends) / 2) if view.whole else (starts + ends) / 2
        masses = measure(np.concatenate([starts, middles]), np.concatenate([middles, ends]))
        halves = np.split(np.maximum(np.nan_to_num(masses), 0), 2)
        return np.stack([starts, middles, ends, *halves], 1)

    edges = _first_edges(view, hints)
    intervals = weigh(edges[:-1], edges[1:])
    for _ in range(_MAX_REFINEMENTS):
        chosen = _most_uneven(intervals, view.whole)
        if not len(chosen):
            break
        starts, middles, ends = intervals[chosen, :3].T
        halves = weigh(np.concatenate([starts, middles]), np.concatenate([middles, ends]))
        intervals[chosen], second_halves = np.split(halves, 2)
        intervals = np.insert(intervals, chosen + 1, second_halves, 0)
    return _knots(intervals, view.whole)


def _first_edges(view: View, hints: Line) -> Line:
    """Return edges at every scale around zero, the bounds and the mean, and at the `hints`."""
    anchors = np.array([0, view.low, view.high, *view.stated_mean()])
    steps = np.concatenate([-_SCALES, [0], _SCALES])
    edges = np.concatenate([np.add.outer(anchors, steps).ravel(), hints])
    edges = edges[np.abs(edges) <= _SCALES[-1]]
    if view.whole:
        edges = np.floor(edges[np.abs(edges) < 2.0**62])
    # Intervals exclude their start, so begin just below the lower bound, which may be an atom.
    before = view.low - (1 if view.whole else max(_SCALES[0], abs(np.spacing(view.low))))
    return np.unique(np.clip(edges, np.fmax(before, -np.inf), view.high))


def _is_narrow(starts: Any, ends: Any, whole: bool) -> Bool[np.ndarray, " intervals"]:
    """Mark the intervals that are too narrow to bisect."""
    least = 1 if whole else _SCALES[0]
    return ends - starts <= np.maximum(least, np.spacing(np.maximum(-starts, ends)))


def _most_uneven(intervals: Rows, whole: bool) -> Any:
    """Return the sorted indices of the intervals where linear interpolation errs most."""
    starts, middles, ends, first, second = np.asarray(intervals).T
    masses = first + second
    tails = np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1])
    errors = np.abs(first - masses * (middles - starts) / (ends - starts))
    errors += masses * (masses > 1e-3)  # Split heavy intervals too: a central peak looks even.
    # Tails need smaller errors, so divide by the root of the tail's mass. Dividing by the mass
    # itself would spend all the splits on rounding errors in the far tails.
    priority = np.where(_is_narrow(starts, ends, whole), 0, errors / np.sqrt(tails + 1e-15))
    candidates = np.flatnonzero(priority > (1e-13 if whole else 2e-8))
    return np.sort(candidates[np.argsort(-priority[candidates])[:_SPLITS_PER_REFINEMENT]])


def _knots(intervals: Rows, whole: bool) -> Knots:
    intervals = np.asarray(intervals)
    starts, ends, masses = (
        intervals[:, :2].ravel(),
        intervals[:, 1:3].ravel(),
        intervals[:, 3:].ravel(),
    )
    if not abs(masses.sum() - 1) <= MAX_MISSING_MASS:
        raise Unusable(f"adds up to {masses.sum():.6g}, not 1")
    totals = np.concatenate([[0], masses.cumsum()])
    ranks, points = totals / totals[-1], np.concatenate([starts[:1], ends])
    if not whole:
        # The mass of an interval that cannot be halved is an atom at its end.
        atoms = np.flatnonzero(_is_narrow(starts, ends, whole) & (masses > 0))
        ranks = np.insert(ranks, atoms + 1, ranks[atoms])
        points = np.insert(points, atoms + 1, ends[atoms])
    rises = np.diff(ranks) > 0
    needed = np.append(rises, False) | np.insert(rises, 0, False)
    return ranks[needed], points[needed]


# Quantiles in compiled code, where the parameters may be traced.


def bisect_cdf(cdf: Callable[[Vector], Vector], unit: Vector, low: Vector, high: Vector) -> Vector:
    """Return the least float at which `cdf` reaches `unit`.

    Positive floats are ordered as their bit patterns are. So bisecting those as integers takes one
    step for each bit, at any scale.
    """
    info = jnp.finfo(unit.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    largest = float(info.max) ** 0.45  # Squares must not overflow.

    def to_order(value: Vector) -> Array:
        bits = lax.bitcast_convert_type(jnp.minimum(jnp.abs(value), largest), integer)
        return jnp.where(value < 0, -bits, bits)

    def to_float(order: Array) -> Vector:
        magnitude = lax.bitcast_convert_type(jnp.abs(order), unit.dtype)
        return jnp.where(order < 0, -magnitude, magnitude)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        rank = cdf(to_float(middle))
        # A cdf may be NaN far out in a tail. In that case, search toward zero.
        reached = jnp.where(jnp.isnan(rank), middle > 0, rank >= unit)
        return jnp.where(reached, below, middle), jnp.where(reached, middle, above)

    found = to_float(lax.fori_loop(0, info.bits, halve, (to_order(low), to_order(high)))[1])
    found = jnp.where(jnp.abs(found) < info.tiny, 0, found)  # XLA flushes subnormals to zero.
    return jnp.where(jnp.isnan(cdf(found)), jnp.nan, found)


def invert_continuous(
    cdf: Callable[[Vector], Vector], unit: Vector, low: Vector, high: Vector
) -> Vector:
    """Bisect, with derivatives from the implicit function theorem."""
    unit_, low, high = lax.stop_gradient((unit, low, high))
    return lax.custom_root(
        lambda point: cdf(point) - unit,
        unit_,
        lambda residual, _: bisect_cdf(lambda point: residual(point) + unit_, unit_, low, high),
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )


def sum_masses(
    mass: Callable[[Vector], Vector], edges: Float[Array, "edges dim"], mean: Vector
) -> tuple[Table, Bool[Array, " dim"]]:
    """Tabulate whole numbers between `edges`, and mark the inputs whose table is accurate.

    An interval's probability is taken to be its width times the mass at its middle.
    """
    widths = jnp.diff(edges, axis=0)
    middles = edges[1:] - (widths - 1) / 2
    nearest = jnp.minimum(jnp.stack([jnp.floor(middles), jnp.ceil(middles)]), edges[None, -1:])
    masses = jnp.where(widths > 0, widths * jax.vmap(jax.vmap(mass))(nearest).mean(0), 0)
    # A parallel `cumsum` rounds unevenly. Keep it monotone, and flat across values without mass.
    totals = lax.cummax(jnp.where(masses > 0, masses.cumsum(0), 0))
    ranks = jnp.concatenate([jnp.zeros_like(totals[:1]), totals / totals[-1:]])

    probabilities, deviations = masses / totals[-1:], middles - mean[None]
    bias, variance = (probabilities * deviations).sum(0), (probabilities * deviations**2).sum(0)
    excess = jnp.abs(masses.sum(0) - 1)
    # Wide intervals miss a little mass, which is harmless if it leaves the mean alone.
    harmless = (excess < 1e-3) & (jnp.abs(bias) < 2e-3 * jnp.sqrt(variance))
    holds = harmless | (excess < max(1e-6, 500 * jnp.finfo(masses.dtype).eps))
    rounded = jnp.abs(edges[1:]) > 2.0 ** (jnp.finfo(edges.dtype).nmant + 1)
    holds &= jnp.where(rounded, probabilities, 0).sum(0) < 1e-3
    return Table(len(mean), ranks.T, edges.T, jnp.ones(len(mean), bool), ranks.T - 1), holds
