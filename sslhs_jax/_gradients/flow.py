"""The flow across jumps that move, which is the part of a derivative that no point sees.

On a line with density ρ, a jump of height J lies where a guard g(t, θ) meets its threshold. It adds

    ρ J (∂g/∂θ) / (∂g/∂t)

to the derivative of the line's mean. The average over random lines is that of the whole mean.
Given a key in NumPy, the lines are searched in NumPy, and XLA compiles only the model.
"""  # noqa: RUF002

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._numerics.arrays import AnyArray, for_first, matmul, namespace, overwritten, while_loop
from .._sampling.mixture import Mixture
from .._sampling.streams import substream_key
from .._workarounds.custom_rules import Directions, derivative
from .._workarounds.platforms import any_in_batch, only_if
from .._workarounds.staging import zeros_from
from .guarded import Guarded, normals, one_guard, probes
from .lines import SLOTS, Bundle, draw_lines, fit_bundle, unit_rows
from .search import (
    CAPACITY,
    SUBSTREAM,
    Brackets,
    Outlook,
    Survey,
    assess,
    random_numbers,
    search_lines,
)

MOST_GROUPS = 16

_STEERING, _PILOT = -2, -1  # The numbers of the two blocks that come before those that count.
_LEAST_COST = 8  # Of a line, in evaluations: five nodes, two probes, and a speed.
_PILOT_LINES, _PILOT_SHARE = (8, 64), 100  # One line for so many evaluations, or about an eighth.
_LEAST_LINES, _MOST_LINES, _MOST_NUMBERS = 128, 1_024, 2**19  # In a block.
_BLOCKS = 4  # The pilot takes as long as a full block, so the lines that count fill several.
_WORK_A_NUMBER = 8  # The model's own numbers need not stay in the cache, and so count for less.
_MOST_KEPT = 2**24  # Numbers in all of a run's crossings.
_DENSEST = 8
"""The density at a boundary of failure is about β times its probability. Without such a ceiling, a
faint suspicion of a crossing in the safe bulk would outweigh every real one."""
_SCALARS = 4  # The first fields of `Crossings`, which take one column each.
_CHUNK = 256  # Crossings whose speeds are found at a time.


class Crossings(NamedTuple):
    weight: Float[Array, " crossings"]
    line: Int[Array, " crossings"]
    guard: Int[Array, " crossings"]
    rate: Float[Array, " crossings"]
    """The guard's derivative along the line."""
    point: Float[Array, "crossings dim"]
    height: Float[Array, "crossings outputs"]
    """Each output after the crossing, less the same before."""
    bend: Float[Array, "crossings outputs"]
    """The same for their slopes, if kinks are sought."""


class Flow(NamedTuple):
    crossings: Float[AnyArray, "chunks crossings columns"]
    """The fields of `Crossings`, side by side. Unused rows have no weight."""
    lines: Int[AnyArray, ""]
    has_stray: Bool[AnyArray, ""]
    """Whether an output jumped where a guard leapt over its threshold, and none passed through."""
    is_aliased: Bool[AnyArray, ""]
    evaluations: Int[AnyArray, ""]

    @property
    def group_size(self) -> Int[AnyArray, ""]:
        """The lines fall into 8 to 16 groups, each of which is a net."""
        return _leading_unit(self.lines)


class Event(NamedTuple):
    """What a probability's run has learned of its rare event."""

    mixture: Mixture
    """Lines start where its own points were drawn."""
    probability: Float[AnyArray, ""]


