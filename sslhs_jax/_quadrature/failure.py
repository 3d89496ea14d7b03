"""From an importance sample to a probability, its error, and the inputs that matter to it."""

import numpy as np
from jaxtyping import Float

from .._learners.search import MOST_UNACCOUNTED, is_well_defended
from .._numerics.error_bars import Estimate, weighted_sum
from .._numerics.scaling import ratio_or_zero, shares
from .estimate import CheckedEstimate
from .importance import ImportanceRule

LEAST_EFFECTIVE_SIZE = 25
"""Of the points that carry a probability. With fewer, its error bar is not to be trusted."""


def conclude_failure(rule: ImportanceRule, earlier: Estimate) -> CheckedEstimate:
    """Pool the latest block with the `earlier` ones. Its share depends on their sizes alone."""
    batch, search = rule.batch, rule.batch.search
    block, noise = _of_block(rule)
    rare = block.mean[0]
    if search.is_flipped:
        block = block._replace(mean=1 - block.mean)
    share = batch.weight / rule.weight if rule.weight else 1.0
    estimate = weighted_sum(Estimate(*np.stack([earlier, block], 1)), np.array([1 - share, share]))
    estimate = estimate.no_surer_than(rare * search.mixture.share_misplaced(rule.rounded_tails))

    is_defended = batch.selection is None and is_well_defended(search.mixture, batch.size, rare)
    may_lack = search.unaccounted > MOST_UNACCOUNTED and not is_defended
    is_uneven = not rare > LEAST_EFFECTIVE_SIZE**0.5 * noise
    is_outside = (estimate.mean < 0) | (estimate.mean > 1)
    return CheckedEstimate(estimate, is_outside | may_lack | is_uneven)


def importance_factors(rule: ImportanceRule) -> Float[np.ndarray, " dim"]:
    """Share out how far the event moves each score: its squared mean, plus any growth in variance.

    For a plane these are the squares of its unit normal, which are the factors of FORM.
    """
    undefined, selection = np.full(rule.dim, np.nan), rule.batch.selection
    if not rule.spent:
        return undefined
    block, noise = _of_block(rule)
    mean, square = (rule.terms.moments + (selection.moments if selection else 0)) / block.mean
    noise = np.minimum(noise / block.mean, LEAST_EFFECTIVE_SIZE**-0.5)
    # What the sample's own noise would give an input of no importance is taken off.
    shift, growth = mean**2 - noise**2, square - mean**2 - 1 - 3 * noise
    factors = shares(np.maximum(shift, 0) + np.maximum(growth, 0), 0)
    return factors if block.mean[0] > 0 and factors.sum() > 0 else undefined


def _of_block(rule: ImportanceRule) -> tuple[Estimate, float]:
    """Return the chance of the rare event, and its noise if the points were independent."""
    size, selection = rule.batch.size, rule.batch.selection
    seen = rule.terms.sums.estimate(np.ones(1), True).estimate
    noise, largest = rule.terms.squares**0.5 / size, rule.terms.largest / size
    if not (noise or (selection and selection.guessed.mean.any())):
        return seen._replace(stderr=np.array([1 / size])), noise
    if selection is None:  # One more point like the heaviest may be missing.
        return seen._replace(stderr=np.hypot(seen.stderr, largest)), noise

    # A correction may see no misjudged point, so its error is at least what the surrogate expects.
    noise = max(noise, float(selection.expected_error))
    by_outliers = ratio_or_zero(np.array([largest]), np.array([noise])) ** 2 / 4
    correction = Estimate(seen.mean, np.array([noise]), by_outliers)
    halves = weighted_sum(Estimate(*np.stack([selection.guessed, correction], 1)), np.full(2, 0.5))
    return Estimate(
        selection.guessed.mean + seen.mean, 2 * halves.stderr, halves.inverse_dof
    ), noise
