"""Strata grown from evaluated points, by halving those that add most to the variance.

The points need not be uniform. Where they crowd at a feature they overstate a stratum's variance,
which only has it split sooner.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._numerics.arrays import (
    coarse,
    membership,
    normalised,
    ranks,
    ratio_or_zero,
    variance_fractions,
)
from .._sampling.rotation import Reflections, rotate_cube
from .._sampling.sample import Sample, effective_sample_size
from .._sampling.strata import Strata, can_bisect
from .basis import legendre

ByStratum = Float[np.ndarray, "strata outputs"]

_MAX_CUT_AXES = 10  # No affordable number of boxes follows a feature in more.
_DEGREE = 3  # The degree of the local polynomials that choose a cut.
_SPLIT_FRACTION = 0.3  # The fraction of the strata that each pass halves.
_INHERITED_POINTS = 1.0  # A stratum's variance starts as its parent's, worth this many points.
_LEAST_POINTS_TO_CUT = 3  # With fewer, one half would have no spread to go by.
_WIDTH_POWER = 0.75  # Wide axes are cut first, unless the values say otherwise.
# An input that acts only with others shows in the squared values, whose effects are the noisier.
_INTERACTION_WEIGHT = 0.3
# The ridge penalty on the slope of a relevant input. Others get far more, and so next to no slope.
_RIDGE = 0.003
# The search for neighbours compares all pairs, so it covers only this many of the first strata.
_MAX_COMPARED = 1_024


class Partition(NamedTuple):
    strata: Strata
    """The boxes, in the rotated cube."""
    spread: ByStratum
    """Each output's standard deviation in a stratum, with a margin for what its points missed."""
    trend: ByStratum
    """The variance of a plane through its points, nearly all of which a net cancels."""
    residual: ByStratum
    """The variance about that plane."""
    axes: Int[np.ndarray, "strata dim"]
    """The inputs' ranks by how much they move the values there."""
    active_inputs: float
    """The effective number of inputs that were cut."""


def influence(sample: Sample) -> Float[np.ndarray, " dim"]:
    """Score each input by its main effect on standardised values, and on their squares."""
    polynomials = legendre(sample.points.T, _DEGREE + 1)

    def main_effects(values: Float[np.ndarray, "outputs samples"]) -> Float[np.ndarray, " dim"]:
        weighted = (values - sample.mean_of(values)[:, None]) * sample.weights
        return normalised(((polynomials @ weighted.T) ** 2).sum(0), 0).sum(1)

    return main_effects(sample.values) + _INTERACTION_WEIGHT * main_effects(sample.values**2)


def grow_partition(
    sample: Sample, reflections: Reflections, wanted: Callable[[float], float], eps: float
) -> Partition:
    """Cut the rotated cube into boxes, for a standardised sample.

    `wanted` gives their number, from the effective number of inputs that have been cut so far.
    `eps` is the machine epsilon of the run's floats, which sets the narrowest box.
    """
    dim, is_rotated = sample.points.shape[1], reflections.any()
    rank = np.arange(dim) if is_rotated else ranks(influence(sample))
    chosen = np.argsort(rank)[:_MAX_CUT_AXES]
    points = rotate_cube(sample.points, reflections[::-1], np.dtype(float))
    tree = _Tree(points[:, chosen], sample.values.T)

    while True:
        can_cut = can_bisect(Strata(tree.lower, tree.upper), eps)
        cut_scores = np.where(can_cut, tree.score_cuts(), -1)
        can_split = (cut_scores.max(1) >= 0) & (tree.counts >= _LEAST_POINTS_TO_CUT)
        volume = tree.volume
        capacity = int(wanted(tree.active_inputs)) - len(volume)
        splits = min(math.ceil(_SPLIT_FRACTION * len(volume)), capacity, can_split.sum())
        if splits <= 0:
            break
        need = variance_fractions(volume[:, None] * tree.spread) + 1e-20 * volume
        neediest = np.argsort(-coarse(np.where(can_split, need, -1)), stable=True)[:splits]
        tree.halve(neediest, coarse(cut_scores[neediest]).argmax(1))

    shape = len(volume), dim
    lower, upper, axes = np.zeros(shape), np.ones(shape), np.tile(rank, (len(volume), 1))
    lower[:, chosen], upper[:, chosen] = tree.lower, tree.upper
    if not is_rotated:
        axes[:, chosen] = ranks(tree.relevance * np.sqrt(tree.upper - tree.lower))
    spread = tree.spread_beside_neighbours()
    return Partition(Strata(lower, upper), spread, *tree.local_planes(), axes, tree.active_inputs)


