"""One round of a method on a JAX model, for a chunk of replications."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ._method import Plan
from ._run import Run, Tally, close_round, take_values
from ._tracing import Program


def step(
    plan: Plan[Any, Any],
    model: Program,
    runs: Run,
    round_: Int[Array, ""],
    cells: Int[Array, ""],
    block: int,
) -> Run:
    """Sample, evaluate and summarise the round's `cells`, `block` at a time, then close it.

    The number of blocks is data, not a shape. So one compilation serves every round, and only
    the last block of a round holds padding.
    """

    def process_cell(run: Run, index: Int[Array, ""]) -> tuple[PyTree, Tally]:
        cell = plan.propose(run.state, run.key, round_, index)
        return take_values(plan, cell, jax.vmap(model, out_axes=1)(cell.points))

    def process_block(first: Int[Array, ""]) -> tuple[PyTree, Tally]:
        # Padding repeats the last cell, so the model meets no point outside the design.
        indices = jnp.minimum(first + jnp.arange(block, dtype=first.dtype), cells - 1)
        return jax.vmap(jax.vmap(process_cell, (None, 0)), (0, None))(runs, indices)

    def store_block(number: Int[Array, ""], stored: PyTree) -> PyTree:
        first = number * block
        return jax.tree.map(
            lambda all_, new: lax.dynamic_update_slice_in_dim(all_, new, first, axis=1),
            stored,
            process_block(first),
        )

    slots = -(-plan.max_cells // block) * block
    empty = jax.tree.map(
        lambda new: jnp.zeros((new.shape[0], slots, *new.shape[2:]), new.dtype),
        jax.eval_shape(process_block, cells),
    )
    stored = lax.fori_loop(jnp.zeros_like(cells), -(-cells // block), store_block, empty)
    summaries, tallies = jax.tree.map(lambda all_: all_[:, : plan.max_cells], stored)
    return jax.vmap(lambda *each: close_round(plan, round_, *each))(runs, summaries, tallies)
