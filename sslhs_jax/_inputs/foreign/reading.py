"""Read a distribution of SciPy, chaospy or OpenTURNS, or any object with `icdf` or `ppf`.

None of those libraries is imported.
"""

import contextlib
import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.arrays import namespace
from ..._tracing.program import Program, trace
from ..base import Inputs, Vector
from ..names import InputIndex
from ..precision import warn_if_unresolved
from .host import OnHost, Source
from .tables import MAX_MISSING_MASS
from .vetting import BULK, Clamped, float64_view, require_valid, vet_in_program, vet_now
from .view import LIBRARY_LOCK, Function, Rows, Unusable, View, naming, quietly

_FOR_MARGINALS = (
    "Check its parameters, or pass SciPy's version of it. If it is made from other distributions, "
    "pass those as inputs and combine them in the model."
)
_FOR_COMPOSITES = (
    "Pass its independent marginals as inputs and combine them in the model, "
    "or join them with `sj.GaussianCopula`."
)
_FOR_OTHERS = "Check its parameters, and that its `ppf` or `icdf` is the inverse of its `cdf`."

_OPENTURNS_DIGITS = 11
"""The digits to which a discrete value is resolved. OpenTURNS itself blurs values by 1e-14."""


class Compiled(Inputs):
    """A quantile function that JAX can trace."""

    program: Program

    def quantile(self, unit: Vector) -> Vector:
        return self.program(unit)


def ends_with_the_ranks(inputs: Inputs) -> bool:
    """Whether a JAX quantile function gets float32 ranks, which miss the top 6e-8 of its mass."""
    nodes = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Compiled))
    return jnp.result_type(float) == np.float32 and any(isinstance(n, Compiled) for n in nodes)


def is_foreign(value: Any) -> bool:
    return any(hasattr(value, name) for name in ("icdf", "ppf", "computeQuantile"))


def read_foreign(distribution: Any, first: InputIndex) -> Inputs:
    if _comes_from("openturns", distribution):
        return _on_host([*_openturns_sources(distribution, first)], first)
    if _comes_from("chaospy", distribution):
        with naming(f"Input {first}", _FOR_COMPOSITES):
            return _on_host([Source(_chaospy_view(distribution), id(distribution))], first)
    median = _median(distribution, f"Input {first}")
    with naming(f"Input {first}", _FOR_OTHERS):
        if isinstance(median, jax.Array):
            return _read_compiled(distribution, median, first)
        if content := _scipy_content(distribution):
            # Equal distributions will share this object, so keep it from the user's changes.
            distribution = copy.deepcopy(distribution)
        view = _scipy_view(distribution, np.asarray(median, float))
        return _on_host([Source(view, content or id(distribution))], first)


def _comes_from(package: str, value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def _on_host(sources: list[Source], first: InputIndex) -> OnHost:
    bulk = np.hstack([source.bulk for source in sources])
    inputs = OnHost(bulk.shape[1], tuple(sources))
    warn_if_unresolved(first, bulk.min(0), bulk.max(0), inputs.is_discrete)
    return inputs


# Objects that name their methods as SciPy does, whether they compute in NumPy or in JAX.


def _quantile_function(distribution: Any) -> Callable[[Any], Any]:
    return distribution.icdf if hasattr(distribution, "icdf") else distribution.ppf


@quietly()
def _median(distribution: Any, name: str) -> Any:
    """Call the quantile function once. The answer shows its dimension, and whether it uses JAX."""
    try:
        median = _quantile_function(distribution)(np.full(1, 0.5))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is not written in JAX, so `jit`, `vmap` and `grad` cannot reach its "
            "parameters. Use a built-in distribution, such as `sj.Normal`, or one of NumPyro's."
        ) from error
    except Exception as error:
        raise TypeError(
            f"{name}: its quantile function failed at 0.5 ({error}). "
            "Pass a distribution with all its parameters, such as `scipy.stats.gamma(2)`."
        ) from error
    if np.ndim(median) != 1:
        raise ValueError(f"{name} has shape {np.shape(median)}. Pass scalars or a vector.")
    if not isinstance(median, jax.core.Tracer) and not np.isfinite(median).all():
        raise ValueError(f"{name} has a median of {median}. Check its parameters.")
    return median


