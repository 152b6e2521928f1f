"""Pictures by Matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.spaces import bounding_box, owned_cells
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi.plot._fields import Fields
from dolfinx_qvi.plot._support import (
    CONTACT,
    STATUS,
    Gathered,
    Names,
    Target,
    add_curve,
    draw_gathered,
    finished,
    labelled,
    new_axes,
    on_first_rank,
)

_STYLES = {"u": "-", "lower": "--", "upper": "--", "state": ":"}
_ON_THE_CONTACT = "active", "multiplier", "status", "shear"


def history(results: Any, path: Target = None) -> Any:
    """The residual by iteration, for one result or for a dict of them by label."""
    comm, by_label = labelled(results)

    def draw() -> Any:
        axes = new_axes(xlabel="iteration", ylabel="‖u − H(u)‖", yscale="log")
        for label, result in by_label.items():
            rows = [(r.iteration, r.residual_norm) for r in result.history if r.residual_norm > 0]
            add_curve(axes, label, result, rows)
        axes.xaxis.get_major_locator().set_params(integer=True)
        return finished(axes, path)

    return on_first_rank(comm, draw)


def cross_section(
    result: Result,
    path: Target = None,
    *,
    start: Sequence[float] | None = None,
    end: Sequence[float] | None = None,
    names: Names = None,
    extra: Mapping[str, dolfinx.fem.Function] | None = None,
) -> Any:
    """A slice: u, its bounds and the state along a line, by default in x through the middle.

    ``names`` relabels "u", "lower", "upper" and "state". ``extra`` adds scalar functions by label.
    """
    own = Fields.of(result)
    shown = [name for name in own.usual if name not in _ON_THE_CONTACT]
    fields, mesh = {name: own.function(name) for name in shown} | dict(extra or {}), own.nodes.mesh
    low, high = bounding_box(mesh)
    ends = np.array([(low + high) / 2] * 2)
    ends[:, 0] = low[0], high[0]
    for row, given in zip(ends, (start, end), strict=True):
        if given is not None:
            row[: len(given)] = given
    points = np.linspace(ends[0], ends[1], 801)
    values = _sample(mesh, list(fields.values()), points)

    def draw() -> Any:
        along_x = np.array_equal(ends[0, 1:], ends[1, 1:])
        position = points[:, 0] if along_x else np.linalg.norm(points - ends[0], axis=1)
        axes = new_axes(xlabel="x" if along_x else "distance")
        for name, row in zip(fields, values, strict=True):
            axes.plot(position, row, _STYLES.get(name, "-."), label=(names or {}).get(name, name))
        return finished(axes, path)

    return on_first_rank(mesh.comm, draw)


def contact_set(result: Result, path: Target = None) -> Any:
    """Where u touches a bound. In 3D, the nodes in contact. Friction adds those that stick."""

    def draw(whole: Gathered) -> Any:
        x, active = whole.points, whole.fields["active"].round()
        axes = new_axes("3d" if whole.dimension == 3 else None, title="contact set", xlabel="x")
        if whole.dimension == 1:
            order = np.argsort(x[:, 0])
            line, u = x[order, 0], whole.fields[whole.usual[0]][order]
            axes.plot(line, u, color="grey", label=whole.usual[0])
            axes.plot(
                line, np.where(active[order], u, np.nan), ".-", color=CONTACT, label="contact"
            )
        elif whole.dimension == 2:
            triangles, colours = whole.triangles, ["#e8e8e8", CONTACT]
            axes.tricontourf(x[:, 0], x[:, 1], triangles, active, [-1, 0.5, 2], colors=colours)
            if (sticks := whole.fields.get("status", active * 0) > 1).any():
                axes.tricontourf(
                    *x.T[:2], triangles, 1.0 * sticks, [0.5, 2], colors=STATUS["stick"]
                )
            if whole.displacement is not None:  # Contact along an edge fills no area.
                axes.plot(*x[active > 0, :2].T, ".", markersize=3, color=CONTACT)
            axes.set(aspect="equal", ylabel="y")
        else:
            axes.scatter(*x[active > 0].T, s=4, color=CONTACT)
            axes.auto_scale_xyz(*x.T)
        if "status" in whole.fields and whole.dimension > 1:
            _add_status(axes, x[:, : whole.dimension], whole.fields["status"])
        return finished(axes, path)

    return draw_gathered(result, draw)


def _add_status(axes: Any, x: Array, status: Array) -> None:
    for number, (label, colour) in enumerate(STATUS.items()):
        nodes = x[(status == number) & (number > 0)]  # The body itself has the colour of a gap.
        axes.plot(*nodes.T, ".", color=colour, label=label, zorder=3, clip_on=False)


def _sample(mesh: Mesh, fields: list[dolfinx.fem.Function], points: Array) -> Array:
    """The values at the points, on every rank. They are NaN outside the mesh."""
    values, cells = np.full((len(fields), len(points)), -np.inf), owned_cells(mesh)
    if len(cells):
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-12, entities=cells)
        near = dolfinx.geometry.compute_collisions_points(tree, points)
        hits = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
        found = np.flatnonzero(np.diff(hits.offsets))
        for row, f in zip(values, fields, strict=True):
            row[found] = f.eval(points[found], hits.array[hits.offsets[found]]).ravel()
    mesh.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return np.where(np.isfinite(values), values, np.nan)
