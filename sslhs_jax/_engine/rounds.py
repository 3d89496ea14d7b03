"""One round of a method, for a chunk of replications: propose, evaluate, absorb.

`take_round` does all three a block at a time, which is fastest. The three also stand alone, for a
study, whose values come from outside, and for small jobs, where a new model compiles only itself.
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


class Kernel(NamedTuple):
    """All that the code of a round is compiled for, apart from shapes and the model."""

    kind: RoundKind[Any]
    scratch: tuple[str, ...]
    block: int
    """Cells taken at a time."""
    points: int | None = None
    """Of a cell, those that the model takes at a time, if it has no room for all."""


def take_round(kernel: Kernel, integrand: Evaluable, runs: Run, round_: TracedRound) -> Run:
    kind = kernel.kind

    def process(run: Run, index: Index) -> tuple[PyTree, Counters]:
        cell = kind.propose(run.state, run.key, round_, index)
        if kernel.points:
            return take_values(kind, cell, in_batches(integrand, cell.points, kernel.points).T)
        values = jax.vmap(integrand, in_axes=1, out_axes=1)(cell.points.T)
        return take_values(kind, cell, values)

    summaries, tallies = in_blocks(process, runs, round_.cells, kind.max_cells, kernel.block)
    close = functools.partial(close_round, kind, kernel.scratch, round_)
    return for_each(close, runs, summaries, tallies)


def propose(
    kernel: Kernel, width: int, runs: Run, row: Int[Array, " numbers"]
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
    kernel: Kernel,
    runs: Run,
    row: Int[Array, " numbers"],
    cells: Cell,
    values: Float[Array, "runs width outputs"],
) -> Run:
    kind, round_ = kernel.kind, TracedRound.of(row)
    values = values[:, : kind.max_cells * kind.samples]
    values = values.reshape(len(values), kind.max_cells, kind.samples, -1)

    def process(of_run: tuple[Cell, Array], index: Index) -> tuple[PyTree, Counters]:
        cell, values = jax.tree.map(lambda all_: all_[index], of_run)
        # A study has no values for a cell that is all padding. The tally has seen the first anyway.
        values = jnp.where(cell.mask.any(), values, of_run[1][0])
        return take_values(kind, cell, values.T)

    summaries, tallies = in_blocks(
        process, (cells, values), round_.cells, kind.max_cells, kernel.block
    )
    close = functools.partial(close_round, kind, kernel.scratch, round_)
    return for_each(close, runs, summaries, tallies)


def in_blocks(
    function: Callable[[Any, Index], PyTree], runs: PyTree, count: Index, most: int, block: int
) -> PyTree:
    """Stack `function(run, index)` for each run and each index under `count`, in room for `most`.

    The number of blocks is data, not a shape. So one compilation serves every round of a phase,
    and only the last block of a round holds padding.
    """
    block = min(block, most)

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

    if block == most:  # A GPU would wait for a loop's condition.
        return process_block(jnp.zeros_like(count))
    slots = -(-most // block) * block
    empty = jax.tree.map(
        lambda new: jnp.zeros((new.shape[0], slots, *new.shape[2:]), new.dtype),
        jax.eval_shape(process_block, count),
    )
    stored = lax.fori_loop(jnp.zeros_like(count), -(-count // block), store_block, empty)
    return jax.tree.map(lambda all_: all_[:, :most], stored)
