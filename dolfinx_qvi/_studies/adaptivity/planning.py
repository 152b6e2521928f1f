"""Decides after each level of an adaptive solve whether to go on, and to which mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import StepFailure, require_count, require_number
from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.spaces import bounding_box, cell_count, cell_sizes, global_size, size_on
from dolfinx_qvi._fem.versions import is_simplicial
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._outer.monitor import Level
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.capacity import MemoryGauge
from dolfinx_qvi._runtime.parallel import Array, count, reduced, smallest
from dolfinx_qvi._studies.adaptivity.estimator import Estimate
from dolfinx_qvi._studies.adaptivity.marking import Ranking
from dolfinx_qvi._studies.adaptivity.shares import where_largest

# Dörfler's share of the squared error. With less there are more levels, and with more, more cells.
_BULK = 0.8
_LAST_BULK = 0.93  # Up to this share, one level that meets the tolerance beats two.
_LEAST_BULK = 0.1  # A level costs nearly the same however little it adds.
_KEPT = 0.35, 0.2  # Of its share, a split cell keeps about this much in degree 1, and beyond.
_MARGIN = 0.93  # Aim this far below the tolerance or a limit, since a miss costs a whole level.
_WORTH_IT = 1.3  # With less room to grow, a level that a limit cuts short is not worth its solve.
_EXACT = 1e-9  # Of u's norm: rounding and the solver leave an error of this size on any mesh.
# An estimate that so many levels have not lowered by this factor belongs to a jump, once there are
# cells this small beside the mesh. The last size, beside the coordinates, is near rounding.
_PATIENCE, _GAIN, _TINY, _SHAPELESS = 4, 0.7, 1e-4, 1e-11
_CARE = 4.0  # The careful estimate takes up to this many times the memory of a level without it.
_BLAME = 0.5  # The data are blamed if their jumps and layers hold this share of the squared error.
_STILL_HIDDEN = 0.1  # While they hold this share, an estimate that does not fall is no dead end.
_UNSEEN_SHAPE = 0.5  # With an error of this share of its gradient, u has not yet shown its shape.
_COARSE = 10_000  # A solve that fails with more unknowns does not fail for want of them.
_BLIND = 3  # Levels in a row without an estimate, after which coarseness is no excuse.


@dataclass(frozen=True)
class Step:
    """The way to the next level, and whether that is likely to be the last."""

    refinement: Refinement
    is_last: bool


@dataclass(frozen=True)
class Goal:
    """What the user asks for."""

    tolerance: float | None
    max_dofs: int | None

    def __post_init__(self) -> None:
        if self.tolerance is None and self.max_dofs is None:
            raise ValueError("an adaptive solve needs a tolerance, max_dofs or both, or never ends")
        if self.tolerance is not None:
            require_number("tolerance", self.tolerance, positive=True)
        if self.max_dofs is not None:
            require_count("max_dofs", self.max_dofs, 1)


class Planner:
    """Knows the goal, and what the machine allows. Its methods are collective."""

    def __init__(self, goal: Goal, memory: MemoryGauge) -> None:
        self._tolerance, self._max_dofs = goal.tolerance or 0.0, goal.max_dofs or math.inf
        self._memory, self._hopeful = memory, 0  # The levels that a dead end leaves out.

    def check_first(self, problem: Problem) -> None:
        """Raise if the first mesh is too large already."""
        if (size := global_size(problem.u.function_space)) > self._max_dofs:
            raise ValueError(
                f"max_dofs is {self._max_dofs}, but the mesh to start from has {size} unknowns"
            )

    def may_retry(self, problem: Problem) -> bool:
        """Whether, after a failure, the uniformly refined mesh is cheap and allowed."""
        size = global_size(problem.u.function_space)
        return size <= _COARSE and size * 2**problem.mesh.topology.dim <= self._max_dofs

    def affords_care(self, problem: Problem) -> bool:
        """Whether the careful estimate would fit, after a level without it."""
        size = global_size(problem.u.function_space)
        return self._memory.affordable(size) >= _CARE * size

    def after(
        self, problem: Problem, found: Estimate, levels: Sequence[Level]
    ) -> Step | StepFailure | None:
        """The next step, the reason why there is none, or ``None`` if the goal is reached."""
        mesh, tolerance, kept = problem.mesh, self._tolerance, _kept(problem)
        exact = found.total <= _EXACT * found.size
        is_small = found.total <= tolerance
        if (is_small and (exact or not _may_lock(found, levels))) or (exact and not tolerance):
            if found.is_careful or not tolerance:
                return None
            return StepFailure("memory", "confirming the estimate would not fit into the memory")
        if exact:
            return StepFailure("accuracy", "the tolerance is below the rounding of u")
        unresolved = reduced(mesh.comm, found.unresolved.sum()) / found.total**2
        if unresolved > _STILL_HIDDEN:
            self._hopeful = len(levels)
        ranking = Ranking(mesh.comm, found.squares)
        wanted = ranking.fewest_with(_BULK if is_small else self._bulk(found, kept))
        errors = [level.discretization_error for level in levels[self._hopeful :]]
        if failure := _dead_end(mesh, found, ranking.first(wanted)[0], errors):
            return failure
        affordable = self._memory.affordable(levels[-1].dofs)
        if within := _refined_within(problem, ranking, wanted, min(self._max_dofs, affordable)):
            refinement, share, cut_short = within
            expected = found.total * (1 - share * (1 - kept)) ** 0.5
            return Step(refinement, cut_short or expected <= tolerance)
        missed = ""
        if unresolved > _BLAME:
            place = where_largest(mesh, found.unresolved)
            missed = f", and this one misses a narrow feature or a jump of the data near {place}"
        if is_small:
            missed = ", and the estimate cannot be trusted on this one, since it exceeds half of u"
        if affordable < self._max_dofs:
            return StepFailure("memory", f"a finer mesh would not fit into the memory{missed}")
        if tolerance or (missed and found.total > found.size) or not math.isfinite(found.total):
            return StepFailure("max_dofs", f"a finer mesh would exceed max_dofs{missed}")
        return None

    def _bulk(self, found: Estimate, kept: float) -> float:
        needed = (1 - (_MARGIN * self._tolerance / found.total) ** 2) / (1 - kept)
        return max(needed, _LEAST_BULK) if needed <= _LAST_BULK else _BULK


def _kept(problem: Problem) -> float:
    return _KEPT[min(part.element.degree for part in components(problem.u.function_space)) > 1]


def _may_lock(found: Estimate, levels: Sequence[Level]) -> bool:
    """Elements that lock show next to nothing of u, and those of one degree more little more.

    The estimate then dwarfs u, and grows as the mesh is refined.
    """
    falls = len(levels) > 1 and found.total < levels[-2].discretization_error < math.inf
    return found.total > _UNSEEN_SHAPE * found.slope and not falls


def _dead_end(
    mesh: Mesh, found: Estimate, marked: Array, errors: Sequence[float]
) -> StepFailure | None:
    if len(errors) >= _BLIND and np.isinf(errors[-_BLIND:]).all():
        return StepFailure("no_estimate", "the problem has no solution in one degree more")
    cells, box = np.flatnonzero(marked).astype(np.int32), np.array(bounding_box(mesh))
    least, extent = smallest(mesh.comm, cell_sizes(mesh, cells)), np.ptp(box, axis=0).max()
    earlier = errors[-2 * _PATIENCE : -_PATIENCE]
    flat = len(earlier) == _PATIENCE and min(errors[-_PATIENCE:]) > _GAIN * max(earlier)
    if least < _SHAPELESS * np.abs(box).max() or (flat and least < _TINY * extent):
        place = where_largest(mesh, found.squares)
        return StepFailure(
            "accuracy", f"the error stays in cells that have become tiny near {place}"
        )
    return None


def _refined_within(
    problem: Problem, ranking: Ranking, wanted: int, limit: float
) -> tuple[Refinement, float, bool] | None:
    """As much of the wanted refinement as the limit allows, its share, and whether it is less."""
    mesh, V = problem.mesh, problem.u.function_space
    size, family = global_size(V), 2**mesh.topology.dim
    if not is_simplicial(mesh):
        if limit < family / 2 * size:  # Only a mesh that is one cell thick grows less.
            return None
        whole = Refinement(mesh)
        return (whole, 1.0, False) if size_on(whole.mesh, V) <= limit else None
    # A marked cell adds about a family, with the neighbours that keep the mesh conforming.
    most = int(min(wanted, max(limit / size - 1, 0) * cell_count(mesh) / family + 1))
    while True:
        marked, share = ranking.first(most)
        if not count(mesh.comm, marked) or (most < wanted and limit < _WORTH_IT * size):
            return None
        refinement = Refinement(mesh, marked)
        if (grown := size_on(refinement.mesh, V)) <= limit:
            return refinement, share, most < wanted
        most = int(_MARGIN * most * (limit - size) / (grown - size))
