"""A second file that holds the facet tags of a mesh."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_qvi._files.raw_mesh import UNTAGGED, Block, RawMesh, require_finite
from dolfinx_qvi._files.shapes import straight
from dolfinx_qvi._files.tidy_mesh import spanned
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

# A file of facets keeps all points of its mesh. A true surface has a few spare ones at most, such
# as the centres of its arcs.
_SPARE_SHARE, _FEW_SPARE = 0.1, 4
_HOW = "pass it together with its mesh, as read_mesh(mesh, facets=file) or --mesh ... --facets ..."


def refuse_facets_alone(path: Path, raw: RawMesh) -> None:
    """Raise if the elements seem to be only the facets of the mesh that was meant."""
    points, dimension = raw.checked_points(), raw.dimension
    cells = [block for block in raw.blocks if block.shape.dimension == dimension]
    if dimension not in (1, 2):
        return
    spare = np.ones(len(points), bool)
    for block in cells:
        spare[block.nodes] = False
    curved = dimension == 1 and spanned(points[~spare], 1) > 1
    if path.suffix.lower() == ".msh":
        if curved:
            raise ValueError(
                "it holds only curves. Once there are physical groups, Gmsh saves nothing else: "
                f"put the surface into one too. Or, if it is a file of facet tags, {_HOW}"
            )
        return
    many = spare.sum() > max(_FEW_SPARE, _SPARE_SHARE * len(points))
    suspect = (many or "facet" in path.stem.lower()) and any(
        (block.tags != UNTAGGED).any() for block in cells
    )
    if curved or (suspect and spanned(points, dimension) > dimension):
        kind = "lines, which are not along the x axis" if curved else "the outside of a mesh"
        raise ValueError(f"it holds only {kind}, so it seems to be a file of facets: {_HOW}")


def with_facets(mesh: RawMesh, facets: RawMesh) -> RawMesh:
    """The mesh, with the tagged facets of another file in place of its own."""
    dimension = mesh.dimension - 1
    blocks = [
        replace(block, nodes=block.nodes[keep], tags=block.tags[keep])
        for block in facets.blocks
        if block.shape.dimension == dimension and (keep := block.tags != UNTAGGED).any()
    ]
    if not blocks:
        raise ValueError(f"it holds no tagged elements of dimension {dimension}")
    points = mesh.checked_points()
    if facets.points is None:
        replace(facets, points=points).checked_points()
    elif not np.array_equal(facets.checked_points(), points):
        rows = _nearest(
            mesh, facets.points, np.unique(np.hstack([b.nodes.ravel() for b in blocks]))
        )
        blocks = [replace(block, nodes=rows[block.nodes]) for block in blocks]
    own = mesh.blocks + _vertices_in_sets(mesh)
    return replace(
        mesh,
        blocks=[block for block in own if block.shape.dimension != dimension] + blocks,
        names=[name for name in mesh.names if name[1] != dimension]
        + [name for name in facets.names if name[1] in (dimension, -1)],
        node_sets={},
    )


def _vertices_in_sets(mesh: RawMesh) -> list[Block]:
    """What its sets of nodes mark, but for facets."""
    is_vertex = np.zeros(len(mesh.checked_points()), bool)
    for block in mesh.blocks:
        if block.shape.dimension == mesh.dimension:
            is_vertex[block.nodes[:, block.shape.corners]] = True
    rows = {tag: nodes[is_vertex[nodes], None] for tag, nodes in mesh.node_sets.items()}
    return [Block(straight("point"), own, np.full(len(own), tag)) for tag, own in rows.items()]


def _nearest(mesh: RawMesh, points: Array, wanted: Array) -> Array:
    """For the wanted ones of these points, the rows of the mesh's nodes in the same places."""
    from scipy.spatial import KDTree

    cells = [b.nodes.ravel() for b in mesh.blocks if b.shape.dimension == mesh.dimension]
    used = np.unique(np.hstack(cells))
    own = mesh.checked_points()[used]
    width = min(spanned(own, 1), points.shape[1])
    require_finite(points[wanted])
    distances, nearest = KDTree(own[:, :width]).query(points[wanted, :width])
    if distances.max() > FILE_ROUNDING * np.abs(own).max():
        where = ", ".join(f"{c:.6g}" for c in points[wanted[distances.argmax()]])
        raise ValueError(f"it belongs to another mesh: there is no node at ({where})")
    rows = np.zeros(len(points), np.intp)
    rows[wanted] = used[nearest]
    return rows
