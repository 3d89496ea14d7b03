"""The search for jumps along lines, by splitting brackets until each holds one crossing.

A probe is one evaluation of the outputs and guards at a point of a line, with their derivatives
along it. A bracket is the interval between two probes. It is closed once it is narrower than
`closed_width()`, and open until then.

Each step of the search guesses every bracket's part of the flow, drops unimportant brackets by
Russian roulette, and splits the open ones that are left. A bracket that survives with probability p
has its weight divided by p, so a poor guess adds variance and no bias.

The search runs in JAX or in NumPy.
"""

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

ByBracket = Float[AnyArray, " brackets"]
Column = Float[AnyArray, "brackets 1"]
ByGuard = Float[AnyArray, "brackets guards"]
GuardMask = Bool[AnyArray, "brackets guards"]
ByOutput = Float[AnyArray, "brackets outputs"]
AtIntegers = Bool[np.ndarray, " guards"]
Table = Float[AnyArray, "rows columns"]

CAPACITY = 2
"""The brackets kept for each line. Splitting them gives 4, as many as a line starts with."""
SUBSTREAM = 2**31 - 6  # No method draws from this substream of a key.

# Guesses at a bracket's importance. They affect only the cost and the variance: one that is too low
# gives a rare survivor a large weight, and one that is too high wastes probes. Sizes of jumps are
# relative to `Survey.typical`.
_HIDDEN = 0.3  # The size of a jump that a drift over a length of 1 or more may hide from the ends.
_FAINT = 0.001  # The least size in an open bracket. With 0, a hidden jump would always be dropped.
_LARGEST = 4.0  # A cap on sizes, since far out in a tail a smooth change passes for a huge jump.
_LIKELY = 0.5  # The chance of two crossings, for a guard that dips near its threshold.
_UNLIKELY = 0.15  # The same, for one that only may turn.
_GRID = 6  # The points of the midpoint rule for a bracket's mean density, which may be rough.

# Where to split a bracket. A poor choice only costs probes.
_NEWTON_STEPS = 3  # On a guard's cubic, which is itself only a guess at the guard.
_INSET = 0.1  # A doubtful guess stays this fraction from the ends, so that both parts shrink.
_STALLED = (
    0.6  # A split stalls if it leaves more than this fraction. A bisection, at 0.5, does not.
)
_PATIENCE = 3  # Stalls in a row before a bisection. Newton's steps may stall as they close in.
_MANY = 3  # So many crossings are taken as a whole, since following each would cost more probes.
# If they change no output, the next probe lies this far outside them. A closer one may fall among
# them, since their times are guesses, and a farther one leaves a gap that may hide a jump.
_TRIM = 0.03

# What the search believes. These can bias the flow, by hiding a crossing or a jump.
# Below this width, a guard is believed not to cross twice unless it dips near its threshold or
# oscillates. A lower one would miss fewer pairs, and probe every smooth guard more often.
_TRUSTED = 0.6
_ROUNDING = 16  # A change within this many roundings of an output is no jump.
_KINK_ERROR = 0.6  # The trapezoid rule errs by up to 0.5 of a kink times the width. This has slack.
# A guard whose root is within this many closed widths passes through its threshold, and any other
# leaps over it. Rounding may put a true root somewhat outside its bracket.
_BLUR = 50
_MOST_STEPS = 100  # Bisection, with its stalled steps between, needs about 80.

# A bracket under this fraction of a line's mean importance faces the roulette. A higher fraction
# saves probes, and gives the survivors larger weights.
_CHEAP = 0.05
# That mean is taken to be at least this fraction of its first value. Otherwise it would shrink with
# the brackets of a model that has no jump, and they would never die out.
_LEAST_LEFT = 0.05
_RUNGS = 16  # The roulette tries this many thresholds, at most 17% apart, and so needs no sort.

