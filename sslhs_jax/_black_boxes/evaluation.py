"""Evaluate a ledger's pending points with a black box. Retry, substitute or report failures."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import numpy as np

from .._inputs.names import format_point, with_whole_seeds
from .._model.outputs import FOR_NAN, MAX_OUTPUTS, Layout
from .._results.status import EvaluationError, NonFiniteError
from .._studies.ledger import Ledger
from .._studies.setup import Setup, current_precision
from .._tables.ids import is_missing
from .._tables.precision import warn_of_overflow
from .._tables.reading import SURROGATE, is_usable, read_many, read_one, read_substitute
from .calls import BlackBox, Call, CallOutcome, Calls

_POINTS_SHOWN = 5  # This keeps a message short. `error.points` has them all.
_RETURNED_NONE = (
    "the model returned None, which marks a failed run. Does it lack a `return`? "
    f"An output must hold from 1 to {MAX_OUTPUTS:,} numbers"
)
_MEND_THE_MODEL = (
    "Leaving them out would bias the mean. Mend the model, or give `sj.BlackBox` `retries` or a "
    "`substitute`. A substitute is used only once some point has succeeded."
)
_MEND_THE_CAUSE = "Neither `retries` nor a `substitute` can make up for that. Mend the model."
_MEND_THE_EXECUTOR = (
    "The model may be sound at these points, so no `substitute` stands in for them. Run again on "
    "a working executor, whose workers can import the function and unpickle it and its `args`. If "
    "the model can crash its worker, let it start the solver with `subprocess.run(check=True)`."
)


class RoundEvaluation:
    """The evaluation of one round.

    `can_spare` holds the ids at which the method needs no substitute for a failure. `on_progress`
    is called with the number of new values as soon as they arrive.
    """

    def __init__(
        self,
        box: BlackBox,
        args: Any,
        ledger: Ledger,
        setup: Setup,
        can_spare: set[int],
        throw: bool,
        on_progress: Callable[[int], None],
    ) -> None:
        self._box, self._ledger, self._setup = box, ledger, setup
        self._can_spare = can_spare
        self._throw, self._on_progress = throw, on_progress
        ids = sorted(ledger.pending)
        self._calls = Calls(box, args, setup.input_names, Call(ids, ledger.points(ids, setup.dim)))
        self._failures: dict[int, BaseException] = {}  # By id, where the model failed.
        self._losses: dict[int, BaseException] = {}  # By id, where the executor failed.
        self._failed_layout: Layout | None = None
        self._first_stop: tuple[CallOutcome, str] | None = None
        self._must_stop = False
        self._saving_error: OSError | None = None

    def evaluate(self) -> None:
        try:
            for outcome in self._calls.outcomes():
                self._handle(outcome)
        except BaseException:
            self._must_stop = True
            for outcome in self._calls.abandon():
                if outcome.error is None:
                    self._handle(outcome)
            raise
        if self._saving_error is not None:
            raise self._saving_error
        if not (self._failures or self._losses):
            return
        if self._throw or self._must_stop:
            raise self._error()
        # With `throw=False`, record the failures as NaN, which ends the run with a NaN mean.
        ledger = self._ledger
        ledger.layout = ledger.layout or self._failed_layout or read_one(0.0, None)[1]
        for id_ in self._failures:
            ledger.tell(id_, np.full(ledger.layout.size, np.nan), False)

    def _handle(self, outcome: CallOutcome) -> None:
        call, output, error, is_lost = outcome
        # An interrupt, an exit or a broken pool always stops the run, even if the model raised it.
        is_final = isinstance(error, BrokenExecutor | CancelledError)
        if error is None:
            self._read(call, output)
        elif is_final or not isinstance(error, Exception):
            self._stop(outcome, _MEND_THE_EXECUTOR if is_lost else _MEND_THE_CAUSE)
        elif not is_lost:
            self._fail(call, error)
        elif not self._retry(call):
            self._stop(outcome, _MEND_THE_EXECUTOR)

    def _read(self, call: Call, output: Any) -> None:
        ledger = self._ledger
        if output is None:
            return self._fail(call, NonFiniteError(_RETURNED_NONE))
        if not self._box.vectorized and is_missing(output):  # This fits outputs of any form.
            return self._fail(call, _not_finite())
        try:
            if self._box.vectorized:
                rows, layout = read_many(output, len(call.ids), ledger.layout)
            else:
                rows, layout = read_one(output, ledger.layout)
            self._setup.check_outputs(output, layout)
        except (TypeError, ValueError) as wrong_form:
            return self._stop(CallOutcome(call, error=wrong_form), _MEND_THE_CAUSE)

        usable = is_usable(rows)
        if self._box.substitute is not None and not usable.all():
            warn_of_overflow(rows)
        if usable.any():
            ledger.layout = layout
        else:
            self._failed_layout = layout
        for id_, row, is_fine in zip(call.ids, rows, usable, strict=True):
            if is_fine:
                ledger.tell(id_, row, False)
        self._report(int(usable.sum()))
        if not usable.all():
            ids = np.array(call.ids)[~usable].tolist()
            failed = Call(ids, call.points[~usable], call.attempt)
            self._fail(failed, _not_finite(), is_at_every_point=True)
        return self._substitute()

    def _report(self, evaluations: int) -> None:
        """Report new values. If saving them fails, start no more calls, but finish those begun."""
        try:
            self._on_progress(evaluations)
        except OSError as error:
            self._saving_error, self._must_stop = error, True
            self._calls.cancel()

    def _retry(self, call: Call) -> bool:
        may_retry = call.attempt < self._box.retries and not self._must_stop
        if may_retry:
            self._calls.waiting.appendleft(call._replace(attempt=call.attempt + 1))
        return may_retry

    def _fail(self, call: Call, error: BaseException, is_at_every_point: bool = False) -> None:
        """Handle a failure of the model: retry, stop, halve the call, or substitute."""
        is_at_every_point |= len(call.ids) == 1
        spare = [id_ in self._can_spare for id_ in call.ids]
        may_spare = all(spare) if is_at_every_point else any(spare)
        has_substitute = self._box.substitute is not None or may_spare
        if self._retry(call):
            return
        if self._throw and not has_substitute:
            self._stop(CallOutcome(call, error=error), _MEND_THE_MODEL)
        elif has_substitute and not is_at_every_point and not self._must_stop:
            # One bad point fails a whole call. Halving finds it, and spares the others.
            middle, end = len(call.ids) // 2, len(call.ids)
            self._calls.waiting.extendleft([call.part(0, middle), call.part(middle, end)])
        else:
            self._failures.update(dict.fromkeys(call.ids, error))
            self._substitute()

    def _substitute(self) -> None:
        """Record the substitute at failed points, once some point has succeeded.

        Without that condition, a model that never works would give a result.
        """
        ledger, given = self._ledger, self._box.substitute
        ids = [id_ for id_ in self._failures if given is not None or id_ in self._can_spare]
        if ids and not self._must_stop and ledger.told_count:
            substitute = read_substitute(SURROGATE if given is None else given, ledger.layout)
            for id_ in ids:
                ledger.tell(id_, substitute, True)
                del self._failures[id_]
            self._report(len(ids))

    def _stop(self, outcome: CallOutcome, remedy: str) -> None:
        assert outcome.error is not None
        record = self._losses if outcome.is_lost else self._failures
        record.update(dict.fromkeys(outcome.call.ids, outcome.error))
        if not self._must_stop:
            self._must_stop, self._first_stop = True, (outcome, remedy)
            self._calls.cancel()

    def _error(self) -> BaseException:
        causes = [*self._failures.values(), *self._losses.values()]
        if interrupts := [cause for cause in causes if isinstance(cause, KeyboardInterrupt)]:
            return interrupts[0]
        stop, remedy = self._first_stop or (None, _MEND_THE_MODEL)
        cause = causes[0] if stop is None else stop.error
        is_lost = stop is not None and stop.is_lost
        ids = sorted(self._losses if is_lost else self._failures)
        points = self._ledger.points(ids, self._setup.dim)
        count = f"{len(points):,} evaluation{'s' * (len(points) > 1)}"
        what = f"The executor lost {count}" if is_lost else f"{count} failed"
        names = self._setup.input_names
        shown = ", ".join(format_point(point, names) for point in points[:_POINTS_SHOWN])
        if self._setup.plans[0].is_probability and remedy == _MEND_THE_MODEL:
            remedy += f" {FOR_NAN}."
        more = ", ..." * (len(points) > _POINTS_SHOWN)
        kind = NonFiniteError if isinstance(cause, NonFiniteError) else EvaluationError
        error = kind(f"{what}, at y = {shown}{more}. The first cause was {cause!r:.300}. {remedy}")
        error.points, error.__cause__ = with_whole_seeds(points, names), cause
        return error


def _not_finite() -> NonFiniteError:
    return NonFiniteError(f"the output was NaN or infinite in {current_precision()}")
