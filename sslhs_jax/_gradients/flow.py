"""The flow across jumps that move: the part of a derivative that the pathwise estimate misses.

On a line with density ρ, a jump of height J lies where a guard g(t, θ) meets its threshold. It adds

    ρ J (∂g/∂θ) / (∂g/∂t)

to the derivative of the line's mean. The average over random lines is that of the whole mean.
`find_flow` finds and weights the crossings, and `flow_along` sums their terms for a tangent of θ.
Given a key in NumPy, the lines are searched in NumPy, and XLA compiles only the model.
"""  # noqa: RUF002

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy.special import ndtr

from .._arguments import Key
from .._numerics.arrays import AnyArray, for_first, matmul, namespace, norm, overwritten, while_loop
from .._numerics.error_bars import Estimate
from .._sampling.mixture import Mixture
from .._sampling.streams import substream_key
from .._workarounds.custom_rules import Directions, derivative
from .._workarounds.platforms import any_in_batch, only_if
from .._workarounds.staging import zeros_from
from .diagnostics import DIFFERENCES, Diagnostics
from .guarded import Guarded, normals, one_guard, probes
from .lines import FRACTION_STEPS, Families, draw_lines, fit_families, unit_rows
from .search import CAPACITY, SUBSTREAM, assess, closed_width, random_numbers, search_lines

PASSES = 4
"""A derivative's cost, as a multiple of the run's evaluations. The pathwise part takes one pass, if
there is such a part, and the search for jumps takes the rest."""

_MOST_GROUPS = 16  # A bound on the groups of lines, whose spread gives the flow's standard error.
_STEERING, _PILOT = -2, -1  # The numbers of the two blocks that come before the estimate's own.
_LEAST_COST = 8  # The evaluations of a line with one jump: five nodes, two splits, and a speed.
_PILOT_LINES = 8, 64  # The fewest and the most. More aim better, but add no crossing to the sum.
_EVALUATIONS_PER_PILOT_LINE = 100  # The pilot then takes about an eighth of the allowance.
_BLOCK_LINES = 128, 1_024  # A larger block takes fewer steps, and wastes more on unused rows.
_MOST_NUMBERS = 2**19  # In a block, so that it stays in the cache.
_BLOCKS = 4  # The pilot takes as long as a full block, so the estimate's lines should fill several.
_WORK_DISCOUNT = 8  # The model's intermediate values need not stay in the cache, so count 1 in 8.
_MOST_KEPT = 2**24  # Numbers in all of a run's crossings, which bounds their memory.
_DENSEST = 8
"""A cap on the density in a bracket's importance, as a multiple of a rare event's probability.

The density at a boundary of failure is about the reliability index β times the probability. Without
the cap, a faint chance of a crossing in the safe bulk would outweigh every real crossing.
"""
_SCALARS = 4  # The first fields of `Crossings`, which take one column each.
_BATCH = 256  # Crossings whose speeds are found at a time. An empty batch is skipped.
_WAVES = {"sin", "cos", "tan"}
_FARTHEST = 7.3  # The reliability index from which 1% of a probability lies past the lines' ends.

_STRAY = (
    "An output of the model jumps where a number that it compares leaps, for a cause that the "
    f"derivative cannot read. If that jump moves, it is left out. Pass {DIFFERENCES}."
)
_ALIASED = (
    "The model compares a number that oscillates fast in the inputs. The derivative may miss some "
    f"of those jumps, and be too small. Pass {DIFFERENCES} to `sj.estimate`."
)
_OUT_OF_REACH = (
    "This probability is within 1e-13 of 0 or 1, so its boundary lies beyond the lines that a "
    "derivative searches, and the derivative is too small. Move the limit so that failure is less "
    "rare, or take differences between runs with one key."
)


class Crossings(NamedTuple):
    """Points at which lines cross jumps."""

    weight: Float[Array, " crossings"]
    """The line's density, times the roulette's and the family's weights, over the line count."""
    line: Int[Array, " crossings"]
    guard: Int[Array, " crossings"]
    rate: Float[Array, " crossings"]
    """The guard's derivative along the line."""
    point: Float[Array, "crossings dim"]
    height: Float[Array, "crossings outputs"]
    """Each output just after the crossing, less its value just before."""
    bend: Float[Array, "crossings outputs"]
    """The same difference of the outputs' derivatives. It is empty unless kinks are sought."""


