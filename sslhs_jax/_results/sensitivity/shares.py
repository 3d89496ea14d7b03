"""One run's Sobol indices, from the surrogate that explains its values best. This is NumPy."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._learners import surrogate as learned
from ..._learners.basis import basis_for
from ..._numerics.scaling import binary_scale
from ..._quadrature.record import Expansion, StratifiedSample, Training
from ..._sampling.sample import ByOutput, Sample
from ..._sampling.strata import Strata
from .surrogate import SAMPLES_PER_TERM, fit_surrogate
from .variances import Question, Variances, of_learned, of_terms, sobol_variances


class Evidence(NamedTuple):
    """What a record tells of the model."""

    strata: Strata
    sample: StratifiedSample
    points: Float[Any, "cells samples dim"]
    source: Training | Expansion | None
    failed: Any


class _Fit(NamedTuple):
    variances: Variances
    residual: ByOutput
    """The variance that the surrogate leaves."""

    def or_better(self, other: "_Fit") -> "_Fit":
        is_better = other.residual < self.residual
        pairs = zip(other.variances, self.variances, strict=True)
        variances = Variances(*(np.where(is_better, *pair) for pair in pairs))
        return _Fit(variances, np.minimum(self.residual, other.residual))


def shares_of(
    partners: Int[np.ndarray, " outputs"], question: Question, evidence: Evidence
) -> tuple[Any, ...]:
    """Return the first-order, total and second-order indices, what is unexplained, and the points.

    The two `partners` of a complex output share one variance.
    """
    kept, source = evidence.sample, evidence.source
    if evidence.failed:
        nothing = of_terms(np.zeros((0, len(partners))), evidence.points[:0, 0] > 0, question)
        return *(np.nan * each for each in (*nothing[1:], nothing.whole)), 0
    values = kept.values.swapaxes(0, 1)[:, kept.live].astype(float)
    deviations = values / 2 - values[:, :1] / 2  # Halves cannot overflow.
    scale, points = binary_scale(deviations, 1), kept.live.sum()
    scale = np.maximum(scale, np.where(partners < 0, 0, scale[partners]))

    if isinstance(source, Training):
        basis, sample = basis_for(source.at_ranks, True), source.sample.unpadded()
        surrogate = learned.fit_surrogate(basis, sample.first(learned.MAX_SAMPLES), True)
        unit = np.where(deviations.any(1), surrogate.scale / 2 / scale, 0) ** 2
        variances = Variances(*(unit * each for each in of_learned(surrogate, basis, question)))
        fit, points = _Fit(variances, unit * surrogate.unexplained), sample.size
        if source.has_strata:
            fit = fit.or_better(_in_strata(evidence, deviations / scale[:, None], question))
    elif source is not None and source.applies:
        variances = of_terms((source.coefficients / 2 / scale) ** 2, source.involves, question)
        fit = _Fit(variances, (source.residual / 2 / scale) ** 2)
    else:
        fit = _in_strata(evidence, deviations / scale[:, None], question)

    whole = fit.variances.whole + fit.residual
    whole = whole + np.where(partners < 0, 0, whole[partners])
    _, first_order, total, pairs = fit.variances
    pairs = pairs * (1 - np.eye(*pairs.shape[:2]))[..., None]
    return *(
        np.clip(each / whole, 0, 1) for each in (first_order, total, pairs, fit.residual)
    ), points


def _in_strata(
    evidence: Evidence, values: Float[np.ndarray, "outputs live"], question: Question
) -> _Fit:
    kept, count = evidence.sample, int((evidence.strata.volume > 0).sum())  # They come first.
    lower, upper = (
        np.asarray(a[:count], float) for a in (evidence.strata.lower, evidence.strata.upper)
    )
    strata, stratum = Strata(lower, upper), kept.stratum[np.nonzero(kept.live)[0]]
    weights = strata.volume[stratum] / np.bincount(stratum)[stratum]
    sample = Sample(evidence.points[kept.live].astype(float), values, weights)
    surrogate = fit_surrogate(sample, stratum, count, kept.live.size // SAMPLES_PER_TERM)
    return _Fit(sobol_variances(surrogate, strata, question), surrogate.residual_variance)
