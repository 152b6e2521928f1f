"""Writes the fields of a result, or of a series of them, for ParaView and meshio."""

import errno
import math
import os
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from copy import deepcopy
from numbers import Real
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.spaces import cell_count
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._files.checkpoint import refuse_existing
from dolfinx_qvi._files.claims import claimed
from dolfinx_qvi._files.disk import drafts, require_room
from dolfinx_qvi._files.field_grid import fields_on, grid_of
from dolfinx_qvi._qvi.extra import Extra
from dolfinx_qvi._qvi.result import Result, require_result
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count

_HEADERS = 60_000  # Bytes of the XML file and of HDF5's tables.


@signals.held()
def write_fields(
    path: str | os.PathLike[str],
    result: Result,
    *,
    names: Mapping[str, str] | None = None,
    extra: Extra = None,
    overwrite: bool = False,
) -> None:
    """Write the values at the mesh's nodes to an XDMF file, and an HDF5 file beside it.

    ParaView, PyVista and meshio open the file. If u has degree 2, or the cells are curved, the
    file's cells have degree 2. The DG0 parts of u are written as values in the cells.

    Args:
        path: The ``.xdmf`` file.
        result: Gives the fields "u", "state", "lower", "upper", "contact_set" and
            "contact_pressure", and after an adaptive solve "error_shares". The parts of a mixed
            function are "u_0" and so on, as are the entries of a vector that does not have one for
            each coordinate. Several contacts add "contact_pressure_0" and so on, and the problem's
            constraints add "multiplier_0" and so on.
        names: Other names for them.
        extra: Further fields by name, as UFL expressions of any shape, such as a stress. A node
            gets the mean of the values in its cells.
        overwrite: Replace existing files.
    """
    path, comm = _checked(path), _comm_of(result)
    with claimed(comm, path):
        for target in path.with_suffix(".h5"), path:
            refuse_existing(comm, target, overwrite)
        mesh = grid_of(result.u)
        fields = fields_on(mesh, result, names, extra)
        with drafts(comm, path) as folder:
            grid = _write(folder / path.name, mesh, fields)
            _save(comm, folder / path.name, _with_hidden_time(grid))


class TimeSeries:
    """The results of a time loop or a sweep, as one XDMF file that ParaView plays.

    Each step gets an HDF5 file beside it, such as ``sheet.0003.h5`` for ``sheet.xdmf``. The series
    is whole after each step, so there is nothing to close. The mesh may differ from step to step.

    Args:
        path: The ``.xdmf`` file.
        names: Other names for the fields, as for :func:`write_fields`.
        extra: Likewise further fields, which are evaluated at each step.
        overwrite: Replace an earlier series, when the first step is written.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        names: Mapping[str, str] | None = None,
        extra: Extra = None,
        overwrite: bool = False,
    ) -> None:
        self._path, self._names, self._overwrite = _checked(path), names, overwrite
        self._extra, self._steps = extra, dict[float, Element]()
        self._last: tuple[Mesh, Array, int] | None = None  # With its points, and its grid's size.
        self._stamp: tuple[int, int] | None = None

    @signals.held()
    def write(self, result: Result, time: float | None = None) -> None:
        """Add a step. Collective.

        Args:
            result: Gives the fields.
            time: The time or the swept value, which no other step may have. By default the number
                of the earlier steps.
        """
        comm, path = _comm_of(result), self._path
        with collective(comm):
            time = self._new_time(time)
        with claimed(comm, path):
            if self._steps and self._first_file(comm) not in (self._stamp, None):
                raise OSError(f"another job or TimeSeries has replaced {path}: choose another path")
            self._add(comm, result, comm.bcast(time))
            self._stamp = self._first_file(comm)

    def _first_file(self, comm: MPI.Comm) -> tuple[int, int] | None:
        """What tells the first step's file from that of any other series."""
        stamp = None
        if comm.rank == 0:
            with suppress(OSError):
                status = self._path.with_suffix(".0000.h5").stat()
                stamp = status.st_ino, status.st_mtime_ns
        return comm.bcast(stamp)

    def _add(self, comm: MPI.Comm, result: Result, time: float) -> None:
        path, outdated = self._path, [] if self._steps else self._make_way(comm)
        own, mesh = result.u.function_space.mesh, grid_of(result.u)
        fields = fields_on(mesh, result, self._names, self._extra)
        size = mesh.geometry.index_map().size_global
        known = self._is_as_before(own, size)
        with drafts(comm, path, outdated) as folder:
            step = folder / f"{path.stem}.{len(self._steps):04d}.xdmf"
            grid = _write(step, mesh, fields, with_mesh=not known)
            if known:
                grid[:0] = [*self._steps.values()][-1][:2]
            SubElement(grid, "Time", Value=repr(time))
            steps = self._steps | {time: grid}
            series = Element(
                "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
            )
            series.extend(steps[moment] for moment in sorted(steps))
            _save(comm, folder / path.name, series)
        self._steps, self._last = steps, (own, own.geometry.x.copy(), size)

    def _is_as_before(self, mesh: Mesh, size: int) -> bool:
        """Whether the last step's grid serves for this mesh and a grid of so many points."""
        if self._last is None or self._last[0] is not mesh or self._last[2] != size:
            return False
        return not count(mesh.comm, self._last[1] != mesh.geometry.x)

    def _new_time(self, time: object) -> float:
        time = len(self._steps) if time is None else time
        if isinstance(time, fem.Constant):
            time = time.value[()]
        if isinstance(time, bool) or not isinstance(time, Real):
            raise TypeError(f"time must be a number, not {time!r}")
        if not math.isfinite(time) or float(time) in self._steps:
            raise ValueError(f"time must be finite, and differ from all earlier ones, not {time!r}")
        return float(time)

    def _make_way(self, comm: MPI.Comm) -> list[Path]:
        """The files of an earlier series, if they may be replaced."""
        own = re.compile(rf"{re.escape(self._path.stem)}\.\d{{4,}}\.h5")
        files = comm.bcast([f for f in self._path.parent.glob("*.h5") if own.fullmatch(f.name)])
        for target in [self._path, *files[:1]]:
            refuse_existing(comm, target, self._overwrite)
        return files


