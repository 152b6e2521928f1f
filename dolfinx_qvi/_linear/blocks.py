"""Solves a block system whose diagonal blocks, but for the first, have solvers of their own."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._linear.block_sweep import Blocks, BlockSweep
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._linear.setup import FACTORIZATIONS
from dolfinx_qvi._petsc.actions import Actions
from dolfinx_qvi._petsc.context import Context, return_free_memory
from dolfinx_qvi._petsc.krylov import BEST_RTOL, create_ksp, failure
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.parallel import Array, count, length

_LARGE = 10**6  # Rows on one rank, from which the Krylov basis decides the peak of memory.
_BASIS = 50  # GMRES restarts beyond the iterations that even strong couplings need.


def is_large(comm: MPI.Comm, sizes: Sequence[int]) -> bool:
    """Whether memory matters more than a few iterations, for fields of these sizes."""
    return count(comm, sum(sizes) > _LARGE) > 0


class BlockSolver:
    """A MatNest, solved by GMRES with a multiplicative PCFIELDSPLIT, or factorised whole.

    Each solve builds its own PETSc objects and frees them: that is cheap, and the Krylov
    basis is the largest thing that the solver ever holds.

    Args:
        context: The solver's context.
        section: The sub-prefix of its options.
        names: The names of the fields, for the options.
        blocks: Block (0, 0) and the off-diagonal blocks that are not zero.
        solvers: Those of the diagonal blocks 1, 2, ...
        sizes: The entries of each field that this rank owns.
    """

    def __init__(
        self,
        context: Context,
        section: str,
        names: Sequence[str],
        blocks: Blocks,
        solvers: Sequence[RestrictedSolver],
        sizes: Sequence[int],
    ) -> None:
        self._context, self._section, self._names = context, section, names
        self._blocks, self._solvers, self._sizes = blocks, solvers, sizes

    @signals.held()
    def solve(
        self, rhs: Sequence[Array], scales: Sequence[float], rtol: float, *, sweeps: bool = False
    ) -> list[Array]:
        """Solve, measuring the error of field i in units of ``scales[i]``.

        With ``sweeps``, the preconditioner is first tried alone, which needs no Krylov basis.
        """
        context, section = self._context, self._section
        chosen = {
            key.removeprefix(section): v for key, v in context.options.chosen(section).items()
        }
        blocks = {
            (i, j): scales[j] / scales[i] * block for (i, j), block in self._blocks.items() if block
        }
        pc_type = chosen.get("pc_type")
        direct = all(block.has_entries for block in blocks.values()) and (
            pc_type in FACTORIZATIONS if pc_type else all(s.direct for s in self._solvers)
        )
        b = [field if s == 1 else field / s for field, s in zip(rhs, scales, strict=True)]
        x, rtol = np.zeros(sum(self._sizes)), max(rtol, BEST_RTOL)
        starts = np.cumsum(self._sizes)[:-1]
        with context.options.blamed(section), ExitStack() as cleanup:
            if direct:
                self._run(self._factorize(blocks, cleanup), np.concatenate(b), x, rtol, cleanup)
            else:
                sweep = BlockSweep(context, blocks, self._solvers, self._sizes)
                if not (sweeps and not chosen and sweep.solve(b, x, rtol)):
                    self._iterate(sweep, blocks if chosen else None, b, x, rtol, cleanup)
        if count(context.comm, ~np.isfinite(x)):
            raise StepFailure("singular", "the Newton system is singular")
        return [field * scale for field, scale in zip(np.split(x, starts), scales, strict=True)]

    def error(
        self, rhs: Sequence[Array], fields: Sequence[Array], scales: Sequence[float]
    ) -> float:
        """The largest relative correction that a row calls for, whatever the KSP has reported."""
        worst = 0.0
        for i, (b, scale) in enumerate(zip(rhs, scales, strict=True)):
            left = b - sum(
                op(fields[j]) for (row, j), op in self._blocks.items() if row == i and op
            )
            if i:
                solver = self._solvers[i - 1]
                left = solver.solve_roughly(left - solver.operator @ fields[i])
            comm = self._context.comm
            worst = max(worst, length(comm, left) / max(scale, length(comm, fields[i])))
        return worst

    def magnitudes(self, rhs: Sequence[Array]) -> list[float]:
        """The size that each field could have, from preconditioner sweeps in which nothing cancels.

        The second sweep finds a field that is fed only by the ones after it.
        """
        fields = [np.zeros(size) for size in self._sizes]
        cycles = [lambda b: b, *(solver.precondition for solver in self._solvers)]
        for _ in range(2):
            for i, cycle in enumerate(cycles):
                others = (op(fields[j]) for (row, j), op in self._blocks.items() if row == i != j)
                fields[i] = cycle(sum(map(np.abs, others), np.abs(rhs[i])))
        return [length(self._context.comm, field) or 1.0 for field in fields]

    def _iterate(
        self,
        sweep: BlockSweep,
        blocks: Blocks | None,
        rhs: Sequence[Array],
        x: Array,
        rtol: float,
        cleanup: ExitStack,
    ) -> None:
        """GMRES, preconditioned from the left because the rows have unrelated scales.

        Given the ``blocks``, it is built from the objects that PETSc's options can configure.
        """
        context, actions = self._context, Actions()
        cleanup.callback(actions.finish)
        if is_large(context.comm, self._sizes):
            return_free_memory()
        b = np.concatenate(rhs)
        if blocks is None:
            ksp = self._fuse(sweep, actions, cleanup)
            sweep.corrections(None, rhs, b)
            np.negative(b, out=b)
        else:
            ksp = self._split(sweep, blocks, actions, cleanup)
        ksp.setInitialGuessNonzero(count(context.comm, x.any()) > 0)
        try:
            self._run(ksp, b, x, rtol, cleanup)
        finally:
            context.meter.work.krylov_iterations += ksp.getIterationNumber()

    def _run(self, ksp: PETSc.KSP, b: Array, x: Array, rtol: float, cleanup: ExitStack) -> None:
        context, sizes = self._context, (len(b), PETSc.DETERMINE)
        if not context.options.chosen(self._section + "ksp_rtol"):
            ksp.setTolerances(rtol=rtol)
        vectors = [PETSc.Vec().createWithArray(a, sizes, comm=context.comm) for a in (b, x)]
        for vector in vectors:
            cleanup.callback(vector.destroy)
        ksp.solve(*vectors)
        if problem := failure(ksp, "Newton"):
            raise problem

    def _unless_zero(self, block: Operator, x: Array) -> Array | float:
        """A multiplicative split also multiplies by the fields that it has not reached yet."""
        return block(x) if count(self._context.comm, x.any()) else 0.0

    def _nest(self, mats: Mapping[tuple[int, int], PETSc.Mat], cleanup: ExitStack) -> PETSc.Mat:
        diagonal = {(i, i): s.operator.mat for i, s in enumerate(self._solvers, start=1)}
        fields = range(len(self._sizes))
        rows = [[{**diagonal, **mats}.get((i, j)) for j in fields] for i in fields]
        nest = PETSc.Mat().createNest(rows, comm=self._context.comm)
        cleanup.callback(nest.destroy)
        return nest

    def _ksp(self, mat: PETSc.Mat, ksp_type: str, pc_type: str, cleanup: ExitStack) -> PETSc.KSP:
        ksp = create_ksp(self._context, self._section, mat, ksp_type, pc_type)
        cleanup.callback(self._context.release, ksp)
        return ksp

    def _factorize(self, blocks: Blocks, cleanup: ExitStack) -> PETSc.KSP:
        mats = {}
        for (i, j), block in blocks.items():
            matrix = block.assemble(self._context, self._sizes[i])
            cleanup.callback(matrix.release)
            mats[i, j] = matrix.mat
        whole = self._nest(mats, cleanup).convert("aij", PETSc.Mat())
        cleanup.callback(whole.destroy)
        ksp = self._ksp(whole, "preonly", "lu", cleanup)
        with self._context.meter.phase("factorization"):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp

    def _fuse(self, sweep: BlockSweep, actions: Actions, cleanup: ExitStack) -> PETSc.KSP:
        def preconditioned(x: Array) -> Array:
            sweep.corrections(x, None, result)
            return result

        result = np.empty(size := sum(self._sizes))
        mat = actions.matrix(self._context, preconditioned, size, size)
        cleanup.callback(self._context.release, mat)
        ksp = self._ksp(mat, "gmres", "none", cleanup)
        ksp.setGMRESRestart(_BASIS)
        return ksp

    def _split(
        self, sweep: BlockSweep, blocks: Blocks, actions: Actions, cleanup: ExitStack
    ) -> PETSc.KSP:
        context, mats = self._context, {}
        for (i, j), block in blocks.items():
            function = partial(self._unless_zero, block) if j >= i > 0 else block
            mats[i, j] = actions.matrix(context, function, self._sizes[i], self._sizes[j])
            cleanup.callback(context.release, mats[i, j])
        nest = self._nest(mats, cleanup)
        ksp = self._ksp(nest, "gmres", "fieldsplit", cleanup)
        ksp.setGMRESRestart(_BASIS)
        pc = ksp.getPC()
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.setFieldSplitIS(*zip(self._names, nest.getNestISs()[0], strict=True))
        for i, sub in enumerate(pc.getFieldSplitSubKSP()):
            sub.getPC().setType("python")
            sub.getPC().setPythonContext(actions.add(partial(sweep.invert, i)))
        ksp.setFromOptions()
        ksp.setUp()
        return ksp