# A guard oscillates if it turns twice on this fraction of the lines. Its brackets then take more
# probes, so a few lines with two turns must not be enough.
_WAVY = 0.2
_FASTEST = 3.7  # In radians per normal score. At 2π / 1.7, a whole period fits between two nodes.

# Assessing a bracket from the probes at its ends. Arrays have a row for each bracket.


class Probe(NamedTuple):
    """One evaluation at a point of a line."""

    time: Column
    values: ByOutput
    guards: ByGuard
    derivatives: ByOutput
    """The outputs' derivatives along the line."""
    rates: ByGuard
    """The guards' derivatives along the line."""


class Survey(NamedTuple):
    """What the first probes of all lines show about the model."""

    typical: Float[AnyArray, " outputs"]
    """Each output's mean variation over a line's inner nodes, or over all if that is 0."""
    is_wavy: Bool[AnyArray, " guards"]
    """Whether each guard oscillates along the lines."""
    is_aliased: Bool[AnyArray, ""]
    """Whether a guard oscillates so fast that crossings may hide between the probes."""


def closed_width() -> float:
    """A bracket this narrow, in normal scores, is taken to hold one jump."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 1e-3


class Brackets(NamedTuple):
    line: Int[AnyArray, " brackets"]
    weight: ByBracket
    """One over the probability of surviving the roulette so far, or 0 for an unused row."""
    stalls: ByBracket
    """The splits in a row that have stalled."""
    before: Probe
    after: Probe

    @property
    def width(self) -> Column:
        return self.after.time - self.before.time

    def mass_and_middle(self, lines: Lines, ceiling: AnyArray) -> tuple[Column, Column]:
        """Return the mean density, and the time of its centre of mass."""
        xp, start = namespace(self.weight), self.before.time
        grid = (xp.arange(_GRID, dtype=float) + 0.5) / _GRID
        masses = xp.minimum(lines.density(self.line, start + self.width * grid[None]), ceiling)
        moment_weights = grid[:, None] ** xp.arange(2)[None] / _GRID
        mass, moment = matmul(masses, moment_weights).T[..., None]
        return mass, start + self.width * xp.where(mass > 0, ratio_or_zero(moment, mass), 0.5)

    @property
    def heights(self) -> ByOutput:
        """Each output's jump: its change, less the trapezoid rule's integral of its derivative.

        The jump is exactly 0 if rounding, or a kink in a closed bracket, could explain it.
        """
        xp, width, before, after = namespace(self.weight), self.width, self.before, self.after
        smooth = width * (before.derivatives + after.derivatives) / 2
        height = after.values - before.values - smooth
        rounding = _ROUNDING * run_eps() * xp.maximum(abs(before.values), abs(after.values))
        steepest = xp.maximum(abs(before.derivatives), abs(after.derivatives))
        slack = _KINK_ERROR * abs(self.bends) + width * steepest
        slack = xp.where(width <= closed_width(), width * slack, 0)
        return xp.where(abs(height) <= slack + rounding, 0, height)

    @property
    def bends(self) -> ByOutput:
        """The change in each output's derivative. In a closed bracket it is the size of a kink."""
        return self.after.derivatives - self.before.derivatives

    def sizes(self, typical: Float[AnyArray, " outputs"], with_kinks: bool) -> Column:
        """Return the largest jump of any output, relative to that output's `typical` change."""
        change = abs(self.heights) + with_kinks * abs(self.bends)
        relative = ratio_or_zero(change, typical[None])
        return namespace(change).fmin(relative, _LARGEST).max(1, keepdims=True)

    def flips(self, at_integers: AtIntegers) -> GuardMask:
        """Mark the guards that cross a threshold between the ends, or are NaN at just one end."""
        xp, ends = namespace(self.weight), (self.before.guards, self.after.guards)
        sides = [xp.where(at_integers[None], xp.floor(each), each > 0) for each in ends]
        nan_before, nan_after = map(xp.isnan, ends)
        return xp.where(nan_before, ~nan_after, nan_after | (sides[0] != sides[1]))

    def levels(self, at_integers: AtIntegers) -> tuple[ByGuard, ByGuard]:
        """Return the guards at both ends, less their thresholds.

        A guard that crosses several integers takes the middle of them. One that crosses none takes
        the integer toward which it bulges.
        """
        xp, before, after = namespace(self.weight), self.before, self.after
        floor_before, floor_after = xp.floor(before.guards), xp.floor(after.guards)
        bulges_up = before.rates > after.rates
        middle = (floor_before + floor_after + 1) / 2
        integer = xp.where(floor_before == floor_after, floor_before + bulges_up, middle)
        threshold = xp.where(at_integers[None], integer, 0)
        return before.guards - threshold, after.guards - threshold

    def roots(self, at_integers: AtIntegers) -> tuple[AnyArray, ByBracket, ByBracket, ByBracket]:
        """Find the guard that causes the jump: the one with the shortest Newton step to its root.

        Other guards may flip only because they are computed from that jump, and so leap over their
        thresholds. Return the guard's index, the time of the end nearer to its root, its rate
        there, and the time of the root, which is NaN if every guard leapt.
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


class Cubics(NamedTuple):
    """The cubic Hermite interpolant of each guard less its threshold, on times from 0 to 1."""

    before: ByGuard
    after: ByGuard
    rate_before: ByGuard
    rate_after: ByGuard

    def roots(self) -> ByGuard:
        """Find a root of each cubic, by Newton's method from the chord's root."""
        xp, (before, after, rate0, rate1) = namespace(self.before), self
        rise = after - before
        square, cube = 3 * rise - 2 * rate0 - rate1, rate0 + rate1 - 2 * rise

        def newton_step(root: ByGuard) -> ByGuard:
            # A step from near a turning point lands far outside, so clip it back. A root that is
            # guessed too far out in a tail gets too low a density. The roulette then nearly always
            # drops its bracket, and the derivative is nearly always too small.
            root = xp.clip(root, 0, 1)
            value = before + root * (rate0 + root * (square + root * cube))
            return root - value / (rate0 + root * (2 * square + 3 * root * cube))

        chord = -before / rise
        root = repeated(newton_step, chord, _NEWTON_STEPS)
        root = xp.where((root >= 0) & (root <= 1), root, xp.clip(chord, _INSET, 1 - _INSET))
        return xp.where(xp.isnan(root), 0.5, root)

    def turning_points(self) -> ByGuard:
        """Guess where each guard turns: where the ends' tangents meet, unless near an end."""
        before, after, rate0, rate1 = self
        meeting = (after - before - rate1) / (rate0 - rate1)
        return namespace(meeting).where((meeting > _INSET) & (meeting < 1 - _INSET), meeting, 0.5)

    def chances_of_two_roots(self, is_wide: AnyArray, is_wavy: AnyArray) -> ByGuard:
        """Guess the probability that a guard with both ends on one side crosses twice."""
        xp, (before, after, rate0, rate1) = namespace(self.before), self
        # Flip signs so that the guard is positive. A valley then dips toward the threshold.
        side = xp.where(before > 0, 1.0, -1.0)
        rate0, rate1, rise = side * rate0, side * rate1, side * (after - before)
        is_valley, is_hill = (rate0 < 0) & (rate1 > 0), (rate0 > 0) & (rate1 < 0)
        # Fritsch and Carlson: a cubic may turn if an end is over three times as steep as its chord.
        is_zigzag = (3 * rise * rate0 < rate0**2) | (3 * rise * rate1 < rate1**2)
        is_near = xp.minimum(abs(before), abs(after)) < xp.maximum(abs(rate0), abs(rate1))
        may_cross = is_wide & (is_valley | (is_near & (is_hill | is_zigzag)))
        # The rates of a guard that oscillates are believed only where it is nearly straight.
        departure = xp.maximum(abs(rate0 - rise), abs(rate1 - rise))
        is_doubted = is_wavy & (departure > xp.minimum(abs(rate0), abs(rate1)))
        is_likely = (is_valley & is_near) | (is_doubted & (is_near | is_wide))
        chance = xp.where(is_likely, _LIKELY, _UNLIKELY * may_cross)
        return xp.where(xp.isfinite(rise), chance, 0)


