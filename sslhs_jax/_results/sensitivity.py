"""Sobol indices of the whole model, from a surrogate of values that a run already has."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy.special import ndtr, ndtri

from .._inputs.base import dependent
from .._inputs.mapping import MAX_LEVELS
from .._inputs.names import Names, labels_of
from .._learners.basis import RANKS, Basis, Points, Variables, basis_for
from .._learners.jackknife import INVERSE_DOF, JUDGING_NET, Jackknife, judged, spread_of
from .._learners.sparse_polynomial import fit_polynomial
from .._model.outputs import Layout
from .._numerics.arrays import namespace, ratio_or_zero
from .._numerics.error_bars import interval_factor
from .._quadrature.record import Record, Training
from .._sampling.nets import Nets, nets_for
from .._sampling.sample import ByOutput, Sample, effective_sample_size
from .._workarounds.host import on_host
from .._workarounds.staging import as_jax, at_hand
from .kept import for_records, over_records, require_values
from .printing import Columns, Tabular, format_sensitivity, is_concrete, long_form

# Sobol indices of a surrogate, from its expansion in orthonormal polynomials. This is NumPy.

_NET, _POINTS_A_RUN = (1_024, 4_096), 8
"""An expansion is fitted to so many values of the surrogate, and so errs far less than it."""
_PRECISION, _FINEST_PRECISION = 0.02, 1e-5
"""The expansion may miss the surrogate by this fraction of the surrogate's own error, or by this
fraction of its deviation. More terms would cost time and change no index."""
_LEVERAGE = 2  # The expansion has up to half as many terms as the net has effective points.
_DEEPEST_SCORE = 5.2  # In float32 its rank still differs from 1.


class Question(NamedTuple):
    group_of: tuple[int, ...]
    """For each input. Those in no group share the number after the last group's."""
    groups: int
    pairs: bool = False

    @staticmethod
    def by_input(dim: int) -> "Question":
        return Question(tuple(range(dim)), dim)

    @property
    def rows(self) -> int:
        """Count the first-order indices, the total ones, and those of any pairs."""
        return self.groups * (2 + self.groups * self.pairs)


class Indices(NamedTuple):
    value: Float[np.ndarray, "rows outputs"]
    stderr: Float[np.ndarray, "rows outputs"]
    unexplained: ByOutput


def sobol_indices(
    fit: Jackknife,
    basis: Basis,
    nets: Nets,
    as_fitted: Callable[[Points], Variables],
    partners: Int[np.ndarray, " outputs"],
    question: Question,
) -> Indices:
    """Expand the fit and its replicates in a `basis` that is orthonormal under the inputs.

    `as_fitted` maps the unit cube to the fit's own variables. The two `partners` of a complex
    output share one variance.
    """
    size = int(np.clip(1 << (_POINTS_A_RUN * fit.sample.size - 1).bit_length(), *_NET))
    unit, weights = _widened(basis, nets(1, basis.dim, size))
    net = as_fitted(unit)
    fitted = Sample(basis.variables(unit), fit.at(net), weights)
    unexplained = fit.unexplained(as_fitted(nets(0, basis.dim, JUDGING_NET)))
    # The expansion stops growing at this precision, where it errs far less than the fit does.
    precision = _PRECISION * unexplained.min(where=fit.scale > 0, initial=1) ** 0.5
    rough = basis._replace(eps=max(precision, _FINEST_PRECISION))
    expansion, _, misses = fit_polynomial(rough, fitted.standardised()[0])
    projection = expansion.training_weights(basis, fitted, np.eye(len(expansion.degrees)))
    sums, truncation = _sums(expansion.degrees > 0, question), fitted.mean_of(misses**2)

    def variances(values: Float[np.ndarray, "... outputs points"]) -> np.ndarray:
        return sums @ (values @ projection.T).mT ** 2

    parts = [variances(part.replicates_at(net)) for part in fit.parts(size)]
    replicates, own = np.concatenate(parts, axis=-1), variances(fitted.values)
    unexplained = np.minimum(unexplained + truncation, 1)
    whole = np.where(unexplained < 1, ratio_or_zero(own[-1], 1 - unexplained), 1) * (fit.scale > 0)
    larger = np.maximum(fit.scale, np.where(partners < 0, 0, fit.scale[partners]))
    unit = ratio_or_zero(fit.scale, larger) ** 2

    def joint(variance: Float[np.ndarray, "... outputs"]) -> np.ndarray:
        return unit * variance + np.where(partners < 0, 0, (unit * variance)[..., partners])

    value = unit * own[:-1] * (unexplained < 1) / joint(whole)
    left = whole * unexplained
    stderr = spread_of(unit * replicates[:, :-1] / joint(replicates[:, -1:] + left))
    # What the expansion leaves out is noise in its coefficients.
    noise = 2 * np.sqrt(_LEVERAGE * value * truncation / effective_sample_size(weights))
    return Indices(value, np.hypot(stderr, noise), unit * left / joint(whole))


