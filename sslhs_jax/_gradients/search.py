"""The search for jumps along lines, by splitting brackets until each holds one crossing."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import Key
from .._numerics.arrays import (
    AnyArray,
    for_first,
    matmul,
    namespace,
    ratio_or_zero,
    repeated,
    run_eps,
    while_loop,
)
from .._sampling.streams import quick_uniform
from .._workarounds.platforms import only_if
from .lines import NODES, Lines, Rows

# What two probes tell of the piece of a line between them. Arrays have a row for each bracket.

ByBracket = Float[AnyArray, " brackets"]
Column = Float[AnyArray, "brackets 1"]
ByGuard = Float[AnyArray, "brackets guards"]
ByOutput = Float[AnyArray, "brackets outputs"]
AtIntegers = Bool[np.ndarray, " guards"]

# These guesses move only the cost and the variance. Sizes are in an output's typical changes.
_HIDDEN, _FAINT = 0.3, 0.001  # The size of an unseen jump: past a gap of 1, and past none.
_CROWD, _TRIM = 3, 0.03  # So many crossings with no effect are probed from so far outside.
_LARGEST = 4.0  # Far out in a tail, the smooth part passes for more.
_LIKELY, _UNLIKELY = 0.5, 0.15  # The chance given to a guard that turns, of crossing twice.
_TRUSTED = 0.6  # The width under which slopes rule that out.
_GRID = 6
_NEWTON_STEPS = 3
_PATIENCE = 3  # Newton steps that may leave a bracket wide, before one bisection.
_BLUR = 50  # In closed widths: how far rounding may put a guard's root from its bracket.


class Probe(NamedTuple):
    """What one evaluation tells of a line. Slopes and rates are derivatives along it."""

    time: Column
    values: ByOutput
    guards: ByGuard
    slopes: ByOutput
    rates: ByGuard


class Outlook(NamedTuple):
    importance: ByBracket
    """A guess at its part of the flow. It is 0 only if no guard seems to cross."""
    split: ByBracket
    """The time of its next probe, or NaN if it is closed."""


def closed_width() -> float:
    """A bracket this narrow, in normal scores, is taken to hold one jump."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 1e-3


class Brackets(NamedTuple):
    line: Int[AnyArray, " brackets"]
    weight: ByBracket
    stalls: ByBracket
    """The probes since it last shrank by half."""
    before: Probe
    after: Probe

    @property
    def width(self) -> Column:
        return self.after.time - self.before.time

    def mass_and_middle(self, lines: Lines, ceiling: AnyArray) -> tuple[Column, Column]:
        """Return the mean density, and the time of its centre of mass."""
        xp, start = namespace(self.weight), self.before.time
        places = (xp.arange(_GRID, dtype=float) + 0.5) / _GRID
        masses = xp.minimum(lines.density(self.line, start + self.width * places[None]), ceiling)
        mass, moment = matmul(masses, places[:, None] ** xp.arange(2)[None] / _GRID).T[..., None]
        return mass, start + self.width * xp.where(mass > 0, ratio_or_zero(moment, mass), 0.5)

    @property
    def heights(self) -> ByOutput:
        """The change that the slopes leave unexplained. A kink or rounding gives exactly 0."""
        xp, width, before, after = namespace(self.weight), self.width, self.before, self.after
        height = after.values - before.values - width * (before.slopes + after.slopes) / 2
        rounding = 16 * run_eps() * xp.maximum(abs(before.values), abs(after.values))
        slack = 0.6 * abs(self.bends) + width * xp.maximum(abs(before.slopes), abs(after.slopes))
        slack = xp.where(width <= closed_width(), width * slack, 0)
        return xp.where(abs(height) <= slack + rounding, 0, height)

    @property
    def bends(self) -> ByOutput:
        return self.after.slopes - self.before.slopes

    def sizes(self, typical: Float[AnyArray, " outputs"], with_kinks: bool) -> Column:
        change = abs(self.heights) + with_kinks * abs(self.bends)
        relative = ratio_or_zero(change, typical[None])
        return namespace(change).fmin(relative, _LARGEST).max(1, keepdims=True)

    def flips(self, at_integers: AtIntegers) -> Bool[AnyArray, "brackets guards"]:
        """Mark the guards on unlike sides of a threshold, or with a value at one end only."""
        xp, ends = namespace(self.weight), (self.before.guards, self.after.guards)
        early, late = (xp.where(at_integers[None], xp.floor(each), each > 0) for each in ends)
        return xp.where(xp.isnan(ends[0]), ~xp.isnan(ends[1]), xp.isnan(ends[1]) | (early != late))

    def levels(self, at_integers: AtIntegers) -> tuple[ByGuard, ByGuard]:
        """Return the guards less the threshold that matters: the middle one, if several are met."""
        xp, before, after = namespace(self.weight), self.before, self.after
        early, late = xp.floor(before.guards), xp.floor(after.guards)
        bulges_up = before.rates > after.rates
        integer = xp.where(early == late, early + bulges_up, (early + late + 1) / 2)
        threshold = xp.where(at_integers[None], integer, 0)
        return before.guards - threshold, after.guards - threshold

    def roots(self, at_integers: AtIntegers) -> tuple[AnyArray, ByBracket, ByBracket, ByBracket]:
        """Name the guard that passes through its threshold. Others may leap because it does.

        Return too the time of the end that is nearer to that root, the guard's rate there, and the
        time of the root itself, which is NaN if every guard leapt.
        """
        xp, flips = namespace(self.weight), self.flips(at_integers)
        rates = xp.hstack([self.before.rates, self.after.rates])
        steps = -xp.hstack(self.levels(at_integers)) / rates
        distances = xp.where(xp.hstack([flips, flips]) & xp.isfinite(steps), abs(steps), np.inf)
        best, guards = distances.argmin(1, keepdims=True), len(at_integers)
        step, rate, distance = (xp.take_along_axis(a, best, 1) for a in (steps, rates, distances))
        time = xp.where(best < guards, self.before.time, self.after.time)
        root = xp.clip(time + step, self.before.time, self.after.time)
        root = xp.where(distance <= _BLUR * closed_width(), root, np.nan)
        return best[:, 0] % guards, time[:, 0], rate[:, 0], root[:, 0]


