"""From an earlier result to the design of a new run."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ._arguments import as_key
from ._inputs import Inputs
from ._methods import SSLHS, Probability, Reuse
from ._methods.request import Request
from ._quadrature.record import Prior, Record
from ._results.kept import for_records, over_records, require_values
from ._results.printing import is_concrete
from ._results.result import Result, Setting
from ._results.status import Status
from ._sampling.streams import substream_key
from ._workarounds.staging import at_hand, frozen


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
