"""Several solutions, by Newton's method on a residual that is deflated at the known ones."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_qvi._errors import InfeasibleError, StepFailure, UndefinedError, require_count
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._fem.types import Field
from dolfinx_qvi._outer.methods import Method
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.run import Run, Step
from dolfinx_qvi._outer.spectrum import spectral_radius
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result, with_own_fields
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.pacing import BETTER, Stall
from dolfinx_qvi._runtime.parallel import Array, dot
from dolfinx_qvi._runtime.precision import TWO_DIGITS

_BISECTIONS = 12  # They find a repelling solution to well within Newton's reach.
_PATIENCE = 6  # Steps that may go by without a better merit.
# Relative to the largest solution: solutions this close are one, and a start this close to one
# sits on its pole. The last keeps a start exactly on a pole from dividing by zero.
_SAME, _ON_A_POLE, _NO_DISTANCE = 1e-7, 1e-6, 1e-30
_ERROR_MARGIN = 10  # An estimated error may be too small by this factor.
_GUESS_ACCURACY = 1e-6  # The bounds are often far from the solution, so this is cheap.
_NARROW = 0.1  # A bracket this narrow beside its distance from both ends is good enough.
# The widths of the poles, in sizes of the largest solution. A start at zero lies just where the
# first makes the deflated step nearly singular and its sign a matter of chance. Hence the second.
_WIDTHS = 1, 4
_SHORTENED = 1, 0.5, 0.25  # A deflated step that must be cut further has lost its purpose.


@signals.held()
@deadline.bounded
def find_solutions(
    problem: Problem,
    *,
    guesses: Iterable[Field] | None = None,
    max_solutions: int = 20,
    budget: int = 300,
    max_it: int = 30,
    **options: Any,
) -> list[Result]:
    """Search for distinct solutions. There may be more than it finds.

    Each one meets the tolerance on the undeflated residual. The problem is left as it was.

    Args:
        problem: The problem.
        guesses: Numbers, functions, UFL expressions or NumPy callables of x. By default the
            present u, zero, the solution without the moving bounds, and half of that. The
            search also looks between attracting solutions, and behind repelling ones.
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
    options |= {"max_it": max_it, "raise_on_failure": False}
    with Solver(problem, **options) as solver, solver.fixed_point_map() as H:
        H.statement.check_guess()
        if guesses is None:
            starts = _default_guesses(H)
        elif not (starts := [H.statement.nodal("a guess", guess) for guess in guesses]):
            raise ValueError("guesses is empty")
        H.show(starts[0])
        search = _Search(solver, H, starts, budget, max_it)
        search.run(max_solutions)
        mass = H.obstacle.equation.mass
        return [s.result for s in sorted(search.known, key=lambda s: dot(H.comm, mass, s.x))]


def _default_guesses(H: QVIMap) -> list[Array]:
    present = owned(H.problem.u).copy()
    try:
        free = H.evaluate(present, _GUESS_ACCURACY, without_moving_bounds=True).image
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
        stall = Stall(BETTER)
        while True:
            rho = run.forcing_term("adaptive", point)
            z = run.correction(point, rho, verify=False)
            t, factor = _deflated(run.H.norm, point.x, z, self.roots, self.scale)
            if stall.note(factor * point.residual_norm) > _PATIENCE:
                raise _no_fall()
            step = _feasible_step(run, point, t * z, rho)
            if abs(t - 1) > 1:
                # The step has multiplied the part of the error that H damps by 1 − t.
                step = Step(run.evaluate(step.point.image, step.point), "newton", rho)
            yield step
            point = step.point


def _deflated(
    norm: Callable[[Array], float], x: Array, z: Array, roots: list[Array], scale: float
) -> tuple[float, float]:
    """The multiple of the Newton step z that deflation takes from x, and M(x)."""
    size, factor, slope = norm(z), 1.0, 0.0
    for root in roots:
        offset = x - root
        distance = max(norm(offset), _NO_DISTANCE * scale)
        along = offset / distance
        cosine = (norm(along + z / size) ** 2 - 2) / 2 if size else 0.0
        pole = (scale / distance) ** 2
        factor *= 1 + pole
        slope -= 2 * pole / (1 + pole) * cosine * size / distance
    if not size or slope == 1:
        raise _no_fall()
    t = 1 / (1 - slope)
    return t * min(1, 2 * scale / abs(t * size)), factor


def _no_fall() -> StepFailure:
    return StepFailure("stalled", "the deflated residual does not fall")


def _feasible_step(run: Run, point: Point, z: Array, rho: float) -> Step:
    for t in _SHORTENED:
        try:
            return Step(run.evaluate(point.x + t * z, point), "newton", rho)
        except StepFailure:
            continue
    raise StepFailure("stalled", "H is not defined along the deflated step")


