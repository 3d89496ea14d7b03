"""A sparse polynomial chaos, grown greedily from the neighbours of its terms.

Each step lists the terms that raise one degree of a chosen term, takes those that best match the
residual, and orthogonalises them against the rest. Held-out points choose where to stop.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.streams import mix
from .basis import Table

FACTORS = 5
"""The most inputs in one term."""

Values = Float[Array, "outputs samples"]
Weights = Float[Array, " samples"]
"""About 1, and 0 on padding."""

_STEPS = 20
_PATIENCE, _PROGRESS = 4, 0.03  # It stops after so many steps that cut the error by under this.
_MAX_TERMS, _TERMS_A_POINT = 640, 5 / 12
_TRIED, _LEAST_TRIED = 3, 64  # Candidates for each term that a step takes, and in all.
_CAUTION = 0.3  # How much a term's size between the points counts against it.
_HELD_OUT = 16  # One point in this many judges the fit, and takes no part in choosing its terms.
_LEAST_NEW_SHARE = 1e-3  # A term that the others nearly span would spoil the conditioning.


class Terms(NamedTuple):
    rows: Int[Array, "terms factors"]
    """Each term's factors: 1 + m dim + j is input j's polynomial of degree m + 1, and 0 is 1."""

    @property
    def is_used(self) -> Bool[Array, " terms"]:
        """The constant is no term, and fills the unused places."""
        return self.rows[:, 0] > 0

    def at(self, table: Table) -> Float[Array, "terms samples"]:
        return jnp.where(self.is_used[:, None], _columns(_by_row(table), self.rows), 0)

    def involves(self, dim: int) -> Bool[Array, "terms dim"]:
        inputs = jnp.where(self.rows > 0, (self.rows - 1) % dim, -1)
        return (inputs[..., None] == jnp.arange(dim)[None, None]).any(1)

    def solve(
        self, table: Table, weights: Weights, values: Values
    ) -> tuple[Float[Array, "outputs terms"], Values]:
        """Return the least-squares coefficients, and each point's residual when it is left out."""
        share = shares(weights, 0)
        roots = jnp.sqrt(share)[None]

        def centred(rows: Float[Array, "rows samples"]) -> Float[Array, "rows samples"]:
            return roots * (rows - matmul(rows, share)[:, None])

        columns, values = centred(self.at(table)), centred(values)
        gram = matmul(columns, columns.T)
        ridge = jnp.where(self.is_used, 100 * jnp.finfo(gram.dtype).eps * jnp.diag(gram), 1)
        factor = lax.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)
        root = solve_triangular(factor, jnp.eye(len(gram)), lower=True)
        orthonormal = matmul(root, columns)
        coefficients, residuals = jnp.zeros((len(values), len(gram))), values
        for _ in range(2):  # The second pass repairs the rounding of the normal equations.
            coefficients += matmul(matmul(residuals, orthonormal.T), root)
            residuals = values - matmul(coefficients, columns)
        leverage = share + (orthonormal**2).sum(0)
        return coefficients, ratio_or_zero(residuals, roots * jnp.maximum(1 - leverage, 1e-3)[None])


class _Growth(NamedTuple):
    rows: Int[Array, "terms factors"]
    columns: Float[Array, "terms samples"]
    basis: Float[Array, "terms samples"]
    """Combinations of the terms that are orthonormal on the points in use, or zeros."""
    recipes: Float[Array, "terms terms"]
    """The coefficients of each combination."""
    residuals: Values


class _Best(NamedTuple):
    steps: Int[Array, ""]
    errors: Float[Array, " outputs"]


def term_capacity(samples: int) -> int:
    return 1 + _STEPS * math.ceil(min(_MAX_TERMS, samples * _TERMS_A_POINT) / _STEPS)


