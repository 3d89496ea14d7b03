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
from .._inputs.names import Names, labels_of
from .._learners.basis import Basis, Points, Variables, basis_for
from .._learners.jackknife import INVERSE_DOF, JUDGING_NET, Jackknife, judged, spread_of
from .._learners.sparse_polynomial import fit_polynomial
from .._model.outputs import Layout
from .._numerics.arrays import namespace, ratio_or_zero
from .._numerics.error_bars import interval_factor
from .._quadrature.record import Record, Training
from .._sampling.nets import Nets, nets_for
from .._sampling.sample import Sample, effective_sample_size
from .._workarounds.host import on_host
from .._workarounds.staging import as_jax, at_hand
from .kept import for_records, laid_out, over_records, require_values
from .printing import Columns, Tabular, components, is_concrete, long_form, named_lines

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
_MIN_HALF_WIDTH, _ROUNDING = 1e-6, 100
"""An exact fit's interval must still cover rounding. So its half-width gains the first number, or
the second in machine epsilons if that is more."""


# The indices of a surrogate, from its expansion in orthonormal polynomials. This is NumPy.


class IndexSpec(NamedTuple):
    """Which Sobol indices to compute: of which groups of inputs, or of their pairs."""

    group_of: tuple[int, ...]
    """The number of each input's group. Inputs in no group have the number `groups`."""
    groups: int
    blocks: tuple[int, ...]
    """For each input, the first input of its correlated block, as in `Inputs.blocks`."""
    pairs: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """An output has a row of first-order indices and one of total ones, or else its pairs."""
        return self.groups if self.pairs else 2, self.groups


class Indices(NamedTuple):
    value: Float[np.ndarray, "*runs outputs rows groups"]
    stderr: Float[np.ndarray, "*runs outputs rows groups"]
    unexplained: Float[np.ndarray, "*runs outputs"]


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
    value, stderr = (rows.T.reshape(-1, *spec.shape) for rows in (value, np.hypot(stderr, noise)))
    return Indices(value, stderr, rescale * residual / joint(total))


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
        rows = [*(is_pair & touches[:, None] & touches)]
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
    dim = len(blocks)
    group_of, labels = tuple(range(dim)), names.labels if names else None
    if groups is not None:
        group_of, labels = _read_groups(groups, names, dim), tuple(groups)
    for index, first in enumerate(blocks):
        if group_of[index] != group_of[first]:
            every = labels_of(names, dim)
            raise ValueError(
                f"Sobol indices are not defined for correlated inputs, such as {every[first]!r} "
                f"and {every[index]!r}. Put those in one of the `groups`, or rank each input by "
                "the Shapley effects of `result.surrogate().shapley_effects()`."
            )
    return IndexSpec(group_of, len(groups) if groups else dim, blocks), labels


def _read_groups(groups: Any, names: Names | None, dim: int) -> tuple[int, ...]:
    """Return each input's group. A member is a name, a label such as `"load[2]"`, or an index."""
    if not (isinstance(groups, Mapping) and groups and all(isinstance(key, str) for key in groups)):
        raise TypeError(
            '`groups` must be a dict from names to inputs, as in `{"soil": ["cohesion", '
            f'"friction"]}}`, not {groups!r}.'
        )
    labels, positions = labels_of(names, dim), np.arange(dim)
    known: dict[Any, Any] = {label: [index] for index, label in enumerate(labels)}
    known |= {
        name: np.ravel(positions[index]) for name, index in (names.indices() if names else ())
    }
    known |= {index: [index] for index in range(dim)}
    group_of = [len(groups)] * dim
    for number, (name, members) in enumerate(groups.items()):
        members = [members] if isinstance(members, str | numbers.Integral) else [*members]
        if not members:
            raise ValueError(f"The group {name!r} is empty. Give it inputs, or leave it out.")
        for member in members:
            is_key = isinstance(member, str | numbers.Integral) and not isinstance(member, bool)
            if not (is_key and member in known):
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
    return tuple(group_of)


# The indices as the user sees them.


class IndexReader(eqx.Module):
    """Computes indices on demand, since those of pairs can be too many to store."""

    layout: Layout = eqx.field(static=True)
    spec: IndexSpec = eqx.field(static=True)
    find: Callable[..., Indices] = eqx.field(static=True)
    """Called as `find(layout, spec, *arguments)`. Any runs are the first axes of its answer."""
    arguments: tuple[Any, ...]

    def read(self, pairs: bool) -> Indices:
        """Return the indices, with the structure of the model's output in each field."""
        layout, spec = self.layout, self.spec._replace(pairs=pairs)
        found = at_hand(self.find(layout, spec, *self.arguments))
        xp = namespace(found.value)
        return Indices(
            laid_out(layout, found.value, 2, xp.add),
            laid_out(layout, found.stderr, 2, xp.hypot),
            laid_out(layout, found.unexplained, 0, xp.add),
        )


