"""Finds where the cells of a mesh touch without being joined, so that a boundary lies inside it.

Each outer facet is the base of a cone, whose tip is the centre of its cell. In a sound mesh, the
middle of a base lies in no other cell's cone, and its corners lie on no other nodes.
"""

import basix
import numpy as np

from dolfinx_qvi._runtime.parallel import Array, mix
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

_ROUNDINGS = 2  # The file has rounded both sides of a seam.
_WIDEST = 0.01  # Of a cell's thickness. Rounding that is wider than this would blur the cell too.
_NEIGHBOURS = 5  # Cones that are tried for each middle. It is enough to find a part of a seam.
_FACING = 0.5  # The largest cosine between the normals of two sides. Sheets may meet in a fold.


def seam_notices(cell: str, points: Array, cells: Array, *, is_curved: bool) -> list[str]:
    """What to tell the user of a mesh with a seam."""
    bases, owners = _outer_simplices(cell, cells)
    if not len(bases):
        return []
    outside = _Outside(points, bases, owners, points[cells[owners]])
    # The cone of a curved or a warped cell may reach out of it, so only its base counts.
    covered = outside.covered(by_bases=is_curved or cell == "hexahedron")
    if not len(found := outside.middles[np.concatenate([outside.with_twins(), covered])]):
        return []
    middle = found[np.linalg.norm(found - found.mean(axis=0), axis=1).argmin()]
    return [
        f"it has an unjoined seam, such as at ({', '.join(f'{c:.6g}' for c in middle)}): cells "
        "touch or overlap there without sharing their nodes, so the seam counts as boundary. "
        "Unless it is meant as a cut, mesh the parts together (BooleanFragments in Gmsh), or merge "
        "the nodes that coincide (Coherence Mesh in Gmsh, clean() in PyVista)"
    ]


def _outer_simplices(cell: str, cells: Array) -> tuple[Array, Array]:
    """The facets that only one cell has, and those cells. Half of a quadrilateral stands for it."""
    facets = np.array(basix.topology(basix.CellType[cell])[-2])
    hashes = mix(cells.astype(np.uint64) + np.uint64(1))
    keys = np.column_stack([hashes[:, facet].sum(axis=1) for facet in facets]).ravel()
    order = np.argsort(keys)
    is_new = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
    owners, which = np.divmod(np.sort(order[is_new[:-1] & is_new[1:]]), len(facets))
    return cells[owners[:, None], facets[which, :3]], owners


class _Outside:
    """The cones on the outer facets. Its methods give the numbers of those on a seam."""

    def __init__(self, points: Array, bases: Array, owners: Array, corners: Array) -> None:
        self._points, self._bases, self._owners = points, bases, owners
        self._tips, self.middles = corners.mean(axis=1), points[bases].mean(axis=1)
        self._edges = points[bases] - self._tips[:, None]
        shortest = _lengths(corners[:, 1:] - corners[:, :1]).min(axis=1)
        rounding = _ROUNDINGS * FILE_ROUNDING * np.abs(points).max()
        self._reach = np.minimum(rounding, _WIDEST * shortest)

    def with_twins(self) -> Array:
        """Those whose corners all lie on other nodes."""
        nodes, gaps = np.flatnonzero(np.bincount(self._bases.ravel())), np.empty(len(self._points))
        gaps[nodes] = _nearest(self._points[nodes], 2, 2 * self._reach.max())[0][:, 1]
        widest = gaps[self._bases].max(axis=1)
        near = np.flatnonzero(widest <= self._reach)
        return near[widest[near] <= _WIDEST * _heights(self._edges[near])[1].min(axis=1)]

    def covered(self, *, by_bases: bool) -> Array:
        """Those whose middle lies in another cell's cone, or else only on its base."""
        own, other = self._facing(by_bases)
        offsets, edges = self.middles[own] - self._tips[other], self._edges[other]
        slopes, heights = _heights(edges)
        shares = np.einsum("nij,nj->ni", slopes, offsets)
        depths = np.column_stack([shares, 1 - shares.sum(axis=1)]) * heights
        reach = np.minimum(self._reach[other], _WIDEST * heights.min(axis=1))
        # The cones of a surface in space do not fill it.
        aside = _lengths(offsets - np.einsum("ni,nij->nj", shares, edges))
        inside = (depths.min(axis=1) >= -reach) & (aside <= reach)
        return own[inside & (depths[:, -1] <= reach) if by_bases else inside]

    def _facing(self, by_bases: bool) -> tuple[Array, Array]:
        """The pairs of near bases that face each other across no gap. A sound mesh has few."""
        normals, heights = _normals(self._edges)
        _, others = _nearest(self.middles, min(1 + _NEIGHBOURS, len(heights)))
        own, column = np.nonzero(np.einsum("ni,nki->nk", normals, normals[others]) < _FACING)
        other = others[own, column]
        gaps = np.einsum("ni,ni->n", self.middles[own] - self.middles[other], normals[other])
        deepest = self._reach[other] + (0 if by_bases else heights[other])
        near = (-deepest <= gaps) & (gaps <= self._reach[other])
        near &= self._owners[own] != self._owners[other]
        return own[near], other[near]


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _nearest(points: Array, count: int, reach: float = np.inf) -> tuple[Array, Array]:
    """The distances and the numbers of so many points beside each, which includes itself."""
    from scipy.spatial import KDTree

    tree = KDTree(points, balanced_tree=False)
    return tree.query(points, range(1, count + 1), distance_upper_bound=reach)


def _normals(edges: Array) -> tuple[Array, Array]:
    """For cones with these edges from the tip: the outer normals of the bases, and the heights."""
    vectors = np.concatenate([edges[:, 1:] - edges[:, :1], edges[:, :1]], axis=1)
    for i in range(vectors.shape[1]):  # Gram and Schmidt's method leaves the normal for last.
        lengths = _lengths(unit := vectors[:, i])
        unit /= lengths[:, None]
        vectors[:, i + 1 :] -= vectors[:, i + 1 :] @ unit[..., None] * unit[:, None]
    return unit, lengths


def _heights(edges: Array) -> tuple[Array, Array]:
    """For cones with these edges from the tip: the gradients of the corners' shares, and heights.

    The last height is that of the tip. A flat cone gives NaN, which fails every comparison.
    """
    frames, sides = np.linalg.qr(edges.swapaxes(1, 2))
    sides[~np.diagonal(sides, axis1=1, axis2=2).all(axis=1)] = np.nan
    slopes = np.linalg.inv(sides) @ frames.swapaxes(1, 2)
    return slopes, 1 / np.column_stack([_lengths(slopes), _lengths(slopes.sum(axis=1))])