def _widened(basis: Basis, unit: Points) -> tuple[Points, Float[np.ndarray, " points"]]:
    """Spread a net into the tails, where high polynomials have their variance. Return its weights.

    The points are rounded as the run's are, so that the inputs can be read at just these ranks.
    """
    width = 1 + basis.is_unbounded / max(basis.is_unbounded.sum(), 1) ** 0.5
    scores = ndtri(unit)
    weights = np.exp((1 - width**2) @ scores.T**2 / 2)
    unit = ndtr(np.clip(width * scores, -_DEEPEST_SCORE, _DEEPEST_SCORE))
    precision = np.float32 if basis.eps > np.finfo(float).eps else float
    return unit.astype(precision).astype(float), weights / weights.mean()


def _sums(involves: Bool[np.ndarray, "terms dim"], question: Question) -> np.ndarray:
    """Mark the terms whose variances add up to each index, and last of all to the whole."""
    members = np.arange(question.groups + 1)[:, None] == question.group_of
    touches = 1.0 * members @ involves.T > 0
    count, touches = touches.sum(0), touches[:-1]
    rows = [touches & (count == 1), touches]
    if question.pairs:
        is_pair = ~np.eye(question.groups, dtype=bool)[..., None] & (count == 2)
        rows += [*(is_pair & touches[:, None] & touches)]
    return np.vstack([*rows, np.ones_like(count, bool)])


# The user's groups of inputs.


def read_groups(groups: Any, names: Names | None, dim: int) -> Question:
    """A member is an input's name, a label such as `"load[2]"`, or a position."""
    if not (isinstance(groups, Mapping) and groups and all(isinstance(key, str) for key in groups)):
        raise TypeError(
            '`groups` must be a dict from names to inputs, as in `{"soil": ["cohesion", '
            f'"friction"]}}`, not {groups!r}.'
        )
    labels, positions = labels_of(names, dim), np.arange(dim)
    known: dict[Any, Any] = {label: [place] for place, label in enumerate(labels)}
    known |= {name: np.ravel(positions[place]) for name, place in (names.places() if names else ())}
    known |= {place: [place] for place in range(dim)}
    group_of = [len(groups)] * dim
    for number, (name, members) in enumerate(groups.items()):
        members = [members] if isinstance(members, str | numbers.Integral) else [*members]
        if not members:
            raise ValueError(f"The group {name!r} is empty. Give it inputs, or leave it out.")
        for member in members:
            if (
                isinstance(member, bool)
                or not isinstance(member, str | numbers.Integral)
                or member not in known
            ):
                choices = f"one of {names.keys}, or " if names else ""
                raise ValueError(
                    f"The group {name!r} has {member!r}, which is no input. "
                    f"Give {choices}a position from 0 to {dim - 1}."
                )
            for place in known[member]:
                if group_of[place] not in (number, len(groups)):
                    raise ValueError(
                        f"The input {labels[place]!r} is in two groups. For groups that overlap, "
                        "call `sensitivity` once for each."
                    )
                group_of[place] = number
    return Question(tuple(group_of), len(groups))


# From a run's kept values to Sobol indices.

_KINDS = ("first_order", "total", "second_order")
_UNEXPLAINED_SHARE = 0.6
"""Of what is unexplained, for each standard error: it may all belong to one index, or to none."""
_SPURIOUS = 0.5  # A fit may also give some of that to an input that has no part in it.
_LEAST_REACH = 1e-6


