"""Quantile functions of distributions that give only a cdf, a density or masses."""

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

# Quantile functions as tables, which are built in float64 from the mass of any interval.

Line = Float[np.ndarray, " count"]
Knots = tuple[Line, Line]
"""Rising ranks from 0 to 1, and the points that have them."""
Measure = Callable[[Line, Line], Line]
"""The masses of intervals, each without its start and with its end."""

_STEPS = 4.0 ** np.arange(-250, 251)
_ROUNDS = 72
_SPLITS_PER_ROUND = 2048
MAX_MISSING_MASS = 1e-5


class Table(Inputs):
    """Straight lines between knots, rounded up for whole numbers."""

    ranks: Float[Array, "dim knots"]
    points: Float[Array, "dim knots"]
    whole: Bool[Array, " dim"]
    shortfalls: Float[Array, "dim knots"]
    """The ranks less 1, with the digits that float32 would drop from those near 1."""
    has_counts: bool = eqx.field(static=True, default=False)
    """Whether all are known to be whole before a program runs."""

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        return (self.has_counts,) * self.dim

    @staticmethod
    def of(columns: Sequence[Knots], whole: Any) -> "Table":
        # A few lengths serve all tables, so that new parameters seldom need a new compilation.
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
        upper = jax.vmap(look_up)(self.shortfalls, self.points, self.whole, -ndtr(-scores))
        return jnp.where(scores > 0, upper, self.quantile(ndtr(scores)))

    def log_density(self, unit: Vector, point: Vector) -> Float[Array, ""]:
        return jnp.zeros(())


def look_up(ranks: Any, points: Any, whole: Any, unit: Any) -> Any:
    xp = namespace(unit)
    end = xp.clip(xp.searchsorted(ranks, unit), 1, len(ranks) - 1)
    share = (unit - ranks[end - 1]) / (ranks[end] - ranks[end - 1])
    short = (1 - share) * (points[end] - points[end - 1])
    whole_short = xp.minimum(xp.floor(short), xp.maximum(points[end] - points[end - 1] - 1, 0))
    return points[end] - xp.where(whole, whole_short, short)


def measure_by_cdf(view: View) -> Measure:
    def measure(starts: Line, ends: Line) -> Line:
        before, after = np.split(view.rank(np.concatenate([starts, ends])[:, None])[:, 0], 2)
        return after - before

    return measure


def measure_by_density(view: View) -> Measure:
    """Use Simpson's rule, whose nodes at the ends cannot overlook a step."""

    def measure(starts: Line, ends: Line) -> Line:
        assert view.density is not None
        if view.whole:
            middles = (starts + 1 + ends) / 2
            nodes = [starts + 1, np.floor(middles), np.ceil(middles), ends]
            weights = np.array([1, 2, 2, 1]) / 6
        else:
            nodes = [starts + share * (ends - starts) for share in (1e-9, 0.5, 1 - 1e-9)]
            weights = np.array([1, 4, 1]) / 6
        heights = view.density(np.concatenate(nodes)[:, None]).reshape(len(nodes), -1)
        return (ends - starts) * (weights @ np.nan_to_num(heights, posinf=0))

    return measure


def tabulate(view: View, measure: Measure, hints: Line) -> Knots:
    """Halve cells until each is evenly filled. `hints` are points near which mass may lie."""

    def weigh(starts: Line, ends: Line) -> Rows:
        """Return a row for each cell: its start, middle and end, and the masses of its halves."""
        middles = np.floor((starts + ends) / 2) if view.whole else (starts + ends) / 2
        masses = measure(np.concatenate([starts, middles]), np.concatenate([middles, ends]))
        halves = np.split(np.maximum(np.nan_to_num(masses), 0), 2)
        return np.stack([starts, middles, ends, *halves], 1)

    edges = _first_edges(view, hints)
    cells = weigh(edges[:-1], edges[1:])
    for _ in range(_ROUNDS):
        chosen = _least_even(cells, view.whole)
        if not len(chosen):
            break
        starts, middles, ends = cells[chosen, :3].T
        halves = weigh(np.concatenate([starts, middles]), np.concatenate([middles, ends]))
        cells[chosen], second_halves = np.split(halves, 2)
        cells = np.insert(cells, chosen + 1, second_halves, 0)
    return _knots(cells, view.whole)


def _first_edges(view: View, hints: Line) -> Line:
    """Cover every scale around zero, the bounds and the mean."""
    anchors = np.array([0, view.low, view.high, *view.stated_mean()])
    steps = np.concatenate([-_STEPS, [0], _STEPS])
    edges = np.concatenate([np.add.outer(anchors, steps).ravel(), hints])
    edges = edges[np.abs(edges) <= _STEPS[-1]]
    if view.whole:
        edges = np.floor(edges[np.abs(edges) < 2.0**62])
    # The first cell must hold the lower bound, which may have a mass.
    before = view.low - (1 if view.whole else max(_STEPS[0], abs(np.spacing(view.low))))
    return np.unique(np.clip(edges, np.fmax(before, -np.inf), view.high))


