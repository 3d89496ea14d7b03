"""The schedules that `sj.Auto` and `reuse` had in format 2, without their learners.

A file holds what was learned, but no weights, so only these turn it into a mean. Their arithmetic
must stay as it is: a rewrite could round a tie the other way, and part from the saved points.
"""

import functools
from collections.abc import Callable
from typing import Any

from ..._methods.protocol import Plan
from .plan import AutoPlan
from .reuse import plan_reuse
from .rungs import plan_rungs


def plan_of_format_2(method: str, settings: dict[str, Any]) -> Callable[..., Plan[Any]]:
    return functools.partial(_plan_auto if method == "Auto" else plan_reuse, **settings)


def settings_today(method: str, settings: dict[str, Any]) -> dict[str, Any]:
    origin = {"origin": settings["source"]} if method == "Reuse" else {}
    return origin | {"max_rounds": settings["max_rounds"]}


def _plan_auto(
    dim: int, budgets: tuple[int, ...], *, may_stop: bool, max_rounds: int | None
) -> Plan[Any]:
    rungs = plan_rungs(budgets, may_stop and max_rounds is None)
    if max_rounds == 1:
        return plan_reuse(dim, budgets, source="Auto", terms=1, max_rounds=1, is_reused=False)
    return AutoPlan(dim, rungs, max_rounds)