def _read_compiled(distribution: Any, median: Vector, first: InputIndex) -> Inputs:
    dim = len(median)
    inputs = Compiled(dim, trace(_call_quantile, distribution, dim))
    if isinstance(median, jax.core.Tracer):
        least_rank, greatest_rank, is_valid = vet_in_program(_traced_view(inputs, distribution))
        require_valid(is_valid)
        return Clamped(dim, inputs, least_rank, greatest_rank, is_valid)
    view = _scipy_view(distribution, np.asarray(median, float))
    vetted, bulk = vet_now(inputs, float64_view(view))
    warn_if_unresolved(first, bulk[0], bulk[-1], view.whole)
    return vetted


def _traced_view(inputs: Compiled, distribution: Any) -> View:
    def offered(name: str) -> Any:
        try:
            function = jax.vmap(getattr(distribution, name))
            jax.eval_shape(function, jnp.zeros((1, inputs.dim)))
        except Exception:  # A stub, or a method that JAX cannot trace, counts as missing.
            return None
        return function

    return View(inputs.dim, jax.vmap(inputs.quantile), offered("cdf"), offered("pdf"))


def _call_quantile(distribution: Any, unit: Vector) -> tuple[Vector, None]:
    return _quantile_function(distribution)(unit).astype(float), None


@quietly()
def _scipy_view(distribution: Any, median: Any) -> View:
    dim = len(median)
    sample = np.stack([median, median])

    def on_rows(method: Callable[[Any], Any]) -> Function:
        def call(rows: Rows) -> Rows:
            # Pass a single input as a vector, since some methods take nothing else.
            answer = method(rows[:, 0] if dim == 1 else rows)
            return namespace(answer).reshape(answer, rows.shape)

        return call

    def offered(name: str) -> Function | None:
        try:
            function = on_rows(getattr(distribution, name))
            function(sample)
        except Exception:  # A stub, or a method that takes only scalars, counts as missing.
            return None
        return function

    try:
        low, high = distribution.support()
    except Exception:
        low, high = -np.inf, np.inf
    quantile = on_rows(_quantile_function(distribution))
    mass, density = offered("pmf"), offered("pdf")
    whole = False
    # SciPy's newer classes offer both `pmf` and `pdf`, whether they are discrete or not.
    if mass is not None and (density is None or np.all(mass(sample) > 0)):
        listed = getattr(getattr(distribution, "dist", distribution), "xk", 0)
        with contextlib.suppress(Exception):  # Vetting reports a quantile function that raises.
            sample = np.vstack([sample, quantile(np.repeat(BULK[:, None], dim, 1))])
        whole = _are_whole(low, high, listed, np.where(mass(sample) > 0, sample, 0))
        density = mass if whole else None
    return View(
        dim,
        quantile=quantile,
        cdf=offered("cdf"),
        density=density,
        mean=lambda: distribution.mean() if callable(distribution.mean) else distribution.mean,
        low=low,
        high=high,
        whole=whole,
    )


def _are_whole(*values: Any) -> bool:
    return all(np.all(each == np.round(each)) for each in values)


def _scipy_content(distribution: Any) -> Hashable | None:
    """Return a key by which equal frozen SciPy distributions share compiled code, or else None."""
    if type(distribution).__name__ not in ("rv_continuous_frozen", "rv_discrete_frozen"):
        return None
    family = type(distribution.dist)
    if family is not type(getattr(sys.modules["scipy.stats"], distribution.dist.name, None)):
        return None
    parameters = [*enumerate(distribution.args), *distribution.kwds.items()]
    return family, *((name, np.asarray(each, float).tobytes()) for name, each in parameters)


# chaospy.


def _chaospy_view(distribution: Any) -> View:
    """Return the view of a chaospy distribution, with its whole numbers rounded.

    chaospy spreads each whole number over a unit interval, and leaves rounding to its user.
    """
    dim, independent = len(distribution), not distribution.stochastic_dependent
    whole = np.array([_is_whole(distribution, index) for index in range(dim)])
    if whole.any() and not independent:
        raise Unusable("chaospy does not round whole numbers on which other inputs may depend")

    @_seeded_numpy()
    def quantile(ranks: Rows) -> Rows:
        points = distribution.inv(ranks.T).T
        return np.where(whole, np.round(points) + 0.0, points)

    @_seeded_numpy()
    def cdf(points: Rows) -> Rows:
        return distribution.fwd((points + whole / 2).T).T

    @_seeded_numpy()
    def density(points: Rows) -> Rows:
        return distribution.pdf(points.T, decompose=True).T

    view = View(dim, quantile, cdf)
    if not independent:
        return dataclasses.replace(view, independent=False)
    try:
        with _seeded_numpy():
            ends = distribution.lower, distribution.upper
    except Exception as error:  # The distribution's own code may raise anything.
        raise Unusable(f"its bounds raised {error!r}") from None
    low, high = (np.where(whole, np.round(end), end) for end in ends)
    return dataclasses.replace(
        view, density=None if whole.any() else density, low=low, high=high, whole=whole
    )


