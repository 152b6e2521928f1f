"""The solver of a study that moves the data, and decides itself what to make of each attempt."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from dolfinx import fem

from dolfinx_qvi._errors import STOPS, Interrupted, StepFailure, UndefinedError
from dolfinx_qvi._inner.tactics import Brief
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._outer.monitor import Record
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.verdict import Verdict
from dolfinx_qvi._outer.watchdog import Watchdog, impatient
from dolfinx_qvi._qvi.diagnosis import wrong_sign
from dolfinx_qvi._qvi.ladder import climb
from dolfinx_qvi._qvi.motion import Motion, Ramp
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._qvi.store import Logbook, Store
from dolfinx_qvi._runtime import deadline

_IDLE_STEPS = 4  # From a good start, Newton's method halves the residual within fewer.


class SteppingSolver(Solver):
    """Its own methods are collective, and all but the first are for use within that one."""

    @contextmanager
    def working(self) -> Iterator[QVIMap]:
        """H, with the options in force. The work in the block is that of the last result."""
        try:
            with self._active() as H, self._stoppable():
                yield H
        finally:
            self._context.meter.take()

    def logbook(self, kind: str, functions: Mapping[str, fem.Function]) -> Logbook:
        """That of the checkpoint, if there is one."""
        return (self._store or Store()).logbook(self._H, kind, functions)

    @property
    def motion(self) -> Motion | None:
        """That of a damped problem."""
        return self._motion

    def attempt(self, ramp: Ramp | None = None, *, briefly: bool) -> Outcome:
        """Solve for the present data, either with the whole ladder or giving up early.

        A damped body goes there by the ``ramp``, from data that are still those at its foot.

        Raises:
            Interrupted: The run must stop.
        """
        H = self._H
        try:
            H.refresh(Brief() if briefly else None)
        except UndefinedError as error:
            outcome = Outcome()
            outcome.fail("start", StepFailure("not_finite", str(error)))
            return outcome
        loop = self._loop(self._stopping, self._localized(), [], lambda *_: None)
        method, start = self._suited(self._method), partial(self._start, ramp)
        with self._finishing():
            if not briefly:
                climb(loop, H, method, start, self._reporter.news)
            else:
                brief = impatient(method, _IDLE_STEPS) if isinstance(method, Watchdog) else method
                loop.run_from(brief, start, "start")
        if loop.outcome.reason in STOPS:
            raise Interrupted(loop.outcome.reason)
        return self._shown(loop.outcome)

    def report(self, record: Record) -> None:
        """Pass a step of the study's own iteration to the monitor."""
        self._reporter.record(record)

    def verdict_on(self, point: Point, history: list[Record]) -> Outcome:
        """The outcome of such an iteration, which has met the tolerance or else rounding."""
        outcome, verdict = Outcome(history, point), Verdict(self._H, self._judge)
        wanted = self._stopping.tolerance(point, history[-1].residual_norm)
        failure = StepFailure("refused", "the judge does not pass the iterate")
        try:
            if verdict.on(point, max(wanted, point.residual_norm), None):
                reason = "tolerance" if point.residual_norm <= wanted else "round-off"
                return self._shown(replace(outcome, reason=reason, certificate=verdict.certificate))
        except StepFailure as refusal:
            failure = refusal
        outcome.fail("start", failure)
        return self._shown(outcome)

    def result(self, outcome: Outcome) -> Result:
        """That for an outcome whose iterate the problem holds."""
        with deadline.lifted():
            result = self._result(outcome, self._localized())
        if outcome.converged:
            if fault := wrong_sign(self._H, outcome):
                warnings.warn(fault, stacklevel=2)
            self._warn_of_unread_options()
        return result
