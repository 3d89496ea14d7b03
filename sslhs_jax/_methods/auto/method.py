"""The user's choice of `sj.Auto`."""

from typing import Any

import equinox as eqx

from ..protocol import Method, Plan, read_max_rounds
from .plan import AutoPlan
from .reuse import Reuse
from .rungs import plan_rungs

MAX_DIM = 1_000


class Auto(Method):
    """Learn what kind of model this is, and sample it accordingly. It needs no tuning.

    A smooth model has a sparse polynomial taken off it. One with a kink or jump across many inputs
    has its inputs rotated. Strata and nets, as in `sj.Adaptive`, work on what is left.

    Args:
        max_rounds: The most batches of evaluations, each of which may mean a wait in a queue.
            Four keep most of the gain. With a limit, a tolerance cannot stop the run early.

    >>> result = sj.estimate(lambda y: jnp.exp(y.sum() / 5), 5, key=0, budget=512, method=sj.Auto())
    >>> bool(abs(result.mean - (5 * jnp.expm1(0.2)) ** 5) < 4 * result.stderr < 1e-5)
    True
    """

    max_rounds: int | None = eqx.field(static=True, converter=read_max_rounds, default=None)

    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan[Any]:
        if dim > MAX_DIM:
            raise ValueError(
                f"`sj.Auto` takes up to {MAX_DIM:,} inputs, and there are {dim:,}. "
                "Use `sj.Adaptive()`."
            )
        rungs = plan_rungs(budgets, may_stop and self.max_rounds is None)
        if self.max_rounds == 1:
            return Reuse("Auto", terms=1, max_rounds=1, is_reused=False)._plan(dim, budgets)
        return AutoPlan(dim, rungs, self.max_rounds)
