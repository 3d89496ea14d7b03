"""Write measurements into the docs, so that no figure is copied by hand."""

import os
import platform
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's markers `<!-- name -->` and `<!-- /name -->`."""
    print(text, end="\n\n", flush=True)
    path = DOCS / page
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, after = re.split(f"{start}|{end}", path.read_text(encoding="utf-8"))
    path.write_text(f"{before}{start}\n{text}\n{end}{after}", encoding="utf-8")


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    processor = found[1] if found else platform.processor()
    return (
        f"Measured on {os.cpu_count()} cores ({processor}), with JAX {jax.__version__} on its "
        f"{jax.default_backend()} backend, in float64."
    )


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start
