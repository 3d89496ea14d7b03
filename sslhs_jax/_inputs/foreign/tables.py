"""Quantile functions as tables, built on the host in float64 from a cdf, a density or masses."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ..._numerics.arrays import namespace
from ..base import Inputs, Vector
from .view import Rows, Unusable, View

Line = Float[np.ndarray, " count"]
Knots = tuple[Line, Line]
"""Increasing ranks from 0 to 1, and the quantiles at those ranks."""
Intervals = Float[np.ndarray, "intervals 5"]
"""The start, middle and end of each interval, and the masses of its two halves."""
Measure = Callable[[View, Line, Line], Line]
"""A function that gives the probability of each interval (start, end]."""

MAX_MISSING_MASS = 1e-5
"""A table is refused if its mass differs from 1 by more. Otherwise it is scaled to 1."""
_SCALES = 4.0 ** np.arange(-250, 251)  # From about 1e-150 to 1e150.
# These two bound the time and the size of a table whose distribution is too noisy to converge.
_MAX_REFINEMENTS, _SPLITS_PER_REFINEMENT = 72, 2048
# The error in rank, over the root of the tail's mass, at which an interval is left alone. It trades
# accuracy for knots. Whole numbers get far less, since an error moves a point by a whole step.
_TOLERANCE, _WHOLE_TOLERANCE = 2e-8, 1e-13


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


def look_up_rows(columns: Sequence[Knots], whole: Any, ranks: Rows) -> Rows:
    """Apply `look_up` on the host, to each input's column of `ranks`."""
    inputs = zip(columns, np.broadcast_to(whole, len(columns)), ranks.T, strict=True)
    return np.stack([look_up(*knots, is_whole, unit) for knots, is_whole, unit in inputs], 1)


def measure_by_cdf(view: View, starts: Line, ends: Line) -> Line:
    before, after = np.split(view.rank(np.concatenate([starts, ends])[:, None])[:, 0], 2)
    return after - before


def measure_by_density(view: View, starts: Line, ends: Line) -> Line:
    """Integrate by Simpson's rule, whose nodes at the ends cannot overlook a jump."""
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


def tabulate(view: View, measure: Measure, hints: Line) -> Knots:
    """Bisect intervals until the cdf is nearly linear on each. Mass may lie near the `hints`."""

    def weigh(starts: Line, ends: Line) -> Intervals:
        middles = np.floor((starts + ends) / 2) if view.whole else (starts + ends) / 2
        masses = measure(view, np.concatenate([starts, middles]), np.concatenate([middles, ends]))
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


def _most_uneven(intervals: Intervals, whole: bool) -> Any:
    """Return the sorted indices of the intervals where linear interpolation errs most."""
    starts, middles, ends, first, second = intervals.T
    masses = first + second
    tails = np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1])
    errors = np.abs(first - masses * (middles - starts) / (ends - starts))
    errors += masses * (masses > 1e-3)  # Split heavy intervals too: a central peak looks even.
    # Tails need smaller errors, so divide by the root of the tail's mass. Dividing by the mass
    # itself would spend all the splits on rounding errors in the far tails.
    priority = np.where(_is_narrow(starts, ends, whole), 0, errors / np.sqrt(tails + 1e-15))
    candidates = np.flatnonzero(priority > (_WHOLE_TOLERANCE if whole else _TOLERANCE))
    return np.sort(candidates[np.argsort(-priority[candidates])[:_SPLITS_PER_REFINEMENT]])


def _knots(intervals: Intervals, whole: bool) -> Knots:
    starts, ends = intervals[:, :2].ravel(), intervals[:, 1:3].ravel()
    masses = intervals[:, 3:].ravel()
    if not abs(masses.sum() - 1) <= MAX_MISSING_MASS:
        raise Unusable(f"adds up to {masses.sum():.6g}, not 1")
    totals = np.concatenate([[0], masses.cumsum()])
    ranks, points = totals / totals[-1], np.concatenate([starts[:1], ends])
    if not whole:
        # The mass of an interval that cannot be halved is an atom at its end.
        atoms = np.flatnonzero(_is_narrow(starts, ends, whole) & (masses > 0))
        ranks = np.insert(ranks, atoms + 1, ranks[atoms])
        points = np.insert(points, atoms + 1, ends[atoms])
    return without_flat_knots(ranks, points)


def without_flat_knots(ranks: Line, points: Line) -> Knots:
    """Drop the knots that have no mass on either side."""
    rises = np.diff(ranks) > 0
    needed = np.append(rises, False) | np.insert(rises, 0, False)
    return ranks[needed], points[needed]
