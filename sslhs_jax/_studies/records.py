"""A run that learns, with what format 3 holds of it: see docs/development/format.md.

Each round's design and points are recorded before one is handed out, and each estimate when its
round closes. A resumed run reads these records, and learns only for the rounds that are new.
"""

import copy
import io
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._arguments import Key
from .._engine.learning import Context, LearningPlan, Replication
from .._engine.outcome import Outcome
from .._engine.tolerance import Tolerance
from .._quadrature.design import Nodes
from .._quadrature.estimate import CheckedEstimate
from .._workarounds.host import host_arithmetic
from .ledger import Ledger

_PIECE = 2**15  # The points of one record. It is part of the saved format.
_NODES = ("cube", "net", "place")


class RecordedRun(Replication):
    def __init__(
        self,
        plan: LearningPlan,
        key: Key,
        number: int,
        context: Context,
        outputs: int,
        ledger: Ledger,
    ) -> None:
        """The first points do not depend on the `outputs`, which may be a guess until then."""
        with host_arithmetic():
            super().__init__(plan, key, number, context, outputs)
        self._key, self._number, self._context = key, number, context
        self._ledger, self._round = ledger, 0
        self._latest: Replication | None = None
        self._has_estimate = False

    @property
    def spent(self) -> int:
        return int(self.tally.evaluations)

    @host_arithmetic()
    def ask(self, most: int | None = None) -> Float[np.ndarray, "count dim"]:
        return super().ask(most)

    @host_arithmetic()
    def tell(
        self,
        values: Float[np.ndarray, "count outputs"],
        tolerance: Tolerance | None,
        must_go_on: bool = False,
        may_fill: Bool[np.ndarray, " count"] | bool = False,
    ) -> None:
        """Take all the values of a round."""
        if values.shape[1] != len(self.tally.least):
            anew = Replication(self.plan, self._key, self._number, self._context, values.shape[1])
            self.state, self.checked = anew.state, anew.checked
            self.tally = anew.tally._replace(evaluations=self.tally.evaluations)
        super().tell(values.astype(self.state.precision), tolerance, must_go_on, may_fill)
        has_estimate = self._closed_round.concludes or bool(self.tally.failed)
        if has_estimate or self._latest is None:
            self._latest, self._has_estimate = None, has_estimate
            self._latest = copy.copy(self)
        self._round += 1

    @host_arithmetic()
    def latest(self) -> tuple[LearningPlan, Outcome] | None:
        """Return the run at its latest estimate. Before any, its first round gives one."""
        if (run := self._latest) is None:
            return None
        if not self._has_estimate:
            run.checked = self.plan.method.conclude(run.state, run.checked, np.inf)
        return self.plan, run.outcome()

    def provisional(
        self, values: Float[np.ndarray, "count outputs"]
    ) -> tuple[LearningPlan, Outcome] | None:
        """Return `latest` as it would be after this round, with any NaN filled in."""
        twin = copy.copy(self)
        twin._ledger = self._ledger.copy()
        twin.tell(values, None, may_fill=True)
        return twin.latest()

    def _lay_out(self) -> Any:
        if (arrays := self._read("design")) is not None:
            return self.plan.method.read_batch(arrays)
        batch = super()._lay_out()
        self._write("design", batch.to_arrays())
        return batch

    def _draw(self, index: np.ndarray) -> Nodes:
        pieces = []
        for number, some in enumerate(np.split(index, range(_PIECE, len(index), _PIECE))):
            if (arrays := self._read(f"points {number}")) is None:
                arrays = dict(zip(_NODES, super()._draw(some), strict=True))
                self._write(f"points {number}", arrays)
            pieces.append(arrays)
        cube, net, place = (np.concatenate([each[name] for each in pieces]) for name in _NODES)
        return Nodes(cube.astype(float), net, place)

    def _conclude(self) -> CheckedEstimate:
        arrays = self._read("estimate")
        # Substitutes may have stood for outputs whose number was not yet known.
        if arrays is not None and len(arrays["mean"]) == len(self.tally.least):
            return CheckedEstimate.from_arrays(arrays)
        checked = self._pooled(super()._conclude())
        self._write("estimate", checked.to_arrays())
        return checked

    def _pooled(self, checked: CheckedEstimate) -> CheckedEstimate:
        """Join any estimate that an older release left."""
        return checked

    def _read(self, kind: str) -> dict[str, np.ndarray] | None:
        if not (data := self._ledger.records.get((self._number, self._round, kind))):
            return None
        with np.load(io.BytesIO(data), allow_pickle=False) as file:
            return dict(file)

    def _write(self, kind: str, arrays: dict[str, Any]) -> None:
        np.savez(file := io.BytesIO(), **arrays)
        self._ledger.record((self._number, self._round, kind), file.getvalue())
