"""How a run climbs to a tolerance: by a larger try, or by more nets in the design that it has."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._methods.adaptive.budget import MIN_BUDGET
from ..._quadrature.record import Index
from .lesson import Route

_FIRST_RUNG = 256
_MOST_REPEATS = 7
_RATES = dict.fromkeys(Route, 1.7) | {Route.FIT: 2.6, Route.STRATA: 1.5}
"""The power of the budget by which the variance is expected to fall."""
_LONGEST_JUMP, _SCOUT = 6, 5
_MARGIN = 0.5  # A try that is too small is made up by repeats, and one too large is waste.


class Rung(NamedTuple):
    """A whole try, or its final nets again. A run takes several if it may stop or is extended."""

    size: int
    """The budget of the try."""
    limit: int
    """The total of evaluations that the run may not exceed with it."""
    repeat: int = 0
    """How many rungs before it have the same design."""


def plan_rungs(budgets: tuple[int, ...], may_stop: bool) -> tuple[Rung, ...]:
    rungs = []
    for before, budget in itertools.pairwise((0, *budgets)):
        room = budget - before
        if room < MIN_BUDGET:
            raise ValueError(
                f"`sj.Auto` needs at least {MIN_BUDGET} evaluations. "
                f"Raise `budget` to {before + MIN_BUDGET:,}, or use `sj.LatinHypercube()`."
            )
        sizes = [room]
        if may_stop and room >= 4 * _FIRST_RUNG:
            steps = (factor * _FIRST_RUNG << k for k in range(24) for factor in (2, 3))
            top = room - max(room // 8, _FIRST_RUNG)
            sizes = [_FIRST_RUNG, *(size for size in steps if size < 0.9 * top), top]
        for size in sizes:
            repeats = min(_MOST_REPEATS, 4 * (room - size) // size)  # Nets take 1/4 or more.
            rungs += [Rung(size, budget, repeat) for repeat in range(1 + repeats)]
    return tuple(rungs)


def next_rung(
    rungs: tuple[Rung, ...],
    rung: Index,
    route: Index,
    repeat_cost: Int[Array, ""],
    spent: Index,
    shortfall: Float[Array, ""],
) -> Index:
    """Take the cheaper way to the tolerance, or else the way that comes nearer to it."""
    sizes, limits, repeats = jnp.array(rungs, float).T
    numbers, rate = jnp.arange(len(rungs), dtype=jnp.int32), jnp.array([*_RATES.values()])[route]
    size, left, batches = sizes[rung], limits[rung] - spent, repeats[rung] + 1
    is_ahead = (numbers > rung) & (limits == limits[rung])

    # Falls in variance, from that of one batch of these nets.
    wanted, by_tries = batches * shortfall**2, (sizes / size) ** rate
    more = jnp.minimum((is_ahead & (sizes == size)).sum(), left // repeat_cost)
    is_open = is_ahead & (repeats == 0) & (sizes <= left) & (by_tries > batches)
    enough = size * wanted ** (1 / rate)
    is_cheaper = (wanted <= batches + more) & ((wanted - batches) * repeat_cost <= enough)
    goes_further = batches + more >= jnp.where(is_open, by_tries, 0).max()

    # If the size that should do is far, stop short to look.
    aim = jnp.minimum(_MARGIN * enough, jnp.where(is_open, sizes, 0).max())
    scout = jnp.minimum(aim / _SCOUT, _LONGEST_JUMP**2 * size)
    is_far = (aim > _LONGEST_JUMP * size) & (scout > 2 * size)
    is_chosen = is_open & (sizes >= jnp.where(is_far, 0.7 * scout, aim))
    afresh = jnp.where(is_chosen, numbers, (limits <= limits[rung]).sum(dtype=jnp.int32)).min()
    return jnp.where((more > 0) & (is_cheaper | goes_further), rung + 1, afresh)
