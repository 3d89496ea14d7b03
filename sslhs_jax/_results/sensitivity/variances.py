"""Sobol indices of a surrogate, from its expansion in orthonormal polynomials. This is NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from ..._learners.basis import Basis, Points, Variables
from ..._learners.coverage import JUDGING_NET
from ..._learners.jackknife import Jackknife, spread_of
from ..._learners.sparse_polynomial import fit_polynomial
from ..._numerics.scaling import ratio_or_zero
from ..._sampling.nets import Nets
from ..._sampling.sample import ByOutput, Sample, effective_sample_size

_NET, _POINTS_A_RUN = (1_024, 4_096), 8
"""An expansion is fitted to so many values of the surrogate, and so errs far less than it."""
_PRECISION, _FINEST_PRECISION = 0.02, 1e-5
_LEVERAGE = 2  # The expansion has up to half as many terms as the net has effective points.
_DEEPEST_SCORE = 5.2  # In float32 its rank still differs from 1.


class Question(NamedTuple):
    group_of: tuple[int, ...]
    """For each input. Those in no group share the number after the last group's."""
    groups: int
    pairs: bool = False

    @staticmethod
    def by_input(dim: int) -> "Question":
        return Question(tuple(range(dim)), dim)

    @property
    def rows(self) -> int:
        """Count the first-order indices, the total ones, and those of any pairs."""
        return self.groups * (2 + self.groups * self.pairs)


class Indices(NamedTuple):
    value: Float[np.ndarray, "rows outputs"]
    stderr: Float[np.ndarray, "rows outputs"]
    unexplained: ByOutput


def sobol_indices(
    fit: Jackknife,
    basis: Basis,
    nets: Nets,
    as_fitted: Callable[[Points], Variables],
    partners: Int[np.ndarray, " outputs"],
    question: Question,
) -> Indices:
    """Expand the fit and its replicates in a `basis` that is orthonormal under the inputs.

    `as_fitted` maps the unit cube to the fit's own variables. The two `partners` of a complex
    output share one variance.
    """
    size = int(np.clip(1 << (_POINTS_A_RUN * fit.sample.size - 1).bit_length(), *_NET))
    unit, weights = _widened(basis, nets(1, basis.dim, size))
    net = as_fitted(unit)
    fitted = Sample(basis.variables(unit), fit.at(net), weights)
    unexplained = fit.unexplained(as_fitted(nets(0, basis.dim, JUDGING_NET)))
    # The expansion stops growing at this precision, where it errs far less than the fit does.
    precision = _PRECISION * unexplained.min(where=fit.scale > 0, initial=1) ** 0.5
    rough = basis._replace(eps=max(precision, _FINEST_PRECISION))
    expansion, _, misses = fit_polynomial(rough, fitted.standardised()[0])
    projection = expansion.training_weights(basis, fitted, np.eye(len(expansion.degrees)))
    sums, truncation = _sums(expansion.degrees > 0, question), fitted.mean_of(misses**2)

    def variances(values: Float[np.ndarray, "... outputs points"]) -> np.ndarray:
        return sums @ (values @ projection.T).mT ** 2

    parts = [variances(part.replicates_at(net)) for part in fit.parts(size)]
    replicates, own = np.concatenate(parts, axis=-1), variances(fitted.values)
    unexplained = np.minimum(unexplained + truncation, 1)
    whole = np.where(unexplained < 1, ratio_or_zero(own[-1], 1 - unexplained), 1) * (fit.scale > 0)
    larger = np.maximum(fit.scale, np.where(partners < 0, 0, fit.scale[partners]))
    unit = ratio_or_zero(fit.scale, larger) ** 2

    def joint(variance: Float[np.ndarray, "... outputs"]) -> np.ndarray:
        return unit * variance + np.where(partners < 0, 0, (unit * variance)[..., partners])

    value = unit * own[:-1] * (unexplained < 1) / joint(whole)
    left = whole * unexplained
    stderr = spread_of(unit * replicates[:, :-1] / joint(replicates[:, -1:] + left))
    # What the expansion leaves out is noise in its coefficients.
    noise = 2 * np.sqrt(_LEVERAGE * value * truncation / effective_sample_size(weights))
    return Indices(value, np.hypot(stderr, noise), unit * left / joint(whole))


def _widened(basis: Basis, unit: Points) -> tuple[Points, Float[np.ndarray, " points"]]:
    """Spread a net into the tails, where high polynomials have their variance. Return its weights.

    The points are rounded as the run's are, so that the inputs can be read at just these ranks.
    """
    width = 1 + basis.is_unbounded / max(basis.is_unbounded.sum(), 1) ** 0.5
    scores = ndtri(unit)
    weights = np.exp((1 - width**2) @ scores.T**2 / 2)
    unit = ndtr(np.clip(width * scores, -_DEEPEST_SCORE, _DEEPEST_SCORE))
    precision = np.float32 if basis.eps > np.finfo(float).eps else float
    return unit.astype(precision).astype(float), weights / weights.mean()


def _sums(involves: Bool[np.ndarray, "terms dim"], question: Question) -> np.ndarray:
    """Mark the terms whose variances add up to each index, and last of all to the whole."""
    members = np.arange(question.groups + 1)[:, None] == question.group_of
    touches = 1.0 * members @ involves.T > 0
    count, touches = touches.sum(0), touches[:-1]
    rows = [touches & (count == 1), touches]
    if question.pairs:
        is_pair = ~np.eye(question.groups, dtype=bool)[..., None] & (count == 2)
        rows += [*(is_pair & touches[:, None] & touches)]
    return np.vstack([*rows, np.ones_like(count, bool)])
