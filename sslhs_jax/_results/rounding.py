"""How far rounding may have moved an estimate.

Rounding an input, a threshold or a margin errs the same way at every point. No spread between
samples shows that, so it is measured apart and compared with the standard error.

The arithmetic is NumPy's, which needs no compilation, unless a transformation traces the result.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._inputs import Inputs
from .._inputs.foreign.reading import ends_with_the_ranks
from .._inputs.mapping import in_units, tabulate
from .._inputs.precision import STALL_SCORES, rounded_tails
from .._model.shadow import values_and_errors
from .._numerics.arrays import namespace, special
from .._tracing.program import Program
from .._workarounds.staging import at_hand
from .result import Result
from .status import Rounding, Status

_TEST_POINTS = 16
"""This many points give a spread to within a third, which is all that a warning needs."""
_TEST_SPREAD = 0.25
"""For a probability, the test points' deviation from the design point, in normal scores."""
_NEGLIGIBLE = 1e-5
"""Relative errors below this, about 100 steps of float32, are expected and are ignored."""
_HARMLESS = 0.5
"""With a bias of this many standard errors, a 95% interval still holds 92% of the time."""
_CROSSED = 5
"""A margin whose median is over this many standard deviations from 0 is taken not to cross 0."""
_ONLY_ROUNDING = 10  # An output under this many times its rounding error may be 0 but for rounding.
_COARSEST_GRID = 2.0**-7
"""Values on a coarser grid are more likely counts, halves or quarters than rounded."""
_MOST_VALUES = 2**16
"""Only this many of a study's latest values are read. More would cost time and show nothing new."""


@np.errstate(all="ignore")
def rounding_in_model(result: Result, inputs: Inputs, model: Program) -> Rounding | None:
    """Compare a JAX model in float32 and in float64, at a few test points."""
    if jnp.result_type(float) == np.float64:
        return None
    points = _test_points(result, inputs)
    found = at_hand(values_and_errors(model, points))
    xp, outputs = namespace(found), result._setting.layout.size
    values, errors, flips = found[..., :outputs].swapaxes(0, 1)
    # The model has a boundary where a limit state is 0, or the two sides of a comparison are equal.
    # Rounding shifts that boundary by the margin's error, here in units of the margin's spread.
    is_probability = result._setting.is_probability
    margins, margin_errors, _ = found[..., 0 if is_probability else outputs :].swapaxes(0, 1)
    spreads = _quartile_spread(margins)
    is_crossed = abs(_median(margins)) < _CROSSED * spreads
    shifts = xp.where(is_crossed, _ratio(_median(abs(margin_errors)), spreads), 0)
    if is_probability:
        bias = flips.mean(0) * _probability(result)
    else:
        bias, size = _root_mean_square(errors), _root_mean_square(values)
        # An output that is 0 but for rounding, as at a field's fixed edge, has no digits to lose.
        is_zero = (size < _ONLY_ROUNDING * bias) & (size + bias < _NEGLIGIBLE * size.max())
        bias = xp.where(is_zero, 0, bias)
    return _judge(result, inputs, points, values, bias, shifts.max(initial=0))


