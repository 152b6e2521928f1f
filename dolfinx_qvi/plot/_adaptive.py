"""Pictures of an adaptive solve, by Matplotlib."""

from typing import Any

import basix
import numpy as np

from dolfinx_qvi._fem.boundary import boundary_facets
from dolfinx_qvi._fem.regions import entities_of_cells
from dolfinx_qvi._fem.spaces import owned_cell_count
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._qvi.result import Result, require_result
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi.plot._support import (
    CONTACT,
    Gathered,
    Target,
    add_curve,
    draw_gathered,
    finished,
    labelled,
    library,
    new_axes,
    on_first_rank,
)

_EDGE = "#35506b"


def convergence(results: Any, path: Target = None) -> Any:
    """The estimated error against the unknowns, for one adaptive result or a dict of them."""
    comm, by_label = labelled(results)
    if not all(getattr(result, "levels", None) for result in by_label.values()):
        raise ValueError("only a result of solve_adaptive has levels to plot")

    def draw() -> Any:
        axes = new_axes(xlabel="unknowns", ylabel="estimated H¹ error", xscale="log", yscale="log")
        for label, result in by_label.items():
            rows = [(level.dofs, level.discretization_error) for level in result.levels]
            add_curve(axes, label, result, [row for row in rows if 0 < row[1] < np.inf])
        axes.grid(alpha=0.3)
        return finished(axes, path)

    return on_first_rank(comm, draw)


@signals.held()
def mesh(result: Result, path: Target = None) -> Any:
    """The mesh, with the contact set and the free boundary around it.

    In 1D it shows the sizes of the cells, and in 3D the edges of the boundary.
    """
    require_result(result)
    edges = _edges(result)

    def draw(whole: Gathered) -> Any:
        x, active = whole.points, whole.fields["active"].round()
        axes = new_axes("3d" if whole.dimension == 3 else None, xlabel="x")
        axes.figure.set_size_inches(7, 4 if whole.dimension == 1 else 7)
        width = float(np.clip(60 / len(edges) ** 0.5, 0.1, 0.6))
        if whole.dimension == 1:
            sizes = np.abs(edges[:, 1, 0] - edges[:, 0, 0])
            axes.hlines(sizes, *edges[:, :, 0].T, color=_EDGE)
            axes.set(ylabel="cell size", yscale="log")
            order, across = np.argsort(x[:, 0]), axes.get_xaxis_transform()
            style = {"color": CONTACT, "alpha": 0.25, "transform": across, "label": "contact set"}
            axes.fill_between(x[order, 0], 0, 1, active[order] > 0, **style)
        elif whole.dimension == 2:
            _add_contact(axes, whole, active)
            lines = library("matplotlib.collections").LineCollection
            axes.add_collection(lines(edges[:, :, :2], colors=_EDGE, linewidths=width))
            axes.set(aspect="equal", ylabel="y")
        else:
            lines = library("mpl_toolkits.mplot3d.art3d").Line3DCollection
            axes.add_collection(lines(edges, colors=_EDGE, linewidths=width))
            axes.scatter(*x[active > 0].T, s=3, color=CONTACT, label="contact set")
            axes.auto_scale_xyz(*x.T)
        return finished(axes, path)

    return draw_gathered(result, draw)


def _add_contact(axes: Any, whole: Gathered, active: Array) -> None:
    x, y, _ = whole.points.T
    triangles = whole.triangles
    axes.update_datalim(whole.points[:, :2])
    axes.autoscale_view()
    if not (active[triangles] > 0).all(axis=1).any():  # Contact along an edge fills no area.
        axes.plot(x[active > 0], y[active > 0], ".", markersize=3, color=CONTACT, zorder=3)
        return
    # Single nodes lift off by a hair in degree 2, and Dirichlet nodes never count as touching.
    inner = ~np.isin(triangles, _rim(whole.cells))
    means = ((active[triangles] * inner).sum(axis=1) / np.maximum(inner.sum(axis=1), 1)).repeat(3)
    level = np.bincount(triangles.ravel(), means) / np.bincount(triangles.ravel())
    axes.tricontourf(x, y, triangles, level, [0.5, 2], colors=CONTACT, alpha=0.2)
    if level.min() < 0.5 < level.max():
        axes.tricontour(x, y, triangles, level, [0.5], colors=CONTACT, linewidths=1, zorder=3)


def _rim(cells: Array) -> Array:
    """The points on the boundary of a surface."""
    kind = basix.CellType.triangle if cells.shape[1] == 3 else basix.CellType.quadrilateral
    sides = np.sort(cells[:, basix.topology(kind)[1]].reshape(-1, 2))
    sides, counts = np.unique(sides, axis=0, return_counts=True)
    return sides[counts == 1]


def _edges(result: Result) -> Array:
    """The two ends of each edge, on rank 0. A solid gives only those of its boundary."""
    mesh = result.u.function_space.mesh
    geometry, entities = mesh.geometry, basix.topology(mesh.basix_cell())
    corners = cell_points(geometry)[: owned_cell_count(mesh)]
    ends = corners[:, entities[1]]
    if mesh.topology.dim == 3:
        outer = np.isin(entities_of_cells(mesh.topology, 2)[: len(corners)], boundary_facets(mesh))
        lies_in = np.array([[set(e) <= set(facet) for e in entities[1]] for facet in entities[2]])
        ends = ends[outer @ lies_in]
    ends = np.unique(np.sort(ends.reshape(-1, 2)), axis=0)
    return np.concatenate(mesh.comm.gather(geometry.x[ends]) or [np.empty((0, 2, 3))])
