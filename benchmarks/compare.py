"""Compare the working tree with a commit: errors, coverage, and the wait for an answer.

Both libraries meet the working tree's problems. Every ratio is the tree's figure over the commit's,
so one under 1 is a gain. A problem that either cannot run is named, and the exit status is then 1.
"""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import gmean

from . import calls, field_runs, gradients, probability, waiting
from .reporting import figure, print_header, print_row
from .waiting import README, ROOT, python


class Score(NamedTuple):
    squared_error: float
    coverage: float
    """The share of runs whose 95% interval held, or whose status warned of it."""


def of_mean(name: str, budget: int, runs: int) -> Score:
    found, (exact, _) = field_runs.of_method("Auto", name, budget, runs), field_runs.true_mean(name)
    honest = field_runs.holds(found, exact) | found["flagged"]
    return Score(field_runs.squared_error(found, exact), float(honest.mean()))


def of_probability(name: str, budget: int, runs: int) -> Score:
    found = probability.of_probability(name, budget, runs)
    return Score(found["error"] ** 2, found["held or flagged"])


def of_derivative(name: str, budget: int, runs: int) -> Score:
    found = gradients.across(name, budget, runs)
    return Score(found["error"] ** 2, found["coverage"])


class ProblemSet(NamedTuple):
    score: Callable[[str, int, int], Score]
    budget: int
    runs: int
    names: Sequence[str]


# The problems of a set have few dimensions between them, since each may cost a compilation.
SETS = {
    "smooth means": ProblemSet(
        of_mean,
        128,
        48,
        ["P1 delta=1", "cantilever", "Ishigami", "OTL circuit", "reactor d=6", "borehole"],
    ),
    "rough means": ProblemSet(
        of_mean,
        128,
        48,
        ["dose d=2", "resonance d=2", "queue d=3", "slope d=6", "turbine d=6", "epidemic d=8"],
    ),
    "means at a large budget": ProblemSet(
        of_mean,
        4_096,
        12,
        ["P1 delta=0.01", "P2 d'=2 d=2", "dose d=2", "half-space d=6", "plume d=6", "drug d=6"],
    ),
    "probabilities": ProblemSet(
        of_probability,
        256,
        10,
        ["RP22", "RP28", "RP53", "RP57", "four-branch", "RP8"],
    ),
    "derivatives": ProblemSet(
        of_derivative,
        512,
        32,
        [
            "ball off centre, 3 normal inputs",
            "ball inside the cube, 3 inputs",
            "staircase, 4 inputs",
        ],
    ),
}


def print_scores() -> None:
    """Score the library that this process has imported. A failure is scored as NaN."""
    for each in SETS.values():
        for name in each.names:
            try:
                score = each.score(name, each.budget, each.runs)
            except Exception:
                traceback.print_exc()
                score = Score(np.nan, np.nan)
            print(json.dumps(score), flush=True)


def summary(ratios: dict[str, float]) -> list[str]:
    """Return the geometric mean, the median, the worst, and the names of those that failed."""
    sound = {name: ratio for name, ratio in ratios.items() if np.isfinite(ratio)}
    failed = "; ".join(name for name in ratios if name not in sound)
    if not sound:
        return ["", "", "", failed]
    worst, values = max(sound, key=sound.__getitem__), [*sound.values()]
    middles = figure(gmean(values)), figure(np.median(values))
    return [*middles, f"{figure(sound[worst])} ({worst})", failed]


def coverages(scores: dict[str, Score]) -> str:
    shares = {name: score.coverage for name, score in scores.items()}
    least = min(shares, key=shares.__getitem__)
    return f"{np.mean([*shares.values()]):.0%}, least {shares[least]:.0%} ({least})"


def compare_errors(commit: Path) -> bool:
    """Both libraries run at once, since nothing here is timed."""
    script = "from benchmarks.compare import print_scores; print_scores()"
    workers = [
        subprocess.Popen(
            ["env", "OPENBLAS_NUM_THREADS=1", *python(library, "-c", script)],
            stdout=subprocess.PIPE,
        )
        for library in (ROOT, commit)
    ]
    header = ["squared error, as a ratio", "geometric mean", "median", "worst", "failed"]
    print_header([*header, "coverage of the tree", "of the commit"])
    all_ran = True
    for label, each in SETS.items():
        new, old = (
            {name: Score(*json.loads(worker.stdout.readline())) for name in each.names}
            for worker in workers
        )
        ratios = {name: new[name].squared_error / old[name].squared_error for name in each.names}
        all_ran &= bool(np.isfinite([*ratios.values()]).all())
        label = f"{len(each.names)} {label}, {each.runs} runs of {each.budget:,}"
        print_row([label, *summary(ratios), coverages(new), coverages(old)])
    statuses = [worker.wait() for worker in workers]
    return all_ran and not any(statuses)


def compare_times(commit: Path) -> bool:
    """The two libraries take turns, so that a busy spell of the machine slows both alike."""

    def timed(library: Path, name: str) -> Any:
        try:
            if name == README:
                return [waiting.time_example(library, commit / "README.md")]
            return waiting.time_call(library, name)
        except subprocess.CalledProcessError:
            return [np.nan] * (1 if name == README else 2)

    print_header(["seconds: the tree's / the commit's", "first", "warm"])
    ratios: dict[str, dict[str, float]] = {"first": {}, "warm": {}}
    for name in (*calls.CALLS, README):
        cells = []
        for kind, new, old in zip(ratios, timed(ROOT, name), timed(commit, name), strict=False):
            ratios[kind][name] = new / old
            cells.append(f"{figure(new)} / {figure(old)} = **{figure(new / old)}**")
        print_row([name, *cells])
    print_header(["time, as a ratio", "geometric mean", "median", "worst", "failed"])
    for kind, by_call in ratios.items():
        print_row([kind, *summary(by_call)])
    return bool(np.isfinite([*ratios["first"].values()]).all())


PARTS = {"errors": compare_errors, "times": compare_times}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="a commit, a branch or a tag")
    parser.add_argument("--only", choices=PARTS, help="run one half of the comparison")
    arguments = parser.parse_args()
    command = ["git", "archive", arguments.revision, "sslhs_jax", "README.md"]
    archive = io.BytesIO(subprocess.check_output(command, cwd=ROOT))
    with tempfile.TemporaryDirectory() as commit, tarfile.open(fileobj=archive) as files:
        files.extractall(commit, filter="data")
        parts = [arguments.only] if arguments.only else PARTS
        outcomes = [PARTS[part](Path(commit)) for part in parts]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
