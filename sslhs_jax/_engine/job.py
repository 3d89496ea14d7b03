"""The description of a set of replications: the plan, the integrand, the tolerance and the key."""

from typing import Generic, TypeVar

import equinox as eqx

from .._arguments import Key
from .._model.integrand import Evaluable
from .learning import Context
from .plan import CompiledRound, Plan
from .tolerance import Tolerance

_Plan = TypeVar("_Plan", bound=Plan)


class Job(eqx.Module, Generic[_Plan]):
    plan: _Plan = eqx.field(static=True)
    replications: int = eqx.field(static=True)
    integrand: Evaluable
    tolerance: Tolerance | None
    key: Key
    chunk_size: int | None = eqx.field(static=True, default=None)
    context: Context | None = None
    """What a method that learns knows beforehand."""


def is_reviewed_after(job: Job, round_: CompiledRound) -> bool:
    """Tell whether the tolerance is checked after this round.

    This is not a method of `Job`, because Equinox takes longer to bind a method than a small round
    takes to run.
    """
    return job.tolerance is not None and round_.concludes
