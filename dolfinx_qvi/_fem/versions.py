"""All that differs between the versions of DOLFINx, FFCx and UFL that the package supports."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import basix
import basix.ufl
import dolfinx
import ffcx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Geometry, Mesh

from dolfinx_qvi._environment import release
from dolfinx_qvi._runtime.parallel import Array

_IS_0_10 = not hasattr(Geometry, "dofmaps")
_NEWEST_TESTED = 0, 11  # Of DOLFINx and of FFCx, whose patch releases only mend faults.

ANY_NUMBER_OF_CELLS = np.iinfo(np.int32).max if _IS_0_10 else None
"""As the limit of the cells at a facet, for networks and sheets that branch."""


def untested() -> str | None:
    """Says which library is too new for its internals to be relied on, if any."""
    for name, package in ("DOLFINx", dolfinx), ("FFCx", ffcx):
        if _is_newer(package.__version__):
            newest = ".".join(map(str, _NEWEST_TESTED))
            return f"{name} {package.__version__} is newer than {newest}, the last that was tested"
    return None


def knows_meshes() -> bool:
    """Whether a mesh may be put together from DOLFINx's internals."""
    return not _is_newer(dolfinx.__version__)


@cache
def _is_newer(version: str) -> bool:
    return release(version) > _NEWEST_TESTED


def cell_points(geometry: Geometry) -> Array:
    """The rows of ``geometry.x`` that each local cell has."""
    return geometry.dofmap if _IS_0_10 else geometry.dofmaps[0]


def coordinate_map(geometry: Geometry) -> fem.CoordinateElement:
    """The map from the reference cell."""
    return geometry.cmap if _IS_0_10 else geometry.cmaps[0]


def is_real(element: Any) -> bool:
    """Whether this is the element of one constant over the whole mesh, which 0.10 lacks."""
    return not _IS_0_10 and element.is_real


def is_simplicial(mesh: Mesh) -> bool:
    """UFL's ``is_simplex`` was a method, which is true as a value, and is now a property."""
    return len(basix.topology(mesh.basix_cell())[0]) == mesh.topology.dim + 1


def unwrapped(value: Any) -> Any:
    """The C++ object, for comparisons. DOLFINx hands out some objects bare, and some wrapped."""
    return getattr(value, "_cpp_object", value)


def with_geometry(
    comm: Any, topology: Any, element: Any, layout: tuple[Any, Array], x: Array, inputs: Array
) -> Mesh:
    """A mesh of a finished topology. This relies on DOLFINx's internals.

    Args:
        comm: Its ranks.
        topology: Its topology.
        element: The coordinate element, as UFL's.
        layout: The index map of the points, and those of each cell.
        x: Their coordinates.
        inputs: Their numbers in the input.
    """
    cmap = fem.coordinate_element(element.basix_element)
    x = np.ascontiguousarray(x[:, : element.reference_value_size])
    geometry = dolfinx.mesh.create_geometry(
        *layout, unwrapped(cmap) if _IS_0_10 else cmap, x, inputs
    )
    mesh = dolfinx.cpp.mesh.Mesh_float64(comm, unwrapped(topology), unwrapped(geometry))
    return Mesh(mesh, ufl.Mesh(element))


def interpolate_geometry(mesh: Mesh, cmap: fem.CoordinateElement) -> Mesh:
    """The mesh of the same topology, with this coordinate element."""
    if not _IS_0_10:
        return fem.interpolate_geometry(mesh, cmap)
    variant, shape = basix.LagrangeVariant(cmap.variant), (mesh.geometry.dim,)
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), cmap.degree, variant, shape=shape)
    V = fem.functionspace(mesh, element)
    points, x = V.dofmap.index_map, V.tabulate_dof_coordinates()
    inputs = points.local_to_global(np.arange(len(x), dtype=np.int32))
    return with_geometry(mesh.comm, mesh.topology, element, (points, V.dofmap.list), x, inputs)


def c_formatter() -> tuple[Any, dict[str, dict[str, str]]]:
    """FFCx's class whose call writes a syntax tree as C, and its names of C's functions."""
    if find_spec("ffcx.codegeneration.C.formatter"):
        module = import_module("ffcx.codegeneration.C.formatter")
        return module.Formatter, module.math_table
    module = import_module("ffcx.codegeneration.C.c_implementation")
    calls = {"__call__": module.CFormatter.c_format, "c_format": lambda self, node: self(node)}
    return type("Formatter", (module.CFormatter,), calls), module.math_table
