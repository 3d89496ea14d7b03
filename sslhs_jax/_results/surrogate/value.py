"""`sj.Surrogate`: a fit of the model, which answers questions with errors that include its own."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy.special import ndtr

from ..._inputs import Inputs, read_inputs
from ..._inputs.base import dependent, strictly_inside
from ..._inputs.built_in import latent_factor, uncorrelated
from ..._inputs.mapping import in_units, with_steps
from ..._inputs.names import labels_of
from ..._learners.basis import RANKS, Variables, basis_for
from ..._learners.blend import MAX_SAMPLES
from ..._learners.jackknife import (
    INVERSE_DOF,
    JUDGING_NET,
    LEAST_CLUSTERS,
    Jackknife,
    judged,
    typical_distance,
)
from ..._model.outputs import Layout
from ..._numerics.arrays import AnyArray, run_eps
from ..._numerics.error_bars import Estimate
from ..._quadrature.record import Record, Training
from ..._sampling.nets import Nets, nets_for
from ..._sampling.sample import ByOutput, Sample
from ..._tables.reading import is_usable
from ..._workarounds.float64 import through_float64
from ..._workarounds.host import host_arithmetic, narrowed
from ..._workarounds.staging import as_jax, holds_tracer, is_staged
from ..distribution import Distribution, Statistic
from ..kept import as_complex, for_records, laid_out, over_records, require_values
from ..sample_statistics import Bounded
from ..sensitivity import (
    IndexReader,
    IndexSpec,
    Indices,
    Sensitivity,
    index_spec_for,
    sobol_indices,
)
from . import shapley
from .coordinates import Coordinates, coordinates_for
from .runs import blind_spots, read_points, read_runs, warn_of_a_wild_value
from .statistics import Simulator

NOT_TRACED = "A surrogate is fitted outside `jit`, `vmap` and `grad`. Then use it in them."

_MAX_DIM, _MAX_VALUES = 1_000, 2**24  # These bound the time and the memory of a fit.
_FARTHER = 2
"""`with_inputs` warns if the typical distance to the nearest run grows by more than this factor."""
_MIN_RUNS_IN_TAIL = 0.5  # A level warns if fewer runs than this are expected beyond it.
_UNEXPLAINED_WEIGHT = 0.5
"""The unexplained variance may all belong to one input, so this fraction of it joins the error of
a Shapley effect. A 95% interval, of about two errors, then spans it."""
_ROUNDING = 4  # The least relative error of any statistic, in machine epsilons of the run.


class Surrogate:
    """A cheap stand-in for the model. Make one with `result.surrogate()` or `sj.Surrogate.fit`.

    Called with one point, it is a JAX model, which `jit`, `grad`, `sj.estimate` and
    `sj.probability` take. Their error bars know nothing of the surrogate's own error. The methods
    below return intervals that include it.

    >>> points = np.random.default_rng(0).random((40, 2))
    >>> surrogate = sj.Surrogate.fit(2, points, np.exp(points.sum(1)))
    >>> print(f"{surrogate.mean().value:.3f}")
    2.952
    """

    def __init__(
        self, inputs: Inputs, layout: Layout, coordinates: Coordinates, fit: Jackknife, nets: Nets
    ) -> None:
        self._inputs, self._layout, self._coordinates = inputs, layout, coordinates
        self._fit, self._nets = fit, nets

    @staticmethod
    def fit(inputs: Any, points: Any, values: Any) -> "Surrogate":
        """Fit runs that you have, which may have been made in any way.

        It warns where the runs leave out much of the inputs' probability, and names a run whose
        value is wild. Runs that are not finite are left out, with a warning.

        Args:
            inputs: Their distributions, as for `sj.estimate`. There may be up to 1,000.
            points: An array with a row for each run, a dict of columns, or a table.
            values: The outputs, with the runs on their first axis. Up to 4,096 runs are used.

        Raises:
            ValueError: For under 8 usable runs, or a table that does not fit the inputs.
        """
        checked = read_inputs(inputs)
        points, rows, layout = read_runs(points, values, checked, "`sj.Surrogate.fit`")
        usable = np.flatnonzero(is_usable(rows) & np.isfinite(points).all(1))
        if len(usable) < LEAST_CLUSTERS:
            raise ValueError(
                f"A surrogate needs at least {LEAST_CLUSTERS} runs with finite points and values, "
                f"and there are {len(usable)}. Run the model more often."
            )
        if len(usable) < len(points):
            warnings.warn(
                f"{len(points) - len(usable):,} of the {len(points):,} runs are not finite, and "
                "are left out. If they failed in one region, the surrogate only guesses there.",
                stacklevel=2,
            )
        usable = np.random.default_rng(0).permutation(usable)  # A table may be sorted.
        sample = Sample.even(points[usable], rows[usable].T)
        surrogate = _fitted(checked, dataclasses.replace(layout, axes=()), sample, is_design=False)
        with host_arithmetic():
            sample = sample._replace(points=surrogate._coordinates.variables(sample.points))
            warn_of_a_wild_value(
                surrogate._fit.basis, sample, usable, points, checked, stacklevel=2
            )
        return surrogate._warn_of_blind_spots()

    def __call__(self, y: Any) -> PyTree[Array]:
        """Return the prediction at one point, which has the form that the model takes."""
        names, dim = self._inputs.names, self._inputs.dim
        if names is not None and isinstance(y, Mapping):
            if missing := [key for key in names.keys if key not in y]:
                raise ValueError(f"The point lacks {missing}. Give a value for each input.")
            y = jnp.hstack(
                [0.0 if at in names.seeds else jnp.ravel(y[key]) for key, at in names.indices()]
            )
        y = jnp.asarray(y, float)
        if y.shape != (dim,):
            raise ValueError(
                f"A surrogate takes one point of {dim:,} inputs, not the shape {y.shape}. For many "
                "points, use `predict` or `jax.vmap`."
            )
        return self._layout.unflatten(self._model(y))

    @property
    def unexplained(self) -> PyTree[Array]:
        """The fraction of each output's variance that it misses on unseen points: 1 - Q²."""
        return self._laid_out(self._unexplained, join=np.maximum)

    def predict(self, points: Any) -> Statistic:
        """Return the prediction at each of many points, on a first axis.

        Its interval is for the value that the model would return there, with any noise.

        Args:
            points: An array with a row for each point, a dict of columns, or a table.
        """
        points = read_points(points, self._inputs, "`predict`")
        with host_arithmetic():
            values, errors = self._fit.predict(self._coordinates.variables(points))
        return self._statistic(_bounded(values.T, errors.T))

    def mean(self) -> Statistic:
        """Return the model's mean. Unlike that of `sj.estimate`, it may have a small bias."""
        value, stderr = self._simulator.read("mean", np.zeros((self._layout.size, 1)))[..., 0]
        return self._statistic(_bounded(value, stderr))

    def distribution(self) -> Distribution:
        """Return the distribution of each output, with `std`, `cdf`, `quantile` and `tail_mean`.

        Raises:
            ValueError: For complex outputs.
        """
        mean = self._laid_out(self._fit.mean)
        return _SimulatedDistribution(mean, self._layout, self, _source=self._source)

    def sensitivity(self, groups: Mapping[str, Any] | None = None) -> Sensitivity:
        """Return Sobol indices, as `result.sensitivity` does.

        Args:
            groups: Names for sets of inputs, each a list of their names or positions.

        Raises:
            ValueError: If an input is correlated with one outside its group.
        """
        spec, labels = index_spec_for(groups, self._inputs.names, self._inputs.blocks)
        return Sensitivity._of(IndexReader(self._layout, spec, self._indices, ()), labels, 0)

    def shapley_effects(self) -> Statistic:
        """Return each input's fair fraction of the variance, on a last axis. They sum to 1.

        The inputs may be correlated, by `sj.MultivariateNormal` or `sj.GaussianCopula`. The effects
        on a constant output are undefined, and are NaN.

        Raises:
            ValueError: For over 100 inputs, another kind of dependence, or complex outputs.
        """
        inputs, marginals = self._inputs, uncorrelated(self._inputs)
        if inputs.dim > shapley.MAX_DIM or any(self._layout.is_complex):
            raise ValueError(
                f"Shapley effects take up to {shapley.MAX_DIM} inputs, and real outputs. Use "
                "`sensitivity`, with correlated inputs in one of its `groups`."
            )
        if not marginals.independent or (inputs.names and inputs.names.has_noise):
            raise ValueError(
                "Shapley effects need inputs that are independent, or joined by "
                "`sj.MultivariateNormal` or `sj.GaussianCopula`, and no `sj.Noise()`."
            )

        def to_variables(scores: shapley.Scores) -> Variables:
            return _as_variables(marginals, self._coordinates, ndtr(scores))

        with host_arithmetic():
            effects, errors = shapley.shapley_effects(
                self._fit, self._nets, latent_factor(inputs), to_variables
            )
        errors = np.hypot(errors, _UNEXPLAINED_WEIGHT * self._unexplained[:, None])
        return self._statistic(_bounded(effects, errors, 0, 1), labels_of(inputs.names, inputs.dim))

    def with_inputs(self, other: Any) -> "Surrogate":
        """Return the same fit under other distributions. It warns if they reach beyond the runs.

        Args:
            other: Inputs of the same number and names, in any form that `sj.estimate` takes.

        Raises:
            ValueError: If their number or names differ.
        """
        old = self._inputs
        if old.names and isinstance(other, Mapping) and other.keys() == {*old.names.keys}:
            other = {key: other[key] for key in old.names.keys}
        new = read_inputs(other)
        if (new.dim, new.names) != (old.dim, old.names):
            raise ValueError(
                f"The surrogate has the inputs {labels_of(old.names, old.dim)}, not "
                f"{labels_of(new.names, new.dim)}. Give them all, under the same names."
            )
        changed = Surrogate(new, self._layout, self._coordinates, self._fit, self._nets)
        runs = self._fit.basis, self._fit.sample.points
        before, after = (typical_distance(*runs, a._net(JUDGING_NET)) for a in (self, changed))
        return changed._warn_of_blind_spots(is_far=after > _FARTHER * before)

    def __repr__(self) -> str:
        return f"<Surrogate {self._description}>"

    @property
    def _description(self) -> str:
        most, left = "up to " * (self._layout.size > 1), self._unexplained.max()
        return f"of {self._fit.sample.size:,} runs, which leaves {most}{left:.1e} of the variance"

    @property
    def _source(self) -> str:
        return f"From a surrogate {self._description}. The error includes the surrogate's own."

    @functools.cached_property
    @host_arithmetic()
    def _unexplained(self) -> ByOutput:
        return self._fit.unexplained(self._net(JUDGING_NET))

    @functools.cached_property
    def _simulator(self) -> Simulator:
        least = self._unexplained.min(where=self._fit.scale > 0, initial=1)
        return Simulator(self._fit, self._net, least)

    @functools.cached_property
    def _model(self) -> Any:
        """The fit as a compiled JAX function of one point.

        A close fit has huge coefficients that cancel, so it runs in float64 even in a float32 run.
        """
        fit, coordinates = self._fit, self._coordinates

        def at(point: Float[Array, " dim"]) -> Float[Array, " outputs"]:
            variables, total = coordinates.variables(point[None]), jnp.zeros((len(fit.scale), 1))
            for each, weight in zip(fit.fits, fit.weights, strict=True):
                features = each.learner.features(fit.basis, variables)
                total += weight[:, None] * each.standardised(features, fit.offset)
            return fit.mean + fit.scale * total[:, 0]

        return jax.jit(functools.partial(through_float64, at))

    def _left_out(self) -> tuple[PyTree[Array], PyTree[Array]]:
        """Return the runs' values, and their predictions by the replicates that lack them."""
        fit = self._fit
        true = fit.mean + fit.scale * fit.sample.values.T
        return self._laid_out(true), self._laid_out(true - fit.scale * fit.residuals.T)

    def _net(self, size: int, stream: int = 0) -> Variables:
        """Draw a net over the inputs, in the fit's variables."""
        return _as_variables(
            self._inputs, self._coordinates, self._nets(stream, self._inputs.dim, size)
        )

    def _warn_of_blind_spots(self, *, is_far: bool = False, stacklevel: int = 3) -> "Surrogate":
        """Warn of any region that the runs leave out, and return `self`."""
        spots = blind_spots(self._fit, self._net(JUDGING_NET), self._inputs)
        if is_far:
            spots.append("a typical point now lies far from every run")
        if spots:
            warnings.warn(
                f"The inputs reach beyond the runs: {'; '.join(spots)}. The surrogate only guesses "
                "there, and its intervals may not hold. Add runs that spread over all the inputs, "
                "as those of `sj.Auto` do.",
                stacklevel=stacklevel,
            )
        return self

    @host_arithmetic()
    def _indices(self, layout: Layout, spec: IndexSpec) -> Indices:
        inputs = self._inputs
        basis = basis_for(with_steps(inputs, RANKS), dependent(inputs.blocks))
        as_fitted = functools.partial(_as_variables, inputs, self._coordinates)
        found = sobol_indices(self._fit, basis, self._nets, as_fitted, layout.partners(), spec)
        return narrowed(found, jnp.result_type(float))

    def _laid_out(self, flat: np.ndarray, last_axes: int = 0, join: Any = as_complex) -> PyTree:
        leaves = laid_out(self._layout, flat.astype(jnp.result_type(float)), last_axes, join)
        return self._layout.in_order(as_jax(leaves))

    def _statistic(self, found: Bounded, inputs: tuple[str, ...] = ()) -> Statistic:
        """Lay out a statistic, whose last axis may run over the `inputs`."""
        axes = 1 if inputs else 0
        return Statistic(
            self._laid_out(found.value, axes),
            self._laid_out(found.stderr, axes, np.hypot),
            self._laid_out(found.low, axes + 1),
            self._laid_out(found.high, axes + 1),
            _inputs=inputs,
            _source=self._source,
        )


