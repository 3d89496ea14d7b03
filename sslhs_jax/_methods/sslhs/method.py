"""SS-LHS-gPC: the paper's Algorithm 1. Line numbers below are that algorithm's."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._arguments import Key, whole_number
from ..._engine.plan import (
    CompiledPlan,
    CompiledRound,
    Conclusion,
    Method,
    Packet,
    RoundKind,
    TracedRound,
)
from ..._numerics.arrays import variance_fractions
from ..._numerics.error_bars import Estimate, weighted_sum, with_rounding_error
from ..._polynomials import total_order_size
from ..._quadrature.record import Index, value_capacity
from ..._sampling.strata import Strata, can_bisect, grid_error
from .levels import (
    LevelsRecord,
    draw,
    fixed_weights,
    full_levels,
    inverse_variance_weights,
    kept_packets,
)
from .stratum_fit import MAX_TERMS, LocalFit, choose_order, fit_stratum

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

    References:
        S. Krumscheid and P. Pettersson, "Sequential Estimation using Hierarchically Stratified
        Domains with Latin Hypercube Sampling", doi:10.1007/978-3-031-59762-6_19.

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

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> "SSLHSPlan":
        samples = self.samples_per_stratum
        if budgets[0] < samples:
            raise ValueError(
                f"A budget of {budgets[0]} is under the {samples} samples of one stratum. "
                "Raise `budget`, or lower `samples_per_stratum` in `sj.SSLHS`."
            )
        return SSLHSPlan(
            dim,
            samples,
            levels=full_levels(budgets[-1] // samples),
            order=choose_order(dim, samples, self.order),
            paper_weights=self.weights == "inverse_variance",
        )


class EnsembleState(NamedTuple):
    strata: Strata
    levels: Estimate
    halved: Int[Array, " levels"]
    """The stratum that was halved after each level."""
    upper_before: Float[Array, "levels dim"]
    """That stratum's upper corner before it was halved. A lower corner never moves."""
    values: Float[Array, "packets outputs samples"]
    """The values of the latest level, then those of the one before, and so on."""
    grid_error: Float[Array, " outputs"]


@dataclasses.dataclass(frozen=True)
class Level(RoundKind[EnsembleState]):
    """Round k, counted from 0, is the level with k + 1 strata."""

    order: int
    paper_variance: bool

    @property
    def work(self) -> int:
        return total_order_size(self.dim, self.order)

    def propose(self, state: EnsembleState, key: Key, round_: TracedRound, index: Index) -> Packet:
        """Line 4: draw a fresh Latin hypercube in a stratum."""
        box = Strata(state.strata.lower[index], state.strata.upper[index])
        return draw(key, round_.number, index, box, self.samples)

    def summarise(
        self, packet: Packet, values: Float[Array, "outputs samples"]
    ) -> tuple[LocalFit, Float[Array, "outputs samples"]]:
        """Lines 5 to 7: fit the local polynomial chaos, and read off its Sobol variances."""
        fit = fit_stratum(packet.local, values, self.order, paper_variance=self.paper_variance)
        return fit, values

    def update(
        self, state: EnsembleState, round_: TracedRound, summaries: tuple[LocalFit, Array]
    ) -> EnsembleState:
        """Lines 8 and 9: form the level's estimator, and refine the stratification."""
        level = round_.number
        fits, values = summaries
        strata = jax.tree.map(lambda corners: corners[:-1], state.strata)
        estimate = weighted_sum(fits.estimate, strata.volume)
        stratum, axis = choose_split(strata, fits.effects)
        return EnsembleState(
            state.strata.bisect(stratum, axis, slot=level + 1),
            jax.tree.map(lambda all_, new: all_.at[level].set(new), state.levels, estimate),
            state.halved.at[level].set(stratum.astype(jnp.int32)),
            state.upper_before.at[level].set(strata.upper[stratum]),
            _prepend_packets(state.values, values, level + 1),
            grid_error(strata, fits.effects),
        )


