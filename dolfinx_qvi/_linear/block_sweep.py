"""The preconditioner of a block system: one Gauss-Seidel sweep over its fields."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, dot, length

_NO_PIVOT = 1e-8  # Block (0, 0) is the identity less a slope, and has no units.
_SWEEPS = 20  # A weak coupling gains about a digit a sweep, so more would mean that it is not weak.
# Sweeps leave a smooth error, which weighs this much less in H¹ than in the KSP's norm. A solve
# that is loose anyway gains nothing from that.
_SMOOTH, _LOOSE = 10, 1e-3
_HALF = 0.5  # The rate assumed of the first sweep, which has none before it.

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
        solvers: Sequence[RestrictedSolver],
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

    def solve(self, b: Sequence[Array], x: Array, rtol: float) -> bool:
        """Sweep from x = 0, and say whether that has solved it. If not, x is a start for GMRES.

        Algebraic multigrid is too slow alone, so then each sweep is mixed with the one before.
        """
        context, step, sizes = self._context, np.empty(len(x)), []
        geometric = all(solver.strategy.hierarchy.geometric for solver in self._solvers)
        wanted = _SMOOTH * rtol if rtol < _LOOSE and geometric else rtol
        mixing = None if geometric else _Anderson(context.comm)
        for k in range(_SWEEPS):
            self.corrections(x if k else None, b, step)
            context.meter.work.krylov_iterations += 1
            sizes.append(length(context.comm, step))
            if k and not sizes[-1] < sizes[-2]:
                x[:] = 0.0
                return False
            x -= step
            if mixing:
                mixing.mix(x, step)
            # What is left is the sum of the steps to come, which shrink as the last two have.
            rate = max(a / before for before, a in pairwise(sizes[-3:])) if k else _HALF
            if sizes[-1] * rate / (1 - rate) <= wanted * sizes[0]:
                return True
        return False

    def corrections(self, x: Array | None, b: Sequence[Array] | None, out: Array) -> None:
        """Write M⁻¹(Ax − b), which the sweep would take off x. ``None`` stands for zero."""
        fields = {} if x is None else dict(enumerate(np.split(x, self._starts)))
        for i, correction in enumerate(np.split(out, self._starts)):
            np.negative(0.0 if b is None else b[i], out=correction)
            for (row, j), block in self._blocks.items():
                if row == i and j in fields:
                    correction += block(fields[j])
            correction[:] = self.invert(i, correction)
            if i < len(self._starts):
                fields[i] = fields.get(i, 0.0) - correction


class _Anderson:
    """Anderson's acceleration of depth one. It keeps two vectors, where GMRES would keep twenty."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._last: tuple[Array, Array] | None = None

    def mix(self, x: Array, step: Array) -> None:
        """Move x, which this step has led to, along the line to the last such x."""
        if self._last is None:
            self._last = x.copy(), step.copy()
            return
        before, change = self._last
        change -= step
        weight = -dot(self._comm, step, change) / (dot(self._comm, change, change) or np.inf)
        np.subtract(before, x, out=change)
        before[:] = x
        change *= weight
        x += change
        change[:] = step
