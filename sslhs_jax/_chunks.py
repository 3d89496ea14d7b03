"""How much work goes into one compiled step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from ._method import Plan

MAX_ARRAY_SIZE = 500_000_000

_CELLS_AT_ONCE = 64  # Enough to hide the cost of starting a kernel.
_NUMBERS_AT_ONCE = 2**19  # Few enough to stay in the cache.
_STORED_NUMBERS = 2**24


class Chunking(NamedTuple):
    """Replications run in `chunks` groups of `size`, each taking `block` cells at a time."""

    replications: int
    chunks: int
    size: int
    block: int

    def numbers(self, chunk: Int[Array, ""]) -> Int[Array, " size"]:
        """Number a chunk's replications. Those of the last chunk may run past the end."""
        return chunk * self.size + jnp.arange(self.size, dtype=chunk.dtype)


def choose_chunking(plan: Plan[Any, Any], outputs: int, replications: int) -> Chunking:
    """Size the batches, or refuse a problem whose arrays would not fit in memory."""
    per_cell = plan.samples * (plan.dim + plan.terms + outputs)
    per_round = plan.max_cells * plan.dim * outputs
    per_result = plan.rounds * (2 * plan.dim + 3 * outputs)
    for size, what, remedy in (
        (per_cell, "One stratum's samples", "Lower `samples_per_stratum`, or return fewer outputs"),
        (per_round, "One level's Sobol variances", "Lower `budget`, or return fewer outputs"),
        (per_result * replications, "The result", "Split `replications` over several keys"),
    ):
        if size > MAX_ARRAY_SIZE:
            raise ValueError(
                f"{what} would hold {size:,} numbers, over the limit of {MAX_ARRAY_SIZE:,}. "
                f"{remedy}."
            )

    cells = max(1, min(_CELLS_AT_ONCE, _NUMBERS_AT_ONCE // per_cell))
    # Batching over replications needs no padding of rounds, so it comes first.
    chunks = -(-replications // max(1, min(cells, _STORED_NUMBERS // per_round)))
    size = -(-replications // chunks)
    # Half a block a round is padding on average, which this keeps under an eighth of the work.
    block = max(1, min(cells // size, plan.max_cells // 8))
    return Chunking(replications, chunks, size, block)
