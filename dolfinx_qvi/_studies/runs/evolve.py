"""Steps in time or in a load, which choose their own lengths."""

import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

from dolfinx import fem

from dolfinx_qvi._errors import MotionFailure
from dolfinx_qvi._fem.assembly import values_of
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._outer.loop import ADVICE, Outcome
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.diagnosis import is_defined, wrong_sign
from dolfinx_qvi._qvi.gait import Gait
from dolfinx_qvi._qvi.result import Moment, Result
from dolfinx_qvi._qvi.store import Logbook
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._studies.runs import unfinished
from dolfinx_qvi._studies.runs.attempts import Attempts, Solved, Unsolved
from dolfinx_qvi._studies.runs.control import Control
from dolfinx_qvi._studies.runs.lengths import Step
from dolfinx_qvi._studies.runs.limits import Finding, limit_ahead
from dolfinx_qvi._studies.runs.plan import Plan
from dolfinx_qvi._studies.runs.run import Run
from dolfinx_qvi._studies.runs.trend import Miss


@signals.held()
def evolve(
    problem: Problem,
    time: fem.Constant,
    until: float,
    *,
    step: float | fem.Constant | None = None,
    previous: fem.Function | Mapping[Datum, Any] | None = None,
    tolerance: float | None = None,
    at: Iterable[float] = (),
    data: Mapping[Datum, Any] | None = None,
    **options: Any,
) -> Iterator[Result]:
    """Move a time or a load to ``until``, and yield the result of each step. Collective.

    A step that goes badly is taken back and shortened. Nothing is solved until you iterate.

    Args:
        problem: The problem. Its forms state one step, from its histories to the present time.
        time: A scalar ``Constant``, which holds the start. The problem must contain it, or the
            ``Constant`` given as ``step``.
        until: The end, which may lie below the start.
        step: The first step, by default a tenth of the way. A ``Constant`` is set to the length of
            each step, and has its first value again when the run ends.
        previous: The histories: a ``Function`` that gets u after each step, or a dict from
            functions and constants to the expressions that they get. That happens all at once,
            after you have seen the result. They must hold their first values at the start.
        tolerance: For the estimated error of each step at any node, relative to the largest value
            that its field has had. Without it no step is longer than the first, and the steps land
            on each multiple of that.
        at: Further values to land on.
        data: A dict from functions and constants, such as Dirichlet values, to what they get before
            each solve: UFL expressions in ``time``, or NumPy callables of x.
        **options: Those of :class:`Solver`. The ``checkpoint`` saves each step once you have seen
            it, ``max_seconds`` is for the whole run, and ``monitor=True`` prints a line for each
            step. Unless ``raise_on_failure``, a failure is yielded as a last result.

    Raises:
        ConvergenceError: The run has ended early. The problem holds its last solution, with the
            time and the histories.
    """
    plan = Plan(problem, time, until, step, previous, tolerance, at, data)
    plan.check_accuracy(options.get("rtol"))
    return iter(_Evolution(problem, plan, options))


_IN_MOTION = {"burst": ADVICE["burst"], "not_finite": "Check the data at that value."}
_SHORTER = "Check the data at that value, or try a shorter stride or a finer mesh."