def assess(
    brackets: Brackets,
    lines: Lines,
    survey: Survey,
    ceiling: AnyArray,
    at_integers: AtIntegers,
    with_kinks: bool,
) -> tuple[ByBracket, ByBracket]:
    """Return each bracket's importance, and the time at which to split it, or NaN if it is closed.

    The importance is a guess at its part of the flow: the density at the crossings times the size
    of the jump, plus a term for a guard that may cross twice unseen. So it is 0 only if no guard
    seems to cross. Densities are capped at `ceiling`.
    """
    xp, (line, _, stalls, before, after) = namespace(brackets.weight), brackets
    start, end, width = before.time, after.time, brackets.width
    is_closed, crosses = width <= closed_width(), brackets.flips(at_integers)
    cubics = Cubics(*brackets.levels(at_integers), width * before.rates, width * after.rates)

    # Locate each crossing by interpolation, and take the density there. A guard that crosses many
    # integers takes the bracket's centre of mass and mean density.
    mass, middle = brackets.mass_and_middle(lines, ceiling)
    is_many = at_integers[None] & (abs(xp.floor(after.guards) - xp.floor(before.guards)) >= _MANY)
    times = xp.where(is_many, middle, start + width * cubics.roots())
    densities = xp.where(is_many, mass, xp.minimum(lines.density(line, times), ceiling))
    densities, crossings = xp.where(crosses, densities, 0), crosses.sum(1, keepdims=True)
    density = densities.sum(1, keepdims=True) / xp.maximum(crossings, 1)
    chances = cubics.chances_of_two_roots(width > _TRUSTED, survey.is_wavy[None])
    chances = xp.where(crosses | is_closed, 0, chances)
    chance, size = chances.max(1, keepdims=True), brackets.sizes(survey.typical, with_kinks)

    # An output may drift between an end and the nearest crossing, and jump back by as much. The
    # ends would not show that jump, so allow for one that grows with the gap.
    first, last = _masked_min(times, crosses, end), -_masked_min(-times, crosses, -start)
    gap = xp.maximum(first - start, end - last)
    hidden = xp.where(is_closed, 0, _HIDDEN * xp.minimum(gap, 1) ** 2 + _FAINT)
    importance = density * (size + hidden) + chance * mass * xp.maximum(size, 1)

    # Split between the two crossings on either side of their weighted centre. If they all coincide,
    # split just past them, toward the farther end, so that the bracket closes in.
    margin = closed_width() / 3  # Probes this far on both sides of a root close its bracket.
    centre = ratio_or_zero((densities * times).sum(1, keepdims=True), density * crossings)
    centre = xp.clip(centre, first, last - margin)
    below = -_masked_min(-times, crosses & (times <= centre), -first)
    above = _masked_min(times, crosses & (times > centre), last)
    past = first + xp.where(2 * first < start + end, margin, -margin)
    split = xp.where(last - first > margin, (below + above) / 2, past)
    split = xp.clip(split, start + margin, end - margin)
    # Many crossings that change no output: cut off the gap, so that the roulette can drop them.
    trims = (size == 0) & (crossings >= _MANY) & (gap > 2 * _TRIM)
    split = xp.where(trims, xp.where(first - start < gap, last + _TRIM, first - _TRIM), split)
    # If no guard flips, split at the turning point of the guard most likely to cross twice.
    likeliest = chances.argmax(1, keepdims=True)
    turning_time = start + width * xp.take_along_axis(cubics.turning_points(), likeliest, 1)
    split = xp.where(crossings > 0, split, turning_time)
    split = xp.where(stalls[:, None] < _PATIENCE, split, (start + end) / 2)
    split += margin / 100  # At a root itself, a model such as `x / abs(x)` is NaN.
    return importance[:, 0], xp.where(is_closed, np.nan, split)[:, 0]


