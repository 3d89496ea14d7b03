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

_PROBES = 16
"""Enough for a spread to within a third, which is all that a warning needs."""
_NEAR = 0.25
"""The deviation of a probability's probes from its design point, in normal scores."""
_ORDINARY = 1e-5
"""A relative error below this, about 100 steps of float32, is what its users expect."""
_HARMLESS = 0.5
"""With a bias of so many standard errors, a 95% interval still holds 92% of the time."""
_CROSSED = 5
"""A margin whose median lies more standard deviations than this from 0 keeps its sign."""
_COARSEST_GRID = 2.0**-7
"""Values on a coarser grid are more likely counts, halves or quarters than rounded."""
_MOST_VALUES = 2**16
"""Of a study, only the latest are read. More would cost time and show nothing new."""


@np.errstate(all="ignore")
def rounding_in_model(result: Result, view: Inputs, model: Program) -> Rounding | None:
    """Probe a JAX model at a few points, in float32 and in float64."""
    if jnp.result_type(float) == np.float64:
        return None
    points = _probes(result, view)
    found = at_hand(values_and_errors(model, points))
    xp, outputs = namespace(found), result._setting.layout.size
    values, errors, flips = found[..., :outputs].swapaxes(0, 1)
    # A boundary is where a comparison's margin, or a limit state, is 0.
    is_probability = result._setting.is_probability
    margins, blurs, _ = found[..., 0 if is_probability else outputs :].swapaxes(0, 1)
    spreads = _quartile_spread(margins)
    is_crossed = abs(_middle(margins)) < _CROSSED * spreads
    shifts = xp.where(is_crossed, _ratio(_middle(abs(blurs)), spreads), 0)
    if is_probability:
        bias = flips.mean(0) * _probability(result)
    else:
        bias, size = _root_mean_square(errors), _root_mean_square(values)
        # An output that is 0 but for rounding, as at a field's fixed edge, has no digits to lose.
        bias = xp.where((size < 10 * bias) & (size + bias < _ORDINARY * size.max()), 0, bias)
    return _judge(result, view, points, values, bias, shifts.max(initial=0))