@np.errstate(all="ignore")
def rounding_in_values(
    result: Result, inputs: Inputs, values: Float[np.ndarray, "count outputs"]
) -> Rounding:
    """Look for cancellation in a black box, which leaves its values on a coarse binary grid."""
    values = values[-max(_MOST_VALUES // values.shape[1], _TEST_POINTS) :]
    bias = _grid(values) / 2
    if result._setting.is_probability:
        tiny = np.finfo(np.float32).tiny  # XLA takes a smaller margin for 0.
        flipped = ((values > 0) & (values < tiny)).sum(0)
        # Estimate how many values lie in half a grid step at 0, from the four steps on each side.
        # Exact zeros are left out, since a clipped margin piles up there.
        half_a_step = ((abs(values) < 9 * bias[None]) & (values != 0)).sum(0) / 16
        bias = _probability(result) * _ratio(flipped + half_a_step, (values < tiny).sum(0))
    rounding = _judge(result, inputs, _test_points(result, inputs), values, bias)
    has_ended = np.asarray(result.status) != Status.IN_PROGRESS
    return rounding._replace(is_harmful=rounding.is_harmful & has_ended)


def _judge(
    result: Result,
    inputs: Inputs,
    points: Any,
    values: Any,
    by_model: Float[Array | np.ndarray, " outputs"],
    boundary_shift: Any = 0.0,
) -> Rounding:
    """Compare each run's error with the bias from rounding, in the inputs and `by_model`.

    A shift of the inputs by d of their standard deviations moves a mean by at most |d| of the
    output's (Cramér and Rao), and a probability Φ(-β) by about |d| φ(β). So does a shift of a
    boundary inside the model.
    """
    is_probability, layout = result._setting.is_probability, result._setting.layout
    fields = (jax.tree.leaves(result.stderr), result.evaluations, result.status)
    (stderrs, evaluations, status), points, by_model = at_hand((fields, points, by_model))
    xp, parts = namespace(status), zip(stderrs, layout.is_complex, strict=True)
    columns = [xp.tile(a.reshape(status.size, -1), 1 + is_complex) for a, is_complex in parts]
    stderr = xp.hstack(columns)
    # There is one shift for each input, and a last one for the boundary.
    shifts = xp.hstack([_input_shifts(points), boundary_shift])
    shifts *= _TEST_SPREAD if is_probability else 1
    shifts = xp.where(shifts > _NEGLIGIBLE, shifts, 0)
    if is_probability:
        p = _probability(result)
        bias_per_shift = xp.exp(-(special(p).ndtri(p) ** 2) / 2) / np.sqrt(2 * np.pi)
        size = xp.minimum(p, 1 - p)
    else:
        spread, size = _root_mean_square(values - values.mean(0)[None]), _root_mean_square(values)
        # The test points may all miss a rare event that the run has seen.
        bias_per_shift = xp.maximum(spread[None], stderr * evaluations.reshape(-1, 1) ** 0.5)
    by_inputs = (shifts[:-1] ** 2).sum() ** 0.5 * bias_per_shift
    by_model = xp.where(by_model > _NEGLIGIBLE * size, by_model, 0)[None]
    # The model's bias includes that of its inputs.
    bias = xp.maximum(by_inputs, xp.maximum(by_model, shifts[-1] * bias_per_shift))
    is_harmful = bias > _HARMLESS * stderr
    if is_probability:
        # A probability's error already includes the mass that rounding piles up at an input's end.
        piles = rounded_tails(tabulate(inputs, STALL_SCORES)).reshape(1, -1)
        included = xp.where(piles <= stderr, piles, 0).max(1)[:, None]
        is_harmful &= bias - included > _HARMLESS * stderr
        # If no point failed, the failures may lie in a tail that float32 ranks cannot reach.
        is_harmful |= ends_with_the_ranks(inputs) & (status.reshape(-1, 1) == Status.NO_FAILURE)
    blames_input = (is_harmful & (by_inputs > _HARMLESS * stderr)).any()
    return Rounding(
        is_harmful.any(1).reshape(status.shape),
        xp.where(is_harmful, bias, 0).max(),
        xp.where(blames_input, shifts[:-1].argmax(), -1),
    )


def _test_points(result: Result, inputs: Inputs) -> Float[Array, "points dim"]:
    """Return a fixed Latin hypercube of inputs, about the design point for a probability."""
    generator = np.random.default_rng(0)
    bins = generator.random((_TEST_POINTS, inputs.dim)).argsort(0)
    ranks = (bins + generator.uniform(0.25, 0.75, bins.shape)) / _TEST_POINTS
    if not result._setting.is_probability:
        return in_units(inputs, ranks.astype(np.float32))
    _, scores = at_hand(result._need_a_probability("design_point").design_point)
    near = scores.reshape(-1, inputs.dim)[:1] + _TEST_SPREAD * scipy.special.ndtri(ranks)
    return in_units(inputs, near.astype(np.float32))


def _input_shifts(points: Float[Array, "points dim"]) -> Float[Array, " dim"]:
    """Return each input's rounding error (half a float32 step) over its spread, or 0 for counts."""
    xp = namespace(points)
    gaps = xp.spacing(_median(abs(points)).astype(np.float32))
    is_count = (points == xp.round(points)).all(0) & (gaps < 1)
    return xp.where(is_count, 0, _ratio(gaps / 2, _quartile_spread(points)))


def _grid(values: Float[np.ndarray, "count outputs"]) -> Float[np.ndarray, " outputs"]:
    """Return the greatest power of 2 that divides all of an output's values.

    Return 0 if the grid is too coarse, or the distinct values too few, to be due to rounding.
    """
    fractions, exponents = np.frexp(values)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    grid = np.where(values == 0, np.inf, np.ldexp(digits & -digits, exponents - 53)).min(0)
    levels = (np.diff(np.sort(values, 0), axis=0) > 0).sum(0)
    return np.where((grid <= _COARSEST_GRID) & (levels >= _TEST_POINTS / 2), grid, 0)


def _probability(result: Result) -> Float[Array, ""]:
    """Return the first run's probability. The test points lie about that run's design point."""
    mean = at_hand(result.mean)
    return namespace(mean).nan_to_num(mean.ravel()[0]).clip(0, 1)


def _median(rows: Float[Array, "count columns"]) -> Float[Array, " columns"]:
    return namespace(rows).sort(rows, 0)[len(rows) // 2]


def _quartile_spread(rows: Float[Array, "count columns"]) -> Float[Array, " columns"]:
    """Return the standard deviation of a normal with the same quartiles."""
    ordered, quarter = namespace(rows).sort(rows, 0), len(rows) // 4
    return (ordered[-1 - quarter] - ordered[quarter]) / 1.349


def _root_mean_square(rows: Float[Array, "count columns"]) -> Float[Array, " columns"]:
    largest = abs(rows).max(0)  # Squares may leave the floats' range.
    return largest * (_ratio(rows, largest[None]) ** 2).mean(0) ** 0.5


def _ratio(above: Any, below: Any) -> Any:
    xp = namespace(below)
    return xp.where(below > 0, above / xp.where(below > 0, below, 1), 0)
