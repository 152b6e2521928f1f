"""The entries of a matrix that join one rank's rows to other ranks' columns."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.storage import csr_of
from dolfinx_qvi._runtime.parallel import Array

_NAME = "qvi_border"


class Border:
    """Those of a square matrix on several ranks, whose pattern stays as it is. Collective.

    What it needs is attached to the matrix, and is freed with it. So make one for each use.

    Attributes:
        rows: The row of each entry.
        values: A view of the entries.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        if mat.getAttr(_NAME) is None:
            _attach(mat)
        self.rows, self._columns, self.values, self._ghosts = mat.getAttr(_NAME)
        self._forest = mat.query(_NAME)

    def across(self, x: Array) -> Array:
        """For each entry, the value in its column of a vector of numbers or flags. Collective."""
        ghosts = np.empty(self._ghosts, x.dtype)
        unit = MPI.SIGNED_CHAR if x.itemsize == 1 else MPI.DOUBLE
        self._forest.bcastBegin(unit, x, ghosts, MPI.REPLACE)
        self._forest.bcastEnd(unit, x, ghosts, MPI.REPLACE)
        return ghosts[self._columns]

    def subtract(self, r: Array, x: Array) -> None:
        """Take these entries' share of the product with x off r. Collective."""
        with np.errstate(over="ignore", invalid="ignore"):
            np.subtract.at(r, self.rows, self.values * self.across(x))


def border_of(mat: PETSc.Mat) -> Border | None:
    """On one rank there is none."""
    return Border(mat) if mat.comm.size > 1 else None


def _attach(mat: PETSc.Mat) -> None:
    _, (starts, columns, values), ghosts = csr_of(mat)
    firsts = mat.getOwnershipRangesColumn()
    owners = np.searchsorted(firsts, ghosts, side="right") - 1
    remote = np.column_stack([owners, ghosts - firsts[owners]]).astype(PETSc.IntType)
    forest = PETSc.SF().create(mat.comm)
    forest.setGraph(len(starts) - 1, None, remote)
    mat.compose(_NAME, forest)
    forest.destroy()
    rows = np.searchsorted(starts, np.arange(starts[-1]), side="right") - 1
    mat.setAttr(_NAME, (rows, columns, values, len(ghosts)))
