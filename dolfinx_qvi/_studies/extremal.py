"""The smallest and the largest solution of an increasing map, by monotone iteration."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._errors import ConvergenceError, Interrupted, StepFailure, require_number
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._fem.types import Field
from dolfinx_qvi._outer.methods import Method, Newton, fixed_point_step, newton_step, steps_of
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.run import Run, Step
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result, with_own_fields
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.parallel import Array, count, largest

_MAX_IT = 2000  # Monotone iteration converges only linearly, and slowly near a second solution.
_EXACT = 1e-10  # A start or a finish must not be on the wrong side by its own error.
_FAR_BEHIND = 100  # Times the solution without moving bounds: a guess at a start below all.
# An iterate may go back by this share of the last step, on a mesh without a maximum principle,
# and by this share of the solution, since solves are inexact.
_OVERSHOOT, _INEXACT = 1e-2, 1e-8
_FIRST_RISE = 1e-4  # The start has no last step, and gets only this share of the first.
_LEAST_SCALE = 1e-3  # A solution that is zero is resolved against this share of the first image.
_FINISHING_STEPS = 8  # From within the resolution, Newton's method needs fewer.


@signals.held()
@deadline.bounded
def minimal_solution(
    problem: Problem, *, start: Field | None = None, resolution: float = 1e-4, **options: Any
) -> Result:
    """The smallest solution above ``start``, for an H that is increasing.

    Fixed-point iteration rises from the start and cannot pass a solution. Newton's method only
    finishes: its answer is accepted if it is within ``resolution`` of that lower bound. The
    solution is left in the problem, and the result has its own copy.

    Args:
        problem: The problem.
        start: A subsolution, u ≤ H(u), as a number, ``Function``, UFL expression or callable.
            The default lies below all solutions if only the lower bound moves or if it is fixed
            and finite. Otherwise it is zero if the upper bound moves and zero will do, and else
            a hundred times below the solution without moving bounds.
        resolution: Solutions closer than this, relative to their maximum, count as one.
        **options: Those of :class:`Solver`, but for ``method``, ``ball`` and ``checkpoint``.
            ``max_it`` is 2000 by default.

    Raises:
        ValueError: H was seen not to be increasing, or the start is no subsolution.
    """
    return _extremal(problem, 1, start, resolution, options)


@signals.held()
@deadline.bounded
def maximal_solution(
    problem: Problem, *, start: Field | None = None, resolution: float = 1e-4, **options: Any
) -> Result:
    """The largest solution below ``start``: :func:`minimal_solution`, upside down."""
    return _extremal(problem, -1, start, resolution, options)


def _extremal(
    problem: Problem, sign: int, start: Field | None, resolution: float, options: dict[str, Any]
) -> Result:
    """``sign`` is the direction in which the iterates move."""
    require_number("resolution", resolution, positive=True)
    for name in {"method", "ball", "checkpoint"} & options.keys():
        raise TypeError(f"monotone iteration does not take the option {name!r}")
    if isinstance(problem, Problem) and (others := Statement(problem).constraints()):
        raise ValueError(
            f"the values that {next(iter(others))} admits have no order, and so there is no "
            "smallest or largest solution: use find_solutions"
        )
    failure = None
    with Solver(problem, **{"max_it": _MAX_IT, **options}) as solver, solver.fixed_point_map() as H:
        H.statement.check_guess()
        x = _default_start(H, sign) if start is None else H.statement.nodal("start", start)
        H.show(H.obstacle.equation.with_boundary_values(x))
        try:
            result = with_own_fields(
                solver.solve(method=_Monotone(sign=sign, resolution=resolution))
            )
        except ConvergenceError as error:
            failure = error
            result = error.result = with_own_fields(error.result)
    for f, found in zip(H.unknowns, (result.u, result.state), strict=False):
        load(f, owned(found))
    if failure:
        raise failure
    return result


def _default_start(H: QVIMap, sign: int) -> Array:
    behind, ahead = ("lower", "upper")[::sign]
    bounds, equation = H.obstacle.constraints.bounds, H.obstacle.equation
    zero = equation.with_boundary_values(np.zeros(len(owned(H.problem.u))))

    def image(*, free: bool) -> Array | None:
        try:
            return H.evaluate(zero, _EXACT, without_moving_bounds=free).image
        except (StepFailure, Interrupted):  # The solve will then end at once.
            return None

    if H.is_constant:
        return zero
    if bounds.moving == {behind} and not equation.inputs and (free := image(free=True)) is not None:
        return free
    if behind not in bounds.moving:
        limit = getattr(bounds.evaluate(moving=False), behind)
        if not count(H.comm, ~np.isfinite(limit)):
            return np.array(limit)
    first = image(free=False) if bounds.moving == {ahead} else None
    if first is not None and not _goes_back(
        H.comm, sign * (first - zero), 0.0, _height(H.comm, first)
    ):
        return zero
    free = image(free=True)
    size = _height(H.comm, zero if free is None else free)
    return np.full(len(zero), -sign * _FAR_BEHIND * size)


def _height(comm: MPI.Comm, x: Array) -> float:
    return largest(comm, np.abs(x))


def _goes_back(comm: MPI.Comm, rise: Array, last_rise: float, scale: float) -> bool:
    return largest(comm, -rise) > _OVERSHOOT * last_rise + _INEXACT * scale


@dataclass(frozen=True, kw_only=True)
class _Monotone(Method):
    sign: int
    resolution: float

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        comm, last_rise, tried_at = run.H.comm, 0.0, math.inf
        least_scale = _LEAST_SCALE * _height(comm, point.image)
        while True:
            rise = self.sign * (point.image - point.x)
            size, scale = _height(comm, rise), max(_height(comm, point.image), least_scale)
            if _goes_back(comm, rise, last_rise or _FIRST_RISE * size, scale):
                raise ValueError(self._complaint(run.iteration))
            # What is left to go, if the steps keep shrinking at this rate.
            left = size / (1 - size / last_rise) if size < last_rise else math.inf
            if left <= min(self.resolution * scale / 2, tried_at / 2):
                tried_at = left
                if steps := self._finish(run, point, scale):
                    yield from steps
                    yield from steps_of(Newton(), run, steps[-1].point)
            yield (step := fixed_point_step(run, point))
            point, last_rise = step.point, size

    def _finish(self, run: Run, point: Point, scale: float) -> list[Step]:
        """Newton steps to a solution so near that the extremal one, in between, is the same."""
        steps: list[Step] = []
        comm, bound = run.H.comm, point.x
        while len(steps) < _FINISHING_STEPS and (
            step := run.attempt(newton_step, point, "adaptive", False)
        ):
            ahead = self.sign * (step.point.x - bound)
            if _height(comm, ahead) > self.resolution * scale:
                break
            steps.append(step)
            point = step.point
            if point.residual_norm <= max(run.tolerance, _EXACT * point.size):
                return [] if _goes_back(comm, ahead, _height(comm, ahead), scale) else steps
        return []

    def _complaint(self, iteration: int) -> str:
        kind, way = ("sub", "fell") if self.sign > 0 else ("super", "rose")
        if iteration == 0:
            return (
                f"the start is no {kind}solution, or the obstacle map is not increasing: H {way} "
                f"from it. Pass a {kind}solution as start, or use find_solutions."
            )
        return (
            f"the obstacle map is not increasing: the iterates from a {kind}solution {way} in "
            f"step {iteration + 1}. Use find_solutions, or a start from which it is increasing."
        )
