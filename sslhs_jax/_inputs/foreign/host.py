"""Distributions written in NumPy, which compiled code reaches by a callback to the host."""

import collections
import functools
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from scipy import special

from ..._numerics.arrays import matmul
from ..._workarounds.custom_rules import refuse_derivatives
from ..._workarounds.deadlocks import map_rows_on_host
from ..base import Inputs, Vector
from .tables import Knots, look_up_rows
from .vetting import BULK, Slack, find_fault, for_each_input, is_consistent, repair, spread_of
from .view import LIBRARY_LOCK, Rows, Unusable, View, quietly

# A tighter slack replaces more sound functions by tables, and a looser one allows more bias.
_SLACK = Slack(1e-4, 1e-6)
_TAIL_SLACK = Slack(1e-2, 1e-9)  # A floor of 1e-6 would pass any point of a tail that is smaller.
_JOINT_SLACK = Slack(1e-3, 1e-6)  # Conditional distributions are often integrated numerically.
# The step of a central difference, in normal scores. Its error is about 1e-5, and it is wide enough
# to span the rounding of ranks far in the tails.
_STEP = 0.01
_ONLY_ONCE = (
    "A distribution that is not written in JAX has no second derivatives. "
    "Use NumPyro's version of it, or `gradient=sj.ScoreFunction()`."
)
_NEGLIGIBLE = 1e-9
"""A point of a joint distribution may be moved if it lies in a corner this unlikely."""


class Source:
    """A vetted quantile function. Sources with equal keys share compiled code.

    The key may be the `id` of the distribution, which the view keeps alive. Far tails can cost a
    library minutes, so their points are vetted only when they are drawn.
    """

    def __init__(self, view: View, key: Hashable) -> None:
        self.view = view
        ranks = for_each_input(BULK, view)
        with LIBRARY_LOCK, quietly():
            self.bulk: Rows = np.full(ranks.shape, np.nan)
            try:
                self.bulk = np.array(view.quantile(ranks), float)
                slack = _SLACK if view.independent else _JOINT_SLACK
                fault = find_fault(view, ranks, self.bulk, slack)
            except Exception as error:  # The distribution's own code may raise anything.
                fault = f"it raised {error!r}"
            self._tables = [] if fault is None else repair(view, self.bulk, fault)
            if self._tables:
                self.bulk = look_up_rows(self._tables, view.whole, ranks)
        # An object that is keyed by its identity may be mutated, so its values join the key.
        found = [self.bulk, view.low, view.high, *self._tables]
        self._key = key, *(np.asarray(each, float).tobytes() for each in found)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source) and other._key == self._key

    def __call__(self, ranks: Rows) -> Rows:
        invalid = np.isnan(ranks)
        ranks = np.where(invalid, 0.5, ranks)
        with LIBRARY_LOCK, quietly():
            if self._tables:
                points = look_up_rows(self._tables, self.view.whole, ranks)
            else:
                mend = self._mend_tails if self.view.independent else self._mend_corners
                points = mend(ranks, self._quantile_or_nan(ranks))
        return np.where(invalid, np.nan, points)

    def _quantile_or_nan(self, ranks: Rows) -> Rows:
        """Give NaN for the rows at which the library raises, which are found by halving.

        An error in a callback would lose the whole batch, and the input's name.
        """
        try:
            return np.array(self.view.quantile(ranks), float)
        except Exception:  # The distribution's own code may raise anything.
            if len(ranks) == 1:
                return np.full(ranks.shape, np.nan)
        return np.concatenate([self._quantile_or_nan(half) for half in np.array_split(ranks, 2)])

    def _mend_corners(self, ranks: Rows, points: Rows) -> Rows:
        """Move failed points of a joint distribution inward, if they lie in a negligible corner.

        Conditional quantiles break down where ranks round to 0 or 1. A corner's probability is the
        product of the point's two smallest two-sided tail probabilities.
        """
        corner = np.sort(2 * np.minimum(ranks, 1 - ranks), 1)[:, :2].prod(1)
        for inset in 10.0 ** np.arange(-14, -2):
            rows = ~np.isfinite(points).all(1) & (corner < _NEGLIGIBLE)
            if rows.any():
                points[rows] = self._quantile_or_nan(np.clip(ranks[rows], inset, 1 - inset))
        return points

    def _mend_tails(self, ranks: Rows, points: Rows) -> Rows:
        """Vet the points outside `BULK`. Replace wrong ones from a table, or else by NaN."""
        rows = ((ranks < BULK[0]) | (ranks > BULK[-1]) | ~np.isfinite(points)).any(1)
        if not rows.any():
            return points
        ranks, spread = ranks[rows], spread_of(self.bulk)
        holds = is_consistent(self.view, ranks, points[rows], spread, _TAIL_SLACK)
        if not holds.all():
            tables = self._tail_tables
            mended = look_up_rows(tables, self.view.whole, ranks) if tables else np.nan
            points[rows] = np.where(holds, points[rows], mended)
        return points

    @functools.cached_property
    def _tail_tables(self) -> list[Knots]:
        try:
            return repair(self.view, self.bulk, "its tail is wrong")
        except Unusable:
            return []


