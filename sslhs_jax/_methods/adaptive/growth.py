"""Strata grown from points that are already paid for, with no probes and so with no more rounds."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.ordering import coarse
from ..._numerics.scaling import ratio_or_zero, standardise, variance_shares
from ..._polynomials.basis import legendre_by_degree
from ..._sampling.strata import Strata, can_bisect
from ..._workarounds.batching import only_if
from .budget import Attempt
from .design import Design, in_strata, whole_cube

MOST_GROWN = 1_024

_DEGREE = 3
_SPLIT_SHARE = 0.25
_INHERITED_POINTS = 1.0  # A stratum's variance starts as its parent's, worth this many points.
_EVEN_SHARE = 0.15
_MOST_UNEVEN, _MOST_LEFT = 0.55, 0.05
_COMPARED_AXES = 8


class Pool(NamedTuple):
    """Within any stratum that holds them, the weighted points are uniform."""

    points: Float[Array, "samples dim"]
    values: Float[Array, "outputs samples"]
    weights: Float[Array, " samples"]
    """0 on padding."""


class Tree(NamedTuple):
    boxes: Strata
    spread: Float[Array, "strata outputs"]
    inherited: Float[Array, "strata outputs"]
    """The spread of each stratum's parent."""
    whole: Float[Array, " outputs"]
    """The spread over the cube."""
    evidence: Float[Array, " dim"]
    """How clearly each input has moved the values, in standard deviations."""
    owner: Int[Array, " samples"]
    """The stratum of each point of the pool."""

    @staticmethod
    def root(slots: int, dim: int, outputs: int, samples: int) -> "Tree":
        none, owner = jnp.zeros((slots, outputs)), jnp.zeros(samples, jnp.int32)
        return Tree(Strata.whole_cube(dim, slots), none, none, none[0], jnp.zeros(dim), owner)

    @property
    def relevance(self) -> Float[Array, " dim"]:
        """About 1 for inputs that matter, and about 0 for others, once the evidence is clear."""
        return jnp.clip(4 * (self.evidence + 0.5) / (self.evidence.max() + 2), 0.02, 1) ** 2


def grow(tree: Tree, pool: Pool, wanted: Int[Array, ""], is_rotated: Bool[Array, ""]) -> Tree:
    """Halve the strata that add most to the variance, many in a pass, until there are `wanted`."""
    is_live, slots = pool.weights > 0, len(tree.spread)
    deviations, _, scale = standardise(jnp.where(is_live[None], pool.values, pool.values[:, :1]))
    pool = pool._replace(values=deviations)

    def one_pass(_: int, tree: Tree) -> Tree:
        tree, pull, can_split = _read(tree, pool, scale, is_rotated)
        volume = tree.boxes.volume
        used = (volume > 0).sum(dtype=jnp.int32)
        splits = jnp.minimum(jnp.ceil(_SPLIT_SHARE * used).astype(jnp.int32), wanted - used)
        need = variance_shares(volume[:, None] * tree.spread) + 1e-20 * volume
        order = jnp.argsort(-coarse(jnp.where(can_split, need, -1)))
        rank = jnp.zeros(slots, jnp.int32).at[order].set(jnp.arange(slots, dtype=jnp.int32))
        upper_slot = jnp.where(can_split & (rank < splits), used + rank, slots)
        return _halve(tree, pool.points, coarse(pull).argmax(1), upper_slot)

    # The last pass finds nothing left to split, and reads the newest strata.
    return lax.fori_loop(0, 2 + int(math.log(slots, 1 + _SPLIT_SHARE)), one_pass, tree)


def design_of(tree: Tree, attempt: Attempt, must_split: Bool[Array, ""]) -> Design:
    """Strata pay if they take out nearly all variance, or gather it in a few of them."""
    volume, spread = tree.boxes.volume[:, None], tree.spread
    widths = tree.boxes.upper - tree.boxes.lower
    cells, effects = jnp.asarray(attempt.final_cells), tree.relevance[None] * jnp.sqrt(widths)
    split = in_strata(tree.boxes, spread, effects, _EVEN_SHARE, cells)

    relative = ratio_or_zero(spread, spread.max(0, keepdims=True))
    mean_square = (volume * relative**2).sum(0)
    left = ratio_or_zero((volume * relative).sum(0) ** 2, mean_square)
    left = jnp.minimum(
        left / _MOST_UNEVEN, ratio_or_zero((volume * spread).sum(0), tree.whole) ** 2 / _MOST_LEFT
    )
    pays = left.sum() <= (mean_square > 0).sum()
    typical, nets = spread.max(0) * jnp.sqrt(mean_square), jnp.asarray(attempt.whole_nets)
    whole = whole_cube(tree.relevance, typical, nets, cells, len(volume))
    splits = must_split | (pays & ((volume > 0).sum() > 1))
    return jax.tree.map(lambda a, b: jnp.where(splits, a, b), split, whole)


