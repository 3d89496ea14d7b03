"""Points with the model's values: what learners read, and what results keep."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.arrays import AnyArray, normalised, padded, ratio_or_zero, standardise
from .streams import mix

SKETCH_SIZE = 8
"""Learners see at most this many mixtures of the outputs, so that a time series costs little."""

ByOutput = Float[np.ndarray, " outputs"]


class Sample(NamedTuple):
    """Weighted points with their values.

    The methods need NumPy arrays. The sample in a result is padded with points of weight 0.
    """

    points: Float[AnyArray, "samples dim"]
    values: Float[AnyArray, "outputs samples"]
    weights: Float[AnyArray, " samples"]
    """Proportional to the probability that each point represents."""

    @staticmethod
    def empty(dim: int, outputs: int) -> "Sample":
        return Sample(np.zeros((0, dim)), np.zeros((outputs, 0)), np.zeros(0))

    @staticmethod
    def even(points: np.ndarray, values: np.ndarray) -> "Sample":
        return Sample(points, values, np.ones(len(points)))

    @property
    def size(self) -> int:
        return len(self.weights)

    def join(self, other: "Sample") -> "Sample":
        return Sample(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.values, other.values], axis=1),
            np.concatenate([self.weights, other.weights]),
        )

    def take(self, chosen: Any) -> "Sample":
        """Select points by a slice, a mask or a list of indices."""
        return Sample(self.points[chosen], self.values[:, chosen], self.weights[chosen])

    def first(self, count: int) -> "Sample":
        return self.take(slice(count))

    def padded(self, size: int) -> "Sample":
        points, values = padded(self.points, size, 0.5), padded(self.values, size, axis=1)
        return Sample(points, values, padded(self.weights, size))

    def unpadded(self) -> "Sample":
        """Return a result's sample as learners take it: in float64, and without its padding."""
        return Sample(*(np.asarray(each, float) for each in self)).take(self.weights > 0)

    def mean_of(self, by_point: Float[np.ndarray, "rows samples"]) -> Float[np.ndarray, " rows"]:
        return by_point @ normalised(self.weights, 0)

    def standardised(self) -> tuple["Sample", ByOutput, ByOutput]:
        """Return a copy with outputs of mean 0 and variance 1, and their old mean and deviation.

        A constant output becomes exactly 0.
        """
        deviations, origin, unit = standardise(self.values)
        shift = self.mean_of(deviations)
        centred = deviations - shift[:, None]
        spread = np.sqrt(self.mean_of(centred**2))
        values = ratio_or_zero(centred, spread[:, None])
        mean = unit * (origin / unit + shift)
        return self._replace(values=values), mean, unit * spread

    def sketch(self) -> "Sample":
        """Compress the outputs to at most `SKETCH_SIZE` standardised mixtures.

        Output i is standardised, and added with a random sign to mixture i mod `SKETCH_SIZE`.
        """
        sample = self.standardised()[0]
        outputs = len(sample.values)
        if outputs <= SKETCH_SIZE:
            return sample
        signed = random_signs(np.arange(outputs))[:, None] * sample.values
        mixtures = np.stack([signed[first::SKETCH_SIZE].sum(0) for first in range(SKETCH_SIZE)])
        return sample._replace(values=mixtures).standardised()[0]


def random_signs(numbers: np.ndarray) -> np.ndarray:
    """Hash whole numbers to 1 or -1."""
    return 1 - 2.0 * (mix(numbers.astype(np.uint32)) & 1)


def effective_sample_size(weights: Float[AnyArray, "*batch n"]) -> Float[AnyArray, "*batch"]:
    """Kish's (Σw)² / Σw²: n for equal weights, and 1 if one point carries them all."""
    return ratio_or_zero(weights.sum(-1) ** 2, (weights**2).sum(-1))
