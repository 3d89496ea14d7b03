"""Fill a ledger's pending points from a black box. No failure passes in silence."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import jax
import numpy as np

from .._status import EvaluationError, NonFiniteError
from .black_box import BlackBox, Call, Calls, Outcome
from .ledger import Ledger
from .setup import current_precision
from .values import is_usable, read_many, read_one, read_substitute

_POINTS_SHOWN = 5


class Batch:
    """The evaluation of one round. `on_progress` hears of each new value at once."""

    def __init__(
        self,
        box: BlackBox,
        args: Any,
        ledger: Ledger,
        dim: int,
        throw: bool,
        on_progress: Callable[[int], None],
    ) -> None:
        self._box, self._ledger, self._dim = box, ledger, dim
        self._throw, self._on_progress = throw, on_progress
        self._calls = Calls(box, args)
        self._failures: dict[int, BaseException] = {}
        self._must_stop = False

    def evaluate(self) -> None:
        ids = sorted(self._ledger.pending)
        self._calls.add(ids, self._ledger.points(ids, self._dim))
        try:
            for outcome in self._calls.outcomes():
                self._take(outcome)
        except BaseException:
            self._must_stop = True
            for outcome in self._calls.abandon():
                if outcome.error is None:
                    self._take(outcome)
            raise
        ledger = self._ledger
        if self._failures and not self._must_stop and not self._throw:
            ledger.layout = ledger.layout or read_one(0.0, None)[1]
            for id_ in self._failures:
                ledger.tell(id_, np.full(ledger.layout.size, np.nan), False)
        elif self._failures:
            raise self._error()

    def _take(self, outcome: Outcome) -> None:
        call, output, error = outcome
        if error is not None:
            # These say nothing of the point, so no substitute may stand in for them.
            is_interrupt = not isinstance(error, Exception)
            if is_interrupt or isinstance(error, BrokenExecutor | CancelledError):
                return self._stop(call, error)
            return self._fail(call, error)
        ledger = self._ledger
        try:
            if self._box.vectorized:
                rows, layout = read_many(output, len(call.ids), ledger.layout)
            elif _is_lone_nan(output):  # It says nothing of the form of the other outputs.
                return self._fail(call, _not_finite())
            else:
                rows, layout = read_one(output, ledger.layout)
        except (TypeError, ValueError) as wrong_form:
            return self._stop(call, wrong_form)

        ledger.layout, usable = layout, is_usable(rows)
        for id_, row, is_fine in zip(call.ids, rows, usable, strict=True):
            if is_fine:
                ledger.tell(id_, row, False)
        self._on_progress(int(usable.sum()))
        if not usable.all():
            ids = np.array(call.ids)[~usable].tolist()
            self._fail(Call(ids, call.points[~usable], call.attempt), _not_finite())
        return self._substitute()

    def _fail(self, call: Call, error: BaseException) -> None:
        box, waiting = self._box, self._calls.waiting
        if call.attempt < box.retries and not self._must_stop:
            waiting.appendleft(call._replace(attempt=call.attempt + 1))
        elif box.substitute is None and self._throw:
            self._stop(call, error)
        elif (
            box.substitute is not None
            and len(call.ids) > 1
            and not (isinstance(error, NonFiniteError) or self._must_stop)
        ):
            # One bad point fails a whole call. Halving finds it, and spares the others.
            middle = len(call.ids) // 2
            for half in (slice(middle), slice(middle, None)):
                waiting.appendleft(Call(call.ids[half], call.points[half], call.attempt))
        else:
            self._failures.update(dict.fromkeys(call.ids, error))
            self._substitute()

    def _substitute(self) -> None:
        """Wait for one success, so that a model that never works cannot give a result."""
        ledger, failures = self._ledger, self._failures
        if failures and ledger.layout and self._box.substitute is not None and not self._must_stop:
            substitute = read_substitute(self._box.substitute, ledger.layout)
            for id_ in failures:
                ledger.tell(id_, substitute, True)
            self._on_progress(len(failures))
            failures.clear()

    def _stop(self, call: Call, error: BaseException) -> None:
        self._failures.update(dict.fromkeys(call.ids, error))
        self._must_stop = True
        self._calls.cancel()

    def _error(self) -> BaseException:
        causes = list(self._failures.values())
        if interrupts := [cause for cause in causes if isinstance(cause, KeyboardInterrupt)]:
            return interrupts[0]
        points = self._ledger.points(sorted(self._failures), self._dim)
        shown = ", ".join(map(str, points[:_POINTS_SHOWN].tolist()))
        more = ", ..." * (len(points) > _POINTS_SHOWN)
        kind = NonFiniteError if isinstance(causes[0], NonFiniteError) else EvaluationError
        error = kind(
            f"{len(points):,} evaluation{'s' * (len(points) > 1)} failed, at y = {shown}{more}. "
            f"The first cause was {causes[0]!r:.300}. Leaving them out would bias the mean. Mend "
            "the model or the executor, or give `sj.BlackBox` `retries` or a `substitute`."
        )
        error.points, error.__cause__ = points, causes[0]
        return error


def _is_lone_nan(output: Any) -> bool:
    if not isinstance(output, float | np.floating | np.ndarray | jax.Array) or np.ndim(output):
        return False
    return np.asarray(output).dtype.kind == "f" and not np.isfinite(output)


def _not_finite() -> NonFiniteError:
    return NonFiniteError(f"the output was NaN or infinite in {current_precision()}")
