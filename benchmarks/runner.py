"""Run any estimator, of the library or of a peer, on any problem, many times."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

import sslhs_jax as sj

from .measuring import kept, on_all_cores, seed_of
from .peers import bayesian_quadrature, numpy_sslhs, open_turns, sampling
from .problems import PROBLEMS, UNIT_CUBE, Problem

_NETS, _LONGEST_NET = 128, 2**13  # For the variance of a net.
_REFERENCE_NETS, _REFERENCE_SIZE = 8, 2**17  # For a mean that has no formula.


def _mean(method: Any, problem: Problem, **options: Any) -> sj.Result:
    """The problems on one cube are branches of one model, so that they share a compilation."""
    alike = [each for each in UNIT_CUBE.values() if each.dim == problem.dim]
    if isinstance(method, sj.Auto) or problem not in alike:
        return sj.estimate(problem.model, problem.inputs, method=method, **options)

    def any_model(y: Any, number: Any) -> Any:
        return jax.lax.switch(number, [each.model for each in alike], y)

    number = np.int32(alike.index(problem))
    return sj.estimate(any_model, problem.dim, args=number, method=method, **options)


def _probability(problem: Problem, **options: Any) -> sj.Result:
    return sj.probability(problem.model, problem.inputs, **options)


def _derivative(method: Any, problem: Problem, **options: Any) -> sj.Result:
    options |= {"args": problem.parameter, "method": method}
    return sj.estimate_gradient(problem.model, problem.inputs, **options)


METHODS = {
    "Auto": sj.Auto(),
    "Auto, biased": sj.Auto(unbiased=False),
    "Auto, 2 rounds": sj.Auto(max_rounds=2),
    "Auto, 4 rounds": sj.Auto(max_rounds=4),
    "Adaptive": sj.Adaptive(),
    "SSLHS": sj.SSLHS(),
    "SSLHS, the paper's weights": sj.SSLHS(weights="inverse_variance"),
    "Sobol": sj.Sobol(),
    "LatinHypercube": sj.LatinHypercube(),
    "MonteCarlo": sj.MonteCarlo(),
}
OURS: dict[str, Callable[..., sj.Result]] = {
    **{name: functools.partial(_mean, method) for name, method in METHODS.items()},
    "probability": _probability,
    "derivative by Auto": functools.partial(_derivative, sj.Auto()),
    "derivative by Sobol": functools.partial(_derivative, sj.Sobol()),
}
PEERS: dict[str, Callable[[Problem, int, int], float]] = {
    "SciPy's LHS": sampling.latin_hypercube,
    "SciPy's `qmc_quad`": sampling.qmc_quad,
    "one Sobol net": sampling.one_net,
    "QMCPy": sampling.qmcpy_net,
    "VEGAS+": sampling.vegas_plus,
    "adaptive-stratification": sampling.adaptive_stratification,
    "SS-LHS-gPC in NumPy": numpy_sslhs.one_run,
    "Bayesian quadrature": bayesian_quadrature.mean,
    "OpenTURNS' chaos": open_turns.chaos_mean,
    "subset sampling": functools.partial(open_turns.probability, open_turns.subset_sampling),
    "cross-entropy": functools.partial(open_turns.probability, open_turns.cross_entropy),
}
"""Each makes one estimate, from a problem, a budget and a seed."""


class Runs(NamedTuple):
    """Independent runs of one estimator. A peer's have only their `estimates`."""

    estimates: Float[np.ndarray, " runs"]
    stderr: Float[np.ndarray, " runs"]
    low: Float[np.ndarray, " runs"]
    high: Float[np.ndarray, " runs"]
    status: Int[np.ndarray, " runs"]
    evaluations: Int[np.ndarray, " runs"]

    @staticmethod
    def of(result: sj.Result) -> "Runs":
        fields = result.mean, result.stderr, *result.interval(), result.status, result.evaluations
        return Runs(*map(np.asarray, fields))

    def squared_error(self, truth: float | None) -> float:
        """Without a `truth`, return the variance. That is the same for an unbiased estimator."""
        if truth is None:
            return float(self.estimates.var(ddof=1))
        return float(np.mean((self.estimates - truth) ** 2))

    def bias(self, truth: float) -> float:
        """Return the bias in standard errors of the runs' average."""
        errors = self.estimates - truth
        return float(errors.mean() / errors.std(ddof=1) * len(errors) ** 0.5)

    def held(self, truth: float | None) -> Bool[np.ndarray, " runs"]:
        truth = self.estimates.mean() if truth is None else truth
        return (self.low <= truth) & (truth <= self.high)

    def reported_over_true(self, truth: float | None) -> float:
        return float(np.sqrt(np.mean(self.stderr**2) / self.squared_error(truth)))

    @property
    def flagged(self) -> Bool[np.ndarray, " runs"]:
        return self.status != sj.Status.OK

    @property
    def half_width(self) -> float:
        return float(np.median(self.high - self.low) / 2)


