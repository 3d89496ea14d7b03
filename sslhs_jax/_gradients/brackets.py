"""What two probes tell of the piece of a line between them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.scaling import ratio_or_zero
from .guarded import Probe
from .lines import Lines

ByGuard = Float[Array, " guards"]
AtIntegers = Bool[np.ndarray, " guards"]

# These guesses move only the cost and the variance. Sizes are in an output's typical changes.
_HIDDEN, _FAINT = 0.3, 0.001  # The size of an unseen jump: past a gap of 1, and past none.
_CROWD, _TRIM = 3, 0.03  # So many crossings with no effect are probed from so far outside.
_LARGEST = 4.0  # Far out in a tail, the smooth part passes for more.
_LIKELY, _UNLIKELY = 0.5, 0.15  # The chance given to a guard that turns, of crossing twice.
_TRUSTED = 0.6  # The width under which slopes rule that out.
_GRID = 6
_PATIENCE = 3  # Newton steps that may leave a bracket wide, before one bisection.


class Outlook(NamedTuple):
    importance: Float[Array, "*brackets"]
    """A guess at its part of the flow. It is 0 only if no guard seems to cross."""
    split: Float[Array, "*brackets"]
    """The time of its next probe."""
    is_closed: Bool[Array, "*brackets"]


def closed_width() -> float:
    """A bracket this narrow, in normal scores, is taken to hold one jump."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 1e-3


def flips(ends: Probe, at_integers: AtIntegers) -> Bool[Array, " guards"]:
    """Mark the guards that lie on unlike sides of a threshold, or have a value at one end only."""
    is_blank = jnp.isnan(ends.guards)
    side = jnp.where(at_integers[None], jnp.floor(ends.guards), ends.guards > 0)
    return jnp.where(is_blank.any(0), ~is_blank.all(0), side[0] != side[1])


def offsets(ends: Probe, at_integers: AtIntegers) -> Float[Array, "2 guards"]:
    """Return the guards less the threshold that matters: the middle one, if several are crossed."""
    floors, bulges_up = jnp.floor(ends.guards), ends.rates[0] > ends.rates[1]
    integer = jnp.where(floors[0] == floors[1], floors[0] + bulges_up, (floors.sum(0) + 1) / 2)
    return ends.guards - jnp.where(at_integers, integer, 0)[None]


def heights(ends: Probe) -> Float[Array, " outputs"]:
    """Return the change that the slopes leave unexplained. A kink or rounding gives exactly 0."""
    width, (before, after) = ends.time[1] - ends.time[0], ends.values
    height = after - before - width * ends.slopes.mean(0)
    rounding = 16 * jnp.finfo(height.dtype).eps * jnp.abs(ends.values).max(0)
    slack = 0.6 * jnp.ptp(ends.slopes, axis=0) + width * jnp.abs(ends.slopes).max(0)
    slack = jnp.where(width <= closed_width(), width * slack, 0)
    return jnp.where(jnp.abs(height) <= slack + rounding, 0, height)


def assess(
    ends: Probe,
    line: Lines,
    stalls: Int[Array, ""],
    typical: Float[Array, " outputs"],
    ceiling: Float[Array, ""],
    is_wavy: Bool[Array, " guards"],
    at_integers: AtIntegers,
    with_kinks: bool,
) -> Outlook:
    """`typical` is each output's change over a line's bulk. No density counts above `ceiling`."""
    start, width = ends.time[0], ends.time[1] - ends.time[0]
    is_closed, crosses = width <= closed_width(), flips(ends, at_integers)
    levels, rates = offsets(ends, at_integers), width * ends.rates
    # Where crossings are many or unplaced, the bracket's own mass stands for them.
    grid = start + width * (jnp.arange(_GRID) + 0.5) / _GRID
    masses = jnp.minimum(line.density(grid), ceiling)
    middle = jnp.clip(ratio_or_zero((masses * grid).sum(), masses.sum()), grid[0], grid[-1])
    is_many = at_integers & (jnp.ptp(jnp.floor(ends.guards), axis=0) > 2)
    times = jnp.where(is_many, middle, start + width * _root_of_the_cubic(levels, rates))
    densities = jnp.where(crosses, jnp.where(is_many, masses.mean(), line.density(times)), 0)
    densities = jnp.minimum(densities, ceiling)
    density = ratio_or_zero(densities.sum(), crosses.sum(dtype=float))
    chances = jnp.where(crosses | is_closed, 0, _chance_of_two(levels, rates, width, is_wavy))
    change = jnp.abs(heights(ends)) + with_kinks * jnp.ptp(ends.slopes, axis=0)
    size = jnp.fmin(ratio_or_zero(change, typical), _LARGEST).max()

    # An output may rise between an end and the nearest crossing, and drop back unseen.
    first = times.min(where=crosses, initial=ends.time[1])
    last = times.max(where=crosses, initial=start)
    gaps = jnp.stack([first - start, ends.time[1] - last])
    hidden = jnp.where(is_closed, 0, _HIDDEN * jnp.minimum(gaps.max(), 1) ** 2 + _FAINT)
    importance = density * (size + hidden) + chances.max() * masses.mean() * jnp.maximum(size, 1)

    split = _split(times, crosses, densities, ends.time)
    trims = (size == 0) & (crosses.sum() >= _CROWD) & (gaps.max() > 2 * _TRIM)
    split = jnp.where(trims, jnp.where(gaps[0] > gaps[1], first - _TRIM, last + _TRIM), split)
    turn = start + width * _meeting_of_tangents(*(a[:, chances.argmax()] for a in (levels, rates)))
    split = jnp.where(crosses.any(), split, turn)
    return Outlook(importance, jnp.where(stalls < _PATIENCE, split, ends.time.mean()), is_closed)


