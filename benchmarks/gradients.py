"""The accuracy of derivatives: on smooth models, through jumps, and of risk measures."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from matplotlib import pyplot
from scipy import special

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs

from .field import PROBLEMS, SMOOTH
from .field_runs import mean_gain, net, on_all_cores
from .measuring import kept
from .moving_jumps import CASES, PROBABILITIES, Case, normals
from .reporting import FIGURES, figure, percent, publish, table

PAGE = "derivatives.md"
KINKED = ("Asian call d=16", "wing excess", "weaker of two d=10")
SMALL, SMALL_RUNS, NETS = 512, 32, 64
BUDGET, RUNS = 2_048, 64
STEPS = np.geomspace(1e-3, 0.3, 8)  # As shares of the parameter.
RISK_BUDGET, RISK_RUNS, LEVEL = 4_096, 16, 0.95
RISK_METHODS = ("Auto", "SSLHS")
PROBABILITY_BUDGET, PROBABILITY_RUNS = 256, 8
CURVES = ("Asian digital, 16 dates", "ball off centre, 3 normal inputs")
CURVE_BUDGETS = (128, 512, 2_048, 8_192)
BOUND_SIZES, BOUND_RUNS = (16, 32, 64, 128, 256), 1_000


def points_of(inputs: Any, unit: np.ndarray) -> np.ndarray:
    return unit if isinstance(inputs, int) else special.ndtri(unit)


@kept
def gains(name: str) -> dict[str, float]:
    """The parameters scale one input each, so that all their derivatives have the same unit."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    ones = jnp.ones(len(problem.inputs))

    def model(y: Any, scales: Any) -> Any:
        return problem.model(y * scales)

    options = {"key": 0, "budget": SMALL, "method": sj.Auto(), "replications": SMALL_RUNS}

    def means(scales: Any) -> tuple[Any, Any]:
        return (sj.estimate(model, problem.inputs, args=scales, **options).mean,) * 2

    slopes, values = jax.jacfwd(means, has_aux=True)(ones)
    direct = sj.estimate_gradient(model, problem.inputs, args=ones, **options).mean
    unit = np.stack([net(len(ones), SMALL // 8, rng) for _ in range(8 * NETS)])
    points = problem._replace(model=lambda x: x).on_cube(unit)
    on_net = jax.value_and_grad(lambda scales, rows: model(rows, scales).mean())
    of_nets = jax.vmap(on_net, (None, 0))(ones, points)
    mean, slope = (float(each.var(0, ddof=1).sum()) / 8 for each in of_nets)
    return {
        "mean": mean / float(values.var(ddof=1)),
        "grad": slope / float(slopes.var(0, ddof=1).sum()),
        "direct": slope / float(direct.var(0, ddof=1).sum()),
    }


def gains_table() -> str:
    found = {name: [*gains(name).values()] for name in (*SMOOTH, *KINKED)}
    rows = [[name, *map(figure, row)] for name, row in found.items()]
    by_column = np.transpose([found[name] for name in SMOOTH])
    rows.append(["**geometric mean of the smooth ones**", *map(mean_gain, by_column)])
    header = ["model", "mean", "`jax.grad`", "`sj.estimate_gradient`"]
    return table(header, rows)


@kept
def across(name: str, budget: int = BUDGET, runs: int = RUNS) -> dict[str, float]:
    case = CASES[name]
    options = {"key": 0, "budget": budget, "method": sj.Auto(), "replications": runs}
    result = sj.estimate_gradient(case.model, case.inputs, args=case.at, **options)
    exact, (low, high) = float(case.slope(case.at)), result.interval()
    errors = np.asarray(result.mean) / exact - 1
    return {
        "error": float(np.sqrt(np.mean(errors**2))),
        "bias": float(errors.mean() / errors.std(ddof=1) * runs**0.5),
        "coverage": float(np.mean((low <= exact) & (exact <= high))),
        "passes": float(result.evaluations.mean() / budget),
    }


def on_nets(case: Case, budget: int) -> np.ndarray:
    """Return central differences by step and run, at four times the budget, on SciPy's nets."""
    dim, rng = read_inputs(case.inputs).dim, np.random.default_rng(0)
    nets = points_of(case.inputs, np.stack([net(dim, 2 * budget, rng) for _ in range(RUNS)]))

    def difference(y: Any, step: Any) -> Any:
        return (1.0 * case.model(y, case.at + step) - case.model(y, case.at - step)) / (2 * step)

    at_step = jax.jit(jax.vmap(jax.vmap(difference, (0, None)), (0, None)))
    return np.array([at_step(nets, step).mean(1) for step in case.at * STEPS])


def least_error(case: Case, slopes: Any) -> float:
    return float(np.sqrt(np.mean((slopes / float(case.slope(case.at)) - 1) ** 2, axis=1)).min())


@kept
def best_difference(name: str) -> float:
    """Both sides share one SciPy net, or the strata of `sj.Adaptive`, whichever does better."""
    case = CASES[name]
    options = {"key": 0, "budget": 2 * BUDGET, "method": sj.Adaptive(), "replications": RUNS}

    def both_sides(y: Any, step: Any) -> Any:
        return jnp.stack([case.model(y, case.at + step), case.model(y, case.at - step)])

    def in_strata(step: float) -> Any:
        """This is what `sj.CentralDifference` does, with one compilation for all steps."""
        above, below = sj.estimate(both_sides, case.inputs, args=step, **options).mean.T
        return (above - below) / (2 * step)

    return least_error(case, np.vstack([on_nets(case, BUDGET), *map(in_strata, case.at * STEPS)]))


def jumps_table() -> str:
    rows = []
    for name in CASES:
        error, bias, coverage, passes = across(name).values()
        rival = best_difference(name)
        rows.append([name, percent(error), percent(rival), f"{bias:+.1f}", f"{coverage:.0%}"])
        rows[-1].append(f"{passes:.1f}")
    return table(["model", "error", "central difference", "bias", "coverage", "passes"], rows)


@kept
def risk_row(name: str) -> list[str]:
    """A lognormal output in four inputs, differentiated in its scale."""
    score, value = ndtri(LEVEL), 2.0

    def exact(scale: Any) -> Any:
        mean = jnp.exp(scale**2 / 2)
        spread, share = mean * jnp.expm1(scale**2) ** 0.5, ndtr(jnp.log(value) / scale)
        upper, lower = (mean * ndtr(sign * scale - score) / (1 - LEVEL) for sign in (1, -1))
        return jnp.stack([spread, share, jnp.exp(scale * score), upper, lower])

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


@kept
def probability_row(name: str) -> list[str]:
    limit_state, inputs, at, exact = PROBABILITIES[name]
    options = {"key": 0, "budget": PROBABILITY_BUDGET, "replications": PROBABILITY_RUNS}

    def estimates(parameter: Any) -> Any:
        return sj.probability(limit_state(parameter), inputs(parameter), **options).mean

    errors = jax.jvp(estimates, (at,), (1.0,))[1] / jax.grad(exact)(at) - 1
    return [name, percent(np.mean(errors**2) ** 0.5), percent(abs(errors).max())]


@kept
def curve(name: str) -> list[list[float]]:
    """At each budget: the evaluations, our error, and that of the best difference on one net."""
    case, points = CASES[name], []
    for budget in CURVE_BUDGETS:
        options = {"key": 0, "budget": budget, "method": sj.Sobol(), "replications": RUNS}
        result = sj.estimate_gradient(case.model, case.inputs, args=case.at, **options)
        errors = least_error(case, result.mean[None]), least_error(case, on_nets(case, budget))
        points.append([float(result.evaluations.mean()), *errors])
    return points


def draw_curves() -> None:
    picture, axes = pyplot.subplots(1, len(CURVES), figsize=(9, 3.5), layout="constrained")
    for ax, name in zip(axes, CURVES, strict=True):
        spent, ours, theirs = np.array(curve(name)).T
        ax.loglog(spent, ours, "o-", label="the default rule, with sj.Sobol")
        ax.loglog(4 * np.array(CURVE_BUDGETS), theirs, ".--", label="the best central difference")
        ax.set(title=name, xlabel="evaluations")
    axes[0].set_ylabel("relative root mean squared error")
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    picture.savefig(FIGURES / "derivative-errors.png", dpi=100)


@kept
def bound_row() -> list[str]:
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
        slope = jax.vmap(jax.grad(functools.partial(ours, size=size)), (None, 0))
        found = jax.jit(slope)(start, jnp.arange(BOUND_RUNS))
        theirs = jax.jit(jax.vmap(jax.grad(on_net), (None, 0)))(start, nets[:, :size])
        ratios.append(f"{found.var(0).sum() / theirs.var(0).sum():.2f}")
    return ["variance over that of one SciPy net", *ratios]


def main() -> None:
    names = {risk_row: RISK_METHODS, gains: (*SMOOTH, *KINKED), across: CASES}
    names |= {best_difference: CASES, curve: CURVES}
    jobs = [[(function, name)] for function, each in names.items() for name in each]
    # These share their compiled rounds.
    jobs.insert(0, [(probability_row, name) for name in PROBABILITIES])
    on_all_cores(operator.call, [*jobs, [(bound_row,)]])
    draw_curves()
    publish(PAGE, "gains", gains_table())
    publish(PAGE, "jumps", jumps_table())
    header = ["method", "`std`", "`cdf`", "`quantile`", "upper `tail_mean`", "lower `tail_mean`"]
    publish(PAGE, "risk", table(header, [*map(risk_row, RISK_METHODS)]))
    header = ["parameter", "root mean squared error", "worst run"]
    publish(PAGE, "probabilities", table(header, [*map(probability_row, PROBABILITIES)]))
    publish(PAGE, "bound", table(["evaluations", *map(str, BOUND_SIZES)], [bound_row()]))


if __name__ == "__main__":
    main()
