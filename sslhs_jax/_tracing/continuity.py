"""Tables of where each JAX primitive may jump, and of library functions that are continuous.

A step's guards are the numbers whose crossing of a threshold may make it jump. The guard of `a > b`
is a - b, with a threshold at 0. That of `floor(x)` is x, with a threshold at every integer. A step
that no table here names counts as a jump that cannot be followed.
"""

import fnmatch
import re
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .steps import HIGH_LEVEL, Step

MAX_GUARDS = 2**16
"""A limit on memory, since the search for jumps stores every guard at each of its points."""


class Guards(NamedTuple):
    """The values of guards, by their thresholds: 0, or every integer."""

    at_zero: Float[Array, "*rows signs"]
    at_integers: Float[Array, "*rows floors"]

    @staticmethod
    def of(at_zero: Any = (), at_integers: Any = ()) -> "Guards":
        return Guards(*(jnp.asarray(each, float).ravel() for each in (at_zero, at_integers)))

    @staticmethod
    def join(parts: Sequence["Guards"]) -> "Guards":
        return Guards(*map(jnp.concatenate, zip(Guards.of(), *parts, strict=True)))


Rule = Callable[..., Guards]
"""Computes a step's guards from its operands and parameters."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


REARRANGING = _names("""
    broadcast_in_dim broadcast_to concatenate convert_element_type copy device_put dynamic_slice
    dynamic_update_slice gather name optimization_barrier pad reshape rev scatter select_n
    sharding_constraint slice split squeeze stack stage tile transpose unstack
""")
PRODUCTS = _names("abs cbrt div integer_pow mul neg pow rsqrt sqrt square")
SUMS = _names("add add_any sub cumsum dot_general reduce_sum")
CUSTOM_RULES = _names(f"custom_jvp_call custom_vjp_call {HIGH_LEVEL}")

_HOLDING_A_BODY = CUSTOM_RULES | _names("""
    cond custom_linear_solve custom_vmap_call linear_call reduce reduce_window scan scatter-add
    scatter-max scatter-min scatter-mul scatter-sub while
""")
"""These are as continuous as the steps inside them."""
_WITH_A_BRANCH_CUT = _names("""
    acos acosh acospi asin asinh asinpi atan atanh atanpi cbrt log log1p log2 log2p1 pow rsqrt sqrt
""")
"""These are continuous on real numbers only."""
_SMOOTH = _names("""
    bessel_i0e bessel_i1e cholesky cholesky_update complex conj conv_general_dilated cos cosh cospi
    cumlogsumexp cumprod digamma erf erf_inv erfc exp exp2 exp2m1 expm1 fft fma fmuladd igamma
    igamma_grad_a igammac imag lgamma logistic nextafter one_minus_square polygamma polynomial
    ragged_dot_general random_gamma real reduce_prod reduce_window_sum regularized_incomplete_beta
    sin sinh sinpi sslhs_jax_float64 stop_gradient symmetric_product tan tanh tanpi triangular_solve
    tridiagonal_solve zeta
""")
"""`sslhs_jax_float64` is this library's switch to float64, which a surrogate in a model uses."""
UNPLACED_KINKS = _names("reduce_window_max reduce_window_min")
"""These have kinks, and no rule for their guards."""
_CONTINUOUS = REARRANGING | PRODUCTS | SUMS | _HOLDING_A_BODY | _SMOOTH | UNPLACED_KINKS
_CONTINUOUS_RESULT = {"sort": 0, "top_k": 0, "svd": 0, "eigh": 1}
"""The index of the one continuous result. Sorted values are, but indices and vectors are not."""


def _above(left: Array, right: Array, **_: Any) -> Guards:
    return Guards.of(left - right)


def _below(left: Array, right: Array, **_: Any) -> Guards:
    return Guards.of(right - left)


def _at_zero(x: Array, *_: Any, **__: Any) -> Guards:
    return Guards.of(x)


def _pairs(values: Array, axes: Sequence[int]) -> Guards:
    """Return the differences of all pairs along `axes`. An order changes where one of them is 0."""
    count = int(np.prod([values.shape[axis] for axis in axes]))
    if values.size * (count - 1) > 2 * MAX_GUARDS:
        return Guards.of(jnp.zeros(MAX_GUARDS + 1))  # Over the limit, so never evaluated.
    rows = jnp.moveaxis(values, axes, range(len(axes))).reshape(count, -1)
    first, second = np.triu_indices(count, 1)
    return Guards.of(rows[first] - rows[second])


