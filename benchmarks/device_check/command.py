"""Check a device's answers against the CPU's, and measure its speed and memory.

Each row is printed as it comes, and the exit status is 1 if an answer differs or a row fails.
Every measurement has a process of its own, so its compile time and peak memory are its own too.
Without an accelerator it runs on the CPU, at small sizes.
"""

import argparse
import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from ..measuring import in_fresh_process
from ..reporting import figure, print_header, print_row
from . import answers, speed
from .speed import Timing

# A throughput's replications, each with its budget. The paper's budget for 100,000 runs would
# make a result too large to keep.
SIZES = {10_000: 100_800, 100: 100_800, 100_000: 2_048}
SMALL_SIZES = {100: 2_048}
METHODS = ("SSLHS", "Adaptive", "Sobol")
CPU_RUNS = 100  # A CPU is at its full rate with so many, and more would only take longer.


class Machine(NamedTuple):
    precision: str
    is_small: bool

    def on_device(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return in_fresh_process(_configured, None, self.precision, work, *arguments)

    def on_cpu(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return in_fresh_process(_configured, "cpu", self.precision, work, *arguments)


Row = tuple[str, Callable[[], list[str]]]
"""A label, and the work that gives the other cells."""


def agreement(machine: Machine, names: list[str]) -> Iterator[Row]:
    def row(name: str) -> list[str]:
        job = answers.answer_twice, name, machine.is_small
        with ThreadPoolExecutor(1) as pool:  # Nothing is timed, so both sides run at once.
            on_cpu = pool.submit(machine.on_cpu, *job)
            (found, repeats), (expected, _) = machine.on_device(*job), on_cpu.result()
        is_paired = answers.CHECKS[name].is_paired
        verdict = answers.judge(found, expected, is_paired)
        return [
            "yes" if verdict.agrees else "NO",
            "in pairs" if is_paired else "as two samples",
            f"{verdict.gap:.2g}",
            "yes" if repeats else "no",
        ]

    print_header(["answer", "agrees with the CPU", "compared", "gap", "repeats bit for bit"])
    for name in names:
        yield name, functools.partial(row, name)


def throughput(machine: Machine, methods: list[str]) -> Iterator[Row]:
    @functools.cache
    def rate(where: Callable[..., Timing], method: str, runs: int, budget: int) -> float:
        return where(speed.replications, method, runs, budget).rate

    def row(method: str, runs: int, budget: int) -> list[str]:
        timing = machine.on_device(speed.replications, method, runs, budget)
        on_cpu = rate(machine.on_cpu, method, CPU_RUNS, budget)
        plain = rate(machine.on_device, speed.PLAIN, runs, budget)
        return [*_cells(timing), figure(on_cpu / 1e6), figure(plain / timing.rate)]

    beside = ["the CPU's rate", "time a sample, over plain Monte Carlo's"]
    print_header(["P2 in 2 inputs", *_TIMING_HEADER, *beside])
    for runs, budget in (SMALL_SIZES if machine.is_small else SIZES).items():
        for method in methods:
            label = f"`sj.{method}`, {runs:,} runs of {budget:,}"
            yield label, functools.partial(row, method, runs, budget)


def workloads(machine: Machine, names: list[str]) -> Iterator[Row]:
    def row(name: str) -> list[str]:
        job = speed.WORKLOADS[name], machine.is_small
        timing, on_cpu = machine.on_device(*job), machine.on_cpu(*job)
        return [*_cells(timing), figure(on_cpu.rate / 1e6), figure(timing.warm)]

    print_header(["workload", *_TIMING_HEADER, "the CPU's rate", "warm, s"])
    for name in names:
        yield name, functools.partial(row, name)


TABLES = {
    agreement: [*answers.CHECKS],
    throughput: [f"{method}-speed" for method in METHODS],
    workloads: [*speed.WORKLOADS],
}
_TIMING_HEADER = ["compile, s", "million evaluations a second", "peak GB"]


def _cells(timing: Timing) -> list[str]:
    return [figure(timing.compile), figure(timing.rate / 1e6), figure(timing.peak_bytes / 1e9)]


def _configured(
    platform: str | None, precision: str, work: Callable[..., Any], *arguments: Any
) -> Any:
    if platform:
        jax.config.update("jax_platforms", platform)
    jax.config.update("jax_enable_x64", precision == "float64")
    return work(*arguments)


def _describe_device() -> tuple[str, str]:
    return jax.default_backend(), jax.devices()[0].device_kind


def _rows(machine: Machine, checks: list[str]) -> Iterator[Row]:
    for table, names in TABLES.items():
        if chosen := [name.removesuffix("-speed") for name in names if name in checks]:
            yield from table(machine, chosen)


def main(words: list[str]) -> bool:
    every = [name for names in TABLES.values() for name in names]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checks", nargs="+", choices=every, default=every)
    parser.add_argument("--precision", choices=("float32", "float64"), default="float32")
    parser.add_argument("--minutes", type=float, default=8, help="start no row after so long")
    arguments = parser.parse_args(words)

    deadline = time.monotonic() + 60 * arguments.minutes
    platform, kind = in_fresh_process(_describe_device)
    machine, is_sound = Machine(arguments.precision, is_small=platform == "cpu"), True
    print(f"{kind}, beside {os.cpu_count()} cores, JAX {jax.__version__}, {machine.precision}")
    for label, work in _rows(machine, arguments.checks):
        try:
            cells = work() if time.monotonic() < deadline else ["not run: raise `--minutes`"]
        except Exception as error:  # One row that runs out of memory must not cost the others.
            traceback.print_exc()
            cells = ["NO", type(error).__name__]
        is_sound &= cells[0] != "NO"
        print_row([label, *cells])
    return is_sound


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
