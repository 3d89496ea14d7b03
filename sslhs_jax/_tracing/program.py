"""A user's function as a traced program, whose numbers are explicit parameters.

The function is traced at every call, so it sees the current values of its globals and closures.
Compiled code depends on the program's steps alone, and serves any values of its arguments, weights
and constants.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, Float, PyTree

from .._workarounds.meshes import on_this_mesh, without_a_mesh
from .._workarounds.staging import all_equations, without_inner_refs
from .continuity import COMPARISONS
from .fingerprint import fingerprint
from .steps import Graph, inlined

_MAX_SCALARS = 256  # More parameters would slow the compilation, so further floats stay literals.
_MOST_NUMBERS = 2**16  # The checksum reads this many of an array. A random draw shows in those.

PointFunction = Callable[[Any, Float[Array, " dim"]], tuple[Float[Array, " size"], Hashable]]
"""Takes the user's objects and a point. Returns a vector, and a static description of it."""


class Identity:
    """The one object that stands for all traces with the same fingerprint.

    It also keeps a checksum of the constants in the last of those traces.
    """

    def __init__(self) -> None:
        self._last_checksum: int | None = None

    def check(self, traced: ClosedJaxpr, trace_again: Callable[[], ClosedJaxpr]) -> None:
        """Refuse a function that draws random numbers outside JAX, since tracing freezes one draw.

        Constants that match the last trace's were not drawn. Otherwise trace again, and compare.
        """
        checksum = _checksum(traced)
        if checksum != self._last_checksum:
            second = _checksum(trace_again())
            # The first call may differ by filling a cache, so a third decides.
            if second != checksum and second != _checksum(trace_again()):
                raise TypeError(
                    "The model holds other numbers each time it is called, as when it draws random "
                    "numbers outside JAX. Compilation would freeze one draw, and the mean would be "
                    "wrong. Draw with JAX from the key of an `sj.Noise()` input, or pass "
                    "`sj.BlackBox(model)`, which draws afresh at every point."
                )
        self._last_checksum = checksum


def _checksum(traced: ClosedJaxpr) -> int:
    operands = (each for step in all_equations(traced.jaxpr) for each in step.invars)
    literals = (each.val for each in operands if isinstance(each, Literal))
    checksum = 0
    for value in (*traced.consts, *literals):
        if _is_readable(value):
            checksum = zlib.crc32(np.asarray(value).flat[:_MOST_NUMBERS].tobytes(), checksum)
    return checksum


def _is_readable(value: Any) -> bool:
    if not isinstance(value, jax.Array):
        return True
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    return not (isinstance(value, jax.core.Tracer) or is_key or value.size > _MOST_NUMBERS)


@dataclasses.dataclass(frozen=True)
class Code:
    """A jaxpr from arrays, a point and scalars to a vector. Equal ones share a compilation."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    description: Any
    identity: Identity
    """It is compared in place of the jaxpr, which is quicker than comparing fingerprints."""


class Program(eqx.Module):
    code: Code = eqx.field(static=True)
    scalars: Float[Array, " scalars"]
    """The floats in the function's text, or that it read from Python variables."""
    arrays: list[Array]
    """The arrays that the function closes over, then those among its arguments."""

    def __call__(self, point: Float[Array, " dim"]) -> Float[Array, " size"]:
        jaxpr = on_this_mesh(self.code.jaxpr)
        return jax.core.eval_jaxpr(jaxpr, [], *self.arrays, point, *self.scalars)[0]

    @property
    def work(self) -> int:
        """How many numbers the program computes for each point, which bounds a batch's memory.

        A loop's body counts once.
        """
        return _work(self.code, len(self.arrays))


@functools.lru_cache(maxsize=512)
def _work(code: Code, point_index: int) -> int:
    body = inlined(code.jaxpr)
    graph = Graph(body)
    computed = graph.depending_on([body.arguments[point_index]]) & graph.producer.keys()
    return sum(getattr(variable.aval, "size", 0) for variable in computed)


def trace(function: PointFunction, objects: PyTree, dim: int) -> Program:
    """Trace `function(objects, point)`.

    Python numbers among the objects become parameters too, unless the function needs their
    values, say as a loop count or a flag.
    """
    *attempts, last_attempt = (bool, int, float, complex), (float, complex), ()
    for traced_types in attempts:
        try:
            return _trace(function, objects, dim, traced_types)
        except (TypeError, IndexError, ValueError, OverflowError):
            continue  # If the fault lies elsewhere, the last attempt meets it again.
    return _trace(function, objects, dim, last_attempt)


