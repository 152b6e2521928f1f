"""Brings a result to rank 0, and finds out whether that rank can draw."""

import importlib
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._qvi.extra import Extra
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi.plot._fields import Fields

Target = str | os.PathLike[str] | None
Names = Mapping[str, str] | None

CONTACT = "#d95f02"
STATUS = {"gap": "#bdbdbd", "slip": CONTACT, "stick": "#1f5fa8"}
_PROBE = "import pyvista as v; p = v.Plotter(off_screen=True, window_size=[8, 8]); p.screenshot()"


class PlotError(RuntimeError):
    """A library for drawing is missing. The message says what to install."""


@dataclass(frozen=True)
class Gathered:
    """A whole mesh of straight cells, in DOLFINx's order of vertices.

    Attributes:
        space: The dimension of that in which it moves. A sheet's is more than its own.
        displacement: That of each point, with three entries, if u has one.
        usual: The fields to show unless the user chooses.
    """

    cell: str
    dimension: int
    space: int
    points: Array
    cells: Array
    fields: dict[str, Array]
    displacement: Array | None
    usual: list[str]

    @property
    def triangles(self) -> Array:
        """The cells of a surface, with each quadrilateral cut in two."""
        return np.concatenate([self.cells[:, :3], self.cells[:, -3:]])


@signals.held()
def draw_gathered(
    result: Result,
    draw: Callable[[Gathered], Any],
    extra: Extra = None,
    is_body: bool | None = None,
) -> Any:
    """Call ``draw`` on rank 0."""
    fields = Fields.of(result, extra, is_body)
    mesh = fields.nodes.mesh
    pieces = mesh.comm.gather(
        [fields.nodes.coordinates().T, fields.cells(), *fields.scalars.values()]
    )

    def whole() -> Any:
        points, cells, *values = map(np.concatenate, zip(*pieces, strict=True))
        named, moved = dict(zip(fields.scalars, values, strict=True)), np.zeros_like(points)
        for axis, name in enumerate(fields.displacement):
            moved[:, axis] = named[name]
        kind, body = mesh.topology.cell_type.name, moved if fields.displacement else None
        space = max(mesh.geometry.dim, len(fields.displacement))
        return draw(
            Gathered(kind, mesh.geometry.dim, space, points, cells, named, body, fields.usual)
        )

    return on_first_rank(mesh.comm, whole)


def on_first_rank(comm: MPI.Comm, draw: Callable[[], Any]) -> Any:
    """Call ``draw`` there, and raise its errors everywhere."""
    with collective(comm):
        return draw() if comm.rank == 0 else None


def prepared(path: str | os.PathLike[str]) -> Path:
    """The path, once its folder exists."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(path)


def library(name: str) -> Any:
    """Import a module of the extra ``plot``."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise PlotError(f"{error}. Install it with: pip install matplotlib pyvista") from None


def new_axes(projection: str | None = None, **settings: Any) -> Any:
    """Those of a new Matplotlib figure."""
    figure = library("dolfinx_qvi.plot._figure").Figure(figsize=(5.5, 4), layout="constrained")
    return figure.add_subplot(projection=projection, **settings)


def finished(axes: Any, path: Target) -> Any:
    """The figure, with its legend, and saved if there is a path."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    if path is not None:
        axes.figure.savefig(prepared(path), dpi=120)
    return axes.figure


def labelled(results: Any) -> tuple[MPI.Comm, Mapping[str, Any]]:
    """The ranks of one result or of a dict of them, and the results by label."""
    by_label = results if isinstance(results, Mapping) else {"": results}
    first = next(iter(by_label.values()))
    comm = first.u.function_space.mesh.comm if isinstance(first, Result) else MPI.COMM_WORLD
    return comm, by_label


def add_curve(axes: Any, label: str, result: Any, rows: list[tuple[int, float]]) -> None:
    """Join the points of one result, and say so if it has not converged."""
    note = label + ("" if result.converged else " (not converged)")
    axes.plot(*np.reshape(rows, (-1, 2)).T, "o-", markersize=4, label=note)


def renderer() -> Any:
    """PyVista, if it can render here."""
    pyvista = library("pyvista")
    if not _can_render():
        raise PlotError(
            "PyVista cannot render without an OpenGL library. On Debian or Ubuntu: "
            "apt install libosmesa6 (or libegl1 and libgl1-mesa-dri)"
        )
    # VTK tries an X server first, and warns that there is none.
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        pyvista.vtk_verbosity("error")
    return pyvista


@cache
def _can_render() -> bool:
    """VTK segfaults without OpenGL, so another process finds out.

    Without X11's libraries it also does so on its way to a window that would work, unless told.
    """
    for kind in (None, "vtkOSOpenGLRenderWindow", "vtkEGLRenderWindow"):
        choice = {"VTK_DEFAULT_OPENGL_WINDOW": kind} if kind else {}
        command, environment = [sys.executable, "-c", _PROBE], os.environ | choice
        with suppress(subprocess.SubprocessError):
            subprocess.run(command, capture_output=True, timeout=120, env=environment, check=True)
            os.environ.update(choice)
            return True
    return False
