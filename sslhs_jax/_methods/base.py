"""Checks of a user's choice of method and settings."""

from typing import Any

from .._arguments import whole_number
from .._engine.plan import Method


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an object such as `sj.SSLHS()`, not {method!r}.")


def read_max_rounds(max_rounds: Any) -> int | None:
    return None if max_rounds is None else whole_number("`max_rounds`", max_rounds, 1, 10**6)
