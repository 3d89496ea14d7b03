"""A sparse polynomial chaos, grown greedily from the neighbours of its terms.

Each step lists the terms that raise one degree of a chosen term, takes those that best match the
residual, and orthogonalises them against the rest. Held-out points choose where to stop.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import blas

from .._numerics.arrays import namespace, normalised, ratio_or_zero
from .._sampling.sample import Sample, random_signs
from .basis import Basis, Table, Variables
from .gaussian_process import Values, inverse_root

Columns = Float[np.ndarray, "terms samples"]
Term = tuple[tuple[int, int], ...]
"""A term's inputs in rising order, each with its degree. The constant has none."""

_MOST_FACTORS = 5  # The most inputs in one term.
_STEPS = 20  # Each adds a batch of terms, since a search for one term costs as much as for many.
# Growth stops after 4 steps in a row that fail to cut the best held-out error by 3%.
_PATIENCE, _PROGRESS = 4, 0.03
# The first limits the time. The second leaves over two points a term, for stable least squares.
_MAX_TERMS, _TERMS_A_POINT = 640, 5 / 12
_TRIED, _LEAST_TRIED = 3, 64  # Candidates for each term that a step adds, and the fewest in all.
_CAUTION = 0.3  # The weight of a term's squared norm over the whole cube, in `_forward_selection`.
_HELD_OUT = 16  # One point in this many judges the fit, and takes no part in choosing its terms.
# The fraction of a term's squared norm that must lie outside the span of the others. Less would
# spoil the conditioning.
_LEAST_NEW_FRACTION = 1e-3
_RIDGE = 100 * np.finfo(float).eps


class Polynomial(NamedTuple):
    degrees: Int[np.ndarray, "terms dim"]
    """The constant is no term, so the polynomial has mean 0."""
    coefficients: Float[np.ndarray, "outputs terms"]

    def features(self, basis: Basis, variables: Variables) -> Columns:
        return columns_of(basis.table(variables, self.degrees.max(initial=1)), self.degrees)

    def training_weights(
        self, basis: Basis, sample: Sample, functionals: Float[np.ndarray, "rows terms"]
    ) -> Float[np.ndarray, "rows samples"]:
        """Write each `coefficients @ functional` as a weighted sum of the training values."""
        columns = _centred(self.features(basis, sample.points), sample)
        root = _inverse_root_of(columns @ columns.T)
        return functionals @ root.T @ root @ columns * np.sqrt(normalised(sample.weights, 0))

    def without(
        self, basis: Basis, sample: Sample, groups: Bool[np.ndarray, "groups samples"]
    ) -> Float[np.ndarray, "groups outputs terms"]:
        """Return the coefficients when each group is left out."""
        columns = _centred(self.features(basis, sample.points), sample)
        residuals = _centred(sample.values, sample) - self.coefficients @ columns
        constant = np.sqrt(normalised(sample.weights, 0))  # The constant is fitted again too.
        columns = np.vstack([columns, constant])
        gram, found = columns @ columns.T, []
        for out in groups:
            own = columns[:, out]
            root = inverse_root(gram - own @ own.T, _RIDGE * gram.diagonal())
            found.append(self.coefficients - residuals[:, out] @ own.T @ root.T @ root[:, :-1])
        return np.stack(found)


def fit_polynomial(basis: Basis, sample: Sample) -> tuple[Polynomial, Values, Values]:
    """Return the polynomial, its fitted values less its constant, and leave-one-out residuals."""
    table, weights = basis.table(sample.points), normalised(sample.weights, 0)
    sketch = sample.sketch().values
    degrees, features, held_out_errors = select_terms(
        table, sample.size * weights, sketch, basis.eps
    )

    columns = _centred(features, sample)
    values = _centred(np.concatenate([sketch, sample.values]), sample)
    root = _inverse_root_of(columns @ columns.T)
    coefficients, residuals = 0.0, values
    for _ in range(2):  # The second pass repairs the rounding of the normal equations.
        coefficients += residuals @ columns.T @ root.T @ root
        residuals = values - coefficients @ columns
    orthonormal = blas.dtrmm(1.0, root, columns.T, side=1, lower=True, trans_a=True)
    leverage = weights + np.vecdot(orthonormal, orthonormal)
    left_out = residuals / (np.sqrt(weights) * np.maximum(1 - leverage, 1e-3))

    # A point that is left out has still helped to choose the terms. So scale the residuals up to
    # the error on the held-out points, which chose none.
    of_sketch, left_out = np.split(left_out, [len(sketch)])
    optimism = np.maximum(ratio_or_zero(held_out_errors, sample.mean_of(of_sketch**2)), 1)
    left_out *= np.sqrt(np.resize(optimism, len(left_out)))[:, None]
    fit = Polynomial(degrees, np.asarray(coefficients)[len(sketch) :])
    return fit, fit.coefficients @ features, left_out


