"""Run code that knows nothing of meshes on arrays that live on one.

JAX 0.10 writes into an array's type how it is sharded, and inside `shard_map` along which axes it
varies. A loop's carry, or a scatter, must then agree in type with the constants that start it. A
"plain" type has neither annotation.

`with_plain_types` makes a function's arguments plain on the way in, and restores the types on the
way out. A user's model may close over arrays on a mesh, whose types cannot be changed before it is
traced. So `without_a_mesh` rewrites the traced program instead.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend import linear_util
from jax.extend.core import (
    ClosedJaxpr,
    DropVar,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    new_jaxpr_eqn,
)
from jax.interpreters import ad, batching, mlir
from jax.sharding import (
    AbstractMesh,
    ManualAxisType,
    NamedSharding,
    PartitionSpec,
    auto_axes,
    get_abstract_mesh,
    use_abstract_mesh,
)
from jaxtyping import Array, PyTree

from .staging import holds_tracer, is_staged

_Function = TypeVar("_Function", bound=Callable[..., Any])

_NO_MESH = AbstractMesh((), ())
_CASTS = {"pvary", "reshard", "sharding_constraint"}
"""Primitives that change only an array's sharding or type. A plain program drops them."""
_LAZY_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk"}
"""Parameters that hold a custom derivative rule, which JAX traces only when it is needed."""


def with_plain_types(function: _Function) -> _Function:
    """Let `function` take arrays on a mesh as arguments. It must not close over any such array.

    Outside a transformation the arrays are gathered first, so that the function is free to use the
    devices in its own way.
    """
    staged = eqx.filter_jit(functools.partial(_in_a_transformation, function))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _mesh_of(arguments).empty:
            return function(*arguments)
        with contextlib.ExitStack() as context:
            if is_staged() or holds_tracer(arguments) or not _leave_the_mesh(context):
                return staged(arguments)
            arrays, others = eqx.partition(arguments, eqx.is_array)
            return function(*eqx.combine(jax.device_put(jax.device_get(arrays)), others))

    return call  # type: ignore[return-value]


def _leave_the_mesh(context: contextlib.ExitStack) -> bool:
    """Try to unset the current mesh. Under `vmap` that fails, even where nothing is batched."""
    with contextlib.suppress(ValueError), jax.core.eval_context():
        context.enter_context(jax.set_mesh(None))
        return True
    return False


def _mesh_of(tree: PyTree) -> AbstractMesh:
    mesh = get_abstract_mesh()
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays if mesh.empty)
    return next((each for each in meshes if not each.empty), mesh)


def _in_a_transformation(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    mesh, (arrays, others) = _mesh_of(arguments), eqx.partition(arguments, eqx.is_array)
    varying = frozenset[Any]().union(*map(_varying_axes, jax.tree.leaves(arrays)))

    def made_plain(array: Array) -> Array:
        # In reverse mode, this cast is what sums a shared parameter's gradient over the devices.
        array = jax.lax.pcast(array, tuple(varying - _varying_axes(array)), to="varying")
        return _retype.bind(array, varying=frozenset())

    def on_plain(arrays: PyTree) -> Any:
        if not varying:
            return function(*eqx.combine(arrays, others))
        answer = function(*eqx.combine(jax.tree.map(made_plain, arrays), others))
        return jax.tree.map(functools.partial(_retype.bind, varying=varying), answer)

    if not mesh.explicit_axes:
        return on_plain(arrays)
    whole = NamedSharding(mesh, PartitionSpec())
    return auto_axes(on_plain, axes=mesh.explicit_axes, out_sharding=whole)(arrays)


def _varying_axes(array: Array) -> frozenset[Any]:
    return frozenset(jax.typeof(array).mat.varying)


def _retyped(aval: Any, *, varying: frozenset[Any]) -> Any:
    sharding = aval.sharding.update(mesh=get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=varying))


def _transpose(cotangent: Any, operand: Any, *, varying: frozenset[Any]) -> list[Any]:
    return [_retype.bind(ad.instantiate_zeros(cotangent), varying=operand.aval.mat.varying)]