class Flow(NamedTuple):
    """The result of a search: the crossings, the number of lines, diagnostics and the cost."""

    crossings: Float[AnyArray, "batches crossings columns"]
    """The fields of `Crossings`, side by side. Unused rows have no weight."""
    lines: Int[AnyArray, ""]
    has_stray: Bool[AnyArray, ""]
    """Whether an output jumped where a guard leapt over its threshold, and none passed through."""
    is_aliased: Bool[AnyArray, ""]
    """Whether a guard oscillates so fast that the search may have missed crossings."""
    evaluations: Int[AnyArray, ""]


class Event(NamedTuple):
    """What a probability's run has learned of its rare event."""

    mixture: Mixture
    """The run's importance density, from which the lines' starting points are drawn too."""
    probability: Float[AnyArray, ""]


def find_flow(
    guarded: Guarded, event: Event | None, key: Key, allowance: Float[AnyArray, ""], most: int
) -> Flow:
    """Find the crossings of random lines with the jumps, in about `allowance` evaluations.

    `most` is a static bound on `allowance`, which sets the shapes. Lines are searched in blocks:

    1. The steering block searches nothing. The guards' gradients at a few points aim the pilot.
    2. The pilot block finds which way the jumps face, and what a line costs.
    3. The other blocks spend what is left, and only their crossings are kept.
    """
    xp, key, integrand = namespace(key), substream_key(key, SUBSTREAM), guarded.integrand
    capacity, size = _capacity_and_block_size(guarded, most)
    most_in_pilot = min(_PILOT_LINES[1], size // _BLOCKS)
    in_pilot = xp.minimum(allowance / _EVALUATIONS_PER_PILOT_LINE, most_in_pilot)
    in_pilot = xp.maximum(in_pilot, _PILOT_LINES[0]).astype(np.int32)
    blocks = xp.ceil(xp.minimum(allowance / _LEAST_COST, capacity) / size).astype(np.int32)

    def lines_per_block(lines: AnyArray) -> AnyArray:
        """Spread the lines over all blocks, so that a few costly lines get more brackets each."""
        return xp.clip(-(-lines // xp.maximum(blocks, 1)), in_pilot, size)

    # All blocks share one loop, so that the search compiles once.
    def next_block(state: tuple[AnyArray, Families, Flow]) -> tuple[AnyArray, Families, Flow]:
        number, families, flow = state
        per_block = lines_per_block(flow.lines)
        first = xp.maximum(number, 0) * per_block
        numbers = first + xp.arange(size, dtype=np.int32)
        count = xp.where(number < 0, in_pilot, xp.minimum(flow.lines - first, per_block))
        families, block = _search_block(guarded, event, key, families, number, numbers, count)
        spent = flow.evaluations + block.evaluations
        # After the pilot: the evaluations that are left, over the pilot's cost per line.
        affordable = xp.clip((allowance / spent - 1) * in_pilot, FRACTION_STEPS, capacity)
        flow = Flow(
            overwritten(flow.crossings, xp.maximum(number, 0) * CAPACITY * size, block.crossings),
            xp.where(number == _PILOT, _whole_groups(affordable), flow.lines),
            flow.has_stray | block.has_stray,
            flow.is_aliased | block.is_aliased,
            spent,
        )
        return number + 1, families, flow

    def has_lines_left(state: tuple[AnyArray, Families, Flow]) -> Bool[AnyArray, ""]:
        number, _, flow = state
        return number * lines_per_block(flow.lines) < flow.lines

    columns = _SCALARS + integrand.inputs.dim + integrand.outputs * (1 + guarded.reading.with_kinks)
    rows = -(-capacity // size) * CAPACITY * size
    zero, false = xp.int32(0), xp.array(False)
    blank = jax.tree.map(
        functools.partial(xp.asarray, dtype=float), Families.unlearned(guarded.is_free)
    )
    start = xp.int32(_STEERING), blank, Flow(xp.zeros((rows, columns)), zero, false, false, zero)
    _, _, flow = while_loop(has_lines_left, next_block, start)

    # Unused rows copy the first row's crossing, since a derivative at their own point may be NaN.
    weights, others = flow.crossings[:, :1], flow.crossings[:, 1:]
    crossings = xp.hstack([weights / flow.lines, xp.where(weights > 0, others, others[:1])])
    return flow._replace(crossings=crossings.reshape(-1, min(_BATCH, size // 2), columns))


def diagnostics_of(flow: Flow, guarded: Guarded, event: Event | None = None) -> Diagnostics:
    """Return only the diagnostics that this model can raise, since each costs a host callback."""
    jumps, diagnostics = guarded.reading.jumps, {}
    if guarded.is_free.all() and not (jumps.has_fixed_jumps or jumps.unread):
        diagnostics[_STRAY] = flow.has_stray
    if _WAVES & guarded.reading.step_names:
        diagnostics[_ALIASED] = flow.is_aliased
    if event:
        diagnostics[_OUT_OF_REACH] = event.probability < ndtr(-_FARTHEST)
    return diagnostics


def speeds(guarded: Guarded, batch: Crossings) -> Float[Array, " crossings"]:
    """Return g / (∂g/∂t) for each crossing's guard g, with the point and ∂g/∂t held fixed.

    By the implicit function theorem, its derivative in a parameter θ is -dt/dθ: the speed at which
    the crossing moves backward along its line.
    """
    guards = jax.vmap(one_guard, (None, 0, 0))(guarded, batch.point, batch.guard)
    return guards / jnp.where(batch.weight != 0, batch.rate, 1)


def weighted(batch: Crossings, sizes: Float[Array, "crossings outputs"]) -> Array:
    """Multiply `sizes` by the crossings' weights. An unused row gives 0, even if it holds NaN."""
    return jnp.where(batch.weight[:, None] != 0, batch.weight[:, None] * sizes, 0)


def flow_along(guarded: Guarded, flow: Flow, directions: Directions) -> Float[Array, " outputs"]:
    """Return the jumps' part of the mean's derivative along `directions`."""

    def of_batch(batch: Crossings) -> Float[Array, " outputs"]:
        moves = derivative(lambda moved: speeds(moved, batch), guarded, directions)
        return matmul(moves, weighted(batch, batch.height))

    return sum_over_batches(of_batch, guarded, flow)


def estimate_flow(
    guarded: Guarded, flow: Flow, gradient_of: Callable[[Callable[[Guarded], Array]], Array]
) -> Estimate:
    """Estimate the flow's gradient, with a standard error from the spread between groups of lines.

    `gradient_of` differentiates a function of `guarded`, into a flat vector. The groups are parts
    of one Sobol sequence, so their errors partly cancel, and the standard error is conservative.
    """
    group_size = _group_size(flow.lines)

    def of_batch(batch: Crossings) -> Float[Array, "groups derivatives"]:
        terms, groups = weighted(batch, batch.height), batch.line // group_size

        def of_group(number: Int[Array, ""]) -> Float[Array, " derivatives"]:
            own = jnp.where((groups == number)[:, None], terms, 0)
            return gradient_of(lambda moved: matmul(speeds(moved, batch), own))

        # A batch's crossings come from neighbouring lines, so it meets only a few groups.
        def add(number: Int[Array, ""], sums: Array) -> Array:
            return sums.at[number].set(of_group(number))

        zeros = jnp.zeros((_MOST_GROUPS, len(jax.eval_shape(of_group, groups[0]))))
        return lax.fori_loop(groups.min(), groups.max() + 1, add, zeros)

    sums = sum_over_batches(of_batch, guarded, flow)
    mean, count = sums.sum(0), (flow.lines // group_size).astype(float)
    is_group = jnp.arange(_MOST_GROUPS) < count
    deviations = jnp.where(is_group[:, None], sums - mean[None] / count, 0)
    stderr = norm(deviations, 0) * jnp.sqrt(count / (count - 1))
    estimate = Estimate(mean, stderr, jnp.full_like(mean, 1 / (count - 1)))
    # Crossings are located only to a bracket's width, which limits the relative accuracy.
    return estimate.no_surer_than(closed_width() * jnp.abs(sums).sum(0))


def sum_over_batches(function: Callable[[Crossings], PyTree], guarded: Guarded, flow: Flow) -> Any:
    """Sum `function` over the batches of crossings, and skip those that have no weight."""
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
        # Under `vmap` all runs take one branch, since a batched `cond` here has no reverse mode.
        more = lax.cond(any_in_batch(rows[:, 0] != 0), of_rows, lambda _: zeros, rows)
        return jax.tree.map(jnp.add, total, more), None

    return lax.scan(add, zeros, flow.crossings)[0]


def _capacity_and_block_size(guarded: Guarded, most: int) -> tuple[int, int]:
    """Return the most lines that `most` evaluations could pay for, and the size of a block."""
    integrand = guarded.integrand
    dim, outputs = integrand.inputs.dim, integrand.outputs
    in_memory = _MOST_KEPT // (CAPACITY * (dim + 2 * outputs))
    capacity = max(FRACTION_STEPS, min(most // _LEAST_COST, in_memory))
    numbers_per_line = dim + outputs + guarded.count + integrand.work // _WORK_DISCOUNT
    in_the_cache = max(FRACTION_STEPS, _MOST_NUMBERS // numbers_per_line)
    size = min(capacity, int(np.clip(capacity // _BLOCKS, *_BLOCK_LINES)), in_the_cache)
    return capacity, 1 << (size.bit_length() - 1)


def _search_block(
    guarded: Guarded,
    event: Event | None,
    key: Key,
    families: Families,
    number: AnyArray,
    numbers: Int[AnyArray, " lines"],
    count: AnyArray,
) -> tuple[Families, Flow]:
    """Search block `number`, which is the first `count` of the lines with these `numbers`.

    Return the families for the next block, and this block's flow.
    """
    xp, reading, is_free = namespace(key), guarded.reading, guarded.is_free
    mixture, ceiling = (event.mixture, _DENSEST * event.probability) if event else (None, np.inf)
    size = len(numbers)
    # The blocks from 0 on share a stream, so that their lines form one Sobol sequence. Each block's
    # other random numbers have a stream of their own, from 1 on.
    scatter, draws = random_numbers(key, number + (1 - _STEERING), size, len(is_free))
    stream, is_steering = xp.minimum(number, 0), number == _STEERING
    lines, starts = draw_lines(families, mixture, key, stream, numbers, scatter, is_free)

    probe, widths = functools.partial(probes, guarded), (guarded.integrand.outputs, guarded.count)
    by_guards = functools.partial(
        assess, ceiling=ceiling, at_integers=reading.at_integers, with_kinks=reading.with_kinks
    )
    found = search_lines(probe, by_guards, widths, lines, count * ~is_steering, draws)
    brackets, line = found.brackets, found.brackets.line
    guard, time, rate, root = brackets.roots(reading.at_integers)
    is_kept, is_stray, heights = brackets.weight > 0, xp.isnan(root), brackets.heights
    density = lines.density(line, root[:, None])[:, 0]

    # Take the jump's normal at each crossing. The steering block has no crossings, so it takes the
    # gradient of a random guard at each line's starting point.
    rows = xp.arange(CAPACITY * size, dtype=np.int32)
    points = xp.where(is_steering, starts[rows % size], lines.at(line, time))
    guard = xp.where(is_steering, guarded.count * scatter[rows % size, 0], guard).astype(np.int32)
    importance = xp.where(is_steering, rows < count, found.importance)
    normal_count = xp.where(is_steering, count, is_kept.sum(dtype=np.int32))
    normal = for_first(
        normal_count, CAPACITY * size, len(is_free), lambda i: normals(guarded, points[i], guard[i])
    )
    normal, along = unit_rows(xp.where(is_free[None], normal, 0)), lines.direction[line]
    # Without a gradient, the line's own direction is the best guess at the normal.
    normal = xp.where(normal.any(1, keepdims=True), normal, along)
    balance = families.balance_weights(lines.family[line], along, points, normal, is_free)
    weight = xp.where(is_kept & ~is_stray, brackets.weight * density * balance, 0)

    def learn(_: Families) -> Families:
        some, has_rays = slice(CAPACITY * _PILOT_LINES[1]), mixture is None and is_free.sum() > 1
        return fit_families(points[some], normal[some], importance[some], is_free, has_rays)

    columns = [weight, numbers[line], guard, rate, points, heights]
    per_probe, per_normal = guarded.costs
    learned = only_if((number < 0) & (normal_count > 0), learn, families, families)
    crossings = xp.column_stack(columns + [brackets.bends] * reading.with_kinks)
    has_stray = (is_kept & is_stray & (abs(heights) > 0).any(1)).any()
    # A crossing that is kept for the estimate costs one more evaluation later, for its speed.
    evaluations = per_probe * found.probes + (per_normal + (number >= 0)) * normal_count
    return learned, Flow(crossings, count, has_stray, found.survey.is_aliased, evaluations)


def _whole_groups(lines: Float[AnyArray, ""]) -> Int[AnyArray, ""]:
    """Round down to whole groups, and to a multiple of `FRACTION_STEPS` for exact families."""
    count = lines.astype(np.int32)
    return count - count % namespace(count).maximum(_group_size(count), FRACTION_STEPS)


def _group_size(count: Int[AnyArray, ""]) -> Int[AnyArray, ""]:
    """Return the power of two that goes into `count` 8 to 15 times. So a group is a Sobol net."""
    powers = 1 << namespace(count).arange(27, dtype=np.int32)
    return (powers * (8 * powers <= count)).max(initial=1)
