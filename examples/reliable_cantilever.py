"""The lightest cantilever whose stress and deflection each have a reliability index of 3.

The problem is that of Sues, Aminpour and Shin (2001), as Dakota's manual gives it. Its optimum is
near a width of 2.45 and a thickness of 3.88, with an area of 9.52.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog

import sslhs_jax as sj

INPUTS = {
    "yield stress": sj.Normal(40_000, 2_000),
    "modulus": sj.Normal(2.9e7, 1.45e6),
    "side load": sj.Normal(500, 100),
    "down load": sj.Normal(1_000, 100),
}
LENGTH, MOST_DEFLECTION, GOAL, STEPS = 100.0, 2.2535, 3.0, 12


def margin(y: dict[str, Array], args: tuple[Array, int]) -> Array:
    (width, thickness), mode = args
    side, down = y["side load"], y["down load"]
    stress = 6 * LENGTH * (down / thickness + side / width) / (width * thickness)
    bending = jnp.hypot(down / thickness**2, side / width**2)
    deflection = 4 * LENGTH**3 * bending / (y["modulus"] * width * thickness)
    return 1 - jnp.array([stress / y["yield stress"], deflection / MOST_DEFLECTION])[mode]


@jax.jit
@jax.value_and_grad
def index(logs: Array, mode: int) -> Array:
    """One key throughout, so that the steps are not thrown about by fresh noise."""
    run = functools.partial(sj.probability, margin, INPUTS, key=0, budget=256)
    return run(args=(jnp.exp(logs), mode)).reliability_index.value


# In logarithms the area is linear. Each step solves the linearised problem, within a shrinking box.
logs = np.log([2.7, 3.7])
for step in range(STEPS):
    values, slopes = map(np.array, zip(index(logs, 0), index(logs, 1), strict=True))
    reach = 0.08 * 0.7**step
    move = linprog(np.ones(2), -slopes, values - GOAL, bounds=(-reach, reach)).x
    logs += reach if move is None else move

width, thickness = np.exp(logs)
print(f"width {width:.2f}, thickness {thickness:.2f}, area {width * thickness:.2f}")
print("reliability indices", [f"{index(logs, mode)[0]:.2f}" for mode in (0, 1)])
