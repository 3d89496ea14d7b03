"""The schedules of `sj.Auto`, `sj.probability` and `reuse` that studies of format 2 follow.

Such a file holds points, values and what was learned, but no weights, so only this code can turn it
into a mean. Whatever leads to a point must keep its arithmetic: a rewrite could round a tie the
other way, and then draw points that differ from the saved ones. For that reason the tuned numbers
here are part of the format.

This folder has a few words of its own:

- A lesson is what a run learned between two rounds, as stored in the file's table `lessons`.
- A route is one of the strategies among which `sj.Auto` chose after its pilot.
- A rung is one attempt at a given budget. A run that misses its tolerance goes to a later rung.
"""

from collections.abc import Callable
from typing import Any

from .auto_replay import AutoReplay
from .auto_schedule import plan_auto, plan_reuse
from .probability_replay import ProbabilityReplay, plan_probability
from .replay import OldPlan, Replay

PLANS: dict[str, Callable[..., OldPlan]] = {
    "Auto": plan_auto,
    "Reuse": plan_reuse,
    "Probability": plan_probability,
}
"""The counterpart of `Method._plan` for each method in a file. It takes the file's settings too."""


def replay_of(plans: list[Any], *arguments: Any) -> Replay[Any]:
    return (ProbabilityReplay if plans[0].is_probability else AutoReplay)(plans, *arguments)


def settings_today(method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Translate the settings in a file of format 2 to the arguments of the current method."""
    if method == "Reuse":
        return {"origin": settings["source"], "max_rounds": settings["max_rounds"]}
    return settings if method == "Probability" else {"max_rounds": settings["max_rounds"]}
