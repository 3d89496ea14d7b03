"""Runs that the user already has, as in `reuse=(points, values)`."""

import warnings
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._arguments import as_key
from .._inputs import Inputs
from .._inputs.base import dependent
from .._inputs.mapping import to_cube, with_steps
from .._inputs.names import labels_of
from .._learners.basis import RANKS, basis_for
from .._methods import SSLHS, Auto, Probability
from .._methods.auto import MAX_DIM
from .._methods.request import Request
from .._model.outputs import BOOLEANS, check_one_number
from .._quadrature.record import Prior
from .._quadrature.rule import MAX_PILOT
from .._results.surrogate.runs import read_runs, warn_of_a_wild_value
from .._sampling.sample import Sample
from .._sampling.streams import substream_key
from .._tables.containers import holds_booleans
from .._tables.reading import is_usable
from .._workarounds.host import host_arithmetic
from .._workarounds.staging import holds_tracer


def with_known_runs(request: Request, inputs: Inputs) -> Request:
    """If `request.reuse` is a pair of points and values, turn it into a prior."""
    if not isinstance(request.reuse, tuple | list):
        return request
    if len(request.reuse) != 2 or holds_tracer(request.reuse):
        raise TypeError(
            "`reuse` must be an earlier `sj.Result`, or `(points, values)`. That pair cannot be "
            "traced: close over it, and do not pass it through `jax.jit`."
        )
    if not (request.method == SSLHS() or isinstance(request.method, Auto | Probability)):
        raise ValueError(
            "Only `sj.Auto` learns a mean from `reuse=(points, values)`. Call `sj.estimate` with "
            "that `method`, or leave `reuse` out."
        )
    points, values, layout = read_runs(request.reuse[0], request.reuse[1], inputs, "`reuse`")
    if isinstance(request.method, Probability):
        if holds_booleans(request.reuse[1]):
            raise TypeError(BOOLEANS)
        check_one_number(layout)
    # The points may come from a run with this same key. Derive a new key from them, so that the
    # points which correct the surrogate are not those to which it was fitted.
    key = substream_key(as_key(request.key), np.uint32(zlib.crc32(points.tobytes())))
    method = Auto() if request.method == SSLHS() else request.method
    prior = prior_from(inputs, points, values)
    if not holds_tracer(prior) and inputs.dim <= MAX_DIM:
        rows = _shuffled(len(points))[np.asarray(prior.sample.weights) > 0]
        with host_arithmetic():
            basis = basis_for(with_steps(inputs, RANKS), dependent(inputs.blocks))
            sample = basis.in_variables(jax.device_get(prior.sample).unpadded())
            warn_of_a_wild_value(basis, sample, rows, points, inputs, stacklevel=5)
    return request._replace(method=method, key=key, reuse=prior)


def _shuffled(count: int) -> Int[np.ndarray, " chosen"]:
    """Choose at most `MAX_PILOT` runs, in a fixed random order.

    A fit may take only the first runs, and the user's may be sorted.
    """
    return np.random.default_rng(0).permutation(count)[:MAX_PILOT]


def prior_from(
    inputs: Inputs,
    points: Float[np.ndarray, "count dim"],
    values: Float[np.ndarray, "count outputs"],
) -> Prior:
    """Map runs to the unit cube. A run with an impossible point or value gets the weight 0."""
    order = _shuffled(len(points))
    points, values = points[order], values[order]
    unit, is_possible = to_cube(jax.lax.stop_gradient(inputs), jnp.asarray(points, float))
    is_valid = is_possible.all(1) & is_usable(values)
    if not holds_tracer(is_valid) and not is_valid.all():
        labels = np.array(labels_of(inputs.names, inputs.dim))[~np.asarray(is_possible).all(0)]
        causes = []
        if len(labels):
            causes.append(f"have a value of {', '.join(labels)} that its distribution cannot take")
        if not is_usable(values).all():
            causes.append("have outputs that are not finite")
        count = f"{int((~is_valid).sum()):,} of the {len(points):,}"
        problem = f"{count} runs in `reuse` {', or '.join(causes)}"
        if not is_valid.any():
            raise ValueError(f"{problem}. Give points in the inputs' own units and order.")
        warnings.warn(f"{problem}. They are left out, which adds no bias.", stacklevel=5)
    by_output = jnp.asarray(np.where(is_usable(values)[:, None], values, 0).T, float)
    return Prior.of(
        Sample(jnp.where(is_valid[:, None], unit, 0.5), by_output, is_valid.astype(float))
    )
