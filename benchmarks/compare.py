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
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import calls
from .calls import README, ROOT, python
from .reporting import SUMMARY, figure, print_header, print_row, summary, whole_percent, worst
from .runner import Trial, true_mean


class Score(NamedTuple):
    squared_error: float
    coverage: float
    """The fraction of runs whose 95% interval held, or whose status warned of it."""

    @staticmethod
    def of(trial: Trial) -> "Score":
        runs = trial.runs()
        truth = true_mean(trial.problem, runs)
        return Score(runs.squared_error(truth), float(np.mean(runs.held(truth) | runs.flagged)))


class ProblemSet(NamedTuple):
    estimator: str
    budget: int
    runs: int
    names: Sequence[str]


# None of these is held out, so they may guide a change.
SETS = {
    "smooth means": ProblemSet(
        "Auto",
        128,
        48,
        ["P1 delta=1", "cantilever", "Ishigami", "OTL circuit", "reactor d=6", "borehole"],
    ),
    "rough means": ProblemSet(
        "Auto",
        128,
        48,
        ["dose d=2", "resonance d=2", "queue d=3", "slope d=6", "turbine d=6", "epidemic d=8"],
    ),
    "means at a large budget": ProblemSet(
        "Auto",
        4_096,
        12,
        ["P1 delta=0.01", "P2 d'=2 d=2", "dose d=2", "half-space d=6", "plume d=6", "drug d=6"],
    ),
    "probabilities": ProblemSet(
        "probability",
        256,
        10,
        ["RP22", "RP28", "RP53", "RP57", "four-branch", "RP8"],
    ),
    "derivatives": ProblemSet(
        "derivative by Auto",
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
                score = Score.of(Trial(each.estimator, name, each.budget, each.runs))
            except Exception:
                traceback.print_exc()
                score = Score(np.nan, np.nan)
            print(json.dumps(score), flush=True)


def summary_or_failures(ratios: dict[str, float]) -> list[str]:
    sound = {name: ratio for name, ratio in ratios.items() if np.isfinite(ratio)}
    failed = "; ".join(name for name in ratios if name not in sound)
    return [*(summary(sound, max) if sound else [""] * len(SUMMARY)), failed]


def coverages(scores: dict[str, Score]) -> str:
    held = {name: score.coverage for name, score in scores.items()}
    return f"{np.mean([*held.values()]):.0%}, least {worst(held, min, whole_percent)}"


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
    header = ["squared error, as a ratio", *SUMMARY, "failed"]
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
        print_row([label, *summary_or_failures(ratios), coverages(new), coverages(old)])
    statuses = [worker.wait() for worker in workers]
    return all_ran and not any(statuses)


def compare_times(commit: Path) -> bool:
    """The two libraries take turns, so that a busy spell of the machine slows both alike."""

    def timed(library: Path, name: str) -> Any:
        try:
            if name == README:
                return [calls.time_example(library, commit / "README.md")]
            return calls.time_call(library, name)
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
    print_header(["time, as a ratio", *SUMMARY, "failed"])
    for kind, by_call in ratios.items():
        print_row([kind, *summary_or_failures(by_call)])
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
