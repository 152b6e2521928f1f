"""What the runs share: one solver, a clock, the progress on a terminal, and how they end."""

import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from dolfinx_qvi._errors import STOPS, ConvergenceError, Interrupted
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._outer.monitor import LiveLine
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Moment, Result, as_a_step, with_own_fields
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._qvi.stepping import SteppingSolver
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.deadline import Deadline
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._studies.runs.parameter import Parameter


class Run(ABC):
    """Iterating over it is collective, but leaving the loop early is not.

    Attributes:
        solver: The one for all steps, while it runs.
        H: Its map.
        line: Shows what is under way.
        going_on: Says how to go on after the time has run out.
        has_solved: Whether the problem holds a solution, or only what the run began with.
    """

    solver: SteppingSolver
    H: QVIMap
    going_on: str

    def __init__(self, problem: Problem, parameter: Parameter, options: dict[str, Any]) -> None:
        self.problem, self.parameter, self._options = problem, parameter, options
        monitor, is_first = options.get("monitor"), problem.mesh.comm.rank == 0
        self._prints = monitor is True and is_first
        self.line = LiveLine(wanted=monitor in (None, True) and is_first)
        if monitor in (None, True):
            options["monitor"] = self.line if self.line.is_shown else False
        self._last: Result | None = None
        self._news, self.has_solved = "", False
        inspect.signature(Solver).bind(problem, **options)

    @abstractmethod
    def steps(self) -> Generator[Result, None, None]:
        """The results. It works while the solver does, and must not communicate when closed."""

    def __iter__(self) -> Iterator[Result]:
        comm, started = self.problem.mesh.comm, time.perf_counter()
        deadline, number = Deadline(self._options.get("max_seconds")), 0
        with ExitStack() as stack:
            self.solver = stack.enter_context(SteppingSolver(self.problem, **self._options))
            steps = stack.enter_context(closing(self.steps()))
            while True:
                try:
                    with signals.held(), deadline.enforced(), self.solver.working() as self.H:
                        result = self._next(steps)
                except ConvergenceError as error:
                    if self._options.get("raise_on_failure", True):
                        raise
                    result = error.result
                if result is None:
                    return
                with collective(comm):
                    self._print(number := number + 1, result, time.perf_counter() - started)
                try:
                    yield result
                except GeneratorExit:
                    # This rank may be alone. The next solver frees what all ranks have dropped.
                    if comm.size > 1:
                        stack.pop_all()
                        steps.close()
                    del self.solver, self.H
                    raise

    def _next(self, steps: Iterator[Result]) -> Result | None:
        try:
            return next(steps, None)
        except Interrupted as stop:
            signals.report_stop(stop.reason == "interrupted")
            cause = STOPS[stop.reason] + (f" ({self._news})" if self._news else "")
            advice = f"Raise max_seconds, or {self.going_on}."
            if stop.reason == "interrupted":
                advice = "Resume from the checkpoint."
            raise self.ending(stop.reason, cause, advice) from None
        finally:
            self.line.begin()

    def news(self, text: str) -> None:
        """Tell a monitor, and any error before the next result."""
        self._news = text
        if self._prints:
            self.line.begin()
            print(f"-- {text}", flush=True)

    def result(self, outcome: Outcome, moment: Moment, **more: Any) -> Result:
        """That of a step, whose solution the problem holds."""
        result = as_a_step(
            with_own_fields(self.solver.result(outcome)), self.parameter.value, moment
        )
        self._last, self._news = replace(result, **more) if more else result, ""
        self.has_solved = True
        return self._last

    def ending(self, reason: str, cause: str, advice: str) -> ConvergenceError:
        """The error for a run that falls short. The problem must hold its last solution."""
        value, last = self.parameter.value, self._last
        if last is None:  # It is judged no further than in a solve that must stop at once.
            last = with_own_fields(self.solver.result(Outcome(reason="interrupted")))
        result = replace(
            as_a_step(last, value, Moment(None)),
            converged=False,
            reason=reason,
            certificate=last.certificate and replace(last.certificate, passed=False),
            work=self.H.context.meter.work,
            fold=reason == "limit_point",
        )
        held = "the solution for that value" if self.has_solved else "what the run began with"
        return ConvergenceError(
            f"The run has ended ({reason}) at {self.parameter.name} = {value:.9g}: {cause}. The "
            f"problem holds {held}. {advice}",
            result,
        )

    def _print(self, number: int, result: Result, seconds: float) -> None:
        if not (self._prints and result.converged):
            return
        if number == 1:
            print(f"{'step':>6}  {self.parameter.name:>14}  linear solves  {'seconds':>8}")
        solves = result.work.obstacle_steps + result.work.state_steps
        kind = {True: "  stable", False: "  unstable", None: ""}[result.stable]
        print(
            f"{number:6d}  {result.parameter:14.8g}  {solves:13d}  {seconds:8.2f}"
            + ("  fold" if result.fold else kind),
            flush=True,
        )
