"""What is left of a run once it has ended."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._quadrature.failure_record import FailureFlags, FailureRecord
from .._quadrature.record import Record
from .doubts import Doubts, find_doubts
from .plan import Conclusion, Plan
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


def finish(plan: Plan[Any], run: Run) -> Outcome:
    conclusion = plan.conclude(run.state, run.rounds, run.varies)
    record = plan.freeze(run.state, run.key, run.rounds, conclusion)
    concentrated, heavy_tailed = find_doubts(record.sample(), run.tally)
    is_shaky = conclusion.estimate.inverse_dof >= 1 / plan.rare_event_dof
    doubts = Doubts(concentrated & is_shaky & run.varies, heavy_tailed & run.varies)
    is_indicator = plan.is_probability & ((run.tally.least == 0) & (run.tally.greatest == 1)).all()
    no_flags = FailureFlags(*[jnp.array(False)] * 3)
    flags = record.flags if isinstance(record, FailureRecord) else no_flags
    return Outcome(conclusion, record, run.tally, run.converged, doubts, flags, is_indicator)
