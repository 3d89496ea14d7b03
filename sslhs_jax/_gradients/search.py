"""The search for jumps on lines: split brackets, and thin them, until all that are left are closed.

Thinning is Russian roulette. A bracket that survives with chance p has its weight divided by p, so
a poor guess at what matters adds variance and no bias.

The search runs in JAX or in NumPy. XLA compiles a kernel for each array that a loop gathers or
carries, so there a bracket is one row of numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arguments import Key
from .._numerics.arrays import AnyArray, for_first, namespace, while_loop
from .._numerics.scaling import ratio_or_zero
from .._sampling.streams import quick_uniform
from .._workarounds.batching import only_if
from .brackets import Brackets, ByBracket, Outlook, Probe
from .lines import NODES, Lines, Rows

ROOM = 2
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
    room, columns = ROOM * size, 1 + 2 * (outputs + guards)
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
            asked = search.kept[xp.minimum(index, room - 1)]
            line = xp.where(is_first, index // NODES, asked[:, 2].astype(np.int32))
            time = xp.where(is_first, lines.nodes.ravel()[index], asked[:, 0])
            return xp.column_stack([time, probe(lines.at(line, time), lines.direction[line])])

        probed = for_first(search.due, NODES * size, columns, probe_some)
        at_nodes = probed.reshape(size, NODES, columns)
        table = xp.where(
            is_first, _between_nodes(at_nodes, count), _halves(search.kept, probed[:room])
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
        chances = _roulette(importance, total, cheap, room, draws[search.steps])

        is_open = (chances > 0) & ~xp.isnan(outlook.split)
        factor = ratio_or_zero(xp.sign(chances), chances)
        split, weight = xp.where(is_open, outlook.split, np.nan), brackets.weight * factor
        table = xp.column_stack([split, importance * factor, table[:, 0], weight, table[:, 2:]])
        order = _in_order(xp.where(chances > 0, ~is_open, 2))[:room]
        due, probes = is_open.sum(dtype=np.int32), search.probes + search.due
        return _Search(table[order], due, search.steps + 1, probes, first_total, survey)

    none, nothing = xp.int32(0), Survey(xp.zeros(outputs), xp.zeros(guards, bool), xp.array(False))
    start = _Search(xp.zeros((room, 5 + 2 * columns)), NODES * count, none, none, 0.0, nothing)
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
    importance: ByBracket, total: AnyArray, cheap: AnyArray, room: int, draw: AnyArray
) -> ByBracket:
    """Return the chance with which each survivor survived, or 0. At most `room` do.

    A bracket above a threshold is sure to survive. That is the lowest one that leaves enough room.
    """
    xp = namespace(importance)
    ample = xp.maximum(total / (room - 1), cheap)
    rungs = cheap * ratio_or_zero(ample, cheap) ** (
        xp.arange(_RUNGS, dtype=float)[:, None] / _RUNGS
    )
    fits = xp.minimum(importance[None], rungs).sum(1, keepdims=True) <= (room - 1) * rungs
    chances = xp.minimum(ratio_or_zero(importance, xp.where(fits, rungs, ample).min()), 1)
    reached = xp.floor(xp.where(chances < 1, chances, 0).cumsum() + draw)
    return xp.where((chances == 1) | (xp.diff(reached, prepend=0) > 0), chances, 0)