class _SimulatedDistribution(Distribution):
    """The `Distribution` of a surrogate, whose statistics come from simulating it."""

    _surrogate: Surrogate = eqx.field(static=True)

    def _warning_at(self, level: PyTree, statistic: Statistic) -> str | None:
        tails = (np.min(np.minimum(part, 1 - np.asarray(part))) for part in jax.tree.leaves(level))
        if min(tails) * self._surrogate._fit.sample.size >= _MIN_RUNS_IN_TAIL:
            return None
        return (
            "This level lies beyond the runs, so the surrogate extrapolates, and its interval may "
            "not hold. Find a far tail with `sj.probability`, which can `reuse` the runs."
        )

    def _find(self, kind: str, arguments: Any) -> Bounded:
        if holds_tracer((self._mean, arguments)) or is_staged():
            raise TypeError(
                "A surrogate's statistics cannot be traced. For derivatives, pass the surrogate "
                "to `sj.estimate` as the model."
            )
        limits = {"std": (0, np.inf), "cdf": (0, 1)}.get(kind, ())
        return _bounded(*self._surrogate._simulator.read(kind, arguments), *limits)


def _bounded(
    value: np.ndarray, stderr: np.ndarray, least: float = -np.inf, most: float = np.inf
) -> Bounded:
    """Add the jackknife's Student's t intervals, clipped to the values that are possible."""
    stderr = np.maximum(stderr, _ROUNDING * run_eps() * abs(value))
    found = Bounded.of(Estimate(value, stderr, INVERSE_DOF))
    found = found._replace(low=found.low.clip(least, most), high=found.high.clip(least, most))
    return narrowed(found, jnp.result_type(float))


