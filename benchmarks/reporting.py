"""Write measurements into the docs, so that no figure is copied by hand."""

import argparse
import csv
import platform
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

from sslhs_jax._workarounds.deadlocks import cores

DOCS = Path(__file__).parent.parent / "docs"
PAGES = DOCS / "benchmarks"
DATA, FIGURES = PAGES / "data", DOCS / "figures"
MOST_GAIN = 1e6
"""A larger gain is that of an exact fit, and measures only rounding."""
SUMMARY = ["median", "geometric mean", "worst"]


def figure(gain: float) -> str:
    return "over 1e6" if gain > MOST_GAIN else f"{float(f'{gain:.2g}'):,.10g}"


def percent(fraction: float) -> str:
    return f"{float(f'{100 * fraction:.2g}'):.10g}%"


def whole_percent(fraction: float) -> str:
    return f"{fraction:.0%}"


def by_figure(by_problem: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    """Regroup each problem's figures, so that each figure lists its value for every problem."""
    figures = next(iter(by_problem.values()))
    return {key: {name: own[key] for name, own in by_problem.items()} for key in figures}


def worst(
    by_problem: dict[str, float], pick: Callable[..., str], form: Callable[[float], str] = figure
) -> str:
    """Return the figure that `pick`, which is `min` or `max`, finds worst, with its problem."""
    name = pick(by_problem, key=by_problem.__getitem__)
    return f"{form(by_problem[name])} ({name})"


def summary(
    by_problem: dict[str, float], pick: Callable[..., str], form: Callable[[float], str] = figure
) -> list[str]:
    """Return the columns of `SUMMARY`. A few exact fits can carry a mean, but not a median."""
    values = np.array([*by_problem.values()])
    mean = gmean(np.minimum(values, MOST_GAIN))
    return [f"**{form(np.median(values))}**", form(mean), worst(by_problem, pick, form)]


def write_data(name: str, rows: Sequence[dict[str, Any]]) -> None:
    """Write full results as a CSV file beside the docs."""
    with (DATA / name).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, max(rows, key=len), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()})


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def print_header(header: Sequence[str]) -> None:
    """Start a table whose rows are printed as they come."""
    print(f"\n{table(header, [])}", flush=True)


def print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's markers `<!-- name -->` and `<!-- /name -->`."""
    print(text, end="\n\n", flush=True)
    path = PAGES / page
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, after = re.split(f"{start}|{end}", path.read_text(encoding="utf-8"))
    path.write_text(f"{before}{start}\n{text}\n{end}{after}", encoding="utf-8")


def machine(precision: str = "float64") -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    processor = found[1] if found else platform.processor()
    kind = jax.local_devices()[0].device_kind
    return (
        f"Measured on {cores()} core(s) ({processor}), with JAX {jax.__version__} on "
        f"{jax.local_device_count()} {kind} device(s), in {precision}."
    )


def write_page(
    *sections: Callable[[], None], on_request: Sequence[Callable[[], None]] = ()
) -> None:
    """Measure the sections that the command line names, or else all but those `on_request`."""
    by_name = {section.__name__: section for section in (*sections, *on_request)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=by_name, help="measure only these sections")
    for name in parser.parse_args().only or [section.__name__ for section in sections]:
        by_name[name]()
