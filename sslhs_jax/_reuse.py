"""What `reuse` brings to a new run: an earlier result's design, or runs that the user has."""

import dataclasses
import functools
import math
import warnings
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._arguments import as_key
from ._inputs import Inputs
from ._inputs.base import dependent
from ._inputs.mapping import to_cube, with_steps
from ._inputs.names import labels_of
from ._learners.basis import RANKS, basis_for
from ._methods import SSLHS, Auto, Probability, Reuse
from ._methods.auto import MAX_DIM
from ._methods.request import Request
from ._model.outputs import BOOLEANS, check_one_number
from ._quadrature.record import Prior, Record
from ._quadrature.rule import MAX_PILOT
from ._results.kept import for_records, over_records, require_values
from ._results.printing import is_concrete
from ._results.result import Result, Setting
from ._results.status import Status
from ._results.surrogate.runs import read_runs, warn_of_a_wild_value
from ._sampling.sample import Sample
from ._sampling.streams import substream_key
from ._tables.containers import holds_booleans
from ._tables.reading import is_usable
from ._workarounds.host import host_arithmetic
from ._workarounds.staging import at_hand, frozen, holds_tracer

# Runs that the user already has, as in `reuse=(points, values)`.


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


# From an earlier result to the design of a new run.


def with_reuse(request: Request, inputs: Inputs) -> Request:
    """Check `request.reuse`, and put in the method and key that go with it."""
    earlier, method = request.reuse, request.method
    if earlier is None or isinstance(earlier, Prior):
        return request
    _check_compatible(earlier, request, inputs)
    source = earlier._record.source
    if isinstance(method, Probability):
        method = dataclasses.replace(method, reuses=True)
    elif method == SSLHS() or type(method).__name__ == source:
        method = Reuse(str(source), getattr(method, "max_rounds", None))
    else:
        raise ValueError(
            f"`reuse` holds a design of `sj.{source}`. Pass that `method`, or leave it out."
        )
    # The design was learned from the earlier key's points, so drawing those again would bias the
    # mean. Fold both words of the earlier key into the new one, in case the user passes the same.
    first, second = at_hand(earlier._record.key).reshape(-1, 2)[0]
    key = substream_key(substream_key(at_hand(as_key(request.key)), first), second)
    return request._replace(method=method, key=key)


def prior_arrays(earlier: Result | Prior | None, outputs: int | None) -> list[Array] | None:
    """Return the arrays for `Context.prior`. Pass the new model's number of `outputs` if known."""
    if earlier is None:
        return None
    if outputs is not None:
        check_outputs(outputs_of(earlier), outputs)
    if isinstance(earlier, Prior):
        return [leaf[None] for leaf in jax.tree.leaves(earlier)]
    return _priors_of(earlier._setting, frozen(earlier._full_record))


def outputs_of(earlier: Result | Prior) -> int:
    return (
        len(earlier.sample.values) if isinstance(earlier, Prior) else earlier._setting.layout.size
    )


def known_points(earlier: Result | Prior | None) -> int:
    """Count the evaluations that the user passed as `reuse=(points, values)`."""
    return len(earlier.sample.weights) if isinstance(earlier, Prior) else 0


def check_outputs(earlier: int, outputs: int) -> None:
    if earlier != outputs:
        raise ValueError(
            f"`reuse` was learned on {earlier:,} outputs, and this model has {outputs:,}. "
            "Run it once without `reuse`."
        )


@for_records(static=1)
def _priors_of(setting: Setting, record: Record) -> list[Array]:
    def of_run(record: Record) -> list[Array]:
        if not setting.is_probability:
            require_values(setting.layout, record.sample())
        return jax.tree.leaves(record.prior())

    runs = record.key.shape[:-1]
    found = over_records(of_run, runs, record)
    return [leaf.reshape(math.prod(runs), *leaf.shape[len(runs) :]) for leaf in found]


def _check_compatible(earlier: Any, request: Request, inputs: Inputs) -> None:
    if not isinstance(earlier, Result):
        raise TypeError(
            "`reuse` must be an earlier `sj.Result`, or a pair `(points, values)`, not "
            f"{type(earlier).__name__}."
        )
    setting, runs = earlier._setting, earlier.status.shape
    refuse = functools.partial(_refuse_if, remedy="Run once without `reuse`, and reuse that.")
    refuse(
        setting.is_probability != isinstance(request.method, Probability),
        f"is a result of `sj.{'probability' if setting.is_probability else 'estimate'}`",
    )
    refuse(setting.dim != inputs.dim, f"has {setting.dim:,} inputs, not {inputs.dim:,}")
    if setting.names and inputs.names:
        old, new = setting.names.labels, inputs.names.labels
        _refuse_if(old != new, f"has the inputs {old}, not {new}", "Keep their names and order.")
    _refuse_if(
        earlier._record.source is None,
        "holds no learned design",
        "Make it with `method=sj.Auto()` or `sj.Adaptive()`.",
    )
    _refuse_if(
        runs not in ((), (1,), (request.replications,)),
        f"holds runs of shape {runs}",
        "Pass as many `replications`, or pick one with `jax.tree.map(lambda a: a[0], result)`.",
    )
    if is_concrete(earlier.status):
        refuse(np.any(np.asarray(earlier.status) == Status.NON_FINITE), "is a run that failed")


def _refuse_if(is_wrong: Any, cause: str, remedy: str) -> None:
    if is_wrong:
        raise ValueError(f"`reuse` {cause}. {remedy}")
