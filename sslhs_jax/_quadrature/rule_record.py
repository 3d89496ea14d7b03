"""What a result keeps of a `Rule`: its design and values, padded so that runs can be stacked.

It holds no fit. Where a derivative or a statistic needs one, the host makes it again.
"""

import dataclasses
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._learners.basis import basis_for
from .._learners.blend import MAX_SAMPLES
from .._numerics.arrays import AnyArray, namespace, padded
from .._sampling.sample import Sample
from .._workarounds.host import on_host
from .control_variate import ControlVariate, FitSummary
from .design import Design, Nodes, locate
from .estimate import CheckedEstimate
from .record import (
    VIRTUAL_NETS,
    VIRTUAL_POINTS,
    VIRTUAL_STREAM,
    Control,
    EarlierFit,
    Index,
    Prior,
    Quadrature,
    Record,
    StratifiedSample,
    Training,
)
from .rule import PROBES, Block, Rule, most_kept
from .sums import NetSums

ROW = 4
"""Each net's kept values start a new row of so many, so that a row lies in one stratum."""
CELL = 16
"""The points that a derivative draws at a time."""

_PROBE_WEIGHT = 0.02  # Of one point. A probe lies where about that much of the probability does.


class Fitter(Protocol):
    """What a record needs of the method that made it."""

    @property
    def name(self) -> str: ...
    @property
    def source(self) -> str | None: ...
    @property
    def has_surrogate(self) -> bool: ...
    def control(self, rule: Rule) -> ControlVariate | None: ...


