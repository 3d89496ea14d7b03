"""A Python function as a model."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._arguments import whole_number
from .._tables.reading import read_substitute


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """A model that JAX cannot trace. It is called once for each point, with NumPy arrays.

    Args:
        function: Called as `function(y)`, or as `function(y, args)`, with y of shape `(d,)`, or a
            dict for named inputs. It returns a number, an array, or dicts, lists and tuples of
            them. None, like NaN, marks a failed run.
        vectorized: Whether it takes many points, of shape `(n, d)`, and returns n outputs.
        executor: Any `concurrent.futures.Executor`, on which calls run side by side.
        retries: How often to try a point again after an exception, None, NaN or infinity.
        substitute: The output to use where the model still fails. With `sj.Auto` it may be
            "surrogate", which predicts each from the other runs. The result counts these. Without
            one, or if it is the executor that fails, the run stops with `sj.EvaluationError`.
        batch_size: The most points in a vectorized call. By default a round is one call, or 32
            calls on an executor.
        name: A label for the model, such as its version. A checkpoint of another name is refused.

    >>> import math
    >>> result = sj.estimate(sj.BlackBox(lambda y: math.erf(y[0])), 1, key=0, budget=500)
    >>> print(f"{result.mean:.2f}")
    0.49
    """

    function: Callable[..., Any]
    vectorized: bool = False
    executor: Executor | None = None
    _: dataclasses.KW_ONLY
    retries: int = 0
    substitute: Any = None
    batch_size: int | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"`function` must be callable, not {self.function!r}.")
        if not isinstance(self.vectorized, bool | np.bool_):
            raise TypeError(f"`vectorized` must be True or False, not {self.vectorized!r}.")
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                f"`executor` must be a `concurrent.futures.Executor`, not {self.executor!r}. "
                "With Dask, pass `client.get_executor()`."
            )
        if not isinstance(self.name, str | None):
            raise TypeError(f"`name` must be a string, not {self.name!r}.")
        whole_number("`retries`", self.retries, 0, 1_000)
        if self.batch_size is not None:
            whole_number("`batch_size`", self.batch_size, 1, 10**9)
        if self.substitute is not None:
            read_substitute(self.substitute, None)
