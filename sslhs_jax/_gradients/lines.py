"""Random lines through the inputs' normal scores, and what a crossing of one stands for.

A line that grazes a jump has an unbounded weight. So lines come in families: along each of a few
learned directions, outward from the origin, and in random directions. The families share out every
piece of a jump by how squarely they cross it, which is multiple importance sampling (Veach and
Guibas, 1995). Any directions and shares are unbiased.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import Key
from .._inputs.scores import REACH
from .._numerics.arrays import AnyArray, matmul, namespace, ratio_or_zero, repeated, shares, special
from .._sampling.mixture import Mixture, log_sum_exp
from .._sampling.nets import net_points
from .._sampling.rotation import MAX_DIRECTIONS

Rows = Float[AnyArray, "lines dim"]
ByLine = Float[AnyArray, " lines"]
IsFree = Bool[np.ndarray, " dim"]

SLOTS = 16
"""Shares are multiples of one in so many, so that a net gives each family its exact count."""
NODES = 5
"""The first probes of a line: its two ends, and three points between."""

_REACH = 5.5  # A standard normal has 4e-8 of its mass farther out.
_NODE_OFFSETS = (-np.inf, -1.7, 0, 1.7, np.inf)  # About a random point on the line.
_NODE_INSETS = (0, 0.1, 0.1, 0.1, 0)  # These keep the inner nodes off the ends.
_SHARING_ROUNDS = 8
_RESERVE = 0.05  # Random directions claim so much less than their due, since they are noisy.


class Lines(NamedTuple):
    """The points `origin + time * direction`."""

    origin: Rows
    direction: Rows
    nodes: Float[AnyArray, "lines nodes"]
    """The times of the first probes."""
    family: Int[AnyArray, " lines"]
    log_scale: ByLine
    power: ByLine

    def at(self, line: Int[AnyArray, " count"], time: Float[AnyArray, " count"]) -> Rows:
        return self.origin[line] + time[:, None] * self.direction[line]

    def density(
        self, line: Int[AnyArray, " count"], times: Float[AnyArray, "count times"]
    ) -> Float[AnyArray, "count times"]:
        """Return the inputs' density at some times of a line, over the density of drawing it."""
        xp, log_scale, power = namespace(times), self.log_scale[line, None], self.power[line, None]
        return xp.exp(log_scale + power * xp.log(xp.where(power > 0, times, 1)) - times**2 / 2)


class Bundle(NamedTuple):
    """The families: the orthonormal `directions`, then rays, then random directions."""

    directions: Float[AnyArray, "directions dim"]
    share: Float[AnyArray, " directions+2"]

    @staticmethod
    def blank(is_free: IsFree, share_of_rays: float = 0.0) -> "Bundle":
        directions = np.eye(len(is_free))[np.flatnonzero(is_free)[:MAX_DIRECTIONS]]
        return Bundle(directions, np.r_[0 * directions[:, 0], share_of_rays, 1 - share_of_rays])

    def factors(
        self, family: Int[AnyArray, " lines"], along: Rows, at: Rows, normals: Rows, is_free: IsFree
    ) -> ByLine:
        """Weight the crossings, `at` jumps with those unit `normals`, of lines that run `along`."""
        xp, cosines = namespace(normals), _squared_cosines(self.directions, at, normals, is_free)
        is_own = family[:, None] == xp.arange(len(self.share))[None]
        # Among random directions, the squared cosine shares it out again. Its mean is 1 / dim.
        among = is_free.sum() * (along * normals).sum(1) ** 2
        own = (is_own * cosines).sum(1) * xp.where(is_own[:, -1], among, 1)
        return ratio_or_zero(own, matmul(cosines, self.share))  # The balance heuristic.


def fit_bundle(
    points: Rows, normals: Rows, weights: ByLine, is_free: IsFree, has_rays: bool
) -> Bundle:
    """Take the principal axes of some unit normals, and give each family what it would claim."""
    xp, count = namespace(normals), min(is_free.sum(), MAX_DIRECTIONS)
    weighted = (xp.sqrt(weights)[:, None] * normals)[:, is_free]
    axes = xp.linalg.svd(weighted, full_matrices=False)[2][:count]
    directions = xp.where(is_free[None], axes[:, is_free.cumsum() - 1], 0)
    cosines = _squared_cosines(directions, points, normals, is_free)

    def share_again(share: AnyArray) -> AnyArray:
        return share * matmul(ratio_or_zero(weights, matmul(cosines, share)), cosines)

    share = repeated(share_again, xp.asarray([1.0] * count + [has_rays, 1], float), _SHARING_ROUNDS)
    # Random directions keep a slot, so that no jump is out of every line's reach.
    ends = xp.round((SLOTS - 1) * shares(share, 0).cumsum()[:-1]) / SLOTS
    return Bundle(directions, xp.diff(ends, prepend=0, append=1))