def assess_blindly(
    brackets: Brackets, lines: Lines, typical: Float[AnyArray, " outputs"], width: float
) -> Outlook:
    """Without guards, halve the brackets whose change is least explained, down to this `width`."""
    xp, middle = namespace(typical), brackets.before.time + brackets.width / 2
    mass, _ = brackets.mass_and_middle(lines, np.inf)
    importance = (mass * brackets.sizes(typical, with_kinks=False))[:, 0]
    return Outlook(importance, xp.where(brackets.width > width, middle, np.nan)[:, 0])


def assess(
    brackets: Brackets,
    lines: Lines,
    typical: Float[AnyArray, " outputs"],
    is_wavy: Bool[AnyArray, " guards"],
    ceiling: AnyArray,
    at_integers: AtIntegers,
    with_kinks: bool,
) -> Outlook:
    """`typical` is each output's change over a line's bulk. No density counts above `ceiling`."""
    xp, (line, _, stalls, before, after) = namespace(typical), brackets
    start, end, width = before.time, after.time, brackets.width
    is_closed, crosses = width <= closed_width(), brackets.flips(at_integers)
    levels, rates = brackets.levels(at_integers), (width * before.rates, width * after.rates)

    # Where crossings are many or unplaced, the bracket's own mass stands for them.
    mass, middle = brackets.mass_and_middle(lines, ceiling)
    is_many = at_integers[None] & (abs(xp.floor(after.guards) - xp.floor(before.guards)) > 2)
    times = xp.where(is_many, middle, start + width * _root_of_the_cubic(*levels, *rates))
    densities = xp.where(is_many, mass, xp.minimum(lines.density(line, times), ceiling))
    densities, crossings = xp.where(crosses, densities, 0), crosses.sum(1, keepdims=True)
    density = densities.sum(1, keepdims=True) / xp.maximum(crossings, 1)
    chances = _chance_of_two(*levels, *rates, width, is_wavy[None])
    chances = xp.where(crosses | is_closed, 0, chances)
    chance, size = chances.max(1, keepdims=True), brackets.sizes(typical, with_kinks)

    # An output may rise between an end and the nearest crossing, and drop back unseen.
    first, last = _least(times, crosses, end), -_least(-times, crosses, -start)
    gap = xp.maximum(first - start, end - last)
    hidden = xp.where(is_closed, 0, _HIDDEN * xp.minimum(gap, 1) ** 2 + _FAINT)
    importance = density * (size + hidden) + chance * mass * xp.maximum(size, 1)

    # Part the crossings in the middle. If they are one, step just past it, to close in on it.
    nudge = closed_width() / 3
    centre = ratio_or_zero((densities * times).sum(1, keepdims=True), density * crossings)
    centre = xp.clip(centre, first, last - nudge)
    below = -_least(-times, crosses & (times <= centre), -first)
    above = _least(times, crosses & (times > centre), last)
    past = first + xp.where(2 * first < start + end, nudge, -nudge)
    split = xp.where(last - first > nudge, (below + above) / 2, past)
    split = xp.clip(split, start + nudge, end - nudge)
    trims = (size == 0) & (crossings >= _CROWD) & (gap > 2 * _TRIM)
    split = xp.where(trims, xp.where(first - start < gap, last + _TRIM, first - _TRIM), split)
    # With no crossing in sight, look where the likeliest guard turns.
    turns = _meeting_of_tangents(*levels, *rates)
    turn = start + width * xp.take_along_axis(turns, chances.argmax(1, keepdims=True), 1)
    split = xp.where(crossings > 0, split, turn)
    split = xp.where(stalls[:, None] < _PATIENCE, split, (start + end) / 2)
    split += nudge / 100  # At a root itself, a model such as `x / abs(x)` is NaN.
    return Outlook(importance[:, 0], xp.where(is_closed, np.nan, split)[:, 0])