class Trial(NamedTuple):
    """So many runs of an estimator on a problem, all by name."""

    estimator: str
    problem: str
    budget: int
    count: int
    atol: float | None = None

    def runs(self) -> Runs:
        return Runs(*map(np.array, _measure(*self)))

    def result(self) -> sj.Result:
        key = seed_of(self.estimator, self.problem, self.budget, self.atol is None)
        options = {"budget": self.budget, "replications": self.count, "atol": self.atol}
        return OURS[self.estimator](PROBLEMS[self.problem], key=key, **options)


@kept
def _measure(*fields: Any) -> list[list[float]]:
    trial = Trial(*fields)
    if trial.estimator in OURS:
        return [field.tolist() for field in Runs.of(trial.result())]
    peer, problem = PEERS[trial.estimator], PROBLEMS[trial.problem]
    seeds = (seed_of(*trial[:3], run) for run in range(trial.count))
    return [[float(peer(problem, trial.budget, seed)) for seed in seeds], [], [], [], [], []]


def run_all(trials: Iterable[Trial]) -> None:
    """Measure on all cores, the largest first. Trials that share compiled code go together."""

    def program(trial: Trial) -> tuple[Any, ...]:
        is_compiled = trial.estimator in METHODS and "Auto" not in trial.estimator
        own = "" if is_compiled else trial.problem
        return -trial.budget, trial.estimator, PROBLEMS[trial.problem].dim, own

    batches = itertools.groupby(sorted(dict.fromkeys(trials), key=program), program)
    on_all_cores([(_measure, *trial) for trial in batch] for _, batch in batches)


@kept
def of_nets(name: str) -> dict[str, float]:
    """SciPy's scrambled Sobol points: the variance of one net by its size, and a sharp mean."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed_of(name))

    def values(count: int, size: int) -> np.ndarray:
        nets = (sampling.net(problem.dim, size, rng) for _ in range(count))
        return np.array([*map(problem.on_cube, nets)], float)

    short, long = values(_NETS, _LONGEST_NET), values(_REFERENCE_NETS, _REFERENCE_SIZE)
    found = {}
    for size in (2**bits for bits in range(1, 17)):  # Each aligned part of a net is a net.
        parts = (short if size <= _LONGEST_NET else long).reshape(-1, size)
        found[str(size)] = parts.mean(1).var(ddof=1)
    means = long.mean(1)
    return found | {"mean": means.mean(), "error": means.std(ddof=1) / len(means) ** 0.5}


def variance_of_nets(name: str, budget: int, nets: int) -> float:
    return of_nets(name)[str(budget // nets)] / nets


def true_mean(name: str, unbiased: Runs) -> float | None:
    """Return the exact mean or that of large nets, or `None` if these runs' average is sharper."""
    if PROBLEMS[name].truth is not None:
        return PROBLEMS[name].truth
    own_error = (unbiased.squared_error(None) / len(unbiased.estimates)) ** 0.5
    return of_nets(name)["mean"] if of_nets(name)["error"] < own_error else None
