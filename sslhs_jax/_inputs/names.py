"""What inputs are called: in the model's argument, in tables, and in messages."""

import dataclasses
import math
import warnings
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

NOISE = "noise"

Form = int | tuple[int, ...] | str | None
"""None for a scalar, the length of a vector, the shape of a larger array, or `NOISE`."""


@dataclasses.dataclass(frozen=True)
class Names:
    """The user's names in the user's order, which a dict would lose on its way through JAX."""

    entries: tuple[tuple[str, Form], ...]

    def __post_init__(self) -> None:
        counts = Counter(name for name, _ in self.entries)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise ValueError(
                f"Each input needs a name of its own, but {repeated} occur more than once. To "
                "change one input of a joint distribution, replace the whole joint, under its "
                "tuple of names."
            )

    @property
    def labels(self) -> tuple[str, ...]:
        """A label for each scalar input, such as `speed` or `gusts[2]`."""
        return tuple(
            name + "".join(f"[{each}]" for each in index)
            for name, form in self.entries
            for index in np.ndindex(_shape(form))
        )

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.entries)

    @property
    def container(self) -> type[dict[str, Any]]:
        """A dict if the names are sorted. Otherwise an OrderedDict, whose order JAX keeps."""
        return dict if list(self.keys) == sorted(self.keys) else OrderedDict

    @property
    def seeds(self) -> tuple[int, ...]:
        """The indices of the inputs that are `sj.Noise()`."""
        pairs = zip(self.indices(), self.entries, strict=True)
        return tuple(at for (_, at), (_, form) in pairs if form == NOISE and isinstance(at, int))

    @property
    def has_noise(self) -> bool:
        return bool(self.seeds)

    def indices(self) -> Iterator[tuple[str, int | slice]]:
        """Yield each name with its index or slice in the vector of all inputs."""
        start = 0
        for name, form in self.entries:
            size = math.prod(_shape(form))
            yield name, slice(start, start + size) if _shape(form) else start
            start += size


def _shape(form: Form) -> tuple[int, ...]:
    return (form,) if isinstance(form, int) else form if isinstance(form, tuple) else ()


def by_name(
    points: Float[ArrayLike, "*points dim"],
    names: Names | None,
    of_seed: Callable[[Any], Any] = lambda seed: seed,
) -> Any:
    """Return points as the user sees them: a dict of columns, if the inputs have names."""
    if names is None:
        return points
    array: Any = points
    columns = (array[..., index] for _, index in names.indices())
    shaped = (
        (of_seed(column) if form == NOISE else column.reshape(array.shape[:-1] + _shape(form))[()])
        for column, (_, form) in zip(columns, names.entries, strict=True)
    )
    return names.container(zip(names.keys, shaped, strict=True))


def with_whole_seeds(points: Float[np.ndarray, "*points dim"], names: Names | None) -> Any:
    """Return points as a black box gets them: by name, with each seed as an integer."""
    return by_name(points, names, lambda seed: seed.astype(np.int64) if seed.ndim else int(seed))


def in_order_of(y: Any, other: Any) -> Any:
    """If `other` is a plain dict with the keys of `y`, give it the type and order of `y`.

    JAX can then pair the two, as in `jax.tree.map`.
    """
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
class InputIndex:
    """Identifies an input in a message. Adding n gives the input n positions later."""

    index: int = 0
    name: str | tuple[str, ...] | None = None
    """The key in a dict of inputs, if any. `index` then counts from the first input under it."""

    def __add__(self, steps: Any) -> "InputIndex":
        return InputIndex(self.index + int(steps), self.name)

    def __str__(self) -> str:
        if isinstance(self.name, tuple) and self.index < len(self.name):
            return repr(self.name[self.index])
        if self.name is None:
            return str(self.index)
        return f"{self.name!r}{f'[{self.index}]' * (self.index > 0)}"
