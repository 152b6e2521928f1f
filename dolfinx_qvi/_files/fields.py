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

    Args:
        path: The ``.xdmf`` file.
        result: Gives the fields "u", "state", "lower", "upper", "contact_set" and
            "contact_pressure". The parts of a mixed state are "state_0" and so on.
        names: Other names for them.
        overwrite: Replace existing files.
    """
    path, mesh = Path(path), result.u.function_space.mesh
    if path.suffix != ".xdmf":
        raise ValueError(f"{path} must end in .xdmf")
    for target in path.with_suffix(".h5"), path:
        refuse_existing(mesh.comm, target, overwrite)
    fields = []
    for name, f in _named(result):
        fields.append(_on_geometry(f))
        fields[-1].name = (names or {}).get(name, name)
    with drafts(mesh.comm, path) as folder:
        require_room(mesh.comm, folder, _bytes(mesh, fields))
        _write(folder / path.name, mesh, fields)
        with collective(mesh.comm):
            if mesh.comm.rank == 0:
                _merge_grids(folder / path.name)


def _bytes(mesh: Mesh, fields: list[fem.Function]) -> int:
    """About the size of the two files, in which every number has eight bytes."""
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    by_node = max(2, mesh.geometry.dim) + sum(3 ** len(f.ufl_shape) for f in fields)
    nodes = mesh.geometry.index_map().size_global
    return _HEADERS + 8 * (cells * mesh.geometry.dofmaps[0].shape[1] + nodes * by_node)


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
    for name, f in fields.items():
        if f is not None:
            yield from _parts(name, f)


def _parts(name: str, f: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    if not f.function_space.ufl_element().is_mixed:
        yield name, f
        return
    for i in range(f.function_space.num_sub_spaces):
        yield from _parts(f"{name}_{i}", f.sub(i).collapse())


def _on_geometry(f: fem.Function) -> fem.Function:
    mesh = f.function_space.mesh
    degree, element = mesh.ufl_domain().ufl_coordinate_element().degree, f.ufl_element()
    if element.family_name == "P" and element.degree == degree and not element.discontinuous:
        return f.copy()
    nodal = fem.Function(fem.functionspace(mesh, ("Lagrange", degree, f.ufl_shape)))
    nodal.interpolate(f)
    nodal.x.scatter_forward()
    return nodal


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
