"""How well runs that the user brings cover the inputs, which a net of points stands for."""

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from .._sampling.sample import Sample
from .basis import Basis, Variables
from .blend import MAX_SAMPLES
from .jackknife import Jackknife, fit_jackknife, new_levels

JUDGING_NET = 1_024

_LINK = 0.7  # Of the typical distance. At 1, independent runs in two inputs would start to chain.
_CHECKED_SHARE = 1 / 6  # A sparse polynomial checks its terms on about this share of the runs.
_WIDE_GAP, _LUCK = 0.1, 7
"""A gap is wide from this probability, if random runs leave it less than once in exp(`_LUCK`)."""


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
    # A kernel is learned on the first runs, so the clusters take turns. A polynomial is checked on
    # the last runs, so those are whole clusters.
    turn = np.tril(clusters[:, None] == clusters).sum(1)
    is_last = clusters > (1 - _CHECKED_SHARE) * clusters.max()
    order = np.argsort(np.where(is_last, sample.size + clusters, turn), stable=True)
    return fit_jackknife(basis, sample.take(order), clusters[order])


def wide_gaps(basis: Basis, runs: Variables, net: Variables) -> Float[np.ndarray, " dim"]:
    """Return each input's probability in its widest gap between runs, or 0 if that is narrow.

    A level that no run has is always a gap, since it may be a category of its own.
    """
    gaps = []
    for seen, values in zip(np.sort(runs.T), np.sort(net.T), strict=True):
        starts, ends = values.searchsorted(seen, "right"), values.searchsorted(seen, "left")
        gaps.append((np.r_[ends, len(net)] - np.r_[0, starts]).max() / len(net))
    by_luck = 1 - np.exp(-(np.log(runs.size) + _LUCK) / len(runs))
    wide = np.where(np.array(gaps) > max(_WIDE_GAP, by_luck), gaps, 0)
    return np.where(basis.levels > 0, new_levels(basis, runs, net).mean(0), wide)


def _distances(basis: Basis, left: Variables, right: Variables) -> Float[np.ndarray, "left right"]:
    """Measure each input in its standard deviations."""
    return cdist(*(basis.table(each, 1)[0].T for each in (left, right)))
