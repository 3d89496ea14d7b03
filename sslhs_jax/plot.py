"""Plots of results. They need Matplotlib, which the `plot` extra installs."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._model import trace_model
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "strata"]

_PIXELS = 300


def strata(
    result: Result,
    model: Callable[..., Any] | None = None,
    *,
    args: PyTree = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the last strata of a run with two inputs, and return the axes.

    With `replications`, it draws the first run. Given the scalar `model`, it colours the
    background with it, which takes 90,000 evaluations.
    """
    dim = result.strata.lower.shape[-1]
    if dim != 2:
        raise ValueError(f"Strata can be drawn for 2 inputs, and this result has {dim}.")
    image = None if model is None else _model_image(model, args)
    ax = _axes(ax)
    if image is not None:
        ax.imshow(image, origin="lower", extent=(0, 1, 0, 1), cmap="YlOrBr", alpha=0.8)

    first_run = (0,) * result.status.ndim
    corners = (
        np.asarray(corner)[first_run] for corner in (result.strata.lower, result.strata.upper)
    )
    for (left, bottom), (right, top) in zip(*corners, strict=True):
        ax.fill([left, right, right, left], [bottom, bottom, top, top], fill=False, lw=0.6)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="$y_1$", ylabel="$y_2$", aspect="equal")
    return ax


def convergence(
    results: Result | Sequence[Result], *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the variance of a scalar estimate against its evaluations, and return the axes.

    Given results at several budgets, it draws a point for each. Given one result, it draws the
    ensemble after each level. With replications the variance is measured across them, and
    otherwise it is the reported one.
    """
    if isinstance(results, Result):
        evaluations, variances = _ensemble_by_level(results)
    else:
        evaluations = np.array([np.mean(result.evaluations) for result in results])
        variances = np.array([_variance_of(result) for result in results])
    ax = _axes(ax)
    ax.loglog(evaluations, variances, "o-", markersize=4, label=label)
    ax.set(xlabel="evaluations", ylabel="variance")
    if label is not None:
        ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def _model_image(model: Callable[..., Any], args: PyTree) -> Float[Array, "pixels pixels"]:
    program = trace_model(model, args, dim=2)
    if program.code.description.size != 1:
        raise ValueError("Only a real scalar can be drawn. Pass a model that returns one output.")
    centres = (jnp.arange(_PIXELS, dtype=float) + 0.5) / _PIXELS
    return jax.lax.map(jax.vmap(program), jnp.stack(jnp.meshgrid(centres, centres), -1))[..., 0]


def _runs_first(result: Result, field: PyTree[Array]) -> Float[np.ndarray, "runs ..."]:
    if (
        not isinstance(result.mean, jax.Array | np.ndarray)
        or result.mean.shape != result.status.shape
    ):
        raise ValueError("Convergence is drawn for a scalar output. Estimate one output alone.")
    return np.asarray(field).reshape(result.status.size, *field.shape[result.status.ndim :])


def _variance_of(result: Result) -> float:
    means, errors = _runs_first(result, result.mean), _runs_first(result, result.stderr)
    return float(means.var(ddof=1) if len(means) > 1 else errors[0] ** 2)


def _ensemble_by_level(
    result: Result,
) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, " levels"]]:
    levels = result.levels
    means, variances, weights = (
        _runs_first(result, field) for field in (levels.mean, levels.variance, levels.weight)
    )
    total = np.where(weights.cumsum(1) > 0, weights.cumsum(1), np.nan)
    if len(means) > 1:
        running = ((weights * means).cumsum(1) / total).var(0, ddof=1)
    else:
        running = ((weights**2 * variances).cumsum(1) / total**2)[0]
    strata_so_far = np.arange(1, len(running) + 1).cumsum()
    return np.max(result.evaluations) * (strata_so_far / strata_so_far[-1]), running
