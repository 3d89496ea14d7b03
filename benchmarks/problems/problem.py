"""The one kind of problem, and what its models are written with."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import integrate, special

import sslhs_jax as sj

_EDGE = 1e-15  # Ranks stay this far inside the cube, so that every quantile is finite.


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model with its inputs. What is asked of it is a mean, a probability or a derivative."""

    inputs: Any
    """A list of independent marginals, or a function from the `parameter` to such a list."""
    model: Callable[..., Any]
    """A JAX function of a point. That of a mean also takes NumPy's points, on their last axis."""
    exact: float | Callable[[], float] | None = None
    """The true answer, or a function that works it out, if it is known."""
    parameter: float | None = None
    """The model's second argument, if a derivative in it is asked for."""

    @property
    def dim(self) -> int:
        return len(self.inputs)

    @functools.cached_property
    def truth(self) -> float | None:
        exact = self.exact() if callable(self.exact) else self.exact
        return None if exact is None else float(exact)

    def points(self, unit: Float[np.ndarray, "*samples dim"]) -> Float[np.ndarray, "*samples dim"]:
        """Map points of the unit cube to the inputs, in NumPy."""
        return np.stack([*map(_quantile, self.inputs, columns(unit))], -1)

    def on_cube(self, unit: Float[np.ndarray, "*samples dim"]) -> Float[np.ndarray, "*samples"]:
        is_on_cube = self.inputs == cube(self.dim)  # A peer's time then includes no copy.
        return self.model(unit if is_on_cube else self.points(unit))


def _quantile(marginal: Any, ranks: np.ndarray) -> np.ndarray:
    if type(marginal) is tuple:
        return marginal[0] + (marginal[1] - marginal[0]) * ranks
    ranks = np.clip(ranks, _EDGE, 1 - _EDGE)
    if hasattr(marginal, "ppf"):
        return marginal.ppf(ranks)
    return _from_scores(marginal, special.ndtri(ranks))


def _from_scores(marginal: sj.Normal | sj.LogNormal, scores: np.ndarray) -> np.ndarray:
    normal = marginal.loc + marginal.scale * scores
    return np.exp(normal) if isinstance(marginal, sj.LogNormal) else normal


def cube(dim: int) -> list[Any]:
    return [(0, 1)] * dim


def normals(dim: int) -> list[Any]:
    return [sj.Normal(0.0, 1.0)] * dim


def namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jax.numpy


def columns(points: Any) -> Any:
    return namespace(points).moveaxis(points, -1, 0)


def positive_part(x: Any) -> Any:
    return x * (x > 0)


def expectation(law: Any, function: Callable[[float], float]) -> float:
    """Integrate over one of SciPy's distributions, to a relative error, as a far tail needs."""
    ends = law.ppf(1e-14), law.isf(1e-14)
    options = {"epsabs": 0, "epsrel": 1e-10, "limit": 500}
    return integrate.quad(lambda x: law.pdf(x) * function(x), *ends, **options)[0]


def gauss_rule(marginal: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    if type(marginal) is not tuple:
        scores, weights = special.roots_hermitenorm(count)
        return _from_scores(marginal, scores), weights / weights.sum()
    (low, high), (nodes, weights) = marginal, special.roots_sh_legendre(count)
    if low <= 0 or high < 100 * low:
        return low + (high - low) * nodes, weights
    points = low * (high / low) ** nodes  # Over decades, the rule is in the logarithm.
    return points, weights * points * math.log(high / low) / (high - low)


def by_gauss(inputs: list[Any], model: Callable[..., Any], counts: tuple[int, ...]) -> Problem:
    """Return a problem whose mean a product of Gauss rules, of these sizes, gives to rounding."""

    def mean() -> float:
        (first, first_weights), *rules = map(gauss_rule, inputs, counts)
        grid = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), -1)
        weights = functools.reduce(np.multiply.outer, (weights for _, weights in rules))
        slices = (model(np.insert(grid, 0, node, axis=-1)) for node in first)
        return first_weights @ [(weights * values).sum() for values in slices]

    return Problem(inputs, model, mean)
