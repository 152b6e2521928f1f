"""What the cells around each cell's vertices hold."""

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._fem.spaces import owned_cell_count, owned_cells
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array

_BATCH = 20_000  # Cells whose basis functions are held at once.


def sums_around(mesh: Mesh, values: Array) -> Array:
    """For each vertex of each local cell, the sum of the owned cells' values there. Collective."""
    vertices = cell_points(mesh.geometry)[:, : len(basix.geometry(mesh.basix_cell()))]
    total, mine = la.vector(mesh.geometry.index_map()), vertices[: owned_cell_count(mesh)]
    total.array[:] = np.bincount(mine.ravel(), values.repeat(mine.shape[1]), len(total.array))
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return total.array[vertices]


def means_around(mesh: Mesh, values: Array) -> Array:
    """Likewise their mean."""
    return sums_around(mesh, values) / sums_around(mesh, np.ones(len(values)))


def centres(mesh: Mesh, cells: Array) -> Points:
    """Those of these cells."""
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0)
    return Points(mesh, cells, np.tile(centre, (len(cells), 1)))


def slopes_around(f: fem.Function, part: Part) -> Array:
    """For each local cell, how steep a Lagrange component is in the cells nearby. Collective."""
    mesh = part.V.mesh
    batches = np.array_split(owned_cells(mesh), owned_cell_count(mesh) // _BATCH + 1)
    squares = [(centres(mesh, cells).jet(f, part)[:, 1:] ** 2).sum(axis=1) for cells in batches]
    return means_around(mesh, np.concatenate(squares)).max(axis=1) ** 0.5
