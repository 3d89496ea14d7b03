"""What a user asks for, whether of a JAX model, a black box or a study."""

from typing import Any, NamedTuple

from jaxtyping import PyTree

from .._arguments import MAX_REPLICATIONS, whole_number
from .._engine.plan import Method
from .._engine.tolerance import check_tolerances, read_min_evaluations
from .base import check_method


class Request(NamedTuple):
    """The fields are arguments of `sj.estimate`."""

    inputs: Any
    key: Any
    budget: Any
    method: Method
    rtol: PyTree
    atol: PyTree
    min_evaluations: Any
    replications: int | None = None
    reuse: Any = None

    def checked(self, most_evaluations: int) -> "Request":
        """Return it with whole counts, or raise an error that names the argument."""
        check_method(self.method)
        check_tolerances(self.rtol, self.atol)
        budget = whole_number("`budget`", self.budget, 1, most_evaluations)
        replications = self.replications
        if replications is not None:
            replications = whole_number("`replications`", replications, 1, MAX_REPLICATIONS)
        least = read_min_evaluations(self.min_evaluations, budget)
        return self._replace(budget=budget, min_evaluations=least, replications=replications)

    @property
    def may_stop(self) -> bool:
        return self.rtol is not None or self.atol is not None
