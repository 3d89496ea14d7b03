"""Sobol indices of the whole model, from a surrogate of values that a run already has.

`index_spec_for` reads the user's groups, `indices_of_runs` fits a surrogate to each run, and
`sobol_indices` expands it in orthonormal polynomials. `Sensitivity` presents the answer.
docs/methods/surrogate.md describes the method.
"""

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

_NET_SIZES, _POINTS_PER_RUN = (1_024, 4_096), 8
"""The expansion is fitted on a net with 8 or more points for each run of the model, within these
limits. It then errs far less than the surrogate does."""
_PRECISION, _FINEST_PRECISION = 0.02, 1e-5
"""The expansion may miss the surrogate by the first fraction of the surrogate's own error, or by
the second of its standard deviation. More terms would cost time and change no index."""
_LEVERAGE = 2
"""The expansion has up to half as many terms as the net has effective points, which can double the
variance of its coefficients."""
_MAX_SCORE = 5.2  # The probability of this normal score still differs from 1 in float32.

_KINDS = ("first_order", "total", "second_order")
_UNEXPLAINED_WEIGHT = 0.6
"""The unexplained variance may all belong to one index. So an upper bound counts this fraction of
it as a further standard error."""
_SPURIOUS = 0.5
"""A fit may also credit an input with variance that is not its own. So a lower bound moves by this
fraction of the upper bound's allowance."""
_MIN_HALF_WIDTH = 1e-6


# The indices of a surrogate, from its expansion in orthonormal polynomials. This is NumPy.


class IndexSpec(NamedTuple):
    """Which Sobol indices to compute: of which groups of inputs, and whether of their pairs too."""

    group_of: tuple[int, ...]
    """The number of each input's group. Inputs in no group have the number `groups`."""
    groups: int
    pairs: bool = False

    @staticmethod
    def by_input(dim: int) -> "IndexSpec":
        return IndexSpec(tuple(range(dim)), dim)

    @property
    def rows(self) -> int:
        """Count the first-order indices, the total ones, and those of any pairs."""
        return self.groups * (2 + self.groups * self.pairs)


class Indices(NamedTuple):
    """The rows are the first-order indices, the total ones, and then any matrix of pairs."""

    value: Float[np.ndarray, "rows outputs"]
    stderr: Float[np.ndarray, "rows outputs"]
    unexplained: ByOutput


def sobol_indices(
    fit: Jackknife,
    basis: Basis,
    nets: Nets,
    as_fitted: Callable[[Points], Variables],
    partners: Int[np.ndarray, " outputs"],
    spec: IndexSpec,
) -> Indices:
    """Expand the fit and its replicates in a `basis` that is orthonormal under the inputs.

    An index is a sum of squared coefficients, over the fit's variance plus the unexplained part.
    `as_fitted` maps the unit cube to the fit's own variables. `partners` pairs the real and
    imaginary parts of a complex output, which share one variance.
    """
    size = int(np.clip(1 << (_POINTS_PER_RUN * fit.sample.size - 1).bit_length(), *_NET_SIZES))
    unit, weights = _widened(basis, nets(1, basis.dim, size))
    net = as_fitted(unit)
    fitted = Sample(basis.variables(unit), fit.at(net), weights)
    unexplained = fit.unexplained(as_fitted(nets(0, basis.dim, JUDGING_NET)))
    # The expansion stops growing at this precision, where it errs far less than the fit does.
    precision = _PRECISION * unexplained.min(where=fit.scale > 0, initial=1) ** 0.5
    rough = basis._replace(eps=max(precision, _FINEST_PRECISION))
    expansion, _, misses = fit_polynomial(rough, fitted.standardised()[0])
    projection = expansion.training_weights(basis, fitted, np.eye(len(expansion.degrees)))
    selection = _terms_of_indices(expansion.degrees > 0, spec)
    truncation = fitted.mean_of(misses**2)

    def variances(values: Float[np.ndarray, "... outputs points"]) -> np.ndarray:
        """Return the partial variance of each index, and in a last row the whole variance."""
        return selection @ (values @ projection.T).mT ** 2

    parts = [variances(part.replicates_at(net)) for part in fit.parts(size)]
    replicates, own = np.concatenate(parts, axis=-1), variances(fitted.values)
    unexplained = np.minimum(unexplained + truncation, 1)
    total = np.where(unexplained < 1, ratio_or_zero(own[-1], 1 - unexplained), 1) * (fit.scale > 0)
    # The outputs are standardised, so the two parts of a complex one need a common unit.
    larger = np.maximum(fit.scale, np.where(partners < 0, 0, fit.scale[partners]))
    rescale = ratio_or_zero(fit.scale, larger) ** 2

    def joint(variance: Float[np.ndarray, "... outputs"]) -> np.ndarray:
        return rescale * variance + np.where(partners < 0, 0, (rescale * variance)[..., partners])

    value = rescale * own[:-1] * (unexplained < 1) / joint(total)
    residual = total * unexplained
    stderr = spread_of(rescale * replicates[:, :-1] / joint(replicates[:, -1:] + residual))
    # The terms that the expansion leaves out act as noise in its coefficients.
    noise = 2 * np.sqrt(_LEVERAGE * value * truncation / effective_sample_size(weights))
    return Indices(value, np.hypot(stderr, noise), rescale * residual / joint(total))


