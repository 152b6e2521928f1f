"""One cycle of a forming machine: its tools close, and then the pressure rises."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._constraints.obstacles.obstacle import Obstacle
from dolfinx_qvi._fem.boundary import boundary_nodes
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._outer.monitor import LiveLine, Record
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._runtime.parallel import Array, largest
from dolfinx_qvi._sheets.outline import ROUNDS_UP
from dolfinx_qvi._sheets.sheet import Sheet
from dolfinx_qvi._sheets.tool import Tool
from dolfinx_qvi._studies.runs.evolve import evolve

UNTOUCHED = -1.0
"""Stands for the pressure of the first touch, where there has been none."""

# While the tools close, this load keeps the flange down, as its weight would. Without any, only
# rounding would say whether it touches the mould, and so whether it sticks.
_SEATING = 1e-3
_WELL_IN = 0.25  # Of the sheet's depth. A mere bulge touches the lip, and no further.
_TOUCHING = 1e-4  # Of the mould's size: a gap that no maker of moulds would notice.


@dataclass(frozen=True)
class Process:
    """All that decides the part. Heights are those of the turned tools.

    Attributes:
        mould: The mould.
        thickness: As for :class:`Sheet`, like the next four.
        modulus: Likewise.
        mooney: Likewise.
        friction: Likewise.
        start: Likewise.
        frame: The height to which the clamped rim goes from there.
        pressure: The last one.
        plug: If there is one.
        plug_friction: Its coefficient.
        stroke: How far its tip goes down from the start.
        stride: As for :class:`Damping`.
    """

    mould: Tool
    thickness: float
    modulus: float
    mooney: float
    friction: float
    start: float
    frame: float
    pressure: float
    plug: Tool | None
    plug_friction: float
    stroke: float
    stride: float

    @property
    def has_moving_tools(self) -> bool:
        """Whether anything happens before the pressure."""
        return self.plug is not None or self.frame != self.start

    @property
    def load(self) -> float:
        """The mould's size over the radius to which the pressure would bend a neo-Hookean sheet."""
        return self.pressure * self.mould.size / (self.modulus * self.thickness)

    @property
    def seating(self) -> float:
        """The share of the pressure that lies on the sheet when the tools have closed."""
        return _SEATING / max(self.load, 1.0) * self.has_moving_tools

    def stops(self, ratio: float) -> list[float]:
        """Times for steps, in each of which the pressure rises by that ratio."""
        rises = max(math.floor(math.log(max(self.load, 1.0), ratio) + ROUNDS_UP), 1)
        closings = math.ceil(2 / math.log2(ratio)) if self.has_moving_tools else 0
        closed = (np.arange(1, closings + 1) / max(closings, 1) - 1).tolist()
        return closed + (ratio ** np.arange(1.0 - rises, 1.0)).tolist()


class Seen(NamedTuple):
    """A move: its stage in words, and the positions of the nodes."""

    stage: str
    positions: Array


