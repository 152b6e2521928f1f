"""The primal-dual active-set method, made fast from far away and safe from cycling."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner import penalty_path
from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.free_body import FreeBody
from dolfinx_qvi._inner.sweeps import sweep
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._runtime.pacing import Stall
from dolfinx_qvi._runtime.parallel import Array, count, dot, seeded
from dolfinx_qvi._runtime.precision import ROUNDING

MARGIN = 0.7
"""A linear solve aims this far below its target, since it can only estimate its error."""
REFINEMENTS = 100
"""Linear solves for one system, before its KSP counts as stuck."""

_LOOSE = 0.1  # The accuracy of a linear solve while the active set still moves.
_AT_ONCE = 5e-3  # A reduction this modest costs no more than a loose solve, so try it first.
_NEGLIGIBLE = 1 / 30  # Many changes of this share of the target may add up, and stay below it.
# The free boundary crawls if, this many times in a row, this share of the changes recurs.
_CRAWLING_STEPS, _CRAWLING_SHARE = 4, 0.6
_IDLE_STEPS = 2  # Newton's method halves an error within so many, unless that is only rounding.
_PATHS = 2  # The second assumes the worst, so a third could do no better.
# Beyond these steps and one crossing of the mesh, assume a long cycle. Random steps break one in
# far fewer, if they can at all.
_LONG_SEARCH = 50
_SPARE_STEPS = 200  # For a front that winds, or a strong nonlinearity, on a coarse mesh.


def step_limit(equation: Equation) -> int:
    """Enough steps for a front that moves by one cell in each to cross the mesh four times."""
    return _SPARE_STEPS + 4 * _crossing(equation)


def _crossing(equation: Equation) -> int:
    """About how many cells lie between two opposite sides of the mesh."""
    V = equation.unknown.function_space
    return int(V.dofmap.index_map.size_global ** (1 / V.mesh.topology.dim))


@dataclass
class _Search:
    """What the method remembers from step to step.

    Attributes:
        rtol: For the next linear solve.
        target: The error that it should leave at most.
        changes: The nodes that wanted to change sides after the last step.
        crawling: The steps in a row in which those hardly became fewer.
        paths: The penalty paths followed.
        refinements: The steps that only improved the linear solve.
        seen: A hash of each change of the active set so far.
        random: Set once the search has cycled.
        stall: Counts the steps since then that left no fewer wrong nodes than all before.
        idle: Likewise those that have not become shorter.
        unguided: The changes of the active set since the matrix has shown itself indefinite.
    """

    rtol: float
    target: float = 0.0
    changes: float = math.inf
    crawling: int = 0
    paths: int = 0
    refinements: int = 0
    seen: list[int] = field(default_factory=list)
    random: np.random.Generator | None = None
    stall: Stall = field(default_factory=lambda: Stall(1.0))
    idle: Stall = field(default_factory=Stall)
    unguided: int = 0


class ActiveSet:
    """Solves linear obstacle problems.

    Args:
        equation: The equation that they linearise.
        accelerated: Use sweeps and the penalty path. Without them this is the plain method.
        patience: The steps to spend on an indefinite matrix, for which the search need not end.
        endurance: Likewise those to spend on breaking a cycle, if that is to be given up early.
        softens: Whether it may take the penalty path. A pressed sheet is unstable on soft springs.
        watch: Sees each step, and may raise.
    """

    def __init__(
        self,
        equation: Equation,
        *,
        accelerated: bool = True,
        patience: float = math.inf,
        endurance: float = math.inf,
        softens: bool = True,
        watch: Callable[[Complementarity], None] = lambda _: None,
    ) -> None:
        self._long_search, self._softens, self._watch = min(_LONG_SEARCH, endurance), softens, watch
        self._equation, self._accelerated, self._patience = equation, accelerated, patience

    def solve(self, lcp: Complementarity, guessed: bool, reduction: float, floor: float) -> None:
        """Solve until the error is ``reduction`` times the step, or ``floor``.

        Unless ``guessed``, the active set of ``lcp`` is replaced by one read off the residual.
        """
        if not guessed:
            self._first_guess(lcp)
        body = FreeBody(self._equation, lcp)
        body.require_balance()
        search = _Search(MARGIN * reduction if guessed and reduction > _AT_ONCE else _LOOSE)
        for _ in range(step_limit(self._equation)):
            before = lcp.d, lcp.r
            body.step(search.rtol, MARGIN * search.target)
            self._watch(lcp)
            target, wanted = max(reduction * lcp.size(), floor), lcp.wanted()
            # What a tangent leaves does not add up, since the next one goes on from there.
            negligible = target if lcp.law.is_curved else max(_NEGLIGIBLE * target, floor)
            changes = count(lcp.comm, wanted != lcp.side)
            misfit = 0.0 if changes else lcp.misfit()
            if not lcp.law.is_a_set and self._is_only_noise(lcp, search, misfit, before):
                changes, misfit = 0, 0.0
            if max(lcp.linear.error, misfit) <= target and (
                not changes or _moved(lcp, *before) <= negligible
            ):
                if body.falls_on():
                    continue
                lcp.make_feasible()
                return
            if search.stall.steps >= self._long_search or search.unguided > self._patience:
                break
            if changes:
                search.unguided += bool(search.unguided) or _curves_down(lcp, *before)
                self._change_sides(lcp, search, wanted, changes)
                search.rtol, search.target = _LOOSE, negligible
            elif search.refinements < REFINEMENTS:
                # However well a step is solved, it leaves about the square of the misfit.
                useful = misfit and misfit * min(misfit / lcp.size(), _LOOSE)
                search.rtol, search.target, search.changes = 0.0, max(target, useful), 0
                search.refinements += 1
            else:
                raise stuck(lcp.linear)
        raise StepFailure("inner_solver", f"the {lcp.linear.name} active set does not settle")

    def start(self, lcp: Complementarity, guessed: bool) -> None:
        """Bring the free boundary to within a few cells, for another method to finish."""
        if not guessed:
            self._first_guess(lcp)
        FreeBody(self._equation, lcp).step(_LOOSE, 0.0)
        wanted = lcp.wanted()
        if self._accelerated and count(lcp.comm, wanted != lcp.side):
            self._take_path(lcp, wanted, trust=True)
        lcp.make_feasible()

    def _is_only_noise(
        self, lcp: Complementarity, search: _Search, misfit: float, before: tuple[Array, Array]
    ) -> bool:
        """Whether steps as small as rounding no longer shrink. A caller can then do no better."""
        step = max(misfit, lcp.linear.norm(lcp.d - before[0], lcp.r - before[1]))
        return search.idle.note(step) >= _IDLE_STEPS and lcp.is_noise(step)

    def _first_guess(self, lcp: Complementarity) -> None:
        if self._accelerated:
            sweep(lcp)
        else:
            lcp.side = lcp.wanted()

    def _change_sides(
        self, lcp: Complementarity, search: _Search, wanted: Array, changes: int
    ) -> None:
        """Choose the next active set."""
        search.crawling = search.crawling + 1 if changes > _CRAWLING_SHARE * search.changes else 0
        search.changes, crawls = changes, search.crawling >= _CRAWLING_STEPS
        # A penalty resists no motion along its limits, so where the law does it is a last resort.
        paths = self._softens * (_PATHS if crawls else int(lcp.law.is_a_set))
        if random := _after_a_cycle(lcp, search, wanted, _crossing(self._equation)):
            search.stall.note(changes)
            lcp.side = np.where(random.random(len(wanted)) < 0.5, lcp.wanted(leaps=False), lcp.side)
        elif not self._accelerated:
            lcp.side = wanted
        elif search.paths < paths and self._take_path(lcp, wanted, not crawls):
            search.paths, search.crawling, search.changes = search.paths + 1, 0, math.inf
            search.seen.clear()  # A path may lead back, which is no cycle.
        else:
            sweep(lcp, wanted != lcp.side)

    def _take_path(self, lcp: Complementarity, wanted: Array, trust: bool) -> bool:
        if reach := penalty_path.distance_to_go(self._equation, lcp, wanted, trust):
            penalty_path.follow(self._equation, lcp, reach)
        return reach > 0


def stuck(linear: RestrictedSolver) -> StepFailure:
    """The failure of a KSP that reports success, but does not reduce the error."""
    return StepFailure("inner_solver", f"the {linear.name} system's KSP makes no progress")


def _moved(lcp: Complementarity, d: Array, r: Array) -> float:
    """The last step, or the next. Biactive nodes can change sides for ever, but by tiny steps.

    Within a tangent only the next counts, since a last one that was long need not be confirmed.
    """
    following = lcp.linear.rough_norm(lcp.law.arrested(lcp.d, lcp.relaxed()) - lcp.d)
    if lcp.law.is_curved:
        return following
    return max(following, lcp.linear.norm(lcp.d - d, lcp.r - r))


def _curves_down(lcp: Complementarity, d: Array, r: Array) -> bool:
    """Whether the last step shows an energy that is not convex, beyond the rounding of the step."""
    matrix, step = lcp.linear.matrix, lcp.d - d
    if not matrix.symmetric or dot(lcp.comm, step, lcp.r - r) >= 0:
        return False
    if lcp.linear.strategy.mixed and count(lcp.comm, matrix.diagonal <= 0):
        return False  # A saddle point has no energy to be convex.
    noise = ROUNDING * dot(lcp.comm, step, np.abs(matrix.diagonal) * step)
    return dot(lcp.comm, step, matrix @ step) < -noise


def _after_a_cycle(
    lcp: Complementarity, search: _Search, wanted: Array, crossing: int
) -> np.random.Generator | None:
    """Once an active set has come up twice, a generator to pick half of the wrong nodes with.

    If K is a P-matrix, some sequence of single changes leads to the solution from any set, so
    this ends with probability one. Cycles are local, and in practice it ends in a few steps.
    """
    comm = lcp.comm
    mark = comm.allreduce(hash((comm.rank, lcp.side.tobytes(), wanted.tobytes())))
    if mark in search.seen or len(search.seen) > _LONG_SEARCH + crossing:
        search.random = search.random or seeded(comm)
    search.seen.append(mark)
    return search.random
