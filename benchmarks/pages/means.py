"""`sj.Auto` beside Sobol nets, OpenTURNS and Bayesian quadrature, and checks of its promises."""

import itertools
from collections.abc import Iterable

import numpy as np
from matplotlib import pyplot

import sslhs_jax as sj

from ..measuring import kept, map_on_all_cores, on_all_cores, seed_of
from ..peers.sampling import QMC_QUAD_NETS
from ..problems import HELD_OUT_MEANS, KINKS_AND_JUMPS, PROBLEMS, PUBLISHED, SMOOTH
from ..problems.unit_cube import PAPER
from ..reporting import (
    FIGURES,
    MOST_GAIN,
    SUMMARY,
    by_figure,
    figure,
    publish,
    summary,
    table,
    whole_percent,
    worst,
    write_data,
    write_page,
)
from ..runner import Trial, of_nets, run_all, true_mean, variance_of_nets

PAGE = "means.md"
BIASED, PEERS = "Auto, biased", ("OpenTURNS' chaos", "Bayesian quadrature")
SETS = {
    "held out": HELD_OUT_MEANS,
    "published": PUBLISHED,
    "smooth": SMOOTH,
    "kinks and jumps": KINKS_AND_JUMPS,
    "the paper's": PAPER,
}
HELD_OUT_BUDGETS = (32, 128, 512, 8_192)
GUIDING_ROWS = [
    *(("published", budget) for budget in (32, 128, 512)),
    ("smooth", 128),
    ("kinks and jumps", 128),
    ("kinks and jumps", 8_192),
    ("the paper's", 8_192),
]
PEER_ROWS = [("held out", 32), ("held out", 128), ("held out", 512), ("published", 128)]
RUNS = {32: 100, 128: 48, 512: 16, 2_048: 8, 8_192: 8, 65_536: 8}
RUNS_OF_ONE_FIT = {32: 24, 128: 12, 512: 4}  # OpenTURNS takes many seconds for the largest.

CURVES = ("borehole", "P2 d'=2 d=2", "Asian call d=16")
BIAS_PROBLEMS = ("cantilever", "Ishigami", "P2 d'=3 d=3", "OTL circuit", "half-space d=6")
BIAS_BUDGET, BIAS_RUNS = 32, 1_000
STOPPED_PROBLEMS, CEILING, STOPPED_RUNS = ("borehole", "wing excess", "P3 d=10"), 8_192, 24
EXTENDED_PROBLEMS, EXTENSIONS = ("piston", "P2 d'=3 d=3"), {(64, 128): 48, (1_024, 2_048): 8}
ROUNDS = {"2 rounds": "Auto, 2 rounds", "4 rounds": "Auto, 4 rounds", "no limit: 6": "Auto"}
ROUNDS_BUDGET = 2_048
KINDS = {
    "smooth": ("borehole", "wing weight", "piston"),
    "a kink or jump across many inputs": ("Asian call d=16", "Asian digital d=16", "wing excess"),
    "features in a few inputs": ("P2 d'=2 d=3", "P2 d'=3 d=3", "P3 d=10"),
}


def trial(estimator: str, name: str, budget: int) -> Trial:
    runs = RUNS_OF_ONE_FIT if estimator in (BIASED, *PEERS) else RUNS
    return Trial(estimator, name, budget, runs[budget])


def measure(trials: Iterable[Trial]) -> list[Trial]:
    trials = list(trials)
    map_on_all_cores(of_nets, dict.fromkeys(each.problem for each in trials))
    run_all(trials)
    return trials


def truth_for(trial_: Trial) -> float | None:
    """A biased estimator cannot be judged about its own average, so it gets that of `sj.Auto`."""
    if trial_.estimator not in (BIASED, *PEERS):
        return true_mean(trial_.problem, trial_.runs())
    sharpest = trial("Auto", trial_.problem, 512).runs()
    truth = true_mean(trial_.problem, sharpest)
    return sharpest.estimates.mean() if truth is None else truth


