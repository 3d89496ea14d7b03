"""The paper's study again: its 12 cases at 6, 20 and 63 levels, and the flags of hard cases."""

import itertools
import warnings

import numpy as np
from matplotlib import pyplot

import sslhs_jax as sj

from ..problems import PROBLEMS
from ..problems.unit_cube import HEAVY_TAILS, LOGNORMAL, PAPER, RARE, RESTATED, SHAPES
from ..reporting import FIGURES, SUMMARY, publish, summary, table, write_data, write_page
from ..runner import Runs, Trial, run_all

# The paper's weights do collapse on P2 with d' = 3. The table shows the cost.
warnings.filterwarnings("ignore", "A level of zero variance")

PAGE = "paper.md"
BUDGETS = _, MEDIUM, LARGE = [50 * levels * (levels + 1) // 2 for levels in (6, 20, 63)]
PAPER_WEIGHTS, IN_NUMPY = "SSLHS, the paper's weights", "SS-LHS-gPC in NumPy"
RUNS = {"SSLHS": 1_000, PAPER_WEIGHTS: 1_000, "LatinHypercube": 400, "MonteCarlo": 400}
NUMPY_RUNS = FLAG_RUNS = 400
FLAG_SETTINGS = [("SSLHS", 2_000), ("SSLHS", MEDIUM), ("SSLHS", LARGE), ("Adaptive", MEDIUM)]
BOUNDED = [
    name
    for name, problem in (SHAPES | RESTATED | RARE).items()
    if problem.dim <= 4 and not name.startswith(("singular", "3-sigma excess"))
]


def runs_of(method: str, name: str, budget: int) -> Runs:
    return Trial(method, name, budget, RUNS[method]).runs()


def errors() -> None:
    cases = [*itertools.product(RUNS, PAPER, BUDGETS)]
    in_numpy = {name: Trial(IN_NUMPY, name, LARGE, NUMPY_RUNS) for name in PAPER}
    run_all([*(Trial(*case, RUNS[case[0]]) for case in cases), *in_numpy.values()])
    variances = {case: runs_of(*case).squared_error(None) for case in cases}
    columns = "method", "case", "evaluations", "variance"
    rows = [dict(zip(columns, (*case, each), strict=True)) for case, each in variances.items()]
    write_data("paper-variances.csv", rows)
    draw(variances)

    error_rows, bar_rows, gains = [], [], {}
    for name, problem in PAPER.items():
        error = runs_of("SSLHS", name, LARGE).squared_error(problem.truth)
        gains[name] = runs_of("LatinHypercube", name, LARGE).squared_error(problem.truth) / error
        ratio = error / in_numpy[name].runs().squared_error(problem.truth)
        fall = variances["SSLHS", name, LARGE] / variances["SSLHS", name, MEDIUM]
        slope = np.log(fall) / np.log(LARGE / MEDIUM)
        error_rows.append(
            [name, f"{error:.1e}", f"{ratio:.2f}", f"{gains[name]:.0f}", f"{slope:.2f}"]
        )
        bar_rows.append([name, *error_bar("SSLHS", name), *error_bar(PAPER_WEIGHTS, name)])

    header = ["case", "MSE", "over NumPy's", "times below LHS", "slope"]
    overall = table(["times below LHS: median", *SUMMARY[1:]], [summary(gains, min)])
    publish(PAGE, "errors", f"{table(header, error_rows)}\n\n{overall}")
    own = ["bias", "coverage", "reported / true"]
    publish(PAGE, "error-bars", table(["case", *own, *(f"paper's {a}" for a in own)], bar_rows))


def error_bar(method: str, name: str) -> list[str]:
    runs, truth = runs_of(method, name, MEDIUM), PAPER[name].truth
    held, reported = runs.held(truth).mean(), runs.reported_over_true(truth)
    return [f"{runs.bias(truth):+.1f}", f"{held:.1%}", f"{reported:.2f}"]


def draw(variances: dict[tuple[str, str, int], float]) -> None:
    picture, axes = pyplot.subplots(4, 3, figsize=(10, 11), layout="constrained")
    for ax, name in zip(axes.flat, PAPER, strict=True):
        for method in RUNS:
            ax.loglog(BUDGETS, [variances[method, name, n] for n in BUDGETS], "o-", label=method)
        guide = variances["SSLHS", name, LARGE] * (LARGE / np.array(BUDGETS)) ** 2
        ax.loglog(BUDGETS, guide, "k--", lw=1, label="$N^{-2}$")
        ax.set(title=name, xlabel="evaluations $N$", ylabel="variance")
    picture.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    picture.savefig(FIGURES / "variance.png", dpi=90)


def flags() -> None:
    def trials(names: list[str], setting: tuple[str, int]) -> list[Trial]:
        return [Trial(setting[0], name, setting[1], FLAG_RUNS) for name in names]

    def held_or_flagged(trial: Trial) -> dict[str, float]:
        runs = trial.runs()
        held = runs.held(PROBLEMS[trial.problem].truth)
        is_heavy = trial.problem in HEAVY_TAILS
        flagged = runs.status == sj.Status.HEAVY_TAIL if is_heavy else runs.flagged
        return {"held": float(held.mean()), "held or flagged": float((held | flagged).mean())}

    def most_flagged(names: list[str], status: sj.Status, setting: tuple[str, int]) -> str:
        found = {a.problem: np.mean(a.runs().status == status) for a in trials(names, setting)}
        name = max(found, key=found.__getitem__)
        return f"{found[name]:.1%}" + (f" ({name})" if found[name] >= 0.01 else "")

    everything = [*PAPER, *BOUNDED, *RARE, *HEAVY_TAILS, *LOGNORMAL]
    run_all(trial for setting in FLAG_SETTINGS for trial in trials(everything, setting))
    hard = [each for setting in FLAG_SETTINGS for each in trials([*RARE, *HEAVY_TAILS], setting)]
    labels = ({"case": a.problem, "method": a.estimator, "budget": a.budget} for a in hard)
    write_data("flags.csv", [a | held_or_flagged(b) for a, b in zip(labels, hard, strict=True)])

    groups = [
        ("The paper's", [*PAPER], sj.Status.RARE_EVENT),
        ("The paper's", [*PAPER], sj.Status.HEAVY_TAIL),
        (f"{len(BOUNDED)} other bounded ones", BOUNDED, sj.Status.HEAVY_TAIL),
        ("Lognormal, scale 1", [*LOGNORMAL], sj.Status.HEAVY_TAIL),
        ("Lognormal, scale 1", [*LOGNORMAL], sj.Status.RARE_EVENT),
    ]
    rows = [
        [label, f"`{status.name}`", *(most_flagged(names, status, each) for each in FLAG_SETTINGS)]
        for label, names, status in groups
    ]
    header = [f"`sj.{method}`, {budget:,}" for method, budget in FLAG_SETTINGS]
    publish(PAGE, "false-flags", table(["cases", "flag", *header], rows))


if __name__ == "__main__":
    write_page(errors, flags)
