"""What inputs are called: in the model's argument, in tables, and in messages."""

import dataclasses
import warnings
from collections import OrderedDict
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

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.entries)

    @property
    def container(self) -> type[dict[str, Any]]:
        """JAX sorts the keys of a dict, and keeps those of an OrderedDict."""
        return dict if list(self.keys) == sorted(self.keys) else OrderedDict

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
    return names.container((name, array[..., place][()]) for name, place in names.places())


def in_order_of(y: Any, other: Any) -> Any:
    """Give a dict with the inputs' names their order, so that the two pair up under `jit` too."""
    if isinstance(y, dict) and type(other) is dict and other.keys() == y.keys():
        return type(y)((name, other[name]) for name in y)
    return other


def needs_a_plain_dict(error: BaseException | None, names: Names | None) -> bool:
    """Whether a model failed because JAX would not pair its OrderedDict with a plain dict."""
    is_ordered = names is not None and names.container is OrderedDict
    return is_ordered and isinstance(error, Exception) and "OrderedDict" in str(error)


def warn_of_a_plain_dict() -> None:
    warnings.warn(
        "The model pairs `y` with a plain dict, so it gets a plain dict too. `jax.jit` and "
        "`jax.tree` sort its names, so `y.values()` may not be in your order: read inputs by name. "
        "To keep the order, make the other dict a `collections.OrderedDict` in that order.",
        stacklevel=2,
    )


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
