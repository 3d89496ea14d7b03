"""The time and memory of a gradient, and of the checks inside a training loop."""

import functools
import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sslhs_jax as sj

from .reporting import in_fresh_process, machine, peak_bytes, publish, seconds, table

BUDGETS = {"Auto": 512, "Sobol": 4_096, "SSLHS": 100_800}
UNITS, DESIGNS = 2_048, 64
WIDTHS = (8, 64, 64, 1)


def loss(name: str, budget: int, has_jump: bool, weights: Any, throw: bool = True) -> Any:
    def model(y: Any) -> Any:
        total = jnp.tanh(weights @ y - 0.5).mean()
        return total + (total > 0) if has_jump else total

    return sj.estimate(model, 2, key=0, budget=budget, method=getattr(sj, name)(), throw=throw).mean


def weights_of(*shape: int) -> Any:
    return jax.random.uniform(jax.random.key(0), (*shape, 2))


def time_ratio(above: Any, below: Any, argument: Any, turns: int = 5) -> str:
    programs = [functools.partial(jax.jit(each), argument) for each in (above, below)]
    times = np.median([[*map(seconds, programs)] for _ in range(1 + turns)][1:], axis=0)
    return f"{times[0] / times[1]:.2f}"


def peak_of_gradient(budget: int) -> int:
    gradient = jax.grad(functools.partial(loss, "SSLHS", budget, False))
    jax.block_until_ready(jax.jit(gradient)(weights_of(64)))
    return peak_bytes()


def network_loss(activation: Any, gradient: Any, layers: list[Any]) -> Any:
    def model(y: Any) -> Any:
        for weights in layers[:-1]:
            y = activation(weights @ y)
        return ((layers[-1] @ y - 1) ** 2).sum()

    options = {"key": 0, "budget": 1_024, "method": sj.Sobol(), "gradient": gradient}
    return sj.estimate(model, sj.Normal(np.zeros(WIDTHS[0])), **options).mean


def network_rows() -> list[list[str]]:
    def step(activation: Any, gradient: Any) -> Any:
        return jax.value_and_grad(functools.partial(network_loss, activation, gradient))

    def stepped(x: Any) -> Any:
        return jnp.where(x > 2, x, x / 2)

    rng, default = np.random.default_rng(0), sj.AcrossJumps()
    layers = [jnp.asarray(rng.normal(0, n**-0.5, (m, n))) for n, m in itertools.pairwise(WIDTHS)]
    relu, leaky = step(jax.nn.relu, default), step(jax.nn.leaky_relu, default)
    pairs = {
        "A network's step with `leaky_relu`, over that with `relu`": (leaky, relu),
        "`sj.Pathwise()` over the default rule, with `leaky_relu`": (
            step(jax.nn.leaky_relu, sj.Pathwise()),
            leaky,
        ),
        "The same, with an activation that jumps": (
            step(stepped, sj.Pathwise()),
            step(stepped, default),
        ),
    }
    with warnings.catch_warnings(action="ignore", category=sj.GradientWarning):
        return [[label, time_ratio(*pair, layers, turns=21)] for label, pair in pairs.items()]


def oscillator(has_event: bool, y: Any, damping: Any) -> Any:
    """Return the time at which it first passes 0, or else whether it ends above 0."""
    import diffrax
    import optimistix

    def field(time: Any, state: Any, _: Any) -> Any:
        return jnp.stack([state[1], -y[0] * jnp.sin(state[0]) - damping * state[1]])

    event = diffrax.Event(lambda t, y, args, **_: y[0], optimistix.Newton(1e-6, 1e-6))
    solution = diffrax.diffeqsolve(
        *(diffrax.ODETerm(field), diffrax.Tsit5(), 0.0, 5.0, 0.1, jnp.stack([y[1], 0.0])),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        event=event if has_event else None,
    )
    return solution.ts[0] if has_event else solution.ys[0, 0] + (solution.ys[0, 0] > 0)


def first_gradient(has_event: bool, is_by_hand: bool) -> float:
    import diffrax  # noqa: F401  Its import is not timed.

    model, bounds = functools.partial(oscillator, has_event), [(0.8, 1.2), (0.5, 1.5)]

    def mean(damping: Any) -> Any:
        if not is_by_hand:
            return sj.estimate(
                model, bounds, args=damping, key=0, budget=256, method=sj.Sobol()
            ).mean
        points = np.random.default_rng(0).uniform(*np.transpose(bounds), (256, 2))
        return jax.vmap(model, (0, None))(points, damping).mean()

    with warnings.catch_warnings(action="ignore", category=sj.GradientWarning):
        return seconds(functools.partial(jax.jit(jax.grad(mean)), 0.2))


def main() -> None:
    rows = []
    for name, has_jump in [*((name, False) for name in BUDGETS), ("Sobol", True)]:
        value = functools.partial(loss, name, BUDGETS[name], has_jump)
        label = f"`sj.{name}` at {BUDGETS[name]:,}" + ", with a moving jump" * has_jump
        ratio = time_ratio(jax.value_and_grad(value), value, weights_of(UNITS))
        rows.append([f"Value and gradient over the value alone: {label}", ratio])

    small = functools.partial(loss, "Sobol", 64, False)
    checked, bare = (jax.vmap(jax.grad(functools.partial(small, throw=a))) for a in (True, False))
    ratio = time_ratio(checked, bare, weights_of(DESIGNS, 4), turns=201)
    rows.append(["`jit(vmap(grad))` as it is, over the same with `throw=False`", ratio])
    usual, tenfold = (in_fresh_process(peak_of_gradient, n * BUDGETS["SSLHS"]) for n in (1, 10))
    rows.append(["Peak memory of `sj.SSLHS` at ten times the budget", f"{tenfold / usual:.2f}"])
    rows += network_rows()
    for has_event, kind in enumerate(("a threshold", "an event")):
        ours, by_hand = (in_fresh_process(first_gradient, has_event, a) for a in (False, True))
        label = f"The first gradient of a Diffrax model with {kind}, over that of a `vmap` by hand"
        rows.append([label, f"{ours / by_hand:.1f}"])
    publish("derivatives.md", "cost", f"{table(['figure', 'ratio'], rows)}\n\n{machine()}")


if __name__ == "__main__":
    main()
