"""From a rule to its mean and error. Every floor under an error bar is here.

`over_the_cube`, `steadied` and `deviation_of` also take JAX's arrays, for `sj.Sobol`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._numerics.arrays import (
    AnyArray,
    matmul,
    namespace,
    norm,
    normalised,
    ratio_or_zero,
    standardise,
)
from .._numerics.error_bars import Estimate
from .._sampling.sample import SKETCH_SIZE, Sample, effective_sample_size
from .._sampling.strata import grid_error
from .control_variate import ControlVariate, FitSummary
from .rule import PROBES, Rule
from .sums import NetSums

RATE = 1.5
"""A net's variance is taken to fall as this power of its size, as it does at a jump in a plane."""
MISS_FRACTION = 0.3
"""A feature that no point of the block hit is taken to have this fraction of one point's weight."""

# Nets get at most one degree of freedom for this many points of each, or two if that is more. A
# small net confounds whole interactions with its mean.
_TINY_NET = 7
_CONFOUNDED_FRACTION = 0.3
"""The least error of a confounded net, as a fraction of plain sampling's.

It covers a pair of inputs with 9% of the variance at 32 points.
"""
# `steadied` expects an error to fall as a power of the size: this multiple of the power so far.
_QUICKENING = 1.5
# A stratum whose net saw a constant is given this fraction of the variance that was expected there.
_FLAT_FRACTION = 0.3
# A biased fit's least error, as a fraction of its held-out residuals' error under plain sampling.
_IN_SAMPLE_FRACTION = 0.8
# What a fit is taken to miss in tails without probes, in the model's standard deviations.
_UNPROBED_MISS = 0.04
_UNSEEN_KINK = 10
"""n points may all miss a kink over 1 / n of the inputs, whose height is about this over n."""
# The least error with a control variate, in machine epsilons of the model's standard deviation.
_CONTROL_ROUNDING = 16
_CONTRADICTION, _NOTICEABLE = 20, 0.02
"""A miss contradicts a fit if it is over 20 typical residuals and 0.02 standard deviations."""


class CheckedEstimate(NamedTuple):
    estimate: Estimate
    is_contradicted: Bool[np.ndarray, " outputs"]
    """Whether some point shows a feature that the surrogate lacks."""
    fit: FitSummary | None = None

    @staticmethod
    def blank(outputs: int) -> "CheckedEstimate":
        estimate, fit = Estimate(*np.zeros((3, outputs))), FitSummary.of(None, outputs)
        return CheckedEstimate(estimate, np.zeros(outputs, bool), fit)

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays to save, which docs/development/format.md describes."""
        fit = self.fit._asdict() if self.fit else {}
        return self.estimate._asdict() | {"is_contradicted": self.is_contradicted} | fit

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "CheckedEstimate":
        estimate = Estimate(*(arrays[name].astype(float) for name in Estimate._fields))
        fit = None
        if "share" in arrays:
            fit = FitSummary(*(arrays[name] for name in FitSummary._fields))
        return CheckedEstimate(estimate, arrays["is_contradicted"], fit)


def over_the_cube(
    sums: NetSums, counts: AnyArray, residuals: Sample, deviation: AnyArray, dim: int
) -> Estimate:
    """Average nets over the whole cube, and limit the error bar's degrees of freedom.

    `residuals` are some of the values in the `sums`, and `deviation` is the model's standard
    deviation.
    """
    xp, size, nets = namespace(sums.means), counts.sum().astype(float), len(counts)
    estimate = sums.estimate(counts / size, True).estimate
    # An error that rests on a few outliers has few degrees of freedom.
    informative = effective_sample_size(_deviations(residuals)[0] ** 2)
    by_outliers = ratio_or_zero((informative > 0) * 1.0, informative)
    by_size = xp.minimum(_TINY_NET * nets / size, 0.5)
    inverse_dof = xp.maximum(estimate.inverse_dof, xp.maximum(by_outliers, by_size))
    # In over n / 2 inputs, a net of n points confounds the interactions of some pairs with its
    # mean. Only a second net could show that error.
    is_confounded = (nets == 1) & (size < 2 * dim)
    estimate = estimate.no_surer_than(is_confounded * _CONFOUNDED_FRACTION * deviation / size**0.5)
    return estimate._replace(inverse_dof=xp.where(is_confounded, 0.5, inverse_dof))


def steadied(
    estimate: Estimate, previous: Estimate, deviation: AnyArray, before: Any, now: Any
) -> Estimate:
    """Keep an error bar from dipping by luck, since a run that may stop would seize on that.

    Its square is at least the mean of its own and the previous one's, after the fall that is
    expected from `before` to `now` evaluations.
    """
    xp = namespace(estimate.stderr)
    accuracy, before = ratio_or_zero(deviation, previous.stderr), xp.maximum(before, 2.0)
    power = _QUICKENING * xp.log(xp.maximum(accuracy, before**0.5)) / xp.log(before)
    expected = previous.stderr * (before / now) ** power
    return estimate.no_surer_than(xp.hypot(estimate.stderr, expected) / 2**0.5)


def deviation_of(sample: Sample) -> Float[AnyArray, " outputs"]:
    """Return the standard deviation. The sample may have padding, and be JAX's."""
    deviations, unit = _deviations(sample)
    return unit * matmul(deviations**2, normalised(sample.weights, 0)) ** 0.5


