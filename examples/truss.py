"""How likely is a bridge truss to sag too far? Its finite-element model is a black box."""

import numpy as np

import sslhs_jax as sj

BAYS, BAY, HEIGHT, MOST_SAG = 6, 4.0, 2.0, 0.12  # Metres.

LOWER = [(BAY * i, 0.0) for i in range(BAYS + 1)]
UPPER = [(BAY * (i + 0.5), HEIGHT) for i in range(BAYS)]
NODES, TOP = np.array(LOWER + UPPER), len(LOWER)
CHORDS = [(i, i + 1) for i in range(BAYS)] + [(TOP + i, TOP + i + 1) for i in range(BAYS - 1)]
DIAGONALS = [(i + side, TOP + i) for i in range(BAYS) for side in (0, 1)]
HELD = [0, 1, 2 * BAYS + 1]  # A pin on the left, and a roller on the right.

INPUTS = {
    "chord modulus": sj.LogNormal.from_moments(210e9, 21e9),
    "chord area": sj.LogNormal.from_moments(2e-3, 2e-4),
    "diagonal modulus": sj.LogNormal.from_moments(210e9, 21e9),
    "diagonal area": sj.LogNormal.from_moments(1e-3, 1e-4),
    "loads": sj.LogNormal.from_moments([50e3] * BAYS, [7.5e3] * BAYS),
}


def margin(y: dict[str, np.ndarray]) -> float:
    stiffness = np.zeros((NODES.size, NODES.size))
    for kind, bars in (("chord", CHORDS), ("diagonal", DIAGONALS)):
        for first, second in bars:
            span = NODES[second] - NODES[first]
            length = np.linalg.norm(span)
            stretch = np.zeros_like(NODES)
            stretch[first], stretch[second] = -span / length, span / length
            rigidity = float(y[f"{kind} modulus"]) * float(y[f"{kind} area"]) / length
            stiffness += rigidity * np.outer(stretch, stretch)
    forces, moves = np.zeros(NODES.size), np.zeros(NODES.size)
    forces[2 * TOP + 1 :: 2] = -y["loads"]
    free = np.setdiff1d(np.arange(NODES.size), HELD)
    moves[free] = np.linalg.solve(stiffness[np.ix_(free, free)], forces[free])
    return MOST_SAG + moves[2 * (BAYS // 2) + 1]


result = sj.probability(sj.BlackBox(margin), INPUTS, key=0, budget=128)
print(result)
print("reliability index:", result.reliability_index)
for name, factor in result.importance_factors.items():
    print(f"{name:17} {np.sum(factor):.0%}")
