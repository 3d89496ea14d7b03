"""From a run's kept values to Sobol indices."""

import dataclasses
import functools
import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree
from scipy.special import ndtri

from ..._inputs.names import Names, labels_of
from ..._model.outputs import Layout
from ..._numerics.arrays import namespace
from ..._numerics.student import check_confidence
from ..._quadrature.record import Record
from ..._workarounds.host import on_host
from ..kept import for_records, over_records, require_values
from ..printing import format_sensitivity, is_concrete
from ..tables import Columns, Tabular, long_form
from .groups import read_groups
from .shares import Evidence, shares_of
from .variances import Question

_KINDS = ("first_order", "total", "second_order")
_HEAVY_RESIDUALS = 2.0
"""A fit errs most in corners that few points reach, so its held-out error counts so often."""
_LEAST_REACH = 1e-6


class _Source(eqx.Module):
    """What the indices were read from. Pairs can be many, so they are read only on demand."""

    records: Record
    failed: Bool[Array, "*runs"]
    layout: Layout = eqx.field(static=True)
    question: Question = eqx.field(static=True)


class _Shares(NamedTuple):
    first_order: PyTree
    total: PyTree
    second_order: PyTree
    unexplained: PyTree
    points: Float[Array, "*runs"]


class Sensitivity(eqx.Module, Tabular):
    """Sobol indices of the whole model, as shares of each output's variance.

    Each field has the structure of `result.mean`. The indices of a constant output are undefined,
    and are NaN.

    Attributes:
        first_order: The share due to each input or group alone. The last axis runs over them.
        total: The share due to each, with all its interactions.
        unexplained: The share that the surrogate behind the indices does not explain. It is given
            to no input, so an index may be too low by about this much.
        names: Those of the groups, or of the inputs if they have names.
    """

    first_order: PyTree[Float[Array, "... dim"]]
    total: PyTree[Float[Array, "... dim"]]
    unexplained: PyTree[Float[Array, "..."]]
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _run_axes: int = eqx.field(static=True, default=0)
    _points: Float[Array, "*runs"] | None = None
    _source: _Source | None = None

    @property
    def second_order(self) -> PyTree[Float[Array, "... dim dim"]]:
        """The share due to the interaction of exactly two inputs or groups, by its last two axes.

        It is symmetric, with 0 on the diagonal. Each use fits the surrogate again, so keep it.
        """
        source = self._source
        assert source is not None
        question = source.question._replace(pairs=True)
        shares = _of_runs(source.layout, question, source.records, source.failed)
        return source.layout.in_order(shares.second_order)

    def interval(
        self,
        kind: Literal["first_order", "total", "second_order"] = "first_order",
        confidence: float = 0.95,
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return `(low, high)` for one `kind` of index.

        With a share u unexplained at n points, an index S has a standard error of about
        2 √(S (1 - S) u / n). The interval also allows for all of u to belong to it, or none.

        Args:
            kind: Which indices to bound.
            confidence: The chance that the interval holds the true value.
        """
        if kind not in _KINDS:
            raise ValueError(f"`kind` must be one of {_KINDS}, not {kind!r}.")
        check_confidence(confidence)
        assert self._points is not None
        assert self._source is not None
        score, points = float(ndtri((1 + confidence) / 2)), self._points

        def bounds(index: Array, unexplained: Array) -> Float[Array, "2 ..."]:
            left, count = (
                a.reshape(a.shape + (1,) * (index.ndim - a.ndim)) for a in (unexplained, points)
            )
            left *= _HEAVY_RESIDUALS * score / 2
            reach = 2 * score * jnp.sqrt(_HEAVY_RESIDUALS * left * index * (1 - index) / count)
            reach += max(_LEAST_REACH, 100 * float(jnp.finfo(index.dtype).eps))
            return jnp.clip(jnp.stack([index * (1 - left) - reach, index + left + reach]), 0, 1)

        both = jax.tree.map(bounds, getattr(self, kind), self.unexplained)
        low, high = (jax.tree.map(lambda each, i=i: each[i], both) for i in (0, 1))
        return self._source.layout.in_order((low, high))

    def _columns(self) -> Columns:
        some = jax.tree.leaves(self.total)[0]
        fields = {field: getattr(self, field) for field in ("unexplained", "first_order", "total")}
        inputs = self.names or labels_of(None, some.shape[-1])
        columns = long_form(fields, some.shape[: self._run_axes], inputs)
        columns["unexplained"] = columns.pop("unexplained")
        return columns

    def __repr__(self) -> str:
        fields = (self.first_order, self.total, self.unexplained)
        if not is_concrete(fields):
            return eqx.tree_pformat(dataclasses.replace(self, _source=None))
        return format_sensitivity(*fields, self.names)


def sensitivity_of_runs(
    layout: Layout,
    names: Names | None,
    groups: Any,
    records: Record,
    failed: Bool[Array, "*runs"],
) -> Sensitivity:
    dim = records.strata.lower.shape[-1]
    question, labels = Question.by_input(dim), None if names is None else names.labels
    if groups is not None:
        question, labels = read_groups(groups, names, dim), tuple(groups)
    first_order, total, _, unexplained, points = _of_runs(layout, question, records, failed)
    fields = layout.in_order((first_order, total, unexplained))
    source = _Source(records, failed, layout, question)
    return Sensitivity(fields[0], fields[1], fields[2], labels, failed.ndim, points, source)


@for_records(static=2)
def _of_runs(
    layout: Layout, question: Question, records: Record, failed: Bool[Array, "*runs"]
) -> _Shares:
    """Take records with any leading axes."""
    return over_records(lambda *run: _of_run(layout, question, *run), failed.shape, records, failed)


def _of_run(layout: Layout, question: Question, record: Record, failed: Bool[Array, ""]) -> _Shares:
    sample, groups = require_values(layout, record.sample()), question.groups
    evidence = Evidence(record.strata, sample, record.sample_points(), record.for_indices(), failed)
    rows = [(groups,), (groups,), (groups * question.pairs, groups), ()]
    shapes = [(*each, layout.size) for each in rows] + [()]
    like = tuple(jax.ShapeDtypeStruct(shape, sample.values.dtype) for shape in shapes)
    *flat, points = on_host(
        functools.partial(shares_of, layout.partners(), question), like, evidence
    )

    def laid_out(parts: Float[Array, "*rows outputs"]) -> PyTree:
        xp = namespace(parts)
        by_row = layout.unflatten(parts.reshape(math.prod(parts.shape[:-1]), layout.size), xp.add)
        return jax.tree.map(
            lambda a: xp.moveaxis(a, 0, -1).reshape(a.shape[1:] + parts.shape[:-1]), by_row
        )

    first_order, total, second_order, unexplained = map(laid_out, flat)
    return _Shares(first_order, total, second_order, unexplained, points)
