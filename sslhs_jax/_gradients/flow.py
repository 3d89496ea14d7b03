"""The flow across jumps that move, which is the part of a derivative that no point sees.

On a line with density ρ, a jump of height J lies where a guard g(t, θ) meets its threshold. It adds

    ρ J (∂g/∂θ) / (∂g/∂t)

to the derivative of the line's mean. The average over random lines is that of the whole mean.
"""  # noqa: RUF002

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._model.integrand import Integrand
from .._numerics.arrays import matmul
from .._numerics.scaling import ratio_or_zero
from .._quadrature.record import Index
from .._sampling.mixture import Mixture
from .._sampling.streams import substream_key, uniform
from .._workarounds.batching import any_in_batch, only_if
from .._workarounds.custom_rules import Directions, derivative
from .._workarounds.staging import zeros_from
from .crossings import ROOM, Crossings, find_crossings, for_first, take
from .guarded import Guarded
from .lines import SLOTS, Bundle, draw_starts, fit_bundle, headings, lines_through, unit_rows

MOST_GROUPS = 16

_SUBSTREAM = 2**31 - 6  # No method draws from it.
_LEAST_COST = 8  # Of a line, in evaluations: five nodes, two probes, and a speed.
_PILOT_LINES, _PILOT_SHARE = (8, 64), 100  # One line for so many evaluations, or about an eighth.
_MOST_LINES, _MOST_NUMBERS = 1_024, 2**19  # In a block.
_WORK_A_NUMBER = 8  # The model's own numbers need not stay in the cache, and so count for less.
_MOST_KEPT = 2**24  # Numbers in all of a run's crossings.
_DENSEST = 8
"""The density at a boundary of failure is about β times its probability. Without such a ceiling, a
faint suspicion of a crossing in the safe bulk would outweigh every real one."""
_CHUNK = 256  # Crossings whose speeds are found at a time.


class Flow(NamedTuple):
    crossings: Crossings
    """In chunks. Their weights include the share of each line."""
    lines: Int[Array, ""]
    has_stray: Bool[Array, ""]
    is_aliased: Bool[Array, ""]
    evaluations: Int[Array, ""]

    @property
    def group_size(self) -> Int[Array, ""]:
        """The lines fall into 8 to 16 groups, each of which is a net."""
        return _leading_unit(self.lines)


class Event(NamedTuple):
    """What a probability's run has learned of its rare event."""

    mixture: Mixture
    """Lines start where its own points were drawn."""
    probability: Float[Array, ""]


class _Block(NamedTuple):
    crossings: Crossings
    bundle: Bundle
    has_stray: Bool[Array, ""]
    is_aliased: Bool[Array, ""]
    evaluations: Int[Array, ""]