def squared_error(trial_: Trial) -> float:
    return max(trial_.runs().squared_error(truth_for(trial_)), np.finfo(float).tiny)


def gain(trial_: Trial, nets: int = QMC_QUAD_NETS) -> float:
    return variance_of_nets(trial_.problem, trial_.budget, nets) / squared_error(trial_)


def figures(trial_: Trial) -> dict[str, float]:
    runs, truth = trial_.runs(), truth_for(trial_)
    return {
        "gain": gain(trial_),
        "gain over one net": gain(trial_, nets=1),
        "held": float(runs.held(truth).mean()),
        "held or flagged": float((runs.held(truth) | runs.flagged).mean()),
        "flagged": float(runs.flagged.mean()),
        "reported over true": runs.reported_over_true(truth),
    }


def summary_row(group: str, budget: int) -> list[str]:
    rows = {name: figures(trial("Auto", name, budget)) for name in SETS[group]}
    by = by_figure(rows)
    # Past the cap on gains, errors are those of rounding.
    reported = [row["reported over true"] for row in rows.values() if row["gain"] < MOST_GAIN]
    return [
        f"{group} ({len(rows)})",
        f"{budget:,}",
        *summary(by["gain"], min),
        figure(np.median([*by["gain over one net"].values()])),
        worst(by["gain over one net"], min),
        whole_percent(np.mean([*by["held"].values()])),
        worst(by["held"], min, whole_percent),
        f"{np.median(reported):.1f}",
    ]


def errors() -> None:
    held_out = [("held out", budget) for budget in HELD_OUT_BUDGETS]
    rows = held_out + GUIDING_ROWS
    trials = measure(trial("Auto", name, budget) for group, budget in rows for name in SETS[group])
    header = ["models", "budget", "gain: median", *SUMMARY[1:], "over one net: median", "worst"]
    header += ["held", "least held", "reported / true"]
    publish(PAGE, "held-out", table(header, [summary_row(*row) for row in held_out]))
    publish(PAGE, "guiding", table(header, [summary_row(*row) for row in GUIDING_ROWS]))
    labels = ({"problem": a.problem, "budget": a.budget, "runs": a.count} for a in trials)
    write_data("means.csv", [own | figures(each) for own, each in zip(labels, trials, strict=True)])


def peers() -> None:
    estimators, lines = ("Auto", BIASED, *PEERS), []
    cases = [(name, budget) for group, budget in PEER_ROWS for name in SETS[group]]
    trials = [trial(estimator, *case) for estimator in estimators for case in cases]
    measure(trials + [trial("Auto", name, 512) for name, _ in cases])
    for (group, budget), estimator in itertools.product(PEER_ROWS, estimators):
        ours, own = (
            {name: gain(trial(each, name, budget)) for name in SETS[group]}
            for each in ("Auto", estimator)
        )
        wins = sum(min(own[name], MOST_GAIN) > ours[name] for name in own)
        label = {"Auto": "`sj.Auto()`", BIASED: "`sj.Auto(unbiased=False)`"}.get(estimator)
        ahead = "" if estimator == "Auto" else f"{wins} of {len(own)}"
        lines.append([group, str(budget), label or estimator, *summary(own, min), ahead])
    header = ["models", "budget", "estimator", "gain: median", *SUMMARY[1:]]
    publish(PAGE, "peers", table([*header, "ahead of `sj.Auto()` on"], lines))
    rows = [each._asdict() | {"gain": gain(each)} for each in trials]
    write_data(
        "means-of-peers.csv", [{k: v for k, v in row.items() if k != "atol"} for row in rows]
    )


