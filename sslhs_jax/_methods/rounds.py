"""The parts of a round that are compiled in, and those that are data."""

from collections.abc import Iterable

from jaxtyping import Array, Int

from .method import Round


def numbers_of(round_: Round) -> tuple[int, ...]:
    """These fields are data, so that rounds share their compiled code."""
    return round_.end, round_.budget, int(round_.probes), int(round_.concludes)


def with_numbers(form: Round, numbers: Int[Array, " numbers"]) -> Round:
    end, budget, probes, concludes = numbers[:4]
    probes = form.probes and probes > 0
    return form._replace(end=end, budget=budget, probes=probes, concludes=concludes > 0)


def opening_form(round_: Round, schedule: Iterable[Round]) -> Round:
    """Keep what `lay_out` is compiled for: the step, and whether any round of that step probes."""
    may_probe = any(each.probes for each in schedule if each.step == round_.step)
    return Round(None, None, round_.step, probes=may_probe)


def closing_form(round_: Round) -> Round:
    """Keep what `control` is compiled for."""
    return Round(None, None, trains=round_.trains)