# Each device runs the same code whatever the type says, as long as that code has no collective.
_retype = Primitive("sslhs_jax_retype")
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, array, varying: [array])
batching.defvectorized(_retype)
ad.deflinear2(_retype, _transpose)


def without_a_mesh(program: ClosedJaxpr) -> ClosedJaxpr:
    """Give plain types to a program that was traced on a mesh."""
    avals = (each.aval for each in (*program.jaxpr.constvars, *program.jaxpr.invars))
    meshes = (aval.sharding.mesh for aval in avals if isinstance(aval, jax.core.ShapedArray))
    if all(mesh.empty for mesh in (get_abstract_mesh(), *meshes)):
        return program
    return _plain(_NO_MESH, program)


def on_this_mesh(jaxpr: Jaxpr) -> Jaxpr:
    """Give a plain program the current mesh, which a `vmap` along one of the mesh's axes needs."""
    mesh = get_abstract_mesh()
    return _plain_jaxpr(mesh, jaxpr) if mesh.auto_axes else jaxpr


def _plain(mesh: AbstractMesh, value: Any) -> Any:
    if isinstance(value, Jaxpr):
        return _plain_jaxpr(mesh, value)
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_plain_jaxpr(mesh, value.jaxpr), value.consts)
    if isinstance(value, jax.core.ShapedArray):
        whole = None if mesh.empty else NamedSharding(mesh, PartitionSpec(*[None] * value.ndim))
        return jax.core.ShapedArray(value.shape, value.dtype, value.weak_type, sharding=whole)
    if type(value) is tuple:
        return tuple(_plain(mesh, each) for each in value)
    return None if isinstance(value, NamedSharding) else value


def _plain_jaxpr(mesh: AbstractMesh, jaxpr: Jaxpr) -> Jaxpr:
    renamed: dict[Var, Any] = {}

    def plain(atom: Any) -> Any:
        aval = _plain(mesh, atom.aval)
        if isinstance(atom, Literal):
            return Literal(atom.val, aval)
        return DropVar(aval) if isinstance(atom, DropVar) else renamed.setdefault(atom, Var(aval))

    steps = []
    for step in jaxpr.eqns:
        operands = [*map(plain, step.invars)]
        if step.primitive.name in _CASTS:
            renamed.update(zip(step.outvars, operands, strict=True))
        else:
            steps.append(_plain_step(mesh, step, operands, [*map(plain, step.outvars)]))
    constants, arguments, answers = (
        [*map(plain, each)] for each in (jaxpr.constvars, jaxpr.invars, jaxpr.outvars)
    )
    plain_ = jaxpr.replace(constvars=constants, invars=arguments, outvars=answers, eqns=steps)
    # In JAX 0.12, every jaxpr holds its constants.
    return ClosedJaxpr(plain_, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else plain_


def _plain_step(mesh: AbstractMesh, step: JaxprEqn, operands: Any, answers: Any) -> JaxprEqn:
    if step.primitive.name == "shard_map" or step.primitive.name.startswith(("psum", "all_")):
        raise TypeError(
            "The model exchanges data between devices, but its points are evaluated apart. Do that "
            "before the call, and pass the outcome in `args`."
        )

    def parameter(name: str, value: Any) -> Any:
        if name in _LAZY_RULES:
            traced = functools.partial(_plain_rule, mesh, step, value)
            return linear_util.wrap_init(traced, debug_info=value.debug_info)
        return _plain(mesh, value)

    parameters = {name: parameter(name, value) for name, value in step.params.items()}
    with use_abstract_mesh(mesh):  # A step remembers the mesh that it was made on.
        return new_jaxpr_eqn(
            operands, answers, step.primitive, parameters, step.effects, step.source_info
        )


def _plain_rule(mesh: AbstractMesh, step: JaxprEqn, rule: Any, *zeros: bool) -> tuple[Any, ...]:
    with step.ctx.manager:
        jaxpr, *others = rule.call_wrapped(*zeros)
    return _plain_jaxpr(mesh, jaxpr), *others
