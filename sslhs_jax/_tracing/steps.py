"""A traced program as plain lists of steps, their evaluator, and what each value depends on.

A step is one equation of a jaxpr. Calls are inlined, and every constant is a variable. So an
analysis meets only steps that compute, and steps with a body, such as a loop or a custom rule.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_CALLS = {"jit", "closed_call", "eval_jaxpr", "composite", "remat2"}
HIGH_LEVEL = "call_hi_primitive"
"""JAX's name for any step that it expands into others only when it compiles."""
_FLAT = {"floor", "ceil", "round", "sign"}  # Piecewise constant, with float results.
_DRAWS = {"random_bits", "threefry2x32", "rng_bit_generator", "random_gamma", "random_poisson"}

Variables = set[Any]


@dataclasses.dataclass(eq=False)
class Step:
    equation: JaxprEqn
    operands: list[Any]
    results: list[Any]
    """The variables that the step writes. Each inlined copy of a function has its own variables."""
    callers: tuple[JaxprEqn, ...]
    """The calls and loops that enclose the step, from the innermost out."""

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def enclosing(self) -> set[str]:
        """The names of the loops, branches and custom rules in whose bodies the step lies."""
        return {each.primitive.name for each in self.callers if not _is_call(each)}

    @functools.cached_property
    def bodies(self) -> list["Body"]:
        """The programs inside the step. For a `while_loop`, the condition comes first."""
        callers = self.equation, *self.callers
        return [inlined(program, callers) for program in _programs_in(self.equation)]

    def __call__(self, operands: Sequence[Any], **new_params: Any) -> list[Any]:
        """Evaluate this step alone."""
        inputs: list[Any] = [Var(each.aval) for each in self.operands]
        equation = self.equation.replace(invars=inputs, params=self.params | new_params)
        alone = Jaxpr([], inputs, equation.outvars, [equation], equation.effects, _no_names())
        return jax.core.eval_jaxpr(alone, [], *operands)


class Body(NamedTuple):
    """A jaxpr with its calls inlined."""

    arguments: list[Any]
    constants: dict[Any, Any]
    steps: list[Step]
    results: list[Any]

    def all_steps(self) -> Iterator[Step]:
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.all_steps()

    def evaluate(
        self, arguments: Sequence[Any], take: Callable[[Step, dict[Any, Any]], list[Any]]
    ) -> list[Any]:
        """Run the steps in order. `take` computes a step's results from all the values so far."""
        values = self.constants | dict(zip(self.arguments, arguments, strict=True))
        for step in self.steps:
            values.update(zip(step.results, take(step, values), strict=True))
        return [values[each] for each in self.results]


