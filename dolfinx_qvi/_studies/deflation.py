"""Several solutions, by Newton's method on a residual that is deflated at the known ones."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_qvi._errors import StepFailure, require_count
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._fixed_point.loop import Outcome
from dolfinx_qvi._fixed_point.methods import Method
from dolfinx_qvi._fixed_point.protocol import Point
from dolfinx_qvi._fixed_point.run import Run, Step
from dolfinx_qvi._fixed_point.spectrum import spectral_radius
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.parallel import Array, dot
from dolfinx_qvi._solver.qvi_map import QVIMap
from dolfinx_qvi._solver.result import Result
from dolfinx_qvi._solver.solver import Solver

_BISECTIONS = 12
_PATIENCE = 6


def find_solutions(
    problem: Problem,
    *,
    guesses: Iterable[Any] | None = None,
    max_solutions: int = 20,
    budget: int = 300,
    max_it: int = 30,
    **options: Any,
) -> list[Result]:
    """Search for distinct solutions. There may be more than it finds.

    Each one meets the tolerance on the undeflated residual. The problem is left as it was.

    Args:
        problem: The problem.
        guesses: Numbers, ``Function``s, UFL expressions or NumPy callables of x. By default the
            present u, zero, the solution without the moving bounds, and half of that. The
            search also looks between the attracting solutions that it has found.
        max_solutions: Stop at this many.
        budget: The most steps, of Newton's method or of bisection, in the whole search.
        max_it: The most steps from one guess.
        **options: Those of :class:`Solver`. With a ``ball``, only solutions inside it count.

    Returns:
        Results with their own fields and with ``attracting`` set, in rising order of ∫u.
    """
    require_count("max_solutions", max_solutions, 1)
    require_count("budget", budget, 1)
    if options.get("checkpoint") is not None:
        raise ValueError("find_solutions takes no checkpoint")
    if guesses is not None and (hasattr(guesses, "ufl_shape") or not isinstance(guesses, Iterable)):
        raise TypeError("guesses must be a list")
    with Solver(problem, max_it=max_it, **options) as solver, solver._running(keep=False) as H:
        if guesses is None:
            starts = _default_guesses(H)
        elif not (starts := [problem._nodal("a guess", guess) for guess in guesses]):
            raise ValueError("guesses is empty")
        search = _Search(solver, H, starts, budget)
        search.run(max_solutions)
        mass = H.obstacle.equation.mass
        return [s.result for s in sorted(search.known, key=lambda s: dot(H.comm, mass, s.x))]


def _default_guesses(H: QVIMap) -> list[Array]:
    present = owned(H.problem.u).copy()
    try:
        free = H.evaluate(present, 1e-6, without=H.obstacle.bounds.moving).image
    except StepFailure:
        return [present, 0 * present]
    return [present, 0 * present, free, free / 2]


@dataclass(frozen=True)
class _Known:
    x: Array
    error: float
    result: Result


@dataclass(frozen=True, kw_only=True)
class _Deflated(Method):
    """Newton's method for M(x)R(x), with M the product of 1 + (scale / ‖x − root‖)².

    The step is a multiple of the undeflated one, so it needs no other linear system.
    """

    roots: list[Array]
    scale: float

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        norm, best, waited = run.H.norm, math.inf, 0
        while True:
            rho = run.forcing_term("adaptive", point)
            z = run.correction(point, rho, verify=False)
            size, merit, slope = norm(z), point.residual_norm, 0.0
            for root in self.roots:
                offset = point.x - root
                distance = max(norm(offset), 1e-30 * self.scale)
                along = offset / distance
                cosine = (norm(along + z / size) ** 2 - 2) / 2 if size else 0.0
                pole = (self.scale / distance) ** 2
                merit *= 1 + pole
                slope -= 2 * pole / (1 + pole) * cosine * size / distance
            best, waited = (merit, 0) if merit < 0.9 * best else (best, waited + 1)
            if waited > _PATIENCE or not size or slope == 1:
                raise StepFailure("stalled", "the deflated residual does not fall")
            t = 1 / (1 - slope)
            t *= min(1, 2 * self.scale / abs(t * size))
            yield (step := _feasible_step(run, point, t * z, rho))
            point = step.point


def _feasible_step(run: Run, point: Point, z: Array, rho: float) -> Step:
    for t in (1, 0.5, 0.25):
        try:
            return Step(run.evaluate(point.x + t * z, point), "newton", rho)
        except StepFailure:
            continue
    raise StepFailure("stalled", "H is not defined along the deflated step")


class _Search:
    def __init__(self, solver: Solver, H: QVIMap, starts: list[Array], budget: int) -> None:
        self.known: list[_Known] = []
        self._solver, self._H, self._budget = solver, H, budget
        self._local = solver._localized()
        self._scale = max(map(H.norm, starts))
        self._starts: deque[Array] = deque()
        for x in starts:
            if all(H.norm(x - other) for other in self._starts):
                self._starts.append(x)
        self._pairs: deque[tuple[Array, Array]] = deque()

    def run(self, max_solutions: int) -> None:
        """Give each start to the plain method, and then to deflation for as long as that pays."""
        fruitful: deque[Array] = deque()
        first, evaluated = None, False
        while self._budget > 0 and len(self.known) < max_solutions:
            if self._starts or self._pairs:
                x = (
                    self._starts.popleft()
                    if self._starts
                    else self._between(*self._pairs.popleft())
                )
                outcome = self._try(x, self._solver._chosen_method())
                first, evaluated = first or outcome, evaluated or outcome.point is not None
                self._admit(outcome)
                if outcome.point is not None and not self._H.is_constant:
                    fruitful.append(x)
            elif fruitful:
                x, roots = fruitful.popleft(), [known.x for known in self.known]
                fresh = all(self._H.norm(x - root) > 1e-6 * self._scale for root in roots)
                if fresh and self._admit(
                    self._try(x, _Deflated(roots=roots, scale=self._scale or 1))
                ):
                    fruitful.append(x)
            else:
                break
        if first and not evaluated:
            first.refuse_bad_start()

    def _try(self, x: Array, method: Method) -> Outcome:
        load(self._H.problem.u, x)
        steps = min(self._solver._stopping.max_it, max(self._budget, 0))
        outcome = self._solver._iterate(method, self._local, max_it=steps)
        self._budget -= max(outcome.iterations, 1)
        return outcome

    def _admit(self, outcome: Outcome) -> bool:
        """Keep a solution that differs from the known ones by more than their errors."""
        H, point = self._H, outcome.point
        if (
            not outcome.converged
            or not point
            or (self._local and not self._local.contains(point.x))
        ):
            return False
        self._scale = max(self._scale, point.size)
        gaps = [H.norm(point.x - known.x) - 10 * known.error for known in self.known]
        if min(gaps, default=math.inf) <= 1e-7 * self._scale:
            return False
        G = H.linearize(point)
        radius = spectral_radius(H.comm, G.apply, len(point.x))
        try:
            error = H.norm(G.solve(point.image - point.x, 1e-2))
        except StepFailure:
            # At a fold, the error goes with the root of the residual.
            error = (point.residual_norm * point.size) ** 0.5
        if min(gaps, default=math.inf) <= 10 * error:
            return False
        result = self._solver._result(outcome, self._local)
        result = replace(result._with_own_fields(), spectral_radius=radius)
        H.context.meter.take()
        if result.attracting:
            self._pairs += [(known.x, point.x) for known in self.known if known.result.attracting]
        self.known.append(_Known(point.x, error, result))
        return True

    def _between(self, a: Array, b: Array) -> Array:
        """The point on the segment where H stops drawing towards a and starts towards b."""
        H, low, high = self._H, 0.0, 1.0
        direction = H.obstacle.equation.mass * (b - a)
        for _ in range(min(_BISECTIONS, self._budget)):
            t = (low + high) / 2
            self._budget -= 1
            try:
                point = H.evaluate(a + t * (b - a), 1e-2)
            except StepFailure:
                break
            low, high = (low, t) if dot(H.comm, point.image - point.x, direction) > 0 else (t, high)
            if high - low < 0.1 * min(low, 1 - high):
                break
        return np.asarray(a + (low + high) / 2 * (b - a))
