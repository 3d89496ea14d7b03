"""From a run's kept values to Sobol indices."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._inputs.names import labels_of
from ..._methods.protocol import Plan, Record
from ..._model.outputs import Layout
from ..._numerics.scaling import binary_scale
from ..._workarounds.batching import only_if
from ..._workarounds.compiling import compiled
from ..kept import kept_sample, one_run_at_a_time
from ..printing import format_sensitivity, is_concrete
from ..tables import Columns, Tabular, long_form
from .surrogate import fit_surrogate
from .variances import Variances, of_terms, sobol_variances


class Sensitivity(eqx.Module, Tabular):
    """Sobol indices of the whole model, as shares of each output's variance.

    Each field has the structure of `result.mean`. The indices of a constant output are undefined,
    and are NaN.

    Attributes:
        first_order: The share due to each input alone. The last axis is the inputs.
        total: The share due to each input, with all its interactions.
        unexplained: The share that the surrogate behind the indices does not explain. It is given
            to no input, so an index may be too low by about this much.
        names: Those of the inputs in order, if they have names.
    """

    first_order: PyTree[Float[Array, "... dim"]]
    total: PyTree[Float[Array, "... dim"]]
    unexplained: PyTree[Float[Array, "..."]]
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _run_axes: int = eqx.field(static=True, default=0)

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
            return eqx.tree_pformat(self)
        return format_sensitivity(*fields, self.names)


@compiled(static=2)
def sensitivity_of_runs(
    plan: Plan[Any], layout: Layout, records: Record, failed: Bool[Array, "*runs"]
) -> Sensitivity:
    """Take records with any leading axes, one at a time."""
    return one_run_at_a_time(
        lambda *run: _sensitivity(plan, layout, *run), failed.shape, records, failed
    )


def _sensitivity(
    plan: Plan[Any], layout: Layout, record: Record, failed: Bool[Array, ""]
) -> Sensitivity:
    strata, sample = record.strata, kept_sample(plan, layout, record)
    deviations = jnp.where(
        sample.live[:, None], sample.values / 2 - sample.values[:1, :, :1] / 2, 0
    )
    scale = binary_scale(deviations, axis=(0, 2))
    partners = layout.partners()
    scale = jnp.maximum(scale, jnp.where(partners < 0, 0, scale[partners]))

    def from_the_sample(deviations: Array) -> tuple[Variances, Float[Array, " outputs"]]:
        scaled = sample._replace(values=deviations / scale[None, :, None])
        surrogate = fit_surrogate(plan.sample_points(record), scaled, strata)
        return sobol_variances(surrogate, strata), surrogate.residual_variance

    if (expansion := plan.expansion(record)) is None:
        variances, residual = from_the_sample(deviations)
    else:
        squares = (expansion.coefficients / 2 / scale[None]) ** 2
        fitted = of_terms(squares, expansion.involves), (expansion.residual / 2 / scale) ** 2
        variances, residual = only_if(~expansion.applies, from_the_sample, deviations, fitted)
    whole = variances.whole + residual
    whole += jnp.where(partners < 0, 0, whole[partners])
    whole = jnp.where(failed, jnp.nan, whole)

    def shares(parts: Float[Array, "rows outputs"]) -> PyTree:
        by_row = layout.unflatten(jnp.clip(parts / whole[None], 0, 1), jnp.add)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), by_row)

    unexplained = jax.tree.map(lambda leaf: leaf[..., 0], shares(residual[None]))
    return Sensitivity(shares(variances.first_order), shares(variances.total), unexplained)
