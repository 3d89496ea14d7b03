"""Strata grown from points that are paid for, by halving those that add most to the variance.

The points need not be uniform. Where they crowd at a feature they overstate a stratum's variance,
which only has it split sooner.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from .._numerics.ordering import coarse, ranks
from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero, shares, variance_shares
from .._polynomials.basis import legendre_by_degree
from .._sampling.rotation import Reflections, rotate_cube
from .._sampling.sample import Sample, effective_sample_size
from .._sampling.strata import Strata, can_bisect

_MAX_CUT_AXES = 10  # No affordable number of boxes follows a feature in more.
_DEGREE = 3  # Of the local polynomials that choose a cut.
_SPLIT_SHARE = 0.3  # Of the strata, in each pass.
_INHERITED_POINTS = 1.0  # A stratum's variance starts as its parent's, worth this many points.
_LEAST_POINTS_TO_CUT = 3
_WIDTH_POWER = 0.75  # Wide axes are cut first, unless the values say otherwise.
_INTERACTION_WEIGHT = 0.3
_RIDGE = 0.003  # For an input that matters. Others get far more, and so next to no slope.
_MAX_COMPARED = 1_024


class Partition(NamedTuple):
    reflections: Reflections
    strata: Strata
    """In the rotated cube."""
    spread: Float[Array, "strata outputs"]
    """Each output's standard deviation in a stratum, with a margin for what its points missed."""
    trend: Float[Array, "strata outputs"]
    """The variance of a plane through its points, nearly all of which a net cancels."""
    residual: Float[Array, "strata outputs"]
    """The variance about that plane."""
    axes: Int[Array, "strata dim"]
    """The inputs' ranks by how much they move the values there."""
    active_inputs: Float[Array, ""]
    """In effect, how many inputs were cut."""


class _Tree(NamedTuple):
    boxes: Strata
    spread: Float[Array, "strata outputs"]
    inherited: Float[Array, "strata outputs"]
    """The spread of each stratum's parent."""
    evidence: Float[Array, " axes"]
    """How clearly each input has moved the values, in standard deviations."""
    owner: Int[Array, " samples"]
    """The stratum of each point."""

    @property
    def relevance(self) -> Float[Array, " axes"]:
        """About 1 for inputs that matter, and about 0 for others, once the evidence is clear."""
        return jnp.clip(4 * (self.evidence + 0.5) / (self.evidence.max() + 2), 0.02, 1) ** 2


def influence(sample: Sample) -> Float[Array, " dim"]:
    """Score each input by its main effect on standardised values, and on their size."""
    polynomials = jnp.stack(legendre_by_degree(sample.points.T, _DEGREE + 1)[1:])

    def main_effects(values: Float[Array, "outputs samples"]) -> Float[Array, " dim"]:
        weighted = (values - sample.mean_of(values)[:, None]) * sample.weights[None]
        return shares((matmul(polynomials, weighted.T) ** 2).sum(0), 0).sum(1)

    return main_effects(sample.values) + _INTERACTION_WEIGHT * main_effects(sample.values**2)


