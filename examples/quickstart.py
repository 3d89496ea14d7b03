"""The README's example: a mean, a percentile and a failure probability."""

import sslhs_jax as sj

inputs = {"load": sj.LogNormal(3.0, 0.2), "length": (1.9, 2.1), "depth": sj.Normal(0.3, 0.01)}
STRENGTH = 1_400


def stress(y: dict) -> float:
    return y["load"] * y["length"] / y["depth"] ** 2


result = sj.estimate(stress, inputs, key=0, budget=2_000, method=sj.Auto())
print("Mean stress:", result, flush=True)
print("95th percentile:", result.distribution().quantile(0.95), flush=True)
failure = sj.probability(lambda y: STRENGTH - stress(y), inputs, key=0, budget=256)
print("Probability of failure:", failure)
