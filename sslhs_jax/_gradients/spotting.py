"""Detect jumps from a function's values alone, so that a rule which misses them can warn.

The search bisects along a few random lines. A jump counts as moving if it leaves its bracket when
the parameters are nudged.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PyTree

from .._arguments import Key
from .._inputs.base import strictly_inside
from .._sampling.streams import substream_key
from .._workarounds.custom_rules import leaves_at, with_leaves
from .guarded import probes_by_differences
from .lines import Families, Lines, draw_lines
from .search import (
    SUBSTREAM,
    Brackets,
    ByBracket,
    Survey,
    closed_width,
    random_numbers,
    search_lines,
)

_LINES = 32  # Few, so that a warning costs little. Half are rays, which reach far into the tails.
# The smallest jump that counts, as a fraction of an output's typical change. The step control of an
# adaptive solver makes smaller ones.
_LEAST_JUMP = 0.01
# A nudge is this many times `closed_width()`, and brackets shrink to `closed_width()` over this.
_NUDGE = 30
# A jump has left its bracket if the change across the bracket falls below this part of its height.
_REMNANT = 0.1


class Spotted(NamedTuple):
    ends: Float[Array, "2 brackets dim"]
    """Points of the unit cube on both sides of a jump."""
    heights: Float[Array, "brackets outputs"]
    """The size of each output's jump between the ends, or 0 if it has none."""

    def moved_in(self, nudged: Callable[[Array], Array]) -> Float[Array, " outputs"]:
        """Return each output's largest jump that has left its bracket in `nudged`, or 0."""
        before, after = jax.vmap(jax.vmap(nudged))(self.ends)
        # A nudge that makes a parameter invalid gives NaN, and then the jump counts as moving.
        return jnp.where(abs(after - before) >= _REMNANT * self.heights, 0, self.heights).max(0)


@functools.partial(jax.jit, static_argnums=(1, 2))
def has_moving_jump(
    function: Callable[[Array], Array], indices: tuple[int, ...], dim: int, key: Key
) -> Bool[Array, ""]:
    """Tell whether a function, which is a pytree, has a jump that its leaves at `indices` move."""
    return spot_jumps(function, dim, key).moved_in(nudge(function, indices)).any()


def spot_jumps(function: Callable[[Array], Array], dim: int, key: Key) -> Spotted:
    """Find jumps of a function on the unit cube, without guards."""
    key, is_free, stream = substream_key(key, SUBSTREAM), np.ones(dim, bool), jnp.int32(0)
    families = jax.tree.map(jnp.asarray, Families.unlearned(is_free, fraction_of_rays=0.5))
    scatter, draws = random_numbers(key, stream + 1, _LINES, dim)
    numbers = jnp.arange(_LINES, dtype=jnp.int32)
    lines, _ = draw_lines(families, None, key, stream, numbers, scatter, is_free)

    probe = functools.partial(probes_by_differences, lambda scores: function(_to_unit_cube(scores)))
    widths = len(jax.eval_shape(function, scatter[0])), 0
    brackets, _, survey, _ = search_lines(probe, _bisect, widths, lines, jnp.int32(_LINES), draws)
    heights = abs(brackets.heights)
    is_jump = (brackets.weight[:, None] > 0) & (heights > _LEAST_JUMP * survey.typical[None])
    # The ends step back from the jump, so that rounding cannot carry it across one.
    times = brackets.before.time - brackets.width, brackets.after.time + brackets.width
    ends = jnp.stack([lines.at(brackets.line, time[:, 0]) for time in times])
    return Spotted(_to_unit_cube(ends), jnp.where(is_jump, heights, 0))


def _bisect(brackets: Brackets, lines: Lines, survey: Survey) -> tuple[ByBracket, ByBracket]:
    """Assess brackets without guards: rank them by their jumps, and split them in the middle."""
    mass, _ = brackets.mass_and_middle(lines, np.inf)
    importance = mass * brackets.sizes(survey.typical, with_kinks=False)
    middle = brackets.before.time + brackets.width / 2
    split = jnp.where(brackets.width > closed_width() / _NUDGE, middle, np.nan)
    return importance[:, 0], split[:, 0]


def nudge(tree: PyTree, indices: tuple[int, ...]) -> PyTree:
    """Shrink the leaves at `indices` slightly, by random fractions so that no changes cancel."""
    rng = np.random.default_rng(0)

    def shrink(leaf: Array) -> Array:
        fraction = visible_fraction() * rng.uniform(0.3, 1, leaf.shape)
        return (leaf - jnp.where(leaf == 0, -1, leaf) * fraction).astype(leaf.dtype)

    return with_leaves(tree, jax.tree.map(shrink, leaves_at(tree, indices)))


def visible_fraction() -> float:
    """The relative change of a parameter that is taken to carry a jump out of its bracket."""
    return _NUDGE * closed_width()


def _to_unit_cube(scores: Float[Array, "... dim"]) -> Float[Array, "... dim"]:
    return strictly_inside(ndtr(scores))
