"""Plots of results. They need Matplotlib, which the `plot` extra installs."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ._inputs import read_inputs
from ._inputs.base import REACH
from ._inputs.names import labels_of
from ._learners.boundary import margins_at
from ._model.integrand import Integrand, trace_model
from ._model.outputs import key_orders, reordered
from ._numerics.arrays import mapped
from ._results.distribution import Distribution
from ._results.printing import components, label_of
from ._results.result import Result
from ._results.sensitivity import Sensitivity
from ._results.surrogate.value import Surrogate
from ._workarounds.host import host_arithmetic
from ._workarounds.staging import checked_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "band",
    "boundary",
    "convergence",
    "distribution",
    "sensitivity",
    "sensitivity_along",
    "strata",
    "surrogate",
]

Pick = Callable[[PyTree], Array]
Output = int | str | tuple[int | str, ...] | Pick

_PIXELS, _CURVE_POINTS = 300, 200  # These trade a smooth picture against the time to draw it.
_SHOWN_NAMES = 6  # An error message lists this many of the outputs.
_SHOWN_LEVELS = (0.002, 0.998)  # `distribution` spans these quantiles, so no outlier stretches it.
_MARGIN_SHOWN = 3.0  # How far `boundary` draws beyond the design point, in normal scores.


def strata(
    result: Result,
    model: Callable[..., Any] | None = None,
    *,
    inputs: Any = None,
    args: PyTree = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the last strata of a run with two inputs, on the unit cube of their probabilities.

    Args:
        result: A result of `sj.estimate`. With `replications`, the first run is drawn.
        model: A scalar model with which to colour the background, at 90,000 evaluations.
        inputs: Those of the run, for that model.
        args: Those of the run, for that model.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For a probability, or unless the run has two inputs.
    """
    dim = result.strata.lower.shape[-1]
    if dim != 2:
        raise ValueError(f"Strata can be drawn for 2 inputs, and this result has {dim}.")
    if result._setting.is_probability:
        raise ValueError("A probability has no strata in the inputs. See `sj.plot.boundary`.")
    on_unit_cube = result._setting.on_unit_cube
    if model is not None and inputs is None and not on_unit_cube:
        raise ValueError("This run was not on the unit cube. Pass its `inputs` with the model.")
    image = None if model is None else _model_image(model, 2 if inputs is None else inputs, args)
    ax = _axes(ax)
    if image is not None:
        ax.imshow(image, origin="lower", extent=(0, 1, 0, 1), cmap="YlOrBr", alpha=0.8)

    first_run = (0,) * result.status.ndim
    corners = (
        np.asarray(corner)[first_run] for corner in (result.strata.lower, result.strata.upper)
    )
    for (left, bottom), (right, top) in zip(*corners, strict=True):
        ax.fill([left, right, right, left], [bottom, bottom, top, top], fill=False, lw=0.6)
    prefix = "" if on_unit_cube else "quantile of "
    names = result._setting.names
    across, up = (prefix + name for name in (names.labels if names else ("$y_1$", "$y_2$")))
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=across, ylabel=up, aspect="equal")
    return ax


