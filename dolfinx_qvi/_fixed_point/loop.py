"""The one outer loop: stopping, history and failure."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from dolfinx_qvi._errors import (
    ConvergenceError,
    InfeasibleError,
    Interrupted,
    StepFailure,
    require_count,
    require_number,
)
from dolfinx_qvi._fixed_point.methods import Method
from dolfinx_qvi._fixed_point.protocol import FixedPointMap, Point
from dolfinx_qvi._fixed_point.run import Run, Step
from dolfinx_qvi._runtime.parallel import EPSILON, Array, collective, seeded

_REMEDIES = {
    "max_it": "Raise max_it if the residual is still falling. Otherwise try another method, a "
    "better initial guess, or changing the data in small steps.",
    "stalled": "There may be no solution near this iterate. Try another initial guess, or change "
    "the data in small steps.",
    "singular": "Check the boundary conditions, or try method='auto' or another initial guess.",
    "not_finite": "Check the data for roots, logarithms and divisions that an iterate can break, "
    "or try method='auto', which rejects such steps.",
    "infeasible": "Try another initial guess, or method='auto', which rejects such steps.",
    "inner_solver": "Check petsc_options, or try linear_solver='direct'.",
    "interrupted": "Resume from the checkpoint.",
}
CONVERGED = ("tolerance", "round-off")


@dataclass(frozen=True)
class Record:
    """One line of the history.

    Attributes:
        iteration: The number of updates so far.
        residual_norm: ‖x − H(x)‖.
        step_norm: The distance from the previous iterate; 0 at the start.
        step: "start", "newton", "damped" or "fixed_point".
        forcing: The forcing term of a Newton step.
        seconds: Wall time since the start, on rank 0.
    """

    iteration: int
    residual_norm: float
    step_norm: float
    step: str
    forcing: float | None
    seconds: float


Monitor = bool | Callable[[Record], Any] | None


@dataclass(frozen=True)
class Stopping:
    """When to stop."""

    rtol: float
    atol: float
    max_it: int

    def __post_init__(self) -> None:
        require_number("rtol", self.rtol)
        require_number("atol", self.atol)
        require_count("max_it", self.max_it)

    def tolerance(self, point: Point, first_size: float) -> float:
        """The residual to reach. Without ``atol``, a zero solution gets the first image's scale."""
        negligible = 0.0 if self.atol else 1e-3 * min(self.rtol, 1e-10) * first_size
        return max(self.atol, self.rtol * point.size, negligible if point.size <= negligible else 0)


@dataclass
class Outcome:
    """How a run ended. ``point`` is ``None`` if even the start could not be evaluated."""

    history: list[Record] = field(default_factory=list)
    point: Point | None = None
    reason: str = "max_it"
    detail: str = "the iterations ran out"

    @property
    def converged(self) -> bool:
        return self.reason in CONVERGED

    @property
    def iterations(self) -> int:
        return self.history[-1].iteration if self.history else 0

    @property
    def residual_norm(self) -> float:
        return self.point.residual_norm if self.point else math.inf

    def refuse_bad_start(self) -> None:
        """Raise if H is not defined at the start: that is the fault of the data."""
        if self.point is None and self.reason in ("infeasible", "not_finite"):
            raise (InfeasibleError if self.reason == "infeasible" else ValueError)(self.detail)

    def error(self, result: Any) -> ConvergenceError:
        """The exception that reports this failure."""
        return ConvergenceError(
            f"No convergence ({self.reason}) after {self.iterations} iterations: {self.detail}. "
            f"The last residual is {self.residual_norm:.3e}. {_REMEDIES[self.reason]}",
            result,
        )


def as_callback(monitor: Monitor, comm: MPI.Comm) -> Callable[[Record], Any]:
    """The function that the option ``monitor`` stands for. Ranks may differ in the option."""
    if not callable(monitor) and monitor not in (True, False, None):
        raise TypeError(f"monitor must be True, False or a callable, not {monitor!r}")

    def report(record: Record) -> None:
        with collective(comm):
            if callable(monitor):
                monitor(record)
            elif monitor and comm.rank == 0:
                _print_row(record)

    return report


def _print_row(record: Record) -> None:
    start = record.step == "start"
    if start:
        print(f"{'iteration':>9}  {'residual':>10}  {'step size':>10}  {'seconds':>8}  step")
    size = "" if start else f"{record.step_norm:.3e}"
    print(
        f"{record.iteration:9d}  {record.residual_norm:10.3e}  {size:>10}  "
        f"{record.seconds:8.2f}  {record.step}",
        flush=True,
    )


def iterate(
    H: FixedPointMap,
    x: Array,
    method: Method,
    stopping: Stopping,
    observe: Callable[[Point, list[Record]], Any],
    earlier: Sequence[Record] = (),
) -> Outcome:
    """Run a method from ``x``, continuing the history ``earlier``, whose last iterate it is."""
    run, outcome = Run(H, method.accuracy), Outcome(list(earlier[:-1]))
    history, first = outcome.history, earlier[-1].iteration if earlier else 0
    started = time.perf_counter() - (earlier[-1].seconds if earlier else 0.0)
    round_off, run.iteration = _RoundOff(H), first
    try:
        step = Step(run.evaluate(x, None), "start")
        first_size, steps = step.point.size, method._steps(run, step.point)
        while True:
            previous, point = outcome.point, step.point
            if previous:
                run.iteration += 1
                run.step_norm = H.norm(point.x - previous.x)
            outcome.point, run.tolerance = point, stopping.tolerance(point, first_size)
            moved = run.step_norm if previous else 0.0
            seconds = H.comm.bcast(time.perf_counter() - started)
            history.append(
                Record(run.iteration, point.residual_norm, moved, step.kind, step.forcing, seconds)
            )
            observe(point, history)
            if point.residual_norm <= run.tolerance:
                outcome.reason = "tolerance"
                break
            slow = previous and point.residual_norm > 0.5 * previous.residual_norm
            if slow and round_off.explains(point, first_size):
                outcome.reason = "round-off"
                break
            if run.iteration - first >= stopping.max_it:
                break
            step = next(steps)
    except StepFailure as failure:
        outcome.reason, outcome.detail = failure.reason, str(failure)
        stuck = outcome.point if failure.reason in ("stalled", "singular") else None
        if stuck and round_off.explains(stuck, first_size):
            outcome.reason = "round-off"
    except Interrupted:
        outcome.reason, outcome.detail = "interrupted", "the process was asked to stop"
    return outcome


class _RoundOff:
    """Measures how much the residual changes when x changes in its last bits."""

    def __init__(self, H: FixedPointMap) -> None:
        self._H = H
        self._noise: float | None = None

    def explains(self, point: Point, first_size: float) -> bool:
        H, residual = self._H, point.residual_norm
        if point.size <= 10 * residual <= 1e3 * EPSILON * first_size:
            return True
        # The cap keeps a jump in H from passing for noise.
        if residual > 1e-7 * point.size:
            return False
        if self._noise is None:
            jitter = 1 + EPSILON * seeded(H.comm).choice([-1.0, 1.0], len(point.x))
            try:
                a, b = (H.evaluate(x, 1e-4, point) for x in (point.x, point.x * jitter))
            except StepFailure:
                return False
            self._noise = H.norm((a.image - a.x) - (b.image - b.x))
        return residual <= 4 * self._noise
