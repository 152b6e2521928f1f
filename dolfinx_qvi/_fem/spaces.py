"""Function spaces and the arrays of their functions."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.versions import cell_points, coordinate_map, unwrapped
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import ROUNDING


def owned_size(V: fem.FunctionSpace) -> int:
    """The number of coefficients that this rank owns."""
    dofmap = unwrapped(V).dofmap  # The Python wrappers would take three times as long.
    return dofmap.index_map.size_local * dofmap.index_map_bs


def global_size(V: fem.FunctionSpace) -> int:
    """The number of coefficients on all ranks."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def global_numbers(index_map: IndexMap) -> Array:
    """The global number of each local entry, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def global_indices(V: fem.FunctionSpace) -> Array:
    """The global index of each local coefficient, ghosts included."""
    numbers, block = global_numbers(V.dofmap.index_map), V.dofmap.index_map_bs
    return numbers if block == 1 else (block * numbers[:, None] + np.arange(block)).ravel()


def owned(f: fem.Function) -> Array:
    """A view of the coefficients that this rank owns."""
    return f.x.array[: owned_size(f.function_space)]


def storage_of(f: fem.Function) -> int:
    """A number that a function shares with its parts by ``sub``, and with no other that lives."""
    return id(unwrapped(f.x))


def load(f: fem.Function, values: Array | float) -> None:
    """Set the owned coefficients and update the ghosts. Collective."""
    owned(f)[:] = values
    f.x.scatter_forward()


def function_like(f: fem.Function, values: Array | float, name: str) -> fem.Function:
    """A new function. A copy shares the MPI communicators that a fresh one would duplicate."""
    new = f.copy()
    new.name = name
    load(new, values)
    return new


def size_on(mesh: Mesh, V: fem.FunctionSpace) -> int:
    """The :func:`global_size` that the same element would have on another mesh. Collective."""
    size, topology = 0, mesh.topology
    for dim in range(topology.dim + 1):
        if each := len(V.dofmap.dof_layout.entity_dofs(dim, 0)):
            topology.create_entities(dim)
            size += each * topology.index_map(dim).size_global
    return size * V.dofmap.bs


def cell_count(mesh: Mesh) -> int:
    """The number of cells on all ranks."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def cell_sizes(mesh: Mesh, cells: Array | None = None) -> Array:
    """The diameters of some local cells, by default the owned ones."""
    return mesh.h(mesh.topology.dim, owned_cells(mesh) if cells is None else cells)


def owned_cell_count(mesh: Mesh) -> int:
    """The number of cells that this rank owns. They come before the ghosts."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def owned_cells(mesh: Mesh) -> Array:
    """The indices of the cells that this rank owns."""
    return np.arange(owned_cell_count(mesh), dtype=np.int32)


def input_numbers(mesh: Mesh) -> Array:
    """The place of each owned cell in the input of the mesh, which no partition changes.

    A submesh has had no input, and gives its global numbers instead.
    """
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        return mesh.topology.original_cell_index[: cells.size_local]
    except RuntimeError:
        return np.arange(*cells.local_range)


def cell_dofs(V: fem.FunctionSpace) -> Array:
    """The local coefficients of each cell, with blocks unrolled."""
    return Part.whole(V).dofs()


def coefficients_of(part: Part) -> Array:
    """The owned coefficients of a part, in order."""
    dofs = part.dofs()
    return np.flatnonzero(np.bincount(dofs.ravel())[: owned_size(part.V)])


def fields_of(V: fem.FunctionSpace) -> list[Array | slice]:
    """The owned coefficients of each part that may have its own units. A vector is one part."""
    if not V.ufl_element().is_mixed:
        return [slice(None)]
    return [coefficients_of(field) for field in Part.whole(V).fields()]


def position(V: fem.FunctionSpace, index: int) -> tuple[float, ...]:
    """The node of a local coefficient or, if it has none, the centre of one of its cells."""
    mesh = V.mesh
    for part in components(V):
        if len(places := np.flatnonzero(part.dofs() == index)):
            cell, local = divmod(places[0], len(part.local))
            centre = basix.geometry(mesh.basix_cell()).mean(axis=0)
            X = part.points[local] if part.is_lagrange else centre
            nodes = mesh.geometry.x[cell_points(mesh.geometry)[cell]]
            x = coordinate_map(mesh.geometry).push_forward(X[None], nodes)[0]
            return tuple(x[: mesh.geometry.dim].tolist())
    raise IndexError(f"no cell has the coefficient {index}")


def describe(V: fem.FunctionSpace, flags: Array) -> str | None:
    """How many of the owned coefficients are flagged, and where one is, if any. Collective."""
    total = count(V.mesh.comm, flags)
    return f"at {total} nodes, such as {first_point(V, flags)}" if total else None


def first_point(V: fem.FunctionSpace, flags: Array) -> str:
    """For a message, the place of one of the flagged ones. Collective."""
    points = V.mesh.comm.allreduce([position(V, int(flags.argmax()))] if flags.any() else [])
    size = np.abs(bounding_box(V.mesh)).max()
    return f"({', '.join(f'{c if abs(c) > ROUNDING * size else 0:.6g}' for c in points[0])})"


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether every coefficient is the value of one component at one point."""
    return Part.whole(V).is_lagrange


def is_linear_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether the space is scalar, continuous P1 or Q1."""
    element = V.ufl_element()
    return (
        not V.value_shape and is_lagrange(V) and element.degree == 1 and not element.discontinuous
    )


def same_layout(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether the coefficient arrays of the two spaces are interchangeable. Collective."""
    if V is W:
        return True
    if V.ufl_domain() != W.ufl_domain() or V.ufl_element() != W.ufl_element():
        return False
    same = owned_size(V) == owned_size(W) and np.array_equal(V.dofmap.list, W.dofmap.list)
    return not count(V.mesh.comm, not same)


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """The lowest and highest coordinates on all ranks."""
    axes = mesh.geometry.x.T  # One by one is several times quicker than all at once.
    highest = np.array([(-x.min(initial=np.inf), x.max(initial=-np.inf)) for x in axes]).T.copy()
    mesh.comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
    return -highest[0], highest[1]