def _masked_min(values: ByGuard, mask: GuardMask, default: Column) -> Column:
    """Return each row's minimum of `values`, with `default` wherever the `mask` is false."""
    return namespace(values).where(mask, values, default).min(1, keepdims=True)


# The loop that splits and thins the brackets.


class Found(NamedTuple):
    brackets: Brackets
    """The closed brackets come first. The other rows have no weight."""
    importance: ByBracket
    survey: Survey
    probes: AnyArray


class _Search(NamedTuple):
    """The state of the loop.

    XLA compiles a kernel for each array that a loop gathers or carries, so the brackets are packed
    into one table.
    """

    kept: Table
    """The columns are split, importance, line, weight, stalls, and the probes at both ends."""
    due: AnyArray
    """The probes that the next step takes: one for each open bracket at the top of `kept`."""
    steps: AnyArray
    probes: AnyArray
    first_total: AnyArray
    """The total importance after the first step."""
    survey: Survey


def random_numbers(key: Key, stream: AnyArray, lines: int, dim: int) -> tuple[Rows, AnyArray]:
    """Draw uniform numbers: a row for each line, and one for each step of a search."""
    (numbers,) = quick_uniform(key, stream, 1, lines * dim + _MOST_STEPS)
    return numbers[_MOST_STEPS:].reshape(lines, dim), numbers[:_MOST_STEPS]