def with_derivative_rules(tree: PyTree) -> PyTree:
    """Make the programs in `tree` unequal to any whose custom derivative rules differ."""

    def is_program(node: Any) -> bool:
        return isinstance(node, Program)

    def renamed(program: Program) -> Program:
        identity = _identity(fingerprint(program.code.jaxpr, with_rules=True))
        code = dataclasses.replace(program.code, identity=identity)
        return dataclasses.replace(program, code=code)

    return jax.tree.map(lambda n: renamed(n) if is_program(n) else n, tree, is_leaf=is_program)


def _trace(
    function: PointFunction, objects: PyTree, dim: int, traced_types: tuple[type, ...]
) -> Program:
    def is_parameter(leaf: Any) -> bool:
        if eqx.is_array(leaf):
            return leaf.dtype.kind not in "OSUM" if hasattr(leaf.dtype, "kind") else True
        return type(leaf) in traced_types

    dynamic, static = eqx.partition(objects, is_parameter)
    leaves, tree = jax.tree.flatten(dynamic)
    # An array stays the same object, by which a derivative finds the leaves of `args` again.
    arguments = [leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf) for leaf in leaves]
    point = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
    descriptions = []

    def trace_afresh() -> ClosedJaxpr:
        def flat_function(arguments: list[Array], point: Array) -> Array:  # New, so not cached.
            rebuilt = eqx.combine(jax.tree.unflatten(tree, arguments), static)
            vector, description = function(rebuilt, point)
            descriptions.append(description)
            return vector

        # A batch makes `matrix @ point` a product of matrices, which a GPU would round to TF32.
        precision = jax.config.values["jax_default_matmul_precision"] or "highest"
        with jax.default_matmul_precision(precision):
            traced = jax.make_jaxpr(flat_function)(arguments, point)
        _refuse_outer_refs(traced)
        return without_a_mesh(without_inner_refs(traced))

    traced = trace_afresh()
    jaxpr, scalars = _lift_scalars(traced.jaxpr, point.dtype)
    code = Code(jaxpr, descriptions[0], _identity(fingerprint(jaxpr)))
    code.identity.check(traced, trace_afresh)
    return Program(code, jnp.asarray(scalars), [*map(jnp.asarray, traced.consts), *arguments])


def _refuse_outer_refs(traced: ClosedJaxpr) -> None:
    """Points are evaluated in batches, in no fixed order and some twice, so cannot share state."""
    if any(isinstance(each.aval, jax.ref.AbstractRef) for each in traced.jaxpr.constvars):
        raise TypeError(
            "The model or a distribution uses a mutable `jax.new_ref` that was made outside it. "
            "Read the ref before the call, and use its value, as in `args=ref[...]`. To collect "
            "numbers from the model, return them as outputs."
        )


@functools.lru_cache(maxsize=512)
def _identity(fingerprint: Hashable) -> Identity:
    return Identity()


def _lift_scalars(jaxpr: Jaxpr, dtype: Any) -> tuple[Jaxpr, Float[np.ndarray, " scalars"]]:
    """Turn a program's constants into its first arguments, and its floats into its last."""
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or len(lifted) == _MAX_SCALARS:
            return atom
        if np.ndim(atom.val) or getattr(atom.aval, "dtype", None) != dtype:
            return atom
        lifted[variable := Var(atom.aval)] = atom.val
        return variable

    def lift_operands(step: JaxprEqn) -> JaxprEqn:
        if step.primitive is jax.lax.pow_p:  # XLA has much faster code for some known exponents.
            return step.replace(invars=[lift(step.invars[0]), step.invars[1]])
        # `jumps._is_seam` needs to see the literal zeros in a comparison and in its `where`.
        keeps_zeros = step.primitive.name in COMPARISONS or step.params.get("name") == "_where"
        operands = (a if keeps_zeros and _is_zero(a) else lift(a) for a in step.invars)
        return step.replace(invars=[*operands])

    steps = [*map(lift_operands, jaxpr.eqns)]
    names = jaxpr.debug_info.with_unknown_names()
    arguments = [*jaxpr.constvars, *jaxpr.invars, *lifted]
    jaxpr = Jaxpr([], arguments, jaxpr.outvars, steps, jaxpr.effects, names)
    return jaxpr, np.array([*lifted.values()], dtype)


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, Literal) and not np.any(atom.val)
