"""Drive an external program, four copies at a time. Stop this and run it again: it goes on.

The program is `awk`. It integrates the flight of a ball with drag, and prints its range.
"""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import sslhs_jax as sj

PROGRAM = """{
    u = $1 * cos($2); w = $1 * sin($2); dt = 0.002
    while (z >= 0) {
        drag = 0.02 * sqrt(u * u + w * w)
        u -= drag * u * dt; w -= (9.81 + drag * w) * dt; x += u * dt; z += w * dt
    }
    print x
}"""


def throw(y: np.ndarray) -> dict[str, float]:
    line = f"{y[0]:.17g} {y[1]:.17g}\n"
    finished = subprocess.run(
        ["awk", PROGRAM], input=line, capture_output=True, text=True, check=True, timeout=60
    )
    distance = float(finished.stdout)
    return {"range": distance, "beyond 25 m": distance > 25}


# Threads are enough, since each only waits for its own process.
with ThreadPoolExecutor(4) as pool:
    result = sj.estimate(
        sj.BlackBox(throw, executor=pool, retries=1),
        [sj.Normal(20.0, 2.0), (0.5, 1.0)],
        key=0,
        budget=500,
        checkpoint="throws.ckpt",
        progress=True,
    )
print(result)
