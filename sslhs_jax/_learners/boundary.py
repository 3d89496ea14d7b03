"""The surrogate of a limit state: Gaussian processes and planes, in series or in parallel.

Values are first sorted into classes by their units. Each class gets the fit that best predicts the
signs of left-out points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from .._inputs.scores import REACH, InScores
from .._numerics.products import matmul
from .._sampling.sample import Sample
from .._workarounds.batching import item, only_if
from .._workarounds.compiling import compiled
from .._workarounds.staging import zeros_from
from .kriging import Hyperparameters, Kriging, Points, fit_kriging, prior_hyperparameters
from .mixture import Scores
from .planes import ByPoint, Mask, Planes, Prediction, Terms, fit_planes, likelier_to_fail

Classes = Bool[Array, "classes samples"]
Clearances = Float[Array, "fits samples"]
Quantiles = Float[Array, "knots dim"]
"""Each input at evenly spaced scores, less its median, over its spread."""

_KNOTS = 257
_FARTHEST = 40  # In spreads. A heavy tail would otherwise drown the rest of its input.
_LARGEST = 1e15  # Of a margin over the typical one. Its square fits float32. Infinity is valid.
_UNIT_POINTS = 16  # The first set the typical margin, so that it stays from round to round.
_LEAST_SHARES = (0.03, 0.15)  # Two tries at sorting the values among planes. One may go astray.
_LEAST_CHANCE = 1e-3  # Of a point's true sign, in the loss. One wild miss must not decide it.
_UNLIKE = 10
"""Large values are in other units if their mean is so many times the largest small one."""
_UNLIKE_AMONG_LARGE, _APART = 50, 0.6  # For a third class: that factor, and the greatest cosine.
_CLASSES = 3
_CLEARLY = 2.0  # Standard deviations.

_HANDICAP = 2.0  # In the loss. Planes choose their own points, which flatters them.
_OPTIONS = np.array([(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (1, 1, 0, 0), (0, 0, 0, 1)], bool)
"""Which of these are in use: one process, planes in series, planes in parallel, a fit by class."""
_OPTION_HANDICAPS = np.array([(0, 12, 12, 12, 0), (0, 2, 2, 3, np.inf)])
"""With classes, which sort the values far more surely than planes do, and without."""


class Boundary(NamedTuple):
    """The margin is `sign` times the least of its parts, each of which has that sign turned too."""

    quantiles: Quantiles
    processes: Kriging
    """Of all values, and then of each class, from the smallest units up."""
    systems: Planes
    """All values in series, all in parallel, and then each of the larger classes."""
    uses: tuple[Bool[Array, " processes"], Bool[Array, " systems"]]
    sign: Float[Array, ""]
    """1 for a system in series, and -1 for one in parallel."""
    clearances: ByPoint
    """Each point's margin when it is left out, in standard deviations."""
    is_scarce: Mask
    """Values of a margin in larger units, while they are too few to fix a plane."""

    @property
    def hyperparameters(self) -> Float[Array, "processes hyperparameters"]:
        return jax.vmap(lambda process: process.hyperparameters)(self.processes)

    def predict(self, scores: Scores) -> Prediction:
        """Return a margin with the limit state's sign, and its standard deviation."""
        points = _both_units(self.quantiles, scores)

        def of_process(number: Int[Array, ""]) -> Prediction:
            mean, deviation = item(self.processes, number).predict(points)
            return self.sign * mean, deviation

        def of_system(number: Int[Array, ""]) -> Prediction:
            return item(self.systems, number).predict(_terms(points))

        least = jnp.full(len(scores), jnp.inf, float), jnp.ones(len(scores))
        for part, is_used in zip((of_process, of_system), self.uses, strict=True):
            least = _likeliest_to_fail(least, part, is_used)
        mean, deviation = least
        is_known = jnp.isfinite(mean) & jnp.isfinite(deviation) & (deviation > 0)
        return jnp.where(is_known, self.sign * mean, 1), jnp.where(is_known, deviation, 1)


