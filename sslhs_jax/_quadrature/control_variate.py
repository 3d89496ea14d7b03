"""Surrogates with known means, taken off the model. With net k of weight w[k], the estimate is

    Σ_k w[k] mean over net k of (f - g_k),

where g_k has mean 0. It is unbiased as long as net k had no part in fitting g_k.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._learners.gaussian_process import Process
from .._learners.surrogate import MAX_CENTRES, MAX_SAMPLES, Surrogate, Values, fit_surrogate
from .._numerics.scaling import log_product, ratio_or_zero, shares
from .._sampling.sample import ByOutput, Sample
from .._workarounds.host import side_by_side_if
from .design import Design, Nodes
from .prior import EarlierFit
from .rule import Rule
from .sums import NetSums

_CHECKS, _CHECKED_PARTS, _LEAST_CHECKED, _MOST_CHECKED = 2, 8, 8, 256
"""Each check of a biased fit leaves out an eighth of the net, within these limits."""
_HARMFUL = 1.5  # Left-out residuals overstate a fit's variance, so half is used at this ratio.
_SWING, _POOR_FIT = 2.0, 0.02
"""A fit swings if nets err more on it than on the model, in variance, and it leaves this share."""
_TRIALS, _MOST_TRIAL_POINTS = 8, 1_024
_LEAST_TRUST = 0.01
_LARGE_FIT = 200  # From so many points a fit spends its time in BLAS, and so gains from threads.


class FitSummary(NamedTuple):
    """What a result says of its control variate, without fitting it again."""

    share: ByOutput
    """How much of the surrogate is used."""
    share_of_process: ByOutput
    unexplained: ByOutput

    @staticmethod
    def of(control: "ControlVariate | None", outputs: int) -> "FitSummary":
        summary = FitSummary(*np.zeros((3, outputs)))
        for fit, _ in control.folds if control else ():
            for learner, share in fit.in_use():
                summary.share[:] += share
                summary.share_of_process[:] += share * isinstance(learner, Process)
            summary.unexplained[:] += fit.unexplained
        return FitSummary(*np.divide(summary, len(control.folds) if control else 1))


class Fold(NamedTuple):
    surrogate: Surrogate
    trained_on: Int[np.ndarray, " chosen"] | None
    """Places in `rule.trainable`. A fit from another run has none, and is a fixed function."""

    @property
    def score(self) -> float:
        return log_product(self.surrogate.unexplained)


class ControlVariate(NamedTuple):
    folds: tuple[Fold, ...]
    """One for each net, or one that all share."""
    is_in_sample: bool = False
    """Whether it was fitted to the points that it corrects, which is biased."""

    def average(self, field: str) -> ByOutput:
        return np.mean([getattr(fold.surrogate, field) for fold in self.folds], axis=0)

    @property
    def applies(self) -> Bool[np.ndarray, " outputs"]:
        return np.any([fold.surrogate.blend.any(0) for fold in self.folds], axis=0)

    def only_for(self, outputs: Bool[np.ndarray, " outputs"]) -> "ControlVariate":
        folds = (Fold(fit.shrunk(outputs), chosen) for fit, chosen in self.folds)
        return self._replace(folds=tuple(folds))

    def at(self, rule: Rule, nodes: Nodes) -> Values:
        """Evaluate each point's own fit, less its mean."""
        values = np.empty((len(rule.block.values), len(nodes.net)))
        for number, (fit, _) in enumerate(self.folds):
            own = nodes.net % len(self.folds) == number
            values[:, own] = fit.scale[:, None] * fit.shape(rule.basis, nodes.points[own])
        return values

    def worst_miss(self, rule: Rule, mean: ByOutput) -> ByOutput:
        """Return the fits' largest error at a probe, or at a point that they left out."""

        def of_fit(fit: Surrogate) -> ByOutput:
            fitted = mean[:, None] + fit.scale[:, None] * fit.shape(rule.basis, rule.probes.points)
            at_probes = abs(rule.probes.values - fitted).max(1, initial=0)
            return np.maximum(at_probes, fit.scale * fit.worst_miss)

        return np.mean([of_fit(fold.surrogate) for fold in self.folds], axis=0)

    def signed_weights(self, rule: Rule) -> Float[np.ndarray, "outputs trainable"]:
        """Write the correction as a weighted sum of the model's values at `rule.trainable`."""
        sample, by_point = rule.trainable, rule.block.design.point_weights(rule.block.counts)
        weights = np.zeros(sample.values.shape)
        for number, (fit, chosen) in enumerate(self.folds):
            if chosen is not None:
                own = (a.take(a.net % len(self.folds) == number) for a in rule.all_nodes())
                pieces = ((nodes.points, by_point[nodes.net]) for nodes in own)
                weights[:, chosen] -= fit.training_weights(rule.basis, sample.take(chosen), pieces)
        return weights