@contextlib.contextmanager
def _seeded_numpy() -> Iterator[None]:
    """Seed `numpy.random`, and then restore the user's state.

    The numerical inverses of chaospy cut their brackets at random, and it has no option for that.
    """
    with LIBRARY_LOCK:
        state = np.random.get_state()
        np.random.seed(0)
        try:
            yield
        finally:
            np.random.set_state(state)


def _is_whole(distribution: Any, index: int) -> bool:
    """Whether input `index` is a whole number. Joints lose that flag, so look at their parts."""
    kind, parts = type(distribution).__name__, list(_parts(distribution))
    if hasattr(distribution, "_owners"):
        inner, owner = distribution._owners[index]
        return _is_whole(owner, inner)
    if kind == "ItemDistribution":
        return _is_whole(parts[0], int(distribution._parameters["index"]))
    if kind == "Iid":
        return _is_whole(parts[0], 0)
    if distribution.interpret_as_integer:
        return True
    if any(_is_whole(part, inner) for part in parts for inner in range(len(part))):
        raise Unusable(f"chaospy's {kind} turns whole numbers into fractions")
    return False


def _parts(distribution: Any) -> Iterator[Any]:
    held = [*distribution._parameters.values(), *vars(distribution).values()]
    return (part for part in held if _comes_from("chaospy", part))


# OpenTURNS.


def _openturns_sources(distribution: Any, first: InputIndex) -> Iterator[Source]:
    """Yield a source for a copy of each independent part."""
    own, dim = sys.modules["openturns"].Distribution(distribution), distribution.getDimension()
    is_product = dim > 1 and own.hasIndependentCopula()
    for index, part in enumerate(map(own.getMarginal, range(dim)) if is_product else [own]):
        key: Hashable = id(part)
        if "Python" not in (text := repr(part)):  # A text cannot identify a user's own code.
            key = text, tuple(part.getParameter()), repr(part.getRange())
        remedy = _FOR_COMPOSITES if part.getDimension() > 1 else _FOR_MARGINALS
        with naming(f"Input {first + index}", remedy):
            yield Source(_openturns_view(part), key)


def _openturns_view(distribution: Any) -> View:
    def by_row(method: Callable[[Any], Any], rows: Rows) -> Rows:
        return np.array([method(row) for row in rows.tolist()])

    if (dim := distribution.getDimension()) > 1:
        return View(
            dim,
            functools.partial(by_row, distribution.computeSequentialConditionalQuantile),
            functools.partial(by_row, distribution.computeSequentialConditionalCDF),
            independent=False,
        )
    bounds = distribution.getRange()
    view = View(
        1,
        quantile=lambda ranks: np.reshape(distribution.computeQuantile(ranks.ravel()), (-1, 1)),
        cdf=lambda points: np.array(distribution.computeCDF(points)),
        density=lambda points: np.array(distribution.computePDF(points)),
        low=bounds.getLowerBound()[0],
        high=bounds.getUpperBound()[0],
    )
    if distribution.isDiscrete():
        return _read_between_values(view, distribution.isIntegral())
    return view if distribution.isContinuous() else dataclasses.replace(view, density=None)


def _read_between_values(view: View, may_be_whole: bool) -> View:
    """Adapt a discrete OpenTURNS view, so that its cdf is evaluated just above each value.

    At the value itself, OpenTURNS may give either side of the step. Its `isIntegral` stays true
    after a shift by a half, so the quantiles decide whether the values are whole.
    """
    cdf, size = view.cdf, max(abs(view.low), abs(view.high), 1e-2)
    assert cdf is not None
    per_unit = 10.0 ** max(_OPENTURNS_DIGITS - np.ceil(np.log10(size)), 1)

    def just_past(points: Rows) -> Rows:
        ticks = np.round(points * per_unit)
        return cdf((ticks - (ticks / per_unit > points) + 0.5) / per_unit)

    if not (total := just_past(np.array([[view.high]])).item()) > 1 - MAX_MISSING_MASS:
        raise Unusable(f"its cdf adds up to {total:.6g}, not 1")
    whole = may_be_whole and _are_whole(view.low, view.high, view.quantile(BULK))
    # Masses at fractions are lost to rounding: 0.1 * Poisson(100) has none at 8.7.
    masses = view.density if whole else None
    return dataclasses.replace(view, cdf=just_past, density=masses, whole=whole, grain=2 / per_unit)
