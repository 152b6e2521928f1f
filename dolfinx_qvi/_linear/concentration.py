"""Moves the coarse levels of multigrid onto fewer ranks, as GAMG does with its own."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context

# With fewer rows a rank waits for messages longer than it computes, and its Gauss-Seidel sweep,
# which stops at the rank's border, decays into Jacobi's.
ROWS_PER_RANK = 1000


def concentrated(context: Context, prolongators: Sequence[PETSc.Mat]) -> list[PETSc.Mat]:
    """The same prolongators, coarsest first, with each thin level merged over neighbouring ranks.

    The finest level stays as it is, and so does the numbering of all.
    """
    if not prolongators:
        return []
    comm, moved, rows = context.comm, [], prolongators[-1].getOwnershipRanges()
    for prolongator in reversed(prolongators):
        before = prolongator.getOwnershipRanges(), prolongator.getOwnershipRangesColumn()
        after = rows, (rows := _merged(before[1]))
        if np.array_equal(before, after):
            moved.append(prolongator)
            continue
        mine = [
            context.own(PETSc.IS().createStride(end - start, start, 1, comm))
            for start, end in (ranges[comm.rank : comm.rank + 2] for ranges in after)
        ]
        moved.append(context.own(prolongator.createSubMatrix(*mine)))
        context.release(*mine)
    return moved[::-1]


def _merged(ranges: np.ndarray) -> np.ndarray:
    """Ownership ranges in which the first of each few busy ranks has the rows of them all."""
    busy = np.flatnonzero(np.diff(ranges))
    wanted = max(1, ranges[-1] // ROWS_PER_RANK)
    keepers = busy[:: max(1, -(-len(busy) // wanted))]
    starts = np.append(ranges[keepers], ranges[-1])
    return starts[np.searchsorted(keepers, np.arange(len(ranges)))]
