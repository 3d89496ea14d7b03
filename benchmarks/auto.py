"""Measure `sj.Auto` beside Sobol nets, `sj.Adaptive`, QMCPy and OpenTURNS."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import gmean

from .field import OBLIQUE, PAPER_CASES, PROBLEMS, SMOOTH, UNSEEN, exact_mean
from .field_runs import coverage, of_method, of_nets, of_peer, squared_error
from .reporting import MOST_GAIN, figure, publish, table

RUNS = {512: 200, 8_192: 64, 65_536: 32}
PEER_RUNS = {"QMCPy": 64, "OpenTURNS": 8}
UNSEEN_SMOOTH = [*list(UNSEEN)[:5], "cable d=7"]
GROUPS = {
    "smooth": [(name, budget) for name in SMOOTH for budget in (512, 8_192)],
    "oblique": [(name, budget) for name in OBLIQUE for budget in (8_192, 65_536)],
    "paper": [(name, 8_192) for name in PAPER_CASES],
    "unseen": [(name, 512) for name in UNSEEN_SMOOTH] + [(name, 8_192) for name in UNSEEN],
}


class Row(NamedTuple):
    name: str
    budget: int
    gain: float
    adaptive_gain: float
    coverage: float
    reported: float
    bias: float


def nets_of(name: str) -> dict[str, float]:
    return of_nets(name, 400 if name in SMOOTH else 150)


def measure(name: str, budget: int) -> Row:
    ours, theirs = (of_method(each, name, budget, RUNS[budget]) for each in ("Auto", "Adaptive"))
    means, exact, nets = np.array(ours["means"]), exact_mean(name), nets_of(name)
    error = squared_error(ours, exact)
    eight_nets = nets[str(budget // 8)] / 8
    reference, its_error = (nets["mean"], nets["error"]) if exact is None else (exact, 0)
    rounding = 1e-14 * reference
    return Row(
        name,
        budget,
        gain=eight_nets / error,
        adaptive_gain=eight_nets / squared_error(theirs, exact),
        coverage=coverage(ours, exact),
        reported=float(np.sqrt(np.mean(np.square(ours["errors"])) / error)),
        bias=(means.mean() - reference) / np.sqrt(error / len(means) + its_error**2 + rounding**2),
    )


def publish_group(group: str, rows: list[Row]) -> None:
    lines = []
    for budget in sorted({row.budget for row in rows}):
        chosen = [row for row in rows if row.budget == budget]
        lines += [
            [
                row.name,
                f"{budget:,}",
                *map(figure, (row.gain, row.adaptive_gain)),
                f"{row.coverage:.0%}",
                f"{row.reported:.1f}",
                f"{row.bias:+.1f}",
            ]
            for row in chosen
        ]
        counted = np.array([row[2:] for row in chosen if row.name != "Ishigami"])
        gains = gmean(np.minimum(counted[:, :2], MOST_GAIN))
        rest = [f"{counted[:, 2].mean():.0%}", f"{gmean(counted[:, 3]):.1f}", ""]
        lines.append(["**mean**", f"{budget:,}", *(f"**{figure(g)}**" for g in gains), *rest])
    header = ["problem", "budget", "gain", "gain of `sj.Adaptive`", "coverage", "reported / true"]
    publish("auto-results.md", group, table([*header, "bias"], lines))


def publish_peers() -> None:
    lines = []
    for name in SMOOTH:
        nets, exact = nets_of(name), exact_mean(name)
        chaos, *bounded = (
            of_peer(peer, name, budget, PEER_RUNS[peer])
            for peer, budget in (("OpenTURNS", 512), ("QMCPy", 512), ("QMCPy", 8_192))
        )
        errors = [squared_error(each, exact) for each in (chaos, *bounded)]
        gains = np.array([nets["64"], nets["64"], nets["1024"], nets["1024"]]) / 8
        gains /= [*errors, nets["8192"]]
        bound = np.median(bounded[-1]["reaches"]) / errors[-1] ** 0.5
        lines.append([name, *map(figure, gains), figure(bound)])
    header = ["problem", "OpenTURNS, 512", "QMCPy, 512", "QMCPy, 8,192", "one SciPy net, 8,192"]
    publish("auto-results.md", "peers", table([*header, "QMCPy's bound over its error"], lines))


def main() -> None:
    def shapes(job: tuple[str, int]) -> tuple[int, int]:
        return job[1], len(PROBLEMS[job[0]].inputs)

    rows, last = {}, None
    for job in sorted((job for jobs in GROUPS.values() for job in jobs), key=shapes):
        if shapes(job) != last:
            jax.clear_caches()
        rows[job], last = measure(*job), shapes(job)
        print(rows[job], flush=True)
    for group, jobs in GROUPS.items():
        publish_group(group, [rows[job] for job in jobs])
    publish_peers()


if __name__ == "__main__":
    main()