class Sensitivity(eqx.Module, Tabular):
    """Sobol indices of the whole model, as fractions of each output's variance.

    Each field has the structure of `result.mean`. The indices of a constant output are undefined,
    and are NaN.

    Attributes:
        first_order: The fraction due to each input or group alone. The last axis runs over them.
        total: The fraction due to each, with all its interactions.
        unexplained: The fraction that the surrogate behind the indices does not explain. It is
            given to no input, so an index may be too low by about this much.
        names: Those of the groups, or of the inputs if they have names.
    """

    first_order: PyTree[Float[Array, "... dim"]]
    total: PyTree[Float[Array, "... dim"]]
    unexplained: PyTree[Float[Array, "..."]]
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _run_axes: int = eqx.field(static=True, default=0)
    _stderr: tuple[PyTree, ...] = ()
    """The errors of `first_order` and of `total`."""
    _source: IndexReader | None = None

    @staticmethod
    def _of(reader: IndexReader, labels: tuple[str, ...] | None, run_axes: int) -> "Sensitivity":
        value, stderr, unexplained = reader.read(pairs=False)
        rows = [jax.tree.map(lambda a, row=row: a[..., row, :], (value, stderr)) for row in (0, 1)]
        (first_order, total), errors = zip(*rows, strict=True)
        indices = Sensitivity(first_order, total, unexplained, labels, run_axes, errors, reader)
        return reader.layout.in_order(as_jax(indices))

    @property
    def second_order(self) -> PyTree[Float[Array, "... dim dim"]]:
        """The fraction due to the interaction of just two inputs or groups, by its last two axes.

        It is symmetric, with 0 on the diagonal. Each use fits the surrogate again, so keep it.
        """
        assert self._source is not None
        return self._source.layout.in_order(as_jax(self._source.read(pairs=True).value))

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
        factor = float(interval_factor(confidence, INVERSE_DOF))
        if kind == "second_order":
            value, stderr, _ = as_jax(self._source.read(pairs=True))
        else:
            value, stderr = getattr(self, kind), self._stderr[_KINDS.index(kind)]

        def bound(side: int, index: Array, stderr: Array, unexplained: Array) -> Array:
            unexplained = jnp.expand_dims(unexplained, range(unexplained.ndim, index.ndim))
            allowance = factor * _UNEXPLAINED_WEIGHT * unexplained
            if side < 0:
                allowance = _SPURIOUS * jnp.minimum(allowance, 1)
            rounding = max(_MIN_HALF_WIDTH, _ROUNDING * float(jnp.finfo(index.dtype).eps))
            return jnp.clip(index + side * allowance + side * (factor * stderr + rounding), 0, 1)

        low, high = (
            jax.tree.map(functools.partial(bound, side), value, stderr, self.unexplained)
            for side in (-1, 1)
        )
        return self._source.layout.in_order((low, high))

    def _columns(self) -> Columns:
        fields = {field: getattr(self, field) for field in ("first_order", "total", "unexplained")}
        inputs = self.names or labels_of(None, jax.tree.leaves(self.total)[0].shape[-1])
        return long_form(self.total, fields, self._run_axes, inputs)

    def __repr__(self) -> str:
        fields = self.unexplained, self.first_order, self.total
        if not is_concrete(fields):
            return eqx.tree_pformat(dataclasses.replace(self, _source=None))
        texts = ((name, _format(self.names, *numbers)) for name, numbers in components(fields, 0))
        return "\n".join(named_lines(texts))


def _format(
    names: tuple[str, ...] | None,
    unexplained: np.ndarray,
    first_order: np.ndarray,
    total: np.ndarray,
) -> str:
    if np.isnan(unexplained):
        return "Sobol indices are undefined: the values were constant, or the run failed"
    if names is None:
        digits = functools.partial(
            np.array2string, formatter={"float": "{:.3f}".format}, prefix="  first order "
        )
        rows = [f"  first order {digits(first_order)}", f"  total       {digits(total)}"]
    else:
        width = max(map(len, names))
        rows = [f"  {'':{width}}  first order  total"] + [
            f"  {name:{width}}  {first:11.3f}  {all_:.3f}"
            for name, first, all_ in zip(names, first_order, total, strict=True)
        ]
    return "\n".join([f"Sobol indices, with {unexplained:.1%} of the variance unexplained", *rows])


def refuse_a_derivative() -> None:
    raise ValueError(
        "Sobol indices have no derivatives. Take differences between runs with one key, or pass "
        "the indices through `jax.lax.stop_gradient`."
    )


# From a result's records to its indices.


@for_records(static=2)
def indices_of_runs(
    layout: Layout,
    spec: IndexSpec,
    records: Record,
    failed: Bool[Array, "*runs"],
    summary: Float[Array, "*runs rows dim"],
) -> Indices:
    """Fit a surrogate to each run, on the host. `summary` is of the inputs, for `basis_for`.

    The fit is in the unit cube, since a result may have lost its inputs. Each block of correlated
    inputs depends only on its own coordinates of the cube, so whole blocks have the same indices.
    """
    shapes = (layout.size, *spec.shape), (layout.size, *spec.shape), (layout.size,)

    def in_numpy(run: tuple[Training, Any, np.ndarray]) -> Indices:
        (sample, is_design), failed, summary = run
        if failed:
            return Indices._make(np.full(shape, np.nan) for shape in shapes)
        basis, sample = basis_for(summary, dependent(spec.blocks)), sample.unpadded()
        nets = nets_for(sample.points)
        net = basis.variables(nets(0, basis.dim, JUDGING_NET))
        fit = judged(basis, basis.in_variables(sample), net, bool(is_design))
        return sobol_indices(fit, basis, nets, basis.variables, layout.partners(), spec)

    def of_run(record: Record, failed: Bool[Array, ""], summary: Array) -> Indices:
        dtype = require_values(layout, record.sample()).values.dtype
        like = Indices._make(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        return on_host(in_numpy, like, (record.for_fitting(), failed, summary))

    return over_records(of_run, failed.shape, records, failed, summary)
