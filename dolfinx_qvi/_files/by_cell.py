"""A function of any space, as numbers for each cell that do not depend on the partition."""

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.spaces import cell_dofs, load, owned
from dolfinx_qvi._runtime.parallel import Array


class ByCell:
    """The coefficients of ``f`` in the basis of each reference cell.

    Those of its own array change their signs and their order with the numbers of the vertices.

    Attributes:
        function: A DG0 vector with an entry for each of them.
    """

    def __init__(self, f: fem.Function) -> None:
        self._f, V = f, f.function_space
        self._width = V.ufl_element().dim
        self.function = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (self._width,))))

    def pack(self) -> None:
        """Fill ``function`` from ``f``."""
        values = self._transformed(self._f.x.array[cell_dofs(self._f.function_space)], "Tt_apply")
        self.function.x.array[cell_dofs(self.function.function_space)] = values

    def unpacked(self, values: Array) -> Array:
        """The owned coefficients of ``f``, from those of ``function``. Collective."""
        load(self.function, values)
        by_cell = self.function.x.array[cell_dofs(self.function.function_space)]
        f = self._f.copy()
        f.x.array[cell_dofs(f.function_space)] = self._transformed(by_cell, "Tt_inv_apply")
        return owned(f)

    def _transformed(self, values: Array, method: str) -> Array:
        V = self._f.function_space
        for part in components(V):
            if part.element.is_quadrature:
                continue
            W = V
            for i in part.path:
                W = W.sub(i)
            if W.element.needs_dof_transformations:
                V.mesh.topology.create_entity_permutations()
                own = np.ascontiguousarray(values[:, part.local])
                getattr(W.element, method)(
                    own.ravel(), V.mesh.topology.get_cell_permutation_info(), 1
                )
                values[:, part.local] = own
        return values
