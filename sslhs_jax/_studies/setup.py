"""All that defines a study apart from its evaluations, in a form that JSON can hold."""

import dataclasses
import functools
import json
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._arguments import as_key
from .._engine.chunks import check_size
from .._engine.learning import LearningMethod, LearningPlan
from .._engine.plan import Method
from .._engine.tolerance import Tolerance, check_tolerances, make_tolerance
from .._inputs import Inputs, read_inputs
from .._inputs.mapping import in_units
from .._inputs.names import Names
from .._legacy import PLANS, settings_today
from .._methods.request import Request
from .._model.outputs import BOOLEANS, Layout, check_one_number
from .._quadrature.record import CACHE_REVISION, CORE_ARRAYS
from .._reuse import (
    check_outputs,
    known_points,
    outputs_of,
    prior_arrays,
    with_known_runs,
    with_reuse,
)
from .._tables.containers import holds_booleans
from .._tables.reading import is_surrogate
from .encoding import decode, encode, encode_inputs

Points = Float[np.ndarray, "count dim"]

MAX_EVALUATIONS = 50_000_000
MAX_COORDINATES = 2_000_000_000
"""A study holds all its points in memory, and this many coordinates take 16 GB."""

_RANK_SLACK = 1e-3  # Another processor may invert a flat quantile function differently.
# A study identifies its inputs by their quantiles at these ranks. They are part of the format.
_RANKS = np.array([0.01, 0.13, 0.29, 0.47, 0.61, 0.83, 0.99])


