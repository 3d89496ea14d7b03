"""The entry point."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from ._arguments import MAX_BUDGET, MAX_DIM, MAX_REPLICATIONS, as_key, whole_number
from ._driver import run_replications
from ._method import Method
from ._model import trace_model
from ._result import Result, assemble
from ._sslhs import SSLHS
from ._status import report


def estimate(
    model: Callable[..., Any],
    inputs: int,
    *,
    key: PRNGKeyArray | int,
    budget: int | float,
    args: PyTree = None,
    method: Method = SSLHS(),
    replications: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Result:
    """Estimate the mean of `model` over random inputs.

    Args:
        model: A JAX function or Equinox module of one point of shape `(d,)`. It is called as
            `model(y)`, or as `model(y, args)` when `args` is given.
        inputs: The dimension d of the unit cube.
        key: A JAX key of either style, or an integer seed.
        budget: The most model evaluations that one replication may use.
        args: Any pytree, passed on to the model. New values need no new compilation.
        method: `sj.SSLHS()`, `sj.LatinHypercube()` or `sj.MonteCarlo()`.
        replications: The number of independent runs. Every array of the result gains a leading
            axis of this length. Run i does not depend on how many there are.
        progress: Whether to show a progress bar. There is none inside a JAX transformation.
        throw: Whether NaN or infinity from the model raises `sj.NonFiniteError`. If not, the
            mean of that run is NaN, and `result.status` says why.

    >>> result = sj.estimate(lambda y: y @ y < 1, 2, key=0, budget=10_000)
    >>> bool(abs(result.mean - jnp.pi / 4) < 4 * result.stderr)
    True
    """
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an object such as `sj.SSLHS()`, not {method!r}.")
    dim = whole_number("The dimension `inputs`", inputs, 1, MAX_DIM)
    plan = method._plan(dim, whole_number("`budget`", budget, 1, MAX_BUDGET))
    replicated = replications is not None
    count = whole_number("`replications`", replications, 1, MAX_REPLICATIONS) if replicated else 1
    key = as_key(key)
    program = trace_model(model, args, dim)

    runs = run_replications(plan, program, key, count, progress=progress, stop_at_failure=throw)
    result, diagnosis = assemble(plan, program.code.description, replicated, runs)
    return report(result, diagnosis, throw=throw)
