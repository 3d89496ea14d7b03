"""From what a user passes as `inputs` to checked maps, with errors that name the input."""

import dataclasses
import itertools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments import MAX_DIM, input_count, whole_number
from .._workarounds.staging import holds_tracer
from .base import Inputs, Product, UnitCube
from .built_in import Box, Copula, CorrelatedNormals, Normals, Seed
from .covariance import cholesky_factor, independent_blocks
from .distributions import GaussianCopula, LogNormal, MultivariateNormal, Noise, Normal, Uniform
from .foreign.host import OnHost
from .foreign.reading import Compiled, is_foreign, read_foreign
from .names import NOISE, Form, InputIndex, Names
from .numpyro.laws import is_distribution as is_numpyro
from .numpyro.laws import parts
from .numpyro.maps import ByCdf
from .numpyro.reading import read_numpyro
from .parameters import as_vector, by_label
from .precision import warn_if_unresolved
from .salib import unless_salib

_FORMS = "a `(low, high)` pair, a built-in distribution, or an object with `icdf` or `ppf`"
_FOR_DATA = (
    "For measured data, or a kernel density of them, pass "
    '`scipy.stats.rv_histogram(numpy.histogram(data, "auto"), density=False)`, or fit a '
    "distribution such as `scipy.stats.lognorm(*scipy.stats.lognorm.fit(data))`."
)
_DIAGONAL_SLACK = 1e-5  # A correlation matrix that was computed in float32 has a rounded diagonal.


def read_inputs(inputs: Any) -> Inputs:
    """Check the user's `inputs`: a dimension, a dict, a list, or one distribution."""
    shape = getattr(inputs, "shape", None)  # A distribution may have a parameter called `shape`.
    is_scalar_array = isinstance(shape, tuple) and not shape and not is_foreign(inputs)
    if isinstance(inputs, numbers.Number) or is_scalar_array:
        return UnitCube(whole_number("The dimension `inputs`", inputs, 1, MAX_DIM))
    if isinstance(inputs := unless_salib(inputs), Mapping):
        return _read_named(inputs)
    return _read_product(inputs, InputIndex())


def _read_named(inputs: Mapping[Any, Any]) -> Product:
    """Read a dict. A name holds one input or an array, and a tuple of names holds a joint."""
    groups: list[Inputs] = []
    entries: list[tuple[str, Form]] = []
    dim = 0
    input_count(len(inputs))
    for key, item in inputs.items():
        names = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"The names of `inputs` must be strings, not {key!r}.")
        if isinstance(item, numbers.Number):
            raise TypeError(f"Input {key!r} must be {_FORMS}. For a constant, pass {(item, item)}.")
        if isinstance(item, Noise) and isinstance(key, str):
            groups.append(Seed(1))
            entries.append((key, NOISE))
            continue
        group, form = _read_entry(item, InputIndex(name=key))
        if isinstance(key, str):
            entries.append((str(key), form))
        elif len(key) == group.dim:
            entries += [(str(name), None) for name in key]
        else:
            raise ValueError(f"The {len(key)} names {key} are given {group.dim} inputs.")
        groups.append(group)
        dim = input_count(dim + group.dim)
    return _join(groups, Names(tuple(entries)))


def _read_entry(item: Any, first: InputIndex) -> tuple[Inputs, Form]:
    """Read a value of the dict: a list of distributions, or one distribution of any shape."""
    if _is_sequence(item) and not all(map(_is_numeric, item)):
        product = _read_product(item, first)
        return product, product.dim
    item, shape = as_vector(_as_built_in(item), first)
    group = _read_group(item, first)
    return group, shape or (group.dim if group.dim > 1 else None)


def _read_product(items: Any, first: InputIndex) -> Product:
    groups: list[Inputs] = []
    items, dim = items if _is_sequence(items) else [items], 0
    # A long list of numbers is probably measured data, for which `_read_group` has a better error.
    if len(items) and not isinstance(items[0], numbers.Number):
        input_count(len(items))
    for item in items:
        groups.append(_read_group(item, first + dim))
        dim = input_count(dim + groups[-1].dim)
    return _join(groups, None)