def _least(values: ByGuard, counts: Bool[AnyArray, "brackets guards"], most: Column) -> Column:
    return namespace(values).where(counts, values, most).min(1, keepdims=True)


def _meeting_of_tangents(before: ByGuard, after: ByGuard, early: ByGuard, late: ByGuard) -> ByGuard:
    """Return where in 0 to 1 a guard is likely to turn, from its levels and rates at the ends."""
    place = (after - before - late) / (early - late)
    return namespace(place).where((place > 0.1) & (place < 0.9), place, 0.5)


def _root_of_the_cubic(before: ByGuard, after: ByGuard, early: ByGuard, late: ByGuard) -> ByGuard:
    """Return where in 0 to 1 Hermite's interpolant is 0, by Newton's method from the chord's."""
    xp, rise = namespace(before), after - before
    square, cube = 3 * rise - 2 * early - late, early + late - 2 * rise

    def newton_step(root: ByGuard) -> ByGuard:
        # A step from near a turn lands far outside. A root that stays too far out in a tail is
        # nearly always lost in the roulette, and then a derivative is nearly always too small.
        root = xp.clip(root, 0, 1)
        value = before + root * (early + root * (square + root * cube))
        return root - value / (early + root * (2 * square + 3 * root * cube))

    chord = -before / rise
    root = repeated(newton_step, chord, _NEWTON_STEPS)
    root = xp.where((root >= 0) & (root <= 1), root, xp.clip(chord, 0.1, 0.9))
    return xp.where(xp.isnan(root), 0.5, root)


def _chance_of_two(
    before: ByGuard, after: ByGuard, early: ByGuard, late: ByGuard, width: Column, is_wavy: AnyArray
) -> ByGuard:
    """Guess whether a guard that ends on the side where it began has crossed and come back."""
    xp = namespace(before)
    side = xp.where(before > 0, 1.0, -1.0)
    early, late, rise = side * early, side * late, side * (after - before)
    is_valley, is_hill = (early < 0) & (late > 0), (early > 0) & (late < 0)
    # Fritsch and Carlson: a cubic may turn if a slope at an end is over three times its chord's.
    is_zigzag = ~is_hill & ((3 * rise * early < early**2) | (3 * rise * late < late**2))
    is_near = xp.minimum(abs(before), abs(after)) < xp.maximum(abs(early), abs(late))
    is_wide = (width > _TRUSTED) & (is_near | is_valley)
    chance = xp.where(is_near & is_valley, _LIKELY, _UNLIKELY * is_wide)
    chance = xp.where(is_valley | is_hill | is_zigzag, chance, 0)
    # The slopes of a guard that oscillates are believed only where it is nearly straight.
    is_bent = xp.maximum(abs(early - rise), abs(late - rise)) > xp.minimum(abs(early), abs(late))
    chance = xp.where(is_wavy & is_bent & (is_near | (width > _TRUSTED)), _LIKELY, chance)
    return xp.where(xp.isfinite(rise), chance, 0)


# The search for jumps on lines: split brackets, and thin them, until all that are left are closed.
#
# Thinning is Russian roulette. A bracket that survives with chance p has its weight divided by p,
# so
# a poor guess at what matters adds variance and no bias.
#
# The search runs in JAX or in NumPy. XLA compiles a kernel for each array that a loop gathers or
# carries, so there a bracket is one row of numbers.

CAPACITY = 2
"""The brackets that are kept for each line. Their halves are as many as its first brackets."""
SUBSTREAM = 2**31 - 6  # No method draws from it.