@np.errstate(all="ignore")
def rounding_in_values(
    result: Result, view: Inputs, values: Float[np.ndarray, "count outputs"]
) -> Rounding:
    """Read a black box's values. Cancellation inside it leaves them on a coarse binary grid."""
    values = values[-max(_MOST_VALUES // values.shape[1], _PROBES) :]
    bias = _grid(values) / 2
    if result._setting.is_probability:
        tiny = np.finfo(np.float32).tiny  # XLA takes a smaller margin for 0.
        flipped = ((values > 0) & (values < tiny)).sum(0)
        # The count takes the eight steps beside 0, since a clipped margin piles up at 0 itself.
        half_a_step = ((abs(values) < 9 * bias[None]) & (values != 0)).sum(0) / 16
        bias = _probability(result) * _ratio(flipped + half_a_step, (values < tiny).sum(0))
    rounding = _judge(result, view, _probes(result, view), values, bias)
    has_ended = np.asarray(result.status) != Status.IN_PROGRESS
    return rounding._replace(is_harmful=rounding.is_harmful & has_ended)


def _judge(
    result: Result,
    view: Inputs,
    points: Any,
    values: Any,
    by_model: Float[Array | np.ndarray, " outputs"],
    boundary_shift: Any = 0.0,
) -> Rounding:
    """Find the bias that the inputs may have, and compare it and the model's with each run's error.

    A shift of the inputs by d of their standard deviations moves a mean by at most |d| of the
    output's (Cramér and Rao), and a probability Φ(-β) by about |d| φ(β). So does a shift of a
    boundary inside the model.
    """
    is_probability, layout = result._setting.is_probability, result._setting.layout
    fields = (jax.tree.leaves(result.stderr), result.evaluations, result.status)
    (stderrs, evaluations, status), points, by_model = at_hand((fields, points, by_model))
    xp, parts = namespace(status), zip(stderrs, layout.is_complex, strict=True)
    stderr = xp.hstack([xp.tile(a.reshape(status.size, -1), 1 + twice) for a, twice in parts])
    shifts = xp.append(_half_steps(points), boundary_shift) * (_NEAR if is_probability else 1)
    shifts = xp.where(shifts > _ORDINARY, shifts, 0)
    if is_probability:
        p = _probability(result)
        slope, size = _density(p), xp.minimum(p, 1 - p)
    else:
        spread, size = _root_mean_square(values - values.mean(0)[None]), _root_mean_square(values)
        # The probes may all miss a rare event that the run has seen.
        slope = xp.maximum(spread[None], stderr * evaluations.reshape(-1, 1) ** 0.5)
    by_inputs = (shifts[:-1] ** 2).sum() ** 0.5 * slope
    by_model = xp.where(by_model > _ORDINARY * size, by_model, 0)[None]
    # The model's bias includes that of its inputs.
    bias = xp.maximum(by_inputs, xp.maximum(by_model, shifts[-1] * slope))
    is_harmful = bias > _HARMLESS * stderr
    if is_probability:
        # Its error already holds the mass that rounding piles up at a bound.
        piles = rounded_tails(tabulate(view, STALL_SCORES)).reshape(1, -1)
        is_harmful &= (
            bias - xp.where(piles <= stderr, piles, 0).max(1)[:, None] > _HARMLESS * stderr
        )
        is_harmful |= ends_with_the_ranks(view) & (status.reshape(-1, 1) == Status.NO_FAILURE)
    blames_input = (is_harmful & (by_inputs > _HARMLESS * stderr)).any()
    return Rounding(
        is_harmful.any(1).reshape(status.shape),
        xp.where(is_harmful, bias, 0).max(),
        xp.where(blames_input, shifts[:-1].argmax(), -1),
    )


def _probes(result: Result, view: Inputs) -> Float[Array, "probes dim"]:
    """Return a fixed Latin hypercube of inputs. A probability's lies about its design point."""
    generator = np.random.default_rng(0)
    cells = generator.random((_PROBES, view.dim)).argsort(0)
    ranks = (cells + generator.uniform(0.25, 0.75, cells.shape)) / _PROBES
    if not result._setting.is_probability:
        return in_units(view, ranks.astype(np.float32))
    _, scores = at_hand(result._need_a_probability("design_point").design_point)
    near = scores.reshape(-1, view.dim)[:1] + _NEAR * scipy.special.ndtri(ranks)
    return in_units(view, near.astype(np.float32))


def _half_steps(points: Float[Array, "probes dim"]) -> Float[Array, " dim"]:
    """Return half the gap between floats, over each input's spread. Counts are exact."""
    xp = namespace(points)
    gaps = xp.spacing(_middle(abs(points)).astype(np.float32))
    is_count = (points == xp.round(points)).all(0) & (gaps < 1)
    return xp.where(is_count, 0, _ratio(gaps / 2, _quartile_spread(points)))


def _grid(values: Float[np.ndarray, "count outputs"]) -> Float[np.ndarray, " outputs"]:
    """Return the greatest power of 2 that divides all of an output's values, if it is rounding."""
    fractions, exponents = np.frexp(values)
    digits = np.ldexp(fractions, 53).astype(np.int64)
    grid = np.where(values == 0, np.inf, np.ldexp(digits & -digits, exponents - 53)).min(0)
    levels = (np.diff(np.sort(values, 0), axis=0) > 0).sum(0)
    return np.where((grid <= _COARSEST_GRID) & (levels >= _PROBES / 2), grid, 0)


def _probability(result: Result) -> Float[Array, ""]:
    """That of the first run, about whose design point the probes lie."""
    mean = at_hand(result.mean)
    return namespace(mean).nan_to_num(mean.ravel()[0]).clip(0, 1)


def _density(p: Float[Array, ""]) -> Float[Array, ""]:
    """Return φ(β), where p = Φ(-β)."""
    xp = namespace(p)
    return xp.exp(-(special(p).ndtri(p) ** 2) / 2) / np.sqrt(2 * np.pi)


def _middle(rows: Float[Array, "count columns"]) -> Float[Array, " columns"]:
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
