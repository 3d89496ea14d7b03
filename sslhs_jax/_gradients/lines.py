"""Random lines through the inputs' normal scores, and the weights of their crossings with jumps.

A line that grazes a jump has an unbounded weight. So lines come in families: along each of a few
learned directions, outward from the origin (rays), and in random directions. The families divide
every piece of a jump among them by how squarely they cross it, which is multiple importance
sampling (Veach and Guibas, 1995). Any directions, and any fractions of lines, are unbiased.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import Key
from .._inputs.base import REACH
from .._numerics.arrays import (
    AnyArray,
    matmul,
    namespace,
    normalised,
    ratio_or_zero,
    repeated,
    special,
)
from .._sampling.mixture import Mixture, log_sum_exp
from .._sampling.nets import net_points
from .._sampling.rotation import MAX_DIRECTIONS

Rows = Float[AnyArray, "lines dim"]
ByLine = Float[AnyArray, " lines"]
IsFree = Bool[np.ndarray, " dim"]

FRACTION_STEPS = 16
"""Each family's fraction of the lines is a multiple of 1 / 16, so a Sobol net gives it exactly."""
NODES = 5
"""The number of points at which a line is first evaluated: its two ends, and three between."""

_REACH = 5.5  # A standard normal has 4e-8 of its mass farther out.
# The nodes' times, from a random centre. Inner nodes that are closer hide fewer pairs of crossings
# in the bulk, and more in the long brackets at the ends.
_NODE_OFFSETS = (-np.inf, -1.7, 0, 1.7, np.inf)
_NODE_INSETS = (0, 0.1, 0.1, 0.1, 0)  # These keep the inner nodes off the ends.
_RAY_SPACING = 0.6  # A ray's nodes are closer, since its radius has a deviation of only 0.6 to 0.7.
_EM_STEPS = 8  # The fractions are then rounded to sixteenths, so they need not converge closely.
# Lines in random directions are noisy, so the balance heuristic scales their part by this factor.
_RANDOM_DISCOUNT = 0.05


class Lines(NamedTuple):
    """The points `origin + time * direction`, for unit directions orthogonal to their origins."""

    origin: Rows
    direction: Rows
    nodes: Float[AnyArray, "lines nodes"]
    """The times at which each line is first evaluated."""
    family: Int[AnyArray, " lines"]
    log_scale: ByLine
    power: ByLine
    """With `log_scale`, this defines `density`. It is 0 except on a ray, whose density is chi."""

    def at(self, line: Int[AnyArray, " count"], time: Float[AnyArray, " count"]) -> Rows:
        return self.origin[line] + time[:, None] * self.direction[line]

    def density(
        self, line: Int[AnyArray, " count"], times: Float[AnyArray, "count times"]
    ) -> Float[AnyArray, "count times"]:
        """Return the inputs' density at some times of a line, over the density of drawing it.

        That is `exp(log_scale) * time**power * exp(-time**2 / 2)`.
        """
        xp, log_scale, power = namespace(times), self.log_scale[line, None], self.power[line, None]
        return xp.exp(log_scale + power * xp.log(xp.where(power > 0, times, 1)) - times**2 / 2)


