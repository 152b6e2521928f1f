"""The one outer loop. A method proposes iterates, and the verdict decides on them."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from dolfinx_qvi._errors import (
    ConvergenceError,
    EquationFailure,
    InfeasibleError,
    Interrupted,
    StepFailure,
    UndefinedError,
)
from dolfinx_qvi._outer.methods import Method, steps_of
from dolfinx_qvi._outer.monitor import Record
from dolfinx_qvi._outer.protocol import FixedPointMap, Point
from dolfinx_qvi._outer.run import Run, Step
from dolfinx_qvi._outer.verdict import CONVERGED, Certificate, Judge, Stopping, Verdict
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import VANISHED

ADVICE = {
    "max_it": "Raise max_it if the residual is still falling. Otherwise try another method, a "
    "better initial guess, or changing the data in small steps.",
    "stalled": "There may be no solution near this iterate. Try another initial guess, or change "
    "the data in small steps, as evolve does.",
    "singular": "Check the boundary conditions, or try another initial guess.",
    "not_finite": "Check the data for roots, logarithms and divisions that an iterate can break, "
    "or change them in small steps.",
    "infeasible": "Try another initial guess, or change the data in small steps.",
    "inner_solver": "Check that the equation has a solution, and any petsc_options. A load may be "
    "beyond its limit: raise it by evolve, which would say so.",
    "refused": "Check the data near that point, that the problem has only one solution, and that "
    "no stiffness is lost in the rounding of another.",
    "burst": "Lower the load, or close the opening. A web that folds through itself ends so too.",
    "interrupted": "Resume from the checkpoint.",
    "max_seconds": "Raise max_seconds, or solve again to go on from this iterate.",
}

# An iterate, and an evaluated point near it, if there is one.
Start = tuple[Array, Point | None]


@dataclass
class Outcome:
    """How a solve stands.

    Attributes:
        history: The records so far.
        point: The last iterate, or ``None`` if no start could be evaluated.
        best: The iterate with the smallest residual.
        reason: Why the last run ended.
        failure: What ended it, if it failed.
        certificate: The judge's, if it converged.
        tried: For each run that has ended without a solution, its name and its failure.
    """

    history: list[Record] = field(default_factory=list)
    point: Point | None = None
    best: Point | None = None
    reason: str = "max_it"
    failure: StepFailure | None = None
    certificate: Certificate | None = None
    tried: list[tuple[str, StepFailure]] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return self.reason in CONVERGED

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration if self.history else 0

    @property
    def residual_norm(self) -> float:
        return self.history[-1].residual_norm if self.point else math.inf

    def fail(self, name: str, failure: StepFailure) -> None:
        """End a run. Until a start has been evaluated, the first failure says most about why.

        And a refusal by the judge says more than the breakdown of a remedy for it.
        """
        self.tried.append((name, failure))
        self.failure = failure
        self.reason = (failure if self.point else self.tried[0][1]).reason
        if self.reason == "inner_solver" and any(f.reason == "refused" for _, f in self.tried):
            self.reason = "refused"

    def refuse_bad_start(self, is_defined: Callable[[], bool]) -> None:
        """Raise if H is not defined at the start: that is the fault of the data.

        It is not, if an equation that ``is_defined`` for the guess is lost on the way from there.
        """
        if self.point is not None or self.reason not in ("infeasible", "not_finite"):
            return
        failure = self.tried[0][1]
        if self.reason == "infeasible":
            raise InfeasibleError(str(failure))
        if not (isinstance(failure, EquationFailure) and is_defined()):
            raise UndefinedError(str(failure))

    def error(self, result: object, hint: str | None = None) -> ConvergenceError:
        """The exception that reports this failure and all that was tried, after any hint."""
        advice = " ".join(filter(None, [hint, ADVICE[self.reason]]))
        failures = [failure for _, failure in self.tried if failure.reason == self.reason]
        lines = [f"\n  {name}: {failure} ({failure.reason})" for name, failure in self.tried]
        return ConvergenceError(
            f"No convergence ({self.reason}) after {self.iterations} iterations: "
            f"{failures[-1 if self.point else 0]}. The last residual is "
            f"{self.residual_norm:.3e}. {advice} Tried:{''.join(lines)}",
            result,
        )


class Loop:
    """Runs methods one after another, with one history and one budget of iterations.

    Args:
        H: The map.
        stopping: The tolerances and the budget.
        observe: Called with each iterate and the history up to it.
        judge: Examines an iterate whose residual is small.
        earlier: A history to continue, whose last iterate is the start.
    """

    def __init__(
        self,
        H: FixedPointMap,
        stopping: Stopping,
        observe: Callable[[Point, list[Record]], object],
        judge: Judge | None = None,
        earlier: Sequence[Record] = (),
    ) -> None:
        self.outcome = Outcome(list(earlier[:-1]))
        self._H, self._stopping, self._observe, self._judge = H, stopping, observe, judge
        self._first = earlier[-1].iteration if earlier else 0
        self._started = time.perf_counter() - (earlier[-1].seconds if earlier else 0.0)

    def run(self, method: Method, x: Array) -> None:
        """Iterate from x, until the verdict ends it or a failure does."""
        self.run_from(method, lambda: (x, None), "start")

    def run_from(self, method: Method, start: Callable[[], Start], name: str) -> None:
        """The same from a start that has yet to be found. ``name`` labels its record."""
        outcome, verdict = self.outcome, Verdict(self._H, self._judge)
        run = Run(self._H, method.accuracy)
        run.iteration = outcome.iterations if outcome.point else self._first
        try:
            if outcome.point:
                self._require_budget(run)
            reason = self._iterate(run, method, Step(run.evaluate(*start()), name), verdict)
        except StepFailure as failure:
            outcome.fail(name, failure)
        except Interrupted as stop:
            outcome.fail(name, stop.failure)
            outcome.reason = stop.reason
        else:
            outcome.reason, outcome.failure, outcome.certificate = reason, None, verdict.certificate

    def _iterate(self, run: Run, method: Method, step: Step, verdict: Verdict) -> str:
        steps, previous = self._proposals(run, method, step.point), None
        while True:
            self._record(run, step)
            if reason := verdict.on(step.point, run.tolerance, previous):
                return reason
            self._require_budget(run)
            previous = step.point
            try:
                step = next(steps)
            except StepFailure:
                if reason := verdict.on_last(previous, run.tolerance):
                    return reason
                raise

    def _proposals(self, run: Run, method: Method, point: Point) -> Iterator[Step]:
        """The method's steps, and zero if they lead there: no relative tolerance is met before."""
        peak = max(point.size, point.residual_norm)
        for step in steps_of(method, run, point):
            yield step
            if not self._stopping.atol and step.point.size <= VANISHED * peak:
                zero = run.attempt(_zero_step, step.point)
                if zero and zero.point.residual_norm == 0:
                    yield zero
                peak = step.point.size
            peak = max(peak, step.point.size)

    def _require_budget(self, run: Run) -> None:
        if run.iteration - self._first >= self._stopping.max_it:
            raise StepFailure("max_it", "the iterations ran out")

    def _record(self, run: Run, step: Step) -> None:
        H, outcome, point, moved = self._H, self.outcome, step.point, 0.0
        if outcome.point:
            run.iteration += 1
            known = outcome.point.residual_norm if point.x is outcome.point.image else None
            run.step_norm = moved = H.reported_norm(point.x - outcome.point.x, known)
        residual = H.reported_norm(point.x - point.image, point.residual_norm)
        outcome.point = point
        run.tolerance = self._stopping.tolerance(point, residual)
        if outcome.best is None or point.residual_norm < outcome.best.residual_norm:
            outcome.best = point
        seconds = H.comm.bcast(time.perf_counter() - self._started)
        record = Record(run.iteration, residual, moved, step.kind, step.forcing, seconds)
        outcome.history.append(record)
        self._observe(point, outcome.history)


def _zero_step(run: Run, near: Point) -> Step:
    return Step(run.evaluate(0 * near.x, near), "zero")
