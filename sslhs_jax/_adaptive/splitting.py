"""Step 2: halve the strata that add most to the variance, many in a round."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._scaling import shares
from .._strata import Strata, can_bisect
from .._weights import variance_shares
from .ordering import coarse
from .probes import Findings

_EFFECT_AFTER_CUT = 0.4
_WIDTH_POWER = 0.25


def split_strata(
    strata: Strata, findings: Findings, in_use: Int[Array, ""], splits: Int[Array, ""], most: int
) -> tuple[Strata, Findings, Int[Array, " 2*most"]]:
    """Make `splits` of up to `most` splits. Also return the slots of the halves, in pairs."""
    volume, capacity = strata.volume, len(strata.volume)
    scores = variance_shares(volume[:, None] * findings.spread)
    # Where nothing has been seen, keep looking, in the largest strata first.
    scores = jnp.where(can_bisect(strata).any(1), scores + 1e-20 * volume, -1)
    parents = lax.top_k(coarse(scores), most)[1]

    halves, inherited = jax.tree.map(lambda field: field[parents], (strata, findings))
    width = halves.upper - halves.lower
    pull = jnp.where(can_bisect(halves), (inherited.effects + 1e-12) * width**_WIDTH_POWER, -1)
    is_cut = coarse(pull).argmax(1)[:, None] == jnp.arange(width.shape[1])[None]
    middle = (halves.lower + halves.upper) / 2
    effects = shares(inherited.effects * jnp.where(is_cut, _EFFECT_AFTER_CUT, 1), 1)
    inherited = inherited._replace(effects=effects)
    below = Strata(halves.lower, jnp.where(is_cut, middle, halves.upper))
    above = Strata(jnp.where(is_cut, middle, halves.lower), halves.upper)

    numbers = jnp.arange(most, dtype=jnp.int32)
    pairs = jnp.where(
        (numbers < splits)[:, None], jnp.stack([parents, in_use + numbers], 1), capacity
    )
    strata, findings = jax.tree.map(
        lambda all_, *new: all_.at[pairs].set(jnp.stack(new, 1), mode="drop"),
        (strata, findings),
        (below, inherited),
        (above, inherited),
    )
    return strata, findings, pairs.ravel()