@dataclasses.dataclass(frozen=True)
class SSLHSPlan(CompiledPlan[EnsembleState]):
    samples: int
    levels: int
    order: int
    paper_weights: bool
    # The error bar is never trusted on a rare event, since a stratum whose points all miss the
    # event shows no variance, and so is not refined.
    rare_event_dof = math.inf

    def _rounds(self) -> Iterator[CompiledRound]:
        return (
            CompiledRound(0, strata, strata * self.samples) for strata in range(1, self.levels + 1)
        )

    @property
    def round_kinds(self) -> tuple[Level]:
        return (Level(self.dim, self.samples, self.levels, self.order, self.paper_weights),)

    def init(self, outputs: int) -> EnsembleState:
        """Line 1: start from a single stratum."""
        return EnsembleState(
            Strata.whole_cube(self.dim, self.levels + 1),
            Estimate.zeros(self.levels, outputs),
            jnp.full(self.levels, -1, jnp.int32),
            jnp.zeros((self.levels, self.dim)),
            value_capacity(kept_packets(self.levels, self.samples), outputs, self.samples),
            jnp.zeros(outputs),
        )

    def conclude(
        self, state: EnsembleState, rounds: Index, varies: Bool[Array, " outputs"]
    ) -> Conclusion:
        """Lines 10 and 11: weight the levels."""
        if self.paper_weights:
            reached = jnp.arange(self.levels) < rounds
            variances = jnp.where(reached, variance_fractions(state.levels.stderr), jnp.inf)
            weights = inverse_variance_weights(variances)
            estimate = weighted_sum(state.levels, weights)
            return Conclusion(estimate, state.levels, weights, variances.min() == 0)
        weights = fixed_weights(self.levels, rounds)
        estimate = weighted_sum(state.levels, weights).no_surer_than(state.grid_error)
        estimate = with_rounding_error(estimate, varies)
        return Conclusion(estimate, state.levels, weights, jnp.array(False))

    def freeze(
        self, state: EnsembleState, key: Key, rounds: Index, conclusion: Conclusion
    ) -> LevelsRecord:
        """Undo the bisection that followed the last level."""
        last = rounds - 1
        upper = state.strata.upper.at[state.halved[last]].set(state.upper_before[last])
        in_use = (jnp.arange(self.levels) < rounds)[:, None]
        strata = Strata(*(jnp.where(in_use, a[:-1], 0) for a in (state.strata.lower, upper)))
        history = state.halved, state.upper_before, state.values
        return LevelsRecord(
            "SS-LHS-gPC", "SSLHS", key, strata, rounds, conclusion.weights, *history
        )


def choose_split(
    strata: Strata, effects: Float[Array, "strata dim outputs"]
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Pick the stratum and axis that add most to the level's variance.

    That contribution is the squared volume times the axis's total Sobol variance.
    """
    volume, allowed = strata.volume[:, None], can_bisect(strata)
    scores = variance_fractions(jnp.where(allowed[..., None], volume[..., None] * effects, 0))
    # If no stratum shows any variance, halve the largest across its widest axis.
    fallback_scores = jnp.where(allowed, volume * (strata.upper - strata.lower), 0)
    scores = jnp.where(scores.max() > 0, scores, fallback_scores)
    # Symmetric models tie, and rounding, which varies with the batch, must not decide a tie.
    tolerance = math.sqrt(jnp.finfo(scores.dtype).eps)
    return divmod(jnp.argmax(scores >= (1 - tolerance) * scores.max()), scores.shape[1])


def _prepend_packets(
    kept: Float[Array, "packets outputs samples"],
    new: Float[Array, "levels _ samples"],
    count: Index,
) -> Float[Array, "packets outputs samples"]:
    """Put the first `count` of the `new` packets before those that are `kept`."""
    new = jnp.pad(new[:, : kept.shape[1]], [(0, len(kept) - len(new)), (0, 0), (0, 0)])
    rows = jnp.arange(len(kept), dtype=jnp.int32)
    return jnp.where((rows < count)[:, None, None], new, kept[jnp.maximum(rows - count, 0)])
