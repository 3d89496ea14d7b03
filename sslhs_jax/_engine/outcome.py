"""What is left of a run once it has ended."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool

from .._methods.protocol import Conclusion, Plan, Record, Verdict
from .doubts import Doubts, find_doubts
from .run import Run, Tally


class Outcome(NamedTuple):
    conclusion: Conclusion
    record: Record
    tally: Tally
    converged: Bool[Array, "*replications"]
    doubts: Doubts
    verdict: Verdict
    is_indicator: Bool[Array, "*replications"]
    """Whether a limit state ran from exactly 0 to exactly 1, and so may be meant the other way."""


def finish(plan: Plan[Any], run: Run) -> Outcome:
    conclusion = plan.conclude(run.state, run.rounds, run.varies)
    strata, kept = plan.keep(run.state, run.rounds)
    record = Record(run.key, run.rounds, strata, kept)
    concentrated, heavy_tailed = find_doubts(plan.sample(record), strata.volume, run.tally)
    is_shaky = conclusion.estimate.inverse_dof >= 1 / plan.rare_event_dof
    doubts = Doubts(concentrated & is_shaky & run.varies, heavy_tailed & run.varies)
    is_indicator = plan.is_probability & ((run.tally.least == 0) & (run.tally.greatest == 1)).all()
    verdict = plan.verdict(run.state)
    return Outcome(conclusion, record, run.tally, run.converged, doubts, verdict, is_indicator)
