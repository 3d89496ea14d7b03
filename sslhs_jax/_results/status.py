"""The status of a run, and the notes, errors and warnings that report it."""

import enum
import functools
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs import Inputs
from .._inputs.base import InScores
from .._inputs.mapping import in_units
from .._inputs.names import Names, format_point
from .._model.outputs import FOR_NAN
from .._workarounds.deadlocks import call_host
from .._workarounds.platforms import any_in_batch
from .._workarounds.staging import holds_tracer

if TYPE_CHECKING:
    from .result import Result


class Status(enum.IntEnum):
    """The values of `result.status`, as in `result.status == sj.Status.OK`."""

    OK = 0
    """The run ended normally."""
    ALL_EQUAL = 1
    """Every sample was equal. The model is constant, or a rare event was missed."""
    ZERO_VARIANCE_LEVEL = 2
    """Under the paper's weights, a level that saw no variance took them all."""
    NON_FINITE = 3
    """The model returned NaN or infinity, or its mean overflowed. The mean is NaN."""
    BUDGET_EXHAUSTED = 4
    """The budget ran out before `rtol` and `atol` were met."""
    SUBSTITUTED = 5
    """Some evaluations failed, and a substitute stands in for them."""
    IN_PROGRESS = 6
    """The study has not ended. The mean and its error are those of the rounds so far."""
    RARE_EVENT = 7
    """An output varies only on a rare event or a narrow peak, of which a part may be missing."""
    HEAVY_TAIL = 8
    """An output's tail is so long that it may have no variance, and then no error bar holds."""
    NO_FAILURE = 9
    """`sj.probability` found no failing point. The probability is tiny, or a region was missed."""
    ONLY_FAILURES = 10
    """It found no safe point."""
    UNEVEN_WEIGHTS = 11
    """A few points carry the probability, or regions of failure seem to be missing from it."""
    INDICATOR = 12
    """The limit state ran from 0 to 1. The probability is that of 0, which counts as failure."""
    ROUNDED = 13
    """Rounding to float32 may have moved the estimate by more than its error bar allows for."""


NOTES = {
    Status.ALL_EQUAL: "every sample was equal, so a rare event may have been missed",
    Status.ZERO_VARIANCE_LEVEL: "a level of zero variance took all the weight, so the error is "
    "understated",
    Status.BUDGET_EXHAUSTED: "the budget ran out before the tolerance was met",
    Status.NON_FINITE: "the model returned NaN or infinity",
    Status.IN_PROGRESS: "the study has not ended",
    Status.RARE_EVENT: "an output varies only on a rare event or a narrow peak, so the error may "
    "be understated; `sj.Adaptive()` and a larger budget find more of it",
    Status.HEAVY_TAIL: "an output has a heavy tail and may have no variance, so the error may be "
    "far too small",
    Status.NO_FAILURE: "no point failed, so the probability is tiny or a region was missed",
    Status.ONLY_FAILURES: "every point failed; failure is a limit state of 0 or less",
    Status.UNEVEN_WEIGHTS: "a few points carry the probability, or a failure region may be "
    "missing, so the error may be understated; raise `budget`",
    Status.INDICATOR: "the limit state looks like an indicator, and this is the probability of "
    "its 0, not of its 1; return a margin that is 0 or less at failure",
    Status.ROUNDED: "float32 precision may have moved the estimate by more than its error; set "
    "`jax_enable_x64`",
}
"""What a printed result says of each status."""


class EvaluationError(RuntimeError):
    """The model failed.

    Attributes:
        points: The failing inputs of a black box, of shape `(count, d)`, or by name.
        study: A black box's finished evaluations, as an `sj.Study` that can be saved.
    """

    points: Any = None
    study: Any = None


class NonFiniteError(EvaluationError):
    """The model returned NaN or infinity."""


class Diagnosis(NamedTuple):
    """What an error or a warning needs to know of each run."""

    evaluations: Int[Array, "*runs"]
    failures: Int[Array, "*runs"]
    failing_point: Float[Array, "*runs dim"]
    """In the unit cube, until `report` maps it to the inputs' own units."""
    zero_variance_level: Bool[Array, "*runs"]


class Rounding(NamedTuple):
    """Whether rounding to float32 has biased the runs, as measured in `rounding.py`."""

    is_harmful: Bool[Array, "*runs"]
    bias: Float[Array, ""]
    """The largest harmful bias. It is 0 if the harm is that an input's tail was out of reach."""
    culprit: Int[Array, ""]
    """The index of the input that rounding shifts most, or -1 if the model lost the digits."""