def _is_narrow(starts: Any, ends: Any, whole: bool) -> Bool[np.ndarray, " cells"]:
    least = 1 if whole else _STEPS[0]
    return ends - starts <= np.maximum(least, np.spacing(np.maximum(-starts, ends)))


def _least_even(cells: Rows, whole: bool) -> Any:
    """Return the places of the cells that most need halving, in order."""
    starts, middles, ends, first, second = np.asarray(cells).T
    masses = first + second
    tails = np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1])
    errors = np.abs(first - masses * (middles - starts) / (ends - starts))
    errors += masses * (masses > 1e-3)  # A peak in the middle of a cell looks even.
    # Tails need smaller errors, but in full proportion rounding would draw all the work there.
    urgency = np.where(_is_narrow(starts, ends, whole), 0, errors / np.sqrt(tails + 1e-15))
    needy = np.flatnonzero(urgency > (1e-13 if whole else 2e-8))
    return np.sort(needy[np.argsort(-urgency[needy])[:_SPLITS_PER_ROUND]])


def _knots(cells: Rows, whole: bool) -> Knots:
    cells = np.asarray(cells)
    starts, ends, masses = cells[:, :2].ravel(), cells[:, 1:3].ravel(), cells[:, 3:].ravel()
    if not abs(masses.sum() - 1) <= MAX_MISSING_MASS:
        raise Unusable(f"adds up to {masses.sum():.6g}, not 1")
    totals = np.concatenate([[0], masses.cumsum()])
    ranks, points = totals / totals[-1], np.concatenate([starts[:1], ends])
    if not whole:
        # The mass of a cell that cannot be halved is an atom at its end.
        atoms = np.flatnonzero(_is_narrow(starts, ends, whole) & (masses > 0))
        ranks = np.insert(ranks, atoms + 1, ranks[atoms])
        points = np.insert(points, atoms + 1, ends[atoms])
    rises = np.diff(ranks) > 0
    needed = np.append(rises, False) | np.insert(rises, 0, False)
    return ranks[needed], points[needed]


# Compiled quantiles of distributions that give only their distribution function or masses.

# Cells of one whole number each, then ever wider ones, out to 7e10.
_OFFSETS = np.concatenate([np.arange(1024), 1023 + np.round(1.01 ** np.arange(2048)).cumsum()])
WINDOW = np.concatenate([-_OFFSETS[:0:-1], _OFFSETS])


def bisect_cdf(cdf: Callable[[Vector], Vector], unit: Vector, low: Vector, high: Vector) -> Vector:
    """Return the least float at which `cdf` reaches `unit`.

    Floats are ordered as their bits are, so one step a bit finds it at any scale.
    """
    info = jnp.finfo(unit.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    reach = float(info.max) ** 0.45  # Squares must not overflow.

    def to_order(value: Vector) -> Array:
        bits = lax.bitcast_convert_type(jnp.minimum(jnp.abs(value), reach), integer)
        return jnp.where(value < 0, -bits, bits)

    def to_float(order: Array) -> Vector:
        magnitude = lax.bitcast_convert_type(jnp.abs(order), unit.dtype)
        return jnp.where(order < 0, -magnitude, magnitude)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        rank = cdf(to_float(middle))
        # Distribution functions lose their way far out, so NaN points back toward zero.
        reached = jnp.where(jnp.isnan(rank), middle > 0, rank >= unit)
        return jnp.where(reached, below, middle), jnp.where(reached, middle, above)

    found = to_float(lax.fori_loop(0, info.bits, halve, (to_order(low), to_order(high)))[1])
    found = jnp.where(jnp.abs(found) < info.tiny, 0, found)  # XLA reads these as zero.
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
    """Tabulate whole numbers in the cells between `edges`, and tell whether that can be trusted."""
    widths = jnp.diff(edges, axis=0)
    middles = edges[1:] - (widths - 1) / 2
    nearest = jnp.minimum(jnp.stack([jnp.floor(middles), jnp.ceil(middles)]), edges[None, -1:])
    masses = jnp.where(widths > 0, widths * jax.vmap(jax.vmap(mass))(nearest).mean(0), 0)
    # A parallel sum rounds unevenly, which must not give an impossible value a chance.
    totals = lax.cummax(jnp.where(masses > 0, masses.cumsum(0), 0))
    ranks = jnp.concatenate([jnp.zeros_like(totals[:1]), totals / totals[-1:]])

    shares, deviations = masses / totals[-1:], middles - mean[None]
    bias, variance = (shares * deviations).sum(0), (shares * deviations**2).sum(0)
    excess = jnp.abs(masses.sum(0) - 1)
    # Wide cells miss a little mass, which is harmless if it leaves the mean alone.
    harmless = (excess < 1e-3) & (jnp.abs(bias) < 2e-3 * jnp.sqrt(variance))
    holds = harmless | (excess < max(1e-6, 500 * jnp.finfo(masses.dtype).eps))
    rounded = jnp.abs(edges[1:]) > 2.0 ** (jnp.finfo(edges.dtype).nmant + 1)
    holds &= jnp.where(rounded, shares, 0).sum(0) < 1e-3
    return Table(len(mean), ranks.T, edges.T, jnp.ones(len(mean), bool), ranks.T - 1), holds