def _widened(basis: Basis, unit: Points) -> tuple[Points, Float[np.ndarray, " points"]]:
    """Stretch a net into the tails, where polynomials of high degree have their variance.

    Return the points and their importance weights. The points are rounded to the run's precision,
    so that the inputs' quantiles are taken at exactly these probabilities.
    """
    width = 1 + basis.is_unbounded / max(basis.is_unbounded.sum(), 1) ** 0.5
    scores = ndtri(unit)
    weights = np.exp((1 - width**2) @ scores.T**2 / 2)
    unit = ndtr(np.clip(width * scores, -_MAX_SCORE, _MAX_SCORE))
    precision = np.float32 if basis.eps > np.finfo(float).eps else float
    return unit.astype(precision).astype(float), weights / weights.mean()


def _terms_of_indices(involves: Bool[np.ndarray, "terms dim"], spec: IndexSpec) -> np.ndarray:
    """Mark the terms whose variances add up to each index. A last row marks all terms."""
    members = np.arange(spec.groups + 1)[:, None] == spec.group_of
    touches = 1.0 * members @ involves.T > 0
    count, touches = touches.sum(0), touches[:-1]
    rows = [touches & (count == 1), touches]
    if spec.pairs:
        is_pair = ~np.eye(spec.groups, dtype=bool)[..., None] & (count == 2)
        rows += [*(is_pair & touches[:, None] & touches)]
    return np.vstack([*rows, np.ones_like(count, bool)])


# The user's groups of inputs.


def index_spec_for(
    groups: Any, names: Names | None, blocks: tuple[int, ...]
) -> tuple[IndexSpec, tuple[str, ...] | None]:
    """Return which indices to compute, and their labels. Raise if they are not defined."""
    if names is not None and names.has_noise:
        raise ValueError(
            "No surrogate can follow `sj.Noise()`, so Sobol indices would be wrong. Make its "
            "draws inputs, as with `sj.Normal(jnp.zeros(steps))`, and name them in `groups`."
        )
    spec, labels = IndexSpec.by_input(len(blocks)), names.labels if names else None
    if groups is not None:
        spec, labels = read_groups(groups, names, len(blocks)), tuple(groups)
    for index, first in enumerate(blocks):
        if spec.group_of[index] != spec.group_of[first]:
            every = labels_of(names, len(blocks))
            raise ValueError(
                f"Sobol indices are not defined for correlated inputs, such as {every[first]!r} "
                f"and {every[index]!r}. Put those in one of the `groups`, or rank each input by "
                "the Shapley effects of `result.surrogate().shapley_effects()`."
            )
    return spec, labels


def read_groups(groups: Any, names: Names | None, dim: int) -> IndexSpec:
    """Check the `groups`. A member is an input's name, a label such as `"load[2]"`, or an index."""
    if not (isinstance(groups, Mapping) and groups and all(isinstance(key, str) for key in groups)):
        raise TypeError(
            '`groups` must be a dict from names to inputs, as in `{"soil": ["cohesion", '
            f'"friction"]}}`, not {groups!r}.'
        )
    labels, positions = labels_of(names, dim), np.arange(dim)
    known: dict[Any, Any] = {label: [index] for index, label in enumerate(labels)}
    known |= {name: np.ravel(positions[index]) for name, index in (names.places() if names else ())}
    known |= {index: [index] for index in range(dim)}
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
            for index in known[member]:
                if group_of[index] not in (number, len(groups)):
                    raise ValueError(
                        f"The input {labels[index]!r} is in two groups. For groups that overlap, "
                        "call `sensitivity` once for each."
                    )
                group_of[index] = number
    return IndexSpec(tuple(group_of), len(groups))


