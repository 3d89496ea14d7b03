"""What inputs are called: in the model's argument, in tables, and in messages."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from jaxtyping import ArrayLike, Float


@dataclasses.dataclass(frozen=True)
class Names:
    """The user's names in the user's order, which a dict would lose on its way through JAX."""

    entries: tuple[tuple[str, int | None], ...]
    """Each name, with the length of its vector, or None for a scalar."""

    def __post_init__(self) -> None:
        if len({name for name, _ in self.entries}) < len(self.entries):
            raise ValueError(f"Each input needs a name of its own, not {self.labels}.")

    @property
    def labels(self) -> tuple[str, ...]:
        """One for each scalar input."""
        return tuple(
            name if length is None else f"{name}[{index}]"
            for name, length in self.entries
            for index in range(length or 1)
        )

    def places(self) -> Iterator[tuple[str, int | slice]]:
        start = 0
        for name, length in self.entries:
            yield name, start if length is None else slice(start, start + length)
            start += length or 1


def by_name(points: Float[ArrayLike, "*points dim"], names: Names | None) -> Any:
    """Return points as the user sees them: a dict of columns, if the inputs have names."""
    if names is None:
        return points
    array: Any = points
    return {name: array[..., place][()] for name, place in names.places()}


def labels_of(names: Names | None, dim: int) -> tuple[str, ...]:
    return tuple(f"y[{index}]" for index in range(dim)) if names is None else names.labels


def format_point(point: Any, names: Names | None) -> str:
    if names is None:
        return str(point.tolist())
    return str({name: part.tolist() for name, part in by_name(point, names).items()})


@dataclasses.dataclass(frozen=True)
class Place:
    """An input as a message calls it. Adding a number moves along the inputs."""

    index: int = 0
    name: str | tuple[str, ...] | None = None
    """If there is one, `index` counts from the first input under it."""

    def __add__(self, steps: Any) -> "Place":
        return Place(self.index + int(steps), self.name)

    def __str__(self) -> str:
        if isinstance(self.name, tuple) and self.index < len(self.name):
            return repr(self.name[self.index])
        if self.name is None:
            return str(self.index)
        return f"{self.name!r}{f'[{self.index}]' * (self.index > 0)}"
