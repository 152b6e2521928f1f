"""The arguments of :func:`evolve`, with their checks."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_qvi._errors import require_number
from dolfinx_qvi._fem.assembly import values_of
from dolfinx_qvi._fem.spaces import owned, same_layout, storage_of
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.parallel import dot
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._studies.runs.assignments import Assignments, Snapshot
from dolfinx_qvi._studies.runs.fixed_step import FixedStep
from dolfinx_qvi._studies.runs.lengths import Lengths, Step
from dolfinx_qvi._studies.runs.parameter import Parameter, finite, length_of, require_constant

_STEPS = 10  # By default: enough for a curve, and few enough for a look at a large problem.
_ABOVE_THE_SOLVES = 10  # An estimate from differences of solutions has their errors too.
_FINEST = 1e-9  # The tolerance for the default rtol, by that rule.
_SAME = 1e-9  # Sums on other numbers of ranks differ by less.


class Plan:
    """Creating it is collective.

    Attributes:
        time: With the data that follow it.
        until: The end.
        step: The constant for the length of a step, if the user has given one.
        first_value: That of the step when the run has begun, or 0 without one.
        histories: Those of ``previous``, and then the problem's own.
        holds_the_step: Whether the forms hold the length of the step.
        tolerance: For the error of a step.
        fixed_step: Watches for one that the run cannot set.
    """

    def __init__(
        self,
        problem: Problem,
        time: fem.Constant,
        until: float,
        step: float | fem.Constant | None,
        previous: Any,
        tolerance: float | None,
        at: Iterable[float],
        data: Any,
    ) -> None:
        self.time, self.until = Parameter("time", time, problem, data), finite("until", until)
        self.step = step if isinstance(step, fem.Constant) else None
        taken = dict(self.time.taken)
        if self.step is not None:
            require_constant("step", self.step)
            if any(self.step is own for own in taken.values()):
                raise ValueError("step must be a Constant of its own, and not time or one of data")
            step, taken["step"] = float(self.step.value), self.step
        self.first_value = 0.0 if step is None else finite("step", step)
        if step is not None and self.first_value == 0:
            raise ValueError("step must be positive, not 0")
        self._problem = problem
        self._given = Assignments("previous", _rules(previous, problem.u), problem, taken)
        own = _own_rules(Statement(problem), [*taken.values(), *self._given.rules])
        self.histories = (
            Assignments("previous", self._given.rules | own, problem, taken) if own else self._given
        )
        self.holds_the_step = self.step is not None and self.time.reaches(
            self.step, self.histories.rules
        )
        if not (self.holds_the_step or self.time.reaches(time, self.histories.rules)):
            hint = " If the forms hold only the length of a step, give that Constant as step."
            raise ValueError(str(self.time.absence()) + hint * bool(previous))
        if tolerance is not None:
            require_number("tolerance", tolerance, positive=True)
        if isinstance(at, str) or not np.iterable(at):
            raise TypeError(f"at must be a list of numbers, not {at!r}")
        self.tolerance, self._at = tolerance, [finite("each value of at", value) for value in at]

    @property
    def first(self) -> float | None:
        """The length of the first step, if the user has given one."""
        return abs(self.first_value) or None

    def begin(self) -> None:
        """Read the constants, which may have changed since the call."""
        if self.step is not None:
            self.first_value = float(self.step)
        if self.step is not None or self.first_value:
            length_of(self.first_value, self.until - finite("time", self.time.value))
        if own := Statement(self._problem).histories():
            self.time.set(self.time.value)
        for history in own:
            history.begin_a_run()
        rules = self._given.rules.items()
        given = [f for f, source in rules if isinstance(f, fem.Function) and source is not f]
        histories = [] if self.holds_the_step else given
        moving = [*self.time.taken.values(), *self.constants()]
        self.fixed_step = FixedStep(Statement(self._problem), histories, moving, self.first)

    def check_accuracy(self, rtol: float | None) -> None:
        """Raise unless solves to this tolerance can show errors as small as that of the steps."""
        if rtol is not None:
            require_number("rtol", rtol)
        least = _FINEST if rtol is None else _ABOVE_THE_SOLVES * rtol
        if self.tolerance is not None and self.tolerance < least * (1 - ROUNDING):
            raise ValueError(
                f"tolerance must be at least {least:g}, which is {_ABOVE_THE_SOLVES} times the "
                f"rtol of the solves, and not {self.tolerance!r}"
            )

    def lengths(self, start: float) -> Lengths:
        """The steps from there. Values of ``at`` that are not on the way do not count."""
        span = self.until - start
        rounding = ROUNDING * max(abs(start), abs(self.until))
        stops = [start]
        for value in sorted(self._at, reverse=span < 0):
            if min(np.sign(span) * np.array([value - stops[-1], self.until - value])) > rounding:
                stops.append(value)
        first = self.first or abs(span) / _STEPS
        return Lengths(start, [*stops[1:], self.until], first, controlled=bool(self.tolerance))

    def set_step(self, length: float | None) -> None:
        """Tell the forms, with the sign that the user's own step had."""
        if self.step is not None and length is not None:
            self.step.value = math.copysign(length, self.first_value)

    def evolving(self) -> list[tuple[str, fem.Function]]:
        """The histories that have errors of their own, since they are not just copies."""
        return [
            (self.histories.label(f), f)
            for f, source in self._given.rules.items()
            if isinstance(f, fem.Function) and not isinstance(source, fem.Function)
        ]

    def stored(self) -> dict[str, fem.Function]:
        """The functions among the histories, by their names in a checkpoint."""
        functions = (f for f in self.histories.rules if isinstance(f, fem.Function))
        return {f"history {i}": f for i, f in enumerate(functions)}

    def constants(self) -> list[fem.Constant]:
        """The time, and the other constants that a checkpoint must hold."""
        others = self.step, *self.histories.rules
        return [self.time.constant, *(own for own in others if isinstance(own, fem.Constant))]

    def settings(self) -> dict[str, Any]:
        """What a resumed run cannot change for the steps that are done. Call it at the start."""
        comm = self.time.comm
        arrays = (np.nan_to_num(owned(f), posinf=0, neginf=0) for f in self.stored().values())
        sizes = [dot(comm, values, values) for values in arrays]
        return {"step": self.first, "tolerance": self.tolerance, "first histories": sizes}

    def compare(self, saved: dict[str, Any], own: dict[str, Any]) -> None:
        """Warn if those of a checkpoint are not these."""
        for name, value in own.items():
            a, b = (np.array(one or 0.0) for one in (value, saved[name]))
            if not np.allclose(a, b, rtol=_SAME, atol=0):
                warnings.warn(
                    f"the steps in the checkpoint were taken with another value of {name}, and "
                    "stay as they are. To begin anew, give the Checkpoint overwrite=True alone.",
                    stacklevel=2,
                )

    def resume(self, start: float, constants: list[Any]) -> None:
        """Take those from the checkpoint of a run that began at ``start``."""
        own, saved = self.constants(), [*map(np.array, constants)]
        if [values_of(c).shape for c in own] != [values.shape for values in saved]:
            raise ValueError("the checkpoint is that of a run with another step or other histories")
        reached, here = float(saved[0][0]), self.time.value
        low, high = sorted((start, self.until))
        if not (low <= here <= high and low <= reached <= high):
            raise ValueError(
                f"the checkpoint is that of a run from {start:.9g} to {reached:.9g}, and this one "
                f"goes from {here:.9g} to {self.until:.9g}. Give each run a file of its own."
            )
        Snapshot(own, saved).restore()
        self.time.set(reached)

    def progress(self, start: float, now: float, step: Step) -> str:
        """A line for a terminal."""
        done = (now - start) / (self.until - start)
        attempt = f"trying {step.length:.3g} more{' by the ladder' * step.is_thorough}"
        return f"{done:4.0%}: time {now:.6g} of {self.until:.6g}, {attempt}"


def _own_rules(statement: Statement, taken: list[Datum]) -> dict[Datum, Any]:
    """Those of the problem's histories, for the functions that the user does not set."""
    known = {storage_of(f) for f in taken if isinstance(f, fem.Function)}
    rules: dict[Datum, Any] = {}
    for history in statement.histories():
        rules |= {f: source for f, source in history.rules().items() if storage_of(f) not in known}
        known |= {*map(storage_of, rules)}
    return rules


def _rules(previous: Any, u: fem.Function) -> Any:
    if not isinstance(previous, fem.Function):
        if not isinstance(previous, Mapping | None):
            raise TypeError(
                "previous must be a Function, or a dict from Functions to expressions, not "
                f"{type(previous).__name__}"
            )
        return previous or {}
    if not same_layout(previous.function_space, u.function_space):
        raise ValueError(
            "previous lies in another space than u. To interpolate u or a part of it into that "
            "space, write previous={function: expression}."
        )
    return {previous: u}
