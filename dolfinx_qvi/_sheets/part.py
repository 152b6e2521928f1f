"""What is read off the formed sheet: its fields, its surface, and the figures that sum them up."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.spaces import global_numbers, owned_cell_count
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.exchange import fetch
from dolfinx_qvi._runtime.parallel import Array, largest, reduced, smallest
from dolfinx_qvi._sheets.blank import sizes_of
from dolfinx_qvi._sheets.process import Forming
from dolfinx_qvi._sheets.sizing import radii
from dolfinx_qvi._sheets.walls import passed_walls

_JUST_OFF = 1e-3  # Of a cell: clear of its plane, and nearer than any other layer.


class Figures(NamedTuple):
    """Those of a part, in the turned coordinates. A share is one of the part's area.

    Attributes:
        thinnest: The least thickness at any node.
        thinnest_at: That node.
        thickest: The largest.
        formed: The share that lies on the mould.
        slack: The share that has lost its tension in some direction.
        largest_gap: That of any node.
    """

    thinnest: float
    thinnest_at: Array
    thickest: float
    formed: float
    slack: float
    largest_gap: float


class Burst(NamedTuple):
    """Where the flat sheet stretches most, and whether it has passed through itself there.

    It has, if it winds more than once around a point on the side of the pressure.
    """

    origin: Array
    is_folded: bool


class Reader:
    """Reads the sheet as it is at each call. Creating it is collective, and so are its methods.

    Attributes:
        triangles: Those between the nodes of this rank's cells, by their numbers on all ranks.
            They run anticlockwise on the flat sheet.
    """

    def __init__(self, forming: Forming) -> None:
        self._forming, sheet = forming, forming.sheet
        self._comm, compiler = sheet.mesh.comm, Statement(sheet).notes.compiler
        expressions = {"thickness": sheet.thickness, "slack": sheet.slack}
        expressions |= {"stretch_major": sheet.stretches[0], "stretch_minor": sheet.stretches[1]}
        self._nodal = {
            name: NodalExpression(own, forming.nodes, compiler) for name, own in expressions.items()
        }
        triangles = _triangles(sheet.u.function_space)
        a, b, c = self.at_corners(forming.flat, triangles).swapaxes(0, 1)
        is_turned = np.cross(b - a, c - a)[:, 2:] < 0
        self.triangles = np.where(is_turned, triangles[:, ::-1], triangles)

    def fields(self) -> dict[str, Array]:
        """Their values at the nodes that this rank owns."""
        forming, found = self._forming, {name: own.values() for name, own in self._nodal.items()}
        # Single cells that cut across a sharp edge are squeezed, which says nothing of wrinkles.
        found["slack"] = np.floor(found["slack"])
        return found | {"gap": np.maximum(forming.gaps(), 0.0), "first_touch": forming.touched_at()}

    def at_corners(self, values: Array, triangles: Array | None = None) -> Array:
        """Such values, for each corner of each triangle."""
        triangles = self.triangles if triangles is None else triangles
        numbers, places = np.unique(triangles, return_inverse=True)
        return fetch(self._comm, values, numbers)[places.reshape(triangles.shape)]

    def figures(self, fields: dict[str, Array]) -> Figures:
        """From the present ones."""
        comm, thickness, positions = self._comm, fields["thickness"], self._forming.positions()
        a, b, c = self.at_corners(positions).swapaxes(0, 1)
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
        touching, slack = (
            self.at_corners(own) for own in (1.0 * self._forming.touches(), fields["slack"])
        )
        # Single nodes of quadratic cells are squeezed beside a sharp edge.
        shares = touching.mean(axis=1), slack.min(axis=1)
        formed, wrinkled = (
            reduced(comm, areas @ own) / reduced(comm, areas.sum()) for own in shares
        )
        thinnest = smallest(comm, thickness)
        place = comm.allreduce([*positions[thickness == thinnest][:1]])[0]
        thickest, gap = largest(comm, thickness), largest(comm, fields["gap"])
        return Figures(thinnest, place, thickest, min(formed, 1.0), wrinkled, gap)

    def bend_at(self, point: Array) -> float:
        """The angle through which the pressure would bend the largest cell at that node."""
        forming, corners = self._forming, self.at_corners(self._forming.positions())
        around = (corners == point).all(axis=2).any(axis=1)
        sizes = sizes_of(corners[around])
        stretches = sizes / sizes_of(self.at_corners(forming.flat)[around])
        pressures = self.at_corners(forming.free_until())[around].max(axis=1)
        return largest(self._comm, sizes / radii(forming.process, stretches, pressures))

    def burst(self, positions: Array) -> Burst:
        """That of a sheet whose nodes are there."""
        comm, corners = self._comm, self.at_corners(positions)
        flat = self.at_corners(self._forming.flat)
        stretches = sizes_of(corners) / sizes_of(flat)
        is_most = stretches == largest(comm, stretches)
        (a, b, c), origin = comm.allreduce([*zip(corners[is_most], flat[is_most], strict=True)])[0]
        normal = np.cross(b - a, c - a)
        point = (a + b + c) / 3 + _JUST_OFF * normal / np.linalg.norm(normal) ** 0.5
        return Burst(origin.mean(axis=0), reduced(comm, _windings(corners - point).sum()) > 1)

    def passed_wall(self) -> Array | None:
        """A point at which a wall of the mould has slipped through between the nodes."""
        corners = self.at_corners(self._forming.positions())
        passed = np.isfinite(passed_walls(self._forming.process.mould, corners))
        places = self._comm.allreduce([*corners[passed][:1].mean(axis=1)])
        return places[0] if places else None


def _windings(corners: Array) -> Array:
    """The share of all directions in which the origin sees each triangle run anticlockwise."""
    a, b, c = (corners / np.linalg.norm(corners, axis=2, keepdims=True)).swapaxes(0, 1)
    cosines = (a * b + b * c + c * a).sum(axis=1)
    return np.arctan2((a * np.cross(c, b)).sum(axis=1), 1 + cosines) / (2 * np.pi)


def _triangles(V: fem.FunctionSpace) -> Array:
    from scipy.spatial import Delaunay

    within = Delaunay(Part.whole(V).parts[0].points).simplices
    nodes = global_numbers(V.dofmap.index_map)[V.dofmap.list[: owned_cell_count(V.mesh)]]
    return nodes[:, within].reshape(-1, 3).astype(np.int64)
