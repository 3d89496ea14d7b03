"""Measure the wait for a first answer.

`python -m benchmarks.waiting` compares with the first release, which it takes from git.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from .reporting import machine, publish, table

FIRST_RELEASE = "88d56bd"
ROOT = Path(__file__).parent.parent
REPEATS = 7

SESSION = """
import json, sys, time
import jax.numpy as jnp, sslhs_jax as sj

def seconds(model, budget=20_000):
    start = time.perf_counter()
    sj.estimate(model, 3, key=0, budget=budget, method=getattr(sj, sys.argv[1])()).mean.item()
    return time.perf_counter() - start

times = [seconds(lambda y: y @ y < 0.5)]
if sys.argv[2:]:
    times.append(seconds(lambda y: y @ y < 0.5))
    times.append(seconds(lambda y: jnp.abs(y[0] - y[1] * y[2]) < 0.2))
    times.append(seconds(lambda y: y @ y < 0.5, 24_000))
print(json.dumps(times))
"""


def session(folder: Path, method: str, *more: str) -> list[float]:
    """Run in a new process, in float32, with no persistent cache."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", SESSION, method, *more]
    printed = subprocess.check_output(
        command, cwd=folder, env=settings | {"PYTHONPATH": str(folder)}
    )
    return json.loads(printed)


def main() -> None:
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "sslhs_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(old, filter="data")
        jobs = [(Path(old), method) for method in ("SSLHS", "Adaptive")]
        jobs += [(ROOT, method, "all") for method in ("SSLHS", "Adaptive", "Auto")]
        turns = [[session(*job) for job in jobs] for _ in range(REPEATS)]
    (old_paper,), (old_adaptive,), *new = (
        np.median(each, axis=0) for each in zip(*turns, strict=True)
    )

    calls = ["First in a new process", "The same model typed again", "A different model"]
    calls += ["A budget of 24,000"]
    rows = [[call, *(f"{times[i]:.2f}" for times in new)] for i, call in enumerate(calls)]
    before = (old_paper, old_adaptive, old_adaptive)
    ratios = (f"{times[0] / old:.2f}" for times, old in zip(new, before, strict=True))
    rows.append(["First call, over that of version 0.1.0", *ratios])
    header = ["seconds", "`sj.SSLHS`", "`sj.Adaptive`", "`sj.Auto`"]
    publish("performance.md", "waiting", table(header, rows) + "\n\n" + machine("float32"))


if __name__ == "__main__":
    main()
