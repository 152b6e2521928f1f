"""Nested iteration: each mesh starts from the solution on the one before."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import dolfinx
from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import (
    ConvergenceError,
    Interrupted,
    StepFailure,
    require_count,
    require_number,
)
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._mesh.refinement import require_room_to_refine
from dolfinx_qvi._mesh.tags import checked_tags
from dolfinx_qvi._outer.monitor import CoarseLevels
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.watchdog import Watchdog
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._problems.checks import check_mesh
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._qvi.store import Store, store_of
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.failures import heed_signals
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import TWO_DIGITS
from dolfinx_qvi._studies.factory import (
    check_ball_suits_any_mesh,
    is_for_coarseness,
    on_a_coarse_mesh,
)
from dolfinx_qvi._studies.stage import Stage

_CHEAP = 10_000  # Levels with fewer nodes cost next to nothing.
_THREE_DIGITS = 1e-3  # A strong coupling takes one from a Newton step.
_LEFT = 0.02  # A step that leaves this share of the error is as good as a solve.
# Under a strong coupling, the linearisation's own error swamps a more accurate Newton step.
_STRONG_FORCING = 1e-5


@signals.held()
@deadline.bounded
def solve_nested(
    make_problem: Callable[..., Problem],
    mesh: Mesh,
    refinements: int,
    *,
    cell_tags: dolfinx.mesh.MeshTags | None = None,
    facet_tags: dolfinx.mesh.MeshTags | None = None,
    **options: Any,
) -> Result:
    """Solve on a uniformly refined mesh, with the coarser ones for the start and for multigrid.

    Args:
        make_problem: Called with each mesh, and with any tags as keyword arguments of the same
            names.
        mesh: The coarsest mesh, which may have fewer cells than there are ranks.
        refinements: How often to halve its edges.
        cell_tags: Tags of ``mesh`` that should follow the refinement.
        facet_tags: Likewise.
        **options: Those of :class:`Solver`. The monitor and the checkpoint see the finest mesh,
            and ``monitor=True`` also prints a line for each coarser one.

    Returns:
        The result on the finest mesh. Its ``work`` is that of all levels. If ``max_seconds`` ends
        the solve, the result is on the mesh that it has reached.
    """
    check_mesh(mesh)
    require_count("refinements", refinements)
    if refinements:
        check_ball_suits_any_mesh(options)
    require_room_to_refine(mesh, refinements)
    if "prolongators" in options:
        raise TypeError("solve_nested makes its own prolongators")
    with closing(Context(mesh.comm)) as context, ExitStack() as stack:
        progress = CoarseLevels(options.get("monitor"), mesh.comm, refinements)
        tags = checked_tags(mesh, cell_tags=cell_tags, facet_tags=facet_tags)
        level = _Level(context, Stage(make_problem, mesh, tags, context.meter))
        resumes, rough = False, options
        if checkpoint := store_of(options.get("checkpoint")):
            stack.enter_context(signals.stoppable())
            resumes, rough = checkpoint.will_resume(mesh.comm), options | {"checkpoint": Store()}
        for _ in range(refinements):
            progress.reach(level.nodes)
            try:
                if not (resumes or (checkpoint and heed_signals(mesh.comm))):
                    level.solve_roughly(rough)
                deadline.heed(mesh.comm)
            except Interrupted:  # A solve that fails at once gives the result.
                return level.solve(options | {"checkpoint": None})
            level.refine()
        progress.reach(level.nodes)
        return level.solve(options)


def _fixed_point_step(H: QVIMap, point: Point) -> list[Array]:
    state = point.data.state
    return [point.image, state.x] if state else [point.image]


def _newton_step(H: QVIMap, point: Point) -> list[Array] | None:
    try:
        du = H.linearize(point).solve(point.image - point.x, _THREE_DIGITS, corrected=True)
    except StepFailure:
        return None
    state = point.data.state
    return [point.x + du, state.x + point.data.step[1]] if state else [point.x + du]


_Step = Callable[[QVIMap, Point], list[Array] | None]  # Gives the next u and state.
_STEPS: tuple[_Step, ...] = _fixed_point_step, _newton_step


def _suffices(step: _Step, H: QVIMap, point: Point, solution: Array) -> bool:
    guess = step(H, point)
    return guess is not None and H.norm(solution - guess[0]) < _LEFT * point.residual_norm


class _Level:
    """The problem on the current mesh. Of the coarser ones, only the prolongators are kept."""

    def __init__(self, context: Context, stage: Stage) -> None:
        self._context, self._stage = context, stage
        self._has_guess = self._tested = False
        self._step: _Step | None = None

    @property
    def nodes(self) -> int:
        """The size of u."""
        return self._stage.size

    def solve_roughly(self, options: dict[str, Any]) -> None:
        """Solve to about the discretisation error. After a failure, the next level starts anew."""
        rtol = self.nodes ** (-2 / self._stage.problem.mesh.topology.dim)
        require_number("rtol", asked := options.get("rtol", 0.0))
        options = options | {"rtol": max(asked, rtol), "monitor": False, "raise_on_failure": False}
        try:
            with self._stage.solver(options, rough=True) as solver, on_a_coarse_mesh():
                if self._has_guess and self.nodes > _CHEAP and (self._step or not self._tested):
                    self._has_guess = self._improve(solver)
                else:
                    self._has_guess = self._converge(solver)
        except (StepFailure, ValueError) as error:
            if not is_for_coarseness(error):
                raise
            self._has_guess = False

    def _converge(self, solver: Solver) -> bool:
        result = solver.solve()
        self._context.meter.work += result.work
        return result.converged

    def _improve(self, solver: Solver) -> bool:
        """Take one step of the kind that does nearly all the work. The first large level tells."""
        u = self._stage.problem.u
        with solver.fixed_point_map() as H:
            point = H.evaluate(owned(u).copy(), TWO_DIGITS)
            guess = self._step and self._step(H, point)
        H.show(point.x, point.data)
        self._context.meter.work += H.context.meter.take()
        if guess:
            for f, values in zip(H.unknowns, guess, strict=True):
                load(f, values)
            return True
        converged = self._converge(solver)
        if not self._tested:
            self._tested, solution = True, owned(u).copy()
            with solver.fixed_point_map() as H:
                self._step = next((s for s in _STEPS if _suffices(s, H, point, solution)), None)
            self._context.meter.work += H.context.meter.take()
        return converged

    def refine(self) -> None:
        """Move to the next mesh."""
        self._stage = self._stage.refined(carries=self._has_guess, levels=self._context)

    def solve(self, options: dict[str, Any]) -> Result:
        """Solve as asked, and count the work of all levels."""
        earlier = self._context.meter.work
        strong = self._tested and self._step is not _fixed_point_step
        if strong and options.get("method", "auto") == "auto":
            options = options | {"method": Watchdog(least_forcing=_STRONG_FORCING)}
        with self._stage.solver(options) as solver:
            try:
                result = solver.solve()
            except ConvergenceError as error:
                error.result = replace(error.result, work=earlier + error.result.work)
                raise
        return replace(result, work=earlier + result.work)