def _meeting_of_tangents(levels: Float[Array, " 2"], rates: Float[Array, " 2"]) -> Float[Array, ""]:
    """Return where in 0 to 1 a guard is likely to turn."""
    place = (levels[1] - levels[0] - rates[1]) / (rates[0] - rates[1])
    return jnp.where((place > 0.1) & (place < 0.9), place, 0.5)


def _split(
    times: ByGuard, crosses: Bool[Array, " guards"], densities: ByGuard, ends: Float[Array, " 2"]
) -> Float[Array, ""]:
    """Part the crossings in the middle. If they are one, step just past it, to close in on it."""
    nudge = closed_width() / 3
    first, last = (
        times.min(where=crosses, initial=ends[1]),
        times.max(where=crosses, initial=ends[0]),
    )
    centre = jnp.clip(
        ratio_or_zero((densities * times).sum(), densities.sum()), first, last - nudge
    )
    before = times.max(where=crosses & (times <= centre), initial=first)
    after = times.min(where=crosses & (times > centre), initial=last)
    past = first + jnp.where(first < ends.mean(), nudge, -nudge)
    split = jnp.where(last - first > nudge, (before + after) / 2, past)
    return jnp.clip(split, ends[0] + nudge, ends[1] - nudge)


def _root_of_the_cubic(
    levels: Float[Array, "2 guards"], rates: Float[Array, "2 guards"]
) -> ByGuard:
    """Return where in 0 to 1 Hermite's interpolant is 0, by Newton's method from the chord's."""
    (before, after), (early, late) = levels, rates
    rise = after - before
    square, cube = 3 * rise - 2 * early - late, early + late - 2 * rise
    chord = root = -before / rise
    for _ in range(3):
        # A step from near a turn lands far outside. A root that stays too far out in a tail is
        # nearly always lost in the roulette, and then a derivative is nearly always too small.
        root = jnp.clip(root, 0, 1)
        value = before + root * (early + root * (square + root * cube))
        root -= value / (early + root * (2 * square + 3 * root * cube))
    root = jnp.where((root >= 0) & (root <= 1), root, jnp.clip(chord, 0.1, 0.9))
    return jnp.where(jnp.isnan(root), 0.5, root)


def _chance_of_two(
    levels: Float[Array, "2 guards"],
    rates: Float[Array, "2 guards"],
    width: Float[Array, ""],
    is_wavy: Bool[Array, " guards"],
) -> ByGuard:
    """Guess whether a guard that ends on the side where it began has crossed and come back."""
    side = jnp.where(levels[0] > 0, 1, -1)
    (early, late), rise = side[None] * rates, side * (levels[1] - levels[0])
    is_valley, is_hill = (early < 0) & (late > 0), (early > 0) & (late < 0)
    # Fritsch and Carlson: a cubic may turn if a slope at an end is over three times its chord's.
    is_zigzag = ~is_hill & ((3 * rise * early < early**2) | (3 * rise * late < late**2))
    is_near = jnp.abs(levels).min(0) < jnp.abs(rates).max(0)
    is_wide = (width > _TRUSTED) & (is_near | is_valley)
    chance = jnp.where(is_near & is_valley, _LIKELY, _UNLIKELY * is_wide)
    chance = jnp.where(is_valley | is_hill | is_zigzag, chance, 0)
    # The slopes of a guard that oscillates are believed only where it is nearly straight.
    is_bent = jnp.maximum(abs(early - rise), abs(late - rise)) > jnp.minimum(abs(early), abs(late))
    chance = jnp.where(is_wavy & is_bent & (is_near | (width > _TRUSTED)), _LIKELY, chance)
    return jnp.where(jnp.isfinite(rise), chance, 0)
