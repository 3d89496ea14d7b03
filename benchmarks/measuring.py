"""Keeping measurements on disk, spreading them over the cores, and timing them.

An interrupted study goes on where it stopped. A measurement is made afresh after any change to the
code that made it, or to the installed packages.
"""

import functools
import hashlib
import inspect
import json
import multiprocessing
import os
import resource
import sys
import time
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import jax

import sslhs_jax as sj

Job = tuple[Any, ...]
"""A function that is `kept`, and then its arguments."""

HERE = Path(__file__).parent
CACHE = HERE / ".cache"


def digest_of_code(*folders: Path) -> str:
    """Hash the files of these packages, and the version of everything that is installed."""
    digest = hashlib.sha256()
    for folder in folders:
        for file in sorted(folder.rglob("*")):
            if file.suffix in (".py", ".npz"):
                digest.update(file.relative_to(folder).as_posix().encode() + file.read_bytes())
    digest.update(repr(sorted({(each.name, each.version) for each in distributions()})).encode())
    return digest.hexdigest()[:16]


# Digests are taken on import, so an edit during a long study cannot relabel its measurements.
CODE = digest_of_code(Path(sj.__file__).parent, HERE / "problems", HERE / "peers")


def kept(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a function's results, which must be JSON, under its arguments and its file's text."""
    own_code = zlib.crc32(Path(inspect.getfile(function)).read_bytes())

    @functools.wraps(function)
    def measure(*arguments: Any) -> Any:
        path = CACHE / CODE / f"{function.__name__} {own_code:x} {arguments}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(function(*arguments)))
        return json.loads(path.read_text())

    return measure


def seed_of(*labels: object) -> int:
    return zlib.crc32(repr(labels).encode())


def on_all_cores(batches: Iterable[list[Job]]) -> None:
    """Fill the cache, with one process on each core. The jobs of a batch share compiled code."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in (available := sorted(os.sched_getaffinity(0))):
        cores.put(core)
    with ProcessPoolExecutor(len(available), context, _take_a_core, (cores,)) as pool:
        for future in [pool.submit(_do_batch, batch) for batch in batches]:
            future.result()
    del os.environ["OPENBLAS_NUM_THREADS"]  # A process that is timed must have a user's settings.


def map_on_all_cores(function: Callable[[Any], Any], items: Iterable[Any]) -> dict[Any, Any]:
    """Return the results of a function that is `kept`, by item."""
    items = list(items)
    on_all_cores([(function, item)] for item in items)
    return {item: function(item) for item in items}


def _take_a_core(cores: Any) -> None:
    os.sched_setaffinity(0, {cores.get()})


def _do_batch(batch: list[Job]) -> None:
    for function, *arguments in batch:
        spent = seconds(functools.partial(function, *arguments))
        print(f"{spent:5.1f} s:", function.__name__, *arguments, flush=True)
    jax.clear_caches()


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
