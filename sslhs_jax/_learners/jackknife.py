"""The grouped jackknife of a blend, and checks of the runs that it is fitted to.

A replicate is the same blend, fitted without one group of the runs. Any figure that is read from
the blend is read from the replicates too, and their spread gives its error.
docs/methods/surrogate.md has the formulas.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from .._numerics.arrays import normalised, ratio_or_zero
from .._sampling.sample import SKETCH_SIZE, ByOutput, Sample
from .basis import Basis, Variables
from .blend import MAX_SAMPLES, Fit, Logarithm, fit_blend, in_chunks, weights_by_error
from .gaussian_process import Values

GROUPS = 12
INVERSE_DOF = np.array(1 / (GROUPS - 1))
LEAST_CLUSTERS = 8
"""With fewer clusters of runs, leaving some out says nothing of a fit."""
JUDGING_NET = 1_024
"""The size of the net that stands for the inputs' distribution when a fit is judged."""

_HELD_NUMBERS = 2**23
# A smooth fit's squared error is about this fraction of the jackknife's variance.
_SPREAD_FACTOR = 0.3
# A run is worth a fit without it only if its squared residual is this many times the mean.
_SUSPECT = 6
_NOTICEABLE, _WILD = 0.5, 25
"""A wild value is off by 0.5 standard deviations, and by 25 times any other run's residual."""

# Runs are linked within this fraction of the `typical_distance`. At 1, independent runs in two
# inputs would start to chain.
_LINK = 0.7
# A sparse polynomial checks its terms on about this fraction of the runs.
_HELD_OUT_FRACTION = 1 / 6
_WIDE_GAP, _LUCK = 0.1, 7
"""A gap is wide from this probability, if random runs leave it less than once in exp(`_LUCK`)."""
_BRIDGED = 0.2
"""Two runs bridge a gap of under this many standard deviations, even if a what-if puts all its
probability there. A normal or uniform input needs more width than this to hold `_WIDE_GAP`."""