class Families(NamedTuple):
    """The families of lines: one for each orthonormal direction, then rays, then random ones."""

    directions: Float[AnyArray, "directions dim"]
    fraction: Float[AnyArray, " directions+2"]
    """The fraction of all lines that each family gets."""

    @staticmethod
    def unlearned(is_free: IsFree, fraction_of_rays: float = 0.0) -> "Families":
        """Return families that give all their lines to rays and random directions."""
        directions = np.eye(len(is_free))[np.flatnonzero(is_free)[:MAX_DIRECTIONS]]
        fraction = np.r_[0 * directions[:, 0], fraction_of_rays, 1 - fraction_of_rays]
        return Families(directions, fraction)

    def balance_weights(
        self, family: Int[AnyArray, " lines"], along: Rows, at: Rows, normals: Rows, is_free: IsFree
    ) -> ByLine:
        """Return the balance heuristic's weight for each crossing.

        A line of this `family` runs `along` a direction, and meets a jump with unit `normals` `at`
        a point. With c the squared cosine between a family's direction and the normal, the weight
        is c[family] / sum(fraction * c).
        """
        xp, cosines = namespace(normals), _squared_cosines(self.directions, at, normals, is_free)
        is_own = family[:, None] == xp.arange(len(self.fraction))[None]
        # Random lines divide their part again, by their own squared cosine, whose mean is 1 / dim.
        among = is_free.sum() * (along * normals).sum(1) ** 2
        own = (is_own * cosines).sum(1) * xp.where(is_own[:, -1], among, 1)
        return ratio_or_zero(own, matmul(cosines, self.fraction))


def fit_families(
    points: Rows, normals: Rows, weights: ByLine, is_free: IsFree, has_rays: bool
) -> Families:
    """Fit the families to weighted `points` on jumps, which have those unit `normals`.

    The directions are the normals' principal axes. The fractions are iterated, as mixture weights
    are in EM, toward the part of the weight that the balance heuristic gives each family.
    """
    xp, count = namespace(normals), min(is_free.sum(), MAX_DIRECTIONS)
    weighted = (xp.sqrt(weights)[:, None] * normals)[:, is_free]
    axes = xp.linalg.svd(weighted, full_matrices=False)[2][:count]
    directions = xp.where(is_free[None], axes[:, is_free.cumsum() - 1], 0)
    cosines = _squared_cosines(directions, points, normals, is_free)

    def update_fraction(fraction: AnyArray) -> AnyArray:
        return fraction * matmul(ratio_or_zero(weights, matmul(cosines, fraction)), cosines)

    equal = xp.asarray([1.0] * count + [has_rays, 1], float)
    fraction = repeated(update_fraction, equal, _EM_STEPS)
    # Random directions keep at least 1 / 16 of the lines, so that every jump can be crossed.
    ends = xp.round((FRACTION_STEPS - 1) * normalised(fraction, 0).cumsum()[:-1]) / FRACTION_STEPS
    return Families(directions, xp.diff(ends, prepend=0, append=1))


def draw_lines(
    families: Families,
    mixture: Mixture | None,
    key: Key,
    stream: AnyArray,
    numbers: Int[AnyArray, " lines"],
    scatter: Rows,
    is_free: IsFree,
) -> tuple[Lines, Rows]:
    """Return the lines with these `numbers`, and the random point that each passes through.

    Those points come from the `mixture`, or else are standard normal. One scrambled Sobol sequence
    gives both the points and the families. The uniform numbers in `scatter` give random directions.
    """
    xp, count = namespace(key, numbers), len(families.directions)
    starts, family = _draw_starts(families, mixture, key, stream, numbers)
    is_learned, is_ray = family[:, None] < count, family == count
    others = xp.where(is_ray[:, None], starts, _normal_scores(scatter)) * is_free[None]
    others /= xp.sqrt((others**2).sum(1, keepdims=True))
    directions = xp.where(is_learned, families.directions[xp.minimum(family, count - 1)], others)

    time, free = (starts * directions).sum(1), int(is_free.sum())
    origin = starts - time[:, None] * directions
    if mixture is None:
        # On a ray, time is the radius. It has a chi distribution, with its bulk near sqrt(free).
        middle, reach = xp.where(is_ray, free**0.5, 0), _REACH
        centre = (middle + time) / 2
        log_chi_constant = (1 - free / 2) * math.log(2) - math.lgamma(free / 2)
        log_scale = xp.where(is_ray, log_chi_constant, -math.log(2 * math.pi) / 2)
    else:
        middle, reach, centre = xp.zeros_like(time), REACH, time
        log_scale = -_log_integral(mixture, origin, directions)
    first, last = xp.where(is_ray, xp.maximum(middle - reach, 0), -reach), middle + reach
    offsets, insets = xp.array([[_NODE_OFFSETS], [_NODE_INSETS]])
    nodes = centre[:, None] + xp.where(is_ray, _RAY_SPACING, 1)[:, None] * offsets
    nodes = xp.clip(nodes, first[:, None] + insets, last[:, None] - insets)
    power = xp.where(is_ray, free - 1.0, 0)
    return Lines(origin, directions, nodes, family, log_scale, power), starts