def _join(groups: list[Inputs], names: Names | None) -> Product:
    if not groups:
        raise ValueError("`inputs` is empty. Give at least one input.")
    dim = input_count(sum(group.dim for group in groups))
    merged = tuple(_merged([*run]) for _, run in itertools.groupby(groups, _merging_key))
    return Product(dim, jax.tree.map(jnp.asarray, merged), names=names)


def _merging_key(group: Inputs) -> Hashable:
    """Neighbours with equal keys form one vector, so that many inputs compile as fast as one."""
    if isinstance(group, Box | Normals | OnHost) and not holds_tracer(group):
        return type(group), getattr(group, "exponential", None)
    return object()


def _merged(groups: list[Any]) -> Inputs:
    if len(groups) == 1:
        return groups[0]
    dim = sum(group.dim for group in groups)
    if isinstance(groups[0], OnHost):
        return OnHost(dim, tuple(source for group in groups for source in group.sources))
    parameters = map(np.concatenate, zip(*map(jax.tree.leaves, groups), strict=True))
    structure = jax.tree.structure(dataclasses.replace(groups[0], dim=dim))
    return jax.tree.unflatten(structure, parameters)


def _as_built_in(item: Any) -> Any:
    """Return the built-in distribution that `item` stands for, or else `item`."""
    kind = type(item).__name__
    if _is_sequence(item) and len(item) == 2:
        return Uniform(item[0], item[1])
    if kind == "multivariate_normal_frozen":
        return MultivariateNormal(item.mean, item.cov)
    if is_numpyro(item) and kind in ("MultivariateNormal", "LowRankMultivariateNormal"):
        return MultivariateNormal(item.loc, item.covariance_matrix)
    if is_numpyro(item) and hasattr(item, "marginal_dist") and not item.batch_shape:
        marginals = item.marginal_dist.expand(item.event_shape)
        return GaussianCopula([marginals], item.correlation_matrix)
    return item


def _read_group(item: Any, first: InputIndex) -> Inputs:
    """Read one distribution, which may cover several inputs."""
    item = by_label(_as_built_in(item), first)
    if isinstance(item, Uniform):
        low, high = _vectors(first, low=item.low, high=item.high)
        _require(low <= high, first, "`low` is above `high`. Swap the bounds.")
        if not holds_tracer((low, high)):
            # A constant given as an integer may be a seed or a count.
            whole = (low == high) & (np.asarray(item.low).dtype.kind in "iu")
            warn_if_unresolved(first, low, high, whole)
        return Box(len(low), low, high)
    if isinstance(item, Normal | LogNormal):
        loc, scale = _vectors(first, loc=item.loc, scale=item.scale)
        _require(scale >= 0, first, "`scale` is negative. Pass a standard deviation.")
        if isinstance(item, Normal) and not holds_tracer((loc, scale)):
            warn_if_unresolved(first, loc - 3 * scale, loc + 3 * scale)
        return Normals(len(loc), loc, scale, isinstance(item, LogNormal))
    if isinstance(item, MultivariateNormal):
        (mean,) = _vectors(first, mean=item.mean)
        factor, blocks = _factor(item.covariance, "covariance", first, len(mean))
        return CorrelatedNormals(len(mean), factor, blocks, mean)
    if isinstance(item, GaussianCopula):
        return _read_copula(item, first)
    if is_numpyro(item):
        return read_numpyro(item, first)
    if is_foreign(item):
        return read_foreign(item, first)

    name = f"Input {first}"
    if isinstance(item, Noise):
        raise TypeError(
            f'{name} is `sj.Noise()`, which needs a name of its own: {{"noise": sj.Noise(), ...}}.'
        )
    if hasattr(item, "rvs"):
        raise TypeError(
            f"{name}, a {type(item).__name__}, has no quantile function. Pass independent "
            "marginals, and join them with `sj.GaussianCopula` or in the model."
        )
    hint = " For one input, write `[(low, high)]`." * isinstance(item, numbers.Number)
    raise TypeError(f"{name} must be {_FORMS}, not {item!r:.100}.{hint} {_FOR_DATA}")


