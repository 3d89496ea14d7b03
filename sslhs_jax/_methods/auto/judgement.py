"""What kind of model is this? The evidence, and the route that follows from it.

A wrong route costs accuracy, and never adds bias. docs/auto.md gives the reasons for the limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.products import matmul
from ..._numerics.scaling import ratio_or_zero
from ..._polynomials.sparse import Fit
from .lesson import Route
from .rotation import Ridge

ByOutput = Float[Array, " outputs"]

_ENOUGH = 512
"""A fit's error is scaled to this many points. Under a quarter of them tell little."""
_SMOOTH_LIMITS = {2.3: 3e-4, 3.0: 3e-3, 3.6: 0.05, 6.0: 0.08, 10.0: 0.3}
"""A fit's error over a net's, by the inputs that it is hard in. Strata do well in few."""


class Evidence(NamedTuple):
    """Variances are shares of each output's own."""

    points: Float[Array, ""]
    varies: Bool[Array, " outputs"]
    has_plateau: Bool[Array, " outputs"]
    """Whether its least or greatest value recurs, which no smooth model's does."""
    off_plateau: ByOutput
    """How many points have other values than that."""
    carriers: ByOutput
    """In effect, how many points carry the variance."""
    net: ByOutput
    """What a small net leaves."""
    polynomial: ByOutput
    """What the fit leaves."""
    fitted_points: Float[Array, ""]
    hard_inputs: ByOutput
    """In effect, how many inputs the fit spends its terms on."""
    easy_part: ByOutput
    """What it explains outside the three hardest."""
    ridge: ByOutput
    """What a function of one direction leaves."""
    direction: Float[Array, " leading"]
    """That direction's four largest squared components."""
    unbounded: Float[Array, ""]
    """The share of it that lies in unbounded inputs."""


def weigh(
    values: Float[Array, "outputs samples"],
    count: Int[Array, ""],
    fit: Fit,
    ridge: Ridge,
    room: int,
    is_unbounded: Bool[Array, " dim"],
) -> Evidence:
    """Take `count` values of mean 0 and variance 1, of which the fit saw up to `room`."""
    dim, points = len(ridge.direction), count.astype(float)
    is_live = (jnp.arange(values.shape[1]) < count)[None]
    live = jnp.where(is_live, values, values[:, :1])
    ends = (live.min(1, keepdims=True), live.max(1, keepdims=True))
    recurrences = jnp.maximum(*(((live == end) & is_live).sum(1) for end in ends))

    involves = fit.polynomial.involves(dim).astype(float)
    variances = fit.polynomial.coefficients**2
    effort = matmul(jnp.minimum(variances, fit.residual_variance[None]).T, involves)
    third_hardest = lax.top_k(effort, min(3, dim))[0][:, -1:]
    is_easy = matmul(involves, (effort < third_hardest).astype(float).T) > 0
    return Evidence(
        points=points,
        varies=(values != 0).any(1),
        has_plateau=recurrences > 1 + points / 200,
        off_plateau=points - recurrences,
        carriers=ratio_or_zero(points**2, (values**4).sum(1)),
        net=_left_by_a_small_net(values, points),
        polynomial=fit.residual_variance,
        fitted_points=jnp.minimum(points, room),
        hard_inputs=ratio_or_zero(effort.sum(1) ** 2, (effort**2).sum(1)),
        easy_part=(variances * is_easy).sum(0),
        ridge=ridge.unexplained,
        direction=lax.top_k(ridge.direction**2, min(4, dim))[0],
        unbounded=(ridge.direction**2 * is_unbounded).sum(),
    )


