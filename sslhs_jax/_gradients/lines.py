"""Random lines through the inputs' normal scores, and what a crossing of one stands for.

A line that grazes a jump has an unbounded weight. So lines come in families: along each of a few
learned directions, outward from the origin, and in random directions. The families share out every
piece of a jump by how squarely they cross it, which is multiple importance sampling (Veach and
Guibas, 1995). Any directions and shares are unbiased.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._inputs.scores import REACH
from .._numerics.arrays import matmul
from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.mixture import Mixture
from .._sampling.nets import net_points
from .._sampling.rotation import MAX_DIRECTIONS, reflections_onto, rotate
from .._sampling.streams import quick_uniform

Rows = Float[Array, "lines dim"]

SLOTS = 16
"""Shares are multiples of one in so many, so that a net gives each family its exact count."""

_REACH = 5.5  # A standard normal has 4e-8 of its mass farther out.
_INNER_NODES = np.array([-1.7, 0, 1.7])  # About the start, which shifts them at random.
_SHARING_ROUNDS = 8
_RESERVE = 0.05  # Random directions claim so much less than their due, since they are noisy.


class Lines(NamedTuple):
    """The points `origin + time * direction`."""

    origin: Rows
    direction: Rows
    nodes: Float[Array, "lines nodes"]
    """The times of the first probes."""
    family: Int[Array, " lines"]
    log_scale: Float[Array, " lines"]
    power: Float[Array, " lines"]

    def density(self, time: Float[Array, "..."]) -> Float[Array, "..."]:
        """Of one line: the inputs' density at a time, over the density of drawing the line."""
        spread = self.power * jnp.log(jnp.where(self.power > 0, time, 1))
        return jnp.exp(self.log_scale + spread - time**2 / 2)


class Bundle(NamedTuple):
    """The families: the `directions`, then rays, then random directions."""

    directions: Float[Array, "directions dim"]
    share: Float[Array, " directions+2"]

    @staticmethod
    def blank(dim: int) -> "Bundle":
        count = min(dim, MAX_DIRECTIONS)
        return Bundle(jnp.eye(count, dim), jnp.zeros(count + 2).at[-1].set(1))

    def part(
        self,
        line: Lines,
        point: Float[Array, " dim"],
        normal: Float[Array, " dim"],
        is_free: Bool[np.ndarray, " dim"],
    ) -> Float[Array, ""]:
        """Return the factor on a crossing of one line, at a jump with that unit `normal`."""
        own = self._claims(_squared_cosines(self.directions, point, normal, is_free))[line.family]
        # Among random directions, the squared cosine shares it out again. Its mean is 1 / dim.
        among = is_free.sum() * (line.direction * normal).sum() ** 2
        is_random = line.family == len(self.share) - 1
        return ratio_or_zero(own, self.share[line.family]) * jnp.where(is_random, among, 1)

    def _claims(self, squared_cosines: Float[Array, "*rows families"]) -> Array:
        """The balance heuristic."""
        share = jnp.broadcast_to(self.share, squared_cosines.shape)
        return shares(share * squared_cosines, -1)


def fit_bundle(
    points: Rows,
    normals: Rows,
    weights: Float[Array, " lines"],
    is_free: Bool[np.ndarray, " dim"],
    has_rays: bool,
) -> Bundle:
    """Take the principal axes of some unit normals, and give each family what it would claim."""
    blank, weights = Bundle.blank(len(is_free)), shares(weights, 0)
    axes = jnp.linalg.svd(jnp.sqrt(weights)[:, None] * normals, full_matrices=False)[2]
    directions = unit_rows(jnp.where(is_free[None], axes[: len(blank.directions)], 0))
    cosines = jnp.vectorize(
        functools.partial(_squared_cosines, directions, is_free=is_free), signature="(d),(d)->(f)"
    )(points, normals)

    def share_again(_: int, share: Array) -> Array:
        return matmul(weights, Bundle(directions, share)._claims(cosines))

    equal = jnp.ones_like(blank.share).at[-2].set(has_rays)
    share = lax.fori_loop(0, _SHARING_ROUNDS, share_again, equal)
    # Random directions keep a slot, so that no jump is out of every line's reach.
    ends = jnp.round((SLOTS - 1) * share.cumsum()).at[-1].set(SLOTS)
    return Bundle(directions, jnp.diff(ends, prepend=0) / SLOTS)


