"""Errors of the library and of its rivals on the catalogue. Each measurement is kept on disk.

So an interrupted study goes on where it stopped. After any change to the library, the benchmarks
or the installed packages, everything is measured afresh.
"""

import functools
import hashlib
import json
import zlib
from collections.abc import Callable
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import jax
import numpy as np

import sslhs_jax as sj

from . import rivals
from .catalogue import CASES

CACHE = Path(__file__).parent / ".cache"
RIVALS = {
    "LHS": rivals.latin_hypercube,
    "VEGAS+": rivals.vegas_plus,
    "adaptive-stratification": rivals.adaptive_stratification,
    "Sobol, 8 nets": functools.partial(rivals.sobol, nets=8),
    "Sobol, 1 net": rivals.sobol,
}


def digest_of_code(*folders: Path) -> str:
    """Hash the files of these packages, and the version of everything that is installed."""
    digest = hashlib.sha256()
    for folder in folders:
        for file in sorted(folder.rglob("*")):
            if file.suffix in (".py", ".npz"):
                digest.update(file.relative_to(folder).as_posix().encode() + file.read_bytes())
    digest.update(repr(sorted({(each.name, each.version) for each in distributions()})).encode())
    return digest.hexdigest()[:16]


# The digest is taken on import, so an edit during a long study cannot relabel its measurements.
CODE = digest_of_code(Path(sj.__file__).parent, Path(__file__).parent)


def kept(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def measure(*arguments: Any, **options: Any) -> Any:
        labels = [function.__name__, *arguments, *options.items()]
        path = CACHE / CODE / f"{'_'.join(map(str, labels))}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(function(*arguments, **options)))
        return json.loads(path.read_text())

    return measure


@kept
def of_rival(rival: str, name: str, budget: int, runs: int) -> dict[str, float]:
    case, first = CASES[name], _seed(rival, name, budget)
    means = np.array([RIVALS[rival](case, budget, first + run) for run in range(runs)])
    return {"mse": float(np.mean((means - case.mean) ** 2))}


@kept
def of_library(
    method: str, name: str, budget: int, runs: int, atol: float | None = None
) -> dict[str, float]:
    case = CASES[name]
    names, model = _any_model(case.dim)
    result = sj.estimate(
        model,
        case.dim,
        key=_seed(method, name, budget, atol is None),
        budget=budget,
        args=np.int32(names.index(name)),
        method=getattr(sj, method)(),
        replications=runs,
        atol=atol,
    )
    errors, (low, high) = np.asarray(result.mean) - case.mean, result.interval()
    return {
        "mse": float(np.mean(errors**2)),
        "bias": float(errors.mean() / errors.std(ddof=1) * runs**0.5),
        "coverage": float(np.mean((low <= case.mean) & (case.mean <= high))),
        "reported": float(np.sqrt(np.mean(result.stderr**2) / np.mean(errors**2))),
        "half_width": float(np.median(high - low) / 2),
        "evaluations": float(np.mean(result.evaluations)),
    }


@functools.cache
def _any_model(dim: int) -> tuple[list[str], Callable[..., Any]]:
    """One model for all cases of a dimension, so that they share a compilation."""
    names = [name for name, case in CASES.items() if case.dim == dim]
    models = [CASES[name].model for name in names]
    return names, lambda y, number: jax.lax.switch(number, models, y)


def _seed(*labels: object) -> int:
    return zlib.crc32(repr(labels).encode())
