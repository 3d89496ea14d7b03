"""The search for failure regions: after each round, move the components, and start new ones.

Wide normals hit a region whatever the limit state does on the way there. A failure that lies
behind no component starts one, and that is how hidden branches are found.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.mixture import WIDE, ByPart, Mixture, Scores, log_sum_exp
from .._sampling.sample import Sample
from .climbing import Evidence, Step, climb

ByPoint = Float[np.ndarray, " samples"]

MAX_COMPONENTS = 32
MOST_UNACCOUNTED = 0.04
CLOSE_LOOK = 0
"""After the first round, this wide part has no other use."""

_FIRST_SCALES, _FIRST_SHARES = (1.0, 2.0, 3.2), (0.3, 0.35, 0.35)
_SCOUTING, _DEFENCE = 0.22, 0.1  # Shares of a round.
_SAME_PLACE = 1.2
_BEHIND = 1.2  # A component accounts for failures from this far in front of its centre.
_NEGLIGIBLE, _NOTABLE = 1e-3, 0.0125  # Shares of the probability.
_MOST_STARTS = 8
_MOSTLY = 0.6  # If so much fails, safety is the rare event.
_STRAY_SHARE = 0.1  # Of the probability, for each unexpected hit. One is enough to raise doubt.
_TOKEN_SHARE = 0.03  # A component that has found no region yet gets less.
_WILD_MISS = 5.0  # In the surrogate's standard deviations.
_LOOK = (0.7, 0.7, 0.1)  # A close look's two widths, and its share of a pool.


class Search(NamedTuple):
    """What is known after a round."""

    mixture: Mixture
    """The density of the next round: the wide parts, and then the components."""
    born: Int[np.ndarray, " components"]
    """The round after which each was started."""
    seeds: Int[np.ndarray, " starts"]
    """The points at which components were just started."""
    is_flipped: bool
    """Whether most points fail, so that safety is the rare event."""
    unaccounted: float
    """A rough share of the probability that lies in regions without a component."""

    @staticmethod
    def start(dim: int) -> "Search":
        """One component stands on the origin, from where it follows the limit state down."""
        scale, share = np.array([*_FIRST_SCALES, 1]), np.array([*_FIRST_SHARES, 0])
        mixture = Mixture.on_the_origin(dim, scale, share)
        return Search(mixture, np.zeros(1, int), np.zeros(0, int), False, 1.0)

    @property
    def sign(self) -> int:
        """A margin times this is negative in the rare event."""
        return -1 if self.is_flipped else 1

    def is_hit(self, margins: ByPoint) -> Bool[np.ndarray, " samples"]:
        """Tell which points lie in the rare event."""
        return (margins <= 0) != self.is_flipped


def search_on(
    before: Search,
    sample: Sample,
    log_weights: ByPoint,
    tried: Int[np.ndarray, " samples"],
    number: int,
    round_size: int,
    is_last: bool,
) -> Search:
    """Take a step on an importance sample of the margin. The first decides which event is rare.

    `number` counts the steps from 1. `tried` is the step at which a point was a seed, or 0. Weights
    come as logarithms, since in many inputs those of wide points are under the least float.
    """
    scores, margins, dim = sample.points, sample.values[0], sample.points.shape[1]
    if number == 1:
        failing = shares(np.exp(log_weights - log_weights.max()), 0) @ (margins <= 0)
        before = before._replace(is_flipped=bool(failing > _MOSTLY))
    evidence = Evidence(scores, before.sign * margins, before.is_hit(margins), log_weights)

    # A component without a share of the last round still answers for some points.
    priors = before.mixture.share + (np.arange(len(before.mixture.share)) >= WIDE) * (
        1 if number == 1 else _NEGLIGIBLE
    )
    log_ratios = before.mixture.log_ratios(scores)
    log_responsibility = log_ratios + np.log(priors)[:, None]
    log_responsibility -= log_sum_exp(log_responsibility)
    step, stays = _merged(climb(evidence, log_ratios[WIDE:], log_responsibility[WIDE:]))
    parts, born = step.parts, before.born[stays]

    probability = max(evidence.probability, parts.share.sum())
    importance = ratio_or_zero(parts.share, probability)
    is_active = ~(step.is_placed & (importance < _NEGLIGIBLE) & (probability > 0))
    is_new = evidence.is_hit & ~_is_behind(parts.take(step.is_sharp), scores)
    # A component needs some two points an input to fix a plane.
    affordable = int((1 - _SCOUTING - _DEFENCE) * round_size // (2.2 * dim + 10))
    wanted = 0 if is_last else max(affordable - (is_active & ~step.is_placed).sum() - 1, 1)
    wanted = min(wanted, _MOST_STARTS, MAX_COMPONENTS - len(born))
    seeds = _seeds(scores, is_new & (tried == 0), wanted)

    if is_last:
        needs = (importance**0.85 + 0.02 * ~step.is_placed) * is_active
        defence = np.clip(2.5 * (1 - importance.sum()), _DEFENCE, 0.6)  # For what none explains.
        wide = _wide_parts(dim, probability, defence, 0)
    else:
        needs = np.where(step.is_placed, 0.15 + 1.5 * np.sqrt(importance), 1) * is_active
        wide = _wide_parts(dim, probability, _DEFENCE, _SCOUTING)
    parts = parts._replace(share=needs).join(_on_points(scores[seeds], 1, 1, 1))
    mixture = wide.join(parts._replace(share=(1 - wide.share.sum()) * shares(parts.share, 0)))

    # If the latest components found regions of their own, or are under way, more may be out there.
    is_far = evidence.is_hit & (np.exp(log_responsibility[:WIDE]).sum(0) > 0.5)
    unaccounted = (is_new & is_far).sum() / (is_far.sum() + 2)
    if tried.any() and affordable:  # A component without enough points says nothing by failing.
        latest = max(tried.max() - 1, 1)
        has_found = (born >= latest) & (importance > _NOTABLE)
        successes = (is_active & (has_found | (step.has_hits & ~step.is_placed))).sum()
        unaccounted *= min(successes / (tried >= latest).sum(), 1)

    born = np.append(born, np.full(len(seeds), number))
    mixture = mixture._replace(share=shares(mixture.share, 0))
    return Search(mixture, born, seeds, before.is_flipped, float(unaccounted))


def unaccounted_for(search: Search, sample: Sample, standardised_margins: ByPoint) -> float:
    """Guess the share of the probability in regions that a surrogate and its components both lack.

    Each hit that the surrogate did not expect adds to it, unless it was a near miss at a component.
    """
    parts, dim = search.mixture.take(slice(WIDE, None)), sample.points.shape[1]
    if (distance := parts.share @ parts.offset) <= 1:  # The wide parts cover every region.
        return 0.0
    misses = search.sign * standardised_margins
    is_explained = _is_behind(parts.take(parts.share > _TOKEN_SHARE), sample.points)
    # In few inputs, a point far out shows that its region is far out too.
    reach = (distance + _BEHIND) ** 2 + (dim - 1) * _FIRST_SCALES[-1] ** 2
    matters = search.is_hit(sample.values[0]) & ((sample.points**2).sum(1) < reach)
    is_stray = matters & ~(is_explained & (misses < _WILD_MISS))
    return float(_STRAY_SHARE * ndtr(misses[is_stray] - 1).sum())


def with_a_close_look(
    search: Search, sample: Sample, standardised_margins: ByPoint, is_scarce: np.ndarray
) -> Search:
    """Put the part `CLOSE_LOOK` on the likeliest lone hit that a surrogate cannot account for.

    A few values around it show which way that branch falls.
    """
    scores, dim = sample.points, sample.points.shape[1]
    squares = (scores**2).sum(1)
    is_lone = (squares[:, None] + squares - 2 * scores @ scores.T < dim).sum(1) <= 1 + dim // 2
    is_missed = is_lone & (search.sign * standardised_margins > _WILD_MISS)
    is_odd = search.is_hit(sample.values[0]) & (is_scarce | is_missed)
    if not is_odd.any():
        return search
    look = _on_points(scores[[np.where(is_odd, squares, np.inf).argmin()]], *_LOOK)
    mixture = look.join(search.mixture.take(slice(CLOSE_LOOK + 1, None)))
    return search._replace(mixture=mixture._replace(share=shares(mixture.share, 0)))


def is_well_defended(mixture: Mixture, points: int, probability: float) -> bool:
    """Tell whether the wide parts alone would hit a flat region with a tenth of the probability."""
    distance = -ndtri(probability / 10)
    return bool(points * mixture.share[1] * ndtr(-distance / mixture.along[1]) > 3)


def _is_behind(parts: Mixture, scores: Scores) -> Bool[np.ndarray, " samples"]:
    return (parts.direction @ scores.T > (parts.offset - _BEHIND)[:, None]).any(0)


def _merged(step: Step) -> tuple[Step, Bool[np.ndarray, " components"]]:
    """Of components in one place, or one behind another, the best stays, and stands for all."""
    parts, share = step.parts, step.parts.share.copy()
    is_near = ((parts.centre[:, None] - parts.centre) ** 2).sum(2) < _SAME_PLACE**2
    is_behind = parts.direction @ parts.centre.T > parts.offset[:, None] - 0.3
    is_same = is_near | is_behind & (step.is_settled & step.is_sharp & (parts.offset > 1))[:, None]
    np.fill_diagonal(is_same, False)
    merit, stays = (
        2 * step.is_settled + step.is_placed + shares(share, 0) / 2,
        np.ones_like(is_same[0]),
    )
    for best in np.argsort(-merit, stable=True):
        if stays[best]:
            goes = stays & is_same[best]
            share[best] += share[goes & step.is_settled].sum()
            stays &= ~goes
    return step._replace(parts=parts._replace(share=share)).take(stays), stays


def _seeds(scores: Scores, is_open: np.ndarray, wanted: int) -> Int[np.ndarray, " starts"]:
    """Pick the likeliest open points, each well away from the directions of those before."""
    lengths, seeds = np.linalg.norm(scores, axis=1) + 1e-12, list[int]()
    while is_open.any() and len(seeds) < wanted:
        seeds.append(seed := int(np.where(is_open, lengths, np.inf).argmin()))
        is_open = is_open & (scores @ scores[seed] / lengths[seed] < 0.7 * lengths[seed] - 0.3)
    return np.array(seeds, int)


def _on_points(scores: Scores, along: float, across: float, share: float) -> Mixture:
    lengths = np.linalg.norm(scores, axis=1) + 1e-12
    others: list[ByPart] = [np.full(len(scores), each, float) for each in (along, across, share)]
    return Mixture(scores / lengths[:, None], lengths, *others)


def _wide_parts(dim: int, probability: float, defence: float, scouting: float) -> Mixture:
    """Return a normal wide enough for a region in any direction, and a wider one to scout."""
    distance = np.clip(-ndtri(min(probability, 0.5)), 0, 6)
    scales = (
        1,
        np.sqrt(1.1 + (distance**2 + 1) / dim) - 0.05,
        np.clip((distance + 0.5) / 1.6, 1.5, 4),
    )
    return Mixture.on_the_origin(dim, np.array(scales), np.array([0, defence, scouting]))
