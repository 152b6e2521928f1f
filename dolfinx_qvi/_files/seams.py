"""Finds where the cells of a mesh touch without being joined, so that a boundary lies inside it.

Each outer facet is the base of a cone, whose tip is the centre of its cell. In a sound mesh, the
middle of a base lies in no other cell's cone, and its corners lie on no other nodes.
"""

import basix
import numpy as np

from dolfinx_qvi._runtime.parallel import Array, mix
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

_ROUNDINGS = 2  # The file has rounded both sides of a seam.
_WIDEST = 0.01  # Of a cone's height. Rounding that is wider than this would blur the cells too.
_NEIGHBOURS = 6  # Cones that are tried for each point. It is enough to find a part of a seam.


def seam_notices(cell: str, points: Array, cells: Array, *, is_curved: bool) -> list[str]:
    """What to tell the user of a mesh with a seam."""
    bases, owners = _outer_simplices(cell, cells)
    cones = _Cones(points, bases, owners, points[cells[owners]].mean(axis=1))
    if not len(cones.bases):
        return []
    found = cones.middles[cones.have_twins() | cones.touch(may_overlap=is_curved)]
    if not len(found):
        return []
    middle = found[np.linalg.norm(found - found.mean(axis=0), axis=1).argmin()]
    return [
        f"it has an unjoined seam, such as at ({', '.join(f'{c:.6g}' for c in middle)}): cells "
        "touch or overlap there without sharing their nodes, so the seam counts as boundary. "
        "Unless it is meant as a cut, mesh the parts together (BooleanFragments in Gmsh), or merge "
        "the nodes that coincide (Coherence Mesh in Gmsh, clean() in PyVista)"
    ]


def _outer_simplices(cell: str, cells: Array) -> tuple[Array, Array]:
    """The facets that only one cell has, with quadrilaterals cut in two, and those cells."""
    facets = np.array(basix.topology(basix.CellType[cell])[-2])
    hashes = mix(cells.astype(np.uint64) + np.uint64(1))
    keys = np.column_stack([hashes[:, facet].sum(axis=1) for facet in facets]).ravel()
    order = np.argsort(keys)
    is_new = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
    owners, which = np.divmod(np.sort(order[is_new[:-1] & is_new[1:]]), len(facets))
    outer = cells[owners[:, None], facets[which]]
    if outer.shape[1] == 4:
        return outer[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3), owners.repeat(2)
    return outer, owners


class _Cones:
    """Those that are not flat, with the gradients of their barycentric coordinates."""

    def __init__(self, points: Array, bases: Array, owners: Array, tips: Array) -> None:
        frames, edges = np.linalg.qr((points[bases] - tips[:, None]).swapaxes(1, 2))
        solid = np.diagonal(edges, axis1=1, axis2=2).all(axis=1)
        self.bases, self._owners, self._tips = bases[solid], owners[solid], tips[solid]
        self._points, self._frames = points, frames[solid]
        self.middles = points[self.bases].mean(axis=1)
        slopes = np.linalg.inv(edges[solid]) @ self._frames.swapaxes(1, 2)
        self._slopes = np.concatenate([slopes, -slopes.sum(axis=1, keepdims=True)], axis=1)
        self._steepness = np.linalg.norm(self._slopes, axis=2)
        rounding = _ROUNDINGS * FILE_ROUNDING * np.abs(points).max()
        self._reach = np.minimum(rounding, _WIDEST / self._steepness.max(axis=1))

    def have_twins(self) -> Array:
        """Whether all corners of each base lie on other nodes."""
        from scipy.spatial import KDTree

        nodes, rows = np.unique(self.bases, return_inverse=True)
        x = self._points[nodes]
        gaps, _ = KDTree(x).query(x, [2], distance_upper_bound=2 * self._reach.max())
        return gaps[rows.reshape(self.bases.shape), 0].max(axis=1) <= self._reach

    def touch(self, *, may_overlap: bool) -> Array:
        """Whether the middle of each base lies in another cell's cone.

        The cones of curved cells ``may_overlap`` across a narrow gap, so only their bases count.
        """
        from scipy.spatial import KDTree

        x, found = self.middles, np.zeros(len(self.middles), bool)
        _, neighbours = KDTree(x).query(x, range(1, 1 + min(_NEIGHBOURS + 1, len(x))))
        for other in neighbours.T:
            offsets = x - self._tips[other]
            shares = np.einsum("nij,nj->ni", self._slopes[other], offsets)
            shares[:, -1] += 1
            depths, reach = shares / self._steepness[other], self._reach[other]
            inside = (depths.min(axis=1) >= -reach) & (self._owners[other] != self._owners)
            if may_overlap:
                inside &= depths[:, -1] <= reach
            found[inside] |= self._off_plane(other[inside], offsets[inside]) <= reach[inside]
        return found

    def _off_plane(self, cones: Array, offsets: Array) -> Array:
        """The cones of a surface or of a curve do not fill their space."""
        frames = self._frames[cones]
        within = frames @ (frames.swapaxes(1, 2) @ offsets[..., None])
        return np.linalg.norm(offsets - within[..., 0], axis=1)
