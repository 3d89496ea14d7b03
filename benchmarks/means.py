"""Measure `sj.Auto` beside Sobol nets, `sj.Adaptive`, OpenTURNS and Bayesian quadrature."""

import itertools
from typing import Any

import numpy as np
from scipy.stats import gmean

from .field import OBLIQUE, PAPER_CASES, SMOOTH, UNSEEN
from .field_runs import (
    eight_nets,
    holds,
    mean_gain,
    of_method,
    of_nets,
    on_all_cores,
    problem_of,
    true_mean,
)
from .fresh import FRESH
from .mean_peers import PEERS, of_peer
from .outside import OUTSIDE
from .reporting import (
    FIGURES,
    MOST_GAIN,
    figure,
    publish,
    table,
    write_data,
    write_table,
)
from .rough import ROUGH

PAGE = "means.md"
FAIR, BIASED, SMALL = "Auto", "Auto, biased", (32, 128, 512)
RUNS = {16: 200, 32: 200, 128: 100, 512: 24, 2_048: 16, 8_192: 8, 65_536: 8}
FEWER_RUNS = {32: 100, 128: 32, 512: 8}
PEER_RUNS = {32: 16, 128: 8, 512: 3}
LEAST_FOR_COVERAGE = 24
SETS = {
    "outside": list(OUTSIDE),
    "smooth": [name for name in SMOOTH if name != "Ishigami"],
    "oblique": list(OBLIQUE),
    "paper": list(PAPER_CASES),
    "further smooth": [*list(UNSEEN)[:5], "cable d=7"],
    "further": list(UNSEEN),
    "rough": list(ROUGH),
    "fresh": list(FRESH),
}
GROUPS = [
    *itertools.product(("outside", "smooth"), SMALL, (FAIR, BIASED)),
    *(("fresh", budget, FAIR) for budget in SMALL),
    ("fresh", 128, BIASED),
    *(("rough", budget, FAIR) for budget in (128, 512)),
    ("further smooth", 512, FAIR),
    *((name, 8_192, FAIR) for name in ("smooth", "oblique", "paper", "further")),
    ("oblique", 65_536, FAIR),
]
CURVES = ("borehole", "P2 d'=2 d=2", "Asian call d=16")
CURVE_BUDGETS = (16, 32, 128, 512, 2_048, 8_192, 65_536)


def runs_of(method: str, name: str, budget: int) -> dict[str, Any]:
    if method in PEERS:
        return of_peer(method, name, budget, PEER_RUNS[budget])
    runs = {BIASED: FEWER_RUNS, "Adaptive": dict.fromkeys(RUNS, 32)}.get(method, RUNS)[budget]
    return of_method(method, name, budget, runs)


def reference(name: str, budget: int) -> tuple[float, float]:
    """Return the sharper of the nets' mean and that of the unbiased runs, with its error."""
    means = np.array(runs_of(FAIR, name, max(budget, 512))["means"])
    own = means.mean(), means.std(ddof=1) / len(means) ** 0.5
    return min(true_mean(name), own, key=lambda each: each[1])


def squared_error(method: str, name: str, budget: int) -> float:
    means, (exact, _) = np.array(runs_of(method, name, budget)["means"]), reference(name, budget)
    is_own = exact == means.mean()
    return max(means.var(ddof=1) if is_own else np.mean((means - exact) ** 2), 1e-300)


def gain(method: str, name: str, budget: int) -> float:
    return eight_nets(name, budget) / squared_error(method, name, budget)


def row(method: str, name: str, budget: int) -> dict[str, Any]:
    runs, error = runs_of(method, name, budget), squared_error(method, name, budget)
    found = {
        "problem": name,
        "method": method,
        "budget": budget,
        "runs": len(runs["means"]),
        "gain": gain(method, name, budget),
        "behind one net": error / of_nets(name)[str(budget)],
        "held or flagged": float(
            (holds(runs, reference(name, budget)[0]) | runs["flagged"]).mean()
        ),
        "flagged": float(np.mean(runs["flagged"])),
        "reported over true": float(np.sqrt(np.mean(np.square(runs["errors"])) / error)),
    }
    if budget >= 512:
        found["behind Adaptive"] = error / squared_error("Adaptive", name, budget)
    return found


