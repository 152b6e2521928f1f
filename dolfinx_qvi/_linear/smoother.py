"""The smoother of one level of a PCMG: Gauss-Seidel forwards on the way down, backwards up."""

import ctypes
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.border import Border
from dolfinx_qvi._petsc.storage import csr_of
from dolfinx_qvi._petsc.versions import call_petsc
from dolfinx_qvi._runtime.parallel import Array


class Smoother:
    """Does less work than PETSc's SOR, as smoother.c explains. Ranks sweep side by side.

    The PCMG keeps it alive, so it holds no PETSc object: Python could never free such a cycle.

    Args:
        native: The compiled loops.
        pc: The PCMG.
        level: The level, from the coarsest up.
        mat: Its operator.
        sweeps: Those in each direction.
    """

    def __init__(
        self, native: Routines, pc: PETSc.PC, level: int, mat: PETSc.Mat, sweeps: int
    ) -> None:
        self._sweeps, self._symmetric, size = sweeps, False, mat.getLocalSize()[0]
        self._residual = np.empty(size)
        matrix = csr_of(mat).own, size, np.empty(size, PETSc.IntType), np.empty(size)
        self._find_pivots = native.partial("find_pivots", *matrix)
        self._forward = native.partial("sweep_forward", *matrix, self._residual)
        self._backward = native.partial("sweep_backward", *matrix)
        vector = PETSc.Vec().createWithArray(self._residual, mat.getSizes()[0], comm=mat.comm)
        pc.setMGR(level, vector)
        vector.destroy()
        handles = ctypes.c_void_p(pc.handle), ctypes.c_void_p(mat.handle)
        number = np.ctypeslib.as_ctypes_type(PETSc.IntType)(level)
        keep = native.library.keep_residual
        call_petsc("PCMGSetResidual", handles[0], number, keep, handles[1])
        for ksp, sweep in (
            (pc.getMGSmootherUp(level), self._up),
            (pc.getMGSmootherDown(level), self._down),
        ):
            ksp.setOperators(mat)
            ksp.setType("python")
            ksp.setPythonContext(GaussSeidel(sweep, shared=mat.comm.size > 1))
            ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)  # Unused, but NONE is refused.
            ksp.getPC().setType("none")

    def renew(self, rows: Array | None, *, symmetric: bool) -> bool:
        """Take in these rows of the operator, or all. Say whether their diagonal has no zero."""
        self._symmetric = symmetric
        return self._find_pivots(rows)

    def _down(self, border: Border | None, b: Array, x: Array) -> None:
        """Smooth from zero, and leave the residual where the cycle restricts it from."""
        r = self._residual
        for sweep in range(self._sweeps):
            step = np.empty(len(x)) if sweep else x
            self._forward(self._symmetric, r if sweep else b, step)
            if border:
                border.subtract(r, step)
            if sweep:
                with np.errstate(over="ignore", invalid="ignore"):
                    x += step

    def _up(self, border: Border | None, b: Array, x: Array) -> None:
        r = self._residual
        for _ in range(self._sweeps):
            if border:
                r[:] = b
                border.subtract(r, x)
            self._backward(r if border else b, x)


class GaussSeidel:
    """The context of a KSP of type python, which ``-ksp_view`` shows by this name."""

    def __init__(self, sweep: Callable[[Border | None, Array, Array], None], shared: bool) -> None:
        self._sweep, self._shared = sweep, shared

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        border = Border(ksp.getOperators()[0]) if self._shared else None
        self._sweep(border, b.array_r, x.array)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
