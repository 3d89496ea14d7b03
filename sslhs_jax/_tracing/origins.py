"""Whose code a step came from: a line of the user's, or a function known to be continuous."""

import fnmatch
import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from .steps import Step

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
    "sslhs_jax/_inputs/noise.py": "key_of",
}
"""Files, with their functions. A name after a colon picks out one kind of step, since the sign of
`slogdet` does jump, and so may the `sign` by which Diffrax detects an event."""
_IS_CONTINUOUS = re.compile(
    "|".join(
        fnmatch.translate(f"*/{file}:{function}" + ":*" * (":" not in function))
        for file, functions in _CONTINUOUS_CODE.items()
        for function in functions.split()
    )
)
_LIBRARIES = {"jax", "jaxtyping", "equinox", "diffrax", "lineax", "optimistix"}


def is_known_to_be_continuous(step: Step) -> bool:
    """A function that is passed to one of those, such as a vector field, is not part of it."""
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
        if _library_of(frame) is None:
            is_public = called.isidentifier() and called[0] != "_" and called != step.name
            within = f" in `{called}`" * is_public
            return f"`{step.name}`{within}, at {frame.file_name}:{frame.line_num}"
        called = frame.function_name
    return f"`{step.name}`"


def _frames(step: Step) -> Iterator[Any]:
    """From the innermost out. An equation's own frames end where its body was entered."""
    for equation in (step.equation, *step.callers):
        traceback = equation.source_info.traceback
        yield from traceback.frames if traceback else ()


def _library_of(frame: Any) -> str | None:
    path = PurePath(frame.file_name)
    return next((part for part in path.parts[::-1] if part in _LIBRARIES), None)
