"""Step 2: halve the strata that add most to the variance, many in a round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.ordering import coarse, first_largest
from ..._numerics.scaling import shares, variance_shares
from ..._quadrature.record import Index
from ..._sampling.strata import Strata, can_bisect
from .probes import Findings, Stratum

_EFFECT_AFTER_CUT = 0.4
_WIDTH_POWER = 0.25


class Packed(NamedTuple):
    """A stratum as it is stored. One row is moved several times faster than its many fields."""

    row: Float[Array, "*strata numbers"]
    priority: Float[Array, "*strata outputs+1"]
    """Its part of each output's error, and then its score when nothing has been seen."""

    @staticmethod
    def of(stratum: Stratum) -> "Packed":
        box = stratum.box
        # Where nothing has been seen, keep looking, in the largest strata first.
        blind_score = jnp.where(can_bisect(box).any(), 1e-20 * box.volume, -1)
        priority = jnp.append(box.volume * stratum.findings.spread, blind_score)
        return Packed(ravel_pytree(stratum)[0], priority)

    def stratum(self, dim: int) -> Stratum:
        return ravel_pytree(Stratum.empty(dim, len(self.priority) - 1))[1](self.row)


class Exploration(NamedTuple):
    """A round's probe 2k takes the lower half of parent k, and probe 2k + 1 the upper."""

    strata: Packed
    parents: Int[Array, " splits"]
    """The slots of the strata that most need halving, in order."""

    @staticmethod
    def start(findings: Findings, slots: int, splits: int) -> "Exploration":
        dim, outputs = len(findings.effects), len(findings.spread)
        root = Packed.of(Stratum(Strata(jnp.zeros(dim), jnp.ones(dim)), findings))
        strata = jax.tree.map(
            lambda first, others: jnp.tile(others, (slots, 1)).at[0].set(first),
            root,
            Packed.of(Stratum.empty(dim, outputs)),
        )
        return Exploration(strata, jnp.zeros(splits, jnp.int32))

    def next_stratum(self, dim: int, probe: Index, is_root: Bool[Array, ""]) -> Stratum:
        """Return the stratum for one of the round's probes, with what it inherits."""
        slot = self.parents[probe >> 1]
        parent = jax.tree.map(lambda field: field[slot], self.strata).stratum(dim)
        is_cut = (jnp.arange(dim) == _axis_to_cut(parent)) & ~is_root
        return _half(parent, is_cut, is_upper=probe & 1 == 1)

    def after_round(
        self, probed: Packed, live: Bool[Array, " probes"], used: Index
    ) -> "Exploration":
        """Store the new strata, where `used` slots were filled, and choose the next parents."""
        unused = used + jnp.arange(len(self.parents), dtype=jnp.int32)
        slots = jnp.stack([self.parents, unused], axis=1).ravel()
        slots = jnp.where(live, slots, len(self.strata.row))
        strata = jax.tree.map(
            lambda all_, new: all_.at[slots].set(new, mode="drop"), self.strata, probed
        )
        errors, blind_scores = strata.priority[:, :-1], strata.priority[:, -1]
        scores = jnp.where(blind_scores < 0, -1, variance_shares(errors) + blind_scores)
        return Exploration(strata, lax.top_k(coarse(scores), len(self.parents))[1])


def _axis_to_cut(stratum: Stratum) -> Index:
    box = stratum.box
    pull = (stratum.findings.effects + 1e-12) * (box.upper - box.lower) ** _WIDTH_POWER
    return first_largest(jnp.where(can_bisect(box), pull, -1))


def _half(parent: Stratum, is_cut: Bool[Array, " dim"], is_upper: Bool[Array, ""]) -> Stratum:
    box, findings = parent
    middle = (box.lower + box.upper) / 2
    lower = jnp.where(is_cut & is_upper, middle, box.lower)
    upper = jnp.where(is_cut & ~is_upper, middle, box.upper)
    effects = shares(findings.effects * jnp.where(is_cut, _EFFECT_AFTER_CUT, 1), 0)
    return Stratum(Strata(lower, upper), findings._replace(effects=effects))
