"""Control variates: surrogates less their means. With net k of weight w[k], the estimate is

    Σ_k w[k] mean over net k of (f - g_k),

where g_k has mean 0. It is unbiased as long as net k had no part in fitting g_k. Where a
surrogate's mean has no closed form, an independent large net estimates it. That costs no
evaluations of the model, and adds no bias either.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._learners.basis import Points, Variables
from .._learners.blend import MAX_CENTRES, MAX_SAMPLES, Blend, fit_blend
from .._learners.gaussian_process import Process, Values
from .._numerics.arrays import log_product, norm, normalised, ratio_or_zero
from .._sampling.sample import ByOutput, Sample
from .._workarounds.host import side_by_side_if
from .design import Design, Nodes
from .record import EarlierFit
from .rule import Rule
from .sums import NetSums

_CHECKS, _CHECKED_PARTS, _LEAST_CHECKED, _MOST_CHECKED = 2, 8, 8, 256
"""Each check of a biased fit leaves out an eighth of the net, within these limits."""
# A fit gets half its weight where its residuals give this many times the model's variance. That is
# over 1 because leave-one-out residuals overstate a fit's error.
_HARMFUL = 1.5
_SWING, _POOR_FIT = 2.0, 0.02
"""A fit is penalised where nets have over twice the variance on it that they have on the model.

The penalty applies in full once the fit leaves 0.02 of the variance.
"""
# The trial nets of `_trust`. A fit to more points has little space between them to swing in.
_TRIALS, _MOST_TRIAL_POINTS = 8, 1_024
_LEAST_TRUST = 0.01  # A fit with less weight is not worth evaluating.
_LARGE_FIT = 200  # From this many points a fit spends its time in BLAS, and gains from threads.
_LARGE_NET = (1_024, 16_384)  # Limits on its size. The largest takes about as long as the fits.
_LARGE_STREAM = 2**31 - 65  # No other draw uses it.
_LEAST_EXCESS = 16  # The large net has at least this many points for each point of the block.
# Beside a larger block the large net's own error would dominate, so only fits of known mean serve.
_MOST_FOR_A_LARGE_NET = 1_024
_CLOSE = 0.01
"""A fit of known mean that leaves less of the variance is a control variate for the large net."""


class FitSummary(NamedTuple):
    """What a result says of its control variate, without fitting it again."""

    share: ByOutput
    """The total weight of the fits in the blend, averaged over the folds."""
    share_of_process: ByOutput
    unexplained: ByOutput

    @staticmethod
    def of(control: "ControlVariate | None", outputs: int) -> "FitSummary":
        summary = FitSummary(*np.zeros((3, outputs)))
        for blend in (fold.blend for fold in control.folds) if control else ():
            for fit, weight in blend.in_use():
                summary.share[:] += weight
                summary.share_of_process[:] += weight * isinstance(fit.learner, Process)
            summary.unexplained[:] += blend.unexplained
        return FitSummary(*np.divide(summary, len(control.folds) if control else 1))


class Fold(NamedTuple):
    blend: Blend
    trained_on: Int[np.ndarray, " chosen"] | None
    """Indices into `rule.trainable`. A fit from another run has none, and is a fixed function."""

    @property
    def score(self) -> float:
        return log_product(self.blend.unexplained)

    @property
    def gain_on_known_mean(self) -> float:
        """The error of the best fit of known mean over the blend's, in the worst output."""
        varies = self.blend.scale > 0
        known = [fit.error for fit in self.blend.fits if fit.has_known_mean]
        if not known:
            return 1
        return np.max(np.min(known, 0) / self.blend.unexplained, where=varies, initial=1)

    @property
    def of_unknown_mean(self) -> Blend:
        """A blend with the same mean and less variance, for the large net to average.

        Fits of known mean are dropped, since their mean is 0. If the best of them is close, it is
        subtracted from the others as a control variate.
        """
        fits, outputs = self.blend.fits, np.arange(len(self.blend.scale))
        is_known = np.array([fit.has_known_mean for fit in fits], bool)[:, None]
        weights = self.blend.weights * ~is_known
        if weights.any() and is_known.any():
            errors = np.where(is_known, [fit.error for fit in fits], np.inf)
            weights[errors.argmin(0), outputs] -= weights.sum(0) * (errors.min(0) < _CLOSE)
        return self.blend._replace(weights=weights)