def _checked(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix != ".xdmf":
        raise ValueError(f"{path} must end in .xdmf")
    return Path(path)


def _comm_of(result: Result) -> MPI.Comm:
    require_result(result)
    return result.u.function_space.mesh.comm


def _bytes(mesh: Mesh, fields: list[fem.Function]) -> int:
    """About the size of the two files, in which every number has eight bytes."""
    cells = cell_count(mesh)
    points = max(2, mesh.geometry.dim) * mesh.geometry.index_map().size_global
    values = sum(3 ** len(f.ufl_shape) * f.x.index_map.size_global for f in fields)
    return _HEADERS + 8 * (cells * cell_points(mesh.geometry).shape[1] + points + values)


def _write(
    path: Path, mesh: Mesh, fields: list[fem.Function], *, with_mesh: bool = True
) -> Element:
    """Write the HDF5 file beside ``path``, and return the grid that describes it.

    Closing is collective, so it waits until all ranks know of an error.
    """
    require_room(mesh.comm, path.parent, _bytes(mesh, fields))
    try:
        with ExitStack() as stack, collective(mesh.comm), signals.held():
            file = stack.enter_context(dolfinx.io.XDMFFile(mesh.comm, path, "w"))
            if with_mesh:
                file.write_mesh(mesh)
            for f in fields:
                # DOLFINx warns unless this path leads somewhere. Only the values are kept below.
                file.write_function(f, mesh_xpath="/Xdmf/Domain")
    except RuntimeError as error:
        raise OSError(errno.EIO, f"HDF5 failed, as on a full disk ({error})") from error
    grid = Element("Grid", Name="mesh", GridType="Uniform")
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            # DOLFINx gives each function a grid, which ParaView would show as a separate mesh.
            root = ElementTree.parse(path).getroot()
            grid.extend(e for e in root.iter() if e.tag in ("Topology", "Geometry", "Attribute"))
            for topology in grid.findall("Topology[@TopologyType='PolyLine']"):
                topology.set("TopologyType", "Polyline")  # meshio knows no other spelling.
            path.unlink()
    return mesh.comm.bcast(grid)


def _with_hidden_time(grid: Element) -> Element:
    """PyVista's reader insists that a grid has a time, and meshio's that it has none.

    So the grid refers to a copy of itself with a time, in a place where meshio does not look.
    """
    copy = deepcopy(grid)
    SubElement(copy, "Time", Value="0")
    place = SubElement(grid, "Information", Name="timed", Value="")
    place.text = "<main/>"  # For meshio, an empty list of named groups.
    place.append(copy)
    grid.set("Reference", "/Xdmf/Domain/Grid/Information/Grid")
    return grid


def _save(comm: MPI.Comm, path: Path, grid: Element) -> None:
    with collective(comm):
        if comm.rank == 0:
            tree = ElementTree.ElementTree(root := Element("Xdmf", Version="3.0"))
            SubElement(root, "Domain").append(grid)
            ElementTree.indent(tree)
            tree.write(path, xml_declaration=True, encoding="utf-8")
