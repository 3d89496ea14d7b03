"""Steps 1 and 2 of `sj.Adaptive`: a pilot sample, then probes that choose the strata to halve.

The pilot is one net over the whole cube. It shows which inputs matter, and how well a net does
without strata. A probe is a small net in and around one stratum. It guides the design, and enters
no estimate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import (
    coarse,
    first_largest,
    matmul,
    norm,
    normalised,
    ratio_or_zero,
    standardise,
    variance_fractions,
)
from ..._numerics.error_bars import Estimate
from ..._polynomials import legendre_by_degree
from ..._quadrature.record import Index
from ..._sampling.strata import Strata, can_bisect
from ..._workarounds.platforms import computed_once
from .sums import RATE, Sums, sibling_error


class Extremes(NamedTuple):
    """The two points of a stratum whose values differ most.

    A stratum passes them on to its halves, so that a rare event is not forgotten.
    """

    points: Float[Array, "*strata 2 dim"]
    values: Float[Array, "*strata outputs 2"]

    @staticmethod
    def none(dim: int, outputs: int) -> "Extremes":
        return Extremes(jnp.zeros((2, dim)), jnp.zeros((outputs, 2)))

    @staticmethod
    def among(
        points: Float[Array, "samples dim"], values: Float[Array, "outputs samples"]
    ) -> "Extremes":
        """Take the point furthest from the mean, and the one furthest from that.

        For one output, these have the least and the greatest value.
        """
        deviations, _, _ = standardise(values)
        centred = deviations - deviations.mean(1, keepdims=True)
        weights = ratio_or_zero(jnp.ones(()), (centred**2).sum(1, keepdims=True))
        first = first_largest((weights * centred**2).sum(0))
        second = first_largest((weights * (centred - centred[:, first][:, None]) ** 2).sum(0))
        chosen = jnp.stack([first, second])
        return Extremes(points[chosen], values[:, chosen])

    def joined(self, other: "Extremes", admitted: Bool[Array, " 2"]) -> "Extremes":
        """Return the extremes among these two points and the `admitted` ones of `other`."""
        points = jnp.where(admitted[:, None], other.points, self.points)
        values = jnp.where(admitted[None], other.values, self.values)
        return Extremes.among(
            jnp.concatenate([self.points, points]), jnp.concatenate([self.values, values], axis=1)
        )

    @property
    def half_range(self) -> Float[Array, "*strata outputs"]:
        return jnp.abs(self.values[..., 0] / 2 - self.values[..., 1] / 2)


# Step 1: the pilot.

_ORDER = 4  # The degree of the polynomials that measure each input's main effect.
_INTERACTION_WEIGHT = 0.3  # The weight of an input's interactions, beside its main effect.
_NEGLIGIBLE = 0.05  # As a fraction of the strongest input's influence.
_LEAST_RELEVANCE = 0.01  # An input that the pilot saw nothing of may yet matter in some stratum.
_PILOT_DOF = 5  # The degrees of freedom that the pilot's error bar is taken to have.


class PilotNet(NamedTuple):
    influence: Float[Array, "dim outputs"]
    """Each input's fraction of the main effects, plus a smaller term for its interactions."""
    effective_size: Float[Array, " outputs"]
    """The effective number of points that carry the variance: few for a peak or a rare event."""
    spread: Float[Array, " outputs"]
    """The standard deviation."""
    extremes: Extremes

    @staticmethod
    def of(
        points: Float[Array, "samples dim"],
        values: Float[Array, "outputs samples"],
        mask: Bool[Array, " samples"],
    ) -> "PilotNet":
        values = jnp.where(mask[None], values, values[:, :1])
        deviations, _, scale = standardise(values)
        count = mask.sum(dtype=values.dtype)

        def centre(rows: Float[Array, "outputs samples"]) -> Float[Array, "outputs samples"]:
            return jnp.where(mask[None], rows - rows.sum(1, keepdims=True) / count, 0)

        centred = centre(deviations)
        by_point = normalised(centred**2, 1)
        basis = jnp.stack(legendre_by_degree(points.T, _ORDER)[1:])
        main = normalised((matmul(basis, centred.T) ** 2).sum(0), 0)
        # An input that acts only through interactions still affects the squared deviations.
        indirect = normalised((matmul(basis[:2], centre(by_point).T) ** 2).sum(0), 0)
        return PilotNet(
            main + _INTERACTION_WEIGHT * indirect,
            ratio_or_zero(by_point.sum(1), (by_point**2).sum(1)),
            scale * jnp.sqrt((centred**2).sum(1) / count),
            Extremes.among(points, values),
        )

    def joined(self, earlier: "PilotNet", is_first: Bool[Array, ""]) -> "PilotNet":
        """Pool this round of the pilot with the `earlier` ones, unless it `is_first`."""
        both = PilotNet(
            self.influence + earlier.influence,
            self.effective_size + earlier.effective_size,
            jnp.maximum(self.spread, earlier.spread),
            self.extremes.joined(earlier.extremes, jnp.ones(2, bool)),
        )
        return jax.tree.map(lambda new, joined: jnp.where(is_first, new, joined), self, both)

    @property
    def relevance(self) -> Float[Array, "dim outputs"]:
        """About 1 for inputs that matter, and 0 for others, whose local fits would be noise."""
        relative = self._relative_influence() / _NEGLIGIBLE
        return jnp.minimum(_LEAST_RELEVANCE + relative**2 / (relative**2 + 1), 1)

    @property
    def matters(self) -> Float[Array, " dim"]:
        """1 for an input that has a notable influence on some output, and 0 for the others."""
        is_strong = self._relative_influence() > _NEGLIGIBLE
        return is_strong.any(1, where=self.spread[None] > 0).astype(float)

    def _relative_influence(self) -> Float[Array, "dim outputs"]:
        strongest = self.influence.max(0, keepdims=True)
        return jnp.where(strongest > 0, ratio_or_zero(self.influence, strongest), 1)


