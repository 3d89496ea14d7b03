"""The schedules of `sj.Auto`, `sj.probability` and `reuse` that studies of format 2 follow.

Such a file holds points, values and what was learned, but no weights, so only this code can turn it
into a mean. The arithmetic must stay as it is: a rewrite could round a tie the other way, and then
draw points that differ from the saved ones.

This folder has a few words of its own:

- A lesson is what a run learned between two rounds, as stored in the file's table `lessons`.
- A route is one of the strategies among which `sj.Auto` chose after its pilot.
- A leg is one round of a route.
- A rung is one attempt at a given budget. A run that misses its tolerance goes to a later rung.
"""

import functools
from collections.abc import Callable
from typing import Any

from .._engine.plan import CompiledPlan
from .auto_budget import plan_rungs
from .auto_plan import AutoPlan, plan_reuse
from .probability_plan import plan_probability


def plan_of_format_2(method: str, settings: dict[str, Any]) -> Callable[..., CompiledPlan[Any]]:
    """Return the counterpart of `Method._plan` for a file's method and settings."""
    plans: dict[str, Any] = {
        "Auto": _plan_auto,
        "Reuse": plan_reuse,
        "Probability": plan_probability,
    }
    return functools.partial(plans[method], **settings)


def settings_today(method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Translate the settings in a file of format 2 to the arguments of the current method."""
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
