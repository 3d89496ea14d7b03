"""Step 3: share the final points among the strata, or leave the cube whole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import coarse, norm, ranks, ratio_or_zero, shares, variance_shares
from ..._sampling.strata import Strata, grid_error
from .budget import CELL, KEPT_ROW, Block
from .exploration import Findings, Pilot
from .sums import RATE

_ROWS_A_CELL = CELL // KEPT_ROW
_FEW_POINTS = 6
_LEAST_EVEN_SHARE, _RARE_EVEN_SHARE = 0.03, 0.6
_UNSEEN_SHARE = 0.03  # Of a stratum's variance, added to the error that its probe showed.
_PROBE_PESSIMISM = 2  # Probes crowd toward faces and overlap, so they overstate a variance.
_MOST_UNSPENT = 0.04
_STEPS_AN_OCTAVE = 256


class Design(NamedTuple):
    """The final nets: one in each stratum, or several over the whole cube."""

    boxes: Strata
    weights: Float[Array, " nets"]
    cells: Int[Array, " nets"]
    ends: Int[Array, " nets"]
    """The running total of `cells`."""
    axes: Int[Array, "nets dim"]
    """The axis of Sobol's sequence that each input follows."""
    spread: Float[Array, "nets outputs"]
    grid_error: Float[Array, " outputs"]
    is_split: Bool[Array, ""]

    def locate(self, cell: Int[Array, ""]) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """Return a cell's net, and its place in it. A cell left over lands past the last net."""
        net = jnp.searchsorted(self.ends, cell, "right", method="scan_unrolled").astype(jnp.int32)
        net = jnp.minimum(net, len(self.ends) - 1)
        return net, cell - (self.ends[net] - self.cells[net])

    def box(self, net: Int[Array, ""]) -> Strata:
        return jax.tree.map(lambda corners: corners[net * self.is_split], self.boxes)

    def kept_rows(
        self, count: int
    ) -> tuple[Int[Array, " count"], Int[Array, " count"], Bool[Array, " count"]]:
        """Take each net's first rows of points. Return their nets, places, and which exist."""
        in_use = (self.cells > 0).sum(dtype=jnp.int32)
        places, nets = divmod(jnp.arange(count, dtype=jnp.int32), in_use)
        return nets, places, places < _ROWS_A_CELL * self.cells[nets]

    def keep(
        self,
        kept: Float[Array, "rows outputs row"],
        values: Float[Array, "cells outputs samples"],
        first_cell: Int[Array, ""],
        cells: Int[Array, ""],
    ) -> Float[Array, "rows outputs row"]:
        """Copy those of a round's `values` that belong to the kept rows."""
        nets, places, mask = self.kept_rows(len(kept))
        place, part = divmod(places, _ROWS_A_CELL)
        index = self.ends[nets] - self.cells[nets] + place - first_cell
        is_new = (mask & (index >= 0) & (index < cells))[:, None, None]
        rows = values.reshape(*values.shape[:2], _ROWS_A_CELL, KEPT_ROW)
        return jnp.where(is_new, rows[index, : kept.shape[1], part], kept)


