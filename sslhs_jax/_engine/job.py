"""The description of a set of replications: the plan, the integrand, the tolerance and the key."""

from typing import Generic, TypeVar

import equinox as eqx

from .._arguments import Key
from .._model.integrand import Evaluable
from .learning import Context
from .plan import Plan
from .tolerance import Tolerance

_Plan = TypeVar("_Plan", bound=Plan)


class Job(eqx.Module, Generic[_Plan]):
    plan: _Plan = eqx.field(static=True)
    replications: int = eqx.field(static=True)
    integrand: Evaluable
    tolerance: Tolerance | None
    key: Key
    chunk_size: int | None = eqx.field(static=True, default=None)
    context: Context | None = None
    """What a method that learns knows beforehand."""
