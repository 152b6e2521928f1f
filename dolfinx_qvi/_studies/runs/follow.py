"""Continuation in a parameter, through the folds at which :func:`evolve` has to leap or end."""

import math
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_qvi._errors import StepFailure, require_count
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._outer.methods import MoreauYosida
from dolfinx_qvi._outer.verdict import TRUSTED
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.diagnosis import is_defined
from dolfinx_qvi._qvi.result import Moment, Result
from dolfinx_qvi._qvi.stability import is_stable
from dolfinx_qvi._qvi.store import Logbook
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._studies.runs.assignments import Snapshot
from dolfinx_qvi._studies.runs.branch import Branch
from dolfinx_qvi._studies.runs.corrector import Corrector
from dolfinx_qvi._studies.runs.metric import Metric
from dolfinx_qvi._studies.runs.parameter import Parameter, finite, length_of
from dolfinx_qvi._studies.runs.run import Run
from dolfinx_qvi._studies.runs.turns import Station

_STEPS = 20  # By default, on a branch that does not turn.
_OFF_THE_START = 1 / 16  # Of a step: far enough for a slack membrane to have some stiffness.
_CONTINUOUS = 0.8  # So small a share of that step moves a solution less, unless it has leapt.


@signals.held()
def follow(
    problem: Problem,
    parameter: fem.Constant,
    until: float,
    *,
    step: float | None = None,
    max_steps: int = 1000,
    data: Mapping[Datum, Any] | None = None,
    **options: Any,
) -> Iterator[Result]:
    """Follow the branch of solutions through the present one, and yield its points. Collective.

    The first is the start, which is solved for if need be. The last has the parameter ``until``.
    Each turning point is located, and has ``fold`` set. Nothing is solved until you iterate.

    Args:
        problem: The problem.
        parameter: A scalar ``Constant`` that it contains. The branch starts towards ``until``, and
            may then turn away from it for any distance.
        until: The end.
        step: The first change of the parameter, and about the largest. By default a twentieth of
            the way.
        max_steps: The most points after the first.
        data: As for :func:`evolve`.
        **options: Those of :class:`Solver`, as for :func:`evolve`, but for ``ball``.

    Raises:
        ConvergenceError: The run has ended early. The problem holds its last point.
    """
    moving = Parameter("parameter", parameter, problem, data)
    until = finite("until", until)
    if not moving.reaches(parameter):
        raise moving.absence()
    if Statement(problem).histories():
        raise ValueError("follow takes no friction, and no contact with a history: use evolve")
    require_count("max_steps", max_steps, 1)
    if options.get("ball") is not None or isinstance(options.get("method"), MoreauYosida):
        raise ValueError("follow takes neither a ball nor MoreauYosida, which change the problem")
    if step is not None:
        length_of(step, -1.0)
    return iter(_Continuation(problem, moving, until, step, max_steps, options))


