"""The paper's baselines: one Latin hypercube, and plain Monte Carlo.

Both take their points a cell at a time, so a large budget needs little memory.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ._basis import additive_indices, design_matrix
from ._estimates import (
    Estimate,
    independent_estimate,
    latin_hypercube_estimate,
    weighted_sum,
    with_rounding_error,
)
from ._fitting import nested_least_squares
from ._method import Cell, Conclusion, Method, Plan
from ._sampling import independent_points, latin_hypercube, latin_hypercube_rows
from ._scaling import standardise
from ._strata import Strata

_MAX_CELL_SIZE = 512
_MAX_ADDITIVE_ORDER = 8
_MAX_ADDITIVE_TERMS = 41  # The fit's cost a sample grows as their square.
_SAMPLES_PER_TERM = 8


class LatinHypercube(Method):
    """One Latin hypercube of `budget` points over the whole cube.

    Its error comes from the residual of an additive polynomial fit. With more than 40 inputs,
    or too few points for a fit, it reports the larger error of independent points.
    """

    def _plan(self, dim: int, budget: int) -> "BaselinePlan":
        return _lay_out(dim, budget, latin=True)


class MonteCarlo(Method):
    """The average of `budget` independent points."""

    def _plan(self, dim: int, budget: int) -> "BaselinePlan":
        return _lay_out(dim, budget, latin=False)


class Part(NamedTuple):
    """The estimate from a share of the points."""

    estimate: Estimate
    size: Float[Array, "*batch"]


@dataclasses.dataclass(frozen=True)
class BaselinePlan(Plan[Part, Part]):
    """The budget in cells whose sizes differ by at most one. The state holds a part a round."""

    budget: int
    latin: bool
    total_cells: int
    additive_order: int

    def describe(self) -> str:
        return "Latin hypercube" if self.latin else "Monte Carlo"

    def cells(self, round_: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.minimum(self.max_cells, self.total_cells - round_ * self.max_cells)

    def evaluations(self, rounds: int) -> int:
        cells = min(rounds * self.max_cells, self.total_cells)
        size, longer_cells = divmod(self.budget, self.total_cells)
        return cells * size + min(cells, longer_cells)

    def init(self, outputs: int) -> Part:
        return Part(Estimate.zeros(self.rounds, outputs), jnp.zeros(self.rounds))

    def propose(
        self, state: Part, key: PRNGKeyArray, round_: Int[Array, ""], index: Int[Array, ""]
    ) -> Cell:
        cell = round_ * self.max_cells + index
        first_row = self._first_row(cell)
        places = jnp.arange(self.samples, dtype=first_row.dtype)
        live = places < self._first_row(cell + 1) - first_row
        if not self.latin:
            points = independent_points(jax.random.fold_in(key, cell), self.samples, self.dim)
        elif self.total_cells == 1:
            points = latin_hypercube(key, self.budget, self.dim)
        else:
            rows = first_row + jnp.where(live, places, 0)
            points = latin_hypercube_rows(key, rows, self.budget, self.dim)
        points = jnp.where(live[:, None], points, points[:1])
        return Cell(points, points, live)

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> Part:
        deviations, origin, scale = standardise(values)
        count = cell.live.sum(dtype=values.dtype)
        if self.additive_order == 0:
            estimate = independent_estimate(deviations, count, cell.live)
        else:
            design = design_matrix(cell.points, additive_indices(self.dim, self.additive_order))
            design = jnp.where(cell.live[:, None], design, 0)
            (fit,) = nested_least_squares(design, deviations.T, [self.terms], well_conditioned=True)
            estimate = latin_hypercube_estimate(
                deviations, count, cell.live, design, fit, dim=self.dim, bins=self.budget
            )
        return Part(estimate.in_units(origin, scale), count)

    def update(self, state: Part, round_: Int[Array, ""], summaries: Part) -> Part:
        counts = jnp.where(jnp.arange(self.max_cells) < self.cells(round_), summaries.size, 0)
        part = _pool(Part(summaries.estimate, counts))
        return jax.tree.map(lambda all_, new: all_.at[round_].set(new), state, part)

    def conclude(self, state: Part, varies: Bool[Array, " outputs"]) -> Conclusion:
        estimate = with_rounding_error(_pool(state).estimate, varies)
        levels = jax.tree.map(lambda field: field[None], estimate)
        strata = Strata.whole_cube(self.dim)
        return Conclusion(estimate, levels, jnp.ones(1), strata, jnp.array(False))

    def _first_row(self, cell: Int[Array, ""]) -> Int[Array, ""]:
        size, longer_cells = divmod(self.budget, self.total_cells)
        return cell * size + jnp.minimum(cell, longer_cells)


def _lay_out(dim: int, budget: int, *, latin: bool) -> BaselinePlan:
    if budget < 2:
        raise ValueError("An error bar needs two samples. Raise `budget` to at least 2.")
    total_cells = -(-budget // _MAX_CELL_SIZE)
    samples, max_cells = -(-budget // total_cells), math.isqrt(total_cells)
    most_terms = min(_MAX_ADDITIVE_TERMS, max(1, samples // _SAMPLES_PER_TERM))
    order = min(_MAX_ADDITIVE_ORDER, (most_terms - 1) // dim) if latin else 0
    return BaselinePlan(
        dim,
        samples,
        rounds=-(-total_cells // max_cells),
        max_cells=max_cells,
        terms=1 + dim * order,
        budget=budget,
        latin=latin,
        total_cells=total_cells,
        additive_order=order,
    )


def _pool(parts: Part) -> Part:
    count = parts.size.sum()
    return Part(weighted_sum(parts.estimate, parts.size / count), count)
