"""Measure the errors and intervals of `sj.Surrogate`, and set it beside OpenTURNS' chaos."""

import functools
import time
from typing import Any

import numpy as np
from scipy import special

import sslhs_jax as sj
from examples import aquifer

from ..measuring import kept, map_on_all_cores, seed_of
from ..peers import sobol_indices
from ..peers.open_turns import sparse_chaos
from ..peers.sampling import net
from ..problems import PROBLEMS, PUBLISHED, Problem
from ..problems.kinks_and_jumps import HARD_TO_FIT
from ..reporting import (
    SUMMARY,
    publish,
    summary,
    table,
    whole_percent,
    worst,
    write_data,
    write_page,
)

PAGE, POINTS, RUNS, LEVEL = "surrogate.md", 192, 20, 0.99
FIGURES = ("mean", "std", "cdf", "percentile", "indices")
CAMPAIGN, CAMPAIGNS, REFERENCE_NETS, REFERENCE_SIZE = 200, 12, 8, 4_096
WHAT_IF = 0.15  # The rise in the logarithm of the pumping rate.
FAILING, FAILED_RUNS = 0.03, 30
FAILING_MODELS = ("Franke1", "Borehole", "Flood", "RobotArm", "Dette8D", "Piston20D")


def truths(problem: Problem, rng: Any) -> tuple[float, dict[str, tuple[Any, Any]]]:
    """Return a limit for the cdf, and each true figure with its own error, from large nets."""
    dim, by_net = problem.dim, []
    limit = np.quantile(problem.on_cube(net(dim, 2**12, rng)), 0.6)
    for _ in range(REFERENCE_NETS):
        values = problem.on_cube(net(dim, 2**19, rng))
        indices = sobol_indices.on_a_net(problem, 2**14, rng).ravel()
        tails = np.mean(values <= limit), np.quantile(values, LEVEL)
        by_net.append((values.mean(), values.std(), *tails, indices))
    figures = zip(FIGURES, zip(*by_net, strict=True), strict=True)
    return limit, {k: (np.mean(a, 0), np.std(a, 0, ddof=1) / len(a) ** 0.5) for k, a in figures}


@kept
def of_model(name: str) -> dict[str, Any]:
    problem, rng = PROBLEMS[name], np.random.default_rng(seed_of(name))
    (limit, exact), runs, own = truths(problem, rng), [], []
    for _ in range(RUNS):
        unit = net(problem.dim, 256, rng)[:POINTS]
        points = problem.points(unit)
        surrogate = sj.Surrogate.fit(problem.inputs, points, values := problem.model(points))
        output, indices = surrogate.distribution(), surrogate.sensitivity()
        found = surrogate.mean(), output.std(), output.cdf(limit), output.quantile(LEVEL)
        ends = map(np.concatenate, zip(indices.interval(), indices.interval("total"), strict=True))
        both = np.concatenate([indices.first_order, indices.total])
        runs.append([*((each.value, *each.interval()) for each in found), (both, *ends)])
        own.append(np.quantile(values, LEVEL))

    row: dict[str, Any] = {"model": name}
    for label, found in zip(FIGURES, zip(*runs, strict=True), strict=True):
        (values, low, high), (truth, noise) = np.swapaxes(found, 0, 1), exact[label]
        slack, error = 3 * noise + 1e-12 * abs(truth), np.sqrt(np.mean((values - truth) ** 2))
        row[f"{label} held"] = float(np.mean((low - slack <= truth) & (truth <= high + slack)))
        # Where the reference is no sharper than the surrogate, the true error is not known.
        is_known = error > 2 * np.sqrt(np.mean(slack**2)) / 3
        width = np.sqrt(np.mean(np.median(high - low, 0) ** 2)) / (2 * 1.96)
        row[f"{label} width"] = float(width / error) if is_known and error else None
        if label == "percentile":
            row["gain"] = float(np.sqrt(np.mean((own - truth) ** 2)) / error) if error else None
    return row