def pilot_estimate(sums: Sums) -> tuple[Estimate, Float[Array, " outputs"]]:
    """Return the pilot's estimate, and the standard error of a quarter of its net."""
    sixteenths = sums.sixteenths()
    error = _quarter_error(sixteenths)
    stderr = jnp.maximum(error / 4 ** (RATE / 2), sibling_error(sixteenths, 2) / 2**0.5)
    mean = sums.origin[0] + sixteenths.mean(1)
    return Estimate(mean, stderr, jnp.full_like(error, 1 / _PILOT_DOF)), error


def _quarter_error(sixteenths: Float[Array, "outputs 16"]) -> Float[Array, " outputs"]:
    """Estimate the error of a quarter of the pilot's net from its 4, 8 and 16 equal parts.

    Each variance is scaled to the size of a quarter, and weighted by its pairs of parts, of which
    there are 2 + 4 + 8 = 14.
    """
    errors = [
        sibling_error(sixteenths, parts) * (parts / 28 * (4 / parts) ** RATE) ** 0.5
        for parts in (4, 8, 16)
    ]
    return norm(jnp.stack(errors), 0)


# Step 2: probing one stratum.

_MARGIN = 0.07  # A probe reaches this fraction of its stratum's width beyond each face.
_FACE_ZONE = 0.1  # At a face of the cube, points within this fraction of the width move closer.
_LINEAR_FRACTION = 0.02  # A net leaves about this fraction of a linear trend's variance.
_PARENT_FRACTION = 0.06  # A stratum keeps at least this fraction of its parent's variance.
# If inherited extremes widen the range that a probe saw by d, the variance is at least this * d².
_EXTREME_FRACTION = 0.05
_INHERITED_EFFECT = 0.4  # The weight of the parent's `effects` in those of a stratum.


class LocalStatistics(NamedTuple):
    """What a stratum's probe, and those of its ancestors, have shown of the model."""

    spread: Float[Array, "*strata outputs"]
    """The root of the variance that a net cannot cancel."""
    half_error: Float[Array, "*strata outputs"]
    """The standard error of the mean over half of the probe."""
    effects: Float[Array, "*strata dim"]
    """Each input's fraction of the local Sobol variances."""
    extremes: Extremes


class Stratum(NamedTuple):
    box: Strata
    statistics: LocalStatistics

    @staticmethod
    def empty(dim: int, outputs: int) -> "Stratum":
        by_axis, by_output = jnp.zeros(dim), jnp.zeros(outputs)
        statistics = LocalStatistics(by_output, by_output, by_axis, Extremes.none(dim, outputs))
        return Stratum(Strata(by_axis, by_axis), statistics)