class Reader(eqx.Module):
    """What indices are read from. Pairs can be many, so they are read only on demand."""

    layout: Layout = eqx.field(static=True)
    question: Question = eqx.field(static=True)
    find: Callable[..., Indices] = eqx.field(static=True)
    """Takes the layout, a question and the `evidence`. Any runs are its answer's first axes."""
    evidence: tuple[Any, ...]

    def read(self, pairs: bool) -> tuple[list[PyTree], list[PyTree], PyTree]:
        """Return the indices of each kind, their errors, and what is unexplained."""
        groups, question = self.question.groups, self.question._replace(pairs=pairs)
        found = at_hand(self.find(self.layout, question, *self.evidence))
        xp, runs = namespace(found.value), found.value.shape[:-2]

        def by_kind(rows: Float[Array, "*runs rows outputs"], join: Any) -> list[PyTree]:
            parts = xp.split(rows, [groups, 2 * groups], axis=-2)
            shapes = (groups,), (groups,), (groups * pairs, groups)

            def laid_out(part: Array, shape: tuple[int, ...]) -> PyTree:
                leaves = self.layout.unflatten(part, join)
                last = jax.tree.map(lambda a: xp.moveaxis(a, len(runs), -1), leaves)
                return jax.tree.map(lambda a: a.reshape(a.shape[:-1] + shape), last)

            return [*map(laid_out, parts, shapes)]

        unexplained = self.layout.unflatten(found.unexplained, xp.add)
        fields = by_kind(found.value, xp.add), by_kind(found.stderr, xp.hypot), unexplained
        return self.layout.in_order(as_jax(fields))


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
    _stderr: list[PyTree] | None = None
    _source: Reader | None = None

    @staticmethod
    def _of(reader: Reader, labels: tuple[str, ...] | None, run_axes: int) -> "Sensitivity":
        (first_order, total, _), stderr, unexplained = reader.read(pairs=False)
        return Sensitivity(first_order, total, unexplained, labels, run_axes, stderr[:2], reader)

    @property
    def second_order(self) -> PyTree[Float[Array, "... dim dim"]]:
        """The share due to the interaction of exactly two inputs or groups, by its last two axes.

        It is symmetric, with 0 on the diagonal. Each use fits the surrogate again, so keep it.
        """
        assert self._source is not None
        return self._source.read(pairs=True)[0][2]

    def interval(
        self,
        kind: Literal["first_order", "total", "second_order"] = "first_order",
        confidence: float = 0.95,
    ) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return `(low, high)` for one `kind` of index.

        It allows for the error of the surrogate, and for all that is unexplained to belong to the
        index, or none.

        Args:
            kind: Which indices to bound.
            confidence: The chance that the interval holds the true value.
        """
        if kind not in _KINDS:
            raise ValueError(f"`kind` must be one of {_KINDS}, not {kind!r}.")
        assert self._source is not None
        assert self._stderr is not None
        factor, place = float(interval_factor(confidence, INVERSE_DOF)), _KINDS.index(kind)
        values, errors = [self.first_order, self.total], self._stderr
        if kind == "second_order":
            values, errors, _ = self._source.read(pairs=True)

        def bounds(index: Array, stderr: Array, unexplained: Array) -> Float[Array, "2 ..."]:
            left = unexplained.reshape(unexplained.shape + (1,) * (index.ndim - unexplained.ndim))
            left *= factor * _UNEXPLAINED_SHARE
            reach = factor * stderr + max(_LEAST_REACH, 100 * float(jnp.finfo(index.dtype).eps))
            ends = (
                index - jnp.minimum(left, 1) * _SPURIOUS - reach,
                index + left + reach,
            )
            return jnp.clip(jnp.stack(ends), 0, 1)

        both = jax.tree.map(bounds, values[place], errors[place], self.unexplained)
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


def ask_for(
    groups: Any, names: Names | None, blocks: tuple[int, ...]
) -> tuple[Question, tuple[str, ...] | None]:
    """Return the question and its labels, or raise if the inputs have no such indices."""
    if names is not None and names.has_noise:
        raise ValueError(
            "No surrogate can follow `sj.Noise()`, so Sobol indices would be wrong. Make its "
            "draws inputs, as with `sj.Normal(jnp.zeros(steps))`, and name them in `groups`."
        )
    question, labels = Question.by_input(len(blocks)), names.labels if names else None
    if groups is not None:
        question, labels = read_groups(groups, names, len(blocks)), tuple(groups)
    for place, first in enumerate(blocks):
        if question.group_of[place] != question.group_of[first]:
            every = labels_of(names, len(blocks))
            raise ValueError(
                f"Sobol indices are not defined for correlated inputs, such as {every[first]!r} "
                f"and {every[place]!r}. Put those in one of the `groups`, or rank each input by "
                "the Shapley effects of `result.surrogate().shapley_effects()`."
            )
    return question, labels


class OfRuns(eqx.Module):
    """The evidence of a result: its records, and what is known of its inputs."""

    records: Record
    failed: Bool[Array, "*runs"]
    summary: Float[Array, "*runs rows dim"]
    """What `basis_for` takes."""
    blocks: tuple[int, ...] = eqx.field(static=True)

    @property
    def reads_in_numpy(self) -> bool:
        return self.records.reads_in_numpy


def summary_of_the_cube(dim: int) -> Float[np.ndarray, "rows dim"]:
    return np.r_[RANKS, np.zeros(MAX_LEVELS - 1)][:, None] * np.ones(dim)


@for_records(static=2)
def indices_of_runs(layout: Layout, question: Question, runs: OfRuns) -> Indices:
    """Take records with any leading axes."""

    def of_run(record: Record, failed: Bool[Array, ""], summary: Array) -> Indices:
        dtype, shape = (
            require_values(layout, record.sample()).values.dtype,
            (question.rows, layout.size),
        )
        like = Indices._make(jax.ShapeDtypeStruct(a, dtype) for a in (shape, shape, shape[1:]))
        find = functools.partial(_of_run, layout.partners(), question, runs.blocks)
        return on_host(find, like, (record.for_fitting(), failed, summary))

    return over_records(of_run, runs.failed.shape, runs.records, runs.failed, runs.summary)


def _of_run(
    partners: Int[np.ndarray, " outputs"],
    question: Question,
    blocks: tuple[int, ...],
    evidence: tuple[Training, Any, np.ndarray],
) -> Indices:
    """Fit in the unit cube, since a result may have lost its inputs. A block keeps its place."""
    (sample, is_design), failed, summary = evidence
    if failed:
        undefined = np.full((question.rows, len(partners)), np.nan)
        return Indices(undefined, undefined, undefined[0])
    basis, sample = basis_for(summary, dependent(blocks)), sample.unpadded()
    nets = nets_for(sample.points)
    net = basis.variables(nets(0, basis.dim, JUDGING_NET))
    fit = judged(basis, basis.in_variables(sample), net, bool(is_design))
    return sobol_indices(fit, basis, nets, basis.variables, partners, question)