def surrogate_of_runs(
    inputs: Inputs, layout: Layout, records: Record, true_runs: Sample | None
) -> Surrogate:
    """Fit the kept values of a result's runs, unless a study gives its `true_runs` instead."""
    if true_runs is not None:
        order = np.random.default_rng(0).permutation(true_runs.size)
        sample, is_design = true_runs.take(order), False
    else:
        (points, values, weights), are_designs = jax.device_get(_training_of(layout, records))
        values = np.moveaxis(values, -2, 0).reshape(layout.size, -1)
        sample = Sample(points.reshape(-1, inputs.dim), values, weights.ravel())
        sample, is_design = sample.unpadded().first(MAX_SAMPLES), are_designs.all()
        sample = sample._replace(points=in_units(inputs, sample.points).astype(float))
    surrogate = _fitted(inputs, layout, sample, is_design)
    return surrogate._warn_of_blind_spots(stacklevel=5)  # Equinox wraps `Result.surrogate`.


@for_records(static=1)
def _training_of(layout: Layout, records: Record) -> Training:
    def of_run(record: Record) -> Training:
        require_values(layout, record.sample())
        return record.for_fitting()

    return over_records(of_run, records.key.shape[:-1], records)


@host_arithmetic()
def _fitted(inputs: Inputs, layout: Layout, sample: Sample, is_design: bool) -> Surrogate:
    """Fit a surrogate to a sample whose points are in the inputs' own units."""
    sample = sample.first(MAX_SAMPLES)
    if holds_tracer(inputs) or is_staged():
        raise TypeError(NOT_TRACED)
    if inputs.dim > _MAX_DIM or sample.values.size > _MAX_VALUES:
        raise ValueError(
            f"A surrogate takes up to {_MAX_DIM:,} inputs, and {_MAX_VALUES:,} values in all. "
            f"These are {inputs.dim:,} and {sample.values.size:,}. Fit fewer outputs at once."
        )
    nets = nets_for(sample.points)
    coordinates, basis = coordinates_for(inputs, nets)
    sample = sample._replace(points=coordinates.variables(sample.points))
    net = _as_variables(inputs, coordinates, nets(0, inputs.dim, JUDGING_NET))
    return Surrogate(inputs, layout, coordinates, judged(basis, sample, net, is_design), nets)


def _as_variables(inputs: Inputs, coordinates: Coordinates, unit: AnyArray) -> Variables:
    """Map points of the unit cube to the fit's variables."""
    # In float32 a probability may round to 1, where a quantile is infinite.
    unit = strictly_inside(unit.astype(jnp.result_type(float)))
    # Polynomials are evaluated one input at a time, which is faster on contiguous columns.
    return np.asfortranarray(coordinates.variables(in_units(inputs, unit).astype(float)))
