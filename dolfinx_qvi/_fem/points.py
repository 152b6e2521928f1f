"""Any points in any cells, with the geometry and the Lagrange functions there."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import geometry_element
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array


class Points:
    """Unlike those of a compiled form, they may differ from cell to cell.

    A *jet* holds a value, and then its derivative along each coordinate.

    Args:
        mesh: The mesh.
        cells: The local cell of each point.
        reference: Its place in the reference cell.
        facet: The local number of the facet that they all lie on, or else 0.
    """

    def __init__(self, mesh: Mesh, cells: Array, reference: Array, facet: int = 0) -> None:
        self.mesh, self.cells, self.reference, self.facet = mesh, cells, reference, facet
        self._tables: dict[Any, Array] = {}
        self._jets: dict[tuple[int, tuple[int, ...]], Array] = {}

    @cached_property
    def x(self) -> Array:
        """The coordinates, by point."""
        origin, offsets = self._nodes
        if self._is_affine:
            return origin + np.einsum("pt,ptx->px", self.reference, self.tangents)
        return origin + np.einsum("pn,pnx->px", self._shape_functions[0], offsets)

    @cached_property
    def tangents(self) -> Array:
        """The derivatives of x along the reference axes, by point."""
        offsets = self._nodes[1]
        if self._is_affine:
            return offsets[:, 1:]
        return self._shape_functions[1:].swapaxes(0, 1) @ offsets

    @cached_property
    def inverse(self) -> Array:
        """By point, the matrix that makes a gradient of derivatives along the reference axes."""
        return inverted(self.tangents)

    def basis(self, part: Part) -> Array:
        """The jet of each basis function of a component, by point."""
        table = self._table(part)
        slopes = self.inverse @ table[1:].swapaxes(0, 1)
        return np.concatenate([table[0][:, None], slopes], axis=1)

    def jet(self, f: fem.Function, part: Part) -> Array:
        """That of one component of a function, by point. It is kept, though f may change."""
        if (key := (id(f), part.path)) not in self._jets:
            jet = np.einsum("tpn,pn->pt", self._table(part), f.x.array[part.dofs(self.cells)])
            slopes = np.einsum("pxt,pt->px", self.inverse, jet[:, 1:])
            self._jets[key] = np.column_stack([jet[:, 0], slopes])
        return self._jets[key]

    def _table(self, part: Part) -> Array:
        if (element := part.element) not in self._tables:
            self._tables[element] = element.basix_element.tabulate(1, self.reference)[..., 0]
        return self._tables[element]

    @cached_property
    def _is_affine(self) -> bool:
        return geometry_element(self.mesh).dim == self.mesh.topology.dim + 1

    @cached_property
    def _shape_functions(self) -> Array:
        return geometry_element(self.mesh).tabulate(1, self.reference)[..., 0]

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """The first of each cell, and all as seen from there, which spares tiny cells rounding."""
        geometry = self.mesh.geometry
        nodes = cell_points(geometry).take(self.cells, axis=0)
        x = geometry.x.take(nodes, axis=0)[:, :, : geometry.dim]
        return x[:, 0], x - x[:, :1]


def inverted(tangents: Array) -> Array:
    """The right inverse of each matrix. LAPACK takes several times as long for such small ones."""
    rows, columns = tangents.shape[1:]
    if rows < columns:
        transposed = tangents.swapaxes(1, 2)
        return transposed @ inverted(tangents @ transposed)
    cofactors = _cofactors(tangents)
    return cofactors.swapaxes(1, 2) / _determinants(tangents, cofactors)[:, None, None]


def volumes(tangents: Array) -> Array:
    """What the rows of each matrix span."""
    if tangents.shape[1] < tangents.shape[2]:
        return np.sqrt(volumes(tangents @ tangents.swapaxes(1, 2)))
    return np.abs(_determinants(tangents, _cofactors(tangents)))


def _cofactors(matrices: Array) -> Array:
    if matrices.shape[1] == 1:
        return np.ones_like(matrices)
    if matrices.shape[1] == 2:
        return matrices[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])


def _determinants(matrices: Array, cofactors: Array) -> Array:
    return np.einsum("pi,pi->p", matrices[:, 0], cofactors[:, 0])