def draw_lines(
    bundle: Bundle,
    mixture: Mixture | None,
    key: Key,
    stream: AnyArray,
    numbers: Int[AnyArray, " lines"],
    scatter: Rows,
    is_free: IsFree,
) -> tuple[Lines, Rows]:
    """Return too the random point that each line was drawn through.

    Those points come from the `mixture`, or else are standard normal. With the families, they
    follow one scrambled Sobol sequence. The uniform numbers in `scatter` give random directions.
    """
    xp, count = namespace(key, numbers), len(bundle.directions)
    starts, family = _draw_starts(bundle, mixture, key, stream, numbers)
    is_learned, is_ray = family[:, None] < count, family == count
    others = xp.where(is_ray[:, None], starts, _normal_scores(scatter)) * is_free[None]
    others /= xp.sqrt((others**2).sum(1, keepdims=True))
    directions = xp.where(is_learned, bundle.directions[xp.minimum(family, count - 1)], others)

    time, free = (starts * directions).sum(1), int(is_free.sum())
    origin = starts - time[:, None] * directions
    if mixture is None:
        middle, reach = xp.where(is_ray, free**0.5, 0), _REACH
        centre = (middle + time) / 2
        of_chi = (1 - free / 2) * math.log(2) - math.lgamma(free / 2)
        log_scale = xp.where(is_ray, of_chi, -math.log(2 * math.pi) / 2)
    else:
        middle, reach, centre = xp.zeros_like(time), REACH, time
        log_scale = -_log_integral(mixture, origin, directions)
    first, last = xp.where(is_ray, xp.maximum(middle - reach, 0), -reach), middle + reach
    offsets, insets = xp.array([[_NODE_OFFSETS], [_NODE_INSETS]])
    nodes = centre[:, None] + xp.where(is_ray, 0.6, 1)[:, None] * offsets
    nodes = xp.clip(nodes, first[:, None] + insets, last[:, None] - insets)
    power = xp.where(is_ray, free - 1.0, 0)
    return Lines(origin, directions, nodes, family, log_scale, power), starts


def unit_rows(rows: Rows) -> Rows:
    """Scale each to length 1, whatever its size. One that is 0 or not finite becomes 0."""
    xp = namespace(rows)
    largest = xp.where(xp.isnan(rows), np.inf, abs(rows)).max(1, keepdims=True)
    rows = xp.where(largest < np.inf, ratio_or_zero(rows, largest), 0)
    return ratio_or_zero(rows, xp.sqrt((rows**2).sum(1, keepdims=True)))


def _draw_starts(
    bundle: Bundle, mixture: Mixture | None, key: Key, stream: AnyArray, numbers: AnyArray
) -> tuple[Rows, Int[AnyArray, " lines"]]:
    xp, (count, dim) = namespace(key, numbers), bundle.directions.shape
    if mixture is None:
        # The place along the first direction hardly matters, so the others take Sobol's best axes.
        axes = np.r_[np.roll(np.arange(count), 1), count : count + dim * (count < dim)]
    else:
        axes = mixture.axes
    axes = xp.append(1 + axes, 0)[None]
    unit = net_points(key, stream, axes, 0 * numbers, numbers, jnp.result_type(float))
    family = (unit[:, -1:] > bundle.share.cumsum()[None, :-1]).sum(1, dtype=np.int32)
    if mixture is not None:
        return mixture.from_cube(unit[:, :-1])[0], family
    along, anywhere = xp.split(_normal_scores(unit[:, :-1]), [count], axis=1)
    if count == dim:
        return matmul(along, bundle.directions), family
    along -= matmul(anywhere, bundle.directions.T)
    return anywhere + matmul(along, bundle.directions), family


def _normal_scores(unit: Rows) -> Rows:
    """In JAX this is one step, where `ndtri` is ninety."""
    return 2**0.5 * special(unit).erfinv(2 * unit - 1)


def _squared_cosines(
    directions: Float[AnyArray, "directions dim"], points: Rows, normals: Rows, is_free: IsFree
) -> Float[AnyArray, "lines families"]:
    xp, points = namespace(normals), points * is_free[None]
    of_rays = ratio_or_zero((points * normals).sum(1) ** 2, (points**2).sum(1))
    of_random = xp.full(len(points), _RESERVE / is_free.sum(), float)
    return xp.column_stack([matmul(normals, directions.T) ** 2, of_rays, of_random])


def _log_integral(mixture: Mixture, origin: Rows, direction: Rows) -> ByLine:
    """Of the mixture along each line, over the inputs' density at its origin.

    Each component's logarithm is a parabola in time, which three points fix.
    """
    xp, points = namespace(origin), [origin + time * direction for time in (-1, 0, 1)]
    before, at, after = xp.split(mixture.log_ratios(xp.vstack(points)), 3, axis=1)
    slope, curvature = (after - before) / 2, 1 - (before - 2 * at + after)
    each = at + slope**2 / (2 * curvature) + xp.log(2 * np.pi / curvature) / 2
    share = mixture.share[:, None]
    return log_sum_exp(xp.where(share > 0, each + xp.log(share), -np.inf))
