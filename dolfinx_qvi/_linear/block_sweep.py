"""The preconditioner of a block system: one Gauss-Seidel sweep over its fields."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._petsc.actions import Actions
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.pacing import HALVED
from dolfinx_qvi._runtime.parallel import Array, dot, length

_NO_PIVOT = 1e-8  # Block (0, 0) is the identity less a slope, and has no units.
_SWEEPS = 20  # A weak coupling gains about a digit a sweep, so more would mean that it is not weak.
# Sweeps leave a smooth error, which weighs this much less in H¹ than in the KSP's norm. A solve
# that is loose anyway gains nothing from that.
_SMOOTH, _LOOSE = 10, 1e-3

Nest = Mapping[tuple[int, int], Operator]


class BlockSweep:
    """Corrects each field in turn, by a diagonal for the first and one cycle for the others.

    This is a multiplicative PCFIELDSPLIT and the product with the matrix in one. Apart, the two
    would multiply twice by each block below the diagonal.
    """

    def __init__(
        self,
        context: Context,
        blocks: Nest,
        solvers: Sequence[RestrictedSolver],
        sizes: Sequence[int],
    ) -> None:
        self._context, self._starts, self._size = context, np.cumsum(sizes)[:-1], sum(sizes)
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

    def apply(self, b: Array) -> Array:
        """M⁻¹b."""
        self.corrections(None, np.split(b, self._starts), self._result)
        return np.negative(self._result, out=self._result)

    def after_the_matrix(self, x: Array) -> Array:
        """M⁻¹Ax."""
        self.corrections(x, None, self._result)
        return self._result

    def before_the_matrix(self, b: Array) -> Array:
        """AM⁻¹b."""
        fields, product = np.split(self.apply(b), self._starts), np.zeros(len(b))
        for (i, j), block in self._blocks.items():
            np.split(product, self._starts)[i] += block(fields[j])
        return product

    @cached_property
    def _result(self) -> Array:
        """Each of those three overwrites it."""
        return np.empty(self._size)

    def solve(self, b: Array, x: Array, rtol: float, show: Callable[[int, float], None]) -> bool:
        """Sweep from x = 0, and say whether that has solved it. If not, x is a start for GMRES.

        Algebraic multigrid is too slow alone, so then each sweep is mixed with the one before.
        """
        context, step, sizes = self._context, np.empty(len(x)), []
        geometric = all(solver.strategy.hierarchy.geometric for solver in self._solvers)
        wanted = _SMOOTH * rtol if rtol < _LOOSE and geometric else rtol
        mixing = None if geometric else _Anderson(context.comm)
        for k in range(_SWEEPS):
            self.corrections(x if k else None, np.split(b, self._starts), step)
            sizes.append(length(context.comm, step))
            show(k, sizes[-1])
            if k and not sizes[-1] < sizes[-2]:
                x[:] = 0.0
                return False
            x -= step
            if mixing:
                mixing.mix(x, step)
            # What is left is the sum of the steps to come, which shrink as the last two have.
            rate = max(a / before for before, a in pairwise(sizes[-3:])) if k else HALVED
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


class Richardson:
    """The context of a KSP of type python, which needs no Krylov basis. ``-ksp_view`` shows it."""

    def __init__(self, sweep: BlockSweep, actions: Actions) -> None:
        self._task: list[PETSc.KSP | PETSc.Vec] = []  # Only for the time of a solve.
        self._solve = actions.guarded(partial(self._sweep, sweep))

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._task, reasons = [ksp, x], PETSc.KSP.ConvergedReason
        is_solved, self._task = self._solve(b.array_r) == 1, []
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if is_solved else reasons.DIVERGED_MAX_IT)

    def _sweep(self, sweep: BlockSweep, b: Array) -> float:
        ksp, x = self._task

        def show(k: int, size: float) -> None:
            ksp.setIterationNumber(k + 1)
            ksp.setResidualNorm(size)
            ksp.monitor(k, size)

        return sweep.solve(b, x.array, ksp.getTolerances()[0], show)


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
