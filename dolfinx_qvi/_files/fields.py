"""The fields of a result, as one grid that ParaView opens."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import dolfinx
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.nodes import geometry_element
from dolfinx_qvi._fem.spaces import cell_count, cell_dofs, function_like, is_lagrange
from dolfinx_qvi._files.checkpoint import refuse_existing
from dolfinx_qvi._files.disk import drafts, require_room
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._solver.result import Result

_HEADERS = 50_000  # Bytes of the XML file and of HDF5's tables.


@signals.held()
def write_fields(
    path: str | os.PathLike[str],
    result: Result,
    *,
    names: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the values at the mesh's nodes to an XDMF file, and an HDF5 file beside it.

    If u has degree 2, so have the file's cells. Its DG0 parts are written as values in the cells.

    Args:
        path: The ``.xdmf`` file.
        result: Gives the fields "u", "state", "lower", "upper", "contact_set" and
            "contact_pressure", and after an adaptive solve "error_shares". The parts of a mixed
            function are "u_0" and so on, as are the entries of a vector that does not have one for
            each coordinate.
        names: Other names for them.
        overwrite: Replace existing files.
    """
    path, mesh = Path(path), result.u.function_space.mesh
    if path.suffix != ".xdmf":
        raise ValueError(f"{path} must end in .xdmf")
    for target in path.with_suffix(".h5"), path:
        refuse_existing(mesh.comm, target, overwrite)
    mesh, fields = _grid(result.u), []
    for name, f in _named(result):
        fields.append(_on_grid(f, mesh, by_cell=not name.startswith("state")))
        fields[-1].name = (names or {}).get(name, name)
    with drafts(mesh.comm, path) as folder:
        require_room(mesh.comm, folder, _bytes(mesh, fields))
        _write(folder / path.name, mesh, fields)
        with collective(mesh.comm):
            if mesh.comm.rank == 0:
                _merge_grids(folder / path.name)


def _bytes(mesh: Mesh, fields: list[fem.Function]) -> int:
    """About the size of the two files, in which every number has eight bytes."""
    cells = cell_count(mesh)
    points = max(2, mesh.geometry.dim) * mesh.geometry.index_map().size_global
    values = sum(3 ** len(f.ufl_shape) * f.x.index_map.size_global for f in fields)
    return _HEADERS + 8 * (cells * mesh.geometry.dofmaps[0].shape[1] + points + values)


def _write(path: Path, mesh: Mesh, fields: list[fem.Function]) -> None:
    """Closing is collective, so it waits until all ranks know of an error."""
    try:
        with ExitStack() as stack, collective(mesh.comm), signals.held():
            file = stack.enter_context(dolfinx.io.XDMFFile(mesh.comm, path, "w"))
            file.write_mesh(mesh)
            for f in fields:
                file.write_function(f)
    except RuntimeError as error:
        raise OSError(errno.EIO, f"HDF5 failed, as on a full disk ({error})") from error


def _named(result: Result) -> Iterator[tuple[str, fem.Function]]:
    fields = {name: getattr(result, name) for name in ("u", "state", "lower", "upper")}
    fields |= {"contact_set": result.active, "contact_pressure": result.multiplier}
    fields |= {"error_shares": result.error_shares}
    for name, f in fields.items():
        if f is not None:
            for label, part in _parts(name, f):
                if name in ("u", "state") or Part.whole(part.function_space).can_be_bounded:
                    yield label, part


def _parts(name: str, f: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    """ParaView takes a vector for one in space. A state's own is written whole all the same."""
    V, element = f.function_space, f.ufl_element()
    spatial = f.ufl_shape in [(V.mesh.geometry.dim,) * rank for rank in range(3)]
    if element.is_mixed or not (spatial or name.startswith("state") or not V.num_sub_spaces):
        for i in range(V.num_sub_spaces):
            yield from _parts(f"{name}_{i}", f.sub(i).collapse())
    elif not element.is_quadrature:
        yield name, f


def _grid(u: fem.Function) -> Mesh:
    """The mesh, with a point for each node of u up to degree 2."""
    mesh = u.function_space.mesh
    degrees = [part.element.degree for part in components(u.function_space) if part.is_lagrange]
    has_quadratic_cells = mesh.topology.cell_type.name != "prism"  # DOLFINx writes none of those.
    if geometry_element(mesh).degree == 2 or max(degrees, default=0) < 2 or not has_quadratic_cells:
        return mesh
    return fem.interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, 2))


def _on_grid(f: fem.Function, grid: Mesh, *, by_cell: bool) -> fem.Function:
    V, element = f.function_space, f.ufl_element()
    constant = by_cell and is_lagrange(V) and element.degree == 0
    kind = ("DG", 0) if constant else ("Lagrange", geometry_element(grid).degree)
    fits = is_lagrange(V) and (element.discontinuous, element.degree) == (constant, kind[1])
    if not fits:
        like = fem.Function(fem.functionspace(V.mesh, (*kind, f.ufl_shape)))
        f = function_like(like, nodal_values(f, like, Compiler(), f.name), f.name)
    if V.mesh is grid:
        return f.copy()
    moved = fem.Function(fem.functionspace(grid, f.ufl_element()))
    moved.x.array[cell_dofs(moved.function_space)] = f.x.array[cell_dofs(f.function_space)]
    return moved


def _merge_grids(path: Path) -> None:
    """DOLFINx gives each function a grid, which ParaView would show as a separate mesh."""
    tree = ElementTree.parse(path)
    domain = tree.getroot()[0]
    first, *others = domain
    ElementTree.SubElement(first, "Time", Value="0")  # PyVista's reader insists on one.
    for grid in others:
        first.extend(grid.iter("Attribute"))
        domain.remove(grid)
    ElementTree.indent(tree)
    tree.write(path, xml_declaration=True, encoding="utf-8")
