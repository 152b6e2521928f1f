"""The linear obstacle problem by PETSc's SNES VI."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._maps.active_set import ActiveSet, Complementarity
from dolfinx_qvi._petsc.krylov import factorization_options, reason_name
from dolfinx_qvi._petsc.options import reading_options
from dolfinx_qvi._runtime.parallel import Array, largest, length

_PART = "obstacle_vi_"


class SnesVI(ActiveSet):
    """SNES VI, between the penalty path and an active-set step that checks its answer.

    The check means that no option can make a wrong answer pass, and that both back ends decide
    alike which nodes are active.
    """

    def solve(self, lcp: Complementarity, guessed: bool, reduction: float, floor: float) -> None:
        self.start(lcp, guessed)
        # SNES VI compares with the bounds absolutely, so it gets a problem without units.
        unit = largest(lcp.comm, np.abs(lcp.d))
        if lcp.size() > 100 * floor:
            with ExitStack() as cleanup:
                lcp.move_to(unit * self._run(lcp, unit, reduction, cleanup))
            lcp.side = lcp.box.side(lcp.relaxed())
        super().solve(lcp, True, reduction, floor)

    def _run(
        self, lcp: Complementarity, unit: float, reduction: float, cleanup: ExitStack
    ) -> Array:
        matrix, context = lcp.linear.matrix, lcp.linear.matrix.context
        stiffness = largest(lcp.comm, np.abs(matrix.diagonal))
        free = (~lcp.fixed).astype(float)
        jacobian = matrix.like()
        cleanup.callback(jacobian.release)
        matrix.mat.copy(jacobian.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        jacobian.lend(jacobian.mat.diagonalScale, free / stiffness, free)
        jacobian.set_diagonal(np.where(lcp.fixed, 1.0, matrix.diagonal / stiffness))

        def vector(values: Array) -> PETSc.Vec:
            vec = jacobian.mat.createVecRight()
            cleanup.callback(vec.destroy)
            vec.array_w[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
            return vec

        x, load = vector(lcp.d / unit), vector(free * lcp.r0 / (unit * stiffness))
        snes = PETSc.SNES().create(context.comm)
        cleanup.callback(snes.destroy)
        snes.setOptionsPrefix(context.options.prefix + _PART)
        snes.setType("vinewtonrsls")
        snes.setFunction(lambda _, d, r: jacobian.mat.multAdd(d, load, r), vector(free))
        snes.setJacobian(lambda *_: None, jacobian.mat)
        snes.setVariableBounds(vector(lcp.box.lower / unit), vector(lcp.box.upper / unit))
        scale = length(lcp.comm, jacobian @ (lcp.d / unit)) + length(lcp.comm, load.array_r)
        snes.setTolerances(rtol=0, atol=max(1e-4 * reduction, 1e-12) * scale, stol=1e-12, max_it=50)
        defaults = {"snes_linesearch_type": "basic", "snes_vi_zero_tolerance": 1e-14}
        if lcp.linear.direct:
            defaults |= {
                "ksp_type": "preonly",
                **factorization_options(context, _PART, jacobian.mat),
            }
        else:
            defaults |= {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-4}
        context.options.suggest(_PART, defaults)
        with reading_options(snes.getOptionsPrefix()):
            snes.setFromOptions()
        if not snes.getType().startswith("vi"):
            raise ValueError(
                f"-{snes.getOptionsPrefix()}snes_type {snes.getType()} would ignore the bounds: "
                "use vinewtonrsls or vinewtonssls"
            )
        snes.solve(None, x)

        for _ in range(snes.getIterationNumber()):
            context.meter.step(lcp.linear.name)
        if not lcp.linear.direct:
            context.meter.work.inner_krylov_iterations += snes.getLinearSolveIterations()
        code, reasons = snes.getConvergedReason(), PETSc.SNES.ConvergedReason
        # SNES VI has no safeguard against cycling. The active-set steps that follow have one.
        cycled = code == reasons.DIVERGED_MAX_IT and not context.options.chosen(
            _PART + "snes_max_it"
        )
        if code < 0 and not cycled:
            raise StepFailure(
                "inner_solver",
                f"SNES VI (-{snes.getOptionsPrefix()}) ended with {reason_name(reasons, code)}",
            )
        return free * x.array_r