class _Continuation(Run):
    going_on = "give it a checkpoint, since a new call would not know which way it was going"

    def __init__(
        self,
        problem: Problem,
        parameter: Parameter,
        until: float,
        step: float | None,
        max_steps: int,
        options: dict[str, Any],
    ) -> None:
        super().__init__(problem, parameter, options)
        self._until, self._max_steps = until, max_steps
        self._given = step
        self._number = 0  # That of the next point.
        # For a checkpoint: the unknowns' parts of the origin, the next move and the metric's focus.
        self._places = [[f.copy() for f in Statement(problem).unknowns] for _ in range(3)]

    def steps(self) -> Generator[Result, None, None]:
        span = self._until - self.parameter.value
        length = abs(span) / _STEPS if self._given is None else length_of(self._given, span)
        self._step = math.copysign(length or 1.0, span)
        self._mark()
        try:
            yield from self._points()
        except StepFailure as failure:
            self._safe.restore()
            advice = "The branch may end there, split, or go to infinity."
            raise self.ending(
                failure.reason, f"no step leads on, since {failure}", advice
            ) from None
        except GeneratorExit:
            raise
        except BaseException:
            self._safe.restore()
            raise

    def _mark(self) -> None:
        self._safe = Snapshot(self.parameter.taken.values())

    def _points(self) -> Iterator[Result]:
        parts = {f"part {i}": f for i, f in enumerate(chain(*self._places))}
        logbook = self.solver.logbook("follow", parts)
        corrector = Corrector(self.solver, self.H, self.parameter, self._step)
        if (notes := logbook.read()) is not None:
            self.parameter.set(notes["value"])
            logbook.require_same_model()
            yield from self._along(*self._resumed(corrector, notes), logbook)
            return
        yield self._result(self._start(corrector))
        try:
            yield from self._along_from_here(corrector, logbook)
        except StepFailure:
            if self._number > 1:
                raise
            yield self._result(self._off_the_start())
            yield from self._along_from_here(corrector, logbook)

    def _along_from_here(self, corrector: Corrector, logbook: Logbook) -> Iterator[Result]:
        if not self._is_done():
            branch = Branch(corrector, corrector.present(), self._step, self._until)
            yield from self._along(branch, branch.start, logbook)

    def _along(self, branch: Branch, station: Station, logbook: Logbook) -> Iterator[Result]:
        while not self._is_done():
            station, outcome = branch.after(station)
            yield (result := self._result(outcome, fold=station.fold))
            self._safe.restore()
            if station.behind is None:  # The active sets at a kink cannot be read off its solution.
                logbook.write(partial(self._notes, branch, station), result)

    def _is_done(self) -> bool:
        """Whether the last point was the end. Raises if it was the last that is allowed."""
        self._safe.restore()
        value, steps = self.parameter.value, self._number - 1
        if value != self._until and steps >= self._max_steps:
            advice = "Raise max_steps, unless the branch has turned away for good."
            raise self.ending("max_steps", f"{steps} steps have not led to the end", advice)
        self.line.begin(f"point {self._number}: parameter {value:.6g}, towards {self._until:.6g}")
        return value == self._until

    def _result(self, outcome: Outcome, *, fold: bool = False) -> Result:
        assert outcome.point is not None
        stable = False if fold else is_stable(self.H, outcome.point)
        self._mark()
        self._number += 1
        return self.result(outcome, Moment(self._number - 1), stable=stable, fold=fold)

    def _start(self, corrector: Corrector) -> Outcome:
        """An ordinary solve could leave a solution that is unstable, so that comes second."""
        self.parameter.set(value := self.parameter.value)
        self.H.refresh()
        self.H.statement.check_guess()
        with suppress(StepFailure):
            if (outcome := corrector.confirmed()).converged:
                return outcome
        if (outcome := self._solved_for(value)).failure:
            self._safe.restore()
            outcome.refuse_bad_start(lambda: is_defined(self.H))
            cause = f"the start was not solved, since {outcome.failure}"
            raise self.ending(outcome.reason, cause, "Try another initial guess or value.")
        return outcome

    def _off_the_start(self) -> Outcome:
        """An ordinary solve for a value nearby. That for one nearer still shows it is no leap."""
        self._safe.restore()
        value, start, distances = self.parameter.value, owned(self.problem.u).copy(), []
        way = min(self._step, self._until - value, key=abs)
        for share in _OFF_THE_START**2, _OFF_THE_START:
            if (outcome := self._solved_for(value + share * way)).failure:
                raise outcome.failure
            distances.append(self.H.norm(owned(self.problem.u) - start))
        if distances[0] > _CONTINUOUS * distances[1] + TRUSTED * self.H.norm(start):
            raise StepFailure("stalled", "the solution leaps as the parameter leaves its start")
        return outcome

    def _solved_for(self, value: float) -> Outcome:
        self._safe.restore()
        self.parameter.set(value)
        return self.solver.attempt(briefly=False)

    def _notes(self, branch: Branch, station: Station) -> dict[str, Any]:
        metric, fields = branch.metric, branch.corrector.fields
        places = (
            branch.origin,
            station.move,
            0 * station.move if metric.focus is None else metric.focus,
        )
        for parts, place in zip(self._places, places, strict=True):
            for f, values in zip(parts, fields(place), strict=True):
                load(f, values)
        return {
            "value": self.parameter.value,
            "ends": [place[-1] for place in places],
            "units": metric.units.tolist(),
            "depth": None if metric.focus is None else metric.depth,
            "step": self._step,
            "heading": station.heading,
            "fold": station.fold,
            "points": self._number,
        }

    def _resumed(self, corrector: Corrector, notes: dict[str, Any]) -> tuple[Branch, Station]:
        self._mark()
        self._step, self.has_solved = self._step if self._given else notes["step"], True
        self._number, pairs = notes["points"], zip(self._places, notes["ends"], strict=True)
        origin, move, focus = (np.concatenate([*map(owned, parts), [end]]) for parts, end in pairs)
        branch = Branch(corrector, found := corrector.present(), self._step, self._until)
        branch.origin, branch.metric = origin, Metric(corrector, np.array(notes["units"]))
        if notes["depth"] is not None:
            branch.metric = replace(branch.metric, focus=focus, depth=notes["depth"])
        return branch, Station(found.place, found.sides, move, notes["heading"], fold=notes["fold"])
