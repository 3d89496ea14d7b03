"""The work that is timed on a device: many replications, the paper's study, and a training step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sslhs_jax as sj

from ..measuring import peak_bytes, seconds
from ..peers import plain_jax

PLAIN = "plain Monte Carlo in JAX"
PAPER_BUDGETS = tuple(50 * levels * (levels + 1) // 2 for levels in (6, 20, 63))
PAPER_METHODS = (sj.SSLHS(), sj.LatinHypercube(), sj.MonteCarlo())
WIDTHS = (8, 64, 64, 1)
WARM_CALLS, WARM_SECONDS = 20, 1.0  # Warm calls go on until they reach either of these.


class Timing(NamedTuple):
    compile: float
    warm: float
    evaluations: float
    peak_bytes: int

    @property
    def rate(self) -> float:
        return self.evaluations / self.warm


def timed(work: Callable[[], tuple[Any, Any]]) -> Timing:
    """`work` returns its answers, and the evaluations that they took."""
    counts = []

    def once() -> Any:
        answers, evaluations = work()
        counts.append(evaluations)
        return answers

    first, warm = seconds(once), [seconds(once)]
    while len(warm) < WARM_CALLS and sum(warm) < WARM_SECONDS:
        warm.append(seconds(once))
    middle, evaluations = float(np.median(warm)), np.sum(np.asarray(counts[0]), dtype=float)
    return Timing(max(first - middle, 0), middle, float(evaluations), peak_bytes())


def replications(method: str, runs: int, budget: int) -> Timing:
    problem = sj.problems.P2(dim=2)
    if method == PLAIN:
        return timed(lambda: (plain_jax.floor(problem, 2, budget, runs, 0), runs * budget))

    def work() -> tuple[Any, Any]:
        options = {"budget": budget, "replications": runs, "method": getattr(sj, method)()}
        result = sj.estimate(problem, 2, key=0, **options)
        return result.mean, result.evaluations

    return timed(work)


def paper_study(is_small: bool) -> Timing:
    """Run the 12 cases at 6, 20 and 63 levels, with both baselines, 100 times each.

    The cases of one dimension are branches of one model, so that they share a compilation.
    """
    cases = [*sj.problems.paper_cases().values()]
    by_dim = {case.dim: [each for each in cases if each.dim == case.dim] for case in cases}
    dims, budgets = ([2], PAPER_BUDGETS[:1]) if is_small else (by_dim, PAPER_BUDGETS)
    calls = [
        functools.partial(
            sj.estimate,
            functools.partial(_branch, by_dim[dim]),
            dim,
            args=np.int32(number),
            budget=budget,
            method=method,
        )
        for dim in dims
        for number in range(len(by_dim[dim]))
        for budget in budgets
        for method in PAPER_METHODS
    ]

    def work() -> tuple[Any, Any]:
        results = (call(key=key, replications=100) for key, call in enumerate(calls))
        return tuple(zip(*((each.mean, each.evaluations) for each in results), strict=True))

    return timed(work)


def _branch(cases: list[Any], y: Any, number: Any) -> Any:
    return jax.lax.switch(number, [lambda y, case=case: case(y) for case in cases], y)


def training_step(is_small: bool) -> Timing:
    """Take one step of gradient descent on a network's mean squared error, under `jit`."""
    budget, rng = 1_024 if is_small else 65_536, np.random.default_rng(0)
    shapes = zip(WIDTHS[1:], WIDTHS[:-1], strict=True)
    start = [jnp.asarray(rng.normal(size=shape) / shape[1] ** 0.5, float) for shape in shapes]

    def loss(y: Any, layers: Any) -> Any:
        hidden = y
        for layer in layers[:-1]:
            hidden = jnp.tanh(layer @ hidden)
        return ((layers[-1] @ hidden)[0] - jnp.sin(y.sum())) ** 2

    def risk(layers: Any, key: Any) -> Any:
        options = {"budget": budget, "method": sj.Sobol(), "throw": False}
        return sj.estimate(loss, WIDTHS[0], key=key, args=layers, **options).mean

    @jax.jit
    def step(layers: Any, key: Any) -> Any:
        slopes = jax.grad(risk)(layers, key)
        return [layer - 0.01 * slope for layer, slope in zip(layers, slopes, strict=True)]

    return timed(lambda: (step(start, 0), budget))


WORKLOADS = {"training": training_step, "paper": paper_study}