def conclude(rule: Rule, control: ControlVariate | None) -> CheckedEstimate:
    """Estimate the mean of the model less the control variate, and widen its error as needed."""
    (design, counts, sums, kept, _), sample = rule.block, rule.block.sample
    residuals = sample
    if control is not None and control.applies.any():
        of_fits, at_kept = NetSums.empty(len(counts), len(sample.values)), control.at(rule, kept)
        for nodes in rule.all_nodes():
            fitted = at_kept if nodes is kept else control.at(rule, nodes)
            of_fits = of_fits.add(nodes.net, nodes.index_in_net, fitted, counts)
        sums = sums._replace(means=sums.means - of_fits.means)
        residuals = sample._replace(values=sample.values - at_kept)

    if design.is_split:
        estimate = sums.estimate(design.volume, False).estimate
    else:
        estimate = over_the_cube(sums, counts, residuals, deviation_of(sample), rule.dim)
    checked = CheckedEstimate(estimate, np.zeros(len(estimate.mean), bool))
    if control is not None:
        checked = _allow_for_the_fit(estimate, rule, control, residuals)
    estimate = _allow_for_the_pilot(checked.estimate, rule, sums.is_flat)
    # Runs often fail in one region, where the errors of their fills do not cancel.
    of_fills = (design.point_weights(counts)[:, None] * rule.errors_of_fills).sum(0)
    estimate = estimate._replace(stderr=np.hypot(estimate.stderr, of_fills))
    return checked._replace(estimate=estimate, fit=FitSummary.of(control, len(estimate.mean)))


def _deviations(sample: Sample) -> tuple[Float[AnyArray, "outputs samples"], AnyArray]:
    """Return the deviations from the mean, with 0 on padding, and the unit that they are in."""
    xp, is_real = namespace(sample.values), sample.weights[None] > 0
    scaled, _, unit = standardise(xp.where(is_real, sample.values, sample.values[:, :1]))
    return is_real * (scaled - matmul(scaled, normalised(sample.weights, 0))[:, None]), unit


def _allow_for_the_fit(
    estimate: Estimate, rule: Rule, control: ControlVariate, residuals: Sample
) -> CheckedEstimate:
    """Widen the error for what the surrogate may have missed, and flag a contradicted fit.

    A close fit leaves a tiny spread, which must not hide a larger miss elsewhere.
    """
    size, scale = rule.block.size, control.average("scale")
    estimate = estimate._replace(stderr=np.hypot(estimate.stderr, control.stderr))
    held_out = control.is_in_sample * scale * np.sqrt(control.average("unexplained"))
    rounding = control.applies * _CONTROL_ROUNDING * rule.basis.eps * scale
    in_sample = _IN_SAMPLE_FRACTION * held_out / size**0.5
    estimate = estimate.no_surer_than(np.maximum(in_sample, rounding))

    deviations = abs(residuals.values - estimate.mean[:, None])
    worst = control.worst_miss(rule, estimate.mean)
    if not rule.block.design.is_split:  # Strata go where the misses are.
        miss = np.maximum(worst - deviations.max(1), _unseen_miss(rule, control) * scale)
        estimate = estimate._replace(stderr=np.hypot(estimate.stderr, MISS_FRACTION * miss / size))

    typical = np.maximum(residuals.mean_of(deviations), held_out)
    is_contradicted = worst > np.maximum(_CONTRADICTION * typical, _NOTICEABLE * scale)
    return CheckedEstimate(estimate, is_contradicted)


def _unseen_miss(rule: Rule, control: ControlVariate) -> float:
    """Return what a fit is taken to miss where no probe has looked, in standard deviations."""
    if rule.probes.size == PROBES:
        return 0
    in_tails = _UNPROBED_MISS * rule.basis.is_unbounded.any()
    # A fit from an earlier run was checked there, and the whole block has checked it again.
    is_new = control.folds[0].trained_on is not None
    return max(in_tails, is_new * _UNSEEN_KINK / (rule.pilot.size + rule.block.size))


def _allow_for_the_pilot(
    estimate: Estimate, rule: Rule, is_flat: Bool[np.ndarray, "nets outputs"]
) -> Estimate:
    """Widen the error where a net saw a constant but other points saw a change.

    Such a net may have missed a sliver of its stratum.
    """
    design, counts, values = rule.block.design, rule.block.counts, rule.block.values
    if design.is_split:
        scale = deviation_of(rule.trainable)
        spread = design.spread[:, np.arange(len(scale)) % SKETCH_SIZE] * scale
        shrinking = np.sqrt(_FLAT_FRACTION / np.maximum(counts, 1) ** RATE)
        slivers = np.where(is_flat, (design.volume * shrinking)[:, None] * spread, 0)
        estimate = estimate._replace(stderr=np.hypot(estimate.stderr, norm(slivers, 0)))
        effects = (design.upper - design.lower < 1)[..., None] * spread[:, None]
        estimate = estimate.no_surer_than(grid_error(design.strata, effects, rule.basis.eps))

    seen = np.hstack([values[:, :1], rule.pilot.values, rule.probes.values])
    one_hit = np.ptp(seen / rule.block.size, axis=1)
    return estimate.no_surer_than(np.where(np.ptp(values, axis=1) == 0, one_hit, 0))
