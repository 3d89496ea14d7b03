"""From a rule to its mean and error. Every floor under an error bar is here."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.error_bars import Estimate
from .._numerics.scaling import norm, ratio_or_zero
from .._sampling.sample import SKETCH_SIZE, Sample, effective_sample_size
from .._sampling.strata import grid_error
from .control_variate import ControlVariate, Draw, trainable
from .rule import Rule

RATE = 1.5
"""A net's variance is taken to fall as this power of its size, as it does at a jump in a plane."""
MISS_SHARE = 0.3
"""A feature that no counted point hit is taken to weigh this share of one point."""

ByOutput = Float[Array, " outputs"]

_TINY_NET = 7  # Points a degree of freedom. A small net confounds whole interactions with its mean.
_CONFOUNDED_SHARE = 0.3
"""Of plain sampling's error. It covers a pair with 9% of the variance at 32 points."""
_QUICKENING = 1.5  # An error falls this much faster than it has on average, as a power of the size.
_FLAT_SHARE = 0.3  # Of the variance expected in a stratum, where its net saw none.
_IN_SAMPLE_SHARE = 0.8  # Of the error that held-out residuals would have as independent points.
_UNPROBED_MISS = 0.04  # In standard deviations: what a fit is taken to miss in unchecked tails.
_CONTROL_ROUNDING = 16  # In steps of the floats, of the model's standard deviation.
_CONTRADICTION, _NOTICEABLE = 20, 0.02
"""A miss contradicts a fit if it is so many typical residuals, and this share of the deviation."""


class Finding(NamedTuple):
    estimate: Estimate
    is_contradicted: Bool[Array, " outputs"]
    """Whether some point shows a feature that the surrogate lacks."""

    @staticmethod
    def blank(outputs: int) -> "Finding":
        return Finding(Estimate.zeros(outputs), jnp.zeros(outputs, bool))


def conclude(rule: Rule, control: ControlVariate | None, draw: Draw) -> Finding:
    design, sums, residuals = rule.design, rule.sums, rule.sample
    if control is not None:
        twin = control.twin(rule, draw)
        sums = sums._replace(means=sums.means - twin.sums.means)
        residuals = residuals._replace(values=residuals.values - twin.kept.values)
    estimate = sums.estimate(design.net_weights(rule.batch.stop), ~design.is_split).estimate

    # An error that rests on a few outliers is itself unsure.
    informative = effective_sample_size(residuals.standardised()[0].values ** 2)
    by_outliers = ratio_or_zero((informative > 0) * 1.0, informative) * ~design.is_split
    by_size = _TINY_NET * design.nets / rule.size.astype(float) * ~design.is_split
    inverse_dof = jnp.maximum(
        estimate.inverse_dof, jnp.maximum(by_outliers, jnp.minimum(by_size, 0.5))
    )
    estimate = _allow_for_confounding(estimate._replace(inverse_dof=inverse_dof), rule)

    finding = Finding(estimate, jnp.zeros(len(estimate.mean), bool))
    if control is not None:
        finding = _allow_for_the_fit(estimate, rule, control, residuals)
    if len(rule.pilot.weights):
        finding = finding._replace(
            estimate=_allow_for_the_pilot(finding.estimate, rule, sums.is_flat)
        )
    return finding


def steadied(estimate: Estimate, previous: Estimate, rule: Rule) -> Estimate:
    """Keep an error bar from dipping by luck, since a run that may stop would seize on that.

    Its square is at least the mean of its own and the previous one's, after the expected fall.
    """
    before = jnp.maximum((rule.spent - rule.batch.size).astype(float), 2)
    accuracy = ratio_or_zero(rule.sample.standardised()[2], previous.stderr)
    power = _QUICKENING * jnp.log(jnp.maximum(accuracy, before**0.5)) / jnp.log(before)
    expected = previous.stderr * (before / rule.spent.astype(float)) ** power
    goes_on = rule.batch.start.any()  # A new design owes nothing to the last.
    return estimate.no_surer_than(goes_on * jnp.hypot(estimate.stderr, expected) / 2**0.5)


def _allow_for_confounding(estimate: Estimate, rule: Rule) -> Estimate:
    """A net of n points confounds some pairs of over n / 2 inputs with its mean.

    Only a second net could show that error.
    """
    design = rule.design
    applies = (design.nets == 1) & (rule.size < 2 * design.axes.shape[1])
    independent = rule.sample.standardised()[2] / jnp.sqrt(rule.size.astype(float))
    estimate = estimate.no_surer_than(applies * _CONFOUNDED_SHARE * independent)
    return estimate._replace(inverse_dof=jnp.where(applies, 0.5, estimate.inverse_dof))


def _allow_for_the_fit(
    estimate: Estimate, rule: Rule, control: ControlVariate, residuals: Sample
) -> Finding:
    """A close fit leaves a tiny spread, which must not hide what it missed elsewhere."""
    fits, size = control.surrogates, rule.size.astype(float)
    scale, unexplained = map(control.mean_over_folds, (fits.scale, fits.unexplained))
    held_out = control.is_in_sample * scale * jnp.sqrt(unexplained)
    rounding = control.applies * _CONTROL_ROUNDING * jnp.finfo(scale.dtype).eps * scale
    estimate = estimate.no_surer_than(
        jnp.maximum(_IN_SAMPLE_SHARE * held_out / size**0.5, rounding)
    )

    deviations = jnp.abs(residuals.filled_values - estimate.mean[:, None])
    worst = control.worst_miss(rule.probes, estimate.mean)
    has_open_tails = control.basis.is_unbounded.any() & ~rule.probes.mask.any()
    miss = jnp.maximum(worst - deviations.max(1), has_open_tails * _UNPROBED_MISS * scale)
    miss *= ~rule.design.is_split  # Strata go where the misses are.
    estimate = estimate._replace(stderr=jnp.hypot(estimate.stderr, MISS_SHARE * miss / size))

    typical = jnp.maximum(residuals.mean_of(deviations), held_out)
    return Finding(estimate, worst > jnp.maximum(_CONTRADICTION * typical, _NOTICEABLE * scale))


def _allow_for_the_pilot(
    estimate: Estimate, rule: Rule, is_flat: Bool[Array, "nets outputs"]
) -> Estimate:
    """Where the pilot saw a change and a net saw none, that net may have missed a sliver."""
    design, counts, seen = rule.design, rule.batch.stop, trainable(rule)
    scale = seen.standardised()[2]
    spread = design.spread[:, jnp.arange(len(scale)) % SKETCH_SIZE] * scale[None]
    shrinking = jnp.sqrt(_FLAT_SHARE / jnp.maximum(counts, 1).astype(float) ** RATE)
    slivers = jnp.where(is_flat, (design.net_weights(counts) * shrinking)[:, None] * spread, 0)
    estimate = estimate._replace(stderr=jnp.hypot(estimate.stderr, norm(slivers, 0)))

    is_constant = jnp.ptp(rule.sample.filled_values, axis=1) == 0
    one_hit = jnp.ptp(rule.pilot.join(rule.probes).filled_values, axis=1) / rule.size.astype(float)
    is_cut = (design.strata.upper - design.strata.lower < 1)[..., None]
    rounding = grid_error(design.strata, is_cut * spread[:, None])
    return estimate.no_surer_than(jnp.maximum(rounding, is_constant * one_hit))
