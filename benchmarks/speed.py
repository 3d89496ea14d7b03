"""Time the library beside the NumPy baseline, and its first call at several numbers of levels."""

import functools

import jax

import sslhs_jax as sj

from . import numpy_baseline
from .reporting import machine, publish, seconds, table

REPLICATIONS, LEVELS, REPEATS = 256, 63, 3


def budget_of(levels: int) -> int:
    return 50 * levels * (levels + 1) // 2


def library(problem: sj.problems.P2, levels: int, replications: int) -> sj.Result:
    budget = budget_of(levels)
    return sj.estimate(problem, problem.dim, key=0, budget=budget, replications=replications)


def baseline(problem: sj.problems.P2, batch: int) -> None:
    for seed in range(REPLICATIONS // batch):
        numpy_baseline.estimate(problem, problem.dim, LEVELS, batch, seed)


def warm_row(problem: sj.problems.P2) -> list[str]:
    ours = functools.partial(library, problem, LEVELS, REPLICATIONS)
    seconds(ours)
    # NumPy gets the better of one batch, and batches small enough to stay in the cache.
    contenders = [ours, *(functools.partial(baseline, problem, n) for n in (REPLICATIONS, 8))]
    rounds = [[seconds(work) for work in contenders] for _ in range(REPEATS)]
    time, *numpy_times = map(min, zip(*rounds, strict=True))
    samples = REPLICATIONS * budget_of(LEVELS)
    return [
        str(problem.dim),
        f"{time / samples * 1e9:.0f}",
        *(f"{numpy_time / samples * 1e9:.0f}" for numpy_time in numpy_times),
        f"{min(numpy_times) / time:.1f}",
    ]


def compile_seconds(problem: sj.problems.P2, levels: int, replications: int) -> float:
    """Add up what JAX reports for tracing, lowering and compiling during a first call."""
    durations = []

    def listen(event: str, duration: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            durations.append(duration)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    library(problem, levels, replications)
    jax.monitoring.unregister_event_duration_listener(listen)
    return sum(durations)


def main() -> None:
    problems = [sj.problems.P2(dim=dim) for dim in (2, 10)]
    header = ["d", "sslhs_jax", "NumPy, one batch", "NumPy, batches of 8", "times as fast"]
    warm = table(header, [warm_row(problem) for problem in problems])
    publish("performance.md", "warm", f"{warm}\n\n{machine()}")

    sizes = [(6, REPLICATIONS), (LEVELS, REPLICATIONS), (LEVELS, 1), (630, 1)]
    rows = [
        [str(levels), str(runs), *(f"{compile_seconds(p, levels, runs):.1f}" for p in problems)]
        for levels, runs in sizes
    ]
    publish("performance.md", "compile", table(["levels", "replications", "d = 2", "d = 10"], rows))


if __name__ == "__main__":
    main()
