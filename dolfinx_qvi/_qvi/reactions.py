"""The total force of each Dirichlet condition."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.spaces import owned_size
from dolfinx_qvi._runtime.parallel import Array


class Reactions:
    """Those of some conditions on one space. A coefficient counts for the last that sets it."""

    def __init__(self, V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
        self._comm, self._bcs, self._whole = V.mesh.comm, bcs, Part.whole(V)
        self._width, owners = len(self._whole.entries), np.full(owned_size(V), -1, np.int32)
        for i, bc in enumerate(bcs):
            dofs, ghosts_start = bc.dof_indices()
            owners[dofs[:ghosts_start]] = i
        self._rows = np.flatnonzero(owners >= 0)
        entries = self._rows % self._width
        if V.ufl_element().is_mixed or V.ufl_element().is_symmetric:
            table = np.zeros(
                len(owners) + V.dofmap.index_map.num_ghosts * V.dofmap.index_map_bs, int
            )
            for part in self._whole.components():
                table[part.dofs()] = part.entries[0]
            entries = table[self._rows]
        self._slots = self._width * owners[self._rows] + entries

    def totals(self, forces: Array) -> dict[fem.DirichletBC, Array | None]:
        """From those on all coefficients. Collective.

        Each has the shape of the field that its condition holds, or is ``None`` if the field's
        coefficients are not values.
        """
        sums: Array = np.bincount(self._slots, forces[self._rows], self._width * len(self._bcs))
        sums = sums.astype(float).reshape(len(self._bcs), self._width)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        fields = map(self._field, self._bcs)
        return {
            bc: np.take(total, field.entries).reshape(field.shape) if field.is_lagrange else None
            for bc, field, total in zip(self._bcs, fields, sums, strict=True)
        }

    def _field(self, bc: fem.DirichletBC) -> Part:
        field = self._whole
        for i in bc.function_space.component():
            if field.element.is_mixed:
                field = field.parts[i]
        return field
