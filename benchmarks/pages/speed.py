"""The throughput and memory of the compiled methods, and what a black box costs."""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sslhs_jax as sj

from ..measuring import in_fresh_process, peak_bytes, seconds
from ..peers import numpy_sslhs, plain_jax
from ..reporting import DATA, machine, publish, table, write_page

PAGE = "speed.md"
RUNS, LEVELS, BUDGET, REPEATS = 256, 63, 100_800, 3
FEW_RUNS = 16  # For slow programs whose time a sample does not depend on the runs.
DIMS = (2, 10)
KILLS, KILLED_BUDGET = 50, 20_000
WORKERS, NAP = 8, 0.05


def library(method: Any, dim: int, runs: int = RUNS, budget: int = BUDGET) -> sj.Result:
    problem = sj.problems.P2(dim=dim)
    return sj.estimate(problem, dim, key=0, budget=budget, replications=runs, method=method)


def in_numpy(batch: int, dim: int, runs: int = RUNS) -> np.ndarray:
    estimate = functools.partial(numpy_sslhs.estimate, sj.problems.P2(dim=dim), dim, LEVELS)
    return np.concatenate([estimate(batch, seed) for seed in range(runs // batch)])


CONTENDERS: dict[str, Callable[[int], Any]] = {
    "sj.SSLHS": lambda dim: library(sj.SSLHS(), dim).mean,
    "sj.Adaptive": lambda dim: library(sj.Adaptive(), dim).mean,
    "NumPy baseline": functools.partial(in_numpy, RUNS),
    "NumPy, batches of 8": functools.partial(in_numpy, 8, runs=2 * FEW_RUNS),
    "obvious JAX": lambda dim: plain_jax.obvious(sj.problems.P2(dim=dim), dim, LEVELS, FEW_RUNS, 0),
    "floor": lambda dim: plain_jax.floor(sj.problems.P2(dim=dim), dim, BUDGET, RUNS, 0),
}


def first_call(name: str, dim: int) -> dict[str, float]:
    means = []
    spent = seconds(lambda: means.append(np.asarray(CONTENDERS[name](dim))))
    errors = means[0] - sj.problems.P2().mean
    return {"first": spent, "peak": peak_bytes(), "runs": len(errors), "mse": np.mean(errors**2)}


def first_single_call(method: str, dim: int, budget: int) -> float:
    return seconds(lambda: library(getattr(sj, method)(), dim, 1, budget))


def gigabytes_of_many(method: str, dim: int) -> float:
    jax.block_until_ready(library(getattr(sj, method)(), dim, runs=10_000))
    return peak_bytes() / 1e9


def medians(works: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Take turns, so that a busy spell of the machine slows all alike."""
    for name, work in works.items():
        if "NumPy" not in name:
            seconds(work)
    times = [[seconds(work) for work in works.values()] for _ in range(repeats)]
    return dict(zip(works, np.median(times, axis=0).tolist(), strict=True))


def compare(dim: int, cold: dict[str, dict[str, float]]) -> list[dict[str, Any]]:
    warm = medians({name: functools.partial(f, dim) for name, f in CONTENDERS.items()}, REPEATS)
    return [
        {
            "dim": dim,
            "name": name,
            "compile_seconds": 0 if "NumPy" in name else max(0, cold[name]["first"] - spent),
            "warm_seconds": spent,
            "samples_a_second": cold[name]["runs"] * BUDGET / spent,
            "peak_bytes": cold[name]["peak"],
            "mse_times_seconds": cold[name]["mse"] * spent / cold[name]["runs"],
        }
        for name, spent in warm.items()
    ]


def scaling(dim: int) -> dict[str, float]:
    one = {"ours": lambda: library(sj.SSLHS(), dim, 1), "NumPy": lambda: in_numpy(1, dim, 1)}
    single = medians(one, 31)
    figures = {"One warm run of sj.SSLHS, over NumPy's": single["ours"] / single["NumPy"]}
    for method in (sj.SSLHS(), sj.Adaptive()):
        name, run = f"sj.{type(method).__name__}", functools.partial(library, method, dim)
        sizes = {"base": (32, BUDGET), "replications": (320, BUDGET), "budget": (32, 10 * BUDGET)}
        times = medians({what: functools.partial(run, *size) for what, size in sizes.items()}, 3)
        for what in ("replications", "budget"):
            figures[f"{name}: time at ten times the {what}"] = times[what] / times["base"]
    return figures


def fresh_figures(dim: int) -> dict[str, float]:
    cases = [("SSLHS", BUDGET), ("SSLHS", 10 * BUDGET), ("Adaptive", BUDGET)]
    first_runs = {
        f"sj.{method}: seconds for a first run of {budget:,}": in_fresh_process(
            first_single_call, method, dim, budget
        )
        for method, budget in cases
    }
    return first_runs | {
        f"sj.{method}: peak GB with 10,000 replications": in_fresh_process(
            gigabytes_of_many, method, dim
        )
        for method in ("SSLHS", "Adaptive")
    }


def throughput() -> None:
    # Fresh processes come first, while this one holds no memory of a GPU.
    cold = {d: {name: in_fresh_process(first_call, name, d) for name in CONTENDERS} for d in DIMS}
    fresh = {dim: fresh_figures(dim) for dim in DIMS}
    records = [record for dim in DIMS for record in compare(dim, cold[dim])]

    ours = {each["dim"]: each["samples_a_second"] for each in records if each["name"] == "sj.SSLHS"}
    rows = [
        [
            str(each["dim"]),
            each["name"],
            f"{each['compile_seconds']:.1f}",
            f"{each['warm_seconds']:.2f}",
            f"{each['samples_a_second'] / 1e6:.1f}",
            f"{ours[each['dim']] / each['samples_a_second']:.2f}",
            f"{each['peak_bytes'] / 1e9:.2f}",
            f"{each['mse_times_seconds']:.1e}",
        ]
        for each in records
    ]
    header = ["d", "program", "compile, s", "warm, s", "million samples a second"]
    header += ["time a sample, over sj.SSLHS", "peak GB", "MSE times seconds a run"]
    publish(PAGE, "speed", f"{table(header, rows)}\n\n{machine()}")
    figures = {dim: scaling(dim) | fresh[dim] for dim in DIMS}
    rows = [[name, *(f"{figures[dim][name]:.2f}" for dim in DIMS)] for name in figures[DIMS[0]]]
    publish(PAGE, "scaling", table(["figure", *(f"d = {dim}" for dim in DIMS)], rows))
    report = {"machine": machine(), "programs": records, "scaling": figures}
    (DATA / "speed.json").write_text(json.dumps(report, indent=1) + "\n")


def wave(y: np.ndarray) -> float:
    return math.sin(3 * y[0]) + (y[1] > 0.3)


def sleepy_wave(y: np.ndarray) -> float:
    time.sleep(NAP)
    return wave(y)


def announced_wave(y: np.ndarray) -> float:
    os.write(1, b"\n")
    return wave(y)


def time_run(box: sj.BlackBox, method: str, budget: int) -> tuple[float, int]:
    results: list[Any] = []
    with tempfile.TemporaryDirectory() as folder:
        options = {"budget": budget, "method": getattr(sj, method)(), "checkpoint": f"{folder}/run"}
        spent = seconds(lambda: results.append(sj.estimate(box, 2, key=0, **options)))
    return spent, int(results[0].evaluations)


def overhead(method: str, budget: int) -> list[str]:
    runs = [time_run(sj.BlackBox(wave), method, budget) for _ in range(2)]
    cells = [f"{1e3 * spent / count:.3f}" for spent, count in runs]
    return [f"sj.{method}: ms an evaluation, at {budget:,}", *cells]


def efficiency(method: str) -> list[str]:
    with ThreadPoolExecutor(WORKERS) as pool:
        runs = [time_run(sj.BlackBox(sleepy_wave, executor=pool), method, 10_000) for _ in range(2)]
    cells = [f"{count * NAP / WORKERS / spent:.0%}" for spent, count in runs]
    return [f"sj.{method}: efficiency of {WORKERS} workers, at 10,000", *cells]


def resume(path: str | None, function: Any = announced_wave) -> sj.Result:
    box = sj.BlackBox(function, name="wave")
    return sj.estimate(box, 2, key=0, budget=KILLED_BUDGET, checkpoint=path)


def kill_study(folder: Path) -> str:
    """The model is instant, so most kills land inside a write."""
    rng, path, saved, repeated = np.random.default_rng(0), str(folder / "run"), 0, []
    command = [sys.executable, "-c", f"import {__spec__.name} as page; page.resume({path!r})"]
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "compiled"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for _ in range(KILLS):
        with subprocess.Popen(command, env=os.environ | cache, stdout=subprocess.PIPE) as child:
            calls = len(child.stdout.read(rng.integers(1, 200)))
            time.sleep(rng.uniform(0, 0.005))
            child.kill()
            calls += len(child.stdout.read())
        if child.returncode != -9:
            raise RuntimeError("The run ended before it was killed.")
        before, saved = saved, len(sj.Study.load(path).values)
        repeated.append(calls - (saved - before))
    same = jax.tree.all(jax.tree.map(np.array_equal, resume(path, wave), resume(None, wave)))
    return (
        f"In {KILLS} kills at seeded random moments of one serial run, the most evaluations that "
        f"one kill cost was {max(repeated)}, and {saved:,} were kept. The final result "
        f"{'had the same bits as' if same else 'DIFFERED from'} an unbroken run."
    )


def black_boxes() -> None:
    methods = ("SSLHS", "Adaptive")
    rows = [in_fresh_process(overhead, each, n) for each in methods for n in (10_000, 100_000)]
    rows += [in_fresh_process(efficiency, each) for each in methods]
    costs = table(["figure", "first call", "warm"], rows)
    publish(PAGE, "overhead", f"{costs}\n\n{machine()}")


def kills() -> None:
    with tempfile.TemporaryDirectory() as folder:
        publish(PAGE, "kills", kill_study(Path(folder)))


if __name__ == "__main__":
    write_page(throughput, black_boxes, kills)
