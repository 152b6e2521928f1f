"""The fields of a result, as one grid that ParaView opens."""

import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree

import dolfinx
from dolfinx import fem

from dolfinx_qvi._files.checkpoint import refuse_existing
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._solver.result import Result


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
    targets = path.with_suffix(".h5"), path
    for target in targets:
        refuse_existing(mesh.comm, target, overwrite)
    draft = path.with_name(f".{path.name}.partial") / path.name
    with collective(mesh.comm):
        draft.parent.mkdir(parents=True, exist_ok=True)
    with dolfinx.io.XDMFFile(mesh.comm, draft, "w") as file:
        file.write_mesh(mesh)
        for name, f in _named(result):
            nodal = _on_geometry(f)
            nodal.name = (names or {}).get(name, name)
            file.write_function(nodal)
    mesh.comm.Barrier()
    with collective(mesh.comm):
        if mesh.comm.rank == 0:
            _merge_grids(draft)
            for target in targets:
                (draft.parent / target.name).replace(target)
            shutil.rmtree(draft.parent)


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
