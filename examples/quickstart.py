"""Estimate the area of a quarter disc with each method, at the same cost."""

import sslhs_jax as sj

disc = sj.problems.P2(radius=0.4)
print(f"{disc.mean:.6f} is the exact mean")
for method in (sj.SSLHS(), sj.Adaptive(), sj.LatinHypercube(), sj.MonteCarlo()):
    print(sj.estimate(disc, disc.dim, key=0, budget=100_800, method=method))
