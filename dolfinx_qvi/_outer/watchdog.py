"""The methods that ``"auto"`` stands for. Each gives up in time for another to be tried."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from dolfinx_qvi._errors import EquationFailure, StepFailure, require_count, require_number
from dolfinx_qvi._outer.methods import Method, armijo_step, best_of, fixed_point_step, steps_of
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.run import Run, Sequence, Step
from dolfinx_qvi._runtime.pacing import BETTER, HALVED, Stall
from dolfinx_qvi._runtime.precision import ONE_DIGIT, TWO_DIGITS

_FOUR_DIGITS = 1e-4  # However loose the tolerance, a plain VI's contact set should be right.
_STUCK = 0.999  # A step that leaves this share of the best residual has gained next to nothing.
# A Newton step is solved for roughly while the residual is this large beside the solution, or
# beside the residual before: the error of the linearisation then swamps that of the solve.
_FAR, _LITTLE_GAIN, _ROUGH_FORCING = 0.01, 0.05, 0.03
_REVISITED = 1e-6  # Residuals that agree this well belong to one point: Newton's method cycles.
_HALVINGS = 10  # A thousandth of a Newton step is no better than a fixed-point step.
_ESCAPES, _ESCAPE_STEPS = 3, 4  # Each escape takes this many more steps than the one before.
_REPEATS = 8  # An inner solve gains a digit or more, so this many that gain none are stuck.
# A path goes in circles if, after so many steps without progress, it has got only this share of
# its length away. A front gets nearly all of it, and even a random walk a sixth.
_LAP, _HEADWAY = 40, 0.1


def _two_digits_then_one(iteration: int) -> float:
    """The next step takes out the error. But the first needs the right active set."""
    return ONE_DIGIT if iteration else TWO_DIGITS


@dataclass
class _Watch:
    """What the watchdog remembers.

    Attributes:
        point: The present iterate.
        best: The best since the last fallback.
        patience: The Newton steps in a row that may fail to improve on it.
        escapes: The local minima of the residual met so far.
        dead_ends: The residuals after those Newton steps that did not improve on the best.
    """

    point: Point
    best: Point
    patience: int
    escapes: int = 0
    dead_ends: list[float] = field(default_factory=list)

    def has_seen(self, residual: float) -> bool:
        return any(math.isclose(residual, r, rel_tol=_REVISITED) for r in self.dead_ends)


@dataclass(frozen=True, kw_only=True)
class Watchdog(Method):
    """Full Newton steps, which may raise the residual for a while. This is ``"auto"``.

    When they fail, the method returns to the best iterate and takes a fixed-point or damped
    step. For a contraction, and a fine enough ``accuracy``, that step lowers the best residual.

    Attributes:
        patience: Newton steps in a row that may go by without a clearly better residual.
        least_forcing: No Newton step is solved for more accurately than this.
    """

    accuracy: Sequence = _two_digits_then_one
    patience: int = 8
    least_forcing: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("patience", self.patience, 1)
        require_number("least_forcing", self.least_forcing)

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        watch = _Watch(point, point, self.patience)
        while True:
            yield from self._newton_steps(run, watch)
            yield from self._fall_back(run, watch)

    def _newton_steps(self, run: Run, watch: _Watch) -> Iterator[Step]:
        stall, previous = Stall(BETTER, watch.best.residual_norm), math.inf
        while stall.steps < watch.patience:
            if not (step := run.attempt(self._newton_step, watch.point, previous)):
                return
            yield step
            watch.point, previous = step.point, watch.point.residual_norm
            watch.best = min(watch.best, step.point, key=lambda p: p.residual_norm)
            if stall.note(step.point.residual_norm):
                if watch.has_seen(step.point.residual_norm):
                    return
                watch.dead_ends.append(step.point.residual_norm)

    def _newton_step(self, run: Run, point: Point, previous: float) -> Step:
        rough = point.residual_norm > max(_FAR * point.size, _LITTLE_GAIN * previous)
        fine = max(run.forcing_term("adaptive", point), self.least_forcing)
        rho = _ROUGH_FORCING if rough else fine
        z = run.correction(point, rho, verify=False)
        return Step(run.evaluate(point.x + z, point), "newton", rho)

    def _fall_back(self, run: Run, watch: _Watch) -> Iterator[Step]:
        best, watch.patience = watch.best, max(1, watch.patience // 2)
        step = run.attempt(fixed_point_step, best)
        if not step or step.point.residual_norm > HALVED * best.residual_norm:
            step = best_of(run, step, run.attempt(armijo_step, best, "adaptive", _HALVINGS))
        yield step
        if step.point.residual_norm > _STUCK * best.residual_norm:
            # A local minimum of the residual. Fixed-point iteration can climb out of it.
            watch.escapes, watch.patience = watch.escapes + 1, self.patience
            if watch.escapes > _ESCAPES:
                raise StepFailure("stalled", "no step lowers the residual any more")
            for _ in range(_ESCAPE_STEPS * watch.escapes):
                yield (step := fixed_point_step(run, step.point))
        watch.best = watch.point = step.point


@dataclass(frozen=True, kw_only=True)
class Repeat(Method):
    """For a map that ignores its argument: solve, and solve again from the answer."""

    @classmethod
    def to(cls, rtol: float) -> "Repeat":
        """The first solve aims a digit below ``rtol``. The next need only measure what is left."""
        return cls(accuracy=lambda i: ONE_DIGIT if i else min(rtol / 10, _FOUR_DIGITS))

    @classmethod
    def from_near(cls) -> "Repeat":
        """For a start that should pass as it is. If it does not, the next solves go a long way."""
        return cls(accuracy=lambda i: _FOUR_DIGITS if i else ONE_DIGIT)

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        stall = Stall()
        while stall.steps < _REPEATS:
            yield (step := fixed_point_step(run, point))
            stall.note((point := step.point).residual_norm)
        raise EquationFailure("stalled", "solving again moves the answer as far each time")


def impatient(method: Method, steps: int) -> Method:
    """The method, for as long as it halves its best residual within so many steps."""
    return _Impatient(accuracy=method.accuracy, method=method, steps=steps)


@dataclass(frozen=True, kw_only=True)
class _Impatient(Method):
    method: Method
    steps: int

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        stall = Stall(mark=point.residual_norm)
        for step in steps_of(self.method, run, point):
            yield step
            if stall.note(step.point.residual_norm) >= self.steps:
                raise StepFailure("stalled", f"{stall.steps} steps have not halved the residual")


def without_circles(method: Method) -> Method:
    """The method, for as long as it lowers its best residual or its path leads somewhere."""
    return _WithoutCircles(accuracy=method.accuracy, method=method)


@dataclass(frozen=True, kw_only=True)
class _WithoutCircles(Method):
    method: Method

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        stall, start = Stall(BETTER, point.residual_norm), point
        strides: list[float] = []
        for step in steps_of(self.method, run, point):
            yield step
            strides.append(run.H.norm(step.point.x - point.x))
            point = step.point
            if not stall.note(point.residual_norm):
                start, strides = point, []
            elif len(strides) == _LAP:
                if run.H.norm(point.x - start.x) < _HEADWAY * sum(strides):
                    raise StepFailure("stalled", "the iterates go in circles")
                start, strides = point, []
