"""`sj.probability` beside OpenTURNS' samplers and pystra's active learning."""

import numpy as np
from matplotlib import pyplot

from ..measuring import kept, on_all_cores, seed_of
from ..peers.active_learning import pystra_run
from ..problems import CHALLENGE, HARD_REGIONS, HELD_OUT_LIMIT_STATES, PROBLEMS, SYSTEMS
from ..reporting import (
    FIGURES,
    SUMMARY,
    by_figure,
    figure,
    percent,
    publish,
    summary,
    table,
    whole_percent,
    worst,
    write_data,
    write_page,
)
from ..runner import Trial, run_all

PAGE = "probabilities.md"
MANY_INPUTS, LARGE = 100, 8_192
SETS = {
    "held out": [*HELD_OUT_LIMIT_STATES],
    "challenge": [name for name in CHALLENGE if PROBLEMS[name].dim < MANY_INPUTS],
    "hard regions": [name for name in HARD_REGIONS if PROBLEMS[name].dim < MANY_INPUTS],
    "systems": [*SYSTEMS],
    "100 inputs": [name for name in CHALLENGE | HARD_REGIONS if PROBLEMS[name].dim == MANY_INPUTS],
}
RUNS = {
    ("held out", 128): 32,
    ("held out", 256): 32,
    ("held out", LARGE): 8,
    ("challenge", 128): 16,
    ("challenge", 256): 16,
    ("challenge", LARGE): 4,
    ("hard regions", 1_024): 6,
    ("systems", 256): 32,
    ("100 inputs", 1_024): 50,
    ("100 inputs", LARGE): 50,
}
PEERS, PEER_RUNS = ("subset sampling", "cross-entropy"), 12
PYSTRA_PROBLEMS = ("RP8", "RP22", "RP25", "RP38", "RP53", "RP77", "RP107", "RP110", "four-branch")
PYSTRA_BUDGET, PYSTRA_RUNS = 128, 4


def trials_of(group: str, budget: int) -> dict[str, Trial]:
    return {name: Trial("probability", name, budget, RUNS[group, budget]) for name in SETS[group]}


def relative_error(name: str, estimates: np.ndarray) -> float:
    """Return the root mean square. Near 1, the error is relative to the complement."""
    truth = PROBLEMS[name].truth
    return float(np.sqrt(np.mean((estimates - truth) ** 2)) / (1 - truth if truth > 0.9 else truth))


def errors_of(trials: dict[str, Trial]) -> dict[str, float]:
    return {name: relative_error(name, each.runs().estimates) for name, each in trials.items()}


def figures(trial: Trial) -> dict[str, float]:
    runs, truth = trial.runs(), PROBLEMS[trial.problem].truth
    return {
        "error": relative_error(trial.problem, runs.estimates),
        "held": float(runs.held(truth).mean()),
        "held or flagged": float(np.mean(runs.held(truth) | runs.flagged)),
        "flagged": float(runs.flagged.mean()),
        "reported over true": runs.reported_over_true(truth),
    }


def summary_row(group: str, budget: int) -> list[str]:
    rows = {name: figures(trial) for name, trial in trials_of(group, budget).items()}
    by = by_figure(rows)
    pooled = (np.mean([*by[key].values()]) for key in ("held", "flagged", "held or flagged"))
    return [
        f"{group} ({len(rows)})",
        f"{budget:,}",
        *summary(by["error"], max, percent),
        *map(whole_percent, pooled),
        worst(by["held or flagged"], min, whole_percent),
        f"{np.median([*by['reported over true'].values()]):.1f}",
    ]


def errors() -> None:
    run_all(trials := [trial for row in RUNS for trial in trials_of(*row).values()])
    header = ["problems", "budget", "error: median", *SUMMARY[1:], "held", "flagged"]
    header += ["held or flagged", "least of that", "reported / true"]
    publish(PAGE, "summary", table(header, [summary_row(*row) for row in RUNS]))
    rows = [
        {"problem": a.problem, "budget": a.budget, "runs": a.count} | figures(a) for a in trials
    ]
    write_data("probabilities.csv", rows)

    picture, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    for ax, group in zip(axes, ("held out", "challenge"), strict=True):
        budgets = [budget for each, budget in RUNS if each == group]
        found = [[*errors_of(trials_of(group, budget)).values()] for budget in budgets]
        ax.loglog(budgets, found, color="0.8", linewidth=0.8)[0].set_label("each problem")
        ax.loglog(budgets, np.median(found, axis=1), "o-", label="median")
        ax.set(title=group, xlabel="evaluations")
        ax.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
    axes[0].set_ylabel("relative root mean squared error")
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    picture.savefig(FIGURES / "probabilities.png", dpi=100)


def openturns() -> None:
    rows = []
    for group in ("held out", "challenge"):
        ours = trials_of(group, LARGE)
        theirs = {peer: {a: Trial(peer, a, LARGE, PEER_RUNS) for a in ours} for peer in PEERS}
        run_all(trial for trials in (ours, *theirs.values()) for trial in trials.values())
        to_beat = errors_of(ours)
        for peer, trials in theirs.items():
            found = errors_of(trials)
            wins = ", ".join(name for name in found if found[name] < to_beat[name])
            rows.append([group, peer, *summary(found, max, percent), wins or "none"])
    header = ["problems", "OpenTURNS", "error: median", *SUMMARY[1:], "wins on"]
    publish(PAGE, "peers", table(header, rows))


@kept
def of_pystra(name: str, run: int) -> dict[str, float] | None:
    return pystra_run(PROBLEMS[name], PYSTRA_BUDGET, seed_of(name, run))


def pystra() -> None:
    on_all_cores([(of_pystra, name, run)] for name in PYSTRA_PROBLEMS for run in range(PYSTRA_RUNS))
    ours = {name: trials_of("challenge", PYSTRA_BUDGET)[name] for name in PYSTRA_PROBLEMS}
    run_all(ours.values())
    rows = []
    for name, error in errors_of(ours).items():
        runs = [found for run in range(PYSTRA_RUNS) if (found := of_pystra(name, run))]
        estimates, evaluations, seconds = np.transpose([[*run.values()] for run in runs])
        costs = f"{evaluations.mean():.0f}", figure(seconds.mean()), str(PYSTRA_RUNS - len(runs))
        rows.append([name, percent(error), percent(relative_error(name, estimates)), *costs])
    header = ["problem", "`sj.probability`", "pystra", "its evaluations", "its seconds"]
    publish(PAGE, "pystra", table([*header, "it raised"], rows))


if __name__ == "__main__":
    write_page(errors, openturns, on_request=[pystra])
