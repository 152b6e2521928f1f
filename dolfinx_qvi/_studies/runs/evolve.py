"""Steps in time or in a load, which choose their own lengths."""

import math
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

from dolfinx import fem

from dolfinx_qvi._errors import ConvergenceError, StepFailure
from dolfinx_qvi._fem.assembly import values_of
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.diagnosis import is_defined, wrong_sign
from dolfinx_qvi._qvi.judge import field_sizes
from dolfinx_qvi._qvi.result import Moment, Result
from dolfinx_qvi._qvi.store import Logbook
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.parallel import count
from dolfinx_qvi._studies.runs.assignments import Snapshot
from dolfinx_qvi._studies.runs.lengths import Step, Stride
from dolfinx_qvi._studies.runs.limits import limit_ahead
from dolfinx_qvi._studies.runs.plan import Plan
from dolfinx_qvi._studies.runs.run import Run
from dolfinx_qvi._studies.runs.trend import Miss, Trend, Values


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
            each step, and has its first value again at the end.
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


class _Taken(NamedTuple):
    """A step that was solved.

    Attributes:
        outcome: That of its solve.
        histories: The values that they will get.
        values: Those of the tracked functions.
    """

    outcome: Outcome
    histories: Snapshot
    values: Values


class _Evolution(Run):
    def __init__(self, problem: Problem, plan: Plan, options: dict[str, Any]) -> None:
        super().__init__(problem, plan.time, options)
        self._plan, self._unknowns = plan, Statement(problem).unknowns
        named = [*zip(("u", "the state"), self._unknowns, strict=False), *plan.evolving()]
        self._tracked, self._trend = [f for _, f in named], Trend(named)
        self._lengths = plan.lengths(plan.time.value)
        self._is_solved = self._has_jumped = False
        self._rungs = ""  # For a message: what the ladder has last tried in vain.

    def steps(self) -> Generator[Result, None, None]:
        plan, time = self._plan, self.parameter
        logbook = self.solver.logbook("evolve", plan.stored() | self._rates())
        self._mark()
        try:
            self._begin(logbook)
            while time.value != plan.until:
                self._mark()
                taken, now = self._step(), time.value
                result = self.result(taken.outcome, Moment(now, self._lengths.sign < 0))
                self.safe, self._is_solved = taken.histories, True
                yield result
                self._move_on(taken, now)
                logbook.write(self._notes, result)
        except GeneratorExit:
            if time.value == now:  # Or else the user has long gone on to something else.
                self.safe.restore()
            raise
        except BaseException:
            self.safe.restore()
            raise
        finally:
            plan.set_step(plan.first)

    def _mark(self) -> None:
        self.safe = Snapshot([*self.parameter.taken.values(), *self._plan.histories.rules])

    def _begin(self, logbook: Logbook) -> None:
        if (notes := logbook.read()) is not None:
            self._resume(notes)
            logbook.require_same_model()
        self.H.refresh()
        self.H.statement.check_guess()
        if notes is None:
            logbook.write(self._notes, None)
        self._settle()

    def _move_on(self, taken: _Taken, now: float) -> None:
        """Update the histories. The user may have changed u since its solve."""
        if self.parameter.value != now:
            raise ValueError("time was changed within the loop over evolve, which sets it itself")
        self._plan.histories.following().restore()
        self.safe = Snapshot([])
        pairs = zip(self._unknowns, taken.values, strict=False)
        if count(self.H.comm, [(owned(f) != values).any() for f, values in pairs]):
            self._trend.forget()
            self._is_solved = False

    def _settle(self) -> None:
        """Show any walls where the nodes are, before the data move."""
        if (constraints := self.H.obstacle.constraints).can_be_passed:
            constraints.refresh()
            with suppress(StepFailure):
                constraints.law(owned(self.problem.u).copy())

    def _step(self) -> _Taken:
        """Try steps until one is accepted."""
        lengths, trend, now = self._lengths, self._trend, self.parameter.value
        before = [owned(f).copy() for f in self._tracked]
        while True:
            step = lengths.next(now)
            self.line.begin(self._plan.progress(lengths.start, now, step))
            if lengths.is_leap(step):
                self.news(f"short steps fail at {now:.9g}, as at a limit point: trying the ladder")
            tried = self._tried(now, step, before)
            if isinstance(tried, Outcome):
                if step.is_thorough:
                    rungs = (f"\n  {name}: {failure}" for name, failure in tried.tried)
                    self._rungs = f" The ladder failed at {step.end:.9g}:{''.join(rungs)}"
                if not lengths.after_failure(step):
                    raise self._dead_end(step, tried)
            else:
                taken, miss, (earlier, later, length) = tried
                if miss.error <= 1 or self._is_a_jump(step, miss):
                    break
                lengths.after_rejection(step, miss.error)
            self._take_back()
        if miss.error > 1 or lengths.is_leap(step):
            trend.forget()
        elif self._is_solved or earlier is not before:
            trend.note(earlier, later, length)
        self._has_jumped = miss.error > 1
        self._plan.check_length(step.length)
        lengths.after_success(step, miss.error)
        return taken

    def _take_back(self) -> None:
        self.safe.restore()
        self._settle()

    def _tried(
        self, now: float, step: Step, before: Values
    ) -> Outcome | tuple[_Taken, Miss, tuple[Values, Values, float]]:
        """A failure, or the step with its error in tolerances, and a step that shows its rates.

        The implicit step errs by half of its distance from an explicit one, which goes on at the
        rates of the step before. Without those, it errs by twice its distance from two half steps.
        """
        trend, controlled = self._trend, self._plan.tolerance is not None
        if trend.known or not controlled:
            expected = trend.expected(before, step.length) if trend.known else before
            taken = self._solved(step, expected if trend.predicts else None)
            if isinstance(taken, Outcome):
                return taken
            miss = self._miss(taken, expected, 0.5) if controlled else Miss(0.0, 0)
            return taken, miss, (before, taken.values, step.length)
        halves: list[Values] = []
        for end in (now + step.end) / 2, step.end:
            half = self._solved(step._replace(end=end, length=step.length / 2), None)
            if isinstance(half, Outcome):
                return half
            half.histories.restore()
            halves.append(half.values)
        self._take_back()
        if isinstance(taken := self._solved(step, halves[1]), Outcome):
            return taken
        return taken, self._miss(taken, halves[1], 2.0), (halves[0], halves[1], step.length / 2)

    def _solved(self, step: Step, guess: Values | None) -> Outcome | _Taken:
        """Solve from any guess, unless the forms or the bounds are undefined there."""
        self._plan.set_step(step.length)
        self.parameter.set(step.end)
        if guess and not step.is_thorough and self._takes_a_guess():
            start = Snapshot(self._unknowns)
            for f, x in zip(self._unknowns, guess, strict=False):
                load(f, x)
            outcome = self.solver.attempt(briefly=True)
            if outcome.point is None and outcome.reason in ("not_finite", "infeasible"):
                start.restore()
                return self._solved(step, None)
        else:
            outcome = self.solver.attempt(briefly=not step.is_thorough)
        if not outcome.converged:
            return outcome
        histories = self._plan.histories.following()
        following = dict(zip(histories.data, histories.values, strict=True))
        values = [following.get(f, f.x.array)[: len(owned(f))].copy() for f in self._tracked]
        return _Taken(outcome, histories, values)

    def _takes_a_guess(self) -> bool:
        """A straight line would lead a node through a wall, and squeeze rubber that turns.

        The solver's own first step, along the tangent, predicts as well for such a body.
        """
        equation, constraints = self.H.obstacle.equation, self.H.obstacle.constraints
        return not constraints.can_be_passed and (equation.body is None or equation.linear)

    def _miss(self, taken: _Taken, others: Values, factor: float) -> Miss:
        trend, scale = self._trend, factor / (self._plan.tolerance or math.inf)
        trend.see(taken.values)
        if scale * trend.miss(taken.values, others).error > 1:
            # A field that is only rounding has the size of what cancels in it.
            assert taken.outcome.point is not None
            for i, size in enumerate(field_sizes(self.H, taken.outcome.point)):
                trend.sizes[i] = max(trend.sizes[i], size)
        error, field = trend.miss(taken.values, others)
        return Miss(scale * error, field)

    def _is_a_jump(self, step: Step, miss: Miss) -> bool:
        """Whether no shorter step would have a smaller error. The user then learns of it."""
        if not (self._lengths.is_shortest(step) or self._lengths.is_leap(step)):
            return False
        name, error = self._trend.names[miss.field], miss.error * (self._plan.tolerance or 0.0)
        news = f"{name} jumps at time = {step.end:.9g}, by an error of {error:.1e} in that step"
        if self._has_jumped and self._trend.owners[miss.field] < len(self._unknowns):
            self._take_back()
            raise self.ending(
                "accuracy",
                f"steps as short as {step.length:.1e} leave an error of {error:.1e} in {name}",
                "The solution may blow up there. If not, check that the forms are an implicit "
                "Euler step whose length is the Constant given as step, or raise the tolerance.",
            )
        if self._has_jumped:
            self._trend.sizes[miss.field] = math.inf
            news = f"{name} jumps in each step, as rounding does, and is no longer controlled"
        warnings.warn(news, stacklevel=2)
        return True

    def _dead_end(self, step: Step, last: Outcome) -> ConvergenceError:
        """The error after the shortest step has failed too."""
        self._take_back()
        if not self._is_solved:
            last.refuse_bad_start(partial(is_defined, self.H))
        reason, finding = last.reason, wrong_sign(self.H, last) or ""
        if self._plan.holds_the_step:
            finding = finding or "Steps in time meet no limit point, but a solution may blow up."
        elif not finding:
            way = self._lengths.sign * self._lengths.stride.failed
            is_limit, finding = limit_ahead(self.solver, self.H, self.parameter, way, step.length)
            reason = "limit_point" if is_limit else reason
            self._take_back()
        cause = f"a step of {step.length:.1e} fails, since {last.failure}"
        return self.ending(reason, cause, finding + self._rungs)

    def _rates(self) -> dict[str, fem.Function]:
        return {f"rate {i}": rate for i, rate in enumerate(self._trend.rates)}

    def _notes(self) -> dict[str, Any]:
        trend = self._trend
        return {
            "start": self._lengths.start,
            "constants": [values_of(own).tolist() for own in self._plan.constants()],
            "stride": asdict(self._lengths.stride),
            "trend": [trend.known, trend.predicts, trend.sizes],
            "flags": [self._is_solved, self._has_jumped],
        }

    def _resume(self, notes: dict[str, Any]) -> None:
        plan, trend = self._plan, self._trend
        plan.resume(notes["start"], notes["constants"])
        self._lengths = plan.lengths(notes["start"])
        self._lengths.resume(Stride(**notes["stride"]))
        trend.known, trend.predicts, trend.sizes = notes["trend"]
        self._is_solved, self._has_jumped = notes["flags"]
