"""The preconditioner of a block system: one Gauss-Seidel sweep over its fields."""

from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.masked import MaskedSolver
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array

_NO_PIVOT = 1e-8  # Block (0, 0) is the identity less a slope, and has no units.

Blocks = Mapping[tuple[int, int], Operator]


class BlockSweep:
    """Corrects each field in turn, by a diagonal for the first and one cycle for the others.

    This is a multiplicative PCFIELDSPLIT and the product with the matrix in one. Apart, the two
    would multiply twice by each block below the diagonal.
    """

    def __init__(
        self,
        context: Context,
        blocks: Blocks,
        solvers: Sequence[MaskedSolver],
        sizes: Sequence[int],
    ) -> None:
        self._context, self._starts = context, np.cumsum(sizes)[:-1]
        diagonal = {(i, i): Operator.of(s.operator) for i, s in enumerate(solvers, start=1)}
        self._blocks = {**blocks, **diagonal}
        pivots = blocks[0, 0].diagonal_terms()
        self._pivots = np.where(np.abs(pivots) < _NO_PIVOT, 1.0, pivots)
        self._solvers = solvers

    def invert(self, i: int, b: Array) -> Array:
        """The approximate inverse of diagonal block i."""
        if i:
            return self._solvers[i - 1].precondition(b)
        self._context.meter.heed()
        return b / self._pivots

    def corrections(self, x: Array | None, b: Array | None, out: Array) -> None:
        """Write M⁻¹(Ax − b), which the sweep would take off x. ``None`` stands for zero."""
        fields = {} if x is None else dict(enumerate(np.split(x, self._starts)))
        for i, correction in enumerate(np.split(out, self._starts)):
            correction[:] = 0.0 if b is None else -np.split(b, self._starts)[i]
            for (row, j), block in self._blocks.items():
                if row == i and j in fields:
                    correction += block(fields[j])
            correction[:] = self.invert(i, correction)
            if i < len(self._starts):
                fields[i] = fields.get(i, 0.0) - correction