def find_flow(
    guarded: Guarded, event: Event | None, key: Key, allowance: Float[AnyArray, ""], most: int
) -> Flow:
    """Spend about `allowance` evaluations, which are at most `most`.

    The guards' gradients at a few points steer a pilot. That finds which way the jumps face and
    what a line costs. Neither is in any average.
    """
    xp, key, integrand = namespace(key), substream_key(key, SUBSTREAM), guarded.integrand
    capacity, size = _room_for_lines(guarded, most)
    in_pilot = xp.minimum(allowance / _PILOT_SHARE, min(_PILOT_LINES[1], size // _BLOCKS))
    in_pilot = xp.maximum(in_pilot, _PILOT_LINES[0]).astype(np.int32)
    blocks = xp.ceil(xp.minimum(allowance / _LEAST_COST, capacity) / size).astype(np.int32)

    def in_a_block(lines: AnyArray) -> AnyArray:
        """Costly lines are few, and are spread out so that each has room for more jumps."""
        return xp.clip(-(-lines // xp.maximum(blocks, 1)), in_pilot, size)

    # All blocks share one loop, so that the search compiles once.
    def next_block(state: tuple[AnyArray, Bundle, Flow]) -> tuple[AnyArray, Bundle, Flow]:
        number, bundle, flow = state
        each = in_a_block(flow.lines)
        first = xp.maximum(number, 0) * each
        numbers = first + xp.arange(size, dtype=np.int32)
        count = xp.where(number < 0, in_pilot, xp.minimum(flow.lines - first, each))
        bundle, block = _search_block(guarded, event, key, bundle, number, numbers, count)
        spent = flow.evaluations + block.evaluations
        affordable = xp.clip((allowance / spent - 1) * in_pilot, SLOTS, capacity)
        flow = Flow(
            overwritten(flow.crossings, xp.maximum(number, 0) * CAPACITY * size, block.crossings),
            xp.where(number == _PILOT, _whole_groups(affordable), flow.lines),
            flow.has_stray | block.has_stray,
            flow.is_aliased | block.is_aliased,
            spent,
        )
        return number + 1, bundle, flow

    def has_lines_left(state: tuple[AnyArray, Bundle, Flow]) -> Bool[AnyArray, ""]:
        number, _, flow = state
        return number * in_a_block(flow.lines) < flow.lines

    columns = _SCALARS + integrand.inputs.dim + integrand.outputs * (1 + guarded.reading.with_kinks)
    rows, none, no = -(-capacity // size) * CAPACITY * size, xp.int32(0), xp.array(False)
    blank = jax.tree.map(functools.partial(xp.asarray, dtype=float), Bundle.blank(guarded.is_free))
    start = xp.int32(_STEERING), blank, Flow(xp.zeros((rows, columns)), none, no, no, none)
    _, _, flow = while_loop(has_lines_left, next_block, start)

    # An unused row repeats a real crossing, so that it brings in no derivative that is NaN.
    weights, others = flow.crossings[:, :1], flow.crossings[:, 1:]
    crossings = xp.hstack([weights / flow.lines, xp.where(weights > 0, others, others[:1])])
    return flow._replace(crossings=crossings.reshape(-1, min(_CHUNK, size // 2), columns))


def speeds(guarded: Guarded, chunk: Crossings) -> Float[Array, " crossings"]:
    """Return numbers whose derivatives are the speeds at which the crossings move backward."""
    guards = jax.vmap(one_guard, (None, 0, 0))(guarded, chunk.point, chunk.guard)
    return guards / jnp.where(chunk.weight != 0, chunk.rate, 1)


def weighed(chunk: Crossings, sizes: Float[Array, "crossings outputs"]) -> Array:
    return jnp.where(chunk.weight[:, None] != 0, chunk.weight[:, None] * sizes, 0)


def flow_along(guarded: Guarded, flow: Flow, directions: Directions) -> Float[Array, " outputs"]:
    def of_chunk(chunk: Crossings) -> Float[Array, " outputs"]:
        moves = derivative(lambda moved: speeds(moved, chunk), guarded, directions)
        return matmul(moves, weighed(chunk, chunk.height))

    return sum_over_chunks(of_chunk, guarded, flow)


def sum_over_chunks(function: Callable[[Crossings], Array], guarded: Guarded, flow: Flow) -> Array:
    dim, outputs = guarded.integrand.inputs.dim, guarded.integrand.outputs

    @jax.jit  # Traced once, for its shape and for the loop.
    def of_rows(rows: Float[Array, "crossings columns"]) -> Array:
        (weight, line, guard, rate), others = rows[:, :_SCALARS].T, rows[:, _SCALARS:]
        indices = line.astype(jnp.int32), guard.astype(jnp.int32)
        return function(
            Crossings(weight, *indices, rate, *jnp.split(others, [dim, dim + outputs], 1))
        )

    zeros = zeros_from(of_rows, flow.crossings[0])

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, rows: Float[Array, "crossings columns"]) -> tuple[Array, None]:
        # A branch that differs within a batch would have no reverse mode.
        more = lax.cond(any_in_batch(rows[:, 0] != 0), of_rows, lambda _: zeros, rows)
        return jax.tree.map(jnp.add, total, more), None

    return lax.scan(add, zeros, flow.crossings)[0]


def _room_for_lines(guarded: Guarded, most: int) -> tuple[int, int]:
    """Count the lines that `most` evaluations could pay for, and those of a block."""
    integrand = guarded.integrand
    dim, outputs = integrand.inputs.dim, integrand.outputs
    capacity = max(SLOTS, min(most // _LEAST_COST, _MOST_KEPT // (CAPACITY * (dim + 2 * outputs))))
    a_line = dim + outputs + guarded.count + integrand.work // _WORK_A_NUMBER
    in_the_cache = max(SLOTS, _MOST_NUMBERS // a_line)
    size = min(capacity, max(_LEAST_LINES, capacity // _BLOCKS), _MOST_LINES, in_the_cache)
    return capacity, 1 << (size.bit_length() - 1)


def _search_block(
    guarded: Guarded,
    event: Event | None,
    key: Key,
    bundle: Bundle,
    number: AnyArray,
    numbers: Int[AnyArray, " lines"],
    count: AnyArray,
) -> tuple[Bundle, Flow]:
    """Search the first `count` of these lines. Return the next block's bundle, and this flow."""
    xp, reading, is_free = namespace(key), guarded.reading, guarded.is_free
    mixture, ceiling = (event.mixture, _DENSEST * event.probability) if event else (None, np.inf)
    size = len(numbers)
    scatter, draws = random_numbers(key, number + 3, size, len(is_free))
    stream, is_steering = xp.minimum(number, 0), number == _STEERING
    lines, starts = draw_lines(bundle, mixture, key, stream, numbers, scatter, is_free)

    def outlook(brackets: Brackets, survey: Survey) -> Outlook:
        settings = ceiling, reading.at_integers, reading.with_kinks
        return assess(brackets, lines, survey.typical, survey.is_wavy, *settings)

    probe, widths = functools.partial(probes, guarded), (guarded.integrand.outputs, guarded.count)
    found = search_lines(probe, outlook, widths, lines, count * ~is_steering, draws)
    brackets, line = found.brackets, found.brackets.line
    guard, time, rate, root = brackets.roots(reading.at_integers)
    is_kept, is_stray, heights = brackets.weight > 0, xp.isnan(root), brackets.heights
    density = lines.density(line, root[:, None])[:, 0]

    # To steer, the gradients of random guards at the starts stand in for those at crossings.
    rows = xp.arange(CAPACITY * size, dtype=np.int32)
    points = xp.where(is_steering, starts[rows % size], lines.at(line, time))
    guard = xp.where(is_steering, guarded.count * scatter[rows % size, 0], guard).astype(np.int32)
    importance = xp.where(is_steering, rows < count, found.importance)
    wanted = xp.where(is_steering, count, is_kept.sum(dtype=np.int32))
    across = for_first(
        wanted, CAPACITY * size, len(is_free), lambda i: normals(guarded, points[i], guard[i])
    )
    across, along = unit_rows(xp.where(is_free[None], across, 0)), lines.direction[line]
    # Without a gradient, the line's own direction is the best guess at the normal.
    across = xp.where(across.any(1, keepdims=True), across, along)
    factors = bundle.factors(lines.family[line], along, points, across, is_free)
    weight = xp.where(is_kept & ~is_stray, brackets.weight * density * factors, 0)

    def learn(_: Bundle) -> Bundle:
        some, has_rays = slice(CAPACITY * _PILOT_LINES[1]), mixture is None and is_free.sum() > 1
        return fit_bundle(points[some], across[some], importance[some], is_free, has_rays)

    columns = [weight, numbers[line], guard, rate, points, heights]
    per_probe, per_normal = guarded.costs
    return only_if((number < 0) & (wanted > 0), learn, bundle, bundle), Flow(
        xp.column_stack(columns + [brackets.bends] * reading.with_kinks),
        count,
        (is_kept & is_stray & (abs(heights) > 0).any(1)).any(),
        found.survey.is_aliased,
        per_probe * found.probes + (per_normal + (number >= 0)) * wanted,
    )


def _whole_groups(lines: Float[AnyArray, ""]) -> Int[AnyArray, ""]:
    """Round down to four binary digits, and to whole sets of slots."""
    count = lines.astype(np.int32)
    return count - count % namespace(count).maximum(_leading_unit(count), SLOTS)


def _leading_unit(count: Int[AnyArray, ""]) -> Int[AnyArray, ""]:
    """Return the power of two that goes into `count` 8 to 15 times."""
    powers = 1 << namespace(count).arange(27, dtype=np.int32)
    return (powers * (8 * powers <= count)).max(initial=1)