class RuleRecord(Record):
    method: Fitter = eqx.field(static=True)
    most_points: int = eqx.field(static=True)
    is_dependent: tuple[bool, ...] = eqx.field(static=True)
    cornerless_design: Design
    """Its corners are the `strata`."""
    counts: Int[AnyArray, " nets"]
    kept_counts: Int[AnyArray, " nets"]
    values: Float[AnyArray, "outputs slots"]
    pilot: Sample
    probes: Sample
    at_ranks: Float[AnyArray, "ranks dim"]
    earlier_fit: EarlierFit | None
    fit: FitSummary
    has_signed_weights: bool = eqx.field(static=True)
    has_known_runs: bool = eqx.field(static=True)
    reads_in_numpy = True

    @staticmethod
    def of(
        method: Fitter,
        rule: Rule,
        checked: CheckedEstimate,
        is_dependent: tuple[bool, ...],
        most_points: int,
        most_nets: int,
        most_pilot: int,
    ) -> "RuleRecord":
        block, earlier_fit = rule.block, rule.prior and rule.prior.fit
        nets, is_fitted_here = max(most_nets, len(block.counts)), earlier_fit is None
        slots = (min(most_points, most_kept(nets)) // ROW + nets) * ROW
        values = np.zeros((len(block.values), slots))
        values[:, _slots_of(block)] = block.values
        is_fitted_here &= method.has_surrogate
        pilot = rule.pilot.first(MAX_SAMPLES * is_fitted_here)
        design = block.design.padded(nets)
        return RuleRecord(
            method.name,
            method.source,
            rule.key,
            design.strata,
            method,
            most_points,
            is_dependent,
            design._replace(lower=None, upper=None, axes=design.axes.astype(np.int16)),
            padded(block.counts, nets),
            padded(block.kept_counts, nets),
            values,
            pilot.padded(max(pilot.size, min(most_pilot, MAX_SAMPLES) * is_fitted_here)),
            rule.probes.padded(PROBES),
            rule.at_ranks,
            earlier_fit,
            checked.fit or FitSummary.of(method.control(rule), len(values)),
            has_signed_weights=is_fitted_here,
            has_known_runs=is_fitted_here and rule.prior is not None,
        )

    @property
    def design(self) -> Design:
        return self.cornerless_design._replace(lower=self.strata.lower, upper=self.strata.upper)

    def sample(self) -> StratifiedSample:
        xp, (net, place) = namespace(self.values), self._kept_places()
        values = self.values.reshape(len(self.values), -1, ROW).swapaxes(0, 1)
        mask = (place < self.kept_counts[net]).reshape(-1, ROW)
        values = xp.where(mask[:, None], values, values[..., :1])
        return StratifiedSample(values, mask, net[::ROW] * self.design.is_split, self.design.volume)

    def sample_points(self) -> Float[AnyArray, "cells samples dim"]:
        points = self.design.draw(self.key, *self._kept_places(), self.values.dtype).points
        return points.reshape(-1, ROW, points.shape[1])

    def quadrature(self) -> Quadrature:
        """The pilot's points, which have signed weights through the control, and the block's."""
        design, size, outputs = self.design, self.counts.sum(dtype=jnp.int32), len(self.values)
        by_net, in_pilot = design.point_weights(self.counts), self.pilot.size
        pilot_cells, signed = -(-in_pilot // CELL) * self.has_signed_weights, None
        if self.has_signed_weights:
            shape = jax.ShapeDtypeStruct((in_pilot + self.values.shape[1], outputs), by_net.dtype)
            signed = on_host(RuleRecord._signed_weights, shape, self)

        def cell(number: Index) -> tuple[Array, Array]:
            slots = CELL * number + jnp.arange(CELL, dtype=jnp.int32)
            index = slots - CELL * pilot_cells
            net, place = locate(self.counts, jnp.clip(index, 0, size - 1))
            points = design.draw(self.key, net, place, by_net.dtype).points
            is_counted = (index >= 0) & (index < size)
            plain = jnp.where(is_counted, by_net[net], 0)
            if signed is None:
                return points, plain
            if in_pilot:
                is_pilot = (slots < in_pilot) & (self.pilot.weights[slots] > 0)
                points = jnp.where(is_pilot[:, None], self.pilot.points[slots], points)
            # The block's own points take their signed weights with them, and so cost nothing more.
            is_signed = (slots < in_pilot) | (is_counted & (place < self.kept_counts[net]))
            slots = jnp.where(index < 0, slots, in_pilot + _starts(self.kept_counts)[net] + place)
            return points, plain[:, None] + jnp.where(is_signed[:, None], signed[slots], 0)

        most_cells = -(-self.most_points // CELL)
        return Quadrature(pilot_cells - (-size // CELL), pilot_cells + most_cells, cell)

    def without_control(self) -> "RuleRecord":
        return dataclasses.replace(self, has_signed_weights=False)

    def surrogate(self) -> Control | None:
        if not self.method.has_surrogate:
            return None
        widths = self.values.shape[1], VIRTUAL_NETS * VIRTUAL_POINTS, PROBES, PROBES
        shapes = tuple(
            jax.ShapeDtypeStruct((len(self.values), n), self.values.dtype) for n in widths
        )
        applies = self.fit.share > 0
        return Control(lambda: on_host(RuleRecord._surrogate_values, shapes, self), applies)

    def for_fitting(self) -> Training:
        if not self.method.has_surrogate:
            return super().for_fitting()
        probes = self.probes._replace(weights=_PROBE_WEIGHT * self.probes.weights)
        both = zip(self._training().first(MAX_SAMPLES - PROBES), probes, (0, 1, 0), strict=True)
        xp = namespace(self.values)
        sample = Sample(*(xp.concatenate([own, more], axis) for own, more, axis in both))
        return Training(sample, np.bool_(not self.has_known_runs))

    def inputs_summary(self) -> Float[AnyArray, "*runs rows dim"]:
        return self.at_ranks

    def prior(self) -> Prior:
        prior = super().prior()._replace(reflections=self.design.reflections)
        if not self.method.has_surrogate:
            return prior
        return prior._replace(fit=self.earlier_fit or EarlierFit(self._training(), self.fit.share))

    def describe_learning(self) -> str:
        """The runs may be stacked."""
        if self.source is None:
            return ""
        design, fit = jax.device_get((self.cornerless_design, self.fit))
        parts = []

        def in_runs(runs: Bool[Any, "*runs"]) -> str:
            return "" if runs.all() else f" in {runs.sum():,} of the runs"

        if (is_used := fit.share.any(-1)).any():
            is_process = 2 * fit.share_of_process.sum() > fit.share.sum()
            left = np.median(np.where(fit.share > 0, fit.unexplained, 0).max(-1)[is_used])
            kind = "a Gaussian process" if is_process else "a polynomial"
            parts.append(f"{kind} that leaves {left:.0e} of the variance{in_runs(is_used)}")
        if (is_rotated := design.reflections.any((-2, -1))).any():
            parts.append(f"a rotation of the inputs{in_runs(is_rotated)}")
        if (is_split := design.spread.any((-2, -1))).any():
            strata = np.median((design.allocation > 0).sum(-1)[is_split])
            parts.append(f"{strata:.0f} strata{in_runs(is_split)}")
        line = f"Learned: {'; '.join(parts) or 'plain Sobol nets serve best'}."
        if not getattr(self.method, "unbiased", True) and not is_split.all():
            line += "\nNote: one fit saw every point, so the mean is biased. "
            line += "Averaging runs keeps the bias."
        return line

    def _kept_places(self) -> tuple[Int[AnyArray, " slots"], Int[AnyArray, " slots"]]:
        slots = namespace(self.values).arange(self.values.shape[1], dtype=np.int32)
        return locate(_in_whole_rows(self.kept_counts), slots)

    def _training(self) -> Sample:
        """Return the pilot and the kept points, in `Rule.training_order`, and then padding."""
        xp, block = namespace(self.values), self._weighted_sample()
        points, weights = (xp.concatenate([self.pilot[i], block[i]]) for i in (0, 2))
        turn = xp.concatenate([xp.arange(self.pilot.size), self._kept_places()[1]])
        chosen = xp.argsort(xp.where(weights > 0, turn, 2**30), stable=True)[:MAX_SAMPLES]
        return Sample(points, xp.hstack([self.pilot.values, block.values]), weights).take(chosen)

    def _refitted(self) -> tuple[Rule, ControlVariate | None]:
        """Rebuild the rule on the host, as far as its fits read it. A failed run has none."""
        design, precision = self.design.unpadded(), self.values.dtype
        nets, outputs = len(design.axes), len(self.values)
        index = np.arange(self.kept_counts.sum())
        kept = design.draw(self.key, *locate(self.kept_counts[:nets], index), precision)
        block = Block(design, self.counts[:nets], NetSums.empty(nets, outputs), kept, self.values)
        block = block._replace(values=self.values[:, _slots_of(block)].astype(float))
        basis, nothing = basis_for(self.at_ranks, self.is_dependent), block.sample.first(0)
        rule = Rule(
            self.key, precision, self.at_ranks, basis, block, self.pilot.unpadded(), nothing
        )
        rule = rule._replace(prior=Prior.of(nothing)._replace(fit=self.earlier_fit))
        return rule, self.method.control(rule) if self.fit.share.any() else None

    def _signed_weights(self) -> Float[np.ndarray, "pilot+slots outputs"]:
        weights = np.zeros((self.pilot.size + self.values.shape[1], len(self.values)))
        rule, control = self._refitted()
        if control is not None:
            slots = np.r_[: rule.pilot.size, self.pilot.size + _slots_of(rule.block)]
            weights[slots] = control.signed_weights(rule).T
        return weights

    def _surrogate_values(self) -> tuple[np.ndarray, ...]:
        at_kept, size = np.zeros(self.values.shape), VIRTUAL_NETS * VIRTUAL_POINTS
        rule, control = self._refitted()
        if control is None:
            return at_kept, np.zeros((len(at_kept), size)), *np.zeros((2, len(at_kept), PROBES))
        at_kept[:, _slots_of(rule.block)] = control.out_of_sample(rule)
        design = Design.whole_cube(rule.dim, VIRTUAL_NETS)._replace(stream=VIRTUAL_STREAM)
        nodes = design.draw(self.key, *np.divmod(np.arange(size), VIRTUAL_POINTS), rule.precision)
        # The fits take turns in runs of points that are nets too, so every net holds them all.
        in_turns = Nodes(nodes.points, np.arange(size) // (VIRTUAL_POINTS // 16), nodes.place)
        probes = self.probes.unpadded()
        at_probes = probes.values, control.of_fold(rule, 0, probes.points)
        return at_kept, control.at(rule, in_turns), *(padded(a, PROBES, axis=1) for a in at_probes)


def _in_whole_rows(counts: Int[AnyArray, " nets"]) -> Int[AnyArray, " nets"]:
    return -(-counts // ROW) * ROW


def _starts(kept_counts: Int[AnyArray, " nets"]) -> Int[AnyArray, " nets"]:
    capacity = _in_whole_rows(kept_counts)
    return capacity.cumsum(dtype=capacity.dtype) - capacity


def _slots_of(block: Block) -> Int[np.ndarray, " kept"]:
    return _starts(block.kept_counts)[block.kept.net] + block.kept.place