class _Search:
    def __init__(
        self, solver: Solver, H: QVIMap, starts: list[Array], budget: int, max_it: int
    ) -> None:
        self.known: list[_Known] = []
        self._solver, self._H, self._budget, self._max_it = solver, H, budget, max_it
        self._first_state = [(f, owned(f).copy()) for f in H.unknowns[1:]]
        self._scale = max(map(H.norm, starts))
        self._starts: deque[Array] = deque()
        for x in starts:
            if all(H.norm(x - other) for other in self._starts):
                self._starts.append(x)
        self._pairs: deque[tuple[Array, Array]] = deque()
        self._bad_starts: list[ValueError] = []

    def run(self, max_solutions: int) -> None:
        """Give each start to the plain method, and then to deflation for as long as that pays."""
        H, fruitful, evaluated = self._H, deque[Array](), False
        while self._budget > 0 and len(self.known) < max_solutions:
            if self._starts or self._pairs:
                x = (
                    self._starts.popleft()
                    if self._starts
                    else self._between(*self._pairs.popleft())
                )
                result = self._try(x, None)
                self._admit(result)
                if result and result.history:
                    evaluated = True
                    fruitful += [] if H.is_constant else [x]
            elif fruitful:
                if self._deflate_from(x := fruitful.popleft()):
                    fruitful.append(x)
            else:
                break
        if self._bad_starts and not evaluated:
            raise self._bad_starts[0]

    def _deflate_from(self, x: Array) -> bool:
        """Whether deflation leads from x to a new solution."""
        roots = [known.x for known in self.known]
        if any(self._H.norm(x - root) <= _ON_A_POLE * self._scale for root in roots):
            return False
        # Two solutions show where to look next, so only a single one is worth a second try.
        widths = _WIDTHS if len(roots) == 1 else _WIDTHS[:1]
        methods = (_Deflated(roots=roots, scale=width * (self._scale or 1)) for width in widths)
        return any(self._admit(self._try(x, method)) for method in methods)

    def _try(self, x: Array, method: Method | None) -> Result | None:
        for f, values in [(self._H.problem.u, x), *self._first_state]:
            load(f, values)
        try:
            result = self._solver.solve(
                method=method, max_it=min(self._max_it, max(self._budget, 0))
            )
        except (InfeasibleError, UndefinedError) as error:
            self._bad_starts.append(error)
            self._budget -= 1
            return None
        self._budget -= max(result.iterations, 1)
        return result

    def _admit(self, result: Result | None) -> bool:
        """Keep a solution that differs from the known ones by more than their errors."""
        if result is None or not result.converged or result.in_ball is False:
            return False
        H, x = self._H, owned(result.u).copy()
        self._scale = max(self._scale, H.norm(x))
        gaps = [H.norm(x - known.x) - _ERROR_MARGIN * known.error for known in self.known]
        if min(gaps, default=math.inf) <= _SAME * self._scale:
            return False
        result = with_own_fields(result)
        radius, error = self._stability(x)
        if min(gaps, default=math.inf) <= _ERROR_MARGIN * error:
            return False
        result = replace(result, spectral_radius=radius)
        new = _Known(x, error, result)
        for known in self.known:
            self._look_around(known, new)
        self.known.append(new)
        return True

    def _look_around(self, a: _Known, b: _Known) -> None:
        """Two basins have an edge between them, and a repelling solution has one behind it."""
        if a.result.attracting and b.result.attracting:
            self._pairs.append((a.x, b.x))
        elif a.result.attracting or b.result.attracting:
            basin, edge = (a, b) if a.result.attracting else (b, a)
            self._starts.append(2 * edge.x - basin.x)

    def _stability(self, x: Array) -> tuple[float, float]:
        """The spectral radius of H's derivative at a solution, and that solution's error."""
        with self._solver.fixed_point_map() as H:
            point = H.evaluate(x, TWO_DIGITS)
            G = H.linearize(point)
            radius = spectral_radius(H.comm, G.apply, len(x))
            try:
                return radius, H.norm(G.solve(point.image - x, TWO_DIGITS))
            except StepFailure:
                # At a fold, the error goes with the root of the residual.
                return radius, (point.residual_norm * point.size) ** 0.5

    def _between(self, a: Array, b: Array) -> Array:
        """The point on the segment where H stops drawing towards a and starts towards b."""
        H, low, high = self._H, 0.0, 1.0
        direction = H.obstacle.equation.mass * (b - a)
        for _ in range(min(_BISECTIONS, self._budget)):
            t = (low + high) / 2
            self._budget -= 1
            try:
                point = H.evaluate(a + t * (b - a), TWO_DIGITS)
            except StepFailure:
                break
            low, high = (low, t) if dot(H.comm, point.image - point.x, direction) > 0 else (t, high)
            if high - low < _NARROW * min(low, 1 - high):
                break
        return np.asarray(a + (low + high) / 2 * (b - a))
