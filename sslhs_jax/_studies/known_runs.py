"""Runs that the user already has, as in `reuse=(points, values)`."""

import warnings
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arguments import as_key
from .._inputs import Inputs
from .._inputs.inverse import to_cube
from .._inputs.names import labels_of
from .._methods import SSLHS, Auto
from .._methods.request import Request
from .._quadrature.prior import Prior
from .._quadrature.rule import MAX_PILOT
from .._sampling.sample import Sample
from .._sampling.streams import substream_key
from .._workarounds.staging import holds_tracer
from .values.reading import is_usable, read_many


def with_known_runs(request: Request, inputs: Inputs) -> Request:
    """If `request.reuse` is a pair of points and values, turn it into a prior for `sj.Auto`."""
    if not isinstance(request.reuse, tuple | list):
        return request
    if len(request.reuse) != 2 or holds_tracer(request.reuse):
        raise TypeError(
            "`reuse` must be an earlier `sj.Result`, or `(points, values)`. That pair cannot be "
            "traced: close over it, and do not pass it through `jax.jit`."
        )
    if not (request.method == SSLHS() or isinstance(request.method, Auto)):
        raise ValueError(
            "Only `sj.Auto` learns from `reuse=(points, values)`. Call `sj.estimate` with that "
            "`method`, or leave `reuse` out."
        )
    points = _read_points(request.reuse[0], inputs)
    try:
        values = read_many(request.reuse[1], len(points), None)[0]
    except (TypeError, ValueError) as error:
        error.add_note(
            f"These are the values of `reuse`, which needs one for each of {len(points):,} points."
        )
        raise
    # If the points came from a run with this key, it must not draw them again to correct their fit.
    key = substream_key(as_key(request.key), np.uint32(zlib.crc32(points.tobytes())))
    method = request.method if isinstance(request.method, Auto) else Auto()
    return request._replace(method=method, key=key, reuse=prior_from(inputs, points, values))


def prior_from(
    inputs: Inputs,
    points: Float[np.ndarray, "count dim"],
    values: Float[np.ndarray, "count outputs"],
) -> Prior:
    """Shuffle the runs, since a fit may take only the first, and theirs may be sorted."""
    order = np.random.default_rng(0).permutation(len(points))[:MAX_PILOT]
    points, values = points[order], values[order]
    unit, is_possible = to_cube(jax.lax.stop_gradient(inputs), jnp.asarray(points, float))
    is_sound = is_possible.all(1) & is_usable(values)
    if not holds_tracer(is_sound) and not is_sound.all():
        labels = np.array(labels_of(inputs.names, inputs.dim))[~np.asarray(is_possible).all(0)]
        causes = [f"have a value of {', '.join(labels)} that its distribution cannot take"] * bool(
            len(labels)
        )
        causes += ["have outputs that are not finite"] * (not is_usable(values).all())
        count = f"{int((~is_sound).sum()):,} of the {len(points):,}"
        problem = f"{count} runs in `reuse` {', or '.join(causes)}"
        if not is_sound.any():
            raise ValueError(f"{problem}. Give points in the inputs' own units and order.")
        warnings.warn(f"{problem}. They are left out, which adds no bias.", stacklevel=5)
    by_output = jnp.asarray(np.where(is_usable(values)[:, None], values, 0).T, float)
    return Prior.of(
        Sample(jnp.where(is_sound[:, None], unit, 0.5), by_output, is_sound.astype(float))
    )


def _read_points(given: Any, inputs: Inputs) -> Float[np.ndarray, "count dim"]:
    """Columns with names are matched by them."""
    names, columns = (
        inputs.names,
        getattr(given, "columns", given if isinstance(given, dict) else None),
    )
    labels = labels_of(names, inputs.dim)
    if columns is not None and (names is not None or {*labels} <= {*columns}):
        keys = labels if names is None or {*labels} <= {*columns} else names.keys
        if missing := [key for key in keys if key not in columns]:
            raise ValueError(f"The points of `reuse` lack {missing}. Give a column for each input.")
        given = np.column_stack([np.reshape(given[key], (len(given[key]), -1)) for key in keys])
    try:
        points = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "The points of `reuse` must be numbers, in the form of `study.points`."
        ) from error
    points = points[:, None] if points.ndim == 1 and inputs.dim == 1 else points
    if points.ndim != 2 or points.shape[1] != inputs.dim or not len(points):
        raise ValueError(
            f"The points of `reuse` have the shape {points.shape}. Give one row for each run, and "
            f"{inputs.dim:,} columns."
        )
    return points
