"""Solves a block system whose diagonal blocks, but for the first, have solvers of their own."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._linear.block_sweep import BlockSweep, Nest, Richardson
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._linear.setup import FACTORIZATIONS
from dolfinx_qvi._petsc.actions import Actions
from dolfinx_qvi._petsc.context import Context, return_free_memory
from dolfinx_qvi._petsc.krylov import BEST_RTOL, create_ksp, failure
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._petsc.pcshell import make_shell
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.parallel import Array, count, length

_LARGE = 10**6  # Rows on one rank, from which the Krylov basis decides the peak of memory.
_BASIS = 50  # GMRES restarts beyond the iterations that even strong couplings need.


def is_large(comm: MPI.Comm, sizes: Sequence[int]) -> bool:
    """Whether memory matters more than a few iterations, for fields of these sizes."""
    return count(comm, sum(sizes) > _LARGE) > 0


class BlockSolver:
    """A MatNest, solved by GMRES with one sweep over its fields, or factorised whole.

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
        blocks: Nest,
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
        b = np.concatenate([field / scale for field, scale in zip(rhs, scales, strict=True)])
        x, rtol = np.zeros(sum(self._sizes)), max(rtol, BEST_RTOL)
        starts = np.cumsum(self._sizes)[:-1]
        with context.options.blamed(section), ExitStack() as cleanup:
            if direct:
                self._run(self._factorize(blocks, cleanup), b, x, rtol)
            else:
                self._iterate(blocks, chosen, b, x, rtol, cleanup, sweeps=sweeps and not chosen)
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
        blocks: Nest,
        chosen: Mapping[str, str],
        b: Array,
        x: Array,
        rtol: float,
        cleanup: ExitStack,
        *,
        sweeps: bool,
    ) -> None:
        """GMRES, preconditioned from the left because the rows have unrelated scales."""
        context, actions = self._context, Actions()
        cleanup.callback(actions.finish)
        sweep = BlockSweep(context, blocks, self._solvers, self._sizes)
        nest = self._of_actions(blocks, actions, cleanup)

        def prepared(kind: str) -> PETSc.KSP:
            ksp = self._ksp(nest, kind, "none", cleanup)
            if any("fieldsplit" in f"{name} {value}" for name, value in chosen.items()):
                self._split(ksp, sweep, actions)
            else:
                name = f"nested fields {', '.join(self._names)}: a multiplicative fieldsplit, fused"
                sides = sweep.after_the_matrix, sweep.before_the_matrix
                make_shell(ksp.getPC(), name, actions, sweep.apply, *sides)
            return ksp

        if sweeps:
            (ksp := prepared("python")).setPythonContext(Richardson(sweep, actions))
            ksp.setFromOptions()
            with suppress(StepFailure):
                self._run(ksp, b, x, rtol)
                return
        if is_large(context.comm, self._sizes):
            return_free_memory()
        (ksp := prepared("gmres")).setGMRESRestart(_BASIS)
        ksp.setFromOptions()
        ksp.setInitialGuessNonzero(count(context.comm, x.any()) > 0)
        self._run(ksp, b, x, rtol)

    def _run(self, ksp: PETSc.KSP, b: Array, x: Array, rtol: float) -> None:
        context, sizes = self._context, (len(b), PETSc.DETERMINE)
        if not context.options.chosen(self._section + "ksp_rtol"):
            ksp.setTolerances(rtol=rtol)
        vectors = [PETSc.Vec().createWithArray(a, sizes, comm=context.comm) for a in (b, x)]
        try:
            ksp.solve(*vectors)
        finally:
            for vector in vectors:
                vector.destroy()
        if ksp.getPC().getType() not in FACTORIZATIONS:
            context.meter.work.krylov_iterations += ksp.getIterationNumber()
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

    def _factorize(self, blocks: Nest, cleanup: ExitStack) -> PETSc.KSP:
        mats = {}
        for (i, j), block in blocks.items():
            matrix = block.assemble(self._context, self._sizes[i])
            cleanup.callback(matrix.release)
            mats[i, j] = matrix.mat
        nest = self._nest(mats, cleanup)
        whole = nest.convert("aij", PETSc.Mat())
        cleanup.callback(whole.destroy)
        ksp = self._ksp(nest, "preonly", "lu", cleanup)
        ksp.setOperators(nest, whole)
        with self._context.meter.phase("factorization"):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp

    def _of_actions(self, blocks: Nest, actions: Actions, cleanup: ExitStack) -> PETSc.Mat:
        """The nest, with blocks that are applied without being formed."""
        context, mats = self._context, {}
        for (i, j), block in blocks.items():
            function = partial(self._unless_zero, block) if j >= i > 0 else block
            mats[i, j] = actions.matrix(context, function, self._sizes[i], self._sizes[j])
            cleanup.callback(context.release, mats[i, j])
        return self._nest(mats, cleanup)

    def _split(self, ksp: PETSc.KSP, sweep: BlockSweep, actions: Actions) -> None:
        """The same sweep by PETSc, whose options can then replace its parts."""
        pc = ksp.getPC()
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.setFieldSplitIS(*zip(self._names, ksp.getOperators()[0].getNestISs()[0], strict=True))
        for i, sub in enumerate(pc.getFieldSplitSubKSP()):
            sub.getPC().setType("python")
            sub.getPC().setPythonContext(actions.add(partial(sweep.invert, i)))
