"""The check of a foreign quantile function against all else that its distribution offers.

It runs on NumPy arrays, or inside a traced program when the parameters are not known yet.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._numerics.arrays import namespace
from .tables import Knots, look_up, measure_by_cdf, measure_by_density, tabulate
from .view import Rows, Unusable, View, as_row, quietly

# Uneven, so that none falls on a step of a distribution with round masses.
_LOWER_RANKS = np.array([0.0011, 0.0053, 0.021, 0.057, 0.113, 0.187, 0.262, 0.339, 0.417, 0.483])
BULK = np.concatenate([_LOWER_RANKS, 1 - 0.97 * _LOWER_RANKS[::-1]])
_STEP = 0.02
"""The share of a tail's mass over which a slope is compared with the density."""


class Slack(NamedTuple):
    """How far a right quantile function may stray."""

    relative: float
    """In rank, as a share of the nearer tail's mass."""
    absolute: float
    """In rank."""
    dtype: Any = np.float64
    """The precision in which it is computed."""


def for_each_input(ranks: Any, view: View) -> Rows:
    if view.independent:
        return np.repeat(ranks[:, None], view.dim, 1)
    return np.stack([np.roll(ranks, 7 * place) for place in range(view.dim)], 1)


def confirmed(
    view: View, ranks: Rows, points: Rows, spread: Any, slack: Slack
) -> Bool[np.ndarray, "count dim"]:
    """Tell which of `points = view.quantile(ranks)` a second witness bears out.

    The first witness is `cdf`. The density speaks where `cdf` is missing, is the source of the
    points, or is itself at odds with the density. Whole numbers need both: a library derives its
    quantiles from its `cdf`, so only the masses show that both are off by one.
    """
    xp, info = namespace(points), np.finfo(slack.dtype)
    low, high, whole = as_row(view.low), as_row(view.high), as_row(view.whole)
    tails = xp.minimum(ranks, 1 - ranks)
    rank_slack = slack.relative * tails + slack.absolute
    blur = 4 * info.eps * (xp.abs(points) + as_row(spread)) + 2 * info.tiny + view.grain

    plausible = xp.isfinite(points) & (low - blur <= points) & (points <= high + blur)
    plausible &= ~whole | (points == xp.round(points))
    if view.cdf is None and view.density is None:
        return plausible

    by_cdf = xp.zeros(points.shape, bool)
    if view.cdf is not None:
        reach = xp.where(whole, xp.floor(blur), blur)
        sides = xp.concatenate([points - reach - whole, points + reach])
        before, after = xp.split(view.rank(sides), 2)
        by_cdf = (before - rank_slack <= ranks) & (ranks <= after + rank_slack)
        if view.density is not None and np.all(view.whole):
            excess = xp.abs(view.density(points) - (after - before))
            by_cdf &= (excess <= 2 * rank_slack) | (reach > 0)
    settled = xp is np and by_cdf.all() and not view.inverts_cdf
    if settled or view.density is None or np.any(view.whole):
        return plausible & by_cdf

    # Either side will do, since the other may cross a gap or a step.
    assert view.quantile is not None
    near_ranks = xp.concatenate([ranks - _STEP * tails, ranks + _STEP * tails]).astype(slack.dtype)
    near = view.quantile(near_ranks)
    ranks, here, blur_, rank_slack = (xp.tile(x, (2, 1)) for x in (ranks, points, blur, rank_slack))
    heights = xp.stack(xp.split(view.density(xp.concatenate([here, (here + near) / 2, near])), 3))
    widths = xp.abs(near - here)
    least = 0.999 * heights.min(0) * xp.maximum(widths - 2 * blur_, 0) - 2 * rank_slack
    most = 1.001 * heights.max(0) * (widths + 2 * blur_) + 2 * rank_slack

    def either_side(holds: Any) -> Any:
        return xp.logical_or(*xp.split(holds, 2))

    def fits_density(masses: Rows) -> Any:
        return either_side((least <= xp.abs(masses)) & (xp.abs(masses) <= most))

    by_density = fits_density(near_ranks - ranks)
    if view.cdf is None:
        return plausible & by_density
    cdf_holds = fits_density(xp.subtract(*xp.split(view.rank(xp.concatenate([near, here])), 2)))
    at_a_bound = (points <= low + blur) | (points >= high - blur)
    on_an_atom = at_a_bound | (view.atoms & either_side(widths <= blur_))
    independently = by_density | on_an_atom | (not view.inverts_cdf)
    return plausible & ((by_cdf & independently) | (by_density & ~cdf_holds))


def spread_of(bulk: Rows) -> Any:
    """Return about the distance between the quartiles, given the points at `BULK`."""
    return abs(bulk[13] - bulk[6])


def find_fault(view: View, ranks: Rows, points: Rows, slack: Slack) -> str | None:
    """Say what is wrong with `points = view.quantile(ranks)`, whose first rows are at `BULK`."""
    holds = confirmed(view, ranks, points, spread_of(points), slack)
    if not holds.all():
        point, rank = points[~holds][0], ranks[~holds][0]
        return f"its quantile at {rank:.7g} is {point:.7g}, against its support, cdf or density"
    return _fault_of_mean(view, slack) if view.cdf is None and view.density is None else None


def _fault_of_mean(view: View, slack: Slack) -> str | None:
    stated = view.stated_mean()
    if not np.isfinite(stated).any():
        return None
    assert view.quantile is not None
    ranks = (1 / (1 + np.exp(-np.linspace(-14, 14, 2_001)))).astype(slack.dtype)
    weights = ranks * (1 - ranks) / (ranks * (1 - ranks)).sum(dtype=float)
    deviations = view.quantile(for_each_input(ranks, view)) - stated
    beyond_reach = 100 * ranks[0] * np.abs(deviations[[0, -1]]).sum(0)
    rounding = 4 * np.finfo(slack.dtype).eps * np.abs(stated)
    bias = weights @ deviations
    if not (np.abs(bias) > 0.02 * weights @ np.abs(deviations) + beyond_reach + rounding).any():
        return None
    return f"its quantiles have the mean {stated + bias}, but it states {stated}"


@quietly()
def repair(view: View, hints: Rows, fault: str) -> list[Knots]:
    """Tabulate each input anew. `hints` are the old points, and `fault` what was wrong."""
    if not view.independent:
        raise Unusable(fault)
    columns = range(view.dim)
    return [_repair(view.column(place), np.asarray(hints)[:, place], fault) for place in columns]


def _repair(view: View, hints: Any, fault: str) -> Knots:
    faults = [fault]
    # A density is mostly a formula, while a cdf is often a slow sum or integral of it.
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
        if _is_borne_out(view, knots, source, hints):
            return knots
        faults.append("its cdf does not fit its density")
    raise Unusable(", and ".join(dict.fromkeys(faults)))


def _is_borne_out(view: View, knots: Knots, source: str, hints: Any) -> bool:
    """A density that adds up to 1 needs no witness, but any rising function passes for a cdf.

    Masses also add up to 1 at the wrong values, so the old quantiles or the cdf must agree.
    """
    quantile, ranks = functools.partial(look_up, *knots, view.whole), BULK[:, None]
    if source == "density" and (not view.whole or view.cdf is None):
        return True
    if source == "density" and np.array_equal(quantile(BULK), hints[: len(BULK)]):
        return True
    tabulated = dataclasses.replace(view, quantile=quantile, inverts_cdf=True)
    return find_fault(tabulated, ranks, quantile(ranks), Slack(1e-4, 1e-8)) is None