Table = Float[AnyArray, "rows columns"]

_CHEAP = 0.05  # A bracket under this share of a line's importance faces the roulette.
_LEAST_LEFT = 0.05  # Of the first importance. Where there is no jump, all brackets must die out.
_RUNGS = 16  # The roulette tries so many thresholds, 17% apart at most.
_WAVY = 0.2  # A guard oscillates if it turns twice on this share of the lines.
_FASTEST = 3.7  # In radians a normal score. A whole period then fits between the first probes.
_MOST_STEPS = 100  # Bisection, with its Newton steps between, needs at most 80.


class Survey(NamedTuple):
    """What the first probes of all lines show."""

    typical: Float[AnyArray, " outputs"]
    """Each output's change over the bulk of a line."""
    is_wavy: Bool[AnyArray, " guards"]
    is_aliased: Bool[AnyArray, ""]
    """Whether a guard oscillates so fast that crossings may hide between the probes."""


class Found(NamedTuple):
    brackets: Brackets
    """The closed ones come first. The rest have no weight."""
    importance: ByBracket
    survey: Survey
    probes: AnyArray


class _Search(NamedTuple):
    kept: Table
    """For each bracket: its next probe's time, its importance, and the fields of `Brackets`."""
    due: AnyArray
    """The probes that the next step takes. The open brackets come first."""
    steps: AnyArray
    probes: AnyArray
    first_total: AnyArray
    survey: Survey


def random_numbers(key: Key, stream: AnyArray, lines: int, dim: int) -> tuple[Rows, AnyArray]:
    """Draw uniform numbers: a row for each line, and one for each step of a search."""
    (numbers,) = quick_uniform(key, stream, 1, lines * dim + _MOST_STEPS)
    return numbers[_MOST_STEPS:].reshape(lines, dim), numbers[:_MOST_STEPS]


