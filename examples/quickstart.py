"""The README's example: the mean stress in a beam, and its probability of failure."""

import sslhs_jax as sj

inputs = {"load": sj.LogNormal(3.0, 0.2), "depth": sj.Normal(0.3, 0.01)}


def stress(y: dict) -> float:
    return 2 * y["load"] / y["depth"] ** 2


def margin(y: dict) -> float:
    return 1_000 - stress(y)


print(sj.estimate(stress, inputs, key=0, budget=64, method=sj.Auto()))
print(sj.probability(margin, inputs, key=0, budget=128))
