"""The schedules that `sj.Auto`, `sj.probability` and `reuse` had in format 2.

A file holds what was learned, but no weights, so only these turn it into a mean. Their arithmetic
must stay as it is: a rewrite could round a tie the other way, and part from the saved points.
"""

import functools
from collections.abc import Callable
from typing import Any

from .._engine.plan import CompiledPlan
from .auto_budget import plan_rungs
from .auto_plan import AutoPlan, plan_reuse
from .probability_plan import plan_probability


def plan_of_format_2(method: str, settings: dict[str, Any]) -> Callable[..., CompiledPlan[Any]]:
    plans: dict[str, Any] = {
        "Auto": _plan_auto,
        "Reuse": plan_reuse,
        "Probability": plan_probability,
    }
    return functools.partial(plans[method], **settings)


def settings_today(method: str, settings: dict[str, Any]) -> dict[str, Any]:
    if method == "Reuse":
        return {"origin": settings["source"], "max_rounds": settings["max_rounds"]}
    return settings if method == "Probability" else {"max_rounds": settings["max_rounds"]}


def _plan_auto(
    dim: int, budgets: tuple[int, ...], *, may_stop: bool, max_rounds: int | None
) -> CompiledPlan[Any]:
    rungs = plan_rungs(budgets, may_stop and max_rounds is None)
    if max_rounds == 1:
        return plan_reuse(dim, budgets, source="Auto", terms=1, max_rounds=1, is_reused=False)
    return AutoPlan(dim, rungs, max_rounds)
