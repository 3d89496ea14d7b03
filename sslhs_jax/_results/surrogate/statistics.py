"""Statistics of a surrogate's outputs, with errors that include the surrogate's own.

docs/methods/surrogate.md describes them. This is NumPy.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._learners.basis import Variables
from ..._learners.gaussian_process import Values
from ..._learners.jackknife import GROUPS, Jackknife, spread_of
from ..._workarounds.host import host_arithmetic
from ..sample_statistics import ATOM

Row = Float[np.ndarray, " points"]
Arguments = Float[np.ndarray, " arguments"]
Net = Callable[[int, int], Variables]
"""Takes a size and a random stream, and draws a net over the inputs."""

_SMALL_NET = 8_192
"""The replicates are evaluated on this many points, and the surrogate on at least as many."""

_LARGEST_NET = 2**20  # Evaluating a surrogate on this many points takes some seconds.
_MOST_WORK, _WORK_OF_AN_OUTPUT = 2**25, 8
"""The limit on points * (inputs + 8 * outputs). An output costs more, since it must be sorted."""
_POINTS_PER_RUN = 16  # The net's error is then small beside that of the runs, even for a poor fit.
_NET_FACTOR = 32
"""With this many points, divided by the unexplained fraction of the variance, the net errs less at
the 99th percentile than the fit does."""

_MAX_CACHED = 2**21  # The most simulated values to cache: about 50 MB with their sorted copies.
_BATCHES = 8  # Independent nets make up the large one, so that their spread gives its error.
_NET_MARGIN = 1.5  # The errors of nets have heavy tails, so eight of them often spread too little.
_RESIDUAL_FRACTION = 0.5  # This fraction of the residuals' effect on a statistic counts as error.
_UNSEEN = 0.5  # Beyond the most extreme run, the cdf errs by at least this over the number of runs.
_SLACK = 8 * np.finfo(float).eps  # Exceeds the rounding error of standardising a value and a limit.
_GOLDEN = (5**0.5 - 1) / 2  # Multiples of the golden ratio, modulo 1, spread evenly.


def _quantile(ordered: Row, level: Arguments) -> Arguments:
    return ordered[np.clip(np.ceil(level * len(ordered)).astype(int) - 1, 0, len(ordered) - 1)]


def _upper_tail(ordered: Row, level: Arguments) -> Arguments:
    edges = _quantile(ordered, level)
    excess = [(ordered[ordered.searchsorted(edge) :] - edge).sum() for edge in edges]
    return edges + np.array(excess) / len(ordered) / (1 - level)


_FORMULAS: dict[str, Callable[[Row, Arguments], Arguments]] = {
    "mean": lambda ordered, unused: ordered.mean() + 0 * unused,
    "std": lambda ordered, unused: ordered.std() + 0 * unused,
    "cdf": lambda ordered, x: ordered.searchsorted(x, "right") / len(ordered),
    "quantile": _quantile,
    "upper tail": _upper_tail,
    "lower tail": lambda ordered, level: -_upper_tail(-ordered[::-1], 1 - level),
}


class Simulation(NamedTuple):
    """Sorted samples of one output, standardised by `mean` and `scale`."""

    whole: Row
    """The surrogate on the large net, with residuals added."""
    without_residuals: Row
    batches: Float[np.ndarray, "batches points"]
    """The same values as `whole`, split into its independent nets."""
    replicates: Float[np.ndarray, "groups points"]
    """Each jackknife replicate on the small net, with the residuals of its own runs added."""
    runs: Row
    """The model's true values, which alone are not sorted."""
    mean: float
    scale: float

    def read(self, kind: str, arguments: Arguments) -> tuple[Arguments, Arguments]:
        """Return the statistic and its error, in the output's own units."""
        if kind != "cdf":
            value, stderr = self._standardised(kind, arguments)
            shift = 0 if kind == "std" else self.mean
            return shift + self.scale * value, self.scale * np.where(self.scale, stderr, 0)
        # The slack keeps an atom that was rounded in standardising on its own side of a limit.
        limits = arguments - self.mean + _SLACK * (abs(self.mean) + self.scale)
        limits = limits / self.scale if self.scale else np.sign(limits)
        value, stderr = self._standardised(kind, limits)
        is_beyond = (limits < self.runs.min()) | (limits > self.runs.max())
        stderr = np.maximum(stderr, is_beyond * _UNSEEN / len(self.runs))
        return np.where(np.isnan(limits), np.nan, value), stderr

    def _standardised(self, kind: str, arguments: Arguments) -> tuple[Arguments, Arguments]:
        def of_each(rows: Float[np.ndarray, "rows points"]) -> np.ndarray:
            found = [_FORMULAS[kind](row, arguments) for row in rows]
            return np.reshape(found, (len(rows), len(arguments)))

        value, bare = (_FORMULAS[kind](a, arguments) for a in (self.whole, self.without_residuals))
        of_net = _NET_MARGIN * of_each(self.batches).std(0, ddof=1) / _BATCHES**0.5
        if kind not in ("mean", "std"):
            # All nets may agree on a count of points by luck. So add the effect of moving one point
            # from either end of the sample to the other.
            longer = np.pad(self.whole, 1, "edge")
            shifted = of_each(np.stack([longer[:-2], longer[2:]]))
            of_net = np.hypot(of_net, abs(shifted - value).max(0))
        of_fit = np.hypot(spread_of(of_each(self.replicates)), _RESIDUAL_FRACTION * (value - bare))
        return value, np.hypot(of_fit, of_net)


