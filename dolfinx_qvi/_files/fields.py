"""Writes the fields of a result for ParaView and meshio."""

import errno
import os
from collections.abc import Mapping
from contextlib import ExitStack
from copy import deepcopy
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
    path, comm = checked_path(path), comm_of(result)
    with claimed(comm, path):
        for target in path.with_suffix(".h5"), path:
            refuse_existing(comm, target, overwrite)
        mesh = grid_of(result.u)
        fields = fields_on(mesh, result, names, extra)
        with drafts(comm, path) as folder:
            write_functions(folder / path.name, mesh, fields)


def write_functions(path: Path, mesh: Mesh, fields: list[fem.Function]) -> None:
    """The same for any functions at the mesh's own points, and with no care for earlier files."""
    _save(mesh.comm, path, _with_hidden_time(write_grid(path, mesh, fields)))


def checked_path(path: str | os.PathLike[str]) -> Path:
    """Raise unless it is that of an XDMF file."""
    if Path(path).suffix != ".xdmf":
        raise ValueError(f"{path} must end in .xdmf")
    return Path(path)


def comm_of(result: Result) -> MPI.Comm:
    """The ranks of a result. Raises unless it is one."""
    require_result(result)
    return result.u.function_space.mesh.comm


def _bytes(mesh: Mesh, fields: list[fem.Function]) -> int:
    """About the size of the two files, in which every number has eight bytes."""
    cells = cell_count(mesh)
    points = max(2, mesh.geometry.dim) * mesh.geometry.index_map().size_global
    values = sum(3 ** len(f.ufl_shape) * f.x.index_map.size_global for f in fields)
    return _HEADERS + 8 * (cells * cell_points(mesh.geometry).shape[1] + points + values)


def write_grid(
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