class OnHost(Inputs):
    """Neighbouring inputs, which share one callback."""

    sources: tuple[Source, ...] = eqx.field(static=True)

    @property
    def blocks(self) -> tuple[int, ...]:
        blocks: list[int] = []
        for view in (source.view for source in self.sources):
            first = len(blocks)
            blocks += (first + index * view.independent for index in range(view.dim))
        return tuple(blocks)

    @property
    def is_discrete(self) -> tuple[bool, ...]:
        views = (source.view for source in self.sources)
        return tuple(bool(each) for view in views for each in np.broadcast_to(view.whole, view.dim))

    def quantile(self, unit: Vector) -> Vector:
        return self._call_back(np.asarray, unit) + _zero_with_derivative(self, ndtri(unit))

    def from_scores(self, scores: Vector) -> Vector:
        return self._call_back(special.ndtr, scores) + _zero_with_derivative(self, scores)

    def _call_back(self, to_ranks: Callable[[Rows], Rows], unit: Vector) -> Vector:
        dtype = np.dtype(unit.dtype)

        def on_host(words: np.ndarray) -> np.ndarray:
            point = self._map(to_ranks(words.view(dtype).astype(np.float64)))
            with np.errstate(over="ignore"):  # The run reports an infinite input.
                return np.ascontiguousarray(point, dtype).view(np.uint32)

        # Floats cross as their bits: the callback's thread may not share the caller's precision.
        words = lax.bitcast_convert_type(unit, jnp.uint32)
        answer = map_rows_on_host(on_host, words.reshape(1, -1))
        return lax.bitcast_convert_type(answer.reshape(words.shape), dtype)

    def _map(self, ranks: Rows) -> Rows:
        """Call equal sources once, for all their columns."""
        columns: dict[Source, list[int]] = collections.defaultdict(list)
        start = 0
        for source in self.sources:
            columns[source] += range(start, start + source.view.dim)
            start += source.view.dim
        points = np.empty_like(ranks)
        for source, indices in columns.items():
            mapped = source(ranks[:, indices].reshape(-1, source.view.dim))
            points[:, indices] = mapped.reshape(len(ranks), len(indices))
        return points


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero_with_derivative(inputs: OnHost, scores: Vector) -> Vector:
    """Return zeros with the derivative of `from_scores`, by central differences.

    The callback has no derivative of its own, so this is added to its result.
    """
    return jnp.zeros_like(scores)


@_zero_with_derivative.defjvp
def _by_differences(
    inputs: OnHost, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    scores = primals[0] + refuse_derivatives(primals, _ONLY_ONCE)
    steps = _STEP * (jnp.ones((1, inputs.dim)) if inputs.independent else jnp.eye(inputs.dim))
    at = jax.vmap(functools.partial(inputs._call_back, special.ndtr))
    above, below = jnp.split(at(scores[None] + jnp.concatenate([steps, -steps])), 2)
    derivatives = jnp.where(np.array([inputs.is_discrete]), 0, (above - below) / (2 * _STEP))
    change = (
        derivatives[0] * tangents[0] if inputs.independent else matmul(tangents[0], derivatives)
    )
    return jnp.zeros_like(scores), change