def cross_fit(rule: Rule) -> ControlVariate | None:
    """Fit one surrogate for each net, on every point outside it. That keeps the mean unbiased."""
    nets = range(len(rule.block.counts))
    outside = [rule.training_order(rule.block.kept.net != net) for net in nets]
    if not all(map(len, outside)):
        return None

    def fit(chosen: Int[np.ndarray, " chosen"]) -> Fold:
        surrogate = fit_surrogate(rule.basis, rule.trainable.take(chosen))
        return Fold(surrogate.shrunk(_trust(rule, surrogate, chosen)), chosen)

    folds = side_by_side_if(len(outside[0]) >= _LARGE_FIT, fit, outside)
    # Too many points for a process leave only the polynomial, and the pilot's fit may beat that.
    if rule.pilot.size <= MAX_CENTRES < len(outside[0]) and (of_pilot := fit_to_pilot(rule)):
        folds = [min(fold, *of_pilot.folds, key=lambda each: each.score) for fold in folds]
    return ControlVariate(tuple(folds))


def fit_to_pilot(rule: Rule) -> ControlVariate | None:
    """Fit one surrogate for all nets. The pilot has no weight, so that is unbiased too."""
    chosen = rule.training_order(False)
    if not len(chosen):
        return None
    return ControlVariate((Fold(fit_surrogate(rule.basis, rule.trainable.take(chosen)), chosen),))


def fit_again(rule: Rule, earlier: EarlierFit) -> ControlVariate | None:
    """Fit an earlier run's surrogate to that run's points, and use as much of it as it did."""
    if not earlier.share.any():
        return None
    fit = fit_surrogate(rule.basis, earlier.sample.unpadded().first(MAX_SAMPLES))
    fit = fit.shrunk(np.minimum(ratio_or_zero(earlier.share, fit.blend.sum(0)), 1))
    return ControlVariate((Fold(fit, None),))


def fit_in_sample(rule: Rule) -> ControlVariate:
    """Fit one surrogate to every point, which is biased.

    A point that is left out of a fit has still tuned it. So further fits, each without a part of
    the first net, find how much too small such errors are.
    """
    sample, chosen, (_, net, place) = rule.trainable, rule.training_order(True), rule.block.kept
    fit, size = fit_surrogate(rule.basis, sample.take(chosen)), rule.block.counts[0]
    part = np.clip(size // _CHECKED_PARTS, min(size // 4, _LEAST_CHECKED), _MOST_CHECKED)

    def check(number: int) -> Float[np.ndarray, "2 outputs"]:
        is_checked = (net == 0) & (place // part == number)
        without = fit_surrogate(rule.basis, sample.take(rule.training_order(~is_checked)))
        new = rule.block.sample.take(is_checked)
        values = ratio_or_zero(new.values - without.constant[:, None], without.scale[:, None])
        honest = ((values - without.shape(rule.basis, new.points)) ** 2).mean(1)
        return np.stack([honest * (without.scale > 0), without.unexplained])

    checks = side_by_side_if(len(chosen) >= _LARGE_FIT, check, range(_CHECKS))
    optimism, trust = np.maximum(ratio_or_zero(*np.sum(checks, 0)), 1), _trust(rule, fit, chosen)
    # The error bar of a biased fit has a floor, which shrinks with the fit.
    unexplained = np.minimum(fit.unexplained * trust**2 * optimism, 1)
    fit = fit.shrunk(trust)._replace(unexplained=unexplained)
    return ControlVariate((Fold(fit, chosen),), is_in_sample=True)


def _trust(rule: Rule, fit: Surrogate, chosen: Int[np.ndarray, " chosen"]) -> ByOutput:
    """Return the share of a fit to use, from the errors of the nets that trained it.

    A net may cancel far more of a model than a fit does, and little of what the fit leaves. That is
    often large at a few points in the tails, and beyond the outermost a poor fit swings wildly.
    """
    seen, (_, net, place) = rule.trainable.take(chosen), rule.block.kept
    slots = chosen - (rule.trainable.size - len(net))
    if not (in_block := slots >= 0).any():
        return np.ones_like(fit.scale)
    net, place = net[slots[in_block]], place[slots[in_block]]
    counts = np.bincount(net)
    both = np.concatenate([seen.standardised()[0].values, fit.residuals])[:, in_block]
    sums = NetSums.empty(len(counts), len(both)).add(net, place, both, counts)
    plain, corrected = sums.estimate(shares(1.0 * counts, 0), False).estimate.stderr.reshape(2, -1)

    poorness = np.minimum(fit.unexplained / _POOR_FIT, 1)
    swings = np.zeros_like(plain)
    if poorness.max() > _LEAST_TRUST and seen.size <= _MOST_TRIAL_POINTS:
        swings = np.maximum(_variance_on(rule, fit, seen) - _SWING * plain**2, 0) * poorness
    harm = np.where(plain > 0, ratio_or_zero(corrected**2 + swings, _HARMFUL * plain**2), 0)
    trust = 1 / (1 + harm**2)
    return np.where(trust > _LEAST_TRUST, trust, 0)


def _variance_on(rule: Rule, fit: Surrogate, seen: Sample) -> ByOutput:
    """Return that of a net's mean of the fit. That mean is 0, so trials cost no evaluations."""
    design = Design.whole_cube(rule.dim, _TRIALS)._replace(stream=0)
    net, place = np.divmod(np.arange(_TRIALS * seen.size), seen.size)
    points = design.draw(np.zeros(2, np.uint32), net, place, rule.precision).points
    return (fit.shape(rule.basis, points).reshape(-1, _TRIALS, seen.size).mean(2) ** 2).mean(1)
