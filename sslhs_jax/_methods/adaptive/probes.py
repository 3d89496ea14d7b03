"""A probe is a small net in and around a stratum. It guides the design, and is in no estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.arrays import matmul
from ..._numerics.scaling import ratio_or_zero, shares, standardise
from ..._sampling.strata import Strata
from ..._workarounds.platforms import computed_once
from .extremes import Extremes
from .sums import RATE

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