def search_lines(
    probe: Callable[[Rows, Rows], Table],
    assess: Callable[[Brackets, Lines, Survey], tuple[ByBracket, ByBracket]],
    widths: tuple[int, int],
    lines: Lines,
    count: AnyArray,
    draws: Float[AnyArray, " steps"],
) -> Found:
    """Find the crossings on the first `count` lines.

    `probe` evaluates points along directions, and `widths` is how many outputs and guards it
    returns. `assess` gives the brackets' importances and splits. `draws` has a uniform number for
    each step's roulette.
    """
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
        guess, split = assess(brackets, lines, survey)
        importance = xp.where(brackets.weight > 0, brackets.weight * guess, 0)
        total = importance.sum()
        first_total = xp.where(is_first, total, search.first_total)
        cheap = _CHEAP * xp.maximum(total, _LEAST_LEFT * first_total) / count
        chances = _roulette(importance, total, cheap, capacity, draws[search.steps])

        is_open = (chances > 0) & ~xp.isnan(split)
        factor = ratio_or_zero(xp.sign(chances), chances)
        split, weight = xp.where(is_open, split, np.nan), brackets.weight * factor
        table = xp.column_stack([split, importance * factor, table[:, 0], weight, table[:, 2:]])
        # Put the open brackets first, then the closed ones, and cut off the dropped ones.
        order = _stable_argsort(xp.where(chances > 0, ~is_open, 2))[:capacity]
        due, probes = is_open.sum(dtype=np.int32), search.probes + search.due
        return _Search(table[order], due, search.steps + 1, probes, first_total, survey)

    zero, blank = xp.int32(0), Survey(xp.zeros(outputs), xp.zeros(guards, bool), xp.array(False))
    start = _Search(xp.zeros((capacity, 5 + 2 * columns)), NODES * count, zero, zero, 0.0, blank)
    kept, _, _, probes, _, survey = while_loop(
        lambda search: (search.due > 0) & (search.steps < _MOST_STEPS), step, start
    )
    return Found(as_brackets(kept[:, 2:]), kept[:, 1], survey, probes)


def _stable_argsort(classes: Int[AnyArray, " brackets"]) -> Int[AnyArray, " brackets"]:
    """Return a stable `argsort` of small integers. XLA's own `argsort` is ten times slower."""
    xp, count = namespace(classes), len(classes)
    return xp.sort(count * classes.astype(np.int32) + xp.arange(count, dtype=np.int32)) % count


