"""The search for several solutions: where to start, and which of the answers are new."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_qvi._constraints.clauses import NO_BOUND
from dolfinx_qvi._errors import (
    STOPS,
    ConvergenceError,
    InfeasibleError,
    Interrupted,
    StepFailure,
    UndefinedError,
    require_count,
)
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._fem.types import Field
from dolfinx_qvi._inner.floating import along
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._outer.methods import Method, MoreauYosida
from dolfinx_qvi._outer.spectrum import spectral_radius
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.monolithic import Monolithic, Trial
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result, with_own_fields
from dolfinx_qvi._qvi.stability import is_stable
from dolfinx_qvi._qvi.stepping import SteppingSolver
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.parallel import Array, count, dot
from dolfinx_qvi._runtime.precision import TWO_DIGITS
from dolfinx_qvi._studies.deflation import Deflated, deflated_step

_BISECTIONS = 12  # They find a repelling solution to well within Newton's reach.
# Relative to the largest solution: solutions this close are one, and a start this close to one
# sits on its pole.
_SAME, _ON_A_POLE = 1e-7, 1e-6
_ERROR_MARGIN = 10  # An estimated error may be too small by this factor.
_GUESS_ACCURACY = 1e-6  # The bounds are often far from the solution, so this is cheap.
_NARROW = 0.1  # A bracket this narrow beside its distance from both ends is good enough.
# The widths of the poles, in sizes of the largest solution. A start at zero lies just where the
# first makes the deflated step nearly singular and its sign a matter of chance. Hence the second.
_WIDTHS = 1, 4
_BESIDE = 0.05  # Of the way to another solution. Near a fold, the one between lies about there.
_SETBACKS = 6  # Deflation leads uphill for a while.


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
            present u, zero, the solution without the moving bounds, and half of that. A plain
            VI that need not be convex also starts from its bounds. The search also looks
            between attracting solutions, and behind repelling ones.
        max_solutions: Stop at this many.
        budget: The most steps, of Newton's method or of bisection, in the whole search.
        max_it: The most steps from one guess.
        **options: Those of :class:`Solver`. With a ``ball``, only solutions inside it count.
            If ``max_seconds`` ends the search, ``raise_on_failure=False`` returns what it has.

    Returns:
        Results with their own fields, and with ``stable`` and ``attracting`` set, in rising order
        of ∫u. Of solutions that differ by a motion which nothing holds, there is only one.
    """
    require_count("max_solutions", max_solutions, 1)
    require_count("budget", budget, 1)
    if options.get("checkpoint") is not None:
        raise ValueError("find_solutions takes no checkpoint")
    if guesses is not None and (hasattr(guesses, "ufl_shape") or not isinstance(guesses, Iterable)):
        raise TypeError("guesses must be a list")
    raises, is_penalized = (
        options.get("raise_on_failure", True),
        isinstance(options.get("method"), MoreauYosida),
    )
    options |= {"max_it": max_it, "raise_on_failure": False}
    with SteppingSolver(problem, **options) as solver, solver.fixed_point_map() as H:
        H.statement.check_guess()
        if guesses is None:
            starts = _default_guesses(H)
        elif not (starts := [H.statement.nodal("a guess", guess) for guess in guesses]):
            raise ValueError("guesses is empty")
        H.show(starts[0])
        kind = _PlainSearch if H.is_constant and not is_penalized else _Search
        search = kind(solver, H, starts, budget, max_it)
        try:
            search.run(max_solutions, from_bounds=guesses is None)
        except Interrupted as stop:
            if raises:
                raise ConvergenceError(
                    f"The search has ended ({stop.reason}) with {len(search.known)} solutions, "
                    "which raise_on_failure=False would return.",
                    with_own_fields(solver.result(Outcome(reason=stop.reason))),
                ) from None
        mass = H.obstacle.equation.mass
        return [s.result for s in sorted(search.known, key=lambda s: dot(H.comm, mass, s.x))]


def _default_guesses(H: QVIMap) -> list[Array]:
    present = owned(H.problem.u).copy()
    try:
        free = H.evaluate(present, _GUESS_ACCURACY, without_moving_bounds=True).image
    except (StepFailure, Interrupted):
        return [present, 0 * present]
    return [present, 0 * present, free, free / 2]


@dataclass(frozen=True)
class _Known:
    x: Array
    error: float
    loose: Array  # The rigid motions that nothing holds, as columns.
    result: Result


