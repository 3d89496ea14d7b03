"""The user's groups of inputs."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._inputs.names import Names, labels_of
from .variances import Question


def read_groups(groups: Any, names: Names | None, dim: int) -> Question:
    """A member is an input's name, a label such as `"load[2]"`, or a position."""
    if not (isinstance(groups, Mapping) and groups and all(isinstance(key, str) for key in groups)):
        raise TypeError(
            '`groups` must be a dict from names to inputs, as in `{"soil": ["cohesion", '
            f'"friction"]}}`, not {groups!r}.'
        )
    labels, positions = labels_of(names, dim), np.arange(dim)
    known: dict[Any, Any] = {label: [place] for place, label in enumerate(labels)}
    known |= {name: np.ravel(positions[place]) for name, place in (names.places() if names else ())}
    known |= {place: [place] for place in range(dim)}
    group_of = [len(groups)] * dim
    for number, (name, members) in enumerate(groups.items()):
        members = [members] if isinstance(members, str | numbers.Integral) else [*members]
        if not members:
            raise ValueError(f"The group {name!r} is empty. Give it inputs, or leave it out.")
        for member in members:
            if (
                isinstance(member, bool)
                or not isinstance(member, str | numbers.Integral)
                or member not in known
            ):
                choices = f"one of {names.keys}, or " if names else ""
                raise ValueError(
                    f"The group {name!r} has {member!r}, which is no input. "
                    f"Give {choices}a position from 0 to {dim - 1}."
                )
            for place in known[member]:
                if group_of[place] not in (number, len(groups)):
                    raise ValueError(
                        f"The input {labels[place]!r} is in two groups. For groups that overlap, "
                        "call `sensitivity` once for each."
                    )
                group_of[place] = number
    return Question(tuple(group_of), len(groups))
