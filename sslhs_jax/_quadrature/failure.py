"""From an importance sample to a probability, its error, and the inputs that matter to it."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._learners.mixture import Mixture
from .._learners.search import MOST_UNACCOUNTED, is_well_defended
from .._numerics.error_bars import Estimate, weighted_sum
from .._numerics.scaling import ratio_or_zero, shares
from .estimate import Finding
from .importance import ImportanceRule

LEAST_EFFECTIVE_SIZE = 25
"""Of the points that carry a probability. With fewer, its error bar is not to be trusted."""


def conclude_failure(
    rule: ImportanceRule, earlier: Estimate, rounded_tails: Float[Array, "2 dim"]
) -> Finding:
    """Pool the latest block with the `earlier` ones. Its share depends on their sizes alone."""
    batch, search = rule.batch, rule.design.search
    block, noise = _of_block(rule)
    rare = block.mean[0]
    block = block._replace(mean=jnp.where(search.is_flipped, 1 - block.mean, block.mean))
    share = jnp.where(rule.weight > 0, ratio_or_zero(batch.weight, rule.weight), 1)
    both = jax.tree.map(lambda *each: jnp.stack(each), earlier, block)
    estimate = weighted_sum(both, jnp.stack([1 - share, share]))
    estimate = estimate.no_surer_than(rare * blur(search.mixture, rounded_tails))

    may_lack = search.unaccounted > MOST_UNACCOUNTED
    may_lack &= batch.is_thinned | ~is_well_defended(search.mixture, batch.size.astype(float), rare)
    is_uneven = ~(rare > LEAST_EFFECTIVE_SIZE**0.5 * noise)
    return Finding(estimate, may_lack | is_uneven | (estimate.mean < 0) | (estimate.mean > 1))


def blur(mixture: Mixture, rounded_tails: Float[Array, "2 dim"]) -> Float[Array, ""]:
    """Return the share of the probability that the rounding of the inputs may misplace."""
    centre, (lower, upper) = mixture.centre, rounded_tails[:, None]
    by_part = (jnp.where(centre > 0, upper, lower) / ndtr(-jnp.abs(centre))).sum(1)
    return (mixture.share * jnp.minimum(by_part, 1)).sum()


def importance_factors(rule: ImportanceRule) -> Float[Array, " dim"]:
    """Share out how far the event moves each score: its squared mean, plus any growth in variance.

    For a plane these are the squares of its unit normal, which are the factors of FORM.
    """
    block, noise = _of_block(rule)
    mean, square = ratio_or_zero(rule.moments, block.mean[0])
    noise = jnp.minimum(ratio_or_zero(noise, block.mean[0]), LEAST_EFFECTIVE_SIZE**-0.5)
    # What the sample's own noise would give an input of no importance is taken off.
    shift, growth = mean**2 - noise**2, square - mean**2 - 1 - 3 * noise
    factors = shares(jnp.maximum(shift, 0) + jnp.maximum(growth, 0), 0)
    return jnp.where((block.mean[0] > 0) & (factors.sum() > 0), factors, jnp.nan)


def _of_block(rule: ImportanceRule) -> tuple[Estimate, Float[Array, ""]]:
    """Return the chance of the rare event, and its noise if the points were independent."""
    batch, size = rule.batch, rule.batch.size.astype(float)
    seen = rule.sums.estimate(jnp.ones(1), jnp.array(True)).estimate
    root, largest = rule.magnitudes / size
    # A correction may see no misjudged point, so its error is at least what the surrogate expects.
    noise = jnp.maximum(root, batch.expected_error)
    # Without a surrogate, one more point like the heaviest may be missing.
    stderr = jnp.where(batch.is_thinned, noise, jnp.hypot(seen.stderr, largest))
    stderr = jnp.where((root == 0) & (batch.guessed.mean == 0), 1 / size, stderr)
    by_outliers = ratio_or_zero(largest, noise) ** 2 / 4
    seen = Estimate(seen.mean, stderr, jnp.where(batch.is_thinned, by_outliers, seen.inverse_dof))
    halves = weighted_sum(
        jax.tree.map(lambda *a: jnp.stack(a), batch.guessed, seen), jnp.ones(2) / 2
    )
    return Estimate(batch.guessed.mean + seen.mean, 2 * halves.stderr, halves.inverse_dof), noise