class _Search:
    """By H, as for a QVI."""

    def __init__(
        self,
        solver: SteppingSolver,
        H: QVIMap,
        starts: list[Array],
        budget: int,
        max_it: int,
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

    def run(self, max_solutions: int, *, from_bounds: bool) -> None:
        """Give each start to the plain method, and then to deflation for as long as that pays."""
        fruitful, evaluated = deque[Array](), False
        if from_bounds:
            self._starts += self._on_the_bounds(self._starts[0])
        while self._budget > 0 and len(self.known) < max_solutions:
            if self._starts:
                result = self._try(x := self._starts.popleft(), None)
                if self._admit(result) and self._has_only_one():
                    break
                if result and result.history:
                    evaluated = True
                    fruitful.append(x)
            elif self._pairs:
                self._look_between(*self._pairs.popleft(), fruitful)
            elif fruitful:
                if self._deflate_from(x := fruitful.popleft()):
                    fruitful.append(x)
            else:
                break
        if self._bad_starts and not evaluated:
            raise self._bad_starts[0]

    def _on_the_bounds(self, x: Array) -> list[Array]:
        return []

    def _has_only_one(self) -> bool:
        return False

    def _look_between(self, a: Array, b: Array, fruitful: deque[Array]) -> None:
        self._starts.append(self._between(a, b))

    def _deflated(self, x: Array, deflation: Deflated) -> Result | None:
        return None if self._H.is_constant else self._try(x, deflation)

    def _deflate_from(self, x: Array) -> bool:
        """Whether deflation leads from x to a new solution."""
        roots = [known.x for known in self.known]
        if any(self._H.norm(x - root) <= _ON_A_POLE * self._scale for root in roots):
            return False
        # Two solutions show where to look next, so only a single one is worth a second try.
        widths = _WIDTHS if len(roots) == 1 else _WIDTHS[:1]
        methods = (Deflated(roots=roots, scale=width * (self._scale or 1)) for width in widths)
        return any(self._admit(self._deflated(x, method)) for method in methods)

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
        if result.reason in STOPS:
            raise Interrupted(result.reason)
        self._budget -= max(result.iterations, 1)
        return result

    def _admit(self, result: Result | None) -> bool:
        """Keep a solution that differs from the known ones by more than their errors."""
        if result is None or not result.converged or result.in_ball is False:
            return False
        H, x = self._H, owned(result.u).copy()
        self._scale = max(self._scale, H.norm(x))
        if any(H.norm(x - known.x) <= self._leeway(known, 0.0) for known in self.known):
            return False
        new = self._examined(x, with_own_fields(result))
        if any(
            self._distance(known, new) <= self._leeway(known, new.error) for known in self.known
        ):
            return False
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

    def _leeway(self, known: _Known, error: float) -> float:
        return _ERROR_MARGIN * known.error + max(_SAME * self._scale, _ERROR_MARGIN * error)

    def _distance(self, a: _Known, b: _Known) -> float:
        """That which is left once the motions that nothing holds have taken their share."""
        H, equation, motions = self._H, self._H.obstacle.equation, np.hstack([a.loose, b.loose])
        if motions.shape[1] and equation.displacement and not equation.linear:
            # A finite turn is exactly an infinitesimal one of the shape half way between.
            equation.load((a.x + b.x) / 2)
            turns = equation.rigid_motions(equation.displacement, deformed=True)
            motions = np.column_stack([motions, *turns])
        return H.norm(b.x - a.x - along(H.comm, motions, b.x - a.x))

    def _examined(self, x: Array, result: Result) -> _Known:
        """A solution with its stability, its error, and the spectral radius of H's derivative."""
        with self._solver.fixed_point_map() as H:
            point = H.evaluate(x, TWO_DIGITS)
            G, own, equation = H.linearize(point), point.data.obstacle, H.obstacle.equation
            radius = spectral_radius(H.comm, G.apply, len(x))
            free = own.law.free(H.obstacle.loaded(own), equation.fixed)
            loose = equation.floating.unheld(H.obstacle.linear.matrix, free)
            try:
                error = H.norm(G.solve(point.image - x, TWO_DIGITS))
            except StepFailure:
                # At a fold, the error goes with the root of the residual.
                error = (point.residual_norm * point.size) ** 0.5
            stable = is_stable(H, point)
        return _Known(x, error, loose, replace(result, spectral_radius=radius, stable=stable))

    def _between(self, a: Array, b: Array) -> Array:
        """The point on the segment where the problem stops drawing towards a and starts to b."""
        low, high = 0.0, 1.0
        for _ in range(min(_BISECTIONS, self._budget)):
            t = (low + high) / 2
            self._budget -= 1
            try:
                pull = dot(self._H.comm, self._pull(a + t * (b - a)), b - a)
            except StepFailure:
                break
            low, high = (low, t) if pull > 0 else (t, high)
            if high - low < _NARROW * min(low, 1 - high):
                break
        return np.asarray(a + (low + high) / 2 * (b - a))

    def _pull(self, x: Array) -> Array:
        return self._H.obstacle.equation.mass * (self._H.evaluate(x, TWO_DIGITS).image - x)


class _PlainSearch(_Search):
    """For a plain VI, whose H is constant and cannot find a solution that is unstable."""

    @cached_property
    def _newton(self) -> Monolithic:
        return Monolithic(self._solver, self._H)

    def _on_the_bounds(self, x: Array) -> list[Array]:
        box = self._H.obstacle.constraints.box()
        flags = ((own, np.abs(own) < NO_BOUND) for own in (box.lower, box.upper))
        return [np.where(finite, own, x) for own, finite in flags if count(self._H.comm, finite)]

    def _has_only_one(self) -> bool:
        """Whether the equation is linear, and stable even without its bounds."""
        inner, x = self._H.obstacle, self.known[0].x
        if not inner.equation.linear:
            return False
        trial = self._newton.trial([x], [inner.constraints.absent(x).inactive()])
        return not trial.solutions[0].law.is_curved and bool(is_stable(self._H, trial.point()))

    def _look_between(self, a: Array, b: Array, fruitful: deque[Array]) -> None:
        beside = (a + share * (b - a) for share in (1 - _BESIDE, _BESIDE))
        fruitful.extendleft([*beside, self._between(a, b)])

    def _deflated(self, x: Array, deflation: Deflated) -> Result | None:
        H, newton = self._H, self._newton

        def advance(trial: Trial) -> Trial:
            self._budget -= 1
            return deflated_step(newton, H, deflation, trial)

        H.show(H.obstacle.equation.with_boundary_values(x))
        H.context.meter.take()
        try:
            most = min(self._max_it, self._budget)
            found = newton.converge(newton.present(), advance, most_steps=most, setbacks=_SETBACKS)
            outcome = newton.verdict_on(found)
        except StepFailure:
            return None
        return self._solver.result(outcome) if outcome.converged else None

    def _pull(self, x: Array) -> Array:
        return -self._H.obstacle.equation.residual(x)