def whole_cube(
    importance: Float[Array, " dim"],
    spread: Float[Array, " outputs"],
    nets: Int[Array, ""],
    cells: Int[Array, ""],
    capacity: int,
) -> Design:
    """Lay `nets` equal nets over the cube. The inputs that matter take Sobol's first axes."""
    dim = len(importance)
    in_use = jnp.arange(capacity) < nets
    each = jnp.where(in_use, cells // nets, 0).astype(jnp.int32)
    return Design(
        Strata.whole_cube(dim, capacity),
        in_use.astype(float) / nets.astype(float),
        each,
        (cells // nets) * jnp.minimum(jnp.arange(1, capacity + 1, dtype=jnp.int32), nets),
        jnp.broadcast_to(ranks(importance), (capacity, dim)),
        jnp.where(in_use[:, None], spread[None], 0),
        jnp.zeros_like(spread),
        jnp.array(False),
    )


def in_strata(
    strata: Strata,
    spread: Float[Array, "strata outputs"],
    effects: Float[Array, "strata dim"],
    even: Float[Array, ""] | float,
    budget: Int[Array, ""],
) -> Design:
    """Lay a net in each stratum. The share `even` of the cells goes by volume, the rest by need."""
    volume = strata.volume
    need = shares(variance_shares(volume[:, None] * spread) ** (1 / (1 + RATE)), 0)
    cells = allocate(shares((1 - even) * need + even * volume, 0), budget)
    ends, axes = cells.cumsum(dtype=jnp.int32), jax.vmap(ranks)(effects)
    rounding = grid_error(strata, jnp.sqrt(effects)[..., None] * spread[:, None])
    return Design(strata, volume, cells, ends, axes, spread, rounding, jnp.array(True))


def choose_design(
    block: Block,
    pilot: Pilot,
    quarter_error: Float[Array, " outputs"],
    strata: Strata,
    findings: Findings,
) -> Design:
    """Predict the error with the strata and without, and take the better design."""
    volume, budget = strata.volume, jnp.asarray(block.final_cells)
    varies = (findings.spread > 0).any(0)
    effective_size = jnp.where(varies, pilot.effective_size, jnp.inf).min()
    # The less the pilot saw, the more may be hidden, so the more points go by volume alone.
    even = _LEAST_EVEN_SHARE + _RARE_EVEN_SHARE / (1 + (effective_size / _FEW_POINTS) ** 2)
    split = in_strata(strata, findings.spread, findings.effects, even, budget)
    cells, ends = split.cells, split.ends

    shrinking = (block.probe / (2.0 * CELL * jnp.maximum(cells, 1))) ** (RATE / 2)
    probe_errors = jnp.hypot(findings.half_error, _UNSEEN_SHARE**0.5 * findings.spread)
    split_error = norm((volume * shrinking)[:, None] * probe_errors, 0)
    growth = 4.0 * budget / block.whole_nets / block.pilot_cells
    whole_error = quarter_error / jnp.sqrt(block.whole_nets * growth**RATE)
    ratios = jnp.where(whole_error > 0, ratio_or_zero(split_error, whole_error) ** 2, jnp.inf)
    pays = jnp.where(varies, ratios, 0).sum() < _PROBE_PESSIMISM * varies.sum()
    pays |= (effective_size < _FEW_POINTS) | ~varies.any()
    pays &= (ends[-1] >= (1 - _MOST_UNSPENT) * budget) & (block.strata > 1)

    whole = whole_cube(
        pilot.matters, pilot.spread, jnp.asarray(block.whole_nets), budget, len(volume)
    )
    return jax.tree.map(lambda a, b: jnp.where(pays, a, b), split, whole)


def allocate(wanted: Float[Array, " strata"], budget: Int[Array, ""]) -> Int[Array, " strata"]:
    """Give each stratum with a share a power of two of cells, near that share of `budget`."""
    used = wanted > 0
    level = jnp.floor(_STEPS_AN_OCTAVE * jnp.log2(coarse(wanted) + 1e-30)).astype(jnp.int32)

    def cells_at(boost: Int[Array, ""]) -> Int[Array, " strata"]:
        return used.astype(jnp.int32) << jnp.clip((level + boost) // _STEPS_AN_OCTAVE, 0, 30)

    def raise_boost(bit: Int[Array, ""], boost: Int[Array, ""]) -> Int[Array, ""]:
        trial = boost + (jnp.int32(2**12) >> bit.astype(jnp.int32))
        cells = cells_at(trial)
        # The first test catches a sum that overflows.
        fits = (cells.astype(jnp.float32).sum() < 2.0**30) & (cells.sum(dtype=jnp.int32) <= budget)
        return jnp.where(fits, trial, boost)

    def can_double(cells: Int[Array, " strata"]) -> Bool[Array, " strata"]:
        return used & (cells <= budget - cells.sum(dtype=jnp.int32))

    def double_neediest(cells: Int[Array, " strata"]) -> Int[Array, " strata"]:
        need = jnp.where(can_double(cells), level + _STEPS_AN_OCTAVE * lax.clz(cells), -(2**30))
        return cells << (jnp.arange(len(cells)) == need.argmax()).astype(jnp.int32)

    cells = cells_at(lax.fori_loop(0, 13, raise_boost, jnp.int32(0)))
    return lax.while_loop(lambda cells: can_double(cells).any(), double_neediest, cells)
