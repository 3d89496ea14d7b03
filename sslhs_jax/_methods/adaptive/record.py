"""What a result keeps of `sj.Adaptive`'s final nets."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.scaling import shares
from ..._quadrature.record import Index, Quadrature, Record, StratifiedSample
from ..._sampling.nets import scrambled_net
from ..._sampling.strata import map_into_box
from .budget import CELL
from .design import Design
from .steps import final_cell, stream_of
from .timetable import FINAL, KEPT_ROW, PILOT


class NetsRecord(Record):
    """It may be one of thousands, so of the design it holds only what the rest follows from."""

    cells: Int[Array, " nets"]
    axes: Int[Array, "nets dim"]
    is_split: Bool[Array, ""]
    values: Float[Array, "rows outputs row"]
    level: Index
    final_cells: int = eqx.field(static=True)

    @property
    def design(self) -> Design:
        cells, unread = self.cells, jnp.zeros(0)
        weights = jnp.where(self.is_split, self.strata.volume, shares((cells > 0).astype(float), 0))
        ends, axes = cells.cumsum(dtype=jnp.int32), self.axes.astype(jnp.int32)
        return Design(self.strata, weights, cells, ends, axes, unread, unread, self.is_split)

    def quadrature(self) -> Quadrature:
        design = self.design

        def cell(number: Index) -> tuple[Array, Array]:
            points, weight = final_cell(design, self.final_cells, self.key, self.level - 1, number)
            return points, jnp.full(CELL, weight)

        return Quadrature(design.ends[-1], self.final_cells, cell)

    def sample(self) -> StratifiedSample:
        nets, _, live = self.design.kept_rows(len(self.values))
        live = jnp.broadcast_to(live[:, None], (len(live), KEPT_ROW))
        return StratifiedSample(self.values, live, nets * self.is_split, self.strata.volume)

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        design, level = self.design, self.level
        nets, places, _ = design.kept_rows(len(self.values))
        most_rows = self.final_cells * CELL // KEPT_ROW

        def draw(net: Index, place: Index) -> Float[Array, "samples dim"]:
            stream = jnp.where(level == 0, stream_of(0, PILOT, 0), stream_of(level - 1, FINAL, net))
            axes = jnp.where(level == 0, jnp.arange(design.axes.shape[1]), design.axes[net])
            local = scrambled_net(self.key, stream, axes, KEPT_ROW, place, most_rows)
            box = design.box(net)
            return map_into_box(local, box.lower, box.upper)

        return jax.vmap(draw)(nets, places)
