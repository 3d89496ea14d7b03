"""Step 3 of `sj.Adaptive`: allocate the final points to the strata, or leave the cube whole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import coarse, norm, normalised, ranks, ratio_or_zero, variance_fractions
from ..._sampling.strata import Strata, grid_error
from .budget import KEPT_ROW, PACKET, BudgetBlock
from .exploration import LocalStatistics, PilotNet
from .sums import RATE

_ROWS_PER_PACKET = PACKET // KEPT_ROW
_FEW_POINTS = 6  # If in effect fewer pilot points carry the variance, the feature is rare.
# The fraction of the packets that is always allocated by volume, and the most that a rare feature
# adds to it.
_PROPORTIONAL_FRACTION, _RARE_PROPORTIONAL_FRACTION = 0.03, 0.6
_UNSEEN_FRACTION = 0.03  # Of a stratum's variance, added to its probe's squared error.
_PROBE_PESSIMISM = 2  # Probes crowd toward faces and overlap, so they overstate a variance.
_MAX_UNSPENT = 0.04  # Strata are rejected if their nets leave a larger fraction of the packets.
_STEPS_PER_OCTAVE = 256  # The resolution of the integer logarithms in `allocate`.


class FinalNets(NamedTuple):
    """The final nets: one in each stratum, or several over the whole cube."""

    boxes: Strata
    weights: Float[Array, " nets"]
    packets: Int[Array, " nets"]
    ends: Int[Array, " nets"]
    """The running total of `packets`."""
    axes: Int[Array, "nets dim"]
    """The axis of Sobol's sequence that each input follows."""
    spread: Float[Array, "nets outputs"]
    grid_error: Float[Array, " outputs"]
    is_split: Bool[Array, ""]

    def locate(self, packet: Int[Array, ""]) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """Return a packet's net, and its index in that net. A surplus one is past the last net."""
        net = jnp.searchsorted(self.ends, packet, "right", method="scan_unrolled").astype(jnp.int32)
        net = jnp.minimum(net, len(self.ends) - 1)
        return net, packet - (self.ends[net] - self.packets[net])

    def box(self, net: Int[Array, ""]) -> Strata:
        return jax.tree.map(lambda corners: corners[net * self.is_split], self.boxes)

    def kept_rows(
        self, count: int
    ) -> tuple[Int[Array, " count"], Int[Array, " count"], Bool[Array, " count"]]:
        """Choose `count` rows of points to keep, from the start of each net in turn.

        Return each row's net, its index in that net, and whether the net is long enough to have it.
        """
        in_use = (self.packets > 0).sum(dtype=jnp.int32)
        rows, nets = divmod(jnp.arange(count, dtype=jnp.int32), in_use)
        return nets, rows, rows < _ROWS_PER_PACKET * self.packets[nets]

    def keep(
        self,
        kept: Float[Array, "rows outputs row"],
        values: Float[Array, "packets outputs samples"],
        first_packet: Int[Array, ""],
        packets: Int[Array, ""],
    ) -> Float[Array, "rows outputs row"]:
        """Copy those of a round's `values` that belong to the kept rows."""
        nets, row_in_net, mask = self.kept_rows(len(kept))
        packet_in_net, row_in_packet = divmod(row_in_net, _ROWS_PER_PACKET)
        index = self.ends[nets] - self.packets[nets] + packet_in_net - first_packet
        is_new = (mask & (index >= 0) & (index < packets))[:, None, None]
        rows = values.reshape(*values.shape[:2], _ROWS_PER_PACKET, KEPT_ROW)
        return jnp.where(is_new, rows[index, : kept.shape[1], row_in_packet], kept)


