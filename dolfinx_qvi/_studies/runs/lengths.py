"""Chooses the steps of :func:`evolve`. It sees only numbers, which are the same on all ranks."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_CUT = 4.0  # A half would often fail again, and a failure costs more than a success.
# So far below the step that first failed, cutting has had its chance and the ladder gets one. And
# this far below, shorter steps are of no use.
_TO_THE_LADDER, _TO_THE_END = _CUT**-3, _CUT**-10
_SHORTEST = 2.0**-34  # Of the first step. In one that is shorter, a rate has too few digits.
_SAME = 1e-9  # Of a step: what is left after it is only the rounding of the times.
_DIGITS = 15  # Of a time, so that three steps of 0.1 end at 0.3.
_RESOLVED = 1e3  # A step must be this many times the last of those digits.
_SLIVER = 0.2  # A step that would leave less than this share of itself shares the way evenly.
_SAFETY = 0.9  # A step that aims at the tolerance itself is rejected every other time.
_MOST_GROWTH, _MOST_SHRINKING = 2.0, 16.0  # An estimate of the error says little further off.
# Steps come in so many sizes to an octave. Rounding, as on another number of ranks, then does not
# change them, and a linear problem keeps its matrix.
_SIZES = 4
_FEWEST_STEPS = 10  # A longer step could leap over all that happens in the data.

_STORED = "length", "hurdle", "failed", "ladder", "needs_ladder", "waits"  # Part of the format.


class Step(NamedTuple):
    """One to try: where it ends, its length, and whether it gets the whole ladder."""

    end: float
    length: float
    is_thorough: bool


@dataclass
class Stride:
    """What the choice remembers.

    Attributes:
        length: That of the next step.
        hurdle: The end of a step that has failed, until the run has passed it.
        failed: The length of that step.
        ladder: After a failure of a step that is no longer than this, the ladder is tried.
        needs_ladder: Whether the last step did.
        waits: Whether the next success is too soon after a setback for the steps to grow.
    """

    length: float
    hurdle: float | None = None
    failed: float = 0.0
    ladder: float = 0.0
    needs_ladder: bool = False
    waits: bool = False


class Lengths:
    """Those from ``start`` to the last of the ``stops``, which come in the order of the run.

    Unless they are ``controlled`` by the error, the steps land on each multiple of the ``first``.
    """

    def __init__(
        self, start: float, stops: Sequence[float], first: float, *, controlled: bool
    ) -> None:
        self.start, self._stops, self._first, self._controlled = start, stops, first, controlled
        self.sign = math.copysign(1.0, stops[-1] - start)
        span = abs(stops[-1] - start)
        self._longest = max(first, span / _FEWEST_STEPS) if controlled else first
        self.stride, self._is_thorough = Stride(min(first, span)), False
        self._least = _SHORTEST * min(first, span)

    def next(self, now: float) -> Step:
        """The step to try from there."""
        stop, length = self._stop(now), self.stride.length
        left, rounding = abs(stop - now), _SAME * length + 10.0 ** (1 - _DIGITS) * abs(stop)
        if left <= length + rounding:
            # The very same number as before lets a linear problem keep its matrix.
            return Step(stop, length if left >= length - rounding else left, self._is_thorough)
        if left < (1 + _SLIVER) * length:
            length = left / 2
        return Step(_rounded(now + self.sign * length), length, self._is_thorough)

    def is_shortest(self, step: Step) -> bool:
        """Whether a shorter one would be of no use."""
        return step.length <= max(self._least, _RESOLVED * 10.0**-_DIGITS * abs(step.end))

    def is_leap(self, step: Step) -> bool:
        """Whether only the ladder has solved it, where short steps had led up to an obstacle."""
        return step.is_thorough and not self.stride.needs_ladder

    def after_failure(self, step: Step) -> bool:
        """Take in a step that was not solved. Returns whether there is anything left to try."""
        stride = self.stride
        if stride.hurdle is None:
            stride.hurdle, stride.failed = step.end, step.length
            stride.ladder = _TO_THE_LADDER * step.length
        if step.is_thorough and not stride.needs_ladder:
            stride.hurdle, stride.ladder = step.end, 0.0
        is_due = stride.needs_ladder or step.length <= stride.ladder * (1 + _SAME)
        self._is_thorough = not step.is_thorough and (
            is_due or (stride.ladder > 0 and self.is_shortest(step))
        )
        if self._is_thorough:
            return True
        stride.length, stride.needs_ladder, stride.waits = step.length / _CUT, False, True
        return not self.is_shortest(step) and step.length > _TO_THE_END * stride.failed

    def after_rejection(self, step: Step, error: float) -> None:
        """Take in a step whose error was so many tolerances."""
        self.stride.length = self._sized(step.length * max(_aim(error), 1 / _MOST_SHRINKING))
        self.stride.waits, self._is_thorough = True, False

    def after_success(self, step: Step, error: float) -> None:
        """Likewise one that is accepted. An error above 1 is that of a jump."""
        stride = self.stride
        wanted = stride.length * (1.0 if stride.waits else _MOST_GROWTH)
        if error > 1:
            wanted = self._first
        elif step.is_thorough:  # Short steps have not helped.
            wanted = max(stride.length, stride.failed)
        elif error > 0:
            wanted = min(wanted, step.length * _aim(error))
        is_passed = stride.hurdle is not None and self.sign * (step.end - stride.hurdle) >= 0
        if step.is_thorough or is_passed:
            stride.hurdle, stride.failed = None, 0.0
        stride.length, stride.needs_ladder = self._sized(wanted), step.is_thorough
        stride.waits = self._is_thorough = False

    def notes(self) -> dict[str, Any]:
        """What a checkpoint must hold."""
        return {name: getattr(self.stride, name) for name in _STORED}

    def resume(self, notes: dict[str, Any]) -> None:
        """Go on from those, which a run with other settings may have written."""
        self.stride = Stride(**{name: notes[name] for name in _STORED})
        self.stride.length = self._sized(self.stride.length)

    def _sized(self, length: float) -> float:
        if self._controlled and length:
            sizes = math.floor(_SIZES * math.log2(length / self._first) + _SAME)
            length = self._first * 2 ** (sizes / _SIZES)
        return min(max(length, self._least), self._longest)

    def _stop(self, now: float) -> float:
        """The next value that a step must land on."""
        sign, first = self.sign, self._first
        stop = self._stops[bisect_right(self._stops, sign * now, key=lambda value: sign * value)]
        if self._controlled:
            return stop
        rounding = _SAME * first + 10.0 ** (1 - _DIGITS) * abs(now)
        taken = math.floor((abs(now - self.start) + rounding) / first)
        multiple = _rounded(self.start + sign * (taken + 1) * first)
        return multiple if sign * (stop - multiple) > rounding else stop


def _aim(error: float) -> float:
    """The error of a step of the implicit Euler method goes with the square of its length."""
    return _SAFETY / math.sqrt(error)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