def fit_boundary(
    sample: Sample, quantiles: Quantiles, starts: Float[Array, "processes hyperparameters"]
) -> Boundary:
    """The sample's points are normal scores, and its one output is the margin."""
    points, mask = _both_units(quantiles, sample.points), sample.mask
    margins = _over_typical(_off_zero(sample), mask)
    classes, sign = _by_units(sample.points, margins, mask)
    is_split = classes[1:].any()
    owners = jnp.concatenate([mask[None], classes & is_split])
    processes, by_process = _fit_processes(points, margins, owners, starts)
    systems, by_system = _fit_systems(points, margins, classes, sign)

    # A larger class gets no fit, a process or planes. A fit to few values may do harm.
    by_smallest, by_nothing = sign * by_process[1], jnp.full_like(by_process[2:], jnp.inf)
    candidates = jnp.stack([by_nothing, sign * by_process[2:], sign * by_system[2:]])
    candidates = jnp.minimum(by_smallest[None, None], candidates)
    is_safe, is_judged = (sign * margins > 0)[None], classes[1:] | classes[:1]
    losses = jax.vmap(lambda each: _loss(each, is_safe, is_judged))(candidates)
    fit_of_class = (losses + _HANDICAP * np.arange(3)[:, None]).argmin(0) * classes[1:].any(1)
    by_class = sign * candidates[fit_of_class, np.arange(_CLASSES - 1)].min(0)

    # One process may take large values for noise, so it must foretell them clearly.
    smooth = by_process[0] + _CLEARLY * sign * classes[1:].any(0)
    series, parallel = by_system[:2]
    options = jnp.stack([smooth, series, parallel, jnp.minimum(smooth, series), by_class])
    handicaps = jnp.where(is_split, _OPTION_HANDICAPS[0], _OPTION_HANDICAPS[1])
    choice = (_loss(options, margins[None] > 0, mask[None]) + handicaps).argmin()
    one_process, in_series, in_parallel, in_classes = jnp.asarray(_OPTIONS)[choice]
    uses = (
        jnp.hstack([one_process, in_classes, in_classes & (fit_of_class == 1)]),
        jnp.hstack([in_series, in_parallel, in_classes & (fit_of_class == 2)]),
    )
    is_few = classes[1:].sum(1, keepdims=True) < 2 * sample.points.shape[1]
    is_scarce = (classes[1:] & is_few).any(0) & (by_smallest > 0)
    sign = jnp.where(in_classes, sign, jnp.where(in_parallel, -1, 1))
    clearances = jnp.nan_to_num(options[choice])
    return Boundary(quantiles, processes, systems, uses, sign, clearances, is_scarce)


def first_hyperparameters(dim: int) -> Float[Array, "processes hyperparameters"]:
    return jnp.stack([prior_hyperparameters(dim)] * (1 + _CLASSES))


@compiled(static=0)
def margins_at(sample: Sample, scores: Scores) -> ByPoint:
    """Fit a surrogate from scratch, in the scores alone, and read it."""
    dim = scores.shape[1]
    boundary = fit_boundary(sample, normal_quantiles(dim), first_hyperparameters(dim))
    return boundary.predict(scores)[0]


@compiled(static=0)
def tabulate(inputs: InScores) -> Quantiles:
    knots = jnp.linspace(-REACH, REACH, _KNOTS)
    table = jax.vmap(lambda score: inputs.quantile(jnp.full(inputs.dim, score)))(knots)
    middle, two_scores = _KNOTS // 2, round(_KNOTS / REACH)
    spread = jnp.abs(table[middle + two_scores] - table[middle - two_scores]) / 4
    table = jnp.nan_to_num((table - table[middle][None]) / spread[None])
    return jnp.clip(table, -_FARTHEST, _FARTHEST)


def normal_quantiles(dim: int) -> Quantiles:
    return jnp.tile(jnp.linspace(-REACH, REACH, _KNOTS)[:, None], (1, dim))


def _fit_processes(
    points: Points, margins: ByPoint, owners: Classes, starts: Float[Array, "processes _"]
) -> tuple[Kriging, Clearances]:
    @jax.jit  # Traced once, for its shapes and for the loop.
    def fit(option: tuple[Mask, Hyperparameters]) -> tuple[Kriging, ByPoint]:
        is_own, start = option
        return fit_kriging(points, _over_typical(margins, is_own), is_own, start)

    def fit_unless_empty(option: tuple[Mask, Hyperparameters]) -> tuple[Kriging, ByPoint]:
        nothing = zeros_from(fit, option)
        return only_if(option[0].any(), fit, option, nothing)

    return lax.map(fit_unless_empty, (owners, starts))


def _fit_systems(
    points: Points, margins: ByPoint, classes: Classes, sign: Float[Array, ""]
) -> tuple[Planes, Clearances]:
    mask, tries = classes.any(0), [(side, share) for share in _LEAST_SHARES for side in (1, -1)]

    def fit(option: tuple[Float[Array, " 2"], Mask]) -> tuple[Planes, ByPoint]:
        (side, least_share), is_own = option
        planes, clearances = fit_planes(_terms(points), side * margins, mask, is_own, least_share)
        return planes, side * clearances

    options = jnp.array(tries + [(sign, 0)] * (_CLASSES - 1))
    fits = lax.map(fit, (options, jnp.stack([*[mask] * len(tries), *classes[1:]])))
    losses = _loss(fits[1][: len(tries)], margins[None] > 0, mask[None])
    best = 2 * losses.reshape(-1, 2).argmin(0) + jnp.arange(2)
    kept = jnp.append(best, jnp.arange(len(tries), len(options)))
    return jax.tree.map(lambda field: field[kept], fits)