# The indices as the user sees them.


class IndexReader(eqx.Module):
    """Computes indices on demand, since those of pairs can be too many to store."""

    layout: Layout = eqx.field(static=True)
    spec: IndexSpec = eqx.field(static=True)
    find: Callable[..., Indices] = eqx.field(static=True)
    """Called as `find(layout, spec, *arguments)`. Any runs are the first axes of its answer."""
    arguments: tuple[Any, ...]

    def read(self, pairs: bool) -> tuple[list[PyTree], list[PyTree], PyTree]:
        """Return the indices of all `_KINDS`, their errors, and the unexplained fraction."""
        groups, spec = self.spec.groups, self.spec._replace(pairs=pairs)
        found = at_hand(self.find(self.layout, spec, *self.arguments))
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
    _source: IndexReader | None = None

    @staticmethod
    def _of(reader: IndexReader, labels: tuple[str, ...] | None, run_axes: int) -> "Sensitivity":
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
        factor, which = float(interval_factor(confidence, INVERSE_DOF)), _KINDS.index(kind)
        values, errors = [self.first_order, self.total], self._stderr
        if kind == "second_order":
            values, errors, _ = self._source.read(pairs=True)

        def bounds(index: Array, stderr: Array, unexplained: Array) -> Float[Array, "2 ..."]:
            allowance = unexplained.reshape(
                unexplained.shape + (1,) * (index.ndim - unexplained.ndim)
            )
            allowance *= factor * _UNEXPLAINED_WEIGHT
            half_width = factor * stderr + max(
                _MIN_HALF_WIDTH, 100 * float(jnp.finfo(index.dtype).eps)
            )
            ends = (
                index - jnp.minimum(allowance, 1) * _SPURIOUS - half_width,
                index + allowance + half_width,
            )
            return jnp.clip(jnp.stack(ends), 0, 1)

        both = jax.tree.map(bounds, values[which], errors[which], self.unexplained)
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


# From a result's records to its indices.


class RunData(eqx.Module):
    """What a result's indices are computed from: its records, and a summary of its inputs."""

    records: Record
    failed: Bool[Array, "*runs"]
    summary: Float[Array, "*runs rows dim"]
    """The inputs' quantiles and the steps of discrete ones, as `basis_for` takes them."""
    blocks: tuple[int, ...] = eqx.field(static=True)

    @property
    def reads_in_numpy(self) -> bool:
        return self.records.reads_in_numpy


def summary_of_the_cube(dim: int) -> Float[np.ndarray, "rows dim"]:
    """Return the `RunData.summary` of uniform inputs, whose quantiles equal their ranks."""
    return np.r_[RANKS, np.zeros(MAX_LEVELS - 1)][:, None] * np.ones(dim)


@for_records(static=2)
def indices_of_runs(layout: Layout, spec: IndexSpec, runs: RunData) -> Indices:
    """Fit a surrogate to each run, on the host, and return its indices."""

    def of_run(record: Record, failed: Bool[Array, ""], summary: Array) -> Indices:
        dtype = require_values(layout, record.sample()).values.dtype
        shape = spec.rows, layout.size
        like = Indices._make(jax.ShapeDtypeStruct(a, dtype) for a in (shape, shape, shape[1:]))
        find = functools.partial(_of_run, layout.partners(), spec, runs.blocks)
        return on_host(find, like, (record.for_fitting(), failed, summary))

    return over_records(of_run, runs.failed.shape, runs.records, runs.failed, runs.summary)


def _of_run(
    partners: Int[np.ndarray, " outputs"],
    spec: IndexSpec,
    blocks: tuple[int, ...],
    run: tuple[Training, Any, np.ndarray],
) -> Indices:
    """Fit in the unit cube, since a result may have lost its inputs.

    Each block of correlated inputs depends only on its own coordinates of the cube, so the indices
    of whole blocks are the same there.
    """
    (sample, is_design), failed, summary = run
    if failed:
        undefined = np.full((spec.rows, len(partners)), np.nan)
        return Indices(undefined, undefined, undefined[0])
    basis, sample = basis_for(summary, dependent(blocks)), sample.unpadded()
    nets = nets_for(sample.points)
    net = basis.variables(nets(0, basis.dim, JUDGING_NET))
    fit = judged(basis, basis.in_variables(sample), net, bool(is_design))
    return sobol_indices(fit, basis, nets, basis.variables, partners, spec)
