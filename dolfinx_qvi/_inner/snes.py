"""PETSc's SNES VI: as a back end for the linear obstacle problem, and for a whole equation."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.law import Coordinates, Law, Solution
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.active_set import ActiveSet, step_limit
from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._petsc.krylov import factorization_options, reason_name
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.product import write_product
from dolfinx_qvi._petsc.storage import changing
from dolfinx_qvi._runtime.parallel import Array, count, largest, length
from dolfinx_qvi._runtime.precision import ROUNDING

_WORTH_SOLVING = 100  # Times the rounding of the answer. On a smaller step SNES VI sees only noise.
_RESIDUAL_SHARE = 1e-4  # A residual understates a smooth error by about this factor.
_FINEST = 1e-12  # The relative residual or step at which rounding would stall SNES VI.
_LINEAR_STEPS = 50  # After the penalty path, more steps than this mean a cycle.
_ON_THE_BOUND = 1e-10  # Relative to the solution: the gap that SNES VI takes for contact.
_NEARLY = 1e-6  # However SNES VI ends, with rows this near to balance it has met rounding.
ONLY_BOXES = (
    "SNES VI takes only bounds, and at each node one more condition on a component without "
    "bounds, and no friction"
)
_REASONS = PETSc.SNES.ConvergedReason


class SnesVI(ActiveSet):
    """SNES VI, between the penalty path and an active-set step that checks its answer.

    The check means that both back ends decide alike which nodes are active.
    """

    def solve(self, lcp: Complementarity, guessed: bool, reduction: float, floor: float) -> None:
        self.start(lcp, guessed)
        if lcp.size() > _WORTH_SOLVING * floor:
            jacobian = lcp.linear.matrix.like()
            try:
                lcp.move_to(self._solved(lcp, jacobian, reduction))
            finally:
                jacobian.release()
            lcp.side = lcp.law.side(lcp.relaxed())
        super().solve(lcp, True, reduction, floor)

    def _solved(self, lcp: Complementarity, jacobian: Matrix, reduction: float) -> Array:
        """SNES VI compares with the bounds absolutely, so it gets a problem without units."""
        matrix, context, section = lcp.linear.matrix, jacobian.context, f"{lcp.linear.name}_vi_"
        limits, into, back = coordinates = _coordinates(lcp.comm, lcp.law)
        start, free = into @ lcp.d, lcp.free()
        unit = largest(lcp.comm, np.abs(start))
        stiffness = largest(lcp.comm, np.abs(matrix.diagonal))
        loose = self._equation.floating.pinned(matrix, free, lcp.x, lcp.drive)
        pinned = free.rows & ~loose.rows
        fixed, held = lcp.fixed | pinned, pinned * start
        _copy_free_rows(matrix, coordinates, jacobian, fixed, 1 / stiffness)
        force = back.transposed() @ (lcp.r0 + matrix @ (back @ held))
        load = np.where(fixed, -held * stiffness, force) / (unit * stiffness)
        scale = length(lcp.comm, jacobian @ (start / unit)) + length(lcp.comm, load)
        defaults = {
            "snes_linesearch_type": "basic",
            "snes_vi_zero_tolerance": ROUNDING,
            "snes_atol": max(_RESIDUAL_SHARE * reduction, _FINEST) * scale,
            "snes_max_it": _LINEAR_STEPS,
        }
        # SNES VI cuts single rows out of the blocks, and GAMG then knows no rigid motions.
        direct = lcp.linear.direct or (self._equation.body is not None and lcp.linear.may_factorize)
        if direct:
            defaults |= _factorizing(jacobian, section)
        else:
            defaults |= {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": _RESIDUAL_SHARE}
        box = Box(limits.lower / unit, limits.upper / unit)
        run = _run(
            section, jacobian, lambda d: jacobian @ d + load, None, start / unit, box, defaults
        )
        for _ in range(run.steps):
            context.meter.step(lcp.linear.name)
        if not direct:
            context.meter.work.inner_krylov_iterations += run.krylov_iterations
        # SNES VI has no safeguard against cycling. The active-set steps that follow have one.
        cycled = run.code == _REASONS.DIVERGED_MAX_IT
        if run.code < 0 and not (cycled and not context.options.chosen(section + "snes_max_it")):
            raise run.failure()
        return back @ (unit * ~lcp.fixed * run.x)


class NonlinearSnesVI:
    """SNES VI with LU and its own line search on the equation as it stands."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation

    def solve(self, x: Array, law: Law, side: Array | None, accuracy: float) -> Solution:
        """Solve from x, which has the boundary values, as accurately as rounding allows."""
        equation = self._equation
        box, into, back = coordinates = _coordinates(equation.comm, law)
        shut = box.shut & ~equation.fixed
        x, fixed = np.where(shut, box.upper, into @ x), equation.fixed | shut
        held = Box(np.where(fixed, -np.inf, box.lower), np.where(fixed, np.inf, box.upper))
        x, section = held.clip(x), f"{equation.name}_vi_"
        jacobian = equation.update_jacobian(back @ x).like()

        def residual(y: Array) -> Array:
            return ~fixed * (back.transposed() @ equation.residual(back @ y))

        def renew(y: Array) -> None:
            jacobian.context.meter.step(equation.name)
            _copy_free_rows(equation.update_jacobian(back @ y), coordinates, jacobian, fixed, 1.0)

        try:
            renew(x)
            defaults = _factorizing(jacobian, section) | {
                "snes_atol": 0.0,
                "snes_max_it": step_limit(equation),
                "snes_vi_zero_tolerance": _ON_THE_BOUND * min(equation.sizes(x)),
            }
            run = _run(section, jacobian, residual, renew, x, held, defaults)
        finally:
            jacobian.release()

        x = back @ np.where(fixed, x, run.x)
        r, stiffness = equation.residual(x), np.abs(equation.update_jacobian(x).diagonal)
        fixed = equation.fixed | (shut := law.box.shut & ~equation.fixed)
        relaxed = np.where(fixed | (law.alike(stiffness) == 0), x, law.relaxed(x, r, stiffness))
        if count(equation.comm, np.abs(relaxed - x) > _NEARLY * equation.spread(equation.sizes(x))):
            raise run.failure()
        side = law.pressed(relaxed, r) * ~law.by_condition(fixed)
        return Solution(law.snap(x, side), r, law.with_shut(side, r, shut), law)

    def linearize(self, x: Array) -> None:
        """Bring the Jacobian up to date at a solution."""
        self._equation.update_jacobian(x)