def search_lines(
    probe: Callable[[Rows, Rows], Table],
    assess: Callable[[Brackets, Survey], Outlook],
    widths: tuple[int, int],
    lines: Lines,
    count: AnyArray,
    draws: Float[AnyArray, " steps"],
) -> Found:
    """Search the first `count` lines. `widths` counts the outputs and the guards of a probe."""
    xp, size, (outputs, guards) = namespace(draws), len(lines.nodes), widths
    capacity, columns = CAPACITY * size, 1 + 2 * (outputs + guards)
    numbers = xp.arange(size, dtype=np.int32)

    def as_probe(table: Table) -> Probe:
        return Probe(*xp.split(table, np.cumsum([1, outputs, guards, outputs]), axis=-1))

    def as_brackets(table: Table) -> Brackets:
        ends = map(as_probe, xp.split(table[:, 3:], 2, axis=1))
        return Brackets(table[:, 0].astype(np.int32), table[:, 1], table[:, 2], *ends)

    # The first step probes the nodes, and each later one the open brackets. They share this code,
    # so that the model is compiled once.
    def step(search: _Search) -> _Search:
        is_first = search.steps == 0

        def probe_some(index: AnyArray) -> Table:
            asked = search.kept[xp.minimum(index, capacity - 1)]
            line = xp.where(is_first, index // NODES, asked[:, 2].astype(np.int32))
            time = xp.where(is_first, lines.nodes.ravel()[index], asked[:, 0])
            return xp.column_stack([time, probe(lines.at(line, time), lines.direction[line])])

        probed = for_first(search.due, NODES * size, columns, probe_some)
        at_nodes = probed.reshape(size, NODES, columns)
        table = xp.where(
            is_first, _between_nodes(at_nodes, count), _halves(search.kept, probed[:capacity])
        )
        survey = only_if(
            is_first, lambda a: _survey(as_probe(a), numbers < count), at_nodes, search.survey
        )
        brackets = as_brackets(table)
        outlook = assess(brackets, survey)
        importance = xp.where(brackets.weight > 0, brackets.weight * outlook.importance, 0)
        total = importance.sum()
        first_total = xp.where(is_first, total, search.first_total)
        cheap = _CHEAP * xp.maximum(total, _LEAST_LEFT * first_total) / count
        chances = _roulette(importance, total, cheap, capacity, draws[search.steps])

        is_open = (chances > 0) & ~xp.isnan(outlook.split)
        factor = ratio_or_zero(xp.sign(chances), chances)
        split, weight = xp.where(is_open, outlook.split, np.nan), brackets.weight * factor
        table = xp.column_stack([split, importance * factor, table[:, 0], weight, table[:, 2:]])
        order = _in_order(xp.where(chances > 0, ~is_open, 2))[:capacity]
        due, probes = is_open.sum(dtype=np.int32), search.probes + search.due
        return _Search(table[order], due, search.steps + 1, probes, first_total, survey)

    none, nothing = xp.int32(0), Survey(xp.zeros(outputs), xp.zeros(guards, bool), xp.array(False))
    start = _Search(xp.zeros((capacity, 5 + 2 * columns)), NODES * count, none, none, 0.0, nothing)
    kept, _, _, probes, _, survey = while_loop(
        lambda search: (search.due > 0) & (search.steps < _MOST_STEPS), step, start
    )
    return Found(as_brackets(kept[:, 2:]), kept[:, 1], survey, probes)


def _in_order(classes: Int[AnyArray, " brackets"]) -> Int[AnyArray, " brackets"]:
    """This is a stable `argsort`, which XLA would do ten times more slowly."""
    xp, count = namespace(classes), len(classes)
    return xp.sort(count * classes.astype(np.int32) + xp.arange(count, dtype=np.int32)) % count


def _between_nodes(at_nodes: Float[AnyArray, "lines nodes columns"], count: AnyArray) -> Table:
    xp, (size, _, columns) = namespace(at_nodes), at_nodes.shape
    line = xp.arange(size * (NODES - 1), dtype=np.int32) // (NODES - 1)
    before, after = (each.reshape(-1, columns) for each in (at_nodes[:, :-1], at_nodes[:, 1:]))
    return xp.column_stack([line, line < count, 0 * line, before, after])


def _halves(kept: Table, middles: Table) -> Table:
    """Return the earlier halves, among which closed brackets stay whole, and then the later."""
    xp, (split, _, line, weight, stalls) = namespace(kept), kept[:, :5].T
    is_open, (before, after) = ~xp.isnan(split), xp.split(kept[:, 5:], 2, axis=1)
    middles = xp.where(is_open[:, None], middles, after)

    def half(weight: ByBracket, start: Table, end: Table) -> Table:
        is_stalled = end[:, 0] - start[:, 0] > 0.6 * (after[:, 0] - before[:, 0])
        return xp.column_stack([line, weight, xp.where(is_stalled, stalls + 1, 0), start, end])

    return xp.vstack([half(weight, before, middles), half(weight * is_open, middles, after)])


def _survey(nodes: Probe, is_used: Bool[AnyArray, " lines"]) -> Survey:
    """The fields of `nodes` have the shape (lines, nodes, columns)."""
    xp = namespace(is_used)

    def mean(by_line: Float[AnyArray, "lines columns"]) -> Float[AnyArray, " columns"]:
        counts = is_used[:, None] & xp.isfinite(by_line)
        return xp.where(counts, by_line, 0).sum(0) / is_used.sum(dtype=float)

    changes = abs(xp.diff(nodes.values, axis=1))
    changes = xp.where(xp.isfinite(changes), changes, 0)
    inner, whole = mean(changes[:, 1:-1].sum(1)), mean(changes.sum(1))
    turns = (nodes.rates[:, :-1] * nodes.rates[:, 1:] < 0).sum(1)
    is_wavy = mean(1.0 * (turns > 1)) > _WAVY
    # For a sine, the slope over the spread is its frequency.
    slopes, spreads = (nodes.rates[:, 1:-1] ** 2).mean(1), nodes.guards[:, 1:-1].var(1, ddof=1)
    is_fast = mean(slopes - _FASTEST**2 * spreads) > 0
    return Survey(xp.where(inner > 0, inner, whole), is_wavy, (is_wavy & is_fast).any())


def _roulette(
    importance: ByBracket, total: AnyArray, cheap: AnyArray, capacity: int, draw: AnyArray
) -> ByBracket:
    """Return the chance with which each survivor survived, or 0. At most `capacity` do.

    A bracket above a threshold is sure to survive. That is the lowest one that leaves enough room.
    """
    xp = namespace(importance)
    ample = xp.maximum(total / (capacity - 1), cheap)
    rungs = cheap * ratio_or_zero(ample, cheap) ** (
        xp.arange(_RUNGS, dtype=float)[:, None] / _RUNGS
    )
    fits = xp.minimum(importance[None], rungs).sum(1, keepdims=True) <= (capacity - 1) * rungs
    chances = xp.minimum(ratio_or_zero(importance, xp.where(fits, rungs, ample).min()), 1)
    reached = xp.floor(xp.where(chances < 1, chances, 0).cumsum() + draw)
    return xp.where((chances == 1) | (xp.diff(reached, prepend=0) > 0), chances, 0)