def _between_nodes(at_nodes: Float[AnyArray, "lines nodes columns"], count: AnyArray) -> Table:
    """Return the first brackets, between adjacent nodes. Lines from `count` on get no weight."""
    xp, (size, _, columns) = namespace(at_nodes), at_nodes.shape
    line = xp.arange(size * (NODES - 1), dtype=np.int32) // (NODES - 1)
    before, after = (each.reshape(-1, columns) for each in (at_nodes[:, :-1], at_nodes[:, 1:]))
    return xp.column_stack([line, line < count, 0 * line, before, after])


def _halves(kept: Table, middles: Table) -> Table:
    """Split each open bracket at its new probe. Return all first halves, then all second halves.

    A closed bracket stays whole as its first half, and its second half has no weight.
    """
    xp, (split, _, line, weight, stalls) = namespace(kept), kept[:, :5].T
    is_open, (before, after) = ~xp.isnan(split), xp.split(kept[:, 5:], 2, axis=1)
    middles = xp.where(is_open[:, None], middles, after)

    def half(weight: ByBracket, start: Table, end: Table) -> Table:
        is_stalled = end[:, 0] - start[:, 0] > _STALLED * (after[:, 0] - before[:, 0])
        return xp.column_stack([line, weight, xp.where(is_stalled, stalls + 1, 0), start, end])

    return xp.vstack([half(weight, before, middles), half(weight * is_open, middles, after)])


def _survey(nodes: Probe, is_used: Bool[AnyArray, " lines"]) -> Survey:
    """Summarise the probes at the `nodes`, whose fields have the shape (lines, nodes, columns)."""
    xp = namespace(is_used)

    def mean(by_line: Float[AnyArray, "lines columns"]) -> Float[AnyArray, " columns"]:
        mask = is_used[:, None] & xp.isfinite(by_line)
        return xp.where(mask, by_line, 0).sum(0) / is_used.sum(dtype=float)

    changes = abs(xp.diff(nodes.values, axis=1))
    changes = xp.where(xp.isfinite(changes), changes, 0)
    inner, whole = mean(changes[:, 1:-1].sum(1)), mean(changes.sum(1))
    turns = (nodes.rates[:, :-1] * nodes.rates[:, 1:] < 0).sum(1)
    is_wavy = mean(1.0 * (turns > 1)) > _WAVY
    # For a sine, the mean squared derivative over the variance is the squared frequency.
    squared_rates = (nodes.rates[:, 1:-1] ** 2).mean(1)
    variances = nodes.guards[:, 1:-1].var(1, ddof=1)
    is_fast = mean(squared_rates - _FASTEST**2 * variances) > 0
    return Survey(xp.where(inner > 0, inner, whole), is_wavy, (is_wavy & is_fast).any())


def _roulette(
    importance: ByBracket, total: AnyArray, cheap: AnyArray, capacity: int, draw: AnyArray
) -> ByBracket:
    """Thin the brackets to at most `capacity`. Return each survivor's probability, and else 0.

    A bracket survives with probability min(importance / threshold, 1). The threshold is the lowest
    on a geometric ladder, from `cheap` up, at which the survivors fit.
    """
    xp = namespace(importance)
    ample = xp.maximum(total / (capacity - 1), cheap)  # The survivors always fit at this threshold.
    exponents = xp.arange(_RUNGS, dtype=float)[:, None] / _RUNGS
    rungs = cheap * ratio_or_zero(ample, cheap) ** exponents
    fits = xp.minimum(importance[None], rungs).sum(1, keepdims=True) <= (capacity - 1) * rungs
    threshold = xp.where(fits, rungs, ample).min()
    chances = xp.minimum(ratio_or_zero(importance, threshold), 1)
    # Systematic sampling with one draw keeps the number of survivors within 1 of its mean.
    reached = xp.floor(xp.where(chances < 1, chances, 0).cumsum() + draw)
    return xp.where((chances == 1) | (xp.diff(reached, prepend=0) > 0), chances, 0)