def _read(
    tree: Tree, pool: Pool, scale: Float[Array, " outputs"], is_rotated: Bool[Array, ""]
) -> tuple[Tree, Float[Array, "strata dim"], Bool[Array, " strata"]]:
    """Bring the spreads up to date. Return too how much each axis asks for a cut."""
    owner, (lower, upper) = tree.owner, (tree.boxes.lower, tree.boxes.upper)

    def total(by_point: Float[Array, "samples ..."]) -> Float[Array, "strata ..."]:
        return jax.ops.segment_sum(by_point, owner, len(lower))

    share = ratio_or_zero(pool.weights, total(pool.weights)[owner])[:, None]
    count = ratio_or_zero(total(share), total(share**2))
    residuals = pool.values.T - total(share * pool.values.T)[owner]
    own = total(share * residuals**2)
    # A rotation is never exact, so a jump in one stratum clips the next, often unseen.
    expected = only_if(is_rotated, _with_neighbours, tree, tree.inherited)
    inherited = _INHERITED_POINTS * (expected / scale[None]) ** 2
    variance = (count * own + inherited) / (jnp.maximum(count - 1, 0) + _INHERITED_POINTS)

    # A stratum is cut for the output that it holds the greatest share of.
    leading = ratio_or_zero(own, (tree.boxes.volume[:, None] * own).sum(0)[None]).argmax(1)
    signal = share * jnp.take_along_axis(residuals, leading[owner][:, None], axis=1)
    local = ratio_or_zero(pool.points - lower[owner], (upper - lower)[owner])
    basis = jnp.stack(legendre_by_degree(jnp.clip(local, 0, 1), _DEGREE)[1:], axis=2)
    noise = total(signal**2)
    chi_square = ratio_or_zero((total(signal[..., None] * basis) ** 2).sum(2), noise)
    varies = noise > 1e-12 * noise.max()
    excess = jnp.where(varies, chi_square - _DEGREE, 0).sum(0)
    evidence = jnp.maximum(tree.evidence, excess / jnp.sqrt(2.0 * _DEGREE * varies.sum() + 1))

    spread = scale[None] * jnp.sqrt(variance)
    whole = jnp.maximum(tree.whole, spread[0] * (tree.boxes.volume[0] == 1))
    tree = tree._replace(spread=spread, whole=whole, evidence=evidence)
    allowed = can_bisect(tree.boxes)
    pull = tree.relevance[None] * (chi_square + _DEGREE) * (upper - lower) ** 0.75
    return tree, jnp.where(allowed, pull, -1), allowed.any(1) & (count[:, 0] > 2.5)


def _with_neighbours(tree: Tree) -> Float[Array, "strata outputs"]:
    """Raise each inherited spread to the greatest among the strata that touch on the first axes."""
    boxes = jax.tree.map(lambda side: side[:MOST_GROWN, :_COMPARED_AXES], tree.boxes)
    reaches = (boxes.lower[:, None] <= boxes.upper[None]).all(2)
    is_used = tree.boxes.volume[:MOST_GROWN] > 0
    touches = (
        reaches & reaches.T & is_used[:, None] & is_used[None] & ~jnp.eye(len(is_used), dtype=bool)
    )
    beside = jnp.where(touches[..., None], tree.spread[None, :MOST_GROWN], 0).max(1)
    return tree.inherited.at[:MOST_GROWN].max(beside)


def _halve(
    tree: Tree,
    points: Float[Array, "samples dim"],
    axis: Int[Array, " strata"],
    upper_slot: Int[Array, " strata"],
) -> Tree:
    """A stratum whose `upper_slot` lies past the last stays whole."""
    lower, upper, owner = tree.boxes.lower, tree.boxes.upper, tree.owner
    splits = (upper_slot < len(lower))[:, None]
    is_cut, middle = (
        splits & (jnp.arange(lower.shape[1])[None] == axis[:, None]),
        (lower + upper) / 2,
    )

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
