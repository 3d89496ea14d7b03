"""Steps 1 and 2: a pilot sample, and then probes that choose which strata to halve."""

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
    ratio_or_zero,
    shares,
    standardise,
    variance_shares,
)
from ..._numerics.error_bars import Estimate
from ..._polynomials import legendre_by_degree
from ..._quadrature.record import Index
from ..._sampling.strata import Strata, can_bisect
from ..._workarounds.platforms import computed_once
from .sums import RATE, Sums, sibling_error

# The two most unlike points seen in a stratum. They keep a rare event from being forgotten.


class Extremes(NamedTuple):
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
        points = jnp.where(admitted[:, None], other.points, self.points)
        values = jnp.where(admitted[None], other.values, self.values)
        return Extremes.among(
            jnp.concatenate([self.points, points]), jnp.concatenate([self.values, values], axis=1)
        )

    @property
    def half_range(self) -> Float[Array, "*strata outputs"]:
        return jnp.abs(self.values[..., 0] / 2 - self.values[..., 1] / 2)


# Step 1: one net over the whole cube shows which inputs matter, and how well a net does alone.

_ORDER = 4
_INTERACTION_WEIGHT = 0.3
_NEGLIGIBLE = 0.05  # As a share of the strongest input's influence.


class Pilot(NamedTuple):
    influence: Float[Array, "dim outputs"]
    """In proportion to each input's first-order Sobol variance, with some for its interactions."""
    effective_size: Float[Array, " outputs"]
    """In effect, how many points carry the variance. They are few for a peak or a rare event."""
    spread: Float[Array, " outputs"]
    extremes: Extremes

    @staticmethod
    def of(
        points: Float[Array, "samples dim"],
        values: Float[Array, "outputs samples"],
        mask: Bool[Array, " samples"],
    ) -> "Pilot":
        values = jnp.where(mask[None], values, values[:, :1])
        deviations, _, scale = standardise(values)
        count = mask.sum(dtype=values.dtype)

        def centre(rows: Float[Array, "outputs samples"]) -> Float[Array, "outputs samples"]:
            return jnp.where(mask[None], rows - rows.sum(1, keepdims=True) / count, 0)

        centred = centre(deviations)
        variance_shares = shares(centred**2, 1)
        basis = jnp.stack(legendre_by_degree(points.T, _ORDER)[1:])
        main = shares((matmul(basis, centred.T) ** 2).sum(0), 0)
        # An input that acts only through others still moves the size of the deviations.
        indirect = shares((matmul(basis[:2], centre(variance_shares).T) ** 2).sum(0), 0)
        return Pilot(
            main + _INTERACTION_WEIGHT * indirect,
            ratio_or_zero(variance_shares.sum(1), (variance_shares**2).sum(1)),
            scale * jnp.sqrt((centred**2).sum(1) / count),
            Extremes.among(points, values),
        )

    def joined(self, earlier: "Pilot", is_first: Bool[Array, ""]) -> "Pilot":
        both = Pilot(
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
        return jnp.minimum(0.01 + relative**2 / (relative**2 + 1), 1)

    @property
    def matters(self) -> Float[Array, " dim"]:
        """1 for the inputs that do, and 0 for the others."""
        is_strong = self._relative_influence() > _NEGLIGIBLE
        return is_strong.any(1, where=self.spread[None] > 0).astype(float)

    def _relative_influence(self) -> Float[Array, "dim outputs"]:
        strongest = self.influence.max(0, keepdims=True)
        return jnp.where(strongest > 0, ratio_or_zero(self.influence, strongest), 1)


def read_net(sums: Sums) -> tuple[Estimate, Float[Array, " outputs"]]:
    """Return the pilot's estimate, the best until final nets are done, and a quarter's error."""
    sixteenths = sums.sixteenths()
    error = _quarter_error(sixteenths)
    stderr = jnp.maximum(error / 4 ** (RATE / 2), sibling_error(sixteenths, 2) / 2**0.5)
    return Estimate(sums.origin[0] + sixteenths.mean(1), stderr, jnp.full_like(error, 0.2)), error


def _quarter_error(sixteenths: Float[Array, "outputs 16"]) -> Float[Array, " outputs"]:
    """Estimate the error of a quarter of the pilot's net, from its parts of three sizes."""
    errors = [
        sibling_error(sixteenths, parts) * (parts / 28 * (4 / parts) ** RATE) ** 0.5
        for parts in (4, 8, 16)
    ]
    return norm(jnp.stack(errors), 0)


# A probe is a small net in and around a stratum. It guides the design, and is in no estimate.

_MARGIN = 0.07
_FACE_ZONE = 0.1
_LINEAR_SHARE = 0.02  # Of a linear trend's variance, a net leaves about this much.
_PARENT_SHARE = 0.06
_EXTREME_SHARE = 0.05
_INHERITED_EFFECT = 0.4


class Findings(NamedTuple):
    """What is known of a stratum."""

    spread: Float[Array, "*strata outputs"]
    """The root of the variance that a net cannot cancel."""
    half_error: Float[Array, "*strata outputs"]
    """The error of half a probe."""
    effects: Float[Array, "*strata dim"]
    """Each input's share of the local Sobol variances."""
    extremes: Extremes


class Stratum(NamedTuple):
    box: Strata
    findings: Findings

    @staticmethod
    def empty(dim: int, outputs: int) -> "Stratum":
        by_axis, by_output = jnp.zeros(dim), jnp.zeros(outputs)
        findings = Findings(by_output, by_output, by_axis, Extremes.none(dim, outputs))
        return Stratum(Strata(by_axis, by_axis), findings)


def place_probe(
    net: Float[Array, "samples dim"],
    box: Strata,
    reach: Float[Array, ""],
) -> tuple[Float[Array, "samples dim"], Float[Array, "samples dim"]]:
    """Return the points, and their places in the box. They crowd toward its faces.

    The cube's own faces hide the inputs' tails, so there they go as near as `reach`.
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


def read_probe(
    stratum: Stratum,
    relevance: Float[Array, "dim outputs"],
    points: Float[Array, "samples dim"],
    local: Float[Array, "samples dim"],
    values: Float[Array, "outputs samples"],
) -> Stratum:
    """Fit a quadratic in each input by projection, and blend in what the parent knew."""
    deviations, _, scale = standardise(values)
    centred = deviations - deviations.mean(1, keepdims=True)
    linear, quadratic = _unit_rows(local.T), _unit_rows((local.T - 0.5) ** 2)
    slopes, curvatures = matmul(linear, centred.T), matmul(quadratic, centred.T)

    variance = (centred**2).mean(1)
    residual = ((centred - matmul((relevance * slopes).T, linear)) ** 2).mean(1)
    spread = scale * jnp.sqrt(jnp.minimum(residual, variance) + _LINEAR_SHARE * variance)
    effects = shares(shares(relevance * (slopes**2 + curvatures**2), 0).sum(1), 0)

    parent, own = stratum.findings, Extremes.among(points, values)
    lower, upper = _widen(stratum.box)
    within = (lower[None] <= parent.extremes.points) & (parent.extremes.points <= upper[None])
    extremes = own.joined(parent.extremes, within.all(1))
    missed = 2 * _EXTREME_SHARE**0.5 * (extremes.half_range - own.half_range)
    findings = Findings(
        jnp.maximum(spread, jnp.maximum(_PARENT_SHARE**0.5 * parent.spread, missed)),
        scale * _half_error(centred),
        shares((1 - _INHERITED_EFFECT) * effects + _INHERITED_EFFECT * parent.effects, 0),
        extremes,
    )
    return Stratum(stratum.box, findings)


def _widen(box: Strata) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
    """Overlap the neighbours, or a jump that only clips a corner would go unseen."""
    margin = _MARGIN * (box.upper - box.lower)
    return jnp.maximum(box.lower - margin, 0), jnp.minimum(box.upper + margin, 1)


def _unit_rows(rows: Float[Array, "dim samples"]) -> Float[Array, "dim samples"]:
    centred = rows - rows.mean(1, keepdims=True)
    return ratio_or_zero(centred, jnp.sqrt((centred**2).sum(1, keepdims=True)))


def _half_error(centred: Float[Array, "outputs samples"]) -> Float[Array, " outputs"]:
    a, b, c, d = centred.reshape(len(centred), 4, -1).mean(2).T
    halves, quarters = (a + b - c - d) ** 2 / 8, ((a - b) ** 2 + (c - d) ** 2) / 4
    return jnp.sqrt((halves + quarters / 2**RATE) / 2)


# Step 2: halve the strata that add most to the variance, many in a round.

_EFFECT_AFTER_CUT = 0.4
_WIDTH_POWER = 0.25


class Packed(NamedTuple):
    """A stratum as it is stored. One row is moved several times faster than its many fields."""

    row: Float[Array, "*strata numbers"]
    priority: Float[Array, "*strata outputs+1"]
    """Its part of each output's error, and then its score when nothing has been seen."""

    @staticmethod
    def of(stratum: Stratum) -> "Packed":
        box = stratum.box
        # Where nothing has been seen, keep looking, in the largest strata first.
        blind_score = jnp.where(can_bisect(box).any(), 1e-20 * box.volume, -1)
        priority = jnp.append(box.volume * stratum.findings.spread, blind_score)
        return Packed(ravel_pytree(stratum)[0], priority)

    def stratum(self, dim: int) -> Stratum:
        return ravel_pytree(Stratum.empty(dim, len(self.priority) - 1))[1](self.row)


class Exploration(NamedTuple):
    """A round's probe 2k takes the lower half of parent k, and probe 2k + 1 the upper."""

    strata: Packed
    parents: Int[Array, " splits"]
    """The slots of the strata that most need halving, in order."""

    @staticmethod
    def start(findings: Findings, slots: int, splits: int) -> "Exploration":
        dim, outputs = len(findings.effects), len(findings.spread)
        root = Packed.of(Stratum(Strata(jnp.zeros(dim), jnp.ones(dim)), findings))
        strata = jax.tree.map(
            lambda first, others: jnp.tile(others, (slots, 1)).at[0].set(first),
            root,
            Packed.of(Stratum.empty(dim, outputs)),
        )
        return Exploration(strata, jnp.zeros(splits, jnp.int32))

    def next_stratum(self, dim: int, probe: Index, is_root: Bool[Array, ""]) -> Stratum:
        """Return the stratum for one of the round's probes, with what it inherits."""
        slot = self.parents[probe >> 1]
        parent = jax.tree.map(lambda field: field[slot], self.strata).stratum(dim)
        is_cut = (jnp.arange(dim) == _axis_to_cut(parent)) & ~is_root
        return _half(parent, is_cut, is_upper=probe & 1 == 1)

    def after_round(
        self, probed: Packed, mask: Bool[Array, " probes"], used: Index
    ) -> "Exploration":
        """Store the new strata, where `used` slots were filled, and choose the next parents."""
        unused = used + jnp.arange(len(self.parents), dtype=jnp.int32)
        slots = jnp.stack([self.parents, unused], axis=1).ravel()
        slots = jnp.where(mask, slots, len(self.strata.row))
        strata = jax.tree.map(
            lambda all_, new: all_.at[slots].set(new, mode="drop"), self.strata, probed
        )
        errors, blind_scores = strata.priority[:, :-1], strata.priority[:, -1]
        scores = jnp.where(blind_scores < 0, -1, variance_shares(errors) + blind_scores)
        return Exploration(strata, lax.top_k(coarse(scores), len(self.parents))[1])


def _axis_to_cut(stratum: Stratum) -> Index:
    box = stratum.box
    pull = (stratum.findings.effects + 1e-12) * (box.upper - box.lower) ** _WIDTH_POWER
    return first_largest(jnp.where(can_bisect(box), pull, -1))


def _half(parent: Stratum, is_cut: Bool[Array, " dim"], is_upper: Bool[Array, ""]) -> Stratum:
    box, findings = parent
    middle = (box.lower + box.upper) / 2
    lower = jnp.where(is_cut & is_upper, middle, box.lower)
    upper = jnp.where(is_cut & ~is_upper, middle, box.upper)
    effects = shares(findings.effects * jnp.where(is_cut, _EFFECT_AFTER_CUT, 1), 0)
    return Stratum(Strata(lower, upper), findings._replace(effects=effects))
