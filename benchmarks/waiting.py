"""Measure the wait for an answer, in new processes, in float32, with no persistent cache.

`python -m benchmarks.waiting REVISION` times that revision too, in turns, and prints the ratios.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .reporting import figure, machine, publish, seconds, table

ROOT = Path(__file__).parent.parent
REPEATS = 3
CALLS = ("first", "again", "another model", "eight warm runs of 8,192")

PROGRAM = """
import json, sys, time
import sslhs_jax as sj

def seconds(model, budget=2_000, **options):
    start = time.perf_counter()
    if sys.argv[1] == "probability":
        run = sj.probability(lambda y: model(y) - 0.125, 8, key=0, budget=256)
    else:
        method = getattr(sj, sys.argv[1])()
        run = sj.estimate(model, 8, key=0, budget=budget, method=method, **options)
    run.mean.block_until_ready()
    return time.perf_counter() - start

times = [seconds(lambda y: 1 / (1 + y.sum()))]
times.append(min(seconds(lambda y: 1 / (1 + y.sum())) for _ in range(9)))
times.append(seconds(lambda y: 1 / (1 + y @ y)))
if sys.argv[1] == "Auto":
    times.append([seconds(lambda y: 1 / (1 + y.sum()), 8_192, replications=8) for _ in "12"][1])
print(json.dumps(times))
"""


def run(folder: Path, *arguments: str) -> bytes:
    settings = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    settings["PYTHONPATH"] = str(folder)
    return subprocess.check_output([sys.executable, "-c", *arguments], cwd=folder, env=settings)


def times_of_calls(name: str, folder: Path) -> list[float]:
    return json.loads(run(folder, PROGRAM, name))


def medians(measure: Callable[[Path], Any], *folders: Path) -> np.ndarray:
    return np.median([[*map(measure, folders)] for _ in range(REPEATS)], axis=0)


def compare(revision: str) -> None:
    def show(what: str, now: float, then: float) -> None:
        print(f"{what}: {now:.3f} s over {then:.3f} s is {now / then:.2f}", flush=True)

    command = ["git", "archive", revision, "sslhs_jax", "README.md"]
    archive = io.BytesIO(subprocess.check_output(command, cwd=ROOT))
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=archive) as files:
        files.extractall(old, filter="data")
        folders, readme = (ROOT, Path(old)), Path(old, "README.md").read_text(encoding="utf-8")
        example = readme.split("```python")[1].split("```")[0]
        whole = medians(lambda folder: seconds(partial(run, folder, example)), *folders)
        show("Its README's example, whole process", *whole)
        for name in ("Auto", "probability", "Adaptive", "SSLHS"):
            times = medians(partial(times_of_calls, name), *folders)
            for call, now, then in zip(CALLS, *times, strict=False):
                show(f"sj.{name}, {call}", now, then)


def main() -> None:
    names = ("Auto", "probability", "Adaptive", "SSLHS", "Sobol")
    times = {name: medians(partial(times_of_calls, name), ROOT)[0] for name in names}
    rows = [[f"`sj.{name}`", *map(figure, each[:3])] for name, each in times.items()]
    header = ["seconds", *CALLS[:3]]
    publish("speed.md", "waiting", f"{table(header, rows)}\n\n{machine('float32')}")


if __name__ == "__main__":
    compare(sys.argv[1]) if sys.argv[1:] else main()
