"""The parts of a round that are compiled in, and those that are data."""

from jaxtyping import Array, Int

from .method import Round


def numbers_of(round_: Round) -> tuple[int, ...]:
    """These fields are data, so that rounds share their compiled code."""
    return round_.end, round_.budget, int(round_.probes), int(round_.concludes)


def with_numbers(form: Round, numbers: Int[Array, " numbers"]) -> Round:
    end, budget, probes, concludes = numbers[:4]
    return form._replace(end=end, budget=budget, probes=probes > 0, concludes=concludes > 0)


def opening_form(round_: Round) -> Round:
    """Keep what `lay_out` is compiled for."""
    return Round(None, None, round_.step)


def closing_form(round_: Round) -> Round:
    """Keep what `control` is compiled for."""
    return Round(None, None, trains=round_.trains)
