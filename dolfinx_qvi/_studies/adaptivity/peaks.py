"""Where a bound that has a jump, a kink or a layer passes through the richer solution.

The nearest node is pushed back by as much, which shows the effect far away. Nearby, the solution
has to get there from the nearest node that is held, if its cell has one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import la
from ufl import SpatialCoordinate
from ufl.algorithms import extract_type

from dolfinx_qvi._constraints.piece import Piece
from dolfinx_qvi._constraints.sources import Pointwise
from dolfinx_qvi._fem.neighbours import slopes_around
from dolfinx_qvi._fem.nodes import geometry_element, tabulate
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._fem.terms import Term, evaluate
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._studies.adaptivity.chords import (
    Chords,
    covers,
    doubtful_cells,
    has_chords_everywhere,
)
from dolfinx_qvi._studies.adaptivity.interval_arithmetic import IntervalTest
from dolfinx_qvi._studies.adaptivity.richer import RicherMap

# The places on a segment. Its ends come within the margin of a jump, which is where a step binds.
_WITHIN = np.array([1e-5, 0.25, 0.5, 0.75, 1 - 1e-5])
_STEEPER = 2.0  # Than the cells nearby: the slope on one side of a kink, less that on the other.
_NOISE = 100 * ROUNDING  # Of the bound's value, which steep data magnify.


class Peaks:
    """Those of all bounds, for a solution with this active set. Creating it is collective.

    It tightens the bounds at the nodes that are nearest to them.

    Attributes:
        squares: For each owned cell, the square of the error that this cannot show.
        depths: For each, the integral of the square of how far a bound passes through.
        is_doubtful: Whether a bound may not be smooth in each.
    """

    def __init__(self, part: RicherMap, x: Array, side: Array) -> None:
        equation, self._mesh = part.equation, part.equation.assembler.mesh
        law = part.constraints.law(x, afresh=True)
        self._values, self._fixed = law.values(x), law.by_condition(equation.fixed)
        self._side = law.guess(side)
        # A facet that a bound holds on may be known only through a ghost cell.
        cells = self._mesh.topology.index_map(self._mesh.topology.dim)
        sums = la.vector(cells, 3)
        self._squares, self._depths, self._doubted = sums.array.reshape(-1, 3).T
        for piece in part.constraints.pieces:
            if isinstance(piece.source, Pointwise):
                bound = part.exact(piece.source.nodal.expression)
                # A bound of Functions alone is known only at the nodes.
                has_x = bool(extract_type(bound, SpatialCoordinate))
                everywhere = has_x and has_chords_everywhere(self._mesh)
                if part.translator.translates(bound):
                    term = part.translator.scalar(bound)
                    self._add(piece, piece.source, term, everywhere=everywhere)
        part.constraints.bounds.refresh()  # They have kept their values from before.
        sums.scatter_reverse(la.InsertMode.add)
        self.squares, self.depths, doubted = sums.array.reshape(-1, 3)[: cells.size_local].T.copy()
        self.is_doubtful = doubted > 0

    def _add(self, piece: Piece, source: Pointwise, bound: Term, *, everywhere: bool) -> None:
        sign, nodes, region = piece.side, source.nodes, piece.region or Region.whole(self._mesh)
        test = IntervalTest([bound])
        if not ((test or everywhere) and region.dim):
            return
        # At the nodes it keeps the bound, but for the solver's error and guessed Dirichlet values.
        values = sign * np.minimum(
            sign * self._values[piece.rows] / piece.scale, sign * source.values()
        )
        nodal, free, held = (
            function_like(nodes.like, nodes.spread(1.0 * own, elsewhere), "nodal")
            for own, elsewhere in [
                (values, np.nan),
                (~self._fixed[piece.rows], 0.0),
                (self._side[piece.rows] != 0, 0.0),
            ]
        )
        steepest = np.nan_to_num(_STEEPER * slopes_around(nodal, nodes.part), nan=np.inf)
        known = _Nodal(nodal.x.array, free.x.array > 0, held.x.array > 0, steepest, sign)
        pushes = nodes.like.copy()
        pushes.x.array[:] = 0.0
        for batch in region.batches(nodes.part):
            self._doubted[cells := doubtful_cells(test, batch)] = 1.0
            batch = batch if everywhere else replace(batch, cells=cells)
            for cover in covers(test, batch, nodes.part.element.degree):
                for chords in cover.chords:
                    np.maximum.at(pushes.x.array, *self._along(chords, bound, known))
        pushes.x.scatter_reverse(la.InsertMode.add)
        push = owned(pushes)[nodes.rows]
        source.tighten(np.where(push > 0, values - sign * push, sign * np.inf), sign)

    def _along(self, chords: Chords, bound: Term, known: "_Nodal") -> tuple[Array, Array]:
        """Add to the sums. Returns, for each point beyond the bound, a node and its push."""
        points, batch, mesh = chords.points(_WITHIN), chords.lines.cubes.batch, self._mesh
        part, limit = batch.part, evaluate([bound], points)[bound]
        dofs = part.dofs(points.cells)[:, batch.nodes]
        basis = tabulate(part.element.basix_element, points.reference)[:, batch.nodes]
        depth = known.sign * (np.einsum("pn,pn->p", basis, known.values[dofs]) - limit)
        beyond = np.flatnonzero((depth > _NOISE * np.abs(limit)) & known.free[dofs].any(axis=1))
        cells, dofs, depth = points.cells[beyond], dofs[beyond], depth[beyond]
        owners = chords.owners[beyond // len(_WITHIN)]
        shape_functions = tabulate(geometry_element(mesh), part.points[batch.nodes])
        nodes = shape_functions @ mesh.geometry.x[cell_points(mesh.geometry)[cells]]
        ways = nodes[:, :, : mesh.geometry.dim] - points.x[beyond, None]
        apart = np.linalg.norm(ways, axis=2)

        def tent(distances: Array, flags: Array, steepest: Array | float) -> Array:
            reach = np.where(flags, distances, np.inf).min(axis=1)
            squares = np.minimum(depth / reach, steepest) ** 2 * reach
            return np.nan_to_num(squares * reach ** (mesh.topology.dim - batch.dim))

        # A node in contact would rather be lifted than make a steep tent, but a fixed one cannot.
        held, steepest = known.held[dofs], known.steepest[cells]
        tents = np.maximum(tent(apart, ~known.free[dofs], np.inf), tent(apart, held, steepest))
        # Nodes in a row hold the solution all along a layer that runs beside them.
        across = np.abs(np.einsum("pnx,px->pn", ways, chords.normals[owners]))
        tents = np.maximum(tents, tent(across, held & np.isfinite(steepest)[:, None], steepest))
        sections = chords.sum(chords.weights) / np.linalg.norm(chords.spans, axis=1)
        for sums, values in (self._squares, tents), (self._depths, depth**2):
            most = np.zeros(len(sections))
            np.maximum.at(most, owners, values)
            np.add.at(sums, chords.cells, sections * most)
        nearest = np.where(known.free[dofs], apart, np.inf).argmin(axis=1)
        return dofs[np.arange(len(dofs)), nearest], depth


class _Nodal(NamedTuple):
    """The solution, as one bound sees it.

    Attributes:
        values: What is bounded, at each local node of the bound, and NaN at the others.
        free: Whether each of those has no Dirichlet value.
        held: Whether it is in contact.
        steepest: For each local cell, the most that the exact solution is likely to slope.
        sign: 1 for a bound from above, and −1 for one from below.
    """

    values: Array
    free: Array
    held: Array
    steepest: Array
    sign: int