class _Evolution(Run):
    going_on = "call it again to go on from there"

    def __init__(self, problem: Problem, plan: Plan, options: dict[str, Any]) -> None:
        super().__init__(problem, plan.time, options)
        self._plan = plan
        self._rungs = ""  # For a message: what the ladder has tried in vain at the present hurdle.

    def steps(self) -> Generator[Result, None, None]:
        plan, time = self._plan, self.parameter
        unfinished.finish(plan)
        plan.begin()
        self._attempts = attempts = Attempts(self.solver, self.H, plan)
        self._control = Control(self.H, attempts, plan.tolerance)
        self._lengths = plan.lengths(time.value)
        with self._undone_on_error():
            logbook = self._begin()
        while time.value != plan.until:
            attempts.mark()
            with self._undone_on_error():
                solved, now = self._step(), time.value
                result = self.result(solved.outcome, Moment(now, self._lengths.sign < 0))
            unfinished.leave(plan)
            yield result
            unfinished.come_back(plan)
            if time.value != now:
                raise ValueError(
                    "time was changed within the loop over evolve, which sets it itself"
                )
            plan.histories.following().restore()
            self._control.notice_changes(solved)
            plan.set_step(plan.first)
            logbook.write(self._notes, result)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._attempts.restore()
            self._plan.set_step(self._plan.first)
            raise

    def _begin(self) -> Logbook:
        rates = {f"rate {i}": rate for i, rate in enumerate(self._control.trend.rates)}
        moved = {"last move": motion.last} if (motion := self.solver.motion) else {}
        logbook = self.solver.logbook("evolve", self._plan.stored() | rates | moved)
        self._settings, start = self._plan.settings(), self.parameter.value
        self._settings |= {"stride": motion.stride} if motion else {}
        if (notes := logbook.read()) is not None:
            self._resume(notes)
            logbook.require_same_model()
            if start == notes["start"]:
                self._plan.compare(notes["settings"], self._settings)
            self._settings = notes["settings"]
            self._plan.set_step(self._plan.first)
        self.H.refresh()
        self.H.statement.check_guess()
        if notes is None:
            logbook.write(self._notes, None)
        self._attempts.settle()
        return logbook

    def _step(self) -> Solved:
        """Try steps until one is accepted."""
        lengths, now = self._lengths, self.parameter.value
        while True:
            step = lengths.next(now)
            self.line.begin(self._plan.progress(lengths.start, now, step))
            if lengths.is_leap(step):
                self.news(f"short steps fail at {now:.9g}, as at a limit point: trying the ladder")
            try:
                tried = self._control.tried(now, step)
            except Unsolved as unsolved:
                self._after_failure(step, unsolved.outcome)
            else:
                if tried.miss.error <= 1 or self._is_a_jump(step, tried.miss):
                    break
                lengths.after_rejection(step, tried.miss.error)
            self._attempts.take_back()
        self._plan.fixed_step.check(step.length)
        self._control.accept(tried, leaps=lengths.is_leap(step))
        lengths.after_success(step, tried.miss.error)
        self._rungs *= lengths.stride.hurdle is not None
        return tried.solved

    def _is_a_jump(self, step: Step, miss: Miss) -> bool:
        """Whether no shorter step would have a smaller error. The user then learns of it."""
        if not (self._lengths.is_shortest(step) or self._lengths.is_leap(step)):
            return False
        name, error = (
            self._control.trend.names[miss.field],
            miss.error * (self._plan.tolerance or 0),
        )
        if not self._control.has_jumped:
            news = f"{name} jumps at time = {step.end:.9g}, by an error of {error:.1e} in that step"
        elif self._control.release(miss.field):
            news = f"{name} jumps in each step, as rounding does, and is no longer controlled"
        else:
            self._attempts.restore()
            raise self.ending(
                "accuracy",
                f"steps as short as {step.length:.1e} leave an error of {error:.1e} in {name}",
                "The solution may blow up there. If not, check that the forms are an implicit "
                "Euler step whose length is the Constant given as step, or raise the tolerance.",
            )
        warnings.warn(news, stacklevel=2)
        return True

    def _after_failure(self, step: Step, failed: Outcome) -> None:
        """Raise unless there is another step to try."""
        if isinstance(failed.failure, MotionFailure):
            reached = self.parameter.value
            self._attempts.restore()
            if not self._control.is_solved:
                failed.refuse_bad_start(partial(is_defined, self.H))
            cause = f"at {reached:.4g}, {failed.failure}"
            raise self.ending(failed.reason, cause, _IN_MOTION.get(failed.reason, _SHORTER))
        if step.is_thorough:
            rungs = "".join(f"\n  {name}: {failure}" for name, failure in failed.tried)
            self._rungs = f" The ladder has failed at {step.end:.9g}:{rungs}"
        if self._lengths.after_failure(step):
            return
        self._attempts.take_back()
        if not self._control.is_solved:
            failed.refuse_bad_start(partial(is_defined, self.H))
        finding = self._cause_of(step, failed)
        self._attempts.restore()
        raise self.ending(
            "limit_point" if finding.is_limit else failed.reason,
            f"a step of {step.length:.1e} fails, since {failed.failure}",
            finding.text + self._rungs,
        )

    def _cause_of(self, step: Step, failed: Outcome) -> Finding:
        if fault := wrong_sign(self.H, failed):
            return Finding(False, fault)
        self._plan.set_step(step.length)
        way = self._lengths.sign * self._lengths.stride.failed
        finding = limit_ahead(self.solver, self.H, self.parameter, way, step.length)
        if self._plan.holds_the_step and not finding.is_limit:  # The time alone has been moved.
            return Finding(False, "No limit point was found, but the solution may blow up there.")
        return finding

    def _notes(self) -> dict[str, Any]:
        self.parameter.set(self.parameter.value)  # As a resumed run will have its data.
        return {
            "start": self._lengths.start,
            "constants": [values_of(own).tolist() for own in self._plan.constants()],
            "settings": self._settings,
            "steps": self._lengths.notes(),
            "control": self._control.notes(),
        } | ({"gait": asdict(motion.gait)} if (motion := self.solver.motion) else {})

    def _resume(self, notes: dict[str, Any]) -> None:
        self._plan.resume(notes["start"], notes["constants"])
        self._lengths = self._plan.lengths(notes["start"])
        self._lengths.resume(notes["steps"])
        self._control.resume(notes["control"])
        self.has_solved = self._control.is_solved
        if motion := self.solver.motion:
            motion.gait = Gait(**notes["gait"])
