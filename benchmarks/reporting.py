"""Write measurements into the docs, so that no figure is copied by hand."""

import csv
import multiprocessing
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

from sslhs_jax._workarounds.deadlocks import cores

DOCS = Path(__file__).parent.parent / "docs"
PAGES = DOCS / "benchmarks"
DATA, FIGURES = PAGES / "data", DOCS / "figures"
MOST_GAIN = 1e6


def figure(gain: float) -> str:
    return "over 1e6" if gain > MOST_GAIN else f"{float(f'{gain:.2g}'):,.10g}"


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):.10g}%"


def write_data(name: str, rows: Sequence[dict[str, Any]]) -> None:
    """Write full results as a CSV file beside the docs."""
    with (DATA / name).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, max(rows, key=len), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()})


def write_table(name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Write a table that is too long for a page as a CSV file."""
    plain = [[re.sub("[`*]", "", cell) for cell in row] for row in (header, *rows)]
    write_data(name, [dict(zip(plain[0], row, strict=True)) for row in plain[1:]])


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


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> int:
    """Return the most memory that this process has held, on an accelerator if it used one."""
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    status = Path("/proc/self/status")  # On Linux, `getrusage` also counts the parent's peak.
    if status.exists():
        return on_device or 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return on_device or unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
