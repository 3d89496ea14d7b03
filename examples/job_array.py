"""A job array through files. Each round could be a new process, days after the last."""

import csv
import math
import random
import tempfile
import warnings
from pathlib import Path

import sslhs_jax as sj

INPUTS = {"rate": (0.5, 1.5), "dose": sj.LogNormal(0, 0.2)}
cluster = random.Random(0)


def run_jobs(points: Path, results: Path) -> None:
    """Stand in for the cluster. Jobs end in any order, and some are lost with their node."""
    with points.open(newline="") as file:
        jobs = list(csv.DictReader(file))
    cluster.shuffle(jobs)
    with results.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "concentration"])
        for job in jobs:
            value = float(job["dose"]) * math.exp(-float(job["rate"]))
            writer.writerow([job["id"], "" if cluster.random() < 0.02 else value])


with tempfile.TemporaryDirectory() as folder:
    saved, points, results = (Path(folder, name) for name in ("study", "points.csv", "results.csv"))
    sj.Study(INPUTS, key=0, budget=512, method=sj.Auto(max_rounds=4)).save(saved)
    warnings.filterwarnings("ignore", ".*still pending")
    while not (study := sj.Study.load(saved)).done:
        study.ask_csv(points)
        asked = study.ids
        run_jobs(points, results)
        study.tell_csv(results)  # Failed jobs stay pending, and go out again.
        study.save(saved)
        print(f"{len(asked)} jobs, of which {len(set(asked) & set(study.ids))} failed")

print(study.result())
print(f"exact {math.exp(0.02) * (math.exp(-0.5) - math.exp(-1.5)):.8f}")
