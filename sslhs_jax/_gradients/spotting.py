"""Spotting jumps from values alone, so that a rule which cannot follow them can warn."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PyTree

from .._arguments import Key
from .._inputs.base import strictly_inside
from .._sampling.streams import substream_key
from .._workarounds.custom_rules import leaves_at, with_leaves
from .guarded import probes_by_differences
from .lines import Bundle, draw_lines
from .search import (
    SUBSTREAM,
    Brackets,
    Outlook,
    Survey,
    assess_blindly,
    closed_width,
    random_numbers,
    search_lines,
)

_LINES = 32  # Few, so that a warning costs little. Half are rays, which reach far into the tails.
_LEAST_JUMP = 0.01  # As a share of an output's typical change. Adaptive solvers make smaller ones.
_NUDGE = 30
"""Parameters move by so many closed widths, and brackets are as many times narrower than one."""


class Spotted(NamedTuple):
    ends: Float[Array, "2 brackets dim"]
    """Points of the unit cube on both sides of a jump."""
    heights: Float[Array, "brackets outputs"]
    """Their sizes, or 0."""

    def moved_in(self, nudged: Callable[[Array], Array]) -> Float[Array, " outputs"]:
        """Return the height of a jump in each output that `nudged` has elsewhere, or 0."""
        before, after = jax.vmap(jax.vmap(nudged))(self.ends)
        # A nudge that makes a parameter invalid gives NaN, and then the jump counts as moving.
        return jnp.where(abs(after - before) >= self.heights / 10, 0, self.heights).max(0)


def spot_jumps(integrand: Callable[[Array], Array], dim: int, key: Key) -> Spotted:
    """Search a function of the unit cube."""
    key, is_free, stream = substream_key(key, SUBSTREAM), np.ones(dim, bool), jnp.int32(0)
    bundle = jax.tree.map(jnp.asarray, Bundle.blank(is_free, share_of_rays=0.5))
    scatter, draws = random_numbers(key, stream + 1, _LINES, dim)
    numbers = jnp.arange(_LINES, dtype=jnp.int32)
    lines, _ = draw_lines(bundle, None, key, stream, numbers, scatter, is_free)

    def outlook(brackets: Brackets, survey: Survey) -> Outlook:
        return assess_blindly(brackets, lines, survey.typical, closed_width() / _NUDGE)

    probe = functools.partial(probes_by_differences, lambda scores: integrand(_ranks(scores)))
    widths = len(jax.eval_shape(integrand, scatter[0])), 0
    brackets, _, survey, _ = search_lines(probe, outlook, widths, lines, jnp.int32(_LINES), draws)
    heights = abs(brackets.heights)
    is_jump = (brackets.weight[:, None] > 0) & (heights > _LEAST_JUMP * survey.typical[None])
    # The ends step back from the jump, so that rounding cannot carry it across one.
    times = brackets.before.time - brackets.width, brackets.after.time + brackets.width
    ends = jnp.stack([lines.at(brackets.line, time[:, 0]) for time in times])
    return Spotted(_ranks(ends), jnp.where(is_jump, heights, 0))


def nudge(tree: PyTree, places: tuple[int, ...]) -> PyTree:
    """Shrink the parameters slightly, each by its own share, so that no two changes cancel."""
    rng = np.random.default_rng(0)

    def shrink(leaf: Array) -> Array:
        share = visible_share() * rng.uniform(0.3, 1, leaf.shape)
        return (leaf - jnp.where(leaf == 0, -1, leaf) * share).astype(leaf.dtype)

    return with_leaves(tree, jax.tree.map(shrink, leaves_at(tree, places)))


def visible_share() -> float:
    """A parameter that moves by this share of its size carries a jump out of its bracket."""
    return _NUDGE * closed_width()


def _ranks(scores: Float[Array, "... dim"]) -> Float[Array, "... dim"]:
    return strictly_inside(ndtr(scores))