def inlined(program: Any, callers: tuple[JaxprEqn, ...] = ()) -> Body:
    """Flatten a jaxpr, with or without constants, into a `Body` with new variables."""
    constants, steps = dict[Any, Any](), list[Step]()

    def constant(kind: Any, value: Any) -> Var:
        constants[variable := Var(kind)] = value
        return variable

    def inline(program: Any, arguments: list[Any], callers: tuple[JaxprEqn, ...]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        own = dict(zip(_parameters(program), arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False):
            own[variable] = constant(variable.aval, value)

        def renamed(atom: Any) -> Any:
            return constant(atom.aval, atom.val) if isinstance(atom, Literal) else own[atom]

        for equation in jaxpr.eqns:
            operands = [*map(renamed, equation.invars)]
            if _is_call(equation):
                results = inline(_programs_in(equation)[0], operands, (equation, *callers))
            else:
                results = [Var(each.aval) for each in equation.outvars]
                steps.append(Step(equation, operands, results, callers))
            own.update(zip(equation.outvars, results, strict=True))
        return [*map(renamed, jaxpr.outvars)]

    arguments = [Var(each.aval) for each in _parameters(program)]
    return Body(arguments, constants, steps, inline(program, arguments, callers))


def is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", np.bool_), jnp.inexact)


def scan_sizes(step: Step) -> tuple[int, int]:
    """Count a scan's constants and its carries. JAX 0.12 holds them in a tree."""
    if "ft_in" in step.params:
        constants, carries, _ = map(len, step.params["ft_in"].unpack())
        return constants, carries
    return step.params["num_consts"], step.params["num_carry"]


def _parameters(program: Any) -> list[Var]:
    """Return a program's arguments. A jaxpr that does not hold its constants takes them first."""
    if hasattr(program, "consts"):
        return getattr(program, "jaxpr", program).invars
    return [*program.constvars, *program.invars]


def _is_call(equation: JaxprEqn) -> bool:
    """Tell whether to inline an equation. A high-level one that may have a custom rule is kept."""
    if equation.primitive.name != HIGH_LEVEL:
        return equation.primitive.name in _CALLS
    is_checkpoint = type(equation.params["_prim"]).__name__.startswith("Remat")
    return is_checkpoint or not any(map(is_inexact, equation.outvars))


def _programs_in(equation: JaxprEqn) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == HIGH_LEVEL:
        expand = functools.partial(primitive.to_lojax, **params)
        return [jax.make_jaxpr(expand)(*(each.aval for each in equation.invars))]
    if primitive.name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    values = (each for a in params.values() for each in (a if isinstance(a, tuple) else [a]))
    return [each for each in values if any(jaxprs_in_params({"": each}))]


@functools.cache
def _no_names() -> Any:
    return jax.make_jaxpr(lambda: None)().jaxpr.debug_info.with_unknown_names()


# What each value of a traced program depends on, found without running it.


class Graph:
    """The data dependencies between a program's variables, those in loops and branches included."""

    def __init__(self, body: Body) -> None:
        self.steps = [*body.all_steps()]
        self.producer = {result: step for step in self.steps for result in step.results}
        self._sources, self._targets = collections.defaultdict(list), collections.defaultdict(list)
        for step in self.steps:
            for source, target in _links(step):
                self._sources[target].append(source)
                self._targets[source].append(target)

    def depending_on(self, start: Iterable[Any]) -> Variables:
        return _reach(start, self._targets.__getitem__)

    def varying_with(self, start: Iterable[Any], stops: Iterable[str] = ()) -> Variables:
        """Return the floats that can vary continuously with `start`.

        A path through an integer, a piecewise constant step, or one of the `stops` does not count.
        """
        stops = _FLAT | set(stops)

        def varies(variable: Any) -> bool:
            producer = self.producer.get(variable)
            return is_inexact(variable) and not (producer and producer.name in stops)

        return _reach(start, lambda variable: filter(varies, self._targets[variable]))

    def upstream_of(self, start: Iterable[Any], passes: Callable[[Step], bool]) -> Variables:
        """Return `start` and what it depends on, through the steps that `passes` allows."""

        def sources(variable: Any) -> list[Any]:
            producer = self.producer.get(variable)
            return self._sources[variable] if producer is None or passes(producer) else []

        return _reach(start, sources)

    def drawn_at(self, point: Any) -> Variables:
        """Return the variables that depend on random draws whose key depends on the point."""
        on_point = self.depending_on([point])
        draws = (result for step in self.steps if step.name in _DRAWS for result in step.results)
        return self.depending_on(on_point.intersection(draws))


def draws_from_a_fixed_key(body: Body, point_index: int) -> bool:
    """Tell whether the program draws random numbers, but its outputs get the same at all points."""
    if not any(step.name in _DRAWS for step in body.all_steps()):
        return False
    return Graph(body).drawn_at(body.arguments[point_index]).isdisjoint(body.results)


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
    operands, results = step.operands, step.results
    refs = [each for each in operands if isinstance(each.aval, jax.ref.AbstractRef)]
    yield from itertools.product(operands, refs)  # A step may write to a mutable array.
    if step.name == "scan":
        (body,), (constants, carries) = step.bodies, scan_sizes(step)
        yield from zip(operands, body.arguments, strict=True)
        yield from zip(body.results[:carries], body.arguments[constants:], strict=False)
        yield from zip(body.results, results, strict=True)
    elif step.name == "while":
        (condition, body), first = step.bodies, step.params["cond_nconsts"]
        carried = body.arguments[step.params["body_nconsts"] :]
        yield from zip(operands[first:], body.arguments, strict=True)
        yield from zip(body.results, carried, strict=True)
        yield from zip(operands[:first] + carried, condition.arguments, strict=True)
        yield from zip(carried, results, strict=True)
        yield from itertools.product(condition.results, results)
    elif step.name == "cond":
        for branch in step.bodies:
            yield from zip(operands[1:], branch.arguments, strict=True)
            yield from zip(branch.results, results, strict=True)
        yield from itertools.product(operands[:1], results)
    else:
        # A custom rule may make any result depend on any operand, whatever its body does.
        yield from itertools.product(operands, results)
        for body in step.bodies:
            is_plain_call = len(step.bodies) == 1 and len(body.arguments) == len(operands)
            link: Any = zip if is_plain_call else itertools.product
            yield from link(operands, body.arguments)
            yield from link(body.results, results)