def summary(group: str, budget: int, method: str) -> list[str]:
    rows = [row(method, name, budget) for name in SETS[group]]

    def worst(key: str, pick: Any, form: Any = figure) -> str:
        if key not in rows[0]:
            return ""
        found = pick(rows, key=lambda each: each[key])
        return f"{form(found[key])} ({found['problem']})"

    # Past the cap on gains, errors are those of rounding, or of the reference.
    resolved = [each for each in rows if each["gain"] < MOST_GAIN] or rows
    pooled = f"{np.mean([each['held or flagged'] for each in rows]):.0%} (pooled)"
    return [
        f"{group} ({len(rows)})",
        f"{budget:,}",
        f"**{mean_gain([each['gain'] for each in rows])}**",
        worst("gain", min),
        worst("behind one net", max),
        worst("behind Adaptive", max),
        worst("held or flagged", min, "{:.0%}".format)
        if rows[0]["runs"] >= LEAST_FOR_COVERAGE
        else pooled,
        f"{gmean([each['reported over true'] for each in resolved]):.1f}",
    ]


def peer_row(group: str, budget: int) -> list[str]:
    names = SETS[group]
    gains = {each: [gain(each, name, budget) for name in names] for each in (FAIR, BIASED, *PEERS)}
    gains["net"] = [eight_nets(name, budget) / of_nets(name)[str(budget)] for name in names]
    best_peer = np.minimum(np.max([gains[peer] for peer in PEERS], axis=0), MOST_GAIN)
    losses = np.array(names)[best_peer > 3 * np.array(gains[BIASED])]
    return [group, str(budget), *map(mean_gain, gains.values()), ", ".join(losses) or "none"]


def draw_curves() -> None:
    import matplotlib.pyplot as plt

    picture, axes = plt.subplots(1, len(CURVES), figsize=(11, 3.8), layout="constrained")
    for ax, name in zip(axes, CURVES, strict=True):
        lines = {
            "sj.Auto()": {n: squared_error(FAIR, name, n) for n in CURVE_BUDGETS},
            "sj.Adaptive()": {n: squared_error("Adaptive", name, n) for n in CURVE_BUDGETS[3:]},
            "one Sobol net": {n: of_nets(name)[str(n)] for n in CURVE_BUDGETS},
            "8 Sobol nets": {n: eight_nets(name, n) for n in CURVE_BUDGETS},
        }
        if name in SMOOTH:
            for label, method in {
                "sj.Auto(unbiased=False)": BIASED,
                **{p: p for p in PEERS},
            }.items():
                lines[label] = {n: squared_error(method, name, n) for n in SMALL}
        for label, errors in lines.items():
            relative = np.sqrt([*errors.values()]) / abs(true_mean(name)[0])
            ax.loglog([*errors], relative, "o-" if "Auto" in label else ".--", label=label)
        ax.set(title=name, xlabel="evaluations")
        ax.set_xticks(CURVE_BUDGETS, [f"{budget:,}" for budget in CURVE_BUDGETS])
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("relative root mean squared error")
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    picture.savefig(FIGURES / "auto.png", dpi=110)


def batches() -> list[list[tuple]]:
    jobs = {(method, name, budget) for group, budget, method in GROUPS for name in SETS[group]}
    jobs |= {(FAIR, name, budget) for name in CURVES for budget in CURVE_BUDGETS}
    jobs |= {("Adaptive", name, budget) for _, name, budget in jobs if budget >= 512}
    jobs |= set(itertools.product(PEERS, SETS["outside"] + SETS["smooth"], SMALL))

    def shapes(job: tuple) -> tuple:
        return job[2], job[0], len(problem_of(job[1]).inputs)

    return [list(batch) for _, batch in itertools.groupby(sorted(sorted(jobs), key=shapes), shapes)]


def main() -> None:
    on_all_cores(of_nets, [[(name,)] for name in dict.fromkeys(itertools.chain(*SETS.values()))])
    on_all_cores(runs_of, batches())
    header = ["models", "budget", "gain", "least gain", "most behind one net"]
    header += ["most behind `sj.Adaptive`", "least held or flagged", "reported / true"]
    lines = [[each[2], *summary(*each)] for each in GROUPS if each[0] != "fresh"]
    write_table("means-by-set.csv", ["method", *header], lines)
    fresh = sorted((each for each in GROUPS if each[0] == "fresh"), key=lambda each: each[2])
    lines = [["yes" if each[2] == FAIR else "no", *summary(*each)[1:]] for each in fresh]
    publish(PAGE, "fresh", table(["unbiased", *header[1:]], lines))

    header = ["models", "budget", "`sj.Auto()`", "`unbiased=False`", *PEERS, "one net"]
    lines = [peer_row(group, budget) for group in ("outside", "smooth") for budget in SMALL]
    publish(
        PAGE, "peers", table([*header, "a peer is 3 times ahead of `unbiased=False` on"], lines)
    )
    jobs = dict.fromkeys((m, name, budget) for group, budget, m in GROUPS for name in SETS[group])
    write_data("means.csv", [row(*job) for job in jobs])
    draw_curves()


if __name__ == "__main__":
    main()
