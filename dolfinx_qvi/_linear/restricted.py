"""Solves with a matrix restricted to the free directions, and estimates the error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._linear.restriction import Restriction
from dolfinx_qvi._linear.setup import Setup, Strategy, build, users_choices
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Projector
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.krylov import BEST_RTOL, failure
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.storage import clear_zero_pivots
from dolfinx_qvi._runtime.parallel import Array, count, dot, length

# The energy norm misses errors in rows that are softer than others by the root of their ratio.
# Up to this ratio, rounding in the stiff rows hides no more than 1e-12 in the soft ones.
_MOST_CONTRAST = 1e8
# The residual of a weak preconditioner says little about the error, so it must fall this far.
_WEAK_RTOL = 1e-9
# The Euclidean norm makes this light of the rough error that a cycle leaves.
_ROUGH_SHARE = 0.03

_T = TypeVar("_T")


@dataclass(frozen=True)
class _Learnt:
    """What failures have shown about a matrix."""

    definite: bool = True
    needs_factorization: bool = False


class RestrictedSolver:
    """Solves Π(K + shift)Πx = Πb, where Π projects onto the free directions.

    Args:
        name: That of the equation, which is also the sub-prefix of its options.
        matrix: K. Its entries may change at any time before :meth:`restrict`.
        strategy: How to solve.
        masked: Whether any node can be other than free.

    Attributes:
        error: An estimate, in :meth:`norm`, of the error of the last solve.
    """

    def __init__(self, name: str, matrix: Matrix, strategy: Strategy, *, masked: bool) -> None:
        self.name, self.matrix, self.strategy = name, matrix, strategy
        self._masked = masked
        self.error = 0.0
        self._context: Context = matrix.context
        everything = Projector(np.ones(matrix.shape[0], dtype=bool))
        self._system = Restriction(matrix, -1, np.empty(0), everything)
        self._setup: Setup | None = None
        self._learnt, self._factorizes = _Learnt(), False
        self._is_tentative = False
        self._like = matrix  # The matrix whose multigrid hierarchy suits this one.

    @cached_property
    def operator(self) -> Matrix:
        """Π(K + shift)Π, with a little stiffness in the other directions."""
        return self.matrix.like() if self._masked else self.matrix

    @property
    def free(self) -> Projector:
        """Π."""
        return self._system.free

    @property
    def ksp(self) -> PETSc.KSP | None:
        """The KSP, once it has been used."""
        return self._setup.ksp if self._setup else None

    @property
    def direct(self) -> bool:
        """Whether the systems are factorised."""
        wanted = self.strategy.direct or self._factorizes or self._learnt.needs_factorization
        return wanted and not users_choices(self._context, self.name).iterative_pc

    @property
    def may_factorize(self) -> bool:
        """Whether the user has left the choice of a factorisation to us, or asked for one."""
        allowed = self.strategy.direct or self.strategy.may_switch
        return allowed and not users_choices(self._context, self.name).own_solver

    @property
    def has_energy(self) -> bool:
        """Whether xᵀKx is a norm that sees all rows, as far as is known."""
        least, most = self.matrix.extremes
        definite = self._learnt.definite and not self.matrix.has_constraints
        return definite and self.matrix.symmetric and most < _MOST_CONTRAST * least

    def insist_on_factorization(self, wanted: bool) -> None:
        """Factorise from now on, or return to the strategy."""
        before, self._factorizes = self.direct, wanted
        if self.direct != before:
            self._discard()

    @contextmanager
    def tentatively(self, *, may_switch: bool) -> Iterator[None]:
        """For systems that a caller would sooner change than have solved at any price.

        No failure outlasts the block or reaches into it. Unless it ``may_switch``, one is raised.
        """
        self._forget()
        self._is_tentative = not may_switch
        try:
            yield
        finally:
            self._is_tentative = False
            self._forget()

    def _forget(self) -> None:
        if self._learnt != _Learnt():
            self._learnt = _Learnt()
            self._discard()

    def restrict(self, free: Projector, shift: BlockDiagonal | None = None) -> None:
        """Choose the free directions, and springs to add. Does nothing if nothing has changed."""
        system = Restriction(self.matrix, self.matrix.version, self.matrix.fingerprint, free, shift)
        if not system.same_as(self._system):
            if self.operator is not self.matrix:
                system.write(self.operator, self._system)
            self._system = system

    def product(self, x: Array) -> Array:
        """That with K and any shift, in the rows that are tested, for an x in free directions."""
        if self.free.slant is None:
            return self.operator @ x
        return self.matrix @ x + (self._system.shift @ x if self._system.shift else 0.0)

    def norm(self, x: Array, product: Array | None = None) -> float:
        """The energy norm where there is one, else the Euclidean. ``product`` is Kx, if known."""
        comm = self._context.comm
        if not self.has_energy:
            return length(comm, x)
        return abs(dot(comm, x, self.matrix @ x if product is None else product)) ** 0.5

    def rough_norm(self, x: Array) -> float:
        """The :meth:`norm` of entries of these sizes with random signs."""
        weighted = x * self.matrix.diagonal if self.has_energy else x
        return abs(dot(self._context.comm, x, weighted)) ** 0.5

    def solve(self, b: Array, rtol: float, atol: float = 0.0) -> Array:
        """Reduce the error by ``rtol``, or to ``atol`` in :meth:`norm`."""
        return self.solve_tested(self.free.tests @ b, rtol, atol)

    def solve_tested(self, b: Array, rtol: float, atol: float = 0.0) -> Array:
        """The same for a right-hand side that already has the system's left factor."""
        x = self.free @ self._persistently(lambda setup: self._solve(setup, b, rtol, atol))
        self.error = self._estimate_error(self._ready(), b, x)
        return x

    def precondition(self, b: Array) -> Array:
        """One multigrid cycle or direct solve. A weaker preconditioner needs its KSP around it."""

        def apply(setup: Setup) -> Array:
            if setup.stands_alone:
                return self._through(setup.ksp.getPC().apply, b)
            return self._solve(setup, b, _WEAK_RTOL, 0.0)

        return self._persistently(apply)

    def solve_roughly(self, b: Array) -> Array:
        """A solution that has about the right size, at the least cost."""
        return self.free @ self.precondition(self.free.tests @ b)

    def estimate(self, residual: Array) -> float:
        """About the :meth:`norm` of the correction that this residual calls for."""
        return self.norm(self.solve_roughly(residual), residual)

    def transposed(self) -> "RestrictedSolver":
        """A solver for the transpose. Unless it is ``self``, :meth:`release` it."""
        if self._system.symmetric:
            return self
        matrix = Matrix(self._context, self.matrix.mat.transpose(PETSc.Mat()))
        solver = RestrictedSolver(self.name, matrix, self.strategy, masked=True)
        solver._learnt, solver._factorizes = self._learnt, self._factorizes
        solver._like = self.matrix
        solver.restrict(replace(self.free, is_transposed=True), self._system.shift)
        return solver

    def release(self) -> None:
        """Free what :meth:`transposed` made."""
        self._discard()
        self.operator.release()
        self.matrix.release()

    def _persistently(self, use: Callable[[Setup], _T]) -> _T:
        """After a failure, go from CG to GMRES to a factorisation, as far as the user allows."""
        known = self._learnt
        while True:
            try:
                return use(self._ready())
            except StepFailure:
                used_cg = self._setup is not None and self._setup.assumes_energy
                self._discard()
                clear_zero_pivots(self.operator.mat)
                if self._is_tentative:
                    raise
                if used_cg:
                    self._learnt = _Learnt(definite=False)
                elif self.may_factorize and not self.direct:
                    self._learnt = _Learnt(self._learnt.definite, needs_factorization=True)
                    self._context.notify(f"multigrid fails on the {self.name} system: factorising")
                else:
                    self._learnt = known  # The matrix was at fault, not the method.
                    raise

    def _ready(self) -> Setup:
        suits_cg = self.has_energy and self._system.symmetric
        if self._setup and self._setup.assumes_energy and not suits_cg:
            self._discard()
        if self._setup is None or self._setup.system is not self._system:
            with self._context.meter.phase("factorization" if self.direct else "multigrid"):
                self._setup = self._setup or build(
                    self.name,
                    self.operator,
                    self._system,
                    self.strategy,
                    like=self._like,
                    direct=self.direct,
                    energy=suits_cg,
                )
                self._setup.prepare(self._system)
        return self._setup

    def _through(self, call: Callable[[PETSc.Vec, PETSc.Vec], object], b: Array) -> Array:
        with self._context.options.blamed(f"{self.name}_"):
            try:
                return self.operator.through(call, b)
            except PETSc.Error:
                self._context.abandon(self.ksp)
                self._discard()
                raise

    def _solve(self, setup: Setup, b: Array, rtol: float, atol: float) -> Array:
        ksp = setup.ksp
        if not setup.optimal:
            rtol, atol = min(rtol, _WEAK_RTOL), 0.0
        elif ksp.getNormType() != PETSc.KSP.NormType.NATURAL:
            # With a slant, GMRES knows nothing of the energy that atol is measured in.
            if self.free.slant is not None and self.has_energy and atol and not setup.direct:
                first = self.norm(self._through(ksp.getPC().apply, b))
                rtol = max(rtol, min(atol / (first or atol), 1.0))
            rtol, atol = _ROUGH_SHARE * rtol, 0.0 if self.has_energy else _ROUGH_SHARE * atol
        if not setup.choices.fixed_rtol:
            ksp.setTolerances(rtol=max(rtol, BEST_RTOL), atol=atol)
        x = self._through(ksp.solve, b)
        if not setup.direct:
            self._context.meter.work.inner_krylov_iterations += ksp.getIterationNumber()
        if problem := failure(ksp, self.name):
            raise problem
        if count(self._context.comm, ~np.isfinite(x)):
            raise StepFailure("singular", f"the {self.name} system is singular")
        return x

    def _estimate_error(self, setup: Setup, b: Array, x: Array) -> float:
        norms = PETSc.KSP.NormType
        ours = norms.NATURAL if self.has_energy else norms.PRECONDITIONED
        if setup.optimal and setup.ksp.getNormType() == ours:
            return setup.ksp.getResidualNorm()
        if setup.direct and not setup.choices.own_solver:
            return 0.0
        comm, left = self._context.comm, b - self.operator @ x
        if setup.optimal:
            return self.estimate(left)
        size = self.norm(x)
        if size == 0:
            return np.inf if count(comm, b) else 0.0
        return size * length(comm, left) / length(comm, b)

    def _discard(self) -> None:
        if self._setup is not None:
            self._setup.release()
        self._setup = None