def whole_cube(
    importance: Float[Array, " dim"],
    spread: Float[Array, " outputs"],
    nets: Int[Array, ""],
    packets: Int[Array, ""],
    capacity: int,
) -> FinalNets:
    """Lay `nets` equal nets over the cube. The inputs that matter take Sobol's first axes."""
    dim = len(importance)
    in_use = jnp.arange(capacity) < nets
    each = jnp.where(in_use, packets // nets, 0).astype(jnp.int32)
    return FinalNets(
        Strata.whole_cube(dim, capacity),
        in_use.astype(float) / nets.astype(float),
        each,
        (packets // nets) * jnp.minimum(jnp.arange(1, capacity + 1, dtype=jnp.int32), nets),
        jnp.broadcast_to(ranks(importance), (capacity, dim)),
        jnp.where(in_use[:, None], spread[None], 0),
        jnp.zeros_like(spread),
        jnp.array(False),
    )


def in_strata(
    strata: Strata,
    spread: Float[Array, "strata outputs"],
    effects: Float[Array, "strata dim"],
    proportional: Float[Array, ""] | float,
    budget: Int[Array, ""],
) -> FinalNets:
    """Lay a net in each stratum, with `budget` packets in all.

    The fraction `proportional` is allocated by volume. The rest follows Neyman's rule for a
    variance that falls as n^-RATE: n is proportional to (volume * spread)^(2 / (1 + RATE)).
    """
    volume = strata.volume
    optimal = normalised(variance_fractions(volume[:, None] * spread) ** (1 / (1 + RATE)), 0)
    packets = allocate(normalised((1 - proportional) * optimal + proportional * volume, 0), budget)
    ends, axes = packets.cumsum(dtype=jnp.int32), jax.vmap(ranks)(effects)
    rounding = grid_error(strata, jnp.sqrt(effects)[..., None] * spread[:, None])
    return FinalNets(strata, volume, packets, ends, axes, spread, rounding, jnp.array(True))


def choose_design(
    block: BudgetBlock,
    pilot: PilotNet,
    quarter_error: Float[Array, " outputs"],
    strata: Strata,
    statistics: LocalStatistics,
) -> FinalNets:
    """Predict the error with the strata and without, and take the better design."""
    volume, budget = strata.volume, jnp.asarray(block.final_packets)
    varies = (statistics.spread > 0).any(0)
    effective_size = jnp.where(varies, pilot.effective_size, jnp.inf).min()
    # The fewer pilot points carry the variance, the more may be hidden, so allocate more by volume.
    for_rare_features = _RARE_PROPORTIONAL_FRACTION / (1 + (effective_size / _FEW_POINTS) ** 2)
    proportional = _PROPORTIONAL_FRACTION + for_rare_features
    split = in_strata(strata, statistics.spread, statistics.effects, proportional, budget)
    packets, ends = split.packets, split.ends

    # Extrapolate to the sizes of the final nets: in strata from the error of half a probe, and over
    # the whole cube from that of a quarter of the pilot.
    shrinking = (block.probe / (2.0 * PACKET * jnp.maximum(packets, 1))) ** (RATE / 2)
    probe_errors = jnp.hypot(statistics.half_error, _UNSEEN_FRACTION**0.5 * statistics.spread)
    split_error = norm((volume * shrinking)[:, None] * probe_errors, 0)
    growth = 4.0 * budget / block.whole_nets / block.pilot_packets
    whole_error = quarter_error / jnp.sqrt(block.whole_nets * growth**RATE)
    ratios = jnp.where(whole_error > 0, ratio_or_zero(split_error, whole_error) ** 2, jnp.inf)
    use_strata = jnp.where(varies, ratios, 0).sum() < _PROBE_PESSIMISM * varies.sum()
    use_strata |= (effective_size < _FEW_POINTS) | ~varies.any()
    use_strata &= (ends[-1] >= (1 - _MAX_UNSPENT) * budget) & (block.strata > 1)

    whole = whole_cube(
        pilot.matters, pilot.spread, jnp.asarray(block.whole_nets), budget, len(volume)
    )
    return jax.tree.map(lambda a, b: jnp.where(use_strata, a, b), split, whole)


def allocate(wanted: Float[Array, " strata"], budget: Int[Array, ""]) -> Int[Array, " strata"]:
    """Give each stratum a power of two of packets, near its `wanted` fraction of `budget`.

    A stratum gets `wanted` times a common factor, rounded down to a power of two, and at least one
    packet unless `wanted` is 0. Bisection finds the largest factor that fits the budget. The
    packets that remain then double the strata that are furthest below their fraction.
    """
    used = wanted > 0
    log_wanted = jnp.floor(_STEPS_PER_OCTAVE * jnp.log2(coarse(wanted) + 1e-30)).astype(jnp.int32)

    def packets_at(log_factor: Int[Array, ""]) -> Int[Array, " strata"]:
        doublings = (log_wanted + log_factor) // _STEPS_PER_OCTAVE
        return used.astype(jnp.int32) << jnp.clip(doublings, 0, 30)

    # The factor is under 2^32, so its logarithm in 256ths of an octave has 13 bits.
    def try_bit(bit: Int[Array, ""], log_factor: Int[Array, ""]) -> Int[Array, ""]:
        trial = log_factor + (jnp.int32(2**12) >> bit.astype(jnp.int32))
        packets = packets_at(trial)
        # The first test catches a sum that overflows.
        fits = (packets.astype(jnp.float32).sum() < 2.0**30) & (
            packets.sum(dtype=jnp.int32) <= budget
        )
        return jnp.where(fits, trial, log_factor)

    def can_double(packets: Int[Array, " strata"]) -> Bool[Array, " strata"]:
        return used & (packets <= budget - packets.sum(dtype=jnp.int32))

    def double_neediest(packets: Int[Array, " strata"]) -> Int[Array, " strata"]:
        # With `clz` for -log2, this is log(wanted / packets) up to a constant.
        log_deficit = log_wanted + _STEPS_PER_OCTAVE * lax.clz(packets)
        need = jnp.where(can_double(packets), log_deficit, -(2**30))
        return packets << (jnp.arange(len(packets)) == need.argmax()).astype(jnp.int32)

    packets = packets_at(lax.fori_loop(0, 13, try_bit, jnp.int32(0)))
    return lax.while_loop(lambda packets: can_double(packets).any(), double_neediest, packets)
