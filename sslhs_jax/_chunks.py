"""How much work goes into one compiled step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ._method import Plan

MAX_ARRAY_SIZE = 500_000_000

_SAMPLES_AT_ONCE = 3_200  # Enough to hide the cost of starting a kernel.
_NUMBERS_AT_ONCE = 2**19  # Few enough to stay in the cache.
_STORED_NUMBERS = 2**24


class Chunking(NamedTuple):
    """Replications run in `chunks` groups of `size`, and a phase's cells in `blocks`."""

    replications: int
    chunks: int
    size: int
    blocks: tuple[int, ...]

    def numbers(self, chunk: Int[Array, ""]) -> Int[Array, " size"]:
        """Number a chunk's replications. Those of the last chunk may run past the end."""
        return chunk * self.size + jnp.arange(self.size, dtype=chunk.dtype)


def choose_chunking(plan: Plan[Any], outputs: int, replications: int) -> Chunking:
    """Size the batches, or refuse a problem whose arrays would not fit in memory."""
    per_cell = [phase.samples * (plan.dim + phase.terms + outputs) for phase in plan.phases]
    per_round = max(phase.max_cells * (plan.dim + phase.samples) for phase in plan.phases) * outputs
    per_run = _state_size(plan, outputs)
    for size, what, remedy in (
        (max(per_cell), "One stratum's samples", "Take fewer samples a stratum, or fewer outputs"),
        (per_round, "One level's summaries", "Lower `budget`, or return fewer outputs"),
        (per_run * replications, "The result", "Split `replications` over several keys"),
    ):
        if size > MAX_ARRAY_SIZE:
            raise ValueError(
                f"{what} would hold {size:,} numbers, over the limit of {MAX_ARRAY_SIZE:,}. "
                f"{remedy}."
            )

    cells = [
        max(1, min(_SAMPLES_AT_ONCE // phase.samples, _NUMBERS_AT_ONCE // numbers))
        for phase, numbers in zip(plan.phases, per_cell, strict=True)
    ]
    # Batching over replications needs no padding of rounds, so it comes first.
    chunks = -(-replications // max(1, min(*cells, _STORED_NUMBERS // (per_round + per_run))))
    size = -(-replications // chunks)
    # Half a block a round is padding on average, which this keeps under an eighth of the work.
    blocks = tuple(
        max(1, min(at_once // size, phase.max_cells // 8))
        for phase, at_once in zip(plan.phases, cells, strict=True)
    )
    return Chunking(replications, chunks, size, blocks)


def replay_block(plan: Plan[Any], outputs: int) -> int:
    """Count the cells that a derivative takes at a time."""
    samples = plan.phases[-1].samples
    return max(1, min(_SAMPLES_AT_ONCE, _NUMBERS_AT_ONCE // (plan.dim + outputs)) // samples)


@functools.lru_cache(maxsize=64)
def _state_size(plan: Plan[Any], outputs: int) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: plan.init(outputs))))