def grow_partition(
    sample: Sample,
    reflections: Reflections,
    wanted: Callable[[Float[Array, ""]], Array],
    capacity: int,
) -> Partition:
    """Cut the rotated cube into boxes, for a standardised sample.

    `wanted` gives their number, from the effective number of inputs that have been cut so far.
    """
    (outputs, samples), dim = sample.values.shape, sample.points.shape[1]
    is_rotated = (reflections != 0).any()
    rank = jnp.where(is_rotated, jnp.arange(dim, dtype=jnp.int32), ranks(influence(sample)))
    chosen = jnp.argsort(rank)[:_MAX_CUT_AXES]
    sample = sample._replace(
        points=rotate_cube(sample.points, reflections, inverse=True)[:, chosen]
    )

    def one_pass(state: tuple[_Tree, Array]) -> tuple[_Tree, Array]:
        tree, pull, can_split = _read(state[0], sample)
        volume = tree.boxes.volume
        used = (volume > 0).sum(dtype=jnp.int32)
        most = jnp.minimum(wanted(_active_inputs(tree.boxes)), capacity)
        splits = jnp.minimum(jnp.ceil(_SPLIT_SHARE * used), most - used).astype(jnp.int32)
        need = variance_shares(volume[:, None] * tree.spread) + 1e-20 * volume
        order = jnp.argsort(-coarse(jnp.where(can_split, need, -1)))
        place = jnp.zeros(capacity, jnp.int32).at[order].set(jnp.arange(capacity, dtype=jnp.int32))
        upper_slot = jnp.where(can_split & (place < splits), used + place, capacity)
        # The last pass finds nothing left to split, and has read the newest strata.
        passes_left = (state[1] - 1) * (upper_slot < capacity).any()
        return _halve(tree, sample.points, coarse(pull).argmax(1), upper_slot), passes_left

    none, owner = jnp.zeros((capacity, outputs)), jnp.zeros(samples, jnp.int32)
    root = _Tree(
        Strata.whole_cube(len(chosen), capacity), none, none, jnp.zeros(len(chosen)), owner
    )
    passes = jnp.int32(4 + math.log(capacity, 1 + _SPLIT_SHARE))
    tree = lax.while_loop(lambda state: state[1] > 0, one_pass, (root, passes))[0]

    boxes, is_used = tree.boxes, tree.boxes.volume[:, None] > 0
    strata = Strata(
        jnp.zeros((capacity, dim)).at[:, chosen].set(boxes.lower),
        (jnp.ones((capacity, dim)) * is_used).at[:, chosen].set(boxes.upper),
    )
    widths = boxes.upper - boxes.lower
    local_rank = jax.vmap(ranks)(tree.relevance[None] * jnp.sqrt(widths))
    axes = jnp.tile(rank, (capacity, 1))
    axes = jnp.where(is_rotated, axes, axes.at[:, chosen].set(local_rank))
    spread = jnp.where(is_used, _beside_neighbours(tree, sample), 0)
    trend, residual = _local_planes(tree, sample)
    return Partition(reflections, strata, spread, trend, residual, axes, _active_inputs(boxes))


def _active_inputs(boxes: Strata) -> Float[Array, ""]:
    cuts = jnp.where(boxes.volume[:, None] > 0, -jnp.log(boxes.upper - boxes.lower), 0).sum(0)
    return jnp.maximum(effective_sample_size(cuts), 1)


def _local_planes(
    tree: _Tree, sample: Sample
) -> tuple[Float[Array, "strata outputs"], Float[Array, "strata outputs"]]:
    """Fit a plane in each stratum. Return the variance that it takes, and that it leaves."""
    owner, lower, widths = tree.owner, tree.boxes.lower, tree.boxes.upper - tree.boxes.lower
    mask = sample.mask[:, None].astype(float)

    def total(by_point: Float[Array, "samples ..."]) -> Float[Array, "strata ..."]:
        return jax.ops.segment_sum(by_point, owner, len(lower))

    count = total(mask)
    local = ratio_or_zero(sample.points - lower[owner], widths[owner])
    local, values = (
        mask * (a - ratio_or_zero(total(mask * a), count)[owner]) for a in (local, sample.values.T)
    )
    gram, pull = (total(local[:, :, None] * each[:, None]) for each in (local, values))
    ridge = jnp.diag(_RIDGE / tree.relevance**2)[None]
    solved = jax.vmap(lambda a, b: cg(functools.partial(matmul, a), b, maxiter=2 * len(a))[0])(
        gram + ridge, pull
    )
    fitted = (local[..., None] * solved[owner]).sum(1)
    spent = (gram / (gram + ridge + 1e-30) * jnp.eye(len(ridge[0]))[None]).sum((1, 2))[:, None]
    freedom = jnp.maximum(count - 1 - spent, 0.5)
    residual = total((values - fitted) ** 2) / freedom
    return jnp.maximum(total(values**2) / jnp.maximum(count - 1, 1) - residual, 0), residual


