"""What a result keeps of `sj.Adaptive`'s final nets."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._quadrature.record import Index, Quadrature, Record, StratifiedSample
from ..._sampling.nets import scrambled_net
from ..._sampling.strata import map_into_box
from .budget import CELL
from .design import Design
from .steps import final_cell, stream_of
from .timetable import FINAL, KEPT_ROW, PILOT


class NetsRecord(Record):
    design: Design
    """Without its boxes, which are the `strata`."""
    values: Float[Array, "rows outputs row"]
    level: Index
    final_cells: int = eqx.field(static=True)

    def quadrature(self) -> Quadrature:
        design = self.design._replace(boxes=self.strata)

        def cell(number: Index) -> tuple[Array, Array]:
            points, weight = final_cell(design, self.final_cells, self.key, self.level - 1, number)
            return points, jnp.full(CELL, weight)

        return Quadrature(design.ends[-1], self.final_cells, cell)

    def sample(self) -> StratifiedSample:
        nets, _, live = self.design.kept_rows(len(self.values))
        live = jnp.broadcast_to(live[:, None], (len(live), KEPT_ROW))
        return StratifiedSample(self.values, live, nets * self.design.is_split, self.strata.volume)

    def sample_points(self) -> Float[Array, "cells samples dim"]:
        design, level = self.design._replace(boxes=self.strata), self.level
        nets, places, _ = design.kept_rows(len(self.values))
        most_rows = self.final_cells * CELL // KEPT_ROW

        def draw(net: Index, place: Index) -> Float[Array, "samples dim"]:
            stream = jnp.where(level == 0, stream_of(0, PILOT, 0), stream_of(level - 1, FINAL, net))
            axes = jnp.where(level == 0, jnp.arange(design.axes.shape[1]), design.axes[net])
            local = scrambled_net(self.key, stream, axes, KEPT_ROW, place, most_rows)
            box = design.box(net)
            return map_into_box(local, box.lower, box.upper)

        return jax.vmap(draw)(nets, places)
