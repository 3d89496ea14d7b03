"""The answers that a device must share with the CPU, and the test of whether it does."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import sslhs_jax as sj

Runs = Float[np.ndarray, " runs"]

MOST_ERRORS = 4.5  # A sound device passes all the checks 9,999 times in 10,000.
MOST_PAIRED_GAP = 0.01
"""In standard deviations of a run. Rounding moves the median pair by far less."""
CHUNKS = 3  # The runs do not divide evenly among so many, so the last chunk is padded.
SMALL_SHARE = 8  # On a CPU, the budget is divided by this.

# TF32 keeps 10 bits of a factor, so it rounds every entry of this matrix to 1.
_LOST_BIT = 2.0**-12
_MATRIX = np.full((64, 16), 1 + _LOST_BIT)


def ball(y: Any, limit: Any = 0.6) -> Any:
    return jnp.tanh(y).mean() + (y @ y < limit)


def last_bits(y: Any, multiply: Callable[[Any, Any], Any] = jnp.matmul) -> Any:
    """Return the sum of the inputs, from bits of a matrix product that TF32 would drop."""
    return (multiply(jnp.asarray(_MATRIX, y.dtype), y) - y.sum()).mean() / _LOST_BIT


def mean(method: Any, model: Any = ball, dim: int = 4, **options: Any) -> Any:
    return sj.estimate(model, dim, method=method, **options).mean


def probability(**options: Any) -> Any:
    return sj.probability(lambda y: 3.8 - y.sum(), 4, **options).mean


def gradient(**options: Any) -> Any:
    return sj.estimate_gradient(ball, 4, args=0.6, method=sj.Sobol(), **options).mean


def quantile(**options: Any) -> Any:
    return sj.estimate(ball, 4, **options).distribution().quantile(0.5).value


class Check(NamedTuple):
    answer: Callable[..., Any]
    budget: int
    runs: int = 64
    is_paired: bool = True
    """Whether a key fixes the points. A learner may turn a last digit into other points."""


CHECKS = {
    **{
        name: Check(functools.partial(mean, getattr(sj, name)()), 8_192)
        for name in ("SSLHS", "Adaptive", "Sobol", "LatinHypercube")
    },
    "TF32": Check(functools.partial(mean, sj.MonteCarlo(), last_bits, 16), 1_024),
    "quantile": Check(quantile, 4_096),
    "gradient": Check(gradient, 4_096, is_paired=False),
    "Auto": Check(functools.partial(mean, sj.Auto()), 256, 32, is_paired=False),
    "probability": Check(probability, 128, 32, is_paired=False),
}


def answer_twice(name: str, is_small: bool) -> tuple[Runs, bool]:
    """Return each run's estimate, and whether a second call gave the same bits."""
    check = CHECKS[name]
    budget = max(check.budget // SMALL_SHARE, 128) if is_small else check.budget
    options = {"budget": budget, "replications": check.runs, "chunk_size": check.runs // CHUNKS + 1}
    first, second = (np.asarray(check.answer(key=0, **options), float) for _ in range(2))
    return first, np.array_equal(first, second)


class Verdict(NamedTuple):
    agrees: bool
    gap: float
    """The median gap of pairs in standard deviations, or that of the means in standard errors."""


def judge(found: Runs, expected: Runs, is_paired: bool) -> Verdict:
    """A near tie may split another stratum in a few runs, so three pairs in four must match."""
    spread = expected.std(ddof=1)
    errors = abs(found.mean() - expected.mean()) / (spread * np.sqrt(2 / len(found)))
    is_alike = errors < MOST_ERRORS and 1 / 3 < found.std(ddof=1) / spread < 3
    if not is_paired:
        return Verdict(bool(is_alike), float(errors))
    gaps = abs(found - expected) / spread
    are_close = np.quantile(gaps, 0.75) < MOST_PAIRED_GAP
    return Verdict(bool(is_alike and are_close), float(np.median(gaps)))