def boundary(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a probability's points and its boundary of failure.

    The axes are the normal scores of the two inputs that matter most. The boundary is that of a
    surrogate, where the other inputs are at the design point. The points, which are at most 384,
    are seen along those others, so some may seem to lie on the wrong side.

    Args:
        result: A result of `sj.probability`. With `replications`, the first run is drawn.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: For a mean, or for a single input.
    """
    if not result._setting.is_probability or result._setting.dim < 2:
        raise ValueError("A boundary needs a result of `sj.probability` on 2 inputs or more.")
    record = jax.tree.map(lambda a: np.asarray(a)[(0,) * result.status.ndim], result._record)
    if record.training is None:
        raise ValueError("This study is of format 2, whose result holds no points. Run it anew.")
    shown = np.sort(np.argsort(-np.nan_to_num(record.importance_factors), stable=True)[:2])
    centre = record.design_point.scores
    limit = min(np.abs(centre[shown]).max() + _MARGIN_SHOWN, REACH)
    ticks = np.linspace(-limit, limit, _PIXELS // 3)
    grid = np.tile(centre, (len(ticks) ** 2, 1))
    grid[:, shown] = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    seen = record.training.unpadded()
    with host_arithmetic():
        margins = margins_at(seen, grid).reshape(len(ticks), -1)

    ax = _axes(ax)
    if margins.min() < 0 < margins.max():
        ax.contourf(ticks, ticks, margins, [margins.min(), 0], colors="tab:red", alpha=0.12)
        ax.contour(ticks, ticks, margins, [0], colors="black", linewidths=1)
    fails = seen.values[0] <= 0
    for label, colour, rows in (("safe", "tab:blue", ~fails), ("failed", "tab:red", fails)):
        points = seen.points[rows][:, shown]
        ax.plot(*points.T, ".", color=colour, markersize=5, label=label)
    if np.isfinite(record.design_point.distance):
        ax.plot(*centre[shown], "k*", markersize=13, label="design point")
    labels = labels_of(result._setting.names, len(centre))
    across, up = (f"normal score of {labels[each]}" for each in shown)
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), xlabel=across, ylabel=up, aspect="equal")
    ax.legend(loc="best")
    return ax


def convergence(
    results: Result | Sequence[Result], *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the variance of a scalar estimate against its evaluations.

    With replications the variance is measured across them, and otherwise it is the reported one.

    Args:
        results: Results at several budgets, each of which is a point. Or one result, which is drawn
            as it stood after each level.
        label: The curve's name in the legend.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If a result has several outputs.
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


def sensitivity(
    indices: Result | Sensitivity,
    *,
    names: Sequence[str] | None = None,
    output: Output = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw bars of each input's first-order and total Sobol index.

    Args:
        indices: A result of `sj.estimate`, or its `sensitivity()`.
        names: Labels for the inputs, in place of their own.
        output: Picks one of several outputs or replications. It is an index or a name, such as `1`
            or `"stress"`, a path of them, such as `("stress", 1)`, a name in the result's table,
            such as `"stress[1]"`, or a function, such as `lambda out: out["stress"][1]`. As in
            `result.mean`, the replication is an array's first index.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Unless `output` picks one number, which is not constant.
    """
    indices = _indices_of(indices, output, axes=0)
    first_order, total, unexplained = indices.first_order, indices.total, float(indices.unexplained)
    if np.isnan(unexplained):
        raise ValueError("The indices are undefined: this output was constant, or the run failed.")
    names = indices.names if names is None else names
    if names is not None and len(names) != len(total):
        raise ValueError(f"There are {len(total)} inputs, but {len(names)} `names`.")

    ax, positions = _axes(ax), np.arange(len(total))
    ax.bar(positions - 0.2, first_order, 0.4, label="first order")
    ax.bar(positions + 0.2, total, 0.4, label="total")
    ax.set_xticks(positions, [f"$y_{{{i + 1}}}$" for i in positions] if names is None else names)
    ax.set(ylabel="share of the variance", title=f"Sobol indices ({unexplained:.1%} unexplained)")
    ax.legend()
    return ax


def distribution(
    values: Result | Distribution,
    *,
    confidence: float = 0.95,
    output: Output = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw an output's distribution function, with the band of its intervals.

    Args:
        values: A result of `sj.estimate`, or its `distribution()`.
        confidence: That of the band. It holds at each value by itself, not along the whole curve.
        output: Picks one of several outputs or replications, as in `sj.plot.sensitivity`.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Unless `output` picks one number of a run that did not fail.
    """
    values = values.distribution() if isinstance(values, Result) else values
    pick = _picker(output, values._mean)
    low, high = (float(pick(values._apply("quantile", level).value)) for level in _SHOWN_LEVELS)
    if np.isnan(low):
        raise ValueError("The run failed, so it has no distribution.")
    margin = 0.05 * (high - low or abs(high) or 1)
    grid = np.linspace(low - margin, high + margin, _CURVE_POINTS)
    cdf = values.cdf(jax.tree.map(lambda mean: grid.reshape(-1, *[1] * mean.ndim), values._mean))
    curve, lower, upper = (jax.vmap(pick)(each) for each in (cdf.value, *cdf.interval(confidence)))

    ax = _axes(ax)
    (line,) = ax.plot(grid, curve, linewidth=1)
    label = f"{100 * confidence:g}% interval"
    ax.fill_between(grid, lower, upper, color=line.get_color(), alpha=0.3, lw=0, label=label)
    ax.set(xlabel="value", ylabel="probability of that value or less")
    ax.legend()
    return ax


def band(
    result: Result,
    *,
    levels: tuple[float, float] = (0.05, 0.95),
    x: ArrayLike | None = None,
    output: Output = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean of a series, such as a time series, with the band between two quantiles.

    The band shows how the output varies at each position. It is not the error of the mean.

    Args:
        result: A result of `sj.estimate`.
        levels: Those of the band's lower and upper quantile.
        x: Each output's position along the axis, such as its time. The default is its index.
        output: Picks the series, as in `sj.plot.sensitivity`. One row of a picture is
            `("field", 3)`, and one column is `lambda out: out["field"][:, 3]`.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Unless `output` picks one axis, `x` has its length, and the levels rise.
    """
    if np.shape(levels) != (2,) or not 0 < levels[0] < levels[1] < 1:
        raise ValueError(f"`levels` must be two rising numbers between 0 and 1, not {levels!r}.")
    pick, values = _picker(output, result.mean, axes=1), result.distribution()
    mean = pick(result.mean)
    positions = _positions(x, len(mean))
    low, high = (pick(values.quantile(level).value) for level in levels)

    ax = _axes(ax)
    (line,) = ax.plot(positions, mean, label="mean")
    label = f"{100 * levels[0]:g}% to {100 * levels[1]:g}%"
    ax.fill_between(positions, low, high, color=line.get_color(), alpha=0.25, lw=0, label=label)
    ax.set(ylabel="value")
    ax.legend()
    return ax


def sensitivity_along(
    indices: Result | Sensitivity,
    *,
    x: ArrayLike | None = None,
    output: Output = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each input's Sobol indices along a series: first-order ones solid, total ones dashed.

    Where the output is constant the indices are undefined, and the lines have a gap.

    Args:
        indices: A result of `sj.estimate`, or its `sensitivity()`, which may have groups.
        x: The position of each output along the axis. The default is its index.
        output: Picks the series, as in `sj.plot.band`.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Unless `output` picks one axis, and `x` has its length.
    """
    indices = _indices_of(indices, output, axes=1)
    first_order, total = indices.first_order, indices.total
    positions, names = _positions(x, len(total)), indices.names or labels_of(None, total.shape[1])

    ax = _axes(ax)
    for name, alone, in_all in zip(names, first_order.T, total.T, strict=True):
        (line,) = ax.plot(positions, alone, label=name)
        ax.plot(positions, in_all, "--", color=line.get_color(), linewidth=1)
    ax.set(ylabel="share of the variance", ylim=(-0.02, 1.02))
    ax.legend(title="first order\n(total dashed)", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def surrogate(fit: Result | Surrogate, *, output: Output = (), ax: "Axes | None" = None) -> "Axes":
    """Draw each run's true value against its prediction by a fit that left it out.

    Args:
        fit: An `sj.Surrogate`, or a result of `sj.estimate`.
        output: Picks one of several outputs, as in `sj.plot.sensitivity`.
        ax: The Matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: Unless `output` picks one real number.
    """
    fit = fit.surrogate() if isinstance(fit, Result) else fit
    pick = _picker(output, fit.unexplained)
    true, predicted = (jax.vmap(pick)(each) for each in fit._left_out())
    if np.iscomplexobj(true):
        raise ValueError("A complex output cannot be drawn. Return its parts, or its size.")

    ax, ends = _axes(ax), [true.min(), true.max()]
    ax.plot(ends, ends, color="grey", linewidth=0.8)
    ax.plot(true, predicted, ".", markersize=5)
    title = f"{len(true):,} runs, {float(pick(fit.unexplained)):.1e} of the variance unexplained"
    ax.set(xlabel="true value", ylabel="prediction with the run left out", title=title)
    return ax


def _indices_of(indices: Result | Sensitivity, output: Output, axes: int) -> Sensitivity:
    """Return the indices of the chosen `output` alone."""
    indices = indices.sensitivity() if isinstance(indices, Result) else indices
    pick = _picker(output, indices.unexplained, axes)

    def of_each_input(field: PyTree) -> np.ndarray:
        by_input = jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf), -1, 0), field)
        return np.moveaxis(mapped(pick, by_input), 0, -1)

    first_order, total = of_each_input(indices.first_order), of_each_input(indices.total)
    return Sensitivity(first_order, total, pick(indices.unexplained), indices.names)


def _picker(output: Output, outputs: PyTree[Array], axes: int = 0) -> Pick:
    """Return a function that takes the chosen `output` from any field shaped like `outputs`.

    The choice must have `axes` axes: 0 for one number, or 1 for a series.
    """
    # Number the scalar outputs, so that a name or a path gives positions in the flattened leaves.
    leaves, tree = jax.tree.flatten(outputs)
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)])
    numbers = np.split(np.arange(starts[-1]), starts[1:-1])
    numbered = jax.tree.unflatten(tree, map(np.reshape, numbers, map(np.shape, leaves)))
    names = {label_of(name): number for name, (number,) in components([numbered], 0)}
    shown = ", ".join([*map(repr, names)][:_SHOWN_NAMES]) + ", ..." * (len(names) > _SHOWN_NAMES)
    remedy = f"Pick one with `output`: an index, a function, or one of {shown}."
    if axes:
        remedy = "Pick one axis with `output`: a name, an index, a path of them, or a function."
    chosen: Any
    try:
        if callable(output):
            with checked_indices():
                chosen = output(outputs)
        elif isinstance(output, str) and output in names:
            chosen = names[output]
        else:
            path = output if isinstance(output, tuple) else (output,)
            chosen = functools.reduce(_part_of, path, numbered)
    except (LookupError, AttributeError, TypeError) as error:
        raise ValueError(f"`output={output!r}` finds no output. {remedy}") from error
    if getattr(chosen, "ndim", None) != axes:
        cause = "That is no single series" if axes else "There are several outputs or replications"
        raise ValueError(f"{cause}. {remedy}")
    if callable(output):  # Restore the user's order of dict keys, which `jit` and `vmap` lose.
        return lambda field: output(reordered(field, key_orders(outputs)))
    which = int(np.searchsorted(starts, np.min(chosen), side="right")) - 1
    index = np.unravel_index(chosen - starts[which], leaves[which].shape)
    return lambda field: jax.tree.leaves(field)[which][index]


def _part_of(outputs: PyTree, step: int | str) -> PyTree:
    """Take a key or an index, or a field of a named tuple or a module."""
    if isinstance(step, str) and not isinstance(outputs, Mapping | np.ndarray | np.generic):
        return getattr(outputs, step)
    return outputs[step]


def _positions(x: ArrayLike | None, count: int) -> np.ndarray:
    positions = np.arange(count) if x is None else np.asarray(x)
    if positions.shape != (count,):
        raise ValueError(
            f"The series has {count} outputs, but `x` has the shape {positions.shape}."
        )
    return positions


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def _model_image(
    model: Callable[..., Any], inputs: Any, args: PyTree
) -> Float[Array, "pixels pixels"]:
    checked = read_inputs(inputs)
    integrand = Integrand(checked, trace_model(model, args, 2, checked.names))
    if integrand.outputs != 1:
        raise ValueError("Only a real scalar can be drawn. Pass a model that returns one output.")
    centres = (jnp.arange(_PIXELS, dtype=float) + 0.5) / _PIXELS
    return jax.lax.map(jax.vmap(integrand), jnp.stack(jnp.meshgrid(centres, centres), -1))[..., 0]


def _runs_first(result: Result, field: PyTree[Array]) -> Float[np.ndarray, "runs ..."]:
    """Flatten a field's replications into one first axis. Raise unless the output is a scalar."""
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
    """Return the evaluations, and the variance of the combined estimate, after each level."""
    levels = result.levels
    means, variances, weights = (
        _runs_first(result, field) for field in (levels.mean, levels.variance, levels.weight)
    )
    # Until some level has weight there is no combined estimate, so each level's own is used.
    has_weight = weights.cumsum(1) > 0
    total = np.where(has_weight, weights.cumsum(1), 1)
    if len(means) > 1:
        running = np.where(has_weight, (weights * means).cumsum(1) / total, means).var(0, ddof=1)
    else:
        running = np.where(has_weight, (weights**2 * variances).cumsum(1) / total**2, variances)[0]
    evaluations = np.array(result._setting.checkpoints)
    if len(evaluations) != len(running):  # One level, built up over several rounds.
        return np.array([np.mean(result.evaluations)]), running
    # A tolerance may stop runs early, so keep only the levels that every run reached.
    reached = np.arange(len(running)) <= (weights > 0).cumsum(1).argmax(1).min()
    return evaluations[reached], running[reached]
