"""Solves a block system whose diagonal blocks, but for the first, have solvers of their own."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._petsc.context import Context, return_free_memory
from dolfinx_qvi._petsc.krylov import create_ksp, failure
from dolfinx_qvi._petsc.masked import MaskedSolver
from dolfinx_qvi._petsc.matrix import Action
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._petsc.options import reading_options
from dolfinx_qvi._runtime.parallel import Array, count, length

_LARGE = 10**6  # Rows on one rank.
_BASIS, _SWEEPS = 50, 12

Blocks = Mapping[tuple[int, int], Operator]


class BlockSolver:
    """A MatNest, solved by GMRES with a multiplicative PCFIELDSPLIT, or factorised whole.

    Each solve builds its own PETSc objects and frees them: that is cheap, and the Krylov
    basis is the largest thing that the solver ever holds.

    Args:
        context: The solver's context.
        part: The options sub-prefix.
        names: The names of the fields, for the options.
        blocks: Block (0, 0) and the off-diagonal blocks that are not zero.
        solvers: Those of the diagonal blocks 1, 2, ...
        sizes: The entries of each field that this rank owns.
    """

    def __init__(
        self,
        context: Context,
        part: str,
        names: Sequence[str],
        blocks: Blocks,
        solvers: Sequence[MaskedSolver],
        sizes: Sequence[int],
    ) -> None:
        self._context, self._part, self._names = context, part, names
        self._blocks, self._solvers, self._sizes = blocks, solvers, sizes
        self._large = count(context.comm, sum(sizes) > _LARGE) > 0

    def solve(self, rhs: Sequence[Array], scales: Sequence[float], rtol: float) -> list[Array]:
        """Solve, measuring the error of field i in units of ``scales[i]``."""
        context = self._context
        blocks = {
            (i, j): scales[j] / scales[i] * block for (i, j), block in self._blocks.items() if block
        }
        direct = all(solver.direct for solver in self._solvers) and all(
            block.has_entries for block in blocks.values()
        )
        values, solution = np.concatenate(rhs), np.zeros(sum(self._sizes))
        starts = np.cumsum(self._sizes)[:-1]
        for field, scale in zip(np.split(values, starts), scales, strict=True):
            field /= scale
        with ExitStack() as cleanup:
            ksp = (self._factorize if direct else self._split)(blocks, cleanup)
            if not context.options.chosen(self._part + "ksp_rtol"):
                ksp.setTolerances(rtol=max(rtol, 1e-13))
            sizes = (sum(self._sizes), PETSc.DETERMINE)
            b, x = (
                PETSc.Vec().createWithArray(a, sizes, comm=context.comm) for a in (values, solution)
            )
            cleanup.callback(b.destroy)
            cleanup.callback(x.destroy)
            if direct:
                ksp.solve(b, x)
            else:
                context.meter.work.krylov_iterations += self._iterate(ksp, b, x)
            problem = failure(ksp, "Newton")
        if problem is not None:
            raise problem
        if count(context.comm, ~np.isfinite(solution)):
            raise StepFailure("singular", "the Newton system is singular")
        fields = np.split(solution, starts)
        return [field * scale for field, scale in zip(fields, scales, strict=True)]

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

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Solve, and count the iterations. GMRES takes over from sweeps that are too slow."""
        if not self._starts_with_sweeps():
            ksp.solve(b, x)
            return ksp.getIterationNumber()
        rtol, max_it = ksp.rtol, ksp.max_it
        # Sweeps leave a smooth error, which weighs less in H¹ than in the KSP's norm.
        ksp.setTolerances(rtol=10 * rtol if rtol < 1e-3 else rtol, max_it=_SWEEPS)
        ksp.solve(b, x)
        spent = ksp.getIterationNumber()
        if ksp.is_converged:
            return spent
        self._context.weakly_coupled = False
        ksp.setInitialGuessNonzero(ksp.reason == ksp.ConvergedReason.DIVERGED_MAX_IT)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_BASIS)
        ksp.setTolerances(rtol=rtol, max_it=max_it)
        ksp.solve(b, x)
        return spent + ksp.getIterationNumber()

    def _starts_with_sweeps(self) -> bool:
        """Where the preconditioner alone converges fast, a large solve can spare the basis."""
        context, names = self._context, ("ksp_type", "ksp_rtol", "ksp_max_it", "ksp_gmres")
        configured = any(context.options.chosen(self._part + name) for name in names)
        return self._large and context.weakly_coupled and not configured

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
        ksp = create_ksp(self._context, self._part, mat, ksp_type, pc_type)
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
        with reading_options(ksp.getOptionsPrefix()), self._context.meter.phase("factorization"):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp

    def _split(self, blocks: Blocks, cleanup: ExitStack) -> PETSc.KSP:
        context, mats = self._context, {}
        if self._large:
            return_free_memory()
        if not any(context.options.chosen(self._part + name) for name in ("fieldsplit_", "pc_")):
            # Nests copy the index maps of assembled blocks, which only a user's PC would need.
            diagonal = enumerate((Operator.of(s.operator) for s in self._solvers), start=1)
            blocks = {**blocks, **{(i, i): block for i, block in diagonal}}
        for (i, j), block in blocks.items():
            action = Action()
            action.function = partial(self._unless_zero, block) if j >= i > 0 else block
            mats[i, j] = action.as_matrix(context, self._sizes[i], self._sizes[j])
            cleanup.callback(action.finish)
            cleanup.callback(context.release, mats[i, j])
        nest = self._nest(mats, cleanup)

        # Left preconditioning, because the rows' plain residuals have unrelated scales.
        method = "richardson" if self._starts_with_sweeps() else "gmres"
        ksp = self._ksp(nest, method, "fieldsplit", cleanup)
        ksp.setGMRESRestart(_BASIS)
        pc = ksp.getPC()
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.setFieldSplitIS(*zip(self._names, nest.getNestISs()[0], strict=True))
        pivots = blocks[0, 0].diagonal_terms(self._sizes[0])
        pivots[np.abs(pivots) < 1e-8] = 1.0
        cycles = [lambda b: b / pivots, *(solver.precondition for solver in self._solvers)]
        with reading_options(ksp.getOptionsPrefix()):
            for sub, cycle in zip(pc.getFieldSplitSubKSP(), cycles, strict=True):
                action = Action()
                action.function = cycle
                cleanup.callback(action.finish)
                sub.getPC().setType("python")
                sub.getPC().setPythonContext(action)
            ksp.setFromOptions()
            ksp.setUp()
        return ksp