@dataclasses.dataclass(frozen=True)
class Setup:
    """A study's description. The fields are saved by name: see docs/development/format.md."""

    key: list[int]
    method: str
    settings: dict[str, Any]
    precision: str
    budgets: list[int]
    tolerance: Any
    inputs: Any
    quantiles: list[list[float]]
    min_evaluations: int = 0
    replications: int | None = None
    name: str | None = None
    function: str | None = None
    args: str | None = None
    names: list[list[Any]] | None = None
    reused: dict[str, Any] | None = None
    format_2: dict[str, Any] | None = None

    @staticmethod
    def read(fields: dict[str, Any], version: int) -> "Setup":
        """Read a file's fields. Missing settings get defaults, so a method may gain new ones."""
        setup = Setup(**fields)
        if version < 3 and setup.method in PLANS:
            settings = settings_today(setup.method, setup.settings)
            setup = dataclasses.replace(setup, settings=settings, format_2=setup.settings)
        return dataclasses.replace(setup, settings=_settings_of(setup._method))

    @staticmethod
    def of(request: Request, inputs: Inputs) -> "Setup":
        request = with_reuse(with_known_runs(request.checked(MAX_EVALUATIONS), inputs), inputs)
        method, quantiles = request.method, quantiles_of(inputs)
        setup = Setup(
            key=np.asarray(as_key(request.key)).tolist(),
            method=type(method).__name__,
            settings=_settings_of(method),
            precision=current_precision(),
            budgets=[request.budget],
            tolerance=encode_tolerance(request.rtol, request.atol),
            min_evaluations=request.min_evaluations,
            replications=request.replications,
            inputs=_encode_if_faithful(request.inputs, quantiles),
            quantiles=quantiles.tolist(),
            names=_encode_names(inputs.names),
        )
        if request.reuse is None:
            return setup
        reused = {"outputs": outputs_of(request.reuse)}
        if not getattr(method, "reuses", False):
            reused |= {"known": known_points(request.reuse), "revision": CACHE_REVISION}
        listed = [
            [each.dtype.name, each.tolist()] for each in prior_arrays(request.reuse, None) or ()
        ]
        return dataclasses.replace(setup, reused=reused | {"arrays": listed})

    @functools.cached_property
    def input_names(self) -> Names | None:
        entries = ((name, tuple(a) if isinstance(a, list) else a) for name, a in self.names or ())
        return None if self.names is None else Names(tuple(entries))

    @property
    def prior(self) -> list[np.ndarray] | None:
        """The arrays of `reuse`. A cached fit among them is dropped if its revision differs."""
        if self.reused is None:
            return None
        arrays = [np.array(each, kind) for kind, each in self.reused["arrays"]]
        is_stale = self.reused.get("revision", CACHE_REVISION) != CACHE_REVISION
        return arrays[:CORE_ARRAYS] if is_stale else arrays

    @property
    def dim(self) -> int:
        return len(self.quantiles[0])

    @functools.cached_property
    def plans(self) -> list[Any]:
        """The plan for each budget in turn."""
        plan = self._method._in_a_study()._plan
        if self.format_2 is not None:
            plan = functools.partial(PLANS[self.method], **self.format_2)
        elif self._known:
            plan = functools.partial(plan, known=self._known)  # type: ignore[call-arg]
        return [
            plan(self.dim, tuple(self.budgets[: count + 1]), may_stop=self.tolerance is not None)
            for count in range(len(self.budgets))
        ]

    @property
    def _known(self) -> int:
        """The number of runs that the user brought in `reuse`."""
        return (self.reused or {}).get("known", 0)

    @property
    def _method(self) -> Method:
        return _method_named(self.method)(**self.settings)

    @property
    def has_surrogate(self) -> bool:
        """Whether the method can fill in for failed runs, and take their true values later."""
        return self.format_2 is None and getattr(self._method, "has_surrogate", False)

    def check_substitute(self, substitute: Any) -> None:
        if is_surrogate(substitute) and not self.has_surrogate:
            raise ValueError(
                '`substitute="surrogate"` needs a mean by `method=sj.Auto()`, begun with version '
                "0.3.0 or later. Use that method, or give a number as the `substitute`."
            )

    @property
    def version(self) -> int:
        """The oldest version of the format that can hold this study."""
        if self.method == "Probability" and self.format_2 is not None:
            return 2
        if isinstance(self._method._in_a_study(), LearningMethod):
            return 3
        return 1 if self.names is None else 2

    def fields(self) -> dict[str, Any]:
        """Return the fields to save, without those that its version of the format lacks."""
        newer = ("names", "reused") * (self.version < 2) + ("format_2",) * (self.version < 3)
        return {name: each for name, each in dataclasses.asdict(self).items() if name not in newer}

    def check_outputs(self, values: Any, layout: Layout) -> None:
        """Raise if `values`, which have this layout, are not what the study can take."""
        if self.plans[0].is_probability:
            if holds_booleans(values):
                raise TypeError(BOOLEANS)
            check_one_number(layout)
        if self.reused is not None:
            check_outputs(self.reused["outputs"], layout.size)

    def check(self) -> None:
        """Raise if the method cannot serve the budgets, or its arrays would be too large."""
        plan, replications, certain = self.plans[-1], self.replications or 1, self.budgets[-1]
        if self.tolerance is not None:  # The budget is then a cap, which a run need not come near.
            widest_round = 0 if isinstance(plan, LearningPlan) else plan.width
            certain = max(plan.checkpoints[0], self.min_evaluations, widest_round)
        points = replications * certain
        if points * self.dim > MAX_COORDINATES:
            raise ValueError(
                f"The study would hold {points:,} points of {self.dim:,} inputs, over the limit of "
                f"{MAX_COORDINATES:,} coordinates. Lower `budget`, or split it over several keys."
            )
        if self.format_2 is None:  # A replay of format 2 holds little besides its points.
            check_size(plan, 1, replications)

    def tolerances(self) -> tuple[Any, Any]:
        return (None, None) if self.tolerance is None else decode(self.tolerance)

    def stopping_rule(self, layout: Layout) -> Tolerance | None:
        """Return the tolerance for these outputs. Raise if `rtol` or `atol` does not fit them."""
        return make_tolerance(*self.tolerances(), self.min_evaluations, layout)

    def differences(self, other: "Setup") -> list[str]:
        """List what makes `other` a different study. Budgets and tolerance values may differ."""
        fields = ("key", "method", "settings", "precision", "replications", "name", "names")
        found = [
            f"`{field}` is {getattr(other, field)} there and {getattr(self, field)} here"
            for field in fields
            if getattr(self, field) != getattr(other, field)
        ]
        if self.args != other.args:
            found.append("`args` differ (if the model changes them, build them anew)")
        if not same_points(np.array(self.quantiles), np.array(other.quantiles)):
            found.append("the `inputs` differ")
        if (self.tolerance is None) != (other.tolerance is None):
            found.append("only one of them has `rtol` or `atol`")
        if not self._has_the_runs_of(other):
            found.append("the runs in `reuse` differ")
        return found

    def _has_the_runs_of(self, other: "Setup") -> bool:
        """Compare the `(points, values)` that were reused. The points are in the unit cube."""
        if not (self._known and self._known == other._known):
            return self._known == other._known
        points, values, *_ = self.prior or []
        other_points, other_values, *_ = other.prior or []
        has_same_points = np.allclose(points, other_points, rtol=0, atol=_RANK_SLACK)
        return has_same_points and np.array_equal(values, other_values)


