"""What is left of a run once it has ended."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool

from .._numerics.arrays import namespace
from .._quadrature.failure_record import FailureFlags, FailureRecord
from .._quadrature.record import Record
from .doubts import Doubts, find_doubts
from .plan import CompiledPlan, Conclusion, Plan
from .run import Run, Tally


class Outcome(NamedTuple):
    conclusion: Conclusion
    record: Record
    tally: Tally
    converged: Bool[Array, "*replications"]
    doubts: Doubts
    flags: FailureFlags
    is_indicator: Bool[Array, "*replications"]
    """Whether a limit state ran from exactly 0 to exactly 1, and so may be meant the other way."""


def finish(plan: CompiledPlan[Any], run: Run) -> Outcome:
    conclusion = plan.conclude(run.state, run.rounds, run.varies)
    record = plan.freeze(run.state, run.key, run.rounds, conclusion)
    return outcome_of(plan, conclusion, record, run.tally, run.converged)


def outcome_of(
    plan: Plan, conclusion: Conclusion, record: Record, tally: Tally, converged: Bool[Array, ""]
) -> Outcome:
    """Add the doubts that a run's values raise. The arrays may be NumPy's."""
    concentrated, heavy_tailed = find_doubts(record.sample(), tally)
    is_shaky = conclusion.estimate.inverse_dof >= 1 / plan.rare_event_dof
    doubts = Doubts(concentrated & is_shaky & tally.varies, heavy_tailed & tally.varies)
    is_indicator = plan.is_probability & ((tally.least == 0) & (tally.greatest == 1)).all()
    no_flags = FailureFlags(*[namespace(tally.least).array(False)] * 3)
    flags = record.flags if isinstance(record, FailureRecord) else no_flags
    return Outcome(conclusion, record, tally, converged, doubts, flags, is_indicator)
