"""The accuracy and the cost of derivatives: of smooth models, through jumps, and of risks."""

import functools
import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float
from matplotlib import pyplot
from scipy import special

import sslhs_jax as sj

from ..measuring import in_fresh_process, kept, map_on_all_cores, peak_bytes, seconds
from ..peers.sampling import QMC_QUAD_NETS, net
from ..problems import MOVING_BOUNDARIES, MOVING_JUMPS, PROBLEMS, Problem
from ..problems.problem import normals
from ..problems.smooth import ENGINEERING
from ..reporting import (
    FIGURES,
    SUMMARY,
    figure,
    machine,
    percent,
    publish,
    summary,
    table,
    whole_percent,
    write_page,
)
from ..runner import Trial, run_all

PAGE = "derivatives.md"
BUDGET, RUNS = 2_048, 64
STEPS = np.geomspace(1e-3, 0.3, 8)  # As fractions of the parameter.
CURVES = ("Asian digital, 16 dates", "ball off centre, 3 normal inputs")
CURVE_BUDGETS = (128, 512, 2_048, 8_192)
KINKED = ("Asian call d=16", "wing excess", "weaker of two d=10")
SMALL, SMALL_RUNS, NET_RUNS = 512, 32, 64
RISK_BUDGET, RISK_RUNS, LEVEL = 4_096, 16, 0.95
PROBABILITY_BUDGET, PROBABILITY_RUNS = 256, 8
BOUND_SIZES, BOUND_RUNS = (16, 32, 64, 128, 256), 1_000
COST_BUDGETS = {"Auto": 512, "Sobol": 4_096, "SSLHS": 100_800}
UNITS, DESIGNS, WIDTHS = 2_048, 64, (8, 64, 64, 1)


def least_error(problem: Problem, derivatives: Float[np.ndarray, "steps runs"]) -> float:
    return float(np.sqrt(np.mean((derivatives / problem.truth - 1) ** 2, axis=1)).min())


def differences_on_nets(problem: Problem, budget: int) -> Float[np.ndarray, "steps runs"]:
    """Take central differences at four times the budget, on SciPy's nets."""
    rng, model, at = np.random.default_rng(0), problem.model, problem.parameter
    nets = problem.points(np.stack([net(problem.dim, 2 * budget, rng) for _ in range(RUNS)]))

    def difference(y: Any, step: Any) -> Any:
        return (1.0 * model(y, at + step) - model(y, at - step)) / (2 * step)

    at_step = jax.jit(jax.vmap(jax.vmap(difference, (0, None)), (0, None)))
    return np.array([at_step(nets, step).mean(1) for step in at * STEPS])


@kept
def best_difference(name: str) -> float:
    """Both sides share one SciPy net, or the strata of `sj.Adaptive`, whichever does better."""
    problem = PROBLEMS[name]
    options = {"key": 0, "budget": 2 * BUDGET, "method": sj.Adaptive(), "replications": RUNS}

    def both_sides(y: Any, step: Any) -> Any:
        return jnp.stack([problem.model(y, problem.parameter + each) for each in (step, -step)])

    def in_strata(step: float) -> Any:
        """This is what `sj.CentralDifference` does, with one compilation for all steps."""
        above, below = sj.estimate(both_sides, problem.inputs, args=step, **options).mean.T
        return (above - below) / (2 * step)

    found = [differences_on_nets(problem, BUDGET), *map(in_strata, problem.parameter * STEPS)]
    return least_error(problem, np.vstack(found))


def jumps() -> None:
    run_all(trials := [Trial("derivative by Auto", name, BUDGET, RUNS) for name in MOVING_JUMPS])
    theirs, rows, ratios = map_on_all_cores(best_difference, MOVING_JUMPS), [], {}
    for trial in trials:
        name, runs, problem = trial.problem, trial.runs(), PROBLEMS[trial.problem]
        error, passes = least_error(problem, runs.estimates[None]), runs.evaluations.mean() / BUDGET
        checks = f"{runs.bias(problem.truth):+.1f}", whole_percent(runs.held(problem.truth).mean())
        checks += (figure(runs.reported_over_true(problem.truth)),)
        rows.append([name, percent(error), percent(theirs[name]), *checks, f"{passes:.1f}"])
        ratios[name] = theirs[name] / error
    header = ["model", "error", "central difference", "bias", "held", "reported / true"]
    header += ["passes"]
    overall = table(["its error over ours: median", *SUMMARY[1:]], [summary(ratios, min)])
    publish(PAGE, "jumps", f"{table(header, rows)}\n\n{overall}")