def _method_named(name: str) -> type[Method]:
    kinds = Method.__subclasses__()
    for kind in kinds:  # The list grows as it is read, and so reaches all descendants.
        kinds += kind.__subclasses__()
    if (found := {each.__name__: each for each in kinds}.get(name)) is None:
        raise ValueError(f"This release has no method called {name}. Upgrade sslhs_jax.")
    return found


def _settings_of(method: Method) -> dict[str, Any]:
    return {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}


def _encode_names(names: Names | None) -> list[list[Any]] | None:
    if names is None:
        return None
    return [[name, [*form] if isinstance(form, tuple) else form] for name, form in names.entries]


def current_precision() -> str:
    return jnp.result_type(float).name


def encode_tolerance(rtol: PyTree, atol: PyTree) -> Any:
    check_tolerances(rtol, atol)
    return None if rtol is None and atol is None else encode((rtol, atol))


def quantiles_of(inputs: Inputs) -> Float[np.ndarray, "ranks dim"]:
    """Map a few fixed points. They tell distributions apart, even those that cannot be saved."""
    ranks = _RANKS[(np.arange(len(_RANKS))[:, None] + np.arange(inputs.dim)) % len(_RANKS)]
    return np.asarray(in_units(inputs, ranks), np.float64)


def same_points(saved: Points, drawn: Points) -> bool:
    """Whether the points agree, up to the rounding of another processor or library."""
    return saved.shape == drawn.shape and not _differ(saved, drawn).any()


def same_round(saved: Points, drawn: Points) -> bool:
    """Like `same_points`, but a few discrete values may differ, as rounding at a step can cause."""
    if saved.shape != drawn.shape:
        return False
    differ = _differ(saved, drawn)
    is_discrete = ((saved % 1 == 0) & (drawn % 1 == 0)).all(0)
    most_steps = 2 + len(saved) // 1_000  # Other random numbers would change most of the points.
    return not differ[:, ~is_discrete].any() and bool(differ.sum() <= most_steps)


def _differ(saved: Points, drawn: Points) -> Bool[np.ndarray, "count dim"]:
    eps = float(np.finfo(current_precision()).eps)
    # A wider slack would let more rounding pass, and a narrower one would tell closer inputs apart.
    slack = eps**0.6 * np.ptp(saved, axis=0) + 16 * eps * np.abs(saved)
    return ~(np.abs(saved - drawn) <= slack)


def _encode_if_faithful(inputs: Any, quantiles: Float[np.ndarray, "ranks dim"]) -> Any:
    """Return `inputs` as JSON data, or None unless decoding that gives the same `quantiles`."""
    try:
        data = json.loads(json.dumps(encode_inputs(inputs)))
        return data if same_points(quantiles, quantiles_of(read_inputs(decode(data)))) else None
    except (TypeError, ValueError, AttributeError):
        return None
