"""Adaptive refinement: solve, estimate, mark and refine, until the answer is accurate enough."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

from mpi4py import MPI

import dolfinx
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_qvi._errors import STOPS, ConvergenceError, Interrupted, StepFailure
from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.spaces import cell_count, global_size, owned
from dolfinx_qvi._mesh.tags import Tags, checked_tags
from dolfinx_qvi._outer.monitor import Level, LevelTable
from dolfinx_qvi._outer.verdict import TRUSTED
from dolfinx_qvi._problems.checks import check_mesh
from dolfinx_qvi._qvi.origin import note_origin
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result, with_the_run_of
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._qvi.store import Store, store_of
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.capacity import MemoryGauge, is_out_of_memory
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.work import Meter
from dolfinx_qvi._studies.adaptivity.estimator import Estimate, careful_estimate, quick_estimate
from dolfinx_qvi._studies.adaptivity.planning import Goal, Planner, Step
from dolfinx_qvi._studies.adaptivity.probe import HARMLESS, probed
from dolfinx_qvi._studies.adaptivity.survey import Features, survey
from dolfinx_qvi._studies.factory import (
    MakeProblem,
    check_ball_suits_any_mesh,
    is_for_coarseness,
    on_a_coarse_mesh,
)
from dolfinx_qvi._studies.stage import Stage

_ROUGHEST = 1e-3  # Relative to u, however large the estimate.
# A mesh may be too coarse to have a solution, and is then refined this often. But a solve that has
# tried the whole ladder in vain has taken long, and is repeated only once.
_SECOND_CHANCES = 3
_UNREPEATABLE = (
    "make_problem gave another problem when it was called again with the last mesh. The result and "
    "its estimate belong to the earlier one."
)
_ADVICE = {
    "max_dofs": "Raise max_dofs or the tolerance{}.",
    "max_seconds": "Raise max_seconds or the tolerance{}.",
    "memory": "Use more machines or raise the tolerance{}.",
    "accuracy": "Check the bounds and the Dirichlet values for a jump, which no function in H¹ "
    "can follow, the loads for a pole or a thin layer, and the coefficients for stiff parts that "
    "touch only there. Or raise the tolerance.",
    "no_estimate": "Check that the forms are stable in that degree, and defined between the nodes.",
}


class Journal(Protocol):
    """What an adaptive solve needs of its checkpoint.

    Attributes:
        saved: The mesh and tags to go on from, and the levels before, if there are any.
    """

    saved: tuple[Mesh, Tags, list[Level]] | None

    def at(self, tags: Tags, levels: Sequence[Level]) -> Store:
        """The checkpoint for the level after these."""

    def finish(self, result: Result) -> None:
        """Note how the solve has ended."""


@runtime_checkable
class _Journalled(Protocol):
    def journal(self, mesh: Mesh, tags: Tags) -> Journal: ...


@signals.held()
@deadline.bounded
def solve_adaptive(
    make_problem: MakeProblem,
    mesh: Mesh,
    *,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    cell_tags: dolfinx.mesh.MeshTags | None = None,
    facet_tags: dolfinx.mesh.MeshTags | None = None,
    **options: Any,
) -> Result:
    """Refine where the error is, until its estimate is at most ``tolerance``. Collective.

    Intervals, triangles and tetrahedra are refined locally, and other cells uniformly. A quick
    estimate may mark the cells, but only the careful one of :func:`discretization_error` ends the
    solve, with the error of any data that ``make_problem`` interpolates.

    Args:
        make_problem: Called with each mesh, and with any tags as keyword arguments of the same
            names. It is also called with other meshes, to see how the data change with them,
            whatever ``max_dofs`` is. It should give the same problem for the same mesh. On
            success, its last call has then made the result's problem.
        mesh: The first mesh, which may be very coarse.
        tolerance: For :func:`discretization_error`, an absolute error of u in H¹.
        max_dofs: The most unknowns of u on any level. Without a ``tolerance``, the solve ends
            when it has used them.
        cell_tags: Tags of ``mesh`` that should follow the refinement.
        facet_tags: Likewise.
        **options: Those of :class:`Solver`. Its tolerances hold on the last mesh, and
            ``monitor=True`` prints a line for each level.

    Returns:
        The result on the last mesh, with its ``discretization_error``, ``error_shares``, tags and
        ``levels``. Its ``work`` is that of all levels.

    Raises:
        ConvergenceError: The tolerance was not met, or a level was not solved. Its ``result`` is
            that of the last level that was, with its estimate.
    """
    check_mesh(mesh)
    goal = Goal(tolerance, max_dofs)
    if "prolongators" in options:
        raise TypeError("prolongators belong to one mesh, so solve_adaptive takes none")
    check_ball_suits_any_mesh(options)
    tags = checked_tags(mesh, cell_tags=cell_tags, facet_tags=facet_tags)
    with ExitStack() as stack:
        journal = None
        if isinstance(checkpoint := store_of(options.get("checkpoint")), _Journalled):
            stack.enter_context(signals.stoppable())
            journal = checkpoint.journal(mesh, tags)
        table = LevelTable(options.get("monitor"), mesh.comm)
        stack.callback(table.begin)
        run = _Run(make_problem, mesh.comm, options, journal, table)
        result, error = run.to(mesh, tags, goal)
        if journal:
            journal.finish(result)
        result = run.of_last_call(result)
    if error and options.get("raise_on_failure", True):
        raise ConvergenceError(error, result)
    return result


class _Run:
    """The loop. It keeps the last level that was solved, which is the answer after any failure."""

    def __init__(
        self,
        make_problem: MakeProblem,
        comm: MPI.Comm,
        options: dict[str, Any],
        journal: Journal | None,
        table: LevelTable,
    ) -> None:
        self._make_problem, self._journal, self._meter = make_problem, journal, Meter(comm)
        self._table = table
        self._options: dict[str, Any] = options | {
            "monitor": self._table.for_steps,
            "raise_on_failure": True,
        }
        self._levels: list[Level] = []
        self._tags: Tags = {}  # Of the last mesh that was tried.
        self._best: Result | None = None
        self._stage: Stage | None = None  # That of the best.
        self._is_confirmed = False
        self._quiet: dict[str, Any] = self._options | {"monitor": False, "checkpoint": None}
        self._features, self._memory = Features(), MemoryGauge(comm)
        self._started = time.perf_counter()

    def to(self, mesh: Mesh, tags: Tags, goal: Goal) -> tuple[Result, str | None]:
        """The result, and the message if it is not what was asked for."""
        self._table.begin("looking for narrow features of the data")
        with self._meter.phase("survey"):
            self._features = survey(self._make_problem, mesh, tags, self._memory)
        if self._journal and self._journal.saved:
            mesh, tags, self._levels = self._journal.saved
            self._started -= self._levels[-1].seconds if self._levels else 0.0
        try:
            # One rank alone may run out of memory.
            with collective(mesh.comm), signals.held():
                self._loop(mesh, tags, Planner(goal, self._memory))
        except ConvergenceError as error:
            self._meter.work += error.result.work
            message = f"Level {len(self._levels)} was not solved. {error}"
            unsolved = {"discretization_error": math.inf, "levels": self._levels}
            self._best = self._best or replace(error.result, **unsolved, **self._tags)
            return self._result(error.result.reason), message
        except StepFailure as failure:
            return self._short_of(goal, failure)
        except Interrupted as stop:
            return self._short_of(goal, stop.failure)
        except (MemoryError, PETSc.Error) as error:
            if not (self._levels and self._best) or not is_out_of_memory(error):
                raise
            return self._short_of(goal, StepFailure("memory", "the memory ran out on a finer mesh"))
        return self._result(), None

    def of_last_call(self, result: Result) -> Result:
        """Users may keep the last problem that they have made, so it must not be a probe's."""
        is_done = result.converged or result.reason in ("max_dofs", "accuracy")
        if is_done and self._stage and self._stage.has_finer:
            with deadline.lifted():
                new = self._repeated(self._stage, result.discretization_error or 0.0)
            if new:
                result = with_the_run_of(new, result)
            elif result.converged:
                warnings.warn(_UNREPEATABLE, stacklevel=5)
            result = replace(result, work=self._meter.work)
        note_origin(result.u, error_shares=result.error_shares)
        return result

    def _repeated(self, stage: Stage, error: float) -> Result | None:
        """That of a new problem on the same mesh, if the estimate holds for it too."""
        problem = stage.again().problem
        options: dict[str, Any] = self._quiet | {"raise_on_failure": False, "max_seconds": None}
        with Solver(problem, **options) as solver, on_a_coarse_mesh():
            new = solver.solve()
            self._meter.work += new.work
            if not new.converged:
                return None
            with solver.fixed_point_map() as H:
                moved = H.norms.reported_norm(owned(problem.u) - owned(stage.problem.u))
                noise = max(solver.rtol, TRUSTED) * H.norms.reported_norm(owned(problem.u))
        return new if moved <= max(HARMLESS * error, noise) else None

    def _loop(self, mesh: Mesh, tags: Tags, planner: Planner) -> None:
        stage = Stage(self._make_problem, mesh, tags, self._meter)
        planner.check_first(stage.problem)
        atol, chances, careful = 0.0, _SECOND_CHANCES, False
        while True:
            try:
                found = self._solve(stage, atol, careful=careful)
            except (ConvergenceError, ValueError) as error:
                if _may_be_too_coarse(error):
                    if chances and planner.may_retry(stage.problem):
                        stage = stage.refined(carries=False)
                        chances = (chances - 1) * isinstance(error, ValueError)
                        continue
                    last = None if self._is_confirmed else self._stage
                    if last and planner.affords_care(last.problem):
                        self._confirm(last)
                raise
            step = self._plan(planner, stage, found)
            if not isinstance(step, Step):  # It is the last after all, unless care finds more.
                careful = careful or planner.affords_care(stage.problem)
                if atol:
                    atol = 0.0
                    continue
                if careful and not found.is_careful:
                    step = self._plan(planner, stage, found := self._confirm(stage))
            self._table.add(self._levels)
            if isinstance(step, StepFailure):
                raise step
            if step is None:
                return
            atol = 0.0 if step.is_last else min(HARMLESS * found.total, _ROUGHEST * found.size)
            stage = stage.refined(step.refinement)
            careful = careful or (step.is_last and planner.affords_care(stage.problem))
            del found, step

    def _plan(self, planner: Planner, stage: Stage, found: Estimate) -> Step | StepFailure | None:
        with self._meter.phase("refinement"):
            return planner.after(stage.problem, found, self._levels)

    def _solve(self, stage: Stage, atol: float, *, careful: bool) -> Estimate:
        """Solve to this tolerance or, if it is zero, to the user's. Then estimate the error."""
        options, self._tags = dict(self._options), stage.tags
        if atol:  # A relative one would pass an iterate that has run away.
            options["atol"] = max(atol, options.get("atol", 0.0))
        before = self._levels[:-1] if stage is self._stage else self._levels
        if self._journal:
            options["checkpoint"] = self._journal.at(stage.tags, before)
        self._table.begin(f"level {len(before)}: {stage.size} unknowns")
        with (
            stage.solver(options, rough=atol > 0) as solver,
            on_a_coarse_mesh() if atol or not self._levels else nullcontext(),
        ):
            stage.put_into_contact(solver)
            result = solver.solve()
            self._meter.work += result.work
            self._best = self._best or replace(result, discretization_error=math.inf, **stage.tags)
            found = self._estimate(stage, solver, careful_estimate if careful else quick_estimate)
        return self._note(stage, result, found, before)

    def _confirm(self, stage: Stage) -> Estimate:
        """Replace the estimate of the last level that was solved by the careful one."""
        assert self._best is not None
        with stage.solver(self._quiet) as solver, on_a_coarse_mesh():
            found = self._estimate(stage, solver, careful_estimate)
        return self._note(stage, self._best, found, self._levels[:-1])

    def _estimate(
        self, stage: Stage, solver: Solver, estimate: Callable[[QVIMap], Estimate]
    ) -> Estimate:
        with solver.fixed_point_map() as H:
            found = estimate(H)
            stage.note_contact(found.sides)
        self._meter.work += H.context.meter.take()
        return replace(found, is_careful=estimate is careful_estimate)

    def _note(self, stage: Stage, result: Result, found: Estimate, before: list[Level]) -> Estimate:
        """Make this the answer so far, with the error of any sampled data if care is taken."""
        mesh = stage.problem.mesh
        if found.is_careful:
            found = probed(stage, found, self._features, self._memory, self._quiet)
        seconds = mesh.comm.bcast(time.perf_counter() - self._started)
        level = Level(stage.size, cell_count(mesh), found.total, result.iterations, seconds)
        self._levels = [*before, level]
        self._best = replace(
            result,
            discretization_error=found.total,
            error_shares=found.shares(),
            levels=self._levels,
            **stage.tags,
        )
        self._stage, self._is_confirmed = stage, found.is_careful
        return found

    def _result(self, failure: str | None = None) -> Result:
        assert self._best is not None
        result = replace(self._best, work=self._meter.work)
        if failure is None:
            return result
        refused = result.certificate and replace(result.certificate, passed=False)
        return replace(result, converged=False, reason=failure, certificate=refused)

    def _short_of(self, goal: Goal, failure: StepFailure) -> tuple[Result, str]:
        result = self._result(failure.reason)
        size, asked = global_size(result.u.function_space), f" instead of {goal.tolerance or 0:.3e}"
        is_linear = all(part.element.degree < 2 for part in components(result.u.function_space))
        advice = _ADVICE[failure.reason].format(", or use degree 2" * is_linear)
        return result, (
            f"No convergence ({failure.reason}) after {len(result.levels)} levels: {failure}. With "
            f"{size} unknowns the estimated error is {result.discretization_error:.3e}"
            f"{asked * bool(goal.tolerance)}. {advice}"
        )


def _may_be_too_coarse(error: Exception) -> bool:
    if isinstance(error, ConvergenceError):
        return error.result.reason not in STOPS
    return is_for_coarseness(error)
