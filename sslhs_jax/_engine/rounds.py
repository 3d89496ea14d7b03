"""One round of a compiled plan, for a chunk of replications: propose, evaluate, absorb.

`take_round` fuses the three steps and takes a block of cells at a time, which is fastest. The steps
also exist separately. A study needs that because its values come from outside. A small job uses it
so that a new model does not compile the method again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._model.integrand import Evaluable
from .._quadrature.record import Index
from .._workarounds.platforms import for_each, in_batches
from .plan import Cell, RoundKind, TracedRound
from .run import Counters, Run, close_round, take_values


class RoundProgram(NamedTuple):
    """All that the code of a round is compiled for, apart from shapes and the model."""

    kind: RoundKind[Any]
    scratch: tuple[str, ...]
    block: int
    """Cells taken at a time."""
    points: int | None = None
    """The points that the model takes at a time, if a whole cell would not fit in memory."""


def take_round(kernel: RoundProgram, integrand: Evaluable, runs: Run, round_: TracedRound) -> Run:
    kind = kernel.kind

    def process(run: Run, index: Index) -> tuple[PyTree, Counters]:
        cell = kind.propose(run.state, run.key, round_, index)
        if kernel.points:
            return take_values(kind, cell, in_batches(integrand, cell.points, kernel.points).T)
        values = jax.vmap(integrand, in_axes=1, out_axes=1)(cell.points.T)
        return take_values(kind, cell, values)

    summaries, cell_counters = in_blocks(process, runs, round_.cells, kind.max_cells, kernel.block)
    close = functools.partial(close_round, kind, kernel.scratch, round_)
    return for_each(close, runs, summaries, cell_counters)


def propose(
    kernel: RoundProgram, width: int, runs: Run, row: Int[Array, " numbers"]
) -> tuple[Cell, Float[Array, "runs width dim"]]:
    """Return the round's cells, and their points in one list, padded to at least `width`."""
    kind, round_ = kernel.kind, TracedRound.of(row)

    def draw(run: Run, index: Index) -> Cell:
        return kind.propose(run.state, run.key, round_, index)

    cells = in_blocks(draw, runs, round_.cells, kind.max_cells, kernel.block)
    points = cells.points.reshape(len(cells.points), -1, kind.dim)
    return cells, jnp.pad(points, [(0, 0), (0, max(0, width - points.shape[1])), (0, 0)])


def evaluate(
    block: int, integrand: Evaluable, points: Float[Array, "runs width dim"], count: Index
) -> Float[Array, "runs width outputs"]:
    """Evaluate the first `count` points of each run."""
    return in_blocks(lambda row, at: integrand(row[at]), points, count, points.shape[1], block)


def absorb(
    kernel: RoundProgram,
    runs: Run,
    row: Int[Array, " numbers"],
    cells: Cell,
    values: Float[Array, "runs width outputs"],
) -> Run:
    """Fold the values at the points of `propose` into the runs."""
    kind, round_ = kernel.kind, TracedRound.of(row)
    values = values[:, : kind.max_cells * kind.samples]
    values = values.reshape(len(values), kind.max_cells, kind.samples, -1)

    def process(of_run: tuple[Cell, Array], index: Index) -> tuple[PyTree, Counters]:
        cell, values = jax.tree.map(lambda all_: all_[index], of_run)
        # A study has no values for a cell that is all padding. Use the first cell's, which leave
        # the least and greatest values of the run as they are.
        _, all_values = of_run
        values = jnp.where(cell.mask.any(), values, all_values[0])
        return take_values(kind, cell, values.T)

    summaries, cell_counters = in_blocks(
        process, (cells, values), round_.cells, kind.max_cells, kernel.block
    )
    close = functools.partial(close_round, kind, kernel.scratch, round_)
    return for_each(close, runs, summaries, cell_counters)


def in_blocks(
    function: Callable[[Any, Index], PyTree], runs: PyTree, count: Index, capacity: int, block: int
) -> PyTree:
    """Stack `function(run, index)` for each run and each index under `count`, up to `capacity`.

    The number of blocks is traced, and the shapes depend only on `capacity`. So one compilation
    serves every round of a kind, and only the last block of a round computes any padding.
    """
    block = min(block, capacity)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def process_block(first: Index) -> PyTree:
        # Padding repeats the last index, so the model meets no point outside the design.
        indices = first + jnp.arange(block, dtype=first.dtype)
        indices = jnp.minimum(indices, jnp.maximum(count - 1, 0))
        return for_each(lambda run: jax.vmap(function, (None, 0))(run, indices), runs)

    def store_block(number: Index, stored: PyTree) -> PyTree:
        first = number * block
        insert = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=1)
        return jax.tree.map(insert, stored, process_block(first))

    if block == capacity:  # Avoid the loop, whose condition a GPU would have to wait for.
        return process_block(jnp.zeros_like(count))
    padded_length = -(-capacity // block) * block
    empty = jax.tree.map(
        lambda new: jnp.zeros((new.shape[0], padded_length, *new.shape[2:]), new.dtype),
        jax.eval_shape(process_block, count),
    )
    stored = lax.fori_loop(jnp.zeros_like(count), -(-count // block), store_block, empty)
    return jax.tree.map(lambda all_: all_[:, :capacity], stored)
