"""Predicts each step of :func:`evolve`, and estimates its error.

An implicit Euler step errs by half of its distance from an explicit one, which goes on at the rates
of the step before. Without those, it errs by twice its distance from two half steps.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._qvi.judge import field_sizes
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import count
from dolfinx_qvi._studies.runs.attempts import Attempts, Solved, Unsolved
from dolfinx_qvi._studies.runs.lengths import Step
from dolfinx_qvi._studies.runs.trend import Miss, Trend, Values

_INSTANT = 1e-6  # Of a step: so short a one leads from a guess to a solution, and no further.


class Chord(NamedTuple):
    """Two solutions, and the length of the step between them."""

    earlier: Values
    later: Values
    length: float


class Tried(NamedTuple):
    """A step that was solved, its error in tolerances, and what shows the rates at its end."""

    solved: Solved
    miss: Miss
    chord: Chord | None


class Control:
    """Its methods are collective.

    Attributes:
        trend: That of the tracked functions.
        is_solved: Whether the steps start from a solution, and not from what the user has put in.
        has_jumped: Whether the last step has missed the tolerance.
    """

    def __init__(self, H: QVIMap, attempts: Attempts, tolerance: float | None) -> None:
        self._H, self._attempts, self._tolerance = H, attempts, tolerance
        self.trend = Trend(attempts.tracked)
        self.is_solved = self.has_jumped = False

    def tried(self, now: float, step: Step) -> Tried:
        """Solve a step from there. Raises ``Unsolved`` if that fails."""
        attempts, trend, before = self._attempts, self.trend, self._attempts.before
        if self._tolerance is not None and not trend.known:
            return self._in_halves(now, step)
        expected = trend.expected(before, step.length) if trend.known else before
        solved = attempts.solved(step, expected if trend.predicts else None)
        chord = Chord(before, solved.values, step.length) if self.is_solved else None
        return Tried(solved, self._miss(solved, expected, 0.5), chord)

    def accept(self, tried: Tried, *, leaps: bool) -> None:
        """Take in a step. After a leap or a jump, the steps before it predict nothing."""
        self.is_solved, self.has_jumped = True, tried.miss.error > 1
        self.trend.grow(tried.solved.values)
        if leaps or self.has_jumped or tried.chord is None:
            self.trend.forget()
        else:
            self.trend.note(*tried.chord)

    def notice_changes(self, solved: Solved) -> None:
        """The user may have changed the unknowns since they were solved for."""
        pairs = zip(self._H.unknowns, solved.values, strict=False)
        if count(self._H.comm, [(owned(f) != values).any() for f, values in pairs]):
            self.trend.forget()
            self.is_solved = False

    def release(self, field: int) -> bool:
        """Stop controlling a field, if it is only that of a history."""
        if is_a_history := self.trend.owners[field] >= len(self._H.unknowns):
            self.trend.sizes[field] = math.inf
        return is_a_history

    def notes(self) -> dict[str, Any]:
        """What a checkpoint must hold beside the rates."""
        trend = self.trend
        flags = {"solved": self.is_solved, "jumped": self.has_jumped}
        return flags | {"rates": trend.known, "predicts": trend.predicts, "sizes": trend.sizes}

    def resume(self, notes: dict[str, Any]) -> None:
        """Take those."""
        trend, self.is_solved, self.has_jumped = self.trend, notes["solved"], notes["jumped"]
        trend.known, trend.predicts, trend.sizes = notes["rates"], notes["predicts"], notes["sizes"]

    def _in_halves(self, now: float, step: Step) -> Tried:
        """A load has the same solution by any steps, so the bend of their path counts too."""
        attempts, halves, start = self._attempts, list[Values](), self._start(now, step)
        for end in (now + step.end) / 2, step.end:
            half = attempts.solved(step._replace(end=end, length=step.length / 2))
            half.histories.restore()
            halves.append(half.values)
        attempts.take_back()
        solved = attempts.solved(step, halves[1])
        miss = self._miss(solved, halves[1], 2.0)
        if start is not None:
            with np.errstate(invalid="ignore"):
                straight = [2 * b - a for a, b in zip(start, halves[0], strict=True)]
            miss = max(miss, self._miss(solved._replace(values=halves[1]), straight, 2.0))
        return Tried(solved, miss, Chord(halves[0], halves[1], step.length / 2))

    def _start(self, now: float, step: Step) -> Values | None:
        """The solution at the start of a step. The user's u may be only a guess."""
        if self.is_solved:
            return self._attempts.before
        instant = Step(now + _INSTANT * (step.end - now), _INSTANT * step.length, False)
        values = None
        with suppress(Unsolved):
            values = self._attempts.solved(instant).values
        self._attempts.take_back()
        return values

    def _miss(self, solved: Solved, others: Values, factor: float) -> Miss:
        if self._tolerance is None:
            return Miss(0.0, 0)
        trend, scale = self.trend, factor / self._tolerance
        trend.awaken(solved.values, others)
        error, field = trend.miss(solved.values, others)
        if scale * error > 1:  # A field that is only rounding has the size of what cancels in it.
            assert solved.outcome.point is not None
            error, field = trend.miss(
                solved.values, others, field_sizes(self._H, solved.outcome.point)
            )
        return Miss(scale * error, field)
