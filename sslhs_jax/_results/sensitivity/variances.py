"""Sobol indices of a surrogate, from its expansion in orthonormal polynomials. This is NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._learners.basis import Basis, Variables
from ..._learners.jackknife import Jackknife, spread_of
from ..._learners.sparse_polynomial import fit_polynomial
from ..._numerics.scaling import ratio_or_zero
from ..._sampling.sample import ByOutput, Sample

_LEAST_NET, _MOST_NET, _POINTS_A_RUN = 1_024, 4_096, 8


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


def net_size(runs: int) -> int:
    """An expansion is fitted to so many values of the surrogate, and so errs far less than it."""
    return int(np.clip(1 << (_POINTS_A_RUN * runs - 1).bit_length(), _LEAST_NET, _MOST_NET))


def sobol_indices(
    fit: Jackknife,
    basis: Basis,
    net: Variables,
    as_fitted: Variables,
    partners: Int[np.ndarray, " outputs"],
    question: Question,
) -> Indices:
    """Expand the fit and its replicates in a `basis` that is orthonormal under the inputs.

    The `net` is in the variables of that basis, and `as_fitted` has the same points in those of the
    fit. The two `partners` of a complex output share one variance.
    """
    fitted = Sample.even(net, fit.at(as_fitted))
    expansion, _, truncation = fit_polynomial(basis, fitted.standardised()[0])
    projection = expansion.training_weights(basis, fitted, np.eye(len(expansion.degrees)))
    sums = _sums(expansion.degrees > 0, question)

    def variances(values: Float[np.ndarray, "... outputs points"]) -> np.ndarray:
        return sums @ (values @ projection.T).mT ** 2

    parts = [variances(part.replicates_at(as_fitted)) for part in fit.parts(len(net))]
    replicates, own = np.concatenate(parts, axis=-1), variances(fitted.values)
    unexplained = np.minimum(fit.unexplained(as_fitted) + (truncation**2).mean(1), 1)
    whole = np.where(unexplained < 1, ratio_or_zero(own[-1], 1 - unexplained), 1) * (fit.scale > 0)
    larger = np.maximum(fit.scale, np.where(partners < 0, 0, fit.scale[partners]))
    unit = ratio_or_zero(fit.scale, larger) ** 2

    def joint(variance: Float[np.ndarray, "... outputs"]) -> np.ndarray:
        return unit * variance + np.where(partners < 0, 0, (unit * variance)[..., partners])

    value = unit * own[:-1] * (unexplained < 1) / joint(whole)
    left = whole * unexplained
    stderr = spread_of(unit * replicates[:, :-1] / joint(replicates[:, -1:] + left))
    return Indices(value, stderr, unit * left / joint(whole))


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