class Jackknife(NamedTuple):
    """A blend with its replicates. The model is about `mean + scale * at(variables)`."""

    basis: Basis
    sample: Sample
    mean: ByOutput
    scale: ByOutput
    groups: Bool[np.ndarray, "groups samples"]
    """The runs that each replicate leaves out. There are no groups if the fit cannot be judged."""
    fits: tuple[Fit, ...]
    replicates: tuple[Fit, ...]
    """Each fit again, with the groups on a first axis of its coefficients and constants."""
    weights: Float[np.ndarray, "fits outputs"]
    residuals: Values
    """Each run's value, less what the replicate without it predicts."""

    @property
    def offset(self) -> ByOutput:
        return ratio_or_zero(self.mean, self.scale)

    def at(self, variables: Variables) -> Values:
        return self._blended(self.fits, variables, ())

    def replicates_at(self, variables: Variables) -> Float[np.ndarray, "groups outputs samples"]:
        return self._blended(self.replicates, variables, (len(self.groups),))

    def unexplained(self, net: Variables) -> ByOutput:
        """Return the fraction of the variance that the fit leaves, 1 - Q².

        The runs may miss a region where the fit is poor. So the error is raised if the replicates
        disagree on the `net` by more than the residuals suggest.
        """
        if not len(self.groups):
            return 1.0 * (self.scale > 0)
        found = []
        for part in self.parts(len(net)):
            fitted, at_runs = part.at(net), part.sample.mean_of(part.residuals**2)
            spread = spread_of(part.replicates_at(net)) ** 2
            error = np.maximum(at_runs, _SPREAD_FACTOR * spread.mean(1))
            found.append(ratio_or_zero(error, fitted.var(1) + error))
        return np.concatenate(found)

    def predict(self, variables: Variables) -> tuple[Values, Values]:
        """Return the values with their errors, in the model's units."""
        values, errors = [], []
        for part in self.parts(len(variables)):
            fitted = part.at(variables)
            nearby = np.stack([*map(part.typical_residual, range(len(fitted)), fitted)])
            values.append(fitted)
            errors.append(np.hypot(spread_of(part.replicates_at(variables)), nearby))
        mean, scale = self.mean[:, None], self.scale[:, None]
        errors = np.concatenate(errors) * scale
        errors[:, new_levels(self.basis, self.sample.points, variables).any(1)] = np.inf
        return mean + scale * np.concatenate(values), np.where(np.isnan(errors), np.inf, errors)

    def typical_residual(self, output: int, fitted: Float[np.ndarray, " points"]) -> np.ndarray:
        """Return the root mean squared residual of the runs that were predicted to be alike."""
        residuals = self.residuals[output]
        predicted = self.sample.values[output] - residuals
        order, window = predicted.argsort(), np.ones(2 * self.neighbours + 1)
        sums = np.convolve(
            np.pad(residuals[order] ** 2, self.neighbours, "symmetric"), window, "valid"
        )
        return np.interp(fitted, predicted[order], np.sqrt(sums / len(window)))

    @property
    def neighbours(self) -> int:
        """The runs on each side in `typical_residual`. √n balances their noise against a trend."""
        return int(self.sample.size**0.5)

    def parts(self, points: int) -> list["Jackknife"]:
        """Split the outputs, so that the replicates of a part fit in memory at so many `points`."""
        step = max(1, _HELD_NUMBERS // (GROUPS * max(points, 1)))
        return [self.take(slice(at, at + step)) for at in range(0, len(self.scale), step)]

    def take(self, outputs: slice) -> "Jackknife":
        return self._replace(
            sample=self.sample._replace(values=self.sample.values[outputs]),
            mean=self.mean[outputs],
            scale=self.scale[outputs],
            fits=tuple(fit.take(outputs) for fit in self.fits),
            replicates=tuple(fit.take(outputs) for fit in self.replicates),
            weights=self.weights[:, outputs],
            residuals=self.residuals[outputs],
        )

    def _blended(
        self, fits: tuple[Fit, ...], variables: Variables, axes: tuple[int, ...]
    ) -> Values:
        total = np.zeros((*axes, len(self.scale), len(variables)))
        for fit, weight in zip(fits, self.weights, strict=True):
            for some in in_chunks(len(variables)) if weight.any() else ():
                features = fit.learner.features(self.basis, variables[some])
                total[..., some] += weight[:, None] * fit.standardised(features, self.offset)
        return total


def new_levels(basis: Basis, runs: Variables, others: Variables) -> Bool[np.ndarray, "others dim"]:
    """Mark where `others` have a level that no run has, allowing for rounding in its index."""
    is_new = np.zeros(others.shape, bool)
    for axis in np.flatnonzero(basis.levels):
        is_new[:, axis] = ~np.isin(others[:, axis].round(3), runs[:, axis].round(3))
    return is_new


def spread_of(replicates: Float[np.ndarray, "groups ..."]) -> Float[np.ndarray, "..."]:
    """Return the jackknife's standard error, which is infinite without replicates."""
    if not len(replicates):
        return np.full(replicates.shape[1:], np.inf)
    return np.sqrt(len(replicates) - 1) * replicates.std(0)


def fit_jackknife(basis: Basis, sample: Sample, clusters: Int[np.ndarray, " samples"]) -> Jackknife:
    """Fit a blend and its replicates.

    Runs of one cluster are left out together. Clusters must be numbered from 0, with no gap.
    """
    blend, (sample, mean, scale) = fit_blend(basis, sample, False), sample.standardised()
    offset, count = ratio_or_zero(mean, scale), clusters.max() + 1
    # A group is a stretch of consecutive clusters. A stretch of a net is a net, so the runs that
    # remain are as even as they can be.
    size = min(GROUPS, count) * (count >= LEAST_CLUSTERS)
    groups = clusters * size // count == np.arange(size)[:, None]
    replicated = [_replicated(fit, basis, sample, offset, groups) for fit in blend.fits]
    if not replicated:
        return Jackknife(basis, sample, mean, scale, groups, (), (), blend.weights, sample.values)

    replicates, residuals = zip(*replicated, strict=True)
    weights = weights_by_error(np.stack([fit.error for fit in replicates])) * (scale > 0)
    used = np.flatnonzero(weights.any(1))
    blended = sum(weights[at, :, None] * residuals[at] for at in used) + 0 * sample.values
    fits, replicates = (tuple(each[at] for at in used) for each in (blend.fits, replicates))
    return Jackknife(basis, sample, mean, scale, groups, fits, replicates, weights[used], blended)


def _replicated(
    fit: Fit, basis: Basis, sample: Sample, offset: ByOutput, groups: np.ndarray
) -> tuple[Fit, Values]:
    """Return the replicates, and each run's residual under the one that leaves it out."""
    if not len(groups):
        none = fit.learner._replace(coefficients=fit.learner.coefficients[None][:0])
        return fit._replace(learner=none, constant=fit.constant[None][:0]), sample.values
    targets = Logarithm.of(sample.values + offset[:, None])[1] if fit.logarithm else sample.values
    features, kept = (
        fit.learner.features(basis, sample.points),
        normalised(sample.weights * ~groups, 1),
    )
    centred = sample._replace(values=targets - sample.mean_of(targets)[:, None])
    coefficients = fit.learner.without(basis, centred, groups)
    constants = kept @ targets.T - np.vecdot(coefficients, (kept @ features.T)[:, None])

    def replicate(coefficients: np.ndarray, constants: np.ndarray) -> Fit:
        learner = fit.learner._replace(coefficients=coefficients)
        return fit._replace(learner=learner, constant=constants)

    residuals = sample.values.copy()
    for out, *own in zip(groups, coefficients, constants, strict=True):
        residuals[:, out] -= replicate(*own).standardised(features[:, out], offset)

    # A polynomial's terms were chosen with every group in sight, so its replicates are too close.
    # `fit.error` allows for that, so spread them until their error matches it.
    error = sample.mean_of(residuals**2) + basis.eps**2
    optimism = np.where(np.isfinite(fit.error), np.sqrt(np.maximum(fit.error / error, 1)), 0)
    whole = fit.learner.coefficients
    replicates = replicate(
        whole + optimism[:, None] * (coefficients - whole),
        fit.constant + optimism * (constants - fit.constant),
    )
    return replicates._replace(error=np.maximum(error, fit.error)), optimism[:, None] * residuals


def wild_run(basis: Basis, sample: Sample) -> int | None:
    """Find a run whose value the others contradict, such as a code for a failure."""
    if sample.size <= LEAST_CLUSTERS:
        return None
    sample = sample.sketch() if len(sample.values) > SKETCH_SIZE else sample
    misses = fit_blend(basis, sample, False).residuals ** 2
    output, run = np.unravel_index(normalised(misses, 1).argmax(), misses.shape)
    if misses[output, run] < _SUSPECT * misses[output].mean():
        return None
    own = sample._replace(values=sample.values[[output]])
    others = fit_blend(basis, own.take(np.arange(sample.size) != run), False)
    predicted = others.constant + others.scale * others.shape(basis, own.points[[run]])[:, 0]
    allowed = others.scale * np.maximum(_NOTICEABLE, _WILD * others.worst_miss)
    return int(run) if others.scale > 0 and abs(own.values[0, run] - predicted) > allowed else None


# How well a user's runs cover the inputs. A net of points stands for the inputs' distribution.


def typical_distance(basis: Basis, runs: Variables, net: Variables) -> float:
    """Return the median distance from a point of the net to the nearest run."""
    return float(np.median(_distances(basis, net, runs).min(1)))


def judged(basis: Basis, sample: Sample, net: Variables, is_design: bool) -> Jackknife:
    """Fit the runs. Unless they are a design of ours, with known weights, find their clusters.

    Runs are linked if they are much nearer to each other than a typical point is to any. They then
    predict each other however poor a fit is, so they leave together, and share the weight of one.
    """
    sample = sample.first(MAX_SAMPLES)
    if is_design:
        return fit_jackknife(basis, sample, np.arange(sample.size))
    reach = _LINK * typical_distance(basis, sample.points, net)
    is_linked = _distances(basis, sample.points, sample.points) <= reach
    clusters = connected_components(is_linked, directed=False)[1]
    sample = sample._replace(weights=1 / np.bincount(clusters)[clusters])
    # A kernel is tuned on the first runs, so the clusters are interleaved there. A polynomial holds
    # out the last runs, so those are whole clusters.
    rank_in_cluster = np.tril(clusters[:, None] == clusters).sum(1)
    is_last = clusters > (1 - _HELD_OUT_FRACTION) * clusters.max()
    order = np.argsort(np.where(is_last, sample.size + clusters, rank_in_cluster), stable=True)
    return fit_jackknife(basis, sample.take(order), clusters[order])


def wide_gaps(basis: Basis, runs: Variables, net: Variables) -> Float[np.ndarray, " dim"]:
    """Return each input's probability in its widest gap between runs, or 0 if that is narrow.

    A level that no run has is always a gap, since it may be a category of its own.
    """
    gaps = []
    all_widths = np.diff(np.sort(basis.table(runs, 1)[0]), prepend=-np.inf, append=np.inf)
    for seen, values, widths in zip(np.sort(runs.T), np.sort(net.T), all_widths, strict=True):
        starts, ends = values.searchsorted(seen, "right"), values.searchsorted(seen, "left")
        counts = np.r_[ends, len(net)] - np.r_[0, starts]
        gaps.append(counts[widths > _BRIDGED].max() / len(net))
    by_luck = 1 - np.exp(-(np.log(runs.size) + _LUCK) / len(runs))
    wide = np.where(np.array(gaps) > max(_WIDE_GAP, by_luck), gaps, 0)
    return np.where(basis.levels > 0, new_levels(basis, runs, net).mean(0), wide)


def _distances(basis: Basis, left: Variables, right: Variables) -> Float[np.ndarray, "left right"]:
    """Measure each input in its standard deviations."""
    return cdist(*(basis.table(each, 1)[0].T for each in (left, right)))
