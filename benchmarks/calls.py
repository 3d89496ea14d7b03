"""The calls that users wait for. `python benchmarks/calls.py NAME` times one, first and warm.

It runs as a script of its own, so that it has float32 and the library on `PYTHONPATH`. Its models
have 7 inputs and cost nothing.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import sslhs_jax as sj

ROOT = Path(__file__).parent.parent
README = "The README's example, whole process"
INPUTS = [sj.Normal(1.0, 0.2)] * 3 + [(0.5, 1.5)] * 4
WARM_CALLS, WARM_SECONDS = 25, 2.0  # Warm calls go on until they reach either of these.


def smooth(y: Any, scale: Any) -> Any:
    return scale * jnp.exp(y[:3].sum() / 3) * y[3] / (1 + y[4] * y[5]) + jnp.sin(y[6])


def jump(y: Any, scale: Any) -> Any:
    return smooth(y, scale) > 2.2


def margin(y: Any, scale: Any) -> Any:
    return 5.5 - smooth(y, scale)


def mean(key: int, budget: int, method: str, model: Any = smooth, **options: Any) -> sj.Result:
    options = {"args": 1.0, "method": getattr(sj, method)()} | options
    return sj.estimate(model, INPUTS, key=key, budget=budget, **options)


def probability(scale: Any, key: int) -> Any:
    return sj.probability(margin, INPUTS, key=key, budget=256, args=scale).mean


def sobol_gradient(model: Any, key: int) -> Any:
    return jax.grad(lambda scale: mean(key, 1_024, "Sobol", model, args=scale).mean)(1.0)


CALLS: dict[str, Callable[[int], Any]] = {
    "`sj.Auto` at 128": lambda key: mean(key, 128, "Auto").mean,
    "The same, with `sensitivity()`": lambda key: mean(key, 128, "Auto").sensitivity().total,
    "The same, with a quantile": lambda key: mean(key, 128, "Auto").distribution().quantile(0.9),
    "The same, under `jit`": jax.jit(lambda key: mean(key, 128, "Auto").mean),
    "The same, 100 replications": lambda key: mean(key, 128, "Auto", replications=100).mean,
    "`sj.Auto` at 8,192": lambda key: mean(key, 8_192, "Auto").mean,
    "`sj.probability` at 256": lambda key: probability(1.0, key),
    "Its gradient": lambda key: jax.grad(probability)(1.0, key),
    "`jit(grad)` with `sj.Sobol` at 1,024": jax.jit(lambda key: sobol_gradient(smooth, key)),
    "The same, across a jump": jax.jit(lambda key: sobol_gradient(jump, key)),
    "`jit` of `sj.SSLHS` at 4,096": jax.jit(lambda key: mean(key, 4_096, "SSLHS").mean),
}


def first_and_warm(call: Callable[[int], Any]) -> tuple[float, float]:
    """Every call has a new key, so none can be answered from what an earlier one learned."""
    times: list[float] = []
    while len(times) <= WARM_CALLS and sum(times[1:]) < WARM_SECONDS:
        start = time.perf_counter()
        jax.block_until_ready(call(len(times)))
        times.append(time.perf_counter() - start)
    return times[0], statistics.median(times[1:])


def python(library: Path, *arguments: str) -> list[str]:
    """Return the command that runs Python with the `sslhs_jax` that lies in this folder."""
    unset = [word for name in os.environ if name.startswith("JAX_") for word in ("-u", name)]
    path = os.pathsep.join(map(str, (library, ROOT)))
    return ["env", *unset, f"PYTHONPATH={path}", sys.executable, "-P", *arguments]


def time_call(library: Path, name: str) -> list[float]:
    """Return the seconds of the first call, and of a warm one."""
    return json.loads(subprocess.check_output(python(library, __file__, name)))


def time_example(library: Path, readme: Path) -> float:
    example = readme.read_text(encoding="utf-8").split("```python")[1].split("```")[0]
    start = time.perf_counter()
    subprocess.check_output(python(library, "-c", example))
    return time.perf_counter() - start


if __name__ == "__main__":
    print(json.dumps(first_and_warm(CALLS[sys.argv[1]])))