def select_terms(
    table: Table, weights: Float[np.ndarray, " samples"], values: Values, eps: float
) -> tuple[Int[np.ndarray, "terms dim"], Columns, Float[np.ndarray, " outputs"]]:
    """Choose terms for all the `values`. They and the `weights` are of size about 1.

    Return the terms' degrees and values, and each output's error on points that chose no term.
    """
    count = len(weights)
    trained = count - max(count // _HELD_OUT, min(count // 4, 16))
    batch = math.ceil(min(_MAX_TERMS, count * _TERMS_A_POINT) / _STEPS)
    growth = _Growth(table, weights, trained, values, 1 + _STEPS * batch)
    best_step, best_size, best_errors = 0, 1, np.full(len(values), np.inf)
    rounding = (10 * eps) ** 2
    for step in range(1, _STEPS + 1):
        growth.extend(growth.neighbours(step, max(_TRIED * batch, _LEAST_TRIED)), batch)
        errors = growth.errors()
        if np.log((errors + rounding) / (best_errors + rounding)).mean() < -_PROGRESS:
            best_step, best_size, best_errors = step, len(growth.terms), errors
        if step >= best_step + _PATIENCE or (errors < _PROGRESS * rounding).all():
            break
    degrees = _degrees(growth.terms[1:best_size], table.shape[1])
    return degrees, growth.columns[1:best_size], best_errors


class _Growth:
    """A least-squares fit to the first `trained` points, to which terms are added."""

    def __init__(
        self, table: Table, weights: np.ndarray, trained: int, values: Values, most_terms: int
    ) -> None:
        self.table, self.terms = table, list[Term]([()])
        # The weights of the training points and of the held-out ones, each with 0 for the others.
        self.training = weights * (np.arange(len(weights)) < trained)
        self.held_out = weights - self.training
        self.columns = np.empty((most_terms, len(weights)))
        self.columns[0] = 1
        self.orthonormal = np.array([[self.training.sum() ** -0.5]])
        """Each row combines the terms into a function, orthonormal on the training points."""
        self.residuals = values - (values @ normalised(self.training, 0))[:, None]

    def errors(self) -> Float[np.ndarray, " outputs"]:
        """Return the larger of the held-out error and the error expected from the training points.

        The held-out points alone are too few, and miss the tails.
        """
        squares = self.residuals**2
        freedom = max(self.training.sum() - len(self.terms), 1)
        expected = squares @ self.training / freedom * (1 + (self.orthonormal**2).sum())
        return np.maximum(squares @ normalised(self.held_out, 0), expected)

    def neighbours(self, step: int, count: int) -> list[Term]:
        """List new terms that look promising.

        A term times an input's polynomial of degree 1 or 2 is mostly that term with the degree
        raised, so one product of matrices scores every neighbour.
        """
        highest, dim, _ = self.table.shape
        outputs = len(self.residuals)
        # The outputs are mixed with signs that change at every step, so that none cancel for long.
        residual = random_signs(step * outputs + np.arange(outputs)) @ self._scaled_residuals()
        raisers = (self.table[:2].reshape(2 * dim, -1) * (residual * self.training)).T
        # Every linear term is a parent, chosen or not. Two inputs may act only together.
        parents = self.terms + [((axis, 1),) for axis in range(dim)]
        of_terms = self.columns[: len(self.terms)] @ raisers
        scores = abs(np.concatenate([of_terms, self.table[0] @ raisers])).ravel()
        best = np.argpartition(-scores, min(count * 5 // 2, len(scores)) - 1)[: count * 5 // 2]

        found, taken = dict[Term, None](), set(self.terms)
        for choice in best[np.argsort(-scores[best])].tolist():
            parent, raiser = divmod(choice, 2 * dim)
            degrees, axis = dict(parents[parent]), raiser % dim
            degrees[axis] = degrees.get(axis, 0) + 1 + raiser // dim
            term = tuple(sorted(degrees.items()))
            if term not in taken and len(term) <= _MOST_FACTORS and degrees[axis] <= highest:
                found[term] = None
        return [*found][:count]

    def extend(self, candidates: list[Term], most: int) -> None:
        """Add up to `most` of the candidates, greedily, and update the residuals."""
        known, columns = self.columns[: len(self.terms)], self._values_of(candidates)
        masked = columns * self.training
        overlaps, whole_gram = masked @ known.T @ self.orthonormal.T, masked @ columns.T
        projections = overlaps @ self.orthonormal
        chosen, combinations = _forward_selection(
            gram=whole_gram - overlaps @ overlaps.T,
            true_gram=self.training.sum() * (np.eye(len(columns)) + projections @ projections.T),
            matches=masked @ self._scaled_residuals().T,
            least=_LEAST_NEW_FRACTION * whole_gram.diagonal(),
            most=most,
        )
        before = len(self.terms)
        self.terms += [candidates[each] for each in chosen]
        self.columns[before : len(self.terms)] = columns[chosen]
        new_rows = np.hstack([-combinations @ projections, combinations[:, chosen]])
        old_rows = np.pad(self.orthonormal, [(0, 0), (0, len(chosen))])
        self.orthonormal = np.vstack([old_rows, new_rows])
        coefficients = self.residuals @ masked.T @ combinations.T @ new_rows
        self.residuals = self.residuals - coefficients @ self.columns[: len(self.terms)]

    def _values_of(self, terms: list[Term]) -> Columns:
        return columns_of(self.table, _degrees(terms, self.table.shape[1]))

    def _scaled_residuals(self) -> Values:
        return ratio_or_zero(self.residuals, np.sqrt(self.residuals**2 @ self.training)[:, None])


def _forward_selection(
    gram: np.ndarray, true_gram: np.ndarray, matches: np.ndarray, least: np.ndarray, most: int
) -> tuple[list[int], Float[np.ndarray, "chosen candidates"]]:
    """Return the chosen candidates, and combinations of them that are orthonormal on the points.

    `gram` has the candidates' inner products on the points, and `true_gram` those over the whole
    cube. `matches` has their inner products with the residuals. A candidate whose squared norm
    falls to `least` is skipped. One that is small at the points but large between them is penalised
    by its norm over the cube. `gram` and `matches` are overwritten.
    """
    chosen, orthonormal, combinations = [], [], np.eye(len(gram))
    true_sizes = true_gram.diagonal().copy()
    for _ in range(min(most, len(gram))):
        sizes = gram.diagonal()
        gains = np.vecdot(matches, matches) / (sizes + _CAUTION * true_sizes)
        gains[sizes <= least] = 0  # Those already chosen have no size left, and a gain of 0 / 0.
        if not gains[best := gains.argmax()] > 0:
            break
        scale = sizes[best] ** -0.5
        new, along = scale * combinations[best], scale * gram[best]
        with_new = true_gram @ new
        true_sizes += along * (along * (new @ with_new) - 2 * (combinations @ with_new))
        combinations -= along[:, None] * new
        gram -= along[:, None] * along
        matches -= along[:, None] * (scale * matches[best])
        chosen.append(int(best))
        orthonormal.append(new)
    return chosen, np.reshape(orthonormal, (len(chosen), len(gram)))


def _degrees(terms: list[Term], dim: int) -> Int[np.ndarray, "terms dim"]:
    degrees = np.zeros((len(terms), dim), np.int8)
    for row, term in zip(degrees, terms, strict=True):
        for axis, degree in term:
            row[axis] = degree
    return degrees


def columns_of(table: Table, degrees: Int[np.ndarray, "terms dim"]) -> Columns:
    """Evaluate the terms of these `degrees`, each a product of rows of the table."""
    if (xp := namespace(table)) is not np:  # One gather compiles sooner than a step for each term.
        axes = np.argsort(degrees == 0, stable=True)[:, :_MOST_FACTORS]
        with_constant = xp.concatenate([xp.ones_like(table[:1]), table])
        return with_constant[np.take_along_axis(degrees, axes, 1).astype(int), axes].prod(1)
    columns = np.ones((len(degrees), table.shape[2]))
    terms, axes = np.nonzero(degrees)
    for term, axis, degree in np.stack([terms, axes, degrees[terms, axes]], 1).tolist():
        columns[term] *= table[degree - 1, axis]
    return columns


def _centred(rows: Values, sample: Sample) -> Values:
    """Take off the means, and weight the points, so that plain least squares is left."""
    return (rows - sample.mean_of(rows)[:, None]) * np.sqrt(normalised(sample.weights, 0))


def _inverse_root_of(gram: Float[np.ndarray, "terms terms"]) -> Float[np.ndarray, "terms terms"]:
    return inverse_root(gram, _RIDGE * gram.diagonal()) if len(gram) else gram