# Each guard's sign is chosen so that `guard > 0` gives a tie the same side as the comparison does.
COMPARISONS: dict[str, Rule] = {
    **dict.fromkeys(["gt", "le", "le_to"], _above),
    **dict.fromkeys(["lt", "ge", "lt_to"], _below),
}
_ORDERS: dict[str, Rule] = {
    "sort": lambda x, *_, dimension, **__: _pairs(x, [dimension]),
    "top_k": lambda x, axis=-1, **_: _pairs(x, [axis]),
}
JUMPS: dict[str, Rule] = {
    **COMPARISONS,
    **_ORDERS,
    "sign": lambda x: Guards.of(jnp.stack([x, -x])),
    "floor": lambda x: Guards.of((), x),
    "ceil": lambda x: Guards.of((), -x),
    "round": lambda x, **_: Guards.of((), x + 0.5),
    "convert_element_type": lambda x, **_: Guards.of((), x),
    "rem": lambda x, y: Guards.of((), x / y),
    **dict.fromkeys(["argmax", "argmin"], lambda x, axes, **_: _pairs(x, axes)),
    **dict.fromkeys(["atan2", "atan2pi"], _at_zero),
}
KINKS: dict[str, Rule] = {
    **_ORDERS,
    "max": _above,
    "min": _above,
    "abs": _at_zero,
    "clamp": lambda low, x, high: Guards.of(jnp.stack([x - low, high - x])),
    **dict.fromkeys(["reduce_max", "reduce_min"], lambda x, axes, **_: _pairs(x, axes)),
    **dict.fromkeys(["cummax", "cummin"], lambda x, axis, **_: _pairs(x, [axis])),
}
"""These are continuous, and their derivatives jump."""
EDGES: dict[str, Rule] = {
    **dict.fromkeys(["log", "log2", "pow", "rsqrt", "sqrt"], _at_zero),
    **dict.fromkeys(["log1p", "log2p1"], lambda x, **_: Guards.of(1 + x)),
    **dict.fromkeys(["acos", "acosh", "asin", "atanh"], lambda x, **_: Guards.of(1 - x**2)),
}
"""These turn NaN at the edge of their domain."""
POLES: dict[str, Rule] = {
    "div": lambda _, x: Guards.of(x),
    "integer_pow": _at_zero,
    "tan": lambda x, **_: Guards.of((), x / np.pi + 0.5),
}
"""These may leap from one infinity to the other."""
EQUALITIES = _names("eq eq_to ne")
BOUNDED = _names("atan erf erfc logistic tanh")
"""These have finite limits at both infinities, so they turn a pole into a jump."""


def is_equality(step: Step) -> bool:
    """Tell whether a step tests equality. A cast to a boolean does, with 0."""
    is_cast = step.name == "convert_element_type" and step.params["new_dtype"] == np.bool_
    return is_cast or step.name in EQUALITIES


def discontinuous_results(step: Step) -> list[Any]:
    """Return the results that may jump while the step's operands vary smoothly."""
    name = step.name
    if name in _CONTINUOUS_RESULT:
        return [each for i, each in enumerate(step.results) if i != _CONTINUOUS_RESULT[name]]
    if name in _WITH_A_BRANCH_CUT:
        return step.results if is_complex(step) else []
    if name == "convert_element_type" and step.params["new_dtype"].kind in "iu":
        return step.results
    is_known = name in _CONTINUOUS or name in KINKS or name == "is_finite" or is_equality(step)
    return [] if is_known else step.results


def is_complex(step: Step) -> bool:
    return any(jnp.issubdtype(each.aval.dtype, jnp.complexfloating) for each in step.operands)


def jump_rule(step: Step) -> Rule | None:
    """Return the rule for a step's guards, or `None` if there is none, as for a multi-key sort."""
    # `signbit` is a cast of the float's bits, of which only the sign is then read.
    if step.callers and step.callers[0].params.get("name") == "signbit":
        return _at_zero
    return None if step.params.get("num_keys", 1) > 1 else JUMPS.get(step.name)


