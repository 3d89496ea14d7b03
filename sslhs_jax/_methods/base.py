"""A user's choice of method and settings."""

import abc
from typing import Any

import equinox as eqx

from .._arguments import whole_number
from .._engine.plan import Plan


class Method(eqx.Module):
    @abc.abstractmethod
    def _plan(self, dim: int, budgets: tuple[int, ...], *, may_stop: bool = False) -> Plan[Any]:
        """Lay out a run, or raise `ValueError` if the settings cannot serve this problem.

        `budgets` are rising totals. The rounds of each begin with those of the one before, so that
        a finished run can go on. With `may_stop`, the plan must bring estimates along the way.
        """


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an object such as `sj.SSLHS()`, not {method!r}.")


def read_max_rounds(max_rounds: Any) -> int | None:
    return None if max_rounds is None else whole_number("`max_rounds`", max_rounds, 1, 10**6)
