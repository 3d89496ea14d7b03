"""The paper's test problems, with their exact means.

Each is a model on the unit cube of `dim` dimensions. It also takes a batch of points, as a JAX or
a NumPy array whose last axis is the inputs.

>>> problem = sj.problems.P2(active=2, dim=3)
>>> result = sj.estimate(problem, problem.dim, key=0, budget=10_500)
>>> bool(abs(result.mean - problem.mean) < 4 * result.stderr)
True
"""

import dataclasses
import itertools
import math

from jaxtyping import Array, Float

__all__ = ["P1", "P2", "P3", "paper_cases"]


@dataclasses.dataclass(frozen=True)
class P1:
    """A ridge along a circle, `1 / (|a - y1^2 - y2^2| + delta)`. A small `delta` makes it sharp.

    Args:
        delta: The reciprocal of the ridge's height. It must be positive.
        a: The square of the circle's radius.
    """

    delta: float = 0.1
    a: float = 0.3

    def __post_init__(self) -> None:
        if not self.delta > 0:
            raise ValueError(f"`delta` must be positive, not {self.delta}.")

    def __call__(self, y: Float[Array, "*batch 2"]) -> Float[Array, "*batch"]:
        _check_point(y, self.dim)
        return 1 / (abs(self.a - y[..., 0] ** 2 - y[..., 1] ** 2) + self.delta)

    @property
    def dim(self) -> int:
        return 2

    @property
    def mean(self) -> float:
        """By quadrature over s = y1^2 + y2^2, to about 12 digits."""
        from scipy.integrate import quad  # It is slow to import.

        def weighted(s: float) -> float:
            density = math.pi / 4 - math.atan(math.sqrt(max(s - 1, 0)))
            return density / (abs(self.a - s) + self.delta)

        kinks = sorted({0, 1, 2, min(max(self.a, 0), 2)})
        pieces = itertools.pairwise(kinks)
        return sum(quad(weighted, *piece, epsabs=0, epsrel=1e-12, limit=500)[0] for piece in pieces)


@dataclasses.dataclass(frozen=True)
class P2:
    """`c` inside a ball at the origin of the first `active` inputs (the paper's d'), else 0.

    Args:
        active: The number of inputs that matter.
        dim: The number of all inputs.
        radius: That of the ball, over 0 and at most 1.
        c: The height of the jump.
    """

    active: int = 2
    dim: int = 2
    radius: float = 0.4
    c: float = 1.0

    def __post_init__(self) -> None:
        _check_balls(self.active, self.dim, [self.radius])

    def __call__(self, y: Float[Array, "*batch dim"]) -> Float[Array, "*batch"]:
        _check_point(y, self.dim)
        return self.c * _inside(y[..., : self.active], self.radius)

    @property
    def mean(self) -> float:
        return self.c * _orthant_volume(self.active, self.radius)


@dataclasses.dataclass(frozen=True)
class P3:
    """The sum of two `P2`: one in the first `active` inputs, and one in the next `active`.

    Args:
        active: The number of inputs in each ball.
        dim: The number of all inputs, which is at least twice `active`.
        radii: Those of the two balls, each over 0 and at most 1.
        c: The height of each jump.
    """

    active: int = 2
    dim: int = 4
    radii: tuple[float, float] = (0.4, 0.4)
    c: float = 1.0

    def __post_init__(self) -> None:
        first, second = self.radii
        _check_balls(self.active, self.dim, [first, second])

    def __call__(self, y: Float[Array, "*batch dim"]) -> Float[Array, "*batch"]:
        _check_point(y, self.dim)
        first, second = y[..., : self.active], y[..., self.active : 2 * self.active]
        return self.c * (_inside(first, self.radii[0]) + _inside(second, self.radii[1]))

    @property
    def mean(self) -> float:
        return self.c * sum(_orthant_volume(self.active, radius) for radius in self.radii)


def paper_cases() -> dict[str, P1 | P2 | P3]:
    """Return the paper's 12 cases by name."""
    balls = [(2, 2), (2, 3), (2, 10), (3, 3), (3, 4), (3, 10)]
    return {
        **{f"P1 delta={delta:g}": P1(delta) for delta in (1.0, 0.1, 0.01)},
        **{f"P2 d'={active} d={dim}": P2(active, dim) for active, dim in balls},
        **{f"P3 d={dim}": P3(dim=dim) for dim in (4, 5, 10)},
    }


def _inside(y: Float[Array, "*batch active"], radius: float) -> Float[Array, "*batch"]:
    return ((y * y).sum(-1) <= radius**2).astype(y.dtype)


def _orthant_volume(dim: int, radius: float) -> float:
    return (math.sqrt(math.pi) * radius / 2) ** dim / math.gamma(dim / 2 + 1)


def _check_point(y: Float[Array, "*batch dim"], dim: int) -> None:
    if y.shape[-1] != dim:
        raise ValueError(f"This problem has {dim} inputs, not {y.shape[-1]}. Pass `problem.dim`.")


def _check_balls(active: int, dim: int, radii: list[float]) -> None:
    if not 1 <= active * len(radii) <= dim:
        raise ValueError(f"`active` must be from 1 to {dim // len(radii)} when `dim` is {dim}.")
    if not all(0 < radius <= 1 for radius in radii):
        raise ValueError(f"A radius must be in (0, 1] for the ball to fit the cube, not {radii}.")
