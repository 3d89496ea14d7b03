"""Check a foreign quantile function against its distribution's support, cdf, density and mean.

The check runs on NumPy arrays, or inside a traced program if the parameters are not known yet.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._numerics.arrays import namespace
from .tables import Knots, look_up, measure_by_cdf, measure_by_density, tabulate
from .view import Rows, Unusable, View, as_row, quietly

# `BULK` holds the 20 ranks at which every quantile function is checked. They are irregular, so that
# none falls on a step of a discrete distribution with round masses.
_LOWER_RANKS = np.array([0.0011, 0.0053, 0.021, 0.057, 0.113, 0.187, 0.262, 0.339, 0.417, 0.483])
BULK = np.concatenate([_LOWER_RANKS, 1 - 0.97 * _LOWER_RANKS[::-1]])
_STEP = 0.02
"""The step in rank for a comparison with the density, as a fraction of the nearer tail's mass."""


class Slack(NamedTuple):
    """The error in rank that a correct quantile function is allowed."""

    relative: float
    """A fraction of the nearer tail's mass."""
    absolute: float
    dtype: Any = np.float64
    """The precision in which the quantile function is computed."""


def for_each_input(ranks: Any, view: View) -> Rows:
    """Give each input a column of `ranks`, shifted if dependent so as to leave the diagonal."""
    if view.independent:
        return np.repeat(ranks[:, None], view.dim, 1)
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
    point_slack = 4 * info.eps * (xp.abs(points) + as_row(spread)) + 2 * info.tiny + view.grain

    plausible = xp.isfinite(points) & (low - point_slack <= points) & (points <= high + point_slack)
    plausible &= ~whole | (points == xp.round(points))
    if view.cdf is None and view.density is None:
        return plausible

    by_cdf = xp.zeros(points.shape, bool)
    if view.cdf is not None:
        margin = xp.where(whole, xp.floor(point_slack), point_slack)
        sides = xp.concatenate([points - margin - whole, points + margin])
        before, after = xp.split(view.rank(sides), 2)
        by_cdf = (before - rank_slack <= ranks) & (ranks <= after + rank_slack)
        if view.density is not None and np.all(view.whole):
            excess = xp.abs(view.density(points) - (after - before))
            by_cdf &= (excess <= 2 * rank_slack) | (margin > 0)
    settled = xp is np and by_cdf.all() and not view.inverts_cdf
    if settled or view.density is None or np.any(view.whole):
        return plausible & by_cdf

    # Step a little down and up in rank. The mass of each step must lie between its width times the
    # least and the greatest density on it. One side is enough: the other may cross a gap or jump.
    assert view.quantile is not None
    near_ranks = xp.concatenate([ranks - _STEP * tails, ranks + _STEP * tails]).astype(slack.dtype)
    near = view.quantile(near_ranks)
    ranks, here, tiled_slack, rank_slack = (
        xp.tile(x, (2, 1)) for x in (ranks, points, point_slack, rank_slack)
    )
    densities = xp.stack(xp.split(view.density(xp.concatenate([here, (here + near) / 2, near])), 3))
    widths = xp.abs(near - here)
    least_mass = 0.999 * densities.min(0) * xp.maximum(widths - 2 * tiled_slack, 0) - 2 * rank_slack
    most_mass = 1.001 * densities.max(0) * (widths + 2 * tiled_slack) + 2 * rank_slack

    def either_side(holds: Any) -> Any:
        return xp.logical_or(*xp.split(holds, 2))

    def fits_density(masses: Rows) -> Any:
        return either_side((least_mass <= xp.abs(masses)) & (xp.abs(masses) <= most_mass))

    by_density = fits_density(near_ranks - ranks)
    if view.cdf is None:
        return plausible & by_density
    cdf_near, cdf_here = xp.split(view.rank(xp.concatenate([near, here])), 2)
    cdf_holds = fits_density(xp.subtract(cdf_near, cdf_here))
    at_a_bound = (points <= low + point_slack) | (points >= high - point_slack)
    on_an_atom = at_a_bound | (view.atoms & either_side(widths <= tiled_slack))
    is_corroborated = by_density | on_an_atom | (not view.inverts_cdf)
    return plausible & ((by_cdf & is_corroborated) | (by_density & ~cdf_holds))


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
    """Integrate the quantile function on a grid of logits, and compare with the stated mean."""
    stated = view.stated_mean()
    if not np.isfinite(stated).any():
        return None
    assert view.quantile is not None
    ranks = (1 / (1 + np.exp(-np.linspace(-14, 14, 2_001)))).astype(slack.dtype)
    weights = ranks * (1 - ranks) / (ranks * (1 - ranks)).sum(dtype=float)
    deviations = view.quantile(for_each_input(ranks, view)) - stated
    truncation = 100 * ranks[0] * np.abs(deviations[[0, -1]]).sum(0)
    rounding = 4 * np.finfo(slack.dtype).eps * np.abs(stated)
    bias = weights @ deviations
    if not (np.abs(bias) > 0.02 * weights @ np.abs(deviations) + truncation + rounding).any():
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
            knots = tabulate(view, measure(view), hints)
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
    return find_fault(tabulated, ranks, quantile(ranks), Slack(1e-4, 1e-8)) is None