class ControlVariate(NamedTuple):
    folds: tuple[Fold, ...]
    """One for each net, or one that all share."""
    means: Float[np.ndarray, "folds outputs"]
    """The mean of each fold's `blend.shape`."""
    stderr: ByOutput
    """What the errors of those means add to that of the estimate."""
    is_in_sample: bool = False
    """Whether it was fitted to the points that it corrects, which is biased."""

    @staticmethod
    def of(rule: Rule, folds: list[Fold], is_in_sample: bool = False) -> "ControlVariate":
        means, errors = np.zeros((2, len(folds), len(rule.block.values)))
        for number, blend in enumerate(fold.of_unknown_mean for fold in folds):
            if blend.weights.any():
                sums = NetSums.of_one_net(blend.shape(rule.basis, _large_net(rule, number, folds)))
                means[number], error, _ = sums.estimate(np.ones(1), True).estimate
                errors[number] = blend.scale * error / len(folds)
        return ControlVariate(tuple(folds), means, norm(errors, 0), is_in_sample)

    def average(self, field: str) -> ByOutput:
        return np.mean([getattr(fold.blend, field) for fold in self.folds], axis=0)

    @property
    def applies(self) -> Bool[np.ndarray, " outputs"]:
        return np.any([fold.blend.weights.any(0) for fold in self.folds], axis=0)

    def only_for(self, outputs: Bool[np.ndarray, " outputs"]) -> "ControlVariate":
        folds = tuple(Fold(blend.shrunk(outputs), chosen) for blend, chosen in self.folds)
        return self._replace(folds=folds, means=self.means * outputs, stderr=self.stderr * outputs)

    def at(self, rule: Rule, nodes: Nodes) -> Values:
        """Evaluate each point's own fit, less its mean."""
        values = np.empty((len(rule.block.values), len(nodes.net)))
        for number in range(len(self.folds)):
            own = nodes.net % len(self.folds) == number
            values[:, own] = self.of_fold(rule, number, nodes.points[own])
        return values

    def out_of_sample(self, rule: Rule) -> Values:
        """Evaluate the control variate at the kept points, each by a fit that left it out."""
        values = self.at(rule, rule.block.kept)
        if self.is_in_sample:
            ((blend, chosen),) = self.folds
            in_block = np.asarray(chosen) - (rule.trainable.size - values.shape[1])
            own, shrinking = in_block[in_block >= 0], blend.weights.sum(0)[:, None]
            residuals = blend.scale[:, None] * blend.residuals[:, in_block >= 0]
            level = blend.constant + blend.scale * self.means[0]
            values[:, own] = shrinking * (rule.block.values[:, own] - residuals - level[:, None])
        return values

    def of_fold(self, rule: Rule, number: int, points: Points) -> Values:
        blend = self.folds[number].blend
        shape = blend.shape(rule.basis, rule.basis.variables(points))
        return blend.scale[:, None] * (shape - self.means[number][:, None])

    def worst_miss(self, rule: Rule, mean: ByOutput | None = None) -> ByOutput:
        """Return a fold's largest error at a probe or a left-out point, averaged over the folds.

        If the model's `mean` has been estimated, the fits are shifted to have that mean.
        """

        def of_fold(number: int) -> ByOutput:
            blend = self.folds[number].blend
            level = blend.constant + blend.scale * self.means[number] if mean is None else mean
            fitted = level[:, None] + self.of_fold(rule, number, rule.probes.points)
            at_probes = abs(rule.probes.values - fitted).max(1, initial=0)
            return np.maximum(at_probes, blend.scale * blend.worst_miss)

        return np.mean([*map(of_fold, range(len(self.folds)))], axis=0)

    def signed_weights(self, rule: Rule) -> Float[np.ndarray, "outputs trainable"]:
        """Write the correction as a weighted sum of the model's values at `rule.trainable`."""
        weights = np.zeros(rule.trainable.values.shape)
        for number, fold in enumerate(self.folds):
            if fold.trained_on is not None:
                weights[:, fold.trained_on] -= self._weights_of_fold(rule, number)
        return weights

    def _weights_of_fold(self, rule: Rule, number: int) -> Values:
        fold, (design, counts) = self.folds[number], rule.block[:2]
        sample, by_point = _training(rule, fold.trained_on), design.point_weights(counts)

        def own_points() -> Iterator[tuple[Variables, np.ndarray]]:
            for nodes in rule.all_nodes():
                own = nodes.take(nodes.net % len(self.folds) == number)
                yield rule.basis.variables(own.points), by_point[own.net]

        def large_net() -> Iterator[tuple[Variables, np.ndarray]]:
            variables = _large_net(rule, number, self.folds)
            weight = design.net_weights(counts)[number :: len(self.folds)].sum()
            yield variables, np.full(len(variables), weight / len(variables))

        of_mean = fold.of_unknown_mean.training_weights(rule.basis, sample, large_net)
        return fold.blend.training_weights(rule.basis, sample, own_points) - of_mean


