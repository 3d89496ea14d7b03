"""The support, cdf, density and mean of a NumPyro distribution. NumPyro is never imported.

NumPyro's formulas hold only inside a distribution's support, which it ignores when it mixes or
transforms distributions. So such combinations are taken apart here.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

_WRAPPERS = ("Independent", "ExpandedDistribution", "MaskedDistribution")


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """Allow rank promotion, which NumPyro relies on, whatever the user's JAX setting."""
    with jax.numpy_rank_promotion("allow"):
        yield


class Packed(eqx.Module):
    """A distribution as a pytree. NumPyro's own flattening drops some supports, such as Levy's."""

    kind: Any = eqx.field(static=True)
    static: Any = eqx.field(static=True)
    children: Any
    support: Any

    @staticmethod
    def of(distribution: Any) -> "Packed":
        children, static = distribution.tree_flatten()
        children = jax.tree.map(
            lambda child: Packed.of(child) if is_distribution(child) else child,
            children,
            is_leaf=is_distribution,
        )
        return Packed(type(distribution), static, children, vars(distribution).get("_support"))

    def unpack(self) -> Any:
        children = jax.tree.map(
            lambda child: child.unpack() if isinstance(child, Packed) else child,
            self.children,
            is_leaf=lambda child: isinstance(child, Packed),
        )
        distribution = self.kind.tree_unflatten(self.static, children)
        if self.support is not None:
            distribution._support = self.support
        return distribution

    def in_run_precision(self) -> "Packed":
        """Cast the parameters to the current float type, so that theirs does not set a result's."""

        def convert(leaf: Any) -> Array:
            is_flag = jnp.issubdtype(jnp.result_type(leaf), jnp.bool_)
            return jnp.asarray(leaf, bool if is_flag else float)

        return jax.tree.map(convert, self)

    def icdf(self, unit: Array) -> Array:
        return self.unpack().icdf(unit)

    def cdf(self, point: Array) -> Array:
        return _cdf(self.unpack(), point)

    def density(self, point: Array) -> Array:
        """Evaluate in float64 and round at the end, since large parameters cancel in float32."""
        with jax.enable_x64(True):
            logarithm = self.in_run_precision().log_density(point.astype(float))
            return jnp.exp(logarithm).astype(point.dtype)

    def log_density(self, point: Array) -> Array:
        return _log_density(self.unpack(), point)


def is_distribution(value: Any) -> bool:
    return _is_a("Distribution", value)


def _is_a(name: str, value: Any) -> bool:
    kinds = type(value).__mro__
    return any(kind.__name__ == name and kind.__module__.startswith("numpyro.") for kind in kinds)


def unwrapped(distribution: Any) -> Any:
    while type(distribution).__name__ in _WRAPPERS:
        distribution = distribution.base_dist
    return distribution


def direction(distribution: Any) -> Any:
    """Return 1 for an increasing transform of a distribution, -1 for a decreasing one, or None."""
    if not _is_a("TransformedDistribution", distribution):
        return None
    try:
        return math.prod(each.sign for each in distribution.transforms)
    except NotImplementedError:
        return None


def parts(distribution: Any) -> list[Any]:
    """Return the distributions whose values this one mixes or transforms."""
    if _is_a("MixtureGeneral", distribution):
        found = distribution.component_distributions
    elif _is_a("MixtureSameFamily", distribution):
        found = [distribution.component_distribution]
    elif _is_a("TransformedDistribution", distribution) or _is_gated(distribution):
        found = [distribution.base_dist]
    else:
        found = []
    return [unwrapped(part) for part in found]


def _is_gated(distribution: Any) -> bool:
    """Whether the distribution puts an extra atom at 0, whose probability is its `gate`."""
    return _is_a("ZeroInflatedProbs", distribution) or _is_a("HurdleProbs", distribution)


def is_whole(distribution: Any) -> bool:
    if _is_a("TransformedDistribution", distribution):
        return False
    inner = parts(distribution)
    return all(map(is_whole, inner)) if inner else distribution.is_discrete


def has_atoms(distribution: Any) -> bool:
    own = is_whole(distribution) or _is_gated(distribution) or _is_a("Delta", distribution)
    return own or any(map(has_atoms, parts(distribution)))


@broadcasting()
def bounds(distribution: Any) -> tuple[Any, Any]:
    if _is_a("Delta", distribution):
        return distribution.v, distribution.v
    if _is_a("_MixtureBase", distribution):
        lows, highs = zip(*map(bounds, parts(distribution)), strict=True)
        low, high = functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)
        if _is_a("MixtureSameFamily", distribution):
            return jnp.atleast_1d(low).min(-1), jnp.atleast_1d(high).max(-1)
        return low, high
    if _is_gated(distribution):
        low, high = bounds(*parts(distribution))
        return jnp.minimum(low, 0), jnp.maximum(high, 0)
    if (sign := direction(distribution)) is not None:
        ends = [jnp.asarray(end, float) for end in bounds(*parts(distribution))]
        for transform in distribution.transforms:
            ends = [transform(end) for end in ends]
        return jnp.where(sign < 0, ends[1], ends[0]), jnp.where(sign < 0, ends[0], ends[1])
    support = _declared_support(distribution)
    if type(support).__name__ == "_Boolean":
        return 0, 1
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _declared_support(distribution: Any) -> Any:
    try:
        return distribution.support
    except NotImplementedError:  # A transform may not know its image.
        return None