def place_probe(
    net: Float[Array, "samples dim"],
    box: Strata,
    reach: Float[Array, ""],
) -> tuple[Float[Array, "samples dim"], Float[Array, "samples dim"]]:
    """Map a net into the widened box. Return the points, and their coordinates within that box.

    The smoothstep 3u² - 2u³ crowds the points toward the faces, where jumps clip corners. The faces
    of the cube are the inputs' tails, so there the points go closer still, down to about `reach`.
    """
    lower, upper = _widen(box)
    net, lower, upper, width = net.T, lower[:, None], upper[:, None], (upper - lower)[:, None]
    local = net**2 * (3 - 2 * net)
    is_low = local < 0.5
    inset = jnp.minimum(local, 1 - local)
    info = jnp.finfo(net.dtype)
    deep = width * inset * jnp.minimum(inset / _FACE_ZONE, 1) ** 4
    deep += jnp.minimum(reach, width / 100) * (1 + net)  # Points stay distinct.
    distance = jnp.where(jnp.where(is_low, lower == 0, upper == 1), deep, width * inset)
    points = jnp.where(is_low, lower + distance, upper - distance)
    return computed_once(lambda: jnp.clip(points, info.tiny, 1 - info.epsneg)).T, local.T


def fit_probe(
    stratum: Stratum,
    relevance: Float[Array, "dim outputs"],
    points: Float[Array, "samples dim"],
    local: Float[Array, "samples dim"],
    values: Float[Array, "outputs samples"],
) -> Stratum:
    """Fit a quadratic in each input by projection, and blend in the parent's statistics."""
    deviations, _, scale = standardise(values)
    centred = deviations - deviations.mean(1, keepdims=True)
    linear, quadratic = _unit_rows(local.T), _unit_rows((local.T - 0.5) ** 2)
    trends, curvatures = matmul(linear, centred.T), matmul(quadratic, centred.T)

    variance = (centred**2).mean(1)
    residual = ((centred - matmul((relevance * trends).T, linear)) ** 2).mean(1)
    spread = scale * jnp.sqrt(jnp.minimum(residual, variance) + _LINEAR_FRACTION * variance)
    effects = normalised(normalised(relevance * (trends**2 + curvatures**2), 0).sum(1), 0)

    parent, own = stratum.statistics, Extremes.among(points, values)
    lower, upper = _widen(stratum.box)
    within = (lower[None] <= parent.extremes.points) & (parent.extremes.points <= upper[None])
    extremes = own.joined(parent.extremes, within.all(1))
    missed = 2 * _EXTREME_FRACTION**0.5 * (extremes.half_range - own.half_range)
    statistics = LocalStatistics(
        jnp.maximum(spread, jnp.maximum(_PARENT_FRACTION**0.5 * parent.spread, missed)),
        scale * _half_error(centred),
        normalised((1 - _INHERITED_EFFECT) * effects + _INHERITED_EFFECT * parent.effects, 0),
        extremes,
    )
    return Stratum(stratum.box, statistics)


def _widen(box: Strata) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
    """Overlap the neighbours, or a jump that only clips a corner would go unseen."""
    margin = _MARGIN * (box.upper - box.lower)
    return jnp.maximum(box.lower - margin, 0), jnp.minimum(box.upper + margin, 1)


def _unit_rows(rows: Float[Array, "dim samples"]) -> Float[Array, "dim samples"]:
    """Centre each row, and scale it to length 1."""
    centred = rows - rows.mean(1, keepdims=True)
    return ratio_or_zero(centred, jnp.sqrt((centred**2).sum(1, keepdims=True)))


def _half_error(centred: Float[Array, "outputs samples"]) -> Float[Array, " outputs"]:
    """Estimate the error of half a probe, from the gaps between its halves and its quarters."""
    a, b, c, d = centred.reshape(len(centred), 4, -1).mean(2).T
    halves, quarters = (a + b - c - d) ** 2 / 8, ((a - b) ** 2 + (c - d) ** 2) / 4
    return jnp.sqrt((halves + quarters / 2**RATE) / 2)


# Step 2: halving the strata that add most to the variance, many in each round.

_EFFECT_AFTER_CUT = 0.4  # Halving a stratum along an input multiplies its effect by this.
_LEAST_EFFECT = 1e-6  # If the pilot saw no variance, this makes all inputs matter alike.
_WIDTH_POWER = 0.25  # The choice of an axis leans toward wide sides, by this power of the width.