def unit_rows(rows: Rows) -> Rows:
    """Scale each row to length 1 without overflow. A row that is 0 or not finite becomes 0."""
    xp = namespace(rows)
    largest = xp.where(xp.isnan(rows), np.inf, abs(rows)).max(1, keepdims=True)
    rows = xp.where(largest < np.inf, ratio_or_zero(rows, largest), 0)
    return ratio_or_zero(rows, xp.sqrt((rows**2).sum(1, keepdims=True)))


def _draw_starts(
    families: Families, mixture: Mixture | None, key: Key, stream: AnyArray, numbers: AnyArray
) -> tuple[Rows, Int[AnyArray, " lines"]]:
    """Return a random point and a family for each line. Sobol's first axis picks the family."""
    xp, (count, dim) = namespace(key, numbers), families.directions.shape
    if mixture is None:
        # A line does not depend on the start's coordinate along it. So the first direction's
        # coordinate hardly matters, and the other directions take the better Sobol axes.
        axes = np.r_[np.roll(np.arange(count), 1), count : count + dim * (count < dim)]
    else:
        axes = mixture.axes
    axes = xp.pad(1 + axes, (0, 1))[None]
    unit = net_points(key, stream, axes, 0 * numbers, numbers, jnp.result_type(float))
    family = (unit[:, -1:] > families.fraction.cumsum()[None, :-1]).sum(1, dtype=np.int32)
    if mixture is not None:
        return mixture.from_cube(unit[:, :-1])[0], family
    along, anywhere = xp.split(_normal_scores(unit[:, :-1]), [count], axis=1)
    if count == dim:
        return matmul(along, families.directions), family
    # Replace the components of `anywhere` in the learned directions by `along`.
    along -= matmul(anywhere, families.directions.T)
    return anywhere + matmul(along, families.directions), family


def _normal_scores(unit: Rows) -> Rows:
    """Invert the normal distribution function. `erfinv` is one JAX primitive, and `ndtri` 90."""
    return 2**0.5 * special(unit).erfinv(2 * unit - 1)


def _squared_cosines(
    directions: Float[AnyArray, "directions dim"], points: Rows, normals: Rows, is_free: IsFree
) -> Float[AnyArray, "lines families"]:
    """Return the squared cosine between each normal and each family's direction at its point.

    Random directions get their mean of 1 / dim, times `_RANDOM_DISCOUNT`.
    """
    xp, points = namespace(normals), points * is_free[None]
    of_rays = ratio_or_zero((points * normals).sum(1) ** 2, (points**2).sum(1))
    of_random = xp.full(len(points), _RANDOM_DISCOUNT / is_free.sum(), float)
    return xp.column_stack([matmul(normals, directions.T) ** 2, of_rays, of_random])


def _log_integral(mixture: Mixture, origin: Rows, direction: Rows) -> ByLine:
    """Return the log of the mixture's integral along each line, over the inputs' density at time 0.

    Each component's log density is a parabola in time, which three points determine.
    """
    xp, points = namespace(origin), [origin + time * direction for time in (-1, 0, 1)]
    before, at, after = xp.split(mixture.log_ratios(xp.vstack(points)), 3, axis=1)
    linear, curvature = (after - before) / 2, 1 - (before - 2 * at + after)
    each = at + linear**2 / (2 * curvature) + xp.log(2 * np.pi / curvature) / 2
    fraction = mixture.share[:, None]
    return log_sum_exp(xp.where(fraction > 0, each + xp.log(fraction), -np.inf))
