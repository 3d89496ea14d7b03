"""All that decides a set of runs."""

from typing import Any

import equinox as eqx

from .._arguments import Key
from .._model.integrand import Evaluable
from .plan import Briefing, Plan, Round
from .tolerance import Tolerance


class Job(eqx.Module):
    plan: Plan[Any] = eqx.field(static=True)
    replications: int = eqx.field(static=True)
    integrand: Evaluable
    tolerance: Tolerance | None
    key: Key
    chunk_size: int | None = eqx.field(static=True, default=None)
    briefing: Briefing = eqx.field(default_factory=Briefing)

    def may_stop_after(self, round_: Round) -> bool:
        return self.tolerance is not None and round_.concludes

    def is_reviewed_after(self, round_: Round) -> bool:
        return round_.branches or self.may_stop_after(round_)
