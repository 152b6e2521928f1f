"""Writes values at the nodes of a surface in space, whose points move."""

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.exchange import fetch
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array


class MovingSurface:
    """Creating it is collective, and so are its methods.

    Args:
        comm: The ranks.
        triangles: Some on each, by the numbers of the points on all ranks.
        points: Those that this rank owns. All other values have a row for each of them too.

    Attributes:
        mesh: It has the points that were last shown.
    """

    def __init__(self, comm: MPI.Comm, triangles: Array, points: Array) -> None:
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
        self._comm, self._triangles = comm, triangles
        self.mesh = dolfinx.mesh.create_mesh(comm, triangles.copy(), element, points)

    def show(self, points: Array, values: Mapping[str, Array]) -> list[fem.Function]:
        """Move the mesh, and return a function on it for each of the values."""
        geometry, functions = self.mesh.geometry, []
        numbers = np.asarray(geometry.input_global_indices)
        geometry.x[:] = fetch(self._comm, points, numbers)
        for name, own in values.items():
            V = fem.functionspace(self.mesh, ("Lagrange", 1, own.shape[1:]))
            functions.append(f := fem.Function(V, name=name))
            at_points = fetch(self._comm, np.ascontiguousarray(own), numbers)
            f.x.array.reshape(-1, *own.shape[1:])[V.dofmap.list] = at_points[cell_points(geometry)]
        return functions

    def gathered(self, *values: Array) -> list[Array]:
        """On rank 0 all the triangles, and then all of each of the values."""
        pieces = self._comm.gather([self._triangles, *values]) or []
        return [*map(np.concatenate, zip(*pieces, strict=True))]

    def write_stl(self, path: Path, points: Array) -> None:
        """With these points."""
        whole = self.gathered(points)
        with collective(self._comm):
            if self._comm.rank == 0:
                import trimesh

                trimesh.Trimesh(whole[1], whole[0], process=False).export(path)