class Simulator:
    """Evaluates a surrogate on a net. A closer fit gets a larger net, to match its accuracy."""

    def __init__(self, fit: Jackknife, net: Net, unexplained: float) -> None:
        self.fit, self._net = fit, net
        for_fit = _NET_FACTOR / max(unexplained, 1 / _LARGEST_NET)
        wanted = max(for_fit, _POINTS_PER_RUN * fit.sample.size)
        affordable = _MOST_WORK / (fit.basis.dim + _WORK_OF_AN_OUTPUT * len(fit.scale))
        self.size = max(_SMALL_NET, 1 << int(np.log2(min(wanted, affordable, _LARGEST_NET))))

    @host_arithmetic()
    def read(self, kind: str, arguments: Float[np.ndarray, "outputs arguments"]) -> np.ndarray:
        """Return a statistic's values and errors, each in the shape of the `arguments`."""
        is_few = (self.size + GROUPS * _SMALL_NET) * len(self.fit.scale) <= _MAX_CACHED
        pairs = zip(self._cached if is_few else self._simulate(), arguments, strict=True)
        return np.stack([each.read(kind, own.astype(float)) for each, own in pairs], axis=1)

    @functools.cached_property
    def _cached(self) -> list[Simulation]:
        return [*self._simulate()]

    def _simulate(self) -> Iterator[Simulation]:
        small = self._net(_SMALL_NET, _BATCHES)
        for part in self.fit.parts(_SMALL_NET):
            nets = (self._net(self.size // _BATCHES, batch) for batch in range(_BATCHES))
            fitted, replicates = np.hstack([*map(part.at, nets)]), part.replicates_at(small)
            for output, own in enumerate(fitted):
                yield _simulation(part.take(slice(output, output + 1)), own, replicates[:, output])


def _simulation(fit: Jackknife, fitted: Row, replicates: Values) -> Simulation:
    bare, whole = _add_residuals(fit, fitted, np.ones(fit.sample.size, bool))
    pairs = zip(replicates, fit.groups, strict=True)
    noisy = [_add_residuals(fit, own, ~left_out)[1] for own, left_out in pairs]
    others = np.reshape(noisy, replicates.shape)
    whole, bare, batches, others = map(np.sort, (whole, bare, whole.reshape(_BATCHES, -1), others))
    return Simulation(whole, bare, batches, others, fit.sample.values[0], *fit.mean, *fit.scale)


def _add_residuals(
    fit: Jackknife, fitted: Row, is_used: Bool[np.ndarray, " samples"]
) -> tuple[Row, Row]:
    """Return the `fitted` values without, and with, the residual of a run with a like prediction.

    Residuals restore the noise and the detail that a fit smooths away. If the run with the nearest
    prediction lies on an atom, such as a 0 of an indicator, both answers take that run's value.
    """
    values, residuals = fit.sample.values[0, is_used], fit.residuals[0, is_used]
    order = np.argsort(values - residuals)
    values, residuals, weights = values[order], residuals[order], fit.sample.weights[is_used][order]
    predicted = values - residuals
    nearest = ((predicted[1:] + predicted[:-1]) / 2).searchsorted(fitted)

    # Draw a donor from the runs around the nearest one, in proportion to their weights.
    totals = np.r_[0, weights.cumsum()]
    first = totals[np.maximum(nearest - fit.neighbours, 0)]
    last = totals[np.minimum(nearest + fit.neighbours + 1, len(values))]
    uniform = np.arange(len(fitted)) * _GOLDEN % 1
    donor = totals[1:-1].searchsorted(first + (last - first) * uniform)

    value_index = np.unique(values, return_inverse=True)[1]
    # Repeats of one run share its weight, and so make no atom.
    is_atom = (np.bincount(value_index, np.minimum(weights, 1)) > ATOM - 1)[value_index][nearest]
    bare = np.where(is_atom, values[nearest], fitted)
    return bare, bare + np.where(is_atom, 0, residuals[donor])
