"""Steady flow through an aquifer with a well, by finite elements. It needs scikit-fem.

The guide "One campaign, every answer" and the surrogate's benchmark both run this simulator.
"""

from typing import Any

import numpy as np
import skfem
from skfem.helpers import dot, grad

import sslhs_jax as sj

BASIS = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
X, Y = np.asarray(BASIS.global_coordinates())
WAVES = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1)]
MODES = np.array([np.cos(np.pi * i * X) * np.cos(np.pi * j * Y) / (1 + i + j) for i, j in WAVES])
WELL = np.exp(-((X - 0.6) ** 2 + (Y - 0.4) ** 2) / 0.01) / (0.01 * np.pi)
RIVER = BASIS.get_dofs(lambda x: x[0] == 0)
TRANSECT = BASIS.probes(np.stack([np.linspace(0.1, 0.9, 9), np.full(9, 0.4)]))

INPUTS = {
    # Sand and clay come from one deposit, so their log-conductivities are correlated.
    ("sand", "clay"): sj.MultivariateNormal([0.0, -1.0], [[0.16, 0.12], [0.12, 0.25]]),
    "texture": sj.Normal(np.zeros(len(WAVES)), 0.8),
    "pumping": sj.LogNormal(1.0, 0.2),
    "recharge": (0.0, 0.3),
}


@skfem.BilinearForm
def flow(head: Any, test: Any, given: Any) -> Any:
    return given["conductivity"] * dot(grad(head), grad(test))


@skfem.LinearForm
def source(test: Any, given: Any) -> Any:
    return given["rate"] * test


def drawdown(y: dict[str, Any]) -> dict[str, Any]:
    """Return how far the water table falls: at its lowest point, and along a line by the well."""
    layer = np.where(Y + X / 2 > 0.75, y["clay"], y["sand"])
    conductivity = np.exp(layer + np.tensordot(y["texture"], MODES, 1))
    matrix = flow.assemble(BASIS, conductivity=conductivity)
    load = source.assemble(BASIS, rate=y["pumping"] * WELL - y["recharge"])
    fall = skfem.solve(*skfem.condense(matrix, load, D=RIVER))
    return {"peak": fall.max(), "transect": TRANSECT @ fall}


if __name__ == "__main__":
    print(sj.estimate(sj.BlackBox(drawdown), INPUTS, key=0, budget=64, method=sj.Auto()))
