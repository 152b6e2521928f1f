"""The nodes of one Lagrange component: where they are, and which cells they lie in."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.spaces import describe, owned, owned_cell_count, owned_size, same_layout
from dolfinx_qvi._fem.versions import cell_points, interpolate_geometry
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import ROUNDING

_GRID = 2**12  # At the nodes of a cell and of its children, basis functions are such fractions.


def tabulate(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    """The basis functions at reference points, without rounding where they are simple fractions."""
    values = element.tabulate(0, points)[0, :, :, 0]
    exact = np.rint(values * _GRID) / _GRID
    return np.where(np.abs(values - exact) < ROUNDING, exact, values)


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element of the mesh's coordinates."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def bent(straight: Mesh, element: basix.finite_element.FiniteElement, x: Array) -> Mesh:
    """The mesh of the same cells, with these coordinates at the element's nodes in each."""
    mesh = interpolate_geometry(straight, fem.coordinate_element(element))
    mesh.geometry.x[cell_points(mesh.geometry), : x.shape[2]] = x
    return mesh


def summed(like: fem.Function, dofs: Array, values: Array) -> fem.Function:
    """The function whose owned coefficients are the sums of their values on all ranks."""
    total = like.copy()
    total.x.array[:] = np.bincount(dofs.ravel(), values.ravel(), len(total.x.array))
    total.x.scatter_reverse(la.InsertMode.add)
    return total


class Nodes:
    """All or some of the nodes of one component that this rank owns.

    Args:
        like: A function of the whole space.
        part: The component. By default the space, which is then scalar.
        marks: Chooses among the local coefficients, ghosts included.
        cells: The owned cells that count for a mean at a node. By default all that touch it.

    Attributes:
        rows: Their places among the owned coefficients.
    """

    def __init__(
        self,
        like: fem.Function,
        part: Part | None = None,
        marks: Array | None = None,
        cells: Array | None = None,
    ) -> None:
        self.like, self.V = like, like.function_space
        self.part, self.mesh = part or Part.whole(self.V), self.V.mesh
        self.marks, self._cells, self.size = marks, cells, owned_size(self.V)
        self.rows: Array | slice = slice(self.size)
        if self.part.path or marks is not None:
            chosen = np.zeros(len(like.x.array), bool)
            chosen[self.part.dofs()] = True
            self.rows = np.flatnonzero((chosen if marks is None else chosen & marks)[: self.size])
            self.size = len(self.rows)

    @property
    def are_all(self) -> bool:
        """Whether they stand for all coefficients of the space."""
        return isinstance(self.rows, slice)

    @property
    def corners(self) -> int:
        """The vertices of a cell, which come first among its nodes."""
        return len(basix.geometry(self.mesh.basix_cell()))

    def among(self, others: "Nodes") -> "Nodes":
        """Those that are in both sets, each of which was chosen by marks."""
        assert self.marks is not None and others.marks is not None
        return Nodes(self.like, self.part, self.marks & others.marks)

    def spread(self, values: Array, elsewhere: float = 0.0) -> Array:
        """From values at these nodes, an array of all owned coefficients."""
        if self.are_all:
            return values
        whole = np.full(owned_size(self.V), elsewhere)
        whole[self.rows] = values
        return whole

    def where(self, flags: Array) -> str | None:
        """How many of them are flagged, and where one is, if any. Collective."""
        return describe(self.V, self.spread(flags) > 0) if count(self.mesh.comm, flags) else None

    @cached_property
    def cells(self) -> Array | slice:
        """The owned cells around them, or around those of other ranks."""
        mine = slice(owned_cell_count(self.mesh))
        if self._cells is not None or self.marks is None:
            return mine if self._cells is None else self._cells
        return np.flatnonzero(self.marks[self.part.dofs(mine)].any(axis=1)).astype(np.int32)

    @cached_property
    def dofs(self) -> Array:
        """The component's local coefficients in each of those cells."""
        return self.part.dofs(self.cells)

    @cached_property
    def cells_by_node(self) -> Array:
        """How many of those cells each node has, on all ranks."""
        return self._sum(np.ones(self.dofs.shape))

    def mean(self, by_cell: Array) -> Array:
        """At each node, the mean of the values that its cells give it. Collective."""
        return self._sum(by_cell) / self.cells_by_node

    def places(self) -> tuple[Array, Array]:
        """For each node, one of its cells and its number in that cell."""
        dofs = self.part.dofs()
        return np.divmod(self.pick(np.arange(dofs.size).reshape(dofs.shape)), dofs.shape[1])

    def pick(self, by_cell: Array) -> Array:
        """From a value for each node of each local cell, any one for each of these nodes."""
        table = np.empty(len(self.like.x.array), by_cell.dtype)
        table[self.part.dofs()] = by_cell
        return table[: owned_size(self.V)][self.rows]

    def twins(self, other: Part) -> Array | slice:
        """The local coefficients at these nodes of a component of the same element. Collective."""
        if other.path == self.part.path and same_layout(self.V, other.V):
            return self.rows
        return self.pick(other.dofs())

    def coordinate(self, axis: int, *, by_cell: bool = False) -> Array:
        """One coordinate of each node, or of each node of each of the cells."""
        geometry = self.mesh.geometry
        x = geometry.x[:, axis]
        if by_cell:
            return x[cell_points(geometry)[self.cells]] @ self._weights.T
        points, local = self._in_geometry
        return (
            x[points] if local is None else np.einsum("ij,ij->i", x[points], self._weights[local])
        )

    def coordinates(self) -> Array:
        """All three, in the layout that DOLFINx gives a callable of x."""
        return np.array([self.coordinate(axis) for axis in range(3)])

    def _sum(self, by_cell: Array) -> Array:
        return owned(summed(self.like, self.dofs, by_cell))[self.rows]

    @cached_property
    def _weights(self) -> Array:
        return tabulate(geometry_element(self.mesh), self.part.points)

    @cached_property
    def _in_geometry(self) -> tuple[Array, Array | None]:
        """The geometry's point at each node, or else those of its cell and its number there."""
        points = cell_points(self.mesh.geometry)
        if (np.count_nonzero(self._weights, axis=1) == 1).all():
            same = self._weights.argmax(axis=1)
            in_order = np.array_equal(same, np.arange(len(same)))
            return self.pick(points[:, : len(same)] if in_order else points[:, same]), None
        cell, local = self.places()
        return points[cell], local.astype(np.int16)