def _named(scores: np.ndarray, rise: float = 0) -> dict[str, np.ndarray]:
    """Map independent normal scores to the aquifer's inputs."""
    joint = aquifer.INPUTS["sand", "clay"]
    sand, clay = (joint.mean + scores[:, :2] @ np.linalg.cholesky(joint.covariance).T).T
    others = 0.8 * scores[:, 2:8], np.exp(1 + rise + 0.2 * scores[:, 8])
    columns = sand, clay, *others, 0.3 * special.ndtr(scores[:, 9])
    return dict(zip(("sand", "clay", "texture", "pumping", "recharge"), columns, strict=True))


def _peaks(columns: dict[str, np.ndarray]) -> np.ndarray:
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return np.array([aquifer.drawdown(row)["peak"] for row in rows])


def _answers(values: np.ndarray, heavier: np.ndarray) -> list[float]:
    edge = np.quantile(values, LEVEL)
    tail = edge + np.maximum(values - edge, 0).mean() / (1 - LEVEL)
    return [values.mean(), values.std(), edge, tail, heavier.mean(), np.quantile(heavier, LEVEL)]


@kept
def aquifer_truth(number: int) -> list[float]:
    """A net alone is too rough in the tail, so it corrects a fit to 1,000 other runs."""
    rng, fit = np.random.default_rng(seed_of("aquifer", number)), _reference_fit()
    large, own = (special.ndtri(net(10, size, rng)) for size in (2**17, REFERENCE_SIZE))
    # The fit's relative misses hardly depend on the point, so they are spread over the large net.
    misses = _peaks(_named(own)) / fit.predict(_named(own)).value
    misses = np.resize(np.asarray(misses), len(large))
    return _answers(
        *(np.asarray(fit.predict(_named(large, a)).value) * misses for a in (0, WHAT_IF))
    )


@functools.cache
def _reference_fit() -> sj.Surrogate:
    points = _named(1.2 * special.ndtri(net(10, 1_024, np.random.default_rng(0))))
    return sj.Surrogate.fit(aquifer.INPUTS, points, _peaks(points))


@kept
def of_campaign(key: int) -> dict[str, list[Any]]:
    import openturns as ot

    study = sj.Study(aquifer.INPUTS, key=key, budget=CAMPAIGN, method=sj.Auto())
    while not study.done:
        study.tell(_peaks(study.ask()))
    now = study.result().surrogate()
    heavier = now.with_inputs(aquifer.INPUTS | {"pumping": sj.LogNormal(1 + WHAT_IF, 0.2)})
    output = now.distribution()
    ours = [now.mean(), output.std(), output.quantile(LEVEL), output.tail_mean(LEVEL)]
    ours += [heavier.mean(), heavier.distribution().quantile(LEVEL)]

    def standard(y: dict[str, np.ndarray]) -> np.ndarray:
        joint = aquifer.INPUTS["sand", "clay"]
        pair = np.stack([y["sand"], y["clay"]], 1) - joint.mean
        pair = np.linalg.solve(np.linalg.cholesky(joint.covariance), pair.T).T
        return np.c_[pair, y["texture"] / 0.8, (np.log(y["pumping"]) - 1) / 0.2, y["recharge"]]

    laws, scores = [ot.Normal()] * 9 + [ot.Uniform(0, 0.3)], special.ndtri(net(10, 2**17, key))
    found = {"ours": [[float(each.value), *map(float, each.interval())] for each in ours]}
    for label, link, undo in (("chaos", np.array, np.array), ("chaos in logs", np.log, np.exp)):
        chaos = sparse_chaos(laws, standard(study.points), link(study.values)).getMetaModel()
        both = (undo(np.ravel(chaos(standard(_named(scores, rise))))) for rise in (0, WHAT_IF))
        found[label] = _answers(*both)
    return found