def _read(
    tree: _Tree, sample: Sample
) -> tuple[_Tree, Float[Array, "strata axes"], Bool[Array, " strata"]]:
    """Bring the spreads up to date. Return too how much each axis asks for a cut."""
    owner, lower, widths = tree.owner, tree.boxes.lower, tree.boxes.upper - tree.boxes.lower
    mask = sample.mask[:, None].astype(float)

    def total(by_point: Float[Array, "samples ..."]) -> Float[Array, "strata ..."]:
        return jax.ops.segment_sum(by_point, owner, len(lower))

    count = total(mask)
    residuals = mask * (
        sample.values.T - ratio_or_zero(total(mask * sample.values.T), count)[owner]
    )
    squares = total(residuals**2)
    prior = _INHERITED_POINTS * tree.inherited**2
    variance = (squares + prior) / (jnp.maximum(count - 1, 0) + _INHERITED_POINTS)

    # A stratum is cut for the output that it holds the greatest share of.
    leading = shares(tree.boxes.volume[:, None] * ratio_or_zero(squares, count), 0).argmax(1)
    signal = jnp.take_along_axis(residuals, leading[owner][:, None], axis=1)
    local = jnp.clip(ratio_or_zero(sample.points - lower[owner], widths[owner]), 0, 1)
    polynomials = jnp.stack(legendre_by_degree(local, _DEGREE)[1:], axis=2)
    noise = total(signal**2)
    by_degree = ratio_or_zero(total(signal[..., None] * polynomials) ** 2, noise[..., None])
    chi_square, varies = by_degree.sum(2), noise > 1e-12 * noise.max()
    excess = jnp.where(varies, chi_square - _DEGREE, 0).sum(0)
    evidence = jnp.maximum(tree.evidence, excess / jnp.sqrt(2.0 * _DEGREE * varies.sum() + 1))

    tree = tree._replace(spread=jnp.sqrt(variance), evidence=evidence)
    allowed = can_bisect(tree.boxes)
    pull = tree.relevance[None] * (chi_square + _DEGREE) * widths**_WIDTH_POWER
    return (
        tree,
        jnp.where(allowed, pull, -1),
        allowed.any(1) & (count[:, 0] >= _LEAST_POINTS_TO_CUT),
    )


def _beside_neighbours(tree: _Tree, sample: Sample) -> Float[Array, "strata outputs"]:
    """A jump in one stratum may clip the next, unseen. So each inherits from its neighbours."""
    boxes = jax.tree.map(lambda side: side[:_MAX_COMPARED], tree.boxes)
    reaches, volume = (boxes.lower[:, None] <= boxes.upper[None]).all(2), boxes.volume
    touches = reaches & reaches.T & ~jnp.eye(len(volume), dtype=bool)
    # A small neighbour can spill into only a small part of a large stratum.
    exposure = touches * jnp.minimum(ratio_or_zero(volume[None], volume[:, None]), 1)
    beside = (exposure[..., None] * tree.spread[None, :_MAX_COMPARED] ** 2).max(1)
    extra = jnp.maximum(
        jnp.zeros_like(tree.spread).at[:_MAX_COMPARED].set(beside) - tree.inherited**2, 0
    )
    count = jax.ops.segment_sum(sample.mask.astype(float), tree.owner, len(tree.spread))
    return jnp.sqrt(tree.spread**2 + _INHERITED_POINTS * extra / jnp.maximum(count, 1)[:, None])


def _halve(
    tree: _Tree,
    points: Float[Array, "samples axes"],
    axis: Int[Array, " strata"],
    upper_slot: Int[Array, " strata"],
) -> _Tree:
    """A stratum whose `upper_slot` lies past the last stays whole."""
    lower, upper, owner = tree.boxes.lower, tree.boxes.upper, tree.owner
    splits, middle = (upper_slot < len(lower))[:, None], (lower + upper) / 2
    is_cut = splits & (jnp.arange(lower.shape[1])[None] == axis[:, None])

    def with_halves(lower_half: Array, upper_half: Array) -> Array:
        return lower_half.at[upper_slot].set(upper_half, mode="drop")

    boxes = Strata(
        with_halves(lower, jnp.where(is_cut, middle, lower)),
        with_halves(jnp.where(is_cut, middle, upper), upper),
    )
    moves = (is_cut[owner] & (points >= middle[owner])).any(1)
    return tree._replace(
        boxes=boxes,
        spread=with_halves(tree.spread, tree.spread),
        inherited=with_halves(jnp.where(splits, tree.spread, tree.inherited), tree.spread),
        owner=jnp.where(moves, upper_slot[owner], owner),
    )
