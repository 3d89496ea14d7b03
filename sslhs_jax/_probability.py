"""The entry point for failure probabilities."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from ._black_boxes import BlackBox
from ._estimate import carry_out
from ._gradients import AcrossJumps
from ._methods import Probability
from ._methods.request import Request
from ._results.result import Result


def probability(
    limit_state: Callable[..., Any] | BlackBox,
    inputs: Any,
    *,
    key: PRNGKeyArray | int,
    budget: int | float,
    args: PyTree = None,
    replications: int | None = None,
    rtol: PyTree = None,
    atol: PyTree = None,
    min_evaluations: int | float = 0,
    max_rounds: int | None = None,
    reuse: Result | tuple[Any, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    throw: bool = True,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
) -> Result:
    """Estimate the probability that `limit_state(y) <= 0`, however small.

    It is the result's `mean`, which `jax.grad` can differentiate. `result.design_point` is the most
    likely failing point that was seen, and `reliability_index` and `importance_factors` are what
    structural reliability reports. A surrogate finds the boundary, and a last sample of the true
    limit state corrects it, so the estimate is unbiased. The least `budget` is 64. Another
    rounding, as under `vmap`, may lead to other points, and move it by about its standard error.
    The arguments that are not listed here are those of `sj.estimate`.

    Args:
        limit_state: A model that returns one number: a margin, such as strength less load. Its
            values lead the search to failure, so do not pass an indicator.
        max_rounds: The most batches of evaluations, each of which may mean a wait in a queue.
        reuse: An earlier probability, whose density then gets the whole budget. Or `(points,
            values)`, margins that you already have. They train the surrogate, and are in no sum.

    Returns:
        A result whose `mean` is the probability. Its `status` says if that is in doubt.

    Raises:
        NonFiniteError: If the limit state returns NaN where that may matter, and `throw` is set.
        ValueError: For a budget under 64, or over 1,000 inputs.

    >>> result = sj.probability(lambda y: 6 - y[0], [sj.Normal()], key=0, budget=128)
    >>> print(f"{result.mean:.0e}")
    1e-09
    """
    method, gradient = Probability(max_rounds), AcrossJumps()
    request = Request(inputs, key, budget, method, rtol, atol, min_evaluations, replications, reuse)
    return carry_out(
        limit_state, args, request, gradient, checkpoint, progress, throw, devices, chunk_size
    )