def cross_fit(rule: Rule) -> ControlVariate | None:
    """Fit one surrogate for each net, on every point outside it. That keeps the mean unbiased."""
    nets = range(len(rule.block.counts))
    outside = [rule.training_order(rule.block.kept.net != net) for net in nets]
    if not all(map(len, outside)):
        return None

    def fit(chosen: Int[np.ndarray, " chosen"]) -> Fold:
        blend = _fit(rule, _training(rule, chosen), rule.block.size)
        return Fold(blend.shrunk(_trust(rule, blend, chosen)), chosen)

    folds = side_by_side_if(len(outside[0]) >= _LARGE_FIT, fit, outside)
    # Too many points for a process leave only the polynomial, and the pilot's fit may beat that.
    if 0 < rule.pilot.size <= MAX_CENTRES < len(outside[0]):
        chosen = rule.training_order(False)
        of_pilot = Fold(_fit(rule, _training(rule, chosen), rule.block.size), chosen)
        folds = [min(fold, of_pilot, key=lambda each: each.score) for fold in folds]
    return ControlVariate.of(rule, folds)


def fit_to_pilot(rule: Rule, points: float) -> ControlVariate | None:
    """Fit one surrogate for a block of `points`. The pilot has no weight, so that is unbiased."""
    chosen = rule.training_order(False)
    if not len(chosen):
        return None
    return ControlVariate.of(rule, [Fold(_fit(rule, _training(rule, chosen), points), chosen)])


def fit_again(rule: Rule, earlier: EarlierFit) -> ControlVariate | None:
    """Fit an earlier run's surrogate to that run's points, and use as much of it as it did."""
    if not earlier.share.any():
        return None
    sample = rule.basis.in_variables(earlier.sample.unpadded().first(MAX_SAMPLES))
    fit = _fit(rule, sample, rule.block.size)
    fit = fit.shrunk(np.minimum(ratio_or_zero(earlier.share, fit.weights.sum(0)), 1))
    return ControlVariate.of(rule, [Fold(fit, None)])