# Library functions that are continuous though their steps may jump. Tracebacks identify them.

_CONTINUOUS_CODE = {
    # These join formulas that agree where they meet, or undo a choice of pivots or signs.
    "jax/_src/lax/other.py": "logaddexp logaddexp2",
    "jax/_src/nn/functions.py": "log1mexp soft_sign sparse_plus squareplus",
    "jax/_src/numpy/lax_numpy.py": "i0",
    "jax/_src/numpy/linalg.py": "det lstsq pinv slogdet:lu solve",
    "jax/_src/numpy/ufuncs.py": "hypot sinc",
    "jax/_src/ops/special.py": "logsumexp",
    "jax/_src/scipy/linalg.py": "det expm solve sqrtm",
    "jax/_src/scipy/special.py": """
        beta betaln dawsn entr erfcinv erfcx expi expn factorial fresnel gamma gammainccinv
        gammaincinv hyp1f1 i0 i1 kl_div log_ndtr logit ndtr ndtri ndtri_exp owens_t poch rel_entr
        spence wofz xlog1py xlogy
    """,
    "jax/_src/third_party/scipy/betaln.py": "*",
    # Solvers compare their own errors, which moves an answer by no more than their tolerance.
    "jax/_src/scipy/sparse/linalg.py": "*",
    "jax/experimental/ode.py": "*",
    "diffrax/_global_interpolation.py": "*._interpret_t *._nan_if_out_of_bounds",
    "diffrax/_integrate.py": "*:eq *:ge *:gt *:le *:lt *:ne",
    "diffrax/_root_finder/*": "*",
    "diffrax/_step_size_controller/*": "*",
    "equinox/_errors.py": "*",
    "equinox/internal/*": "*",
    "lineax/*": "*",
    "optimistix/*": "*",
    # A key is made of inputs that no parameter moves.
    "sslhs_jax/_inputs/built_in.py": "key_of",
}
"""Patterns of files, with their functions. `function:primitive` covers only that primitive, since
the sign of `slogdet` does jump, and so may the `sign` by which Diffrax detects an event."""
_IS_CONTINUOUS = re.compile(
    "|".join(
        fnmatch.translate(f"*/{file}:{function}" + ":*" * (":" not in function))
        for file, functions in _CONTINUOUS_CODE.items()
        for function in functions.split()
    )
)
_LIBRARIES = {"jax", "jaxtyping", "equinox", "diffrax", "lineax", "optimistix"}
_STANDARD_LIBRARY = PurePath(sysconfig.get_path("stdlib"))


def is_known_to_be_continuous(step: Step) -> bool:
    """Tell whether a step belongs to a function in `_CONTINUOUS_CODE`.

    The walk up the traceback stops at the first frame outside JAX. So a user's function that is
    passed to a listed one, such as a vector field, does not count as part of it.
    """
    for frame in _frames(step):
        file, function = PurePath(frame.file_name).as_posix(), frame.function_name.lstrip("_")
        if _IS_CONTINUOUS.match(f"{file}:{function}:{step.name}"):
            return True
        if _library_of(frame) != "jax":
            return False
    return False


def describe(step: Step) -> str:
    """Name the step, the library's function that took it, and the user's line that called that."""
    called = ""
    for frame in _frames(step):
        if PurePath(frame.file_name).parent == _STANDARD_LIBRARY:
            continue  # A library's decorators can put `contextlib` between it and the user.
        if _library_of(frame) is None:
            is_public = called.isidentifier() and called[0] != "_" and called != step.name
            within = f" in `{called}`" * is_public
            return f"`{step.name}`{within}, at {frame.file_name}:{frame.line_num}"
        called = frame.function_name
    return f"`{step.name}`"


def _frames(step: Step) -> Iterator[Any]:
    """Yield the step's traceback from the innermost frame out.

    An equation's own traceback ends where its body was entered, so its callers' must follow.
    """
    for equation in (step.equation, *step.callers):
        traceback = equation.source_info.traceback
        yield from traceback.frames if traceback else ()


def _library_of(frame: Any) -> str | None:
    path = PurePath(frame.file_name)
    return next((part for part in path.parts[::-1] if part in _LIBRARIES), None)