def _loss(clearances: Clearances, is_safe: Classes, counts: Classes) -> Float[Array, " fits"]:
    chances = jnp.nan_to_num(ndtr(jnp.where(is_safe, clearances, -clearances)))
    return -jnp.log(_LEAST_CHANCE + chances).sum(1, where=counts)


def _likeliest_to_fail(
    least: Prediction, part: Callable[[Int[Array, ""]], Prediction], is_used: Bool[Array, " parts"]
) -> Prediction:
    order = jnp.argsort(~is_used)
    return lax.fori_loop(0, is_used.sum(), lambda i, a: likelier_to_fail(a, part(order[i])), least)


def _both_units(quantiles: Quantiles, scores: Scores) -> Points:
    scores = jnp.clip(scores, -REACH, REACH)
    position = (scores / REACH + 1) * (_KNOTS // 2)
    knot = jnp.minimum(position.astype(jnp.int32), _KNOTS - 2)
    low, high = (jnp.take_along_axis(quantiles, knot + step, 0) for step in (0, 1))
    return scores, low + (position - knot.astype(float)) * (high - low)


def _terms(points: Points) -> Terms:
    return jnp.pad(points[1], [(0, 0), (1, 0)], constant_values=1)


def _off_zero(sample: Sample) -> ByPoint:
    """A count fails at exactly 0, so its boundary lies halfway to the next value."""
    margins = jnp.where(sample.mask, sample.values[0], 0)
    least = margins.min(where=margins > 0, initial=jnp.inf)
    has_zeros = (sample.mask & (margins == 0)).any() & (least < jnp.inf)
    return margins - jnp.where(has_zeros & sample.mask, least / 2, 0)


def _over_typical(margins: ByPoint, mask: Mask) -> ByPoint:
    margins = jnp.where(mask, margins, 0)
    sizes = jnp.where(mask.cumsum() <= _UNIT_POINTS, jnp.abs(margins), 0)
    typical = jnp.sort(sizes, descending=True)[(sizes > 0).sum() // 2]
    return jnp.clip(margins / jnp.where(typical > 0, typical, 1), -_LARGEST, _LARGEST)


def _by_units(scores: Scores, margins: ByPoint, mask: Mask) -> tuple[Classes, Float[Array, ""]]:
    """Sort the values into classes, from the smallest units up. Return the system's sign too.

    The least of several margins shows one in larger units only where that is negative, and the
    greatest only where it is positive.
    """
    sign = jnp.where(margins[jnp.abs(margins).argmax()] > 0, -1.0, 1.0)
    is_large = _far_below(sign * margins, mask, _UNLIKE)
    is_largest = _far_below(sign * margins, is_large, _UNLIKE_AMONG_LARGE)
    is_middle = _far_below(sign * margins, mask & ~is_large, _UNLIKE)
    is_largest = jnp.where(is_largest.any() | ~is_middle.any(), is_largest, is_large)
    is_large |= is_middle
    # Values near 0 are small in any units. Those of another margin lie another way.
    first, second = (matmul(1.0 * each, scores) for each in (is_largest, is_large & ~is_largest))
    is_apart = matmul(first, second) < _APART * jnp.sqrt((first**2).sum() * (second**2).sum())
    is_largest &= is_apart & (sign > 0)
    classes = jnp.stack([mask & ~is_large, is_large & ~is_largest, is_largest])
    return classes, sign


def _far_below(values: ByPoint, mask: Mask, factor: float) -> Mask:
    """Split the sizes where two exponential laws fit them best, if the large ones are negative."""
    values, count = values * mask, mask.sum(dtype=float)
    ordered = values[jnp.argsort(-jnp.abs(values))]
    large, next_size = jnp.arange(1, len(values) + 1, dtype=float), jnp.append(abs(ordered[1:]), 0)
    counts = jnp.stack([large, count - large])
    sums = jnp.stack([-ordered.cumsum(), lax.cumsum(next_size, reverse=True)])
    likelihood = (counts * (2 * jnp.log(counts) - jnp.log(sums))).sum(0)
    is_valid = ((ordered >= 0).cumsum() == 0) & (sums[1] > 0)
    split = jnp.where(is_valid, likelihood, -jnp.inf).argmax()
    is_clear = is_valid[split] & (sums[0, split] > factor * large[split] * next_size[split])
    return is_clear & (values < -next_size[split])