@kept
def shapley_row(dim: int) -> list[str]:
    """Correlated pairs of a linear model have Shapley effects in closed form."""
    rng, rho, weights = np.random.default_rng(dim), 0.7, 1 / np.arange(1, dim + 1)
    covariance = np.kron(np.eye(dim // 2), [[1, rho], [rho, 1]])
    other = weights.reshape(-1, 2)[:, ::-1].ravel()
    exact = weights**2 * (1 - rho**2 / 2) + rho * weights * other + other**2 * rho**2 / 2
    exact, found, seconds = exact / exact.sum(), [], []
    for _ in range(3):
        points = rng.multivariate_normal(np.zeros(dim), covariance, 100)
        start, inputs = time.perf_counter(), sj.MultivariateNormal(np.zeros(dim), covariance)
        found.append(sj.Surrogate.fit(inputs, points, points @ weights).shapley_effects().value)
        seconds.append(time.perf_counter() - start)
    return [str(dim), f"{abs(np.array(found) - exact).max():.4f}", f"{np.median(seconds):.1f}"]


@kept
def failure_row(name: str) -> list[str]:
    problem, rng = PROBLEMS[name], np.random.default_rng(seed_of(name))
    exact = np.mean([problem.on_cube(net(problem.dim, 2**18, rng)) for _ in range(8)])

    def flaky(points: np.ndarray) -> np.ndarray:
        return np.where(rng.random(len(points)) < FAILING, np.nan, problem.model(points))

    options = {"key": 0, "budget": 128, "method": sj.Auto(), "replications": FAILED_RUNS}
    whole, filled = (
        sj.estimate(sj.BlackBox(model, True, substitute="surrogate"), problem.inputs, **options)
        for model in (problem.model, flaky)
    )
    ratio = np.sqrt(np.mean((filled.mean - exact) ** 2) / np.mean((whole.mean - exact) ** 2))
    low, high = filled.interval()
    return [name, f"{ratio:.2f}", f"{np.mean((low <= exact) & (exact <= high)):.0%}"]


def interval_row(rows: dict[str, dict[str, Any]], label: str) -> list[str]:
    held = {name: row[f"{label} held"] for name, row in rows.items()}
    widths = {name: width for name, row in rows.items() if (width := row[f"{label} width"])}
    pooled = whole_percent(np.mean([*held.values()]))
    return [label, pooled, worst(held, min, whole_percent), *summary(widths, max)]


def intervals() -> None:
    rows = map_on_all_cores(of_model, (*PUBLISHED, *HARD_TO_FIT))
    write_data("surrogate.csv", [*rows.values()])
    header = ["figure", "held", "least held", "width: median", *SUMMARY[1:]]
    publish(PAGE, "intervals", table(header, [interval_row(rows, label) for label in FIGURES]))
    gains = {name: rows[name]["gain"] for name in PUBLISHED}
    publish(PAGE, "percentile", table(SUMMARY, [summary(gains, min)]))


def finite_elements() -> None:
    references = np.array([*map_on_all_cores(aquifer_truth, range(2)).values()])
    runs = [*map_on_all_cores(of_campaign, range(CAMPAIGNS)).values()]
    exact, ours = references.mean(0), np.array([run["ours"] for run in runs])
    found = ours[..., 0], *([run[peer] for run in runs] for peer in ("chaos", "chaos in logs"))
    errors = np.sqrt(np.mean((np.array(found) - exact) ** 2, axis=1))
    held = np.mean((ours[..., 1] <= exact) & (exact <= ours[..., 2]), axis=0)
    labels = "mean", "std", "99th percentile", "its tail mean", "what-if: mean", "its percentile"
    lines = [
        [label, f"{truth:.4g}", *(f"{each:.2g}" for each in own), f"{fraction:.0%}"]
        for label, truth, own, fraction in zip(labels, exact, errors.T, held, strict=True)
    ]
    header = ["figure", "reference", "`sj.Surrogate`", "chaos", "chaos of the logarithm"]
    publish(PAGE, "aquifer", table([*header, "ours held"], lines))


def shapley_effects() -> None:
    rows = [*map_on_all_cores(shapley_row, (2, 10, 50)).values()]
    publish(PAGE, "shapley", table(["inputs", "worst error", "seconds, with the fit"], rows))


def failed_runs() -> None:
    rows = [*map_on_all_cores(failure_row, FAILING_MODELS).values()]
    publish(PAGE, "failures", table(["model", "error over that with no failure", "held"], rows))


if __name__ == "__main__":
    write_page(intervals, finite_elements, shapley_effects, failed_runs)