def _read_copula(copula: GaussianCopula, first: InputIndex) -> Copula:
    marginals = _read_product(copula.marginals, first)
    if not marginals.independent:
        raise ValueError(f"Input {first}: a copula's marginals must not be joint distributions.")
    factor, blocks = _factor(copula.correlation, "correlation", first, marginals.dim)
    is_one = abs((factor**2).sum(1) - 1) < _DIAGONAL_SLACK
    _require(is_one, first, "`correlation` must have ones on its diagonal. Is it a covariance?")
    if isinstance(factor, jax.core.Tracer):
        factor = jnp.where(is_one.all(), factor, jnp.nan)
    return Copula(marginals.dim, factor, blocks, marginals)


def _factor(
    given: Any, name: str, first: InputIndex, dim: int
) -> tuple[Float[Array, "dim dim"], tuple[int, ...]]:
    """Return a matrix's Cholesky factor, and its `Inputs.blocks`."""
    matrix = _floats(given, name, first)
    inputs = f"Inputs {first} to {first + (dim - 1)}"
    if matrix.shape != (dim, dim):
        raise ValueError(f"{inputs}: `{name}` must have shape {(dim, dim)}, not {matrix.shape}.")
    is_traced = isinstance(matrix, jax.core.Tracer)
    factor: Any = cholesky_factor(matrix) if is_traced or np.isfinite(matrix).all() else np.nan
    if not is_traced and np.isnan(factor).any():
        raise ValueError(
            f"{inputs}: `{name}` must be finite, symmetric and positive semidefinite. If it was "
            "rounded or estimated pair by pair, set its negative eigenvalues to 0."
        )
    return factor, independent_blocks(matrix)


def _vectors(first: InputIndex, **parameters: Any) -> list[Any]:
    """Return finite parameters as vectors of one length."""
    arrays = [_floats(value, name, first) for name, value in parameters.items()]
    shapes = [array.shape for array in arrays]
    if max(map(len, shapes)) > 1 or len({*shapes} - {(), (1,)}) > 1 or (0,) in shapes:
        raise ValueError(
            f"Input {first}: the parameters must be numbers, or vectors of one length. "
            f"Their shapes are {shapes}. Only an input in a dict may have more axes."
        )
    length = max(array.size for array in arrays)
    for name, array in zip(parameters, arrays, strict=True):
        _require(abs(array) < np.inf, first, f"`{name}` must be finite.")
    return [array.reshape(-1) + np.zeros(length) for array in arrays]


def _floats(value: Any, name: str, first: InputIndex) -> Any:
    """Return a tracer if there is one inside, and otherwise a NumPy array, which can be checked."""
    if holds_tracer(value):
        return jnp.asarray(value, float)
    array = np.asarray(value)
    if array.dtype.kind in "cOSUMm":
        raise TypeError(f"Input {first}: `{name}` must be a real number, not {value!r}.")
    return array.astype(np.float64)


def _require(holds: Any, first: InputIndex, complaint: str) -> None:
    """Raise unless `holds`. A tracer cannot be checked now: if invalid, its input will be NaN."""
    if not isinstance(holds, jax.core.Tracer) and not np.all(holds):
        raise ValueError(f"Input {first + np.argmin(holds)}: {complaint}")


def _is_numeric(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.ndarray | jax.Array)


def _is_sequence(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def may_have_gaps(inputs: Inputs) -> bool:
    """Tell whether a quantile function may jump: that of a mixture, a count, or the user's own."""
    nodes = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Compiled | ByCdf))
    return any(inputs.is_discrete) or any(
        isinstance(node, Compiled) or (isinstance(node, ByCdf) and parts(node.packed.unpack()))
        for node in nodes
    )
