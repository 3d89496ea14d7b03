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
import numpy as np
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

ByStratum = Float[Array, "strata outputs"]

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

    def totals(self, *by_point: Float[Array, "samples ..."]) -> list[Float[Array, "strata ..."]]:
        """Sum arrays over each stratum. One pass for all is quicker to compile, and to run."""
        rows = [each.reshape(len(each), -1) for each in by_point]
        sums = jax.ops.segment_sum(jnp.hstack(rows), self.owner, len(self.spread))
        parts = jnp.split(sums, np.cumsum([each.shape[1] for each in rows[:-1]]), axis=1)
        return [a.reshape(-1, *like.shape[1:]) for a, like in zip(parts, by_point, strict=True)]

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
    rank = ranks(jnp.fmax(influence(sample), 0))  # A NaN would share a rank, and so a cut.
    rank = jnp.where(is_rotated, jnp.arange(dim, dtype=jnp.int32), rank)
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

    def by_input(by_axis: Array, if_uncut: Array | int) -> Array:
        return jnp.where(rank[None] < len(chosen), by_axis.take(rank, 1, mode="clip"), if_uncut)

    strata = Strata(by_input(boxes.lower, 0), by_input(boxes.upper, is_used))
    widths = boxes.upper - boxes.lower
    local_rank = jax.vmap(ranks)(tree.relevance[None] * jnp.sqrt(widths))
    axes = jnp.where(is_rotated, rank[None], by_input(local_rank, rank[None]))
    count, trend, residual = _local_planes(tree, sample)
    spread = jnp.where(is_used, _beside_neighbours(tree, count), 0)
    return Partition(reflections, strata, spread, trend, residual, axes, _active_inputs(boxes))


def _active_inputs(boxes: Strata) -> Float[Array, ""]:
    cuts = jnp.where(boxes.volume[:, None] > 0, -jnp.log(boxes.upper - boxes.lower), 0).sum(0)
    return jnp.maximum(effective_sample_size(cuts), 1)


def _local_planes(
    tree: _Tree, sample: Sample
) -> tuple[Float[Array, "strata 1"], ByStratum, ByStratum]:
    """Fit a plane in each stratum. Return its points, and the variance that it takes and leaves."""
    owner, lower, widths = tree.owner, tree.boxes.lower, tree.boxes.upper - tree.boxes.lower
    mask = sample.mask[:, None].astype(float)
    both = jnp.hstack([ratio_or_zero(sample.points - lower[owner], widths[owner]), sample.values.T])
    count, sums = tree.totals(mask, mask * both)
    both, axes = mask * (both - ratio_or_zero(sums, count)[owner]), lower.shape[1]
    local, values = jnp.split(both, [axes], axis=1)
    products, squares = tree.totals(local[:, :, None] * both[:, None], values**2)
    gram, pull = jnp.split(products, [axes], axis=2)
    ridge = jnp.diag(_RIDGE / tree.relevance**2)[None]
    solved = jax.vmap(lambda a, b: cg(functools.partial(matmul, a), b, maxiter=2 * len(a))[0])(
        gram + ridge, pull
    )
    fitted = (local[..., None] * solved[owner]).sum(1)
    spent = (gram / (gram + ridge + 1e-30) * jnp.eye(len(ridge[0]))[None]).sum((1, 2))[:, None]
    freedom = jnp.maximum(count - 1 - spent, 0.5)
    residual = tree.totals((values - fitted) ** 2)[0] / freedom
    return count, jnp.maximum(squares / jnp.maximum(count - 1, 1) - residual, 0), residual


def _read(
    tree: _Tree, sample: Sample
) -> tuple[_Tree, Float[Array, "strata axes"], Bool[Array, " strata"]]:
    """Bring the spreads up to date. Return too how much each axis asks for a cut."""
    owner, lower, widths = tree.owner, tree.boxes.lower, tree.boxes.upper - tree.boxes.lower
    mask = sample.mask[:, None].astype(float)
    count, sums = tree.totals(mask, mask * sample.values.T)
    residuals = mask * (sample.values.T - ratio_or_zero(sums, count)[owner])
    (squares,) = tree.totals(residuals**2)
    prior = _INHERITED_POINTS * tree.inherited**2
    variance = (squares + prior) / (jnp.maximum(count - 1, 0) + _INHERITED_POINTS)

    # A stratum is cut for the output that it holds the greatest share of.
    leading = shares(tree.boxes.volume[:, None] * ratio_or_zero(squares, count), 0).argmax(1)
    signal = jnp.take_along_axis(residuals, leading[owner][:, None], axis=1)
    local = jnp.clip(ratio_or_zero(sample.points - lower[owner], widths[owner]), 0, 1)
    polynomials = jnp.stack(legendre_by_degree(local, _DEGREE)[1:], axis=2)
    noise, effects = tree.totals(signal**2, signal[..., None] * polynomials)
    by_degree = ratio_or_zero(effects**2, noise[..., None])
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


def _beside_neighbours(tree: _Tree, count: Float[Array, "strata 1"]) -> ByStratum:
    """A jump in one stratum may clip the next, unseen. So each inherits from its neighbours."""
    boxes = jax.tree.map(lambda side: side[:_MAX_COMPARED], tree.boxes)
    reaches, volume = (boxes.lower[:, None] <= boxes.upper[None]).all(2), boxes.volume
    touches = reaches & reaches.T & ~jnp.eye(len(volume), dtype=bool)
    # A small neighbour can spill into only a small part of a large stratum.
    exposure = touches * jnp.minimum(ratio_or_zero(volume[None], volume[:, None]), 1)
    beside = (exposure[..., None] * tree.spread[None, :_MAX_COMPARED] ** 2).max(1)
    beside = jnp.pad(beside, [(0, len(count) - len(beside)), (0, 0)])
    extra = jnp.maximum(beside - tree.inherited**2, 0)
    return jnp.sqrt(tree.spread**2 + _INHERITED_POINTS * extra / jnp.maximum(count, 1))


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
    slots = jnp.arange(len(lower), dtype=jnp.int32)
    parent = slots.at[upper_slot].set(slots, mode="drop")

    def with_halves(lower_half: Array, upper_half: Array) -> Array:
        return jnp.where((parent == slots)[:, None], lower_half, upper_half[parent])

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