def draw_starts(
    bundle: Bundle, mixture: Mixture | None, key: Key, stream: Array, numbers: Int[Array, " lines"]
) -> tuple[Rows, Int[Array, " lines"]]:
    """Return a point on each line, and its family, from one scrambled Sobol sequence."""
    count, dim = bundle.directions.shape
    # The place along the first direction hardly matters, so the others take Sobol's best axes.
    axes = jnp.arange(dim).at[:count].set(jnp.roll(jnp.arange(count), 1))
    axes = jnp.append(1 + (axes if mixture is None else mixture.axes), 0)
    unit = net_points(
        key, stream, axes[None], jnp.zeros_like(numbers), numbers, jnp.result_type(float)
    )
    family = (unit[:, -1:] > bundle.share.cumsum()[None, :-1]).sum(1, dtype=jnp.int32)
    if mixture is None:
        return rotate(ndtri(unit[:, :-1]), reflections_onto(bundle.directions)), family
    return mixture.from_cube(unit[:, :-1])[0], family


def headings(
    bundle: Bundle,
    starts: Rows,
    family: Int[Array, " lines"],
    key: Key,
    stream: Array,
    is_free: Bool[np.ndarray, " dim"],
) -> Rows:
    """Return the direction that each line's family gives it."""
    count, family_ = len(bundle.directions), family[:, None]
    scattered = ndtri(quick_uniform(key, stream, *starts.shape))
    others = jnp.where(family_ == count, starts, scattered)
    chosen = jnp.where(family_ < count, bundle.directions[jnp.minimum(family, count - 1)], others)
    return unit_rows(jnp.where(is_free[None], chosen, 0))


def lines_through(
    bundle: Bundle,
    mixture: Mixture | None,
    starts: Rows,
    directions: Rows,
    family: Int[Array, " lines"],
    free: int,
) -> Lines:
    """Starts are drawn from the `mixture`, or else are standard normal. `free` inputs may move."""
    time = (starts * directions).sum(1)
    origin, is_ray = starts - time[:, None] * directions, family == len(bundle.directions)
    if mixture is None:
        middle, reach = jnp.where(is_ray, free**0.5, 0), _REACH
        centre = (middle + time) / 2
        of_chi = (1 - free / 2) * math.log(2) - math.lgamma(free / 2)
        log_scale = jnp.where(is_ray, of_chi, -math.log(2 * math.pi) / 2)
    else:
        middle, reach, centre = jnp.zeros_like(time), REACH, time
        log_scale = -_log_integral(mixture, origin, directions)
    first, last = jnp.where(is_ray, jnp.maximum(middle - reach, 0), -reach), middle + reach
    inner = centre[:, None] + jnp.where(is_ray, 0.6, 1)[:, None] * _INNER_NODES[None]
    inner = jnp.clip(inner, first[:, None] + 0.1, last[:, None] - 0.1)
    nodes = jnp.column_stack([first, inner, last])
    return Lines(origin, directions, nodes, family, log_scale, jnp.where(is_ray, free - 1.0, 0))


def unit_rows(rows: Float[Array, "*rows dim"]) -> Float[Array, "*rows dim"]:
    """Scale each to length 1, whatever its size. One that is 0 or not finite becomes 0."""
    rows = jnp.where(jnp.isfinite(rows).all(-1, keepdims=True), rows, 0)
    rows = ratio_or_zero(rows, jnp.abs(rows).max(-1, keepdims=True))
    return ratio_or_zero(rows, jnp.sqrt((rows**2).sum(-1, keepdims=True)))


def _squared_cosines(
    directions: Float[Array, "directions dim"],
    point: Float[Array, " dim"],
    normal: Float[Array, " dim"],
    is_free: Bool[np.ndarray, " dim"],
) -> Float[Array, " families"]:
    outward = unit_rows(jnp.where(is_free, point, 0))
    return jnp.append(
        matmul(jnp.vstack([directions, outward]), normal) ** 2, _RESERVE / is_free.sum()
    )


def _log_integral(mixture: Mixture, origin: Rows, direction: Rows) -> Float[Array, " lines"]:
    """Of the mixture along each line, over the inputs' density at its origin.

    Each component's logarithm is a parabola in time, which three points fix.
    """
    before, at, after = (mixture.log_ratios(origin + time * direction) for time in (-1, 0, 1))
    slope, curvature = (after - before) / 2, 1 - (before - 2 * at + after)
    each = at + slope**2 / (2 * curvature) + jnp.log(2 * jnp.pi / curvature) / 2
    share = mixture.share[:, None]
    return logsumexp(jnp.where(share > 0, each + jnp.log(share), -jnp.inf), axis=0)