def picture() -> None:
    trials = {a: [Trial("derivative by Sobol", a, n, RUNS) for n in CURVE_BUDGETS] for a in CURVES}
    run_all(itertools.chain(*trials.values()))
    drawing, axes = pyplot.subplots(1, len(CURVES), figsize=(9, 3.5), layout="constrained")
    for ax, name in zip(axes, CURVES, strict=True):
        problem, runs = PROBLEMS[name], [trial.runs() for trial in trials[name]]
        ours = [least_error(problem, each.estimates[None]) for each in runs]
        theirs = [least_error(problem, differences_on_nets(problem, n)) for n in CURVE_BUDGETS]
        spent = [each.evaluations.mean() for each in runs]
        ax.loglog(spent, ours, "o-", label="the default rule, with sj.Sobol")
        ax.loglog(4 * np.array(CURVE_BUDGETS), theirs, ".--", label="the best central difference")
        ax.set(title=name, xlabel="evaluations")
    axes[0].set_ylabel("relative root mean squared error")
    drawing.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    drawing.savefig(FIGURES / "derivative-errors.png", dpi=100)


@kept
def gains(name: str) -> list[float]:
    """The parameters scale one input each, so that all their derivatives have the same unit."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    ones = jnp.ones(problem.dim)
    options = {"key": 0, "budget": SMALL, "method": sj.Auto(), "replications": SMALL_RUNS}

    def model(y: Any, scales: Any) -> Any:
        return problem.model(y * scales)

    def means(scales: Any) -> tuple[Any, Any]:
        return (sj.estimate(model, problem.inputs, args=scales, **options).mean,) * 2

    def variance(runs: Any) -> float:
        return float(runs.var(0, ddof=1).sum())

    by_grad, values = jax.jacfwd(means, has_aux=True)(ones)
    direct = sj.estimate_gradient(model, problem.inputs, args=ones, **options).mean
    nets = [net(problem.dim, SMALL // QMC_QUAD_NETS, rng) for _ in range(QMC_QUAD_NETS * NET_RUNS)]
    on_net = jax.value_and_grad(lambda scales, rows: model(rows, scales).mean())
    of_nets = jax.vmap(on_net, (None, 0))(ones, problem.points(np.stack(nets)))
    of_mean, of_gradient = (variance(each) / QMC_QUAD_NETS for each in of_nets)
    return [of_mean / variance(values), *(of_gradient / variance(a) for a in (by_grad, direct))]


def smooth_models() -> None:
    found = map_on_all_cores(gains, (*ENGINEERING, *KINKED))
    rows = [[name, *map(figure, own)] for name, own in found.items()]
    publish(PAGE, "gains", table(["model", "mean", "`jax.grad`", "`sj.estimate_gradient`"], rows))


@kept
def risk_row(name: str) -> list[str]:
    """A lognormal output in four inputs, differentiated in its scale."""
    score, value = ndtri(LEVEL), 2.0

    def exact(scale: Any) -> Any:
        mean = jnp.exp(scale**2 / 2)
        spread, below = mean * jnp.expm1(scale**2) ** 0.5, ndtr(jnp.log(value) / scale)
        upper, lower = (mean * ndtr(sign * scale - score) / (1 - LEVEL) for sign in (1, -1))
        return jnp.stack([spread, below, jnp.exp(scale * score), upper, lower])

    def found(scale: Any, method: Any) -> Any:
        options = {"key": 0, "budget": RISK_BUDGET, "method": method, "replications": RISK_RUNS}
        result = sj.estimate(lambda y: jnp.exp(scale * y.sum() / 2), normals(4), **options)
        output = result.distribution()
        tails = output.tail_mean(LEVEL), output.tail_mean(1 - LEVEL, side="lower")
        statistics = output.std(), output.cdf(value), output.quantile(LEVEL), *tails
        return jnp.stack([each.value for each in statistics])

    errors = jax.jacfwd(found)(0.5, getattr(sj, name)()) / jax.jacfwd(exact)(0.5)[:, None] - 1
    cells = (f"{percent(np.mean(a**2) ** 0.5)} ({percent(abs(a).max())})" for a in errors)
    return [f"`sj.{name}`", *cells]


def risks() -> None:
    header = ["method", "`std`", "`cdf`", "`quantile`", "upper `tail_mean`", "lower `tail_mean`"]
    publish(PAGE, "risk", table(header, [*map_on_all_cores(risk_row, ("Auto", "SSLHS")).values()]))


@kept
def probability_row(name: str) -> list[str]:
    problem = PROBLEMS[name]
    options = {"key": 0, "budget": PROBABILITY_BUDGET, "replications": PROBABILITY_RUNS}

    def estimates(parameter: Any) -> Any:
        inputs = problem.inputs(parameter)
        return sj.probability(problem.model, inputs, args=parameter, **options).mean

    errors = jax.jvp(estimates, (problem.parameter,), (1.0,))[1] / problem.truth - 1
    return [name, percent(np.mean(errors**2) ** 0.5), percent(abs(errors).max())]


def probabilities() -> None:
    rows = [*map_on_all_cores(probability_row, MOVING_BOUNDARIES).values()]
    publish(
        PAGE, "probabilities", table(["parameter", "root mean squared error", "worst run"], rows)
    )


def training() -> None:
    """The evidence lower bound of a logistic regression, with a mean-field normal posterior."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(100, 20))
    signs = np.sign(features @ rng.normal(size=20) + rng.logistic(size=100))
    start = jnp.stack([jnp.zeros(20), jnp.full(20, -1.0)])

    def bound(shocks: Any, posterior: Any) -> Any:
        weights = posterior[0] + jnp.exp(posterior[1]) * shocks
        fit = jax.nn.log_sigmoid(signs * (features @ weights)).sum()
        return fit - weights @ weights / 2 + posterior[1].sum()

    def ours(posterior: Any, seed: Any, size: int) -> Any:
        options = {"key": seed, "budget": size, "method": sj.Sobol()}
        return sj.estimate(bound, normals(20), args=posterior, **options).mean

    def on_net(posterior: Any, shocks: Any) -> Any:
        return jax.vmap(bound, (0, None))(shocks, posterior).mean()

    nets = special.ndtri(np.stack([net(20, max(BOUND_SIZES), rng) for _ in range(BOUND_RUNS)]))
    ratios = []
    for size in BOUND_SIZES:
        gradient = jax.vmap(jax.grad(functools.partial(ours, size=size)), (None, 0))
        found = jax.jit(gradient)(start, jnp.arange(BOUND_RUNS))
        theirs = jax.jit(jax.vmap(jax.grad(on_net), (None, 0)))(start, nets[:, :size])
        ratios.append(f"{found.var(0).sum() / theirs.var(0).sum():.2f}")
    row = ["variance over that of one SciPy net", *ratios]
    publish(PAGE, "bound", table(["evaluations", *map(str, BOUND_SIZES)], [row]))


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