@dataclass(frozen=True)
class _Run:
    x: Array
    code: int
    steps: int
    krylov_iterations: int
    prefix: str

    def failure(self) -> StepFailure:
        name = reason_name(_REASONS, self.code)
        return StepFailure("inner_solver", f"SNES VI (-{self.prefix}) ended with {name}")


def _factorizing(jacobian: Matrix, section: str) -> dict[str, object]:
    return {"ksp_type": "preonly", **factorization_options(jacobian.context, section, jacobian.mat)}


def is_a_box(comm: MPI.Comm, law: Law) -> bool:
    """Whether SNES VI can take the law, in some coordinates. Collective."""
    return not count(comm, law.as_box() is None)


def _coordinates(comm: MPI.Comm, law: Law) -> Coordinates:
    coordinates = law.as_box()
    if count(comm, coordinates is None) or coordinates is None:
        raise StepFailure("inner_solver", ONLY_BOXES)
    return coordinates


def _copy_free_rows(
    source: Matrix, coordinates: Coordinates, target: Matrix, fixed: Array, factor: float
) -> None:
    free, diagonal = (~fixed).astype(float), source.diagonal
    source.mat.copy(target.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    if count(source.context.comm, coordinates.back.in_blocks):
        with changing(target.mat) as csr:
            back = coordinates.back
            write_product(back.transposed(), source, back, csr, np.ones(len(fixed), bool))
        target.changed()
        diagonal = target.diagonal
    target.lend(target.mat.diagonalScale, factor * free, free)
    target.set_diagonal(np.where(fixed, 1.0, factor * diagonal))


def _run(
    section: str,
    jacobian: Matrix,
    residual: Callable[[Array], Array],
    renew: Callable[[Array], None] | None,
    start: Array,
    box: Box,
    defaults: Mapping[str, object],
) -> _Run:
    """One solve. An exception cannot unwind through PETSc, so a NaN ends it instead."""
    context, last = jacobian.context, start.copy()
    errors: list[BaseException] = []

    def function(_: PETSc.SNES, x: PETSc.Vec, r: PETSc.Vec) -> None:
        try:
            r.array_w[:] = np.nan if errors else residual(x.array_r.copy())
        except StepFailure:
            r.array_w[:] = np.inf  # The line search may yet find a shorter step.
        except BaseException as error:
            errors.append(error)
            r.array_w[:] = np.nan

    def derivative(_: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        try:
            context.meter.heed()
            if renew is not None:
                renew(x.array_r.copy())
        except BaseException as error:
            errors.append(error)

    def stop_if_still(snes: PETSc.SNES, step: int, _: float) -> None:
        """PETSc measures a step before the bounds cut it back, and so can miss that it is none."""
        x = snes.getSolution().array_r
        still = largest(context.comm, np.abs(x - last)) <= _FINEST * largest(context.comm, abs(x))
        if step and still and not snes.getConvergedReason():
            snes.setConvergedReason(_REASONS.CONVERGED_SNORM_RELATIVE)
        last[:] = x

    with context.options.blamed(section), ExitStack() as cleanup:

        def vector(values: Array) -> PETSc.Vec:
            vec = jacobian.mat.createVecRight()
            cleanup.callback(vec.destroy)
            vec.array_w[:] = np.clip(values, PETSc.NINFINITY, PETSc.INFINITY)
            return vec

        x, snes = vector(start), PETSc.SNES().create(context.comm)
        cleanup.callback(snes.destroy)
        snes.setOptionsPrefix(prefix := context.options.prefix + section)
        snes.setType("vinewtonrsls")
        snes.setFunction(function, vector(start))
        snes.setJacobian(derivative, jacobian.mat)
        snes.setMonitor(stop_if_still)
        snes.setVariableBounds(vector(box.lower), vector(box.upper))
        snes.setTolerances(rtol=0, stol=_FINEST)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        context.options.suggest(section, defaults)
        snes.setFromOptions()
        if not snes.getType().startswith("vi"):
            raise ValueError(
                f"-{prefix}snes_type {snes.getType()} would ignore the bounds: "
                "use vinewtonrsls or vinewtonssls"
            )
        try:
            snes.solve(None, x)
        except PETSc.Error:
            context.abandon(snes, x)
            if not errors:
                raise
        if errors:
            raise errors[0]
        steps, iterations = snes.getIterationNumber(), snes.getLinearSolveIterations()
        return _Run(x.array_r.copy(), snes.getConvergedReason(), steps, iterations, prefix)