def select_terms(
    table: Table, weights: Weights, values: Values
) -> tuple[Terms, Float[Array, " outputs"]]:
    """Choose terms for all the `values`, which are of size about 1, and come before the padding.

    Return too each one's mean squared error on points that chose no term.
    """
    _, dim, samples = table.shape
    count, by_row = (weights > 0).sum(dtype=jnp.int32), _by_row(table)
    trained = count - jnp.maximum(count // _HELD_OUT, jnp.minimum(count // 4, 16))
    in_use = weights * (jnp.arange(samples) < trained)
    capacity = term_capacity(samples)
    batch = capacity // _STEPS

    constant = 1 / jnp.sqrt(in_use.sum())
    start = _Growth(
        jnp.zeros((capacity, FACTORS), jnp.int32),
        jnp.zeros((capacity, samples)).at[0].set(1),
        jnp.zeros((capacity, samples)).at[0].set(constant),
        jnp.zeros((capacity, capacity)).at[0, 0].set(constant),
        values - matmul(values, in_use)[:, None] * constant**2,
    )

    def grow(state: tuple[_Growth, Array, _Best]) -> tuple[_Growth, Array, _Best]:
        growth, step, best = state
        rows = _candidates(by_row, dim, growth, in_use, step, max(_TRIED * batch, _LEAST_TRIED))
        # A fit to few points takes few terms in each step, and so looks as deep.
        allowed = jnp.maximum(2, trained // (2 * _STEPS))
        growth = _extend(by_row, growth, rows, in_use, 1 + step * batch, batch, allowed)
        new = _Best(step + 1, _error(growth, in_use, weights - in_use))
        is_better = jnp.log((new.errors + rounding) / (best.errors + rounding)).mean() < -_PROGRESS
        return growth, step + 1, jax.tree.map(functools.partial(jnp.where, is_better), new, best)

    def goes_on(state: tuple[_Growth, Array, _Best]) -> Bool[Array, ""]:
        return state[1] < jnp.minimum(state[2].steps + _PATIENCE, _STEPS)

    rounding = (10 * jnp.finfo(values.dtype).eps) ** 2
    nothing = _Best(jnp.int32(0), jnp.full(len(values), jnp.inf, float))
    growth, _, best = lax.while_loop(goes_on, grow, (start, jnp.int32(0), nothing))
    is_kept = jnp.arange(capacity) <= best.steps * batch
    return Terms(jnp.where(is_kept[:, None], growth.rows, 0)), best.errors


def _error(
    growth: _Growth, in_use: Float[Array, " samples"], held_out: Float[Array, " samples"]
) -> Float[Array, " outputs"]:
    """The held-out points are few, and miss the tails. So the training error must agree."""
    squares, sizes = growth.residuals**2, (growth.recipes**2).sum(1)
    expected = matmul(squares, in_use) / jnp.maximum(in_use.sum() - (sizes > 0).sum(), 1)
    return jnp.maximum(matmul(squares, held_out) / held_out.sum(), expected * (1 + sizes.sum()))


def _by_row(table: Table) -> Float[Array, "rows samples"]:
    return jnp.concatenate([jnp.ones_like(table[0, :1]), table.reshape(-1, table.shape[2])])


def _columns(
    table: Float[Array, "rows samples"], rows: Int[Array, "terms factors"]
) -> Float[Array, "terms samples"]:
    return math.prod((table[factor] for factor in rows.T[1:]), start=table[rows[:, 0]])


def _candidates(
    table: Float[Array, "rows samples"],
    dim: int,
    growth: _Growth,
    in_use: Float[Array, " samples"],
    step: Int[Array, ""],
    count: int,
) -> Int[Array, "count factors"]:
    """List new terms that look promising. The constant fills the places left over.

    A term times an input's polynomial of degree 1 or 2 is mostly that term with the degree raised,
    so one product scores every neighbour.
    """
    outputs = len(growth.residuals)
    # Several outputs are mixed with signs that change at every step, so that none cancel for long.
    signs = mix((step * outputs + jnp.arange(outputs)).astype(jnp.uint32)) & 1
    scales = jnp.sqrt(ratio_or_zero(jnp.ones(()), matmul(growth.residuals**2, in_use)))
    residual = matmul(scales * (1 - 2 * signs.astype(float)), growth.residuals) * in_use
    raisers = (table[1 : 1 + 2 * dim] * residual[None]).T
    # Every linear term is a parent, chosen or not. Two inputs may act only together.
    linear = jnp.zeros((dim, FACTORS), jnp.int32).at[:, 0].set(1 + jnp.arange(dim, dtype=jnp.int32))
    parents = jnp.concatenate([growth.rows, linear])
    matches = jnp.concatenate(
        [matmul(each, raisers) for each in (growth.columns, table[1 : 1 + dim])]
    )
    is_term = (parents[:, 0] > 0) | (jnp.arange(len(parents)) == 0)
    scores = jnp.where(is_term[:, None], matches**2, -1).ravel().astype(jnp.float32)
    score, choice = lax.top_k(scores, min(count * 5 // 2, len(scores)))

    parent, raiser = divmod(choice, 2 * dim)
    rows = parents[parent]
    is_same_input = (rows > 0) & ((rows - 1) % dim == raiser[:, None] % dim)
    is_first_free = jnp.arange(FACTORS)[None] == (rows > 0).sum(1, keepdims=True)
    raised = rows + is_same_input * (dim * (1 + raiser // dim))[:, None]
    joined = rows + is_first_free * (1 + raiser)[:, None]
    rows = jnp.where(is_same_input.any(1, keepdims=True), raised, joined)

    names, taken = (mix(each.astype(jnp.uint32)).sum(1) for each in (rows, growth.rows))
    places = jnp.arange(len(rows))
    is_repeat = ((names[:, None] == names[None]) & (places[None] < places[:, None])).any(1)
    is_repeat |= (names[:, None] == taken[None]).any(1)
    is_new = ~is_repeat & (rows < len(table)).all(1) & (score >= 0)
    slots = jnp.where(is_new, is_new.cumsum() - 1, count)
    return jnp.zeros((count, FACTORS), jnp.int32).at[slots].set(rows, mode="drop")


def _extend(
    table: Float[Array, "rows samples"],
    growth: _Growth,
    rows: Int[Array, "tried factors"],
    in_use: Float[Array, " samples"],
    first: Int[Array, ""],
    batch: int,
    allowed: Int[Array, ""],
) -> _Growth:
    """Take up to `allowed` of the candidates, one by one, into the places from `first`."""
    columns = _columns(table, rows)
    masked = columns * in_use[None]
    overlaps = matmul(growth.basis, masked.T).T  # A CPU repacks the right factor, so it is small.
    whole_gram = matmul(masked, columns.T)
    gram = whole_gram - matmul(overlaps, overlaps.T)
    old_recipes = matmul(overlaps, growth.recipes)
    # A combination may be small at the points and large between them. That counts against it.
    true_gram = jnp.eye(len(rows)) + matmul(old_recipes, old_recipes.T)
    scales = jnp.sqrt(ratio_or_zero(jnp.ones(()), matmul(growth.residuals**2, in_use)))
    matches = matmul(masked, growth.residuals.T) * scales[None]
    least = _LEAST_NEW_SHARE * jnp.diag(whole_gram)
    count = in_use.sum()

    def take(left: tuple[Array, Array, Array], number: Int[Array, ""]) -> tuple:
        mixes, gram, matches = left
        sizes = jnp.diag(gram)
        true_sizes = (matmul(mixes, true_gram) * mixes).sum(1)
        gains = (matches**2).sum(1) / (sizes + _CAUTION * count * true_sizes)
        gains = jnp.where((sizes > least) & (rows[:, 0] > 0), gains, -1)
        best = gains.argmax()
        is_taken = (gains[best] > 0) & (number < allowed)
        scale = jnp.where(is_taken, lax.rsqrt(jnp.abs(sizes[best]) + ~is_taken), 0)
        new, along = scale * mixes[best], scale * gram[best]
        left = (
            mixes - along[:, None] * new[None],
            gram - along[:, None] * along[None],
            matches - along[:, None] * scale * matches[best][None],
        )
        return left, (new, best, is_taken)

    everything = (jnp.eye(len(rows)), gram, matches)
    taken: tuple[Array, Array, Array] = lax.scan(take, everything, jnp.arange(batch))[1]
    mixes, chosen, is_taken = taken
    basis = matmul(mixes, columns) - matmul(matmul(mixes, overlaps), growth.basis)
    own_recipes = mixes[:, chosen] * is_taken[None]
    recipes = lax.dynamic_update_slice_in_dim(-matmul(mixes, old_recipes), own_recipes, first, 1)
    explained = matmul(matmul(growth.residuals * in_use[None], basis.T), basis)
    return _Growth(
        lax.dynamic_update_slice_in_dim(growth.rows, rows[chosen] * is_taken[:, None], first, 0),
        lax.dynamic_update_slice_in_dim(growth.columns, columns[chosen], first, 0),
        lax.dynamic_update_slice_in_dim(growth.basis, basis, first, 0),
        lax.dynamic_update_slice_in_dim(growth.recipes, recipes, first, 0),
        growth.residuals - explained,
    )