def picture() -> None:
    budgets = {"Auto": [*RUNS], "Adaptive": [n for n in RUNS if n >= 512]}
    measure(trial(each, name, n) for each in budgets for name in CURVES for n in budgets[each])
    drawing, axes = pyplot.subplots(1, len(CURVES), figsize=(11, 3.8), layout="constrained")
    for ax, name in zip(axes, CURVES, strict=True):
        lines = {
            f"sj.{each}": {n: squared_error(trial(each, name, n)) for n in budgets[each]}
            for each in budgets
        }
        for label, nets in (("one Sobol net", 1), ("8 Sobol nets, as in qmc_quad", QMC_QUAD_NETS)):
            lines[label] = {n: variance_of_nets(name, n, nets) for n in RUNS}
        for label, squares in lines.items():
            relative = np.sqrt([*squares.values()]) / abs(of_nets(name)["mean"])
            ax.loglog([*squares], relative, "o-" if "sj." in label else ".--", label=label)
        ax.set(title=name, xlabel="evaluations")
        ax.set_xticks([*RUNS], [f"{budget:,}" for budget in RUNS])
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("relative root mean squared error")
    drawing.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    drawing.savefig(FIGURES / "auto.png", dpi=110)


def bias() -> None:
    rows = []
    for each in measure(Trial("Auto", name, BIAS_BUDGET, BIAS_RUNS) for name in BIAS_PROBLEMS):
        runs, truth = each.runs(), PROBLEMS[each.problem].truth
        fractions = runs.held(truth).mean(), runs.flagged.mean()
        rows.append([each.problem, f"{runs.bias(truth):+.1f}", *(f"{a:.1%}" for a in fractions)])
    publish(PAGE, "bias", table(["problem", "bias", "held", "flagged"], rows))


def tolerances() -> None:
    fixed = measure(trial("Auto", name, n) for name in STOPPED_PROBLEMS for n in (128, 512))
    stopped = measure(
        Trial("Auto", each.problem, CEILING, STOPPED_RUNS, float(f"{each.runs().half_width:.3g}"))
        for each in fixed
    )
    rows = []
    for before, after in zip(fixed, stopped, strict=True):
        runs = after.runs()
        cells = f"{runs.evaluations.mean():.0f}", whole_percent(runs.held(truth_for(after)).mean())
        rows.append([after.problem, str(before.budget), *cells])
    publish(PAGE, "tolerance", table(["problem", "fixed budget", "mean evaluations", "held"], rows))


@kept
def extended(name: str, first: int, total: int) -> float:
    """Return the squared error after an extension, over that of one study of the whole budget."""
    problem = PROBLEMS[name]

    def error(key: int, *budgets: int) -> float:
        study = sj.Study(problem.inputs, key=key, budget=budgets[0], method=sj.Auto())
        for budget in budgets:
            study.extend(budget)
            while not study.done:
                study.tell(problem.model(study.ask()))
        return float(study.result().mean) - problem.truth

    keys = [seed_of(name, total, run) for run in range(EXTENSIONS[first, total])]
    in_two_steps = sum(error(key, first, total) ** 2 for key in keys)
    return in_two_steps / sum(error(key, total) ** 2 for key in keys)


def extensions() -> None:
    on_all_cores([(extended, name, *sizes)] for name in EXTENDED_PROBLEMS for sizes in EXTENSIONS)
    header = ["problem", *(f"{first:,} to {total:,}" for first, total in EXTENSIONS)]
    rows = [
        [name, *(figure(extended(name, *sizes)) for sizes in EXTENSIONS)]
        for name in EXTENDED_PROBLEMS
    ]
    publish(PAGE, "extension", table(header, rows))


def rounds() -> None:
    names = [*itertools.chain(*KINDS.values())]
    measure(trial(each, name, ROUNDS_BUDGET) for each in ROUNDS.values() for name in names)
    rows = [
        [kind, name, *(figure(gain(trial(each, name, ROUNDS_BUDGET))) for each in ROUNDS.values())]
        for kind, own in KINDS.items()
        for name in own
    ]
    publish(PAGE, "rounds", table(["kind", "model", *ROUNDS], rows))


if __name__ == "__main__":
    write_page(errors, peers, picture, bias, tolerances, extensions, rounds)
