"""SS-LHS-gPC: the paper's Algorithm 1. Line numbers below are that algorithm's."""

import dataclasses
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ._arguments import whole_number
from ._basis import total_order_size
from ._estimates import Estimate, weighted_sum, with_rounding_error
from ._local_fit import MAX_TERMS, LocalFit, choose_order, fit_stratum
from ._method import Cell, Conclusion, Method, Plan
from ._sampling import latin_hypercube
from ._strata import Strata, can_bisect, map_into_box
from ._weights import fixed_weights, inverse_variance_weights, variance_shares

MAX_SAMPLES_PER_STRATUM = 1_000_000


class SSLHS(Method):
    """Sequential stratification, with a Latin hypercube in each stratum.

    Level k samples k strata afresh, then halves the one that adds most to its variance.

    Args:
        samples_per_stratum: The size of every Latin hypercube.
        order: The total order of the local polynomials. `None` takes 2 while that gives under
            half as many terms as samples, and otherwise 1.
        weights: `"fixed"` weights level k by k^3, which is unbiased, and reports an error that
            allows for the Latin hypercubes. `"inverse_variance"` is the paper's rule, with the
            paper's variance formula.

    >>> method = sj.SSLHS(samples_per_stratum=20)
    >>> result = sj.estimate(jnp.prod, 2, key=0, budget=130, method=method)
    >>> int(result.evaluations), result.strata.lower.shape
    (120, (3, 2))
    """

    samples_per_stratum: int = eqx.field(static=True)
    order: int | None = eqx.field(static=True)
    weights: Literal["fixed", "inverse_variance"] = eqx.field(static=True)

    def __init__(
        self,
        samples_per_stratum: int = 50,
        order: int | None = None,
        weights: Literal["fixed", "inverse_variance"] = "fixed",
    ) -> None:
        if weights not in ("fixed", "inverse_variance"):
            raise ValueError(f'`weights` must be "fixed" or "inverse_variance", not {weights!r}.')
        self.samples_per_stratum = whole_number(
            "`samples_per_stratum`", samples_per_stratum, 2, MAX_SAMPLES_PER_STRATUM
        )
        self.order = None if order is None else whole_number("`order`", order, 1, MAX_TERMS - 1)
        self.weights = weights

    def _plan(self, dim: int, budget: int) -> "SSLHSPlan":
        samples = self.samples_per_stratum
        if budget < samples:
            raise ValueError(
                f"A budget of {budget} is under the {samples} samples of one stratum. "
                "Raise `budget`, or lower `samples_per_stratum` in `sj.SSLHS`."
            )
        # The most levels L with samples * (1 + 2 + ... + L) <= budget.
        levels = (math.isqrt(8 * (budget // samples) + 1) - 1) // 2
        order = choose_order(dim, samples, self.order)
        return SSLHSPlan(
            dim,
            samples,
            rounds=levels,
            max_cells=levels,
            terms=total_order_size(dim, order),
            order=order,
            paper_weights=self.weights == "inverse_variance",
        )


class State(NamedTuple):
    strata: Strata
    levels: Estimate


@dataclasses.dataclass(frozen=True)
class SSLHSPlan(Plan[State, LocalFit]):
    """Round k, counted from 0, is the level with k + 1 strata."""

    order: int
    paper_weights: bool

    def describe(self) -> str:
        return f"SS-LHS-gPC, {self.rounds} level{'s' * (self.rounds > 1)}"

    def cells(self, round_: Int[Array, ""]) -> Int[Array, ""]:
        return round_ + 1

    def evaluations(self, rounds: int) -> int:
        return self.samples * rounds * (rounds + 1) // 2

    def init(self, outputs: int) -> State:
        """Line 1: start from a single stratum."""
        return State(Strata.whole_cube(self.dim, self.rounds), Estimate.zeros(self.rounds, outputs))

    def propose(
        self, state: State, key: PRNGKeyArray, round_: Int[Array, ""], index: Int[Array, ""]
    ) -> Cell:
        """Line 4: draw a fresh Latin hypercube in a stratum."""
        earlier_cells = round_ * (round_ + 1) // 2 + index
        local = latin_hypercube(jax.random.fold_in(key, earlier_cells), self.samples, self.dim)
        points = map_into_box(local, state.strata.lower[index], state.strata.upper[index])
        return Cell(points, local, jnp.ones(self.samples, bool))

    def summarise(self, cell: Cell, values: Float[Array, "outputs samples"]) -> LocalFit:
        """Lines 5 to 7: fit the local polynomial chaos, and read off its Sobol variances."""
        return fit_stratum(cell.local, values, self.order, paper_variance=self.paper_weights)

    def update(self, state: State, round_: Int[Array, ""], summaries: LocalFit) -> State:
        """Lines 8 and 9: form the level's estimator, and refine the stratification."""
        level = weighted_sum(summaries.estimate, state.strata.volume)
        levels = jax.tree.map(lambda all_, new: all_.at[round_].set(new), state.levels, level)
        stratum, axis = choose_split(state.strata, summaries.effects)
        strata = jax.lax.cond(
            round_ + 1 < self.rounds,
            lambda: state.strata.bisect(stratum, axis, slot=round_ + 1),
            lambda: state.strata,
        )
        return State(strata, levels)

    def conclude(self, state: State, varies: Bool[Array, " outputs"]) -> Conclusion:
        """Lines 10 and 11: weight the levels."""
        if self.paper_weights:
            variances = variance_shares(state.levels.stderr)
            weights = inverse_variance_weights(variances)
            estimate = weighted_sum(state.levels, weights)
            zero_variance_level = variances.min() == 0
        else:
            weights = fixed_weights(self.rounds)
            estimate = with_rounding_error(weighted_sum(state.levels, weights), varies)
            zero_variance_level = jnp.array(False)
        return Conclusion(estimate, state.levels, weights, state.strata, zero_variance_level)


def choose_split(
    strata: Strata, effects: Float[Array, "strata dim outputs"]
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Pick the stratum and axis that add most to the level's variance.

    That contribution is the squared volume times the axis's total Sobol variance.
    """
    volume, allowed = strata.volume[:, None], can_bisect(strata)
    scores = variance_shares(jnp.where(allowed[..., None], volume[..., None] * effects, 0))
    # With nothing seen, keep looking: halve the largest stratum across its widest axis.
    blind_scores = jnp.where(allowed, volume * (strata.upper - strata.lower), 0)
    scores = jnp.where(scores.max() > 0, scores, blind_scores)
    # Symmetric models tie, and rounding, which varies with the batch, must not decide a tie.
    tolerance = math.sqrt(jnp.finfo(scores.dtype).eps)
    return divmod(jnp.argmax(scores >= (1 - tolerance) * scores.max()), scores.shape[1])
