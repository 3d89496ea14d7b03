"""Surrogates with known means, taken off the model. With net k of weight w[k], the estimate is

    Σ_k w[k] mean over net k of (f - g_k),

where g_k has mean 0. It is unbiased as long as net k had no part in fitting g_k.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arguments import Key
from .._learners.basis import Basis
from .._learners.surrogate import MAX_SAMPLES, ByOutput, Surrogate, fit_with_residuals
from .._numerics.products import matmul
from .._numerics.scaling import ratio_or_zero, shares
from .._sampling.sample import Sample
from .._workarounds.batching import item
from .design import Design, Nodes, locate
from .rule import Rule
from .sums import NetSums

MAX_FOLDS = 3
CACHE_REVISION = 1
"""Raise it whenever a saved control variate would mean something else. Files then fit it again."""

Draw = Callable[[Int[Array, " samples"]], Nodes]
"""Gives the points of a block by their numbers."""

_CHECKED_PARTS, _LEAST_CHECKED = 8, 8  # A check leaves out this part of a net, or so many points.
_HARMFUL = 1.5  # Left-out residuals overstate a fit's variance, so half is used at this ratio.
_SWING, _POOR_FIT = 2.0, 0.02
"""A fit swings if nets err more on it than on the model, in variance, and it leaves this share."""
_TRIALS, _MOST_TRIAL_POINTS = 8, 1_024
_CHUNK = 256  # The features of so many points stay in the cache.


class ControlVariate(NamedTuple):
    basis: Basis
    surrogates: Surrogate
    """Stacked by fold. Either each net has its own, or all share the first."""
    folds: Int[Array, ""]
    trained_on: Int[Array, "folds samples"]
    """Places in `trainable(rule)`, or -1."""
    gathered: Int[Array, " 2"]
    """The size of the pilot when it was fitted, and that of all that it could train on."""
    is_in_sample: Bool[Array, ""]
    """Whether it was fitted to the points that it corrects, which is biased."""

    @staticmethod
    def blank(basis: Basis, outputs: int, capacities: tuple[int, ...]) -> "ControlVariate":
        surrogate = Surrogate.blank(basis, outputs, capacities)
        stacked = jax.tree.map(lambda field: jnp.stack([field] * MAX_FOLDS), surrogate)
        nowhere = jnp.full((MAX_FOLDS, max(capacities)), -1, jnp.int32)
        return ControlVariate(
            basis, stacked, jnp.int32(0), nowhere, jnp.full(2, -1, jnp.int32), jnp.array(False)
        )

    def surrogate(self, fold: int | Int[Array, ""]) -> Surrogate:
        return item(self.surrogates, fold)

    def mean_over_folds(self, by_fold: Float[Array, "folds outputs"]) -> Float[Array, " outputs"]:
        in_use = (jnp.arange(MAX_FOLDS) < self.folds)[:, None]
        return jnp.where(in_use, by_fold, 0).sum(0) / jnp.maximum(self.folds, 1).astype(float)

    def fitted(
        self,
        rule: Rule,
        capacity: int,
        cross_fits: Bool[Array, ""],
        sees_block: Bool[Array, ""],
        patience: float | Float[Array, ""] = 1.0,
    ) -> "ControlVariate":
        """Fit to the pilot, and to the whole block if it `sees_block`.

        If it `cross_fits`, each net gets a fit of its own, which sees the other nets instead. Such
        fits stay until they could have `patience` times as many points.
        """
        block = (cross_fits | sees_block) * rule.kept.mask.sum(dtype=jnp.int32)
        gathered = jnp.stack([rule.pilot_size, rule.pilot_size + block])
        folds = jnp.where(cross_fits, rule.design.nets, 1)
        is_full = (self.trained_on[0] >= 0).sum() == MAX_SAMPLES
        may_stay = is_full | (gathered[1] <= patience * self.gathered[1])
        may_stay &= gathered[0] == self.gathered[0]
        stays = (self.folds == folds) & jnp.where(
            cross_fits, may_stay, gathered[1] == self.gathered[1]
        )

        is_other = rule.kept_nodes.net[None] != jnp.arange(MAX_FOLDS)[:, None]
        is_seen = jnp.where(cross_fits, is_other, sees_block)
        control = self._with_fits(rule, capacity, is_seen, jnp.where(stays, 0, folds))
        gathered = jnp.where(stays, self.gathered, gathered)
        return control._replace(folds=folds, gathered=gathered, is_in_sample=jnp.array(False))

    def fitted_in_sample(
        self, rule: Rule, capacity: int, sees_block: Bool[Array, ""], counts: Bool[Array, ""]
    ) -> "ControlVariate":
        """Fit once, to the pilot and perhaps the block. That is biased if the block `counts`.

        A point that is left out of one fit has still tuned it. So two more fits, each without a
        part of a net, find how much too small such errors are.
        """
        (_, net, place), is_biased = rule.kept_nodes, sees_block & counts
        size = rule.batch.stop[0]
        part = jnp.clip(size // _CHECKED_PARTS, jnp.minimum(size // 4, _LEAST_CHECKED), _CHUNK)
        fold = jnp.arange(MAX_FOLDS)[:, None]
        is_checked = is_biased & (fold > 0) & (net == 0)[None] & ((place // part + 1)[None] == fold)
        control = self._with_fits(
            rule, capacity, sees_block & ~is_checked, 1 + (MAX_FOLDS - 1) * is_biased, is_biased
        )

        def errors(fit: Surrogate, is_checked: Array) -> Float[Array, "2 outputs"]:
            new = rule.kept._replace(weights=is_checked.astype(float)).first(2 * _CHUNK)
            values = ratio_or_zero(new.values - fit.constant[:, None], fit.scale[:, None])
            honest = new.mean_of((values - fit.shape(self.basis, new.points)) ** 2)
            return jnp.stack([honest * (fit.scale > 0), fit.unexplained])

        checks = jax.tree.map(lambda field: field[1:], (control.surrogates, is_checked))
        optimism = ratio_or_zero(*lax.map(lambda each: errors(*each), checks).sum(0)) * is_biased
        unexplained = control.surrogates.unexplained
        unexplained = unexplained.at[0].max(jnp.minimum(unexplained[0] * optimism, 1))
        fits = control.surrogates._replace(unexplained=unexplained)
        return control._replace(surrogates=fits, folds=jnp.int32(1), is_in_sample=is_biased)

    def _with_fits(
        self,
        rule: Rule,
        capacity: int,
        is_seen: Bool[Array, "folds kept"],
        count: Int[Array, ""],
        is_biased: bool | Bool[Array, ""] = False,
    ) -> "ControlVariate":
        """Fit the first `count` folds anew, to the pilot and the kept points that each sees."""
        sample = trainable(rule)
        in_pilot = jnp.ones(len(sample.weights) - is_seen.shape[1], bool)

        def fit(fold: Int[Array, ""], control: ControlVariate) -> ControlVariate:
            chosen = training_order(rule, jnp.append(in_pilot, is_seen[fold]), capacity)
            seen = sample.take(chosen)
            new, residuals = fit_with_residuals(self.basis, seen)
            plain, corrected = _errors_of_nets(rule, seen, chosen - len(in_pilot), residuals)
            trust = _trust(plain, corrected, _own_error(self.basis, new, capacity), new.unexplained)
            trust = jnp.where(is_biased & (fold > 0), 1, trust)  # Those fits only check the first.
            # The error bar of a biased fit has a floor, which goes with the fit.
            unexplained = new.unexplained * jnp.where(is_biased, trust**2, 1)
            new = new._replace(blend=new.blend * trust[None], unexplained=unexplained)
            chosen = jnp.pad(chosen, (0, self.trained_on.shape[1] - capacity), constant_values=-1)
            return control._replace(
                surrogates=jax.tree.map(_set_fold(fold), control.surrogates, new),
                trained_on=control.trained_on.at[fold].set(chosen),
            )

        return lax.fori_loop(0, count, fit, self)

    def only_for(self, outputs: Bool[Array, " outputs"]) -> "ControlVariate":
        blend = self.surrogates.blend * outputs[None, None]
        return self._replace(surrogates=self.surrogates._replace(blend=blend))

    @property
    def applies(self) -> Bool[Array, " outputs"]:
        return self.mean_over_folds(self.surrogates.blend.sum(1)) > 0

    def worst_miss(
        self, probes: Sample, mean: Float[Array, " outputs"]
    ) -> Float[Array, " outputs"]:
        """Return the fits' largest error at a probe, or at a point that they left out."""

        def of_fold(fit: Surrogate) -> Float[Array, " outputs"]:
            fitted = mean[:, None] + fit.scale[:, None] * fit.shape(self.basis, probes.points)
            gaps = jnp.where(probes.mask[None], jnp.abs(probes.values - fitted), 0)
            return jnp.maximum(gaps.max(1), fit.scale * fit.worst_miss)

        return self.mean_over_folds(lax.map(of_fold, self.surrogates))

    def twin(self, rule: Rule, draw: Draw) -> Rule:
        """Return the rule as it would be if the control were the model."""
        blank = rule._replace(
            sums=jax.tree.map(jnp.zeros_like, rule.sums),
            kept=rule.kept._replace(values=jnp.zeros_like(rule.kept.values)),
        )

        def add(_: Array, twin: Rule, surrogate: Surrogate, nodes: Nodes, mask: Array) -> Rule:
            values = surrogate.scale[:, None] * surrogate.shape(self.basis, nodes.points)
            return twin.add(nodes, values, mask)

        return self._over_block(rule, draw, add, blank)

    def at_kept_points(self, rule: Rule) -> Float[Array, "outputs samples"]:
        within = rule.batch._replace(stop=jnp.minimum(rule.batch.stop, rule.room))
        rule = rule._replace(batch=within, sums=NetSums.empty(len(rule.room), len(self.applies)))
        return self.twin(rule, from_kept(rule)).kept.values

    def frozen(self) -> "ControlVariate":
        """Keep the first fit, for a later run to use as it is."""
        first = jax.tree.map(lambda field: jnp.stack([field[0]] * MAX_FOLDS), self.surrogates)
        one, nowhere = jnp.int32(1), self.trained_on[:, :0]
        return ControlVariate(self.basis, first, one, nowhere, self.gathered, jnp.array(False))

    def signed_weights(self, rule: Rule, draw: Draw) -> Float[Array, "outputs samples"]:
        """Write the correction as a weighted sum of the model's values at `trainable(rule)`."""
        sample = trainable(rule)
        nothing = jnp.zeros((len(self.applies), len(sample.weights)))

        def of_learner(learner: int, coefficients: Array) -> Float[Array, "outputs samples"]:
            def add_chunk(
                fold: Array, means: Array, fit: Surrogate, nodes: Nodes, mask: Array
            ) -> Array:
                features = fit.features(self.basis, nodes.points, learner)
                return means.at[fold].add(matmul(features, mask * rule.point_weights[nodes.net]))

            def add_fold(fold: Int[Array, ""], weights: Array) -> Array:
                fit, chosen = self.surrogate(fold), self.trained_on[fold]
                found = fit.training_weights(self.basis, sample.take(chosen), learner, means[fold])
                blend = fit.blend[learner][:, None] * (chosen >= 0)[None]
                return weights.at[:, chosen].add(jnp.where(blend > 0, -blend * found[None], 0))

            means = self._over_block(rule, draw, add_chunk, jnp.zeros_like(coefficients[:, 0]))
            return lax.fori_loop(0, self.folds, add_fold, nothing)

        learners = enumerate((self.surrogates.kernel_weights, self.surrogates.coefficients))
        return sum((of_learner(*each) for each in learners if each[1].size), nothing)

    def _over_block(self, rule: Rule, draw: Draw, add: Callable[..., Any], total: Any) -> Any:
        """Fold `add(fold, total, surrogate, nodes, mask)` over the block, a chunk at a time."""
        counts = rule.batch.stop
        ends = jnp.where(self.folds > 1, counts.cumsum(dtype=jnp.int32), rule.size)
        size = min(_CHUNK, len(rule.kept.weights))

        def over_fold(fold: Int[Array, ""], total: Any) -> Any:
            surrogate, end = self.surrogate(fold), ends[fold]
            first = jnp.where(self.folds > 1, end - counts[fold], 0)

            def over_chunk(chunk: Int[Array, ""], total: Any) -> Any:
                index = first + chunk * size + jnp.arange(size, dtype=jnp.int32)
                return add(fold, total, surrogate, draw(jnp.minimum(index, end - 1)), index < end)

            return lax.fori_loop(0, -((first - end) // size), over_chunk, total)

        return lax.fori_loop(0, self.folds * self.applies.any(), over_fold, total)


def _trust(plain: ByOutput, corrected: ByOutput, own: ByOutput, unexplained: ByOutput) -> ByOutput:
    """Return the share of a fit to use, from the errors of nets on the model, residuals and fit.

    A net may cancel far more of a model than a fit does, and little of what the fit leaves. That is
    often large at a few points in the tails, and beyond the outermost a poor fit swings wildly.
    """
    swings = jnp.maximum(own**2 - _SWING * plain**2, 0) * jnp.minimum(unexplained / _POOR_FIT, 1)
    harm = jnp.where(plain > 0, ratio_or_zero(corrected**2 + swings, _HARMFUL * plain**2), 0)
    trust = 1 / (1 + jnp.minimum(harm, 1e3) ** 2)
    return jnp.where(trust > 0.01, trust, 0)


def _own_error(basis: Basis, fit: Surrogate, size: int) -> ByOutput:
    """Return the error of a net on the fit itself. Its mean is 0, so trials cost no evaluations."""
    if size > _MOST_TRIAL_POINTS:
        return jnp.zeros_like(fit.scale)
    design, places = (
        Design.whole_cube(len(basis.is_unbounded), 1),
        jnp.arange(size, dtype=jnp.int32),
    )

    def mean(trial: Int[Array, ""]) -> ByOutput:
        nodes = design._replace(stream=trial).draw(jnp.zeros(2, jnp.uint32), 0 * places, places)
        return fit.shape(basis, nodes.points).mean(1)

    return jnp.sqrt((lax.map(mean, jnp.arange(_TRIALS, dtype=jnp.int32)) ** 2).mean(0))


def _errors_of_nets(
    rule: Rule, seen: Sample, slots: Int[Array, " samples"], residuals: Array
) -> Float[Array, "2 outputs"]:
    """Return those on the model and on a fit's residuals. `slots` are places in `rule.kept`."""
    _, net, place = (each[jnp.maximum(slots, 0)] for each in rule.kept_nodes)
    mask = (slots >= 0) & seen.mask & (net < MAX_FOLDS) & ~rule.design.is_split
    nodes = Nodes(seen.points, net * mask, place * mask)
    counts = jnp.zeros(MAX_FOLDS, jnp.int32).at[nodes.net].max((nodes.place + 1) * mask)
    both = jnp.concatenate([seen.standardised()[0].values, residuals])
    sums = NetSums.empty(MAX_FOLDS, len(both)).add(nodes, both, mask, counts)
    errors = sums.estimate(shares(counts.astype(float), 0), jnp.array(False)).estimate.stderr
    return errors.reshape(2, -1)


def trainable(rule: Rule) -> Sample:
    """Return the start of the pilot, and then the block's kept points, with weights of about 1."""
    block = rule.sample
    block = block._replace(weights=block.weights * block.mask.sum(dtype=float))
    return rule.pilot.first(MAX_SAMPLES).join(block)


def training_order(
    rule: Rule, is_open: Bool[Array, " samples"], capacity: int
) -> Int[Array, " capacity"]:
    """List open places of `trainable(rule)`, and then -1. Each net's start covers the cube best."""
    place, is_open = rule.kept_nodes.place, is_open & trainable(rule).mask
    rank = jnp.append(jnp.arange(len(is_open) - len(place), dtype=jnp.int32), place)
    order = jnp.argsort(jnp.where(is_open, rank, 2**30)).astype(jnp.int32)
    chosen = jnp.where(is_open[order], order, -1)[:capacity]
    return jnp.pad(chosen, (0, capacity - len(chosen)), constant_values=-1)


def points_of(rule: Rule, key: Key, is_kept_whole: bool) -> Draw:
    return from_kept(rule) if is_kept_whole else functools.partial(rule.node, key)


def from_kept(rule: Rule) -> Draw:
    """For a block that is kept whole."""

    def draw(index: Int[Array, " samples"]) -> Nodes:
        net, place = locate(rule.batch.stop, index)
        slots = (rule.room.cumsum(dtype=jnp.int32) - rule.room)[net] + place
        return Nodes(rule.kept.points[slots], net, place)

    return draw


def _set_fold(fold: Int[Array, ""]) -> Callable[[Array, Array], Array]:
    """A small fit fills only a corner of its arrays."""

    def set_fold(stacked: Array, new: Array) -> Array:
        padding = [
            (0, room - size) for room, size in zip(stacked.shape[1:], new.shape, strict=True)
        ]
        new = jnp.pad(new, padding) if padding else new
        return lax.dynamic_update_index_in_dim(stacked, new, fold, 0, allow_negative_indices=False)

    return set_fold