def find_flow(
    guarded: Guarded, event: Event | None, key: Key, allowance: Float[Array, ""], most: int
) -> Flow:
    """Spend about `allowance` evaluations, which are at most `most`.

    A pilot finds which way the jumps face and what a line costs. It is in no average.
    """
    key, dim, outputs = (
        substream_key(key, _SUBSTREAM),
        len(guarded.is_free),
        guarded.integrand.outputs,
    )
    capacity = max(SLOTS, min(most // _LEAST_COST, _MOST_KEPT // (ROOM * (dim + 2 * outputs))))
    a_line = dim + outputs + guarded.count + guarded.integrand.work // _WORK_A_NUMBER
    size = min(capacity, _MOST_LINES, max(SLOTS, _MOST_NUMBERS // a_line))
    size = 1 << (size.bit_length() - 1)
    least, most_in_pilot = _PILOT_LINES[0], min(_PILOT_LINES[1], size)
    in_pilot = jnp.clip(allowance / _PILOT_SHARE, least, most_in_pilot).astype(jnp.int32)
    search = jax.jit(functools.partial(_search_block, guarded, event, key, size))
    none = jnp.int32(0)
    blank = zeros_from(search, Bundle.blank(dim), none, none)

    # The pilot is the loop's first block, so that the search compiles once.
    def next_block(
        plan: tuple[Bundle, Index], number: Index
    ) -> tuple[tuple[Bundle, Index], _Block]:
        bundle, lines = plan
        is_pilot = number < 0
        count = jnp.where(is_pilot, in_pilot, jnp.clip(lines - number * size, 0, size))
        block = only_if(count > 0, lambda given: search(*given), (bundle, number, count), blank)
        affordable = (allowance / block.evaluations - 1) * in_pilot
        learned = block.bundle, _whole_groups(jnp.clip(affordable, SLOTS, capacity))
        return jax.tree.map(functools.partial(jnp.where, is_pilot), learned, plan), block

    numbers = jnp.arange(-1, -(-capacity // size), dtype=jnp.int32)
    (_, lines), blocks = lax.scan(next_block, (Bundle.blank(dim), none), numbers)
    chunk = min(_CHUNK, max(4, size // 8))
    chunks = (len(numbers) - 1) * ROOM * size // chunk
    crossings = jax.tree.map(lambda a: a[1:].reshape(chunks, chunk, *a.shape[2:]), blocks.crossings)
    # An unused slot repeats a real crossing, so that it brings in no derivative that is NaN.
    counts = crossings.weight[..., None] != 0
    point = jnp.where(counts, crossings.point, crossings.point[:1, :1])
    crossings = crossings._replace(point=point, weight=crossings.weight / lines)
    doubts = blocks.has_stray.any(), blocks.is_aliased.any()
    return Flow(crossings, lines, *doubts, blocks.evaluations.sum(dtype=jnp.int32))


def speeds(guarded: Guarded, integrand: Integrand, chunk: Crossings) -> Float[Array, " chunk"]:
    """Return numbers whose derivatives are the speeds at which the crossings move backward."""
    guards = jax.vmap(lambda point, guard: guarded(integrand, point)[1][guard])(
        chunk.point, chunk.guard
    )
    return guards / jnp.where(chunk.weight != 0, chunk.rate, 1)


def weighed(chunk: Crossings, sizes: Float[Array, "chunk outputs"]) -> Array:
    return jnp.where(chunk.weight[:, None] != 0, chunk.weight[:, None] * sizes, 0)


def flow_along(
    guarded: Guarded, flow: Flow, integrand: Integrand, directions: Directions
) -> Float[Array, " outputs"]:
    def of_chunk(chunk: Crossings) -> Float[Array, " outputs"]:
        moves = derivative(lambda moved: speeds(guarded, moved, chunk), integrand, directions)
        return matmul(moves, weighed(chunk, chunk.height))

    return sum_over_chunks(of_chunk, flow)


def sum_over_chunks(function: Callable[[Crossings], Array], flow: Flow) -> Array:
    function = jax.jit(function)  # Traced once, for its shape and for the loop.
    zeros = zeros_from(function, take(flow.crossings, 0))  # type: ignore[arg-type]

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, chunk: Crossings) -> tuple[Array, None]:
        # A branch that differs within a batch would have no reverse mode.
        more = lax.cond(any_in_batch(chunk.weight != 0), function, lambda _: zeros, chunk)
        return jax.tree.map(jnp.add, total, more), None

    return lax.scan(add, zeros, flow.crossings)[0]


def _search_block(
    guarded: Guarded,
    event: Event | None,
    key: Key,
    size: int,
    bundle: Bundle,
    number: Index,
    count: Index,
) -> _Block:
    """Search a block of lines. Block -1 is the pilot, whose lines follow guards' gradients."""
    is_pilot, is_free, own_key = number < 0, guarded.is_free, substream_key(key, number + 3)
    mixture = None if event is None else event.mixture
    ceiling = jnp.array(jnp.inf) if event is None else _DENSEST * event.probability
    numbers = jnp.maximum(number, 0) * size + jnp.arange(size, dtype=jnp.int32)
    starts, family = draw_starts(bundle, mixture, key, is_pilot.astype(jnp.int32), numbers)
    directions = headings(bundle, starts, family, own_key, jnp.int32(-1), is_free)
    guards = (guarded.count * uniform(own_key, jnp.int32(-2), size, 1)[:, 0]).astype(jnp.int32)
    steered = jnp.where(is_pilot, count, 0)
    uphill = unit_rows(for_first(steered, size, lambda i: guarded.normal(starts[i], guards[i])))
    directions = jnp.where(is_pilot & uphill.any(1, keepdims=True), uphill, directions)

    lines = lines_through(bundle, mixture, starts, directions, family, int(is_free.sum()))
    crossings, importance, has_stray, is_aliased, probes = find_crossings(
        guarded, lines, count, own_key, ceiling
    )
    found = (crossings.weight > 0).sum(dtype=jnp.int32)
    normals = for_first(
        found, ROOM * size, lambda i: guarded.normal(crossings.point[i], crossings.guard[i])
    )
    own_lines, normals = take(lines, crossings.line), unit_rows(normals)
    # Without a gradient, the line's own direction is the best guess at the normal.
    normals = jnp.where(normals.any(1, keepdims=True), normals, own_lines.direction)
    parts = jax.vmap(bundle.part, (0, 0, 0, None))(own_lines, crossings.point, normals, is_free)

    def learn(_: Bundle) -> Bundle:
        # If the pilot met no jump, its own directions stand in.
        most = min(_PILOT_LINES[1], size)
        points, axes = (
            jnp.concatenate([of_crossings[: ROOM * most], of_lines[:most]])
            for of_crossings, of_lines in ((crossings.point, starts), (normals, directions))
        )
        spare = 1e-9 * (jnp.arange(most) < count)
        weights = jnp.append(ratio_or_zero(importance[: ROOM * most], importance.sum()), spare)
        return fit_bundle(points, axes, weights, is_free, mixture is None and is_free.sum() > 1)

    per_probe, per_normal = guarded.costs
    return _Block(
        crossings._replace(line=numbers[crossings.line], weight=crossings.weight * parts),
        only_if(is_pilot, learn, bundle, bundle),
        has_stray,
        is_aliased,
        per_probe * probes + per_normal * (steered + found) + jnp.where(is_pilot, 0, found),
    )


def _whole_groups(lines: Float[Array, ""]) -> Int[Array, ""]:
    """Round down to four binary digits, and to whole sets of slots."""
    count = lines.astype(jnp.int32)
    return count - count % jnp.maximum(_leading_unit(count), SLOTS)


def _leading_unit(count: Int[Array, ""]) -> Int[Array, ""]:
    """Return the power of two that goes into `count` 8 to 15 times."""
    return jnp.int32(1) << jnp.maximum(28 - lax.clz(count), 0)