def choose_route(
    evidence: Evidence, dim: int, is_final: Bool[Array, ""], can_go_on: Bool[Array, ""]
) -> tuple[Int[Array, ""], Bool[Array, ""], Bool[Array, " outputs"]]:
    """Return the route, whether to rotate, and from which outputs to take the fit.

    A run `can_go_on` with its first survey's plan if it has spent nothing since.
    """
    varies, is_ridge = evidence.varies, _is_ridge(evidence)
    # A fit beats a rotation on a smooth ridge. A poor fit to a ridge points to a kink.
    is_kink = is_ridge & (evidence.polynomial > jnp.maximum(0.03, 5 * evidence.ridge))
    is_smooth = _is_smooth(evidence, dim) & ~is_kink
    all_smooth = (is_smooth | ~varies).all() & varies.any()
    rotates = (is_ridge | is_smooth | ~varies).all() & varies.any() & ~all_smooth
    # Small nets in many strata do poorly on a trend in the other inputs.
    has_trend = ~evidence.has_plateau & (evidence.easy_part > 2 * evidence.polynomial)
    has_trend &= (evidence.polynomial > 5e-3) & (evidence.easy_part < 1.1) & ~rotates
    subtracts = varies & (is_smooth | has_trend)

    is_rough = (evidence.has_plateau | ~varies).all()
    are_few = evidence.points < jnp.where(is_rough, _ENOUGH / 4, _ENOUGH / 2)
    is_unclear = are_few & (~is_rough | (dim > 10))
    # A direction needs several points off the plateau for each input.
    is_unclear |= ((dim > 10) & (evidence.off_plateau < 12 * dim) & (evidence.ridge < 0.5)).any()
    is_unclear &= (evidence.direction.sum() < 0.97) | are_few
    may_gain = rotates | subtracts.any()
    is_telling = ~is_rough | (evidence.points >= _ENOUGH / 4)
    early = jnp.where((may_gain & is_telling) | is_unclear, Route.LEARN, Route.PLAIN)
    late = jnp.where(all_smooth, Route.FIT, jnp.where(rotates, Route.GROWN, Route.STRATA))
    late = jnp.where(may_gain | ~can_go_on, late, Route.PLAIN)
    route = jnp.where(is_final, late, early)
    return route.astype(jnp.int32), rotates & is_final, subtracts & is_final


def _is_smooth(evidence: Evidence, dim: int) -> Bool[Array, " outputs"]:
    inputs, limits = jnp.array([*_SMOOTH_LIMITS.items()]).T
    limit = jnp.exp(jnp.interp(evidence.hard_inputs, inputs, jnp.log(limits)))
    error = evidence.polynomial * jnp.minimum(evidence.fitted_points / _ENOUGH, 1) ** 2
    is_close = (error < limit * evidence.net) | (evidence.polynomial < 1e-9)
    # So few points for so many inputs show no direction, and pay for no strata.
    is_close |= (evidence.polynomial < 0.01) & (evidence.points < min(_ENOUGH / 2, 8 * dim))
    # The few points that check a fit would miss a peak.
    least_carriers = evidence.points / jnp.where(evidence.polynomial < 0.01, 40, 12)
    is_broad = (evidence.carriers > least_carriers) | (evidence.polynomial < 1e-6)
    return is_close & is_broad & (evidence.polynomial < 0.3) & ~evidence.has_plateau


def _is_ridge(evidence: Evidence) -> Bool[Array, " outputs"]:
    """Boxes follow a feature in up to four inputs, unless it is so flat that one direction does."""
    left, net = evidence.ridge, evidence.net
    # What is flat in bounded inputs is curved in their normal scores, so they must gain more.
    is_wide = evidence.direction.sum() < 0.8 + 0.15 * evidence.unbounded
    is_wide &= (left < 0.27) & (left < 2 * net) & (evidence.off_plateau > 4)
    is_flat = (evidence.direction[0] < 0.9) & (left < 0.06) & (left < 0.15 * net)
    return is_wide | (is_flat & (evidence.carriers > 15))


def _left_by_a_small_net(values: Float[Array, "outputs samples"], points: Array) -> ByOutput:
    """Compare neighbouring nets of 8 and of 16 points. Past the live ones, the values are 0."""
    pairs = values[:, : values.shape[1] // 32 * 32]

    def left(size: int) -> ByOutput:
        means = pairs.reshape(len(values), -1, 2, size).mean(3)
        return size**2 * ((means[..., 0] - means[..., 1]) ** 2).sum(1) / points

    return 0.3 * left(8) + 0.6 * left(16)
