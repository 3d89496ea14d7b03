"""Where a statistic's derivative is taken: at an edge, and perhaps over a ramp about it."""

from ..._numerics.arrays import namespace, run_eps
from .statistics import Ordered, Scalar

_ATOM = 4  # So many equal values are no accident of rounding.
_WIDEST, _RAMP = 0.8, 1.5
"""A ramp spans at most this share of the nearer tail. Otherwise it narrows as the fifth root of
that tail's points, which balances a kernel's bias against its noise."""


def locate(
    kind: str, has_noise: bool, ordered: Ordered, argument: Scalar, value: Scalar
) -> tuple[Scalar, Scalar]:
    """Return the edge, and the ramp's half-width or 0. For `std`, return the mean and `value`."""
    xp, sample = namespace(ordered.values), ordered.sample
    if kind == "std":
        return sample.mean_of(lambda values: values)[0].mean, value
    edge, level = (argument, value) if kind == "cdf" else (ordered.inverse(argument), argument)
    is_real = sample.strands.is_real & (sample.weights > 0)
    tail = xp.minimum(level, 1 - level)
    span = tail * xp.minimum(_WIDEST, _RAMP * (tail * is_real.sum(dtype=float)) ** -0.2)
    width = (ordered.inverse(level + span) - ordered.inverse(level - span)) / 2
    # On an atom, a quantile moves with the points that lie there, and with no others.
    rounding = 64 * run_eps() * xp.maximum(abs(edge), 1)
    is_atom = (is_real & (sample.values == edge)).sum() >= _ATOM
    is_atom &= (kind != "cdf") & (ordered.share_of_a_float(edge) == 0)
    has_ramp = has_noise or kind.endswith("tail")
    return edge, xp.where(is_atom, rounding, xp.maximum(width, rounding) * has_ramp)
