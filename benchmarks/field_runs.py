"""Runs of the library and of its peers on the field's problems. Each is kept on disk."""

import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean, qmc

import sslhs_jax as sj

from . import outside
from .field import PROBLEMS, Problem, exact_mean
from .fresh import FRESH
from .measuring import _seed, kept
from .reporting import MOST_GAIN, figure
from .rough import ROUGH

METHODS = {
    "Auto": sj.Auto(),
    "Auto, biased": sj.Auto(unbiased=False),
    "Adaptive": sj.Adaptive(),
    **{f"Auto, {rounds} rounds": sj.Auto(rounds) for rounds in (2, 3, 4)},
}

_EVALUATIONS_A_CALL = 2**21  # Up to here, problems of one dimension share their compiled rounds.
_NETS, _LONGEST_NET = 128, 2**13
_REFERENCE_NETS, _REFERENCE_SIZE = 8, 2**17


def problem_of(name: str) -> Problem:
    return outside.load(name) if name in outside.OUTSIDE else (PROBLEMS | ROUGH | FRESH)[name]


@kept
def of_method(method: str, name: str, budget: int, runs: int, **options: Any) -> dict[str, Any]:
    return summarised(results_of(method, name, budget, runs, **options))


def results_of(
    method: str, name: str, budget: int, runs: int, first: int = 0, **options: Any
) -> list[sj.Result]:
    problem, each = problem_of(name), min(runs, _EVALUATIONS_A_CALL // budget)
    options |= {"budget": budget, "method": METHODS[method], "replications": each}
    return [
        sj.estimate(problem.model, problem.inputs, key=_seed(name, budget, call), **options)
        for call in range(first, first + runs // each)
    ]


def summarised(results: list[sj.Result]) -> dict[str, Any]:
    fields = {
        "means": [result.mean for result in results],
        "errors": [result.stderr for result in results],
        "reaches": [result.interval()[1] - result.mean for result in results],
        "flagged": [result.status != sj.Status.OK for result in results],
        "evaluations": [result.evaluations for result in results],
    }
    return {key: np.concatenate(parts).tolist() for key, parts in fields.items()}


def squared_error(runs: dict[str, Any], exact: float | None) -> float:
    means = np.array(runs["means"])
    return float(means.var(ddof=1) if exact is None else np.mean((means - exact) ** 2))


def holds(runs: dict[str, Any], exact: float | None) -> np.ndarray:
    means = np.array(runs["means"])
    return abs(means - (means.mean() if exact is None else exact)) <= runs["reaches"]


def coverage(runs: dict[str, Any], exact: float | None) -> float:
    return float(holds(runs, exact).mean())


def net(dim: int, size: int, rng: Any) -> np.ndarray:
    return qmc.Sobol(dim, bits=53, rng=rng).random(size).clip(1e-15, 1 - 1e-15)


@kept
def of_nets(name: str) -> dict[str, float]:
    """SciPy's scrambled Sobol points: the variance of one net by its size, and a sharp mean."""
    problem, rng = problem_of(name), np.random.default_rng(_seed(name))

    def values(count: int, size: int) -> np.ndarray:
        return np.array(
            [problem.on_cube(net(len(problem.inputs), size, rng)) for _ in range(count)], float
        )

    short, long = values(_NETS, _LONGEST_NET), values(_REFERENCE_NETS, _REFERENCE_SIZE)
    found = {}
    for size in (2**bits for bits in range(1, 17)):  # Each aligned part of a net is a net.
        found[str(size)] = (
            (short if size <= _LONGEST_NET else long).reshape(-1, size).mean(1).var(ddof=1)
        )
    means = long.mean(1)
    return found | {"mean": means.mean(), "error": means.std(ddof=1) / len(means) ** 0.5}


def eight_nets(name: str, budget: int) -> float:
    return of_nets(name)[str(budget // 8)] / 8


def mean_gain(gains: Any) -> str:
    return figure(gmean(np.minimum(gains, MOST_GAIN)))


def true_mean(name: str) -> tuple[float, float]:
    """Return it with its own error."""
    exact, nets = exact_mean(name), of_nets(name)
    return (nets["mean"], nets["error"]) if exact is None else (exact, 1e-14 * abs(exact))


def on_all_cores(work: Callable[..., Any], batches: Iterable[list[tuple]]) -> None:
    """Fill the cache, with one process on each core. The jobs of a batch share compiled code."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in (available := sorted(os.sched_getaffinity(0))):
        cores.put(core)
    with ProcessPoolExecutor(len(available), context, _take_a_core, (cores,)) as pool:
        for future in [pool.submit(_do_batch, work, batch) for batch in batches]:
            future.result()


def _take_a_core(cores: Any) -> None:
    os.sched_setaffinity(0, {cores.get()})


def _do_batch(work: Callable[..., Any], batch: list[tuple]) -> None:
    for job in batch:
        work(*job)
        print(*(getattr(part, "__name__", part) for part in job), flush=True)
    jax.clear_caches()
