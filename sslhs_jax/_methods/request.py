"""The arguments that `sj.estimate` and studies have in common, and their checks."""

from typing import Any, NamedTuple

from jaxtyping import PyTree

from .._arguments import MAX_REPLICATIONS, whole_number
from .._engine.plan import Method
from .._engine.tolerance import check_tolerances, read_min_evaluations


def read_max_rounds(max_rounds: Any) -> int | None:
    return None if max_rounds is None else whole_number("`max_rounds`", max_rounds, 1, 10**6)


class Request(NamedTuple):
    """A user's arguments, named as in `sj.estimate`, for a JAX model, a black box or a study."""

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
        """Validate the arguments, and return a copy whose counts are plain integers."""
        if not isinstance(self.method, Method):
            raise TypeError(
                f"`method` must be an object such as `sj.SSLHS()`, not {self.method!r}."
            )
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