def cost() -> None:
    rows = []
    for name, has_jump in [*((name, False) for name in COST_BUDGETS), ("Sobol", True)]:
        value = functools.partial(loss, name, COST_BUDGETS[name], has_jump)
        label = f"`sj.{name}` at {COST_BUDGETS[name]:,}" + ", with a moving jump" * has_jump
        ratio = time_ratio(jax.value_and_grad(value), value, weights_of(UNITS))
        rows.append([f"Value and gradient over the value alone: {label}", ratio])

    small = functools.partial(loss, "Sobol", 64, False)
    checked, bare = (jax.vmap(jax.grad(functools.partial(small, throw=a))) for a in (True, False))
    ratio = time_ratio(checked, bare, weights_of(DESIGNS, 4), turns=201)
    rows.append(["`jit(vmap(grad))` as it is, over the same with `throw=False`", ratio])
    usual, tenfold = (
        in_fresh_process(peak_of_gradient, n * COST_BUDGETS["SSLHS"]) for n in (1, 10)
    )
    rows.append(["Peak memory of `sj.SSLHS` at ten times the budget", f"{tenfold / usual:.2f}"])
    rows += network_rows()
    for has_event, kind in enumerate(("a threshold", "an event")):
        ours, by_hand = (in_fresh_process(first_gradient, has_event, a) for a in (False, True))
        label = f"The first gradient of a Diffrax model with {kind}, over that of a `vmap` by hand"
        rows.append([label, f"{ours / by_hand:.1f}"])
    publish(PAGE, "cost", f"{table(['figure', 'ratio'], rows)}\n\n{machine()}")


if __name__ == "__main__":
    write_page(jumps, picture, smooth_models, risks, probabilities, training, cost)
