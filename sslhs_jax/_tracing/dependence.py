"""What each value of a traced program depends on, found without running it."""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from .steps import Body, Step, is_inexact, scan_sizes

_FLAT = {"floor", "ceil", "round", "sign"}
_DRAWS = {"random_bits", "threefry2x32", "rng_bit_generator", "random_gamma", "random_poisson"}

Variables = set[Any]


class Graph:
    """The flow of values between a program's variables, those in loops and branches included."""

    def __init__(self, body: Body) -> None:
        self.steps = [*body.all_steps()]
        self.maker = {answer: step for step in self.steps for answer in step.answers}
        self.around: dict[Step, Step] = {
            inner: step for step in self.steps for each in step.bodies for inner in each.steps
        }
        """The step in whose body each lies, if any."""
        self._sources, self._targets = collections.defaultdict(list), collections.defaultdict(list)
        for step in self.steps:
            for source, target in _links(step):
                self._sources[target].append(source)
                self._targets[source].append(target)

    def depending_on(self, start: Iterable[Any]) -> Variables:
        return _reach(start, self._targets.__getitem__)

    def varying_with(self, start: Iterable[Any], stops: Iterable[str] = ()) -> Variables:
        """Leave out what depends on `start` only in steps, or only through any of the `stops`."""
        stops = _FLAT | set(stops)

        def varies(variable: Any) -> bool:
            maker = self.maker.get(variable)
            return is_inexact(variable) and not (maker and maker.name in stops)

        return _reach(start, lambda variable: filter(varies, self._targets[variable]))

    def behind(self, start: Iterable[Any], passes: Callable[[Step], bool]) -> Variables:
        """Go back from `start` to its sources, through the steps that `passes` allows."""

        def sources(variable: Any) -> list[Any]:
            maker = self.maker.get(variable)
            return self._sources[variable] if maker is None or passes(maker) else []

        return _reach(start, sources)

    def drawn_at(self, point: Any) -> Variables:
        """Return what depends on numbers that are drawn from a key that comes with the point."""
        on_point = self.depending_on([point])
        draws = (answer for step in self.steps if step.name in _DRAWS for answer in step.answers)
        return self.depending_on(on_point.intersection(draws))


def numbers_at_a_point(body: Body, place_of_point: int) -> int:
    """Count the numbers that depend on the point. A loop's body counts once."""
    graph = Graph(body)
    computed = graph.depending_on([body.arguments[place_of_point]]) & graph.maker.keys()
    return sum(getattr(variable.aval, "size", 0) for variable in computed)


def draws_from_a_fixed_key(body: Body, place_of_point: int) -> bool:
    """Tell whether it draws random numbers, and all of them are the same at every point."""
    if not any(step.name in _DRAWS for step in body.all_steps()):
        return False
    return Graph(body).drawn_at(body.arguments[place_of_point]).isdisjoint(body.answers)


def _reach(start: Iterable[Any], neighbours: Callable[[Any], Iterable[Any]]) -> Variables:
    reached = set(start)
    waiting = [*reached]
    while waiting:
        new = set(neighbours(waiting.pop())) - reached
        reached |= new
        waiting += new
    return reached


def _links(step: Step) -> Iterator[tuple[Any, Any]]:
    """Yield pairs of variables, of which the second is computed from the first."""
    operands, answers = step.operands, step.answers
    refs = [each for each in operands if isinstance(each.aval, jax.ref.AbstractRef)]
    yield from _all_to_all(operands, refs)  # A step may write to a mutable array.
    if step.name == "scan":
        (body,), (constants, carries) = step.bodies, scan_sizes(step)
        yield from zip(operands, body.arguments, strict=True)
        yield from zip(body.answers[:carries], body.arguments[constants:], strict=False)
        yield from zip(body.answers, answers, strict=True)
    elif step.name == "while":
        (condition, body), first = step.bodies, step.params["cond_nconsts"]
        carried = body.arguments[step.params["body_nconsts"] :]
        yield from zip(operands[first:], body.arguments, strict=True)
        yield from zip(body.answers, carried, strict=True)
        yield from zip(operands[:first] + carried, condition.arguments, strict=True)
        yield from zip(carried, answers, strict=True)
        yield from ((condition.answers[0], answer) for answer in answers)
    elif step.name == "cond":
        for branch in step.bodies:
            yield from zip(operands[1:], branch.arguments, strict=True)
            yield from zip(branch.answers, answers, strict=True)
        yield from ((operands[0], answer) for answer in answers)
    else:
        # A custom rule may move any answer with any operand, whatever its body does.
        yield from _all_to_all(operands, answers)
        for body in step.bodies:
            is_plain_call = len(step.bodies) == 1 and len(body.arguments) == len(operands)
            link = zip if is_plain_call else _all_to_all
            yield from link(operands, body.arguments)
            yield from link(body.answers, answers)


def _all_to_all(sources: list[Any], targets: list[Any]) -> Iterator[tuple[Any, Any]]:
    return ((source, target) for source in sources for target in targets)