def support_parameters(distribution: Any) -> list[Any]:
    """Return the parameters that move a bound or an atom, which the score function cannot see."""
    parameters = [_declared_support(distribution), *map(support_parameters, parts(distribution))]
    if _is_a("Delta", distribution):
        parameters.append(distribution.v)
    if _is_a("TransformedDistribution", distribution):
        (base,) = parts(distribution)
        # A transform moves the bounds of its base, which NumPyro may not declare.
        if has_atoms(base) or _is_bounded(base):
            parameters.append(distribution.transforms)
    return parameters


def _is_bounded(distribution: Any) -> bool:
    support = _declared_support(distribution)
    declared = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return declared or any(map(_is_bounded, parts(distribution)))


@broadcasting()
def _cdf(distribution: Any, point: Array) -> Array:
    low, high = bounds(distribution)
    below, above = point < low, point >= high
    # Outside the support, evaluate at a point inside. Even a masked NaN would spoil derivatives.
    harmless = jnp.where(jnp.isfinite(low), low + jnp.minimum(1, (high - low) / 2), high - 1)
    harmless = jax.lax.stop_gradient(jnp.where(jnp.isfinite(harmless), harmless, 0))
    inside = _cdf_inside(distribution, jnp.where(below | above, harmless, point))
    return jnp.where(below, 0, jnp.where(above, 1, inside))


def _cdf_inside(distribution: Any, point: Array) -> Array:
    inner = parts(distribution)
    if _is_a("_MixtureBase", distribution):
        ranks = _of_components(_cdf, distribution, point)
        return (ranks * distribution.mixing_distribution.probs).sum(-1)
    if _is_a("FoldedDistribution", distribution):
        return _cdf(inner[0], point) - _cdf(inner[0], -point)
    if (sign := direction(distribution)) is not None:
        for transform in reversed(distribution.transforms):
            point = transform.inv(point)
        rank = _cdf(inner[0], point)
        return jnp.where(sign < 0, 1 - rank, rank)
    if _is_gated(distribution) and not is_whole(distribution):
        return distribution.gate * (point >= 0) + (1 - distribution.gate) * _cdf(inner[0], point)
    if _is_a("Delta", distribution):
        return jnp.zeros_like(point)
    return distribution.cdf(jnp.floor(point) if is_whole(distribution) else point)


@broadcasting()
def _log_density(distribution: Any, point: Array) -> Array:
    if _is_a("_MixtureBase", distribution):
        logs = _of_components(_log_density_anywhere, distribution, point)
        return jax.nn.logsumexp(logs, -1, b=distribution.mixing_distribution.probs)
    # Only classes that index by their values need integers, which overflow sooner.
    indexes = is_whole(distribution) and distribution.has_enumerate_support
    return distribution.log_prob(point.astype(int) if indexes else point)


def _of_components(function: Callable[[Any, Array], Array], mixture: Any, point: Array) -> Array:
    """Evaluate `function` for each component of a mixture, along a new last axis."""
    if _is_a("MixtureSameFamily", mixture):
        return function(parts(mixture)[0], point[..., None])
    return jnp.stack([function(part, point) for part in parts(mixture)], -1)


def _log_density_anywhere(distribution: Any, point: Array) -> Array:
    """Return the log density, which is -inf outside the support."""
    low, high = bounds(distribution)
    inside = (low <= point) & (point <= high)
    if is_whole(distribution):
        inside &= point == jnp.round(point)
    harmless = jax.lax.stop_gradient(jnp.clip(jnp.ceil(point), low + 1, high))
    logarithm = _log_density(distribution, jnp.where(inside, point, harmless))
    return jnp.where(inside, logarithm, -np.inf)


@broadcasting()
def mean(distribution: Any) -> Any:
    try:
        return distribution.mean
    except NotImplementedError:
        return np.nan


@broadcasting()
def centres(distribution: Any) -> list[Any]:
    """Return the means of all the parts, since a mixture may have no mass near its own."""
    inner = parts(distribution)
    if not inner:
        return [mean(distribution)]
    found = [centre for part in inner for centre in centres(part)]
    if _is_a("MixtureSameFamily", distribution):
        shape = (*distribution.batch_shape, distribution.mixture_size)
        return [x for each in found for x in jnp.unstack(jnp.broadcast_to(each, shape), axis=-1)]
    return [*found, 0.0] if _is_gated(distribution) else found


@broadcasting()
def constraints(distribution: Any) -> list[tuple[str, Bool[Array, "..."]]]:
    """Return the name of each parameter, its parts' too, and whether it is in its range."""
    stored = vars(distribution)  # Leaves out parameters that are derived on demand.
    checks = [
        (parameter, constraint(stored[parameter]))
        for parameter, constraint in distribution.arg_constraints.items()
        if stored.get(parameter) is not None and "dependent" not in str(constraint).lower()
    ]
    inner = [*parts(distribution), getattr(distribution, "mixing_distribution", None)]
    checks += [check for part in inner if part is not None for check in constraints(part)]
    if parts(distribution):
        return checks
    low, high = bounds(distribution)
    return [*checks, ("support", low <= high)]
