"""Cuts cells of several kinds into simplices that fit together."""

import basix
import numpy as np

from dolfinx_qvi._files.raw_mesh import widened
from dolfinx_qvi._runtime.parallel import Array

SIMPLICES = "point", "interval", "triangle", "tetrahedron"


def split(cell: str, vertices: Array, points: Array | None = None) -> tuple[Array, Array]:
    """The parent of each simplex, and its corners among the parent's.

    Each cell and each face is cut from its vertex with the lowest number, on which its neighbours
    agree. With ``points``, a quadrilateral is cut the other way if that cut would lie outside it.
    Simplices that have a vertex twice, as those of a collapsed cell do, are left out.
    """
    if cell in SIMPLICES:
        return np.arange(len(vertices)), np.tile(np.arange(vertices.shape[1]), (len(vertices), 1))
    if cell == "quadrilateral":
        corners = _halves(np.arange(4), vertices, points)
    else:
        faces = [np.array(face) for face in basix.topology(basix.CellType[cell])[2]]
        apex = vertices.argmin(axis=1)[:, None, None]
        cones = []
        for face in faces:
            bases = _halves(face, vertices) if len(face) == 4 else face + np.zeros_like(apex)
            # The cone over a face through the apex has no volume, so it is made to collapse.
            through = vertices[:, face].min(axis=1) == vertices.min(axis=1)
            bases = np.where(through[:, None, None], apex, bases)
            cones.append(np.concatenate([apex.repeat(bases.shape[1], axis=1), bases], axis=2))
        corners = np.concatenate(cones, axis=1)
    parents = np.arange(len(vertices)).repeat(corners.shape[1])
    corners = corners.reshape(len(parents), -1)
    proper = ~repeats(vertices[parents[:, None], corners])
    return parents[proper], corners[proper]


def repeats(vertices: Array) -> Array:
    """Whether each row has a vertex twice."""
    return (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)


def _halves(face: Array, vertices: Array, points: Array | None = None) -> Array:
    """The two triangles of this quadrilateral in each cell."""
    cuts = face[[[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]]]
    way = np.isin(vertices[:, face].argmin(axis=1), (1, 2)).astype(int)
    if points is not None:
        x = widened(points)[vertices[:, cuts]]
        normals = np.cross(x[..., 1, :] - x[..., 0, :], x[..., 2, :] - x[..., 0, :])
        folded = (normals[:, :, 0] * normals[:, :, 1]).sum(axis=2) <= 0
        way = np.where(folded[:, 0] == folded[:, 1], way, folded[:, 0])
    return cuts[way]
