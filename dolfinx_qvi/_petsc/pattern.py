"""One sparsity pattern for many matrices. PETSc's own duplicates would each copy it."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._runtime.parallel import Array


class Pattern:
    """That of a square matrix, from the compressed rows that this rank owns.

    Args:
        context: The solver's context.
        starts: Where each row begins in ``columns``, and where the last ends.
        columns: Local indices, ascending in each row. The owned ones come first.
        column_numbers: The global index of each local column.
    """

    def __init__(
        self, context: Context, starts: Array, columns: Array, column_numbers: Array
    ) -> None:
        self._comm, self._size = context.comm, len(starts) - 1
        remote = np.flatnonzero(columns >= self._size)
        remote_starts = np.searchsorted(remote, starts)
        targets = column_numbers[columns[remote]]
        order = np.lexsort([targets, np.searchsorted(starts, remote, side="right")])
        self._local = _indices(starts - remote_starts), _indices(np.delete(columns, remote))
        self._remote = _indices(remote_starts), _indices(targets[order])
        self._remote_places = remote[order]

    def zeros(self) -> tuple[PETSc.Mat, Callable[[Array], None]]:
        """A new matrix, and a function that sets its entries, given in the order of ``columns``."""
        near, far = np.zeros(len(self._local[1])), np.zeros(len(self._remote[1]))
        # PETSc renumbers the remote columns in place.
        local, remote = (*self._local, near), (*map(np.copy, self._remote), far)
        sizes = [(self._size, PETSc.DETERMINE)] * 2
        mat = PETSc.Mat().createAIJWithArrays(
            sizes, (local, remote) if self._comm.size > 1 else local, comm=self._comm
        )

        def fill(values: Array) -> None:
            mat.zeroEntries()  # Which tells PETSc and its parts of the change.
            values = values[: len(near) + len(far)]
            near[:] = np.delete(values, self._remote_places) if len(far) else values
            far[:] = values[self._remote_places]

        return mat, fill


def _indices(values: Array) -> Array:
    return values.astype(PETSc.IntType, copy=False)