def report(
    result: "Result",
    diagnosis: Diagnosis,
    inputs: Inputs,
    rounding: Rounding | None,
    *,
    throw: bool,
) -> "Result":
    """Raise for a failed run, warn of a zero variance or of rounding, and return `result`.

    Inside a transformation this needs a host callback, so `throw=False` skips the warnings too.
    """
    on_host = functools.partial(_report_on_host, inputs.names, isinstance(inputs, InScores), throw)
    if rounding is not None and (holds_tracer(rounding) or rounding.is_harmful.any()):
        applies = rounding.is_harmful & (result.status == Status.OK)
        status = jnp.where(applies, int(Status.ROUNDED), result.status)
        result = eqx.tree_at(lambda result: result.status, result, status)

    def located(diagnosis: Diagnosis) -> Diagnosis:
        return diagnosis._replace(failing_point=in_units(inputs, diagnosis.failing_point))

    if not holds_tracer((diagnosis, rounding)):
        has_failed = throw and np.any(np.asarray(diagnosis.failures))
        on_host((located(diagnosis) if has_failed else diagnosis, rounding))
        return result
    if not throw:
        return result
    # A host callback costs more than a small run, so it is made only with something to report.
    needs_report = (diagnosis.failures > 0) | diagnosis.zero_variance_level
    needs_report |= rounding is not None and rounding.is_harmful
    none = jnp.zeros(needs_report.shape, bool)
    failed = jax.lax.cond(
        any_in_batch(needs_report),
        lambda: call_host(on_host, none, (located(diagnosis), rounding)),
        lambda: none,
    )
    # XLA drops a callback whose answer is unused, so make the result depend on it. This changes no
    # array, since the callback raises if any run failed.
    return jax.tree.map(lambda array: jnp.where(failed.any(), jnp.zeros_like(array), array), result)


def _report_on_host(
    names: Names | None, is_limit_state: bool, throw: bool, found: tuple[Diagnosis, Rounding | None]
) -> Bool[np.ndarray, "*runs"]:
    diagnosis, rounding = found
    evaluations, failures, points, zero_variance_level = map(np.asarray, diagnosis)
    failed = np.asarray(failures > 0)
    if throw and failed.any():
        run = np.unravel_index(failed.argmax(), failed.shape)
        where = f" in replication {', '.join(map(str, run))}" if run else ""
        if (invalid := np.flatnonzero(~np.isfinite(points[run]))).size:
            name = invalid[0] if names is None else repr(names.labels[invalid[0]])
            raise NonFiniteError(
                f"Input {name} was {points[run][invalid[0]]}{where}. Check the parameters "
                "of its distribution: finite bounds in order, a scale that is not negative, and a "
                "positive definite covariance. If they are traced, float32 may be too coarse for "
                "them: set `jax_enable_x64`."
            )
        what, remedy = "model returned NaN or infinity", "Make the model finite there"
        if is_limit_state:
            what, remedy = "limit state returned NaN", FOR_NAN
        raise NonFiniteError(
            f"The {what} at {failures[run]:,} of the first {evaluations[run]:,} points{where}, "
            f"for example at y = {format_point(points[run], names)}. "
            f"{remedy}, or pass `throw=False` and read `result.status`."
        )
    if zero_variance_level.any():
        runs = f" in {zero_variance_level.sum()} of {failed.size} runs" if failed.ndim else ""
        warnings.warn(
            f"A level of zero variance took all the weight{runs}, so the error is reported as 0. "
            'Its samples may have missed a feature of the model. `weights="fixed"` avoids this.',
            RuntimeWarning,
            stacklevel=5,
        )
    if rounding is not None and rounding.is_harmful.any():
        warnings.warn(_rounding_message(rounding, names), stacklevel=6)
    return failed


def _rounding_message(rounding: Rounding, names: Names | None) -> str:
    worst = np.argmax(rounding.bias)  # Under `vmap` there are several.
    bias, culprit = np.ravel(rounding.bias)[worst], np.ravel(rounding.culprit)[worst]
    remedy = 'Call `jax.config.update("jax_enable_x64", True)` first'
    if bias == 0:
        return (
            "No point failed, but in float32 precision an `icdf` of your own leaves out the last "
            f"6e-8 of its upper tail. {remedy}."
        )
    if culprit < 0:
        cause = "The model loses digits in float32 precision"
        remedy += ", and keep float32 out of the model. Or rewrite it so that large terms do not "
        remedy += "cancel and small ones do not vanish"
    else:
        name = culprit if names is None else repr(names.labels[culprit])
        cause = f"Input {name} varies too little for its size in float32 precision"
        remedy += ", or make the input the deviation from its nominal value, and work with that"
    return (
        f"{cause}. Rounding may have moved the estimate by about {bias:.0e}, which its standard "
        f"error leaves out. {remedy}."
    )