class Forming:
    """A process on one mesh. Creating it is collective, and so are its methods.

    Attributes:
        process: The process.
        sheet: The problem.
        nodes: Those of its displacement.
        flat: Their positions on the flat sheet.
        time: It runs from −1 to 0 while any tools close, and on to 1 with the pressure.
        first_touch: The pressure at which each node first touched the mould.
        last_seen: The latest move, even if a failure has taken it back.
    """

    def __init__(self, process: Process, mesh: Mesh, degree: int = 1) -> None:
        self.process, self.time = (
            process,
            fem.Constant(mesh, -1.0 if process.has_moving_tools else 0.0),
        )
        self._rim, self._plunge = fem.Constant(mesh, np.zeros(3)), fem.Constant(mesh, np.zeros(3))
        tools = [Obstacle(process.mould.solid)]
        if process.plug is not None:
            tools.append(Obstacle(process.plug.solid, shift=self._plunge))
        self.sheet = sheet = Sheet(
            mesh,
            tools,
            thickness=process.thickness,
            modulus=process.modulus,
            mooney=process.mooney,
            friction=[process.friction, process.plug_friction][: len(tools)],
            start=process.start,
            bcs=lambda V: [fem.dirichletbc(self._rim, boundary_nodes(V), V)],
            degree=degree,
        )
        assert sheet.damping is not None
        sheet.damping = replace(sheet.damping, stride=process.stride)
        self.nodes = Nodes(sheet.u, Part.whole(sheet.u.function_space).parts[0])
        self.flat = self.nodes.coordinates().T * [1, 1, 0] + [0, 0, process.start]
        self.first_touch = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
        self._scalar_rows = self.nodes.pick(self.first_touch.function_space.dofmap.list)
        self.last_seen = Seen(self._stage(), self.positions())
        load(self.first_touch, UNTOUCHED)
        self._note_touches()

    def steps(self, ratio: float, line: LiveLine, **options: Any) -> Iterator[Result]:
        """Those of :func:`evolve`, at the process's ``stops``. The line shows each move."""
        process, time = self.process, self.time
        closed = 1 + ufl.min_value(time, 0)
        seating = self._constant(process.seating) * closed
        data = {
            self.sheet.pressure: self._constant(process.pressure) * ufl.max_value(time, seating),
            self._rim: ufl.as_vector(
                [0, 0, self._constant(process.frame - process.start) * closed]
            ),
        }
        if process.plug is not None:
            first = self._constant(process.start - process.plug.bottom)
            data[self._plunge] = ufl.as_vector(
                [0, 0, first - self._constant(process.stroke) * closed]
            )

        def watch(record: Record) -> None:
            self._note_touches()
            self.last_seen = Seen(self._stage(), self.positions())
            line.begin(self.last_seen.stage)

        return evolve(
            self.sheet,
            time,
            1.0,
            step=1 - float(time),
            at=process.stops(ratio),
            data=data,
            previous={self.first_touch: self.first_touch},
            monitor=watch,
            **options,
        )

    @property
    def pressure(self) -> float:
        """The present one, without that which seats the sheet."""
        return self.process.pressure * max(float(self.time), 0.0)

    def positions(self) -> Array:
        """Where the nodes are."""
        return self.flat + owned(self.sheet.u).reshape(-1, 3)

    def gaps(self, nodes: Array | slice = slice(None)) -> Array:
        """Their distances from the mould, which are negative inside it."""
        return self.process.mould.shape.distances(self.positions()[nodes])

    def touches(self, nodes: Array | slice = slice(None)) -> Array:
        """Flags for those that lie on it."""
        return self.gaps(nodes) <= _TOUCHING * self.process.mould.size

    def touched_at(self) -> Array:
        """The first touch of each of them."""
        return self.first_touch.x.array[self._scalar_rows]

    def free_until(self) -> Array:
        """The same, with the present pressure for those that have not touched."""
        return np.where(self.touched_at() == UNTOUCHED, self.pressure, self.touched_at())

    def has_reached_the_mould(self) -> bool:
        """Whether it touches that anywhere but near the place where it lay at the start."""
        comm, depths = self.sheet.mesh.comm, np.abs(owned(self.sheet.u)[2::3])
        return largest(comm, depths[self.touches()]) > _WELL_IN * largest(comm, depths)

    def _stage(self) -> str:
        if (time := float(self.time)) < 0:
            return f"the tools are {1 + time:.0%} closed"
        return f"the pressure is {self.pressure:.4g}"

    def _note_touches(self) -> None:
        free = np.flatnonzero(self.touched_at() == UNTOUCHED)
        self.first_touch.x.array[self._scalar_rows[free[self.touches(free)]]] = self.pressure
        self.first_touch.x.scatter_forward()

    def _constant(self, value: float) -> fem.Constant:
        return fem.Constant(self.sheet.mesh, float(value))
