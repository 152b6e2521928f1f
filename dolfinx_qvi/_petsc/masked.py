"""Solves with a matrix restricted to the free nodes, on a sparsity pattern that never changes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc import multigrid
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.krylov import create_ksp, failure
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.options import reading_options
from dolfinx_qvi._runtime.parallel import Array, count, dot, length, seeded

# Galerkin products with so small a diagonal on the masked rows see only the free nodes, and
# remain invertible.
_MASKED_DIAGONAL = 1e-8
_WORTH_PATCHING = 10_000  # Rows.
# Preconditioners whose preconditioned residual is a fair estimate of the error.
_OPTIMAL = {"mg", "gamg", "hypre", "ml", "lu", "cholesky", "redundant"}


@dataclass(frozen=True)
class Strategy:
    """How to solve the systems of one equation.

    Attributes:
        direct: Factorise instead of iterating.
        may_switch: Factorise after all if multigrid fails.
        hierarchy: The prolongators.
        split: For a mixed space without them, sets up a PCFIELDSPLIT.
    """

    direct: bool
    may_switch: bool
    hierarchy: multigrid.Hierarchy
    split: Callable[[PETSc.PC, str], None] | None = None


def _mask(matrix: Matrix, free: Array, diagonal: Array) -> None:
    keep = free.astype(float)
    matrix.lend(matrix.mat.diagonalScale, keep, keep)
    _set_diagonal(matrix, free, diagonal)


def _set_diagonal(matrix: Matrix, free: Array, diagonal: Array) -> None:
    diagonal = np.where(free, diagonal, _MASKED_DIAGONAL * np.abs(diagonal))
    diagonal[~free & (diagonal == 0)] = 1.0
    matrix.set_diagonal(diagonal)


class MaskedSolver:
    """Solves (χKχ + diag(shift)) x = χb, where χ marks the free nodes.

    Attributes:
        matrix: K. Set it before the first solve, and always to the same object.
        error: An estimate, in :meth:`norm`, of the error of the last solve.
    """

    matrix: Matrix

    def __init__(self, context: Context, name: str, strategy: Strategy, *, masked: bool) -> None:
        self.name = name
        self.strategy = strategy
        self._masked = masked
        self.free = np.ones(0, dtype=bool)
        self.shift: Array | None = None
        self.error = 0.0
        self.ksp: PETSc.KSP | None = None
        self.direct = strategy.direct
        self._context = context
        self._original: Matrix | None = None
        self._definite = True
        self._uses_cg = False
        self._masked_version = -1
        self._ready_version = -1
        self._levels: multigrid.Levels | None = None
        self._coarsened: tuple[int, Array] | None = None
        self._rtol_is_fixed = self._is_users = False

    @cached_property
    def operator(self) -> Matrix:
        """χKχ + diag(shift), with a small diagonal on the other rows."""
        return self.matrix.like() if self._masked else self.matrix

    def restrict(self, free: Array, shift: Array | None = None) -> None:
        """Choose the free nodes, and a diagonal to add. Does nothing if nothing has changed."""
        matrix, operator = self.matrix, self.operator
        if operator is matrix:
            self.free = free
            return
        same = np.array_equal(free, self.free) and shift is self.shift
        if self._masked_version == matrix.version and not count(self._context.comm, not same):
            return
        self.free, self.shift, self._masked_version = free, shift, matrix.version
        matrix.mat.copy(operator.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        _mask(operator, free, matrix.diagonal if shift is None else matrix.diagonal + shift)

    def norm(self, x: Array, product: Array | None = None) -> float:
        """The energy norm where there is one, else the Euclidean. ``product`` is Kx, if known."""
        comm = self._context.comm
        if not self._has_energy():
            return length(comm, x)
        return abs(dot(comm, x, self.matrix @ x if product is None else product)) ** 0.5

    def rough_norm(self, x: Array) -> float:
        """The :meth:`norm` of entries of these sizes with random signs."""
        weighted = x * self.matrix.diagonal if self._has_energy() else x
        return abs(dot(self._context.comm, x, weighted)) ** 0.5

    def solve(self, b: Array, rtol: float, atol: float = 0.0) -> Array:
        """Reduce the error by ``rtol``, or to ``atol`` in :meth:`norm`."""
        b = b * self.free
        while True:
            ksp = self._ready()
            self._set_tolerances(ksp, rtol, atol)
            x = self.operator.through(ksp.solve, b)
            if not self.direct:
                self._context.meter.work.inner_krylov_iterations += ksp.getIterationNumber()
            problem = failure(ksp, self.name)
            if problem is None:
                break
            if not self._try_another_way():
                raise problem
        x *= self.free
        self.error = self._estimate_error(ksp, b, x)
        return x

    def precondition(self, b: Array) -> Array:
        """One multigrid cycle, or a direct solve."""
        return self.operator.through(self._ready().getPC().apply, b)

    def estimate(self, residual: Array) -> float:
        """About the :meth:`norm` of the correction that this residual calls for."""
        residual = residual * self.free
        if self._ready().getPC().getType() in _OPTIMAL | {"fieldsplit"}:
            return self.norm(self.precondition(residual), residual)
        return self.norm(self.solve(residual, 0.1), residual)

    def transposed(self) -> "MaskedSolver":
        """A solver for the transpose. Unless it is ``self``, :meth:`release` it."""
        if self.matrix.symmetric:
            return self
        solver = MaskedSolver(self._context, self.name, self.strategy, masked=True)
        solver.matrix = Matrix(self._context, self.matrix.mat.transpose(PETSc.Mat()))
        solver.direct = self.direct
        solver._original = self.matrix
        solver.restrict(self.free, self.shift)
        return solver

    def release(self) -> None:
        """Free what :meth:`transposed` made."""
        self._discard()
        self.operator.release()
        self.matrix.release()

    def _has_energy(self) -> bool:
        return self._definite and self.matrix.symmetric

    def _ready(self) -> PETSc.KSP:
        if self._uses_cg and not self._has_energy():
            self._discard()
        if self.ksp is None or self._ready_version != self.operator.version:
            with self._context.meter.phase("factorization" if self.direct else "multigrid"):
                if self._levels:
                    self._update_levels(self._levels)
                self.ksp = self.ksp or self._create()
                self.ksp.setUp()
            self._ready_version = self.operator.version
        return self.ksp

    def _update_levels(self, levels: multigrid.Levels) -> None:
        """The products leave out the shift, so that a penalty path needs them only once."""
        matrix, free, shift = self.matrix, self.free, self.shift
        levels.unshift()
        if not self._patch_levels(levels):
            if shift is not None:
                _set_diagonal(self.operator, free, matrix.diagonal)
            levels.renew()
            if shift is not None:
                _set_diagonal(self.operator, free, matrix.diagonal + shift)
        self._coarsened = matrix.version, free
        if shift is not None:
            levels.shift(shift * free)

    def _patch_levels(self, levels: multigrid.Levels) -> bool:
        """Update the products if at most a few nodes have changed sides, and say whether so."""
        context, matrix = self._context, self.matrix
        if self._coarsened is None or self._coarsened[0] != matrix.version:
            return False
        was_free = self._coarsened[1]
        changed = was_free != self.free
        size, changes = matrix.mat.getSize()[0], count(context.comm, changed)
        if not changes:
            return True
        if changes >= size / 20 or size < _WORTH_PATCHING:
            return False
        probe = np.zeros(len(changed))
        probe[changed] = 1 + seeded(context.comm).random(np.count_nonzero(changed))
        near = np.flatnonzero(
            changed | (matrix @ probe != 0) | (matrix.transposed_times(probe) != 0)
        )
        numbers = (near + matrix.mat.getOwnershipRange()[0]).astype(PETSc.IntType)
        rows = context.own(PETSc.IS().createGeneral(numbers, comm=context.comm))
        new = Matrix(context, matrix.mat.createSubMatrix(rows, rows))
        old = Matrix(context, new.mat.copy())
        _mask(new, self.free[near], matrix.diagonal[near])
        _mask(old, was_free[near], matrix.diagonal[near])
        new.mat.axpy(-1.0, old.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        levels.patch(rows, new.mat)
        new.release()
        old.release()
        context.release(rows)
        return True

    def _create(self) -> PETSc.KSP:
        options, part = self._context.options, f"{self.name}_"
        self._rtol_is_fixed = options.chosen(part + "ksp_rtol")
        self._is_users = any(
            options.chosen(part + name) for name in ("ksp_type", "ksp_max_it", "pc_")
        )
        self._uses_cg = not self.direct and self._has_energy()
        if self.direct:
            ksp = create_ksp(self._context, part, self.operator.mat, "preonly", "lu")
        else:
            ksp = create_ksp(
                self._context, part, self.operator.mat, "cg" if self._uses_cg else "gmres", "mg"
            )
            if self._uses_cg and not options.chosen(part + "ksp_type"):
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        if not self.direct and not options.chosen(part + "pc_type"):
            self._add_multigrid(ksp.getPC(), part)
        with reading_options(ksp.getOptionsPrefix()):
            ksp.setFromOptions()
            if ksp.getPC().getType() == "mg" and not ksp.getPC().getMGLevels() > 1:
                self._add_multigrid(ksp.getPC(), part)
                ksp.setFromOptions()
            ksp.setUp()
        return ksp

    def _add_multigrid(self, pc: PETSc.PC, part: str) -> None:
        if self.strategy.split is not None:
            self.strategy.split(pc, part)
            return
        prolongators = self.strategy.hierarchy.prolongators(self._original or self.matrix, part)
        if prolongators:
            self._context.options.suggest(part, multigrid.CYCLE)
            self._levels = multigrid.Levels(self._context, pc, prolongators, self.operator.mat)
            self._coarsened = (self.matrix.version, self.free) if self.shift is None else None
        else:
            pc.setType("redundant")

    def _set_tolerances(self, ksp: PETSc.KSP, rtol: float, atol: float) -> None:
        if self._rtol_is_fixed:
            return
        if ksp.getPC().getType() not in _OPTIMAL:
            rtol, atol = min(rtol, 1e-9), 0.0
        elif ksp.getNormType() != PETSc.KSP.NormType.NATURAL:
            # The Euclidean norm makes light of the rough error that a cycle leaves.
            rtol, atol = 0.03 * rtol, 0.0 if self._has_energy() else 0.03 * atol
        ksp.setTolerances(rtol=max(rtol, 1e-13), atol=atol)

    def _estimate_error(self, ksp: PETSc.KSP, b: Array, x: Array) -> float:
        natural = ksp.getNormType() == PETSc.KSP.NormType.NATURAL
        measured = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        same_norm = natural if self._has_energy() else measured
        if same_norm and ksp.getPC().getType() in _OPTIMAL:
            return ksp.getResidualNorm()
        if self.direct and not self._is_users:
            return 0.0
        comm, left = self._context.comm, b - self.operator @ x
        if ksp.getPC().getType() in _OPTIMAL:
            return self.estimate(left)
        size = self.norm(x)
        if size == 0:
            return np.inf if count(comm, b) else 0.0
        return size * length(comm, left) / length(comm, b)

    def _try_another_way(self) -> bool:
        """After a failure, go from CG to GMRES to a factorisation, if the choice was ours."""
        used_cg = self._uses_cg
        self._discard()
        if self._is_users or self.direct:
            return False
        if used_cg:
            self._definite = False
            return True
        self.direct = self.strategy.may_switch
        return self.direct

    def _discard(self) -> None:
        if self.ksp is not None:
            self._context.release(self.ksp)
        if self._levels is not None:
            self._levels.release()
        self.ksp, self._levels, self._uses_cg = None, None, False