class PackedStratum(NamedTuple):
    """A `Stratum` flattened to one row, which XLA moves several times faster than many fields."""

    row: Float[Array, "*strata numbers"]
    priority: Float[Array, "*strata outputs+1"]
    """Volume * spread for each output, then a fallback score that is -1 if it cannot be halved."""

    @staticmethod
    def of(stratum: Stratum) -> "PackedStratum":
        box = stratum.box
        # The tiny fallback decides only where no variance was seen: the largest goes first.
        fallback_score = jnp.where(can_bisect(box).any(), 1e-20 * box.volume, -1)
        priority = jnp.append(box.volume * stratum.statistics.spread, fallback_score)
        return PackedStratum(ravel_pytree(stratum)[0], priority)

    def stratum(self, dim: int) -> Stratum:
        return ravel_pytree(Stratum.empty(dim, len(self.priority) - 1))[1](self.row)


class Exploration(NamedTuple):
    """The strata so far, and those that the next round halves.

    That round's probe 2k takes the lower half of parent k, and probe 2k + 1 the upper half.
    """

    strata: PackedStratum
    parents: Int[Array, " splits"]
    """The indices of the strata that most need halving, in order."""

    @staticmethod
    def start(pilot: PilotNet, capacity: int, splits: int) -> "Exploration":
        """Start from the whole cube, with the pilot's statistics."""
        dim, outputs = pilot.influence.shape
        effects = normalised(normalised(pilot.influence, 0).sum(1) + _LEAST_EFFECT / dim, 0)
        statistics = LocalStatistics(pilot.spread, jnp.zeros(outputs), effects, pilot.extremes)
        root = PackedStratum.of(Stratum(Strata(jnp.zeros(dim), jnp.ones(dim)), statistics))
        strata = jax.tree.map(
            lambda first, others: jnp.tile(others, (capacity, 1)).at[0].set(first),
            root,
            PackedStratum.of(Stratum.empty(dim, outputs)),
        )
        return Exploration(strata, jnp.zeros(splits, jnp.int32))

    def next_stratum(self, dim: int, probe: Index, is_root: Bool[Array, ""]) -> Stratum:
        """Return the half of a parent that `probe` samples, with the statistics it inherits."""
        index = self.parents[probe >> 1]
        parent = jax.tree.map(lambda field: field[index], self.strata).stratum(dim)
        is_cut = (jnp.arange(dim) == _axis_to_cut(parent)) & ~is_root
        return _half(parent, is_cut, is_upper=probe & 1 == 1)

    def after_round(
        self, probed: PackedStratum, mask: Bool[Array, " probes"], used: Index
    ) -> "Exploration":
        """Store the probed halves, and choose the next parents.

        A lower half replaces its parent, and the upper halves follow the `used` strata.
        """
        unused = used + jnp.arange(len(self.parents), dtype=jnp.int32)
        indices = jnp.stack([self.parents, unused], axis=1).ravel()
        indices = jnp.where(mask, indices, len(self.strata.row))
        strata = jax.tree.map(
            lambda all_, new: all_.at[indices].set(new, mode="drop"), self.strata, probed
        )
        errors, fallback_scores = strata.priority[:, :-1], strata.priority[:, -1]
        scores = jnp.where(fallback_scores < 0, -1, variance_fractions(errors) + fallback_scores)
        return Exploration(strata, lax.top_k(coarse(scores), len(self.parents))[1])


def _axis_to_cut(stratum: Stratum) -> Index:
    box = stratum.box
    scores = (stratum.statistics.effects + 1e-12) * (box.upper - box.lower) ** _WIDTH_POWER
    return first_largest(jnp.where(can_bisect(box), scores, -1))


def _half(parent: Stratum, is_cut: Bool[Array, " dim"], is_upper: Bool[Array, ""]) -> Stratum:
    box, statistics = parent
    middle = (box.lower + box.upper) / 2
    lower = jnp.where(is_cut & is_upper, middle, box.lower)
    upper = jnp.where(is_cut & ~is_upper, middle, box.upper)
    effects = normalised(statistics.effects * jnp.where(is_cut, _EFFECT_AFTER_CUT, 1), 0)
    return Stratum(Strata(lower, upper), statistics._replace(effects=effects))
