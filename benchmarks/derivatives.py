"""The accuracy and cost of gradients, and the accuracy of Sobol indices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.stats import norm

import sslhs_jax as sj

from .reporting import DOCS, in_fresh_process, machine, peak_bytes, publish, seconds, table

BUDGET, RUNS = 100_800, 100
METHODS = {"sj.SSLHS": sj.SSLHS(), "sj.Adaptive": sj.Adaptive()}


def slope_rows(name: str) -> list[list[str]]:
    def mean(model: Callable[..., Any], inputs: Any, **options: Any) -> Float[Array, " runs"]:
        options |= {"budget": BUDGET, "replications": RUNS, "method": METHODS[name]}
        return sj.estimate(model, inputs, key=0, **options).mean

    step, score = sj.CentralDifference(0.01), sj.ScoreFunction()
    cases = {
        "P2 in its radius, `CentralDifference(0.01)`": (
            lambda radius: mean(lambda y: y @ y < radius**2, 2, gradient=step),
            np.pi * 0.4 / 2,
        ),
        "P(Y > 1) in the mean of a normal Y, `ScoreFunction()`": (
            lambda loc: mean(lambda y: y[0] > 1, sj.Normal(loc), gradient=score),
            norm.pdf(0.6),
        ),
        "E[max(Y - k, 0)] in k, `Pathwise()`": (
            lambda strike: mean(lambda y: jnp.maximum(y[0] - strike, 0), sj.Normal()),
            -norm.sf(0.4),
        ),
    }
    rows = []
    for label, (function, exact) in cases.items():
        errors = np.asarray(jax.jvp(function, (0.4,), (1.0,))[1]) / exact - 1
        bias = errors.mean() / errors.std(ddof=1) * RUNS**0.5
        rows.append([label, name, f"{abs(errors).max():.4%}", f"{bias:+.1f}"])
    return rows


def loss_of(name: str, budget: int) -> Callable[[Array], Array]:
    def loss(weights: Float[Array, "units 2"]) -> Float[Array, ""]:
        def model(y: Float[Array, " 2"]) -> Float[Array, ""]:
            return jnp.abs(jnp.tanh(weights @ y - 0.5).sum())

        return sj.estimate(model, 2, key=0, budget=budget, method=METHODS[name]).mean

    return loss


def weights_of(units: int) -> Float[Array, "units 2"]:
    return jax.random.uniform(jax.random.key(0), (units, 2))


def peak_of_gradient(name: str, budget: int) -> int:
    jax.block_until_ready(jax.jit(jax.value_and_grad(loss_of(name, budget)))(weights_of(64)))
    return peak_bytes()


def cost_row(name: str) -> list[str]:
    loss, ratios = loss_of(name, BUDGET), []
    for units in (1, 64):
        weights, programs = weights_of(units), (jax.jit(loss), jax.jit(jax.value_and_grad(loss)))
        times = [[seconds(lambda f=f, w=weights: f(w)) for f in programs] for _ in range(21)]
        value, both = np.median(times, axis=0)
        ratios.append(f"{both / value:.2f}")
    small, large = (in_fresh_process(peak_of_gradient, name, n) for n in (BUDGET, 10 * BUDGET))
    return [name, *ratios, f"{large / small:.2f}"]


def ishigami(x: Float[Array, " 3"]) -> Float[Array, ""]:
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def index_rows(name: str) -> list[list[str]]:
    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[first, second, 0], [first + joint, second, joint]]) / (
        first + second + joint
    )
    cases = {
        "Ishigami": (ishigami, [(-np.pi, np.pi)] * 3, exact),
        "sum of 20 inputs": (jnp.sum, 20, 0.05),
        "jump, y₁ + y₂ < 1": (lambda y: y[0] + y[1] < 1, 2, np.array([[1 / 3], [2 / 3]])),
    }
    rows = []
    for label, (model, inputs, indices) in cases.items():
        options = {"budget": BUDGET, "replications": 10, "method": METHODS[name]}
        found = sj.estimate(model, inputs, key=0, **options).sensitivity()
        error = abs(np.stack([found.first_order, found.total], axis=1) - indices).max()
        rows.append([label, name, f"{error:.1e}", f"{found.unexplained.mean():.1e}"])
        if (label, name) == ("Ishigami", "sj.SSLHS"):
            figure = sj.plot.sensitivity(found, output=lambda field: field[0]).figure
            figure.set_size_inches(5, 3)
            figure.savefig(DOCS / "figures" / "sensitivity.png", dpi=100)
    return rows


def main() -> None:
    rows = [row for name in METHODS for row in slope_rows(name)]
    publish("gradients.md", "slopes", table(["derivative", "method", "worst error", "bias"], rows))
    rows = [row for name in METHODS for row in index_rows(name)]
    header = ["model", "method", "worst error", "unexplained"]
    publish("sensitivity.md", "indices", table(header, rows))
    header = ["method", "time, 1 unit", "time, 64 units", "memory at ten times the budget"]
    publish("gradients.md", "cost", f"{table(header, [*map(cost_row, METHODS)])}\n\n{machine()}")


if __name__ == "__main__":
    main()