def fit_in_sample(rule: Rule) -> ControlVariate:
    """Fit one surrogate to every point, which is biased.

    Leave-one-out errors are too small, since a point that is left out has still tuned the fit. So
    further fits, each without a part of the first net, measure by how much.
    """
    chosen, (_, net, index) = rule.training_order(True), rule.block.kept
    fit, size = _fit(rule, _training(rule, chosen), rule.block.size), rule.block.counts[0]
    part = np.clip(size // _CHECKED_PARTS, min(size // 4, _LEAST_CHECKED), _MOST_CHECKED)

    def check(number: int) -> Float[np.ndarray, "2 outputs"]:
        is_checked = (net == 0) & (index // part == number)
        without = _fit(rule, _training(rule, rule.training_order(~is_checked)), rule.block.size)
        new = rule.basis.in_variables(rule.block.sample.take(is_checked))
        values = ratio_or_zero(new.values - without.constant[:, None], without.scale[:, None])
        held_out = ((values - without.shape(rule.basis, new.points)) ** 2).mean(1)
        return np.stack([held_out * (without.scale > 0), without.unexplained])

    checks = side_by_side_if(len(chosen) >= _LARGE_FIT, check, range(_CHECKS))
    optimism, trust = np.maximum(ratio_or_zero(*np.sum(checks, 0)), 1), _trust(rule, fit, chosen)
    # The error bar of a biased fit has a floor, which shrinks with the fit.
    unexplained = np.minimum(fit.unexplained * trust**2 * optimism, 1)
    fit = fit.shrunk(trust)._replace(unexplained=unexplained)
    return ControlVariate.of(rule, [Fold(fit, chosen)], is_in_sample=True)


def _training(rule: Rule, chosen: Int[np.ndarray, " chosen"] | None) -> Sample:
    return rule.basis.in_variables(rule.trainable.take(chosen))


def _fit(rule: Rule, sample: Sample, points: float) -> Blend:
    """Fit a control variate for a block of this many `points`."""
    known_mean = points > _MOST_FOR_A_LARGE_NET or sample.size > MAX_CENTRES
    return fit_blend(rule.basis, sample, known_mean)


def _large_net(rule: Rule, number: int, folds: Sequence[Fold]) -> Variables:
    """Return one fold's part of the large net, on which the mean of its fit is estimated.

    The folds' fits are alike and their parts make up one net, so their errors partly cancel.
    """
    wanted = rule.block.size * max(_LEAST_EXCESS, *(fold.gain_on_known_mean for fold in folds))
    size = 1 << int(np.ceil(np.log2(np.clip(wanted, *_LARGE_NET) / len(folds))))
    index = number * size + np.arange(size)
    design = Design.whole_cube(rule.dim)._replace(stream=_LARGE_STREAM)
    return rule.basis.variables(design.draw(rule.key, 0 * index, index, rule.precision).points)


def _trust(rule: Rule, fit: Blend, chosen: Int[np.ndarray, " chosen"]) -> ByOutput:
    """Return a weight from 0 to 1 for a fit, which is low if it would add to the nets' error.

    A net may cancel far more of a model than a fit does, and little of the fit's residual. So the
    nets that trained the fit compare their error on its leave-one-out residuals with their error on
    the model. Beyond the outermost points a poor fit may also swing wildly, which trial nets show.
    """
    seen, (_, net, index) = rule.trainable.take(chosen), rule.block.kept
    kept_index = chosen - (rule.trainable.size - len(net))
    if not (in_block := kept_index >= 0).any():
        return np.ones_like(fit.scale)
    net, index = net[kept_index[in_block]], index[kept_index[in_block]]
    counts = np.bincount(net)
    both = np.concatenate([seen.standardised()[0].values, fit.residuals])[:, in_block]
    sums = NetSums.empty(len(counts), len(both)).add(net, index, both, counts)
    plain, corrected = sums.estimate(normalised(1.0 * counts, 0), False).estimate.stderr.reshape(
        2, -1
    )

    poorness = np.minimum(fit.unexplained / _POOR_FIT, 1)
    swings = np.zeros_like(plain)
    if poorness.max() > _LEAST_TRUST and seen.size <= _MOST_TRIAL_POINTS:
        swings = np.maximum(_variance_on(rule, fit, seen) - _SWING * plain**2, 0) * poorness
    harm = np.where(plain > 0, ratio_or_zero(corrected**2 + swings, _HARMFUL * plain**2), 0)
    trust = 1 / (1 + harm**2)
    return np.where(trust > _LEAST_TRUST, trust, 0)


def _variance_on(rule: Rule, fit: Blend, seen: Sample) -> ByOutput:
    """Return the variance of the fit's mean between trial nets, which cost no evaluations."""
    design = Design.whole_cube(rule.dim, _TRIALS)._replace(stream=0)
    net, index = np.divmod(np.arange(_TRIALS * seen.size), seen.size)
    points = design.draw(np.zeros(2, np.uint32), net, index, rule.precision).points
    shape = fit.shape(rule.basis, rule.basis.variables(points))
    return shape.reshape(-1, _TRIALS, seen.size).mean(2).var(1, ddof=1)