class _Tree:
    """The boxes so far, with the points that each holds."""

    def __init__(
        self,
        points: Float[np.ndarray, "samples axes"],
        values: Float[np.ndarray, "samples outputs"],
    ) -> None:
        axes, outputs = points.shape[1], values.shape[1]
        self.values, self.stratum = values, np.zeros(len(points), np.int32)
        self.lower, self.upper = np.zeros((1, axes)), np.ones((1, axes))
        self.local = points.copy()
        """Each point, with its stratum stretched to the unit cube."""
        self.polynomials = legendre(self.local, _DEGREE).transpose(1, 2, 0).copy()
        self.spread = self.inherited = np.zeros((1, outputs))
        """The standard deviation in each stratum, and that in its parent."""
        self.evidence = np.zeros(axes)
        """How clearly each input has moved the values, in standard deviations."""
        self._count()

    def _count(self) -> None:
        self.members = membership(self.stratum, len(self.lower))
        self.counts = np.bincount(self.stratum, minlength=len(self.lower))
        self.volume = (self.upper - self.lower).prod(1)

    @property
    def relevance(self) -> Float[np.ndarray, " axes"]:
        """About 1 for inputs that matter, and about 0 for others, once the evidence is clear."""
        return np.clip(4 * (self.evidence + 0.5) / (self.evidence.max() + 2), 0.02, 1) ** 2

    @property
    def active_inputs(self) -> float:
        return max(effective_sample_size(-np.log(self.upper - self.lower).sum(0)), 1)

    def totals(self, by_point: Float[np.ndarray, "samples ..."]) -> Float[np.ndarray, "strata ..."]:
        rows = by_point.reshape(len(by_point), -1)
        return (self.members @ rows).reshape(-1, *by_point.shape[1:])

    def centred(self, by_point: Float[np.ndarray, "samples columns"]) -> np.ndarray:
        return by_point - ratio_or_zero(self.totals(by_point), self.counts[:, None])[self.stratum]

    def score_cuts(self) -> Float[np.ndarray, "strata axes"]:
        """Update the spreads and the evidence, and score a cut of each stratum along each axis."""
        counts, residuals = self.counts[:, None], self.centred(self.values)
        squares, prior = self.totals(residuals**2), _INHERITED_POINTS * self.inherited**2
        self.spread = np.sqrt((squares + prior) / (np.maximum(counts - 1, 0) + _INHERITED_POINTS))

        # A stratum is cut for the output to whose variance it adds the greatest fraction.
        leading = normalised(self.volume[:, None] * ratio_or_zero(squares, counts), 0).argmax(1)
        signal = residuals[np.arange(len(residuals)), leading[self.stratum]]
        noise = squares[np.arange(len(squares)), leading][:, None]
        effects = self.totals(self.polynomials * signal[:, None, None])
        chi_square, varies = ratio_or_zero((effects**2).sum(2), noise), noise > 1e-12 * noise.max()
        excess = (varies * (chi_square - _DEGREE)).sum(0)
        self.evidence = np.maximum(self.evidence, excess / np.sqrt(2 * _DEGREE * varies.sum() + 1))
        return self.relevance * (chi_square + _DEGREE) * (self.upper - self.lower) ** _WIDTH_POWER

    def halve(self, strata: Int[np.ndarray, " cuts"], axes: Int[np.ndarray, " cuts"]) -> None:
        """Halve each of the `strata` along its axis. The upper halves become the last strata."""
        cuts, before = np.arange(len(strata)), len(self.lower)
        cut_of = np.full(before, -1)
        cut_of[strata] = cuts
        points = np.flatnonzero(cut_of[self.stratum] >= 0)
        cut = cut_of[self.stratum[points]]
        stretched = 2 * self.local[points, axes[cut]]
        is_upper: Bool[np.ndarray, " points"] = stretched >= 1
        in_half = stretched - is_upper
        self.local[points, axes[cut]] = in_half
        self.polynomials[points, axes[cut]] = legendre(in_half[None], _DEGREE)[:, 0].T
        self.stratum[points[is_upper]] = before + cut[is_upper]

        middle = (self.lower[strata, axes] + self.upper[strata, axes]) / 2
        parents = np.append(np.arange(before), strata)
        self.lower, self.upper = self.lower[parents], self.upper[parents]
        self.upper[strata, axes] = self.lower[before + cuts, axes] = middle
        self.inherited = np.where(cut_of[:, None] >= 0, self.spread, self.inherited)[parents]
        self._count()

    def local_planes(self) -> tuple[ByStratum, ByStratum]:
        """Fit a plane in each stratum. Return the variance that it explains, and the rest."""
        local, values, counts = self.centred(self.local), self.centred(self.values), self.counts
        gram = self.totals(local[:, :, None] * local[:, None])
        ridge = _RIDGE / self.relevance**2
        moments = self.totals(local[:, :, None] * values[:, None])
        slopes = np.linalg.solve(gram + np.diag(ridge), moments)
        fitted = np.einsum("pa,pao->po", local, slopes[self.stratum])
        sizes = gram.diagonal(axis1=1, axis2=2)
        freedom = np.maximum(counts - 1 - (sizes / (sizes + ridge)).sum(1), 0.5)
        residual = self.totals((values - fitted) ** 2) / freedom[:, None]
        whole = self.totals(values**2) / np.maximum(counts - 1, 1)[:, None]
        return np.maximum(whole - residual, 0), residual

    def spread_beside_neighbours(self) -> ByStratum:
        """Return the spreads, raised toward those of neighbouring strata.

        A jump in one stratum may clip a corner of the next, where no point has seen it.
        """
        some = slice(_MAX_COMPARED)
        volume = self.volume[some]
        reaches = (self.lower[some, None] <= self.upper[None, some]).all(2)
        touches = reaches & reaches.T & ~np.eye(len(volume), dtype=bool)
        # A small neighbour can spill into only a small part of a large stratum.
        exposure = touches * np.minimum(volume / volume[:, None], 1)
        beside = np.zeros_like(self.spread)
        beside[some] = (exposure[..., None] * self.spread[some] ** 2).max(1)
        extra = np.maximum(beside - self.inherited**2, 0) / np.maximum(self.counts, 1)[:, None]
        return np.sqrt(self.spread**2 + _INHERITED_POINTS * extra)
