"""Steps along a branch of solutions, by pseudo-arclength continuation.

The branch is smooth while the active sets stay, and has a kink wherever they change. A step may
pass many slight ones. At a sharp one it stops, and goes on along the tangent of the new sets.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._qvi.monolithic import Arrays
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._studies.runs import turns
from dolfinx_qvi._studies.runs.corrector import Corrector, Found
from dolfinx_qvi._studies.runs.metric import Metric
from dolfinx_qvi._studies.runs.turns import Station, Turn

# The angles between a step and the tangents at its ends: that aimed at, the most on a smooth
# piece, and the most where there are kinks.
_USUAL_ANGLE, _WIDEST_ANGLE, _WIDEST_AT_KINKS = 0.1, 0.25, 0.8
# Lengths, as shares of the extent of the branch so far. A step is no longer than the first, unless
# the last one was. One that is shorter than the second bends only at kinks. One that fails at the
# third has met a corner. And the last is lost in the errors of the solves.
_LONGEST, _SHORT, _TINY, _SHORTEST = 0.5, 0.01, 2e-6, 1e-11
_MOST_GROWTH = 2.0  # From one step to the next.
_HALVINGS = 40  # A start beside a fold, whose tangent is nearly infinite, needs most of them.
# In steps: a kink is at the station, or one of many that are near, or too far to be to blame.
_AT_HAND, _WORTH_A_STOP, _TO_BLAME = 1e-6, 1 / 8, 2.0
_LEAST_EXTENT = 1e-3  # Of an unknown's size. One that hardly moves has no say in the direction.
# If the judge cannot tell at a fold, a point serves whose parameter differs by at most the first
# share of its extent, or the second of its value.
_AS_GOOD, _ALL_DIGITS = 1e-6, 1e-9
_LANDING = 1.05  # A step is stretched this far to land on the end.
_MONOTONE = 3.0  # Within so many times the mean slope at both ends, a cubic does not turn.
_CRAWLING = 8  # More Newton steps than these are spent on the free boundary.


class Arrival(NamedTuple):
    """A station, with the judge's consent."""

    station: Station
    outcome: Outcome


class Branch:
    """That through a solution. The first ``step`` of the parameter is about the longest.

    Attributes:
        corrector: Finds its points.
        start: The first station.
        origin: The place from which the extents count.
        metric: Its units are the extents of the branch so far.
    """

    def __init__(self, corrector: Corrector, found: Found, step: float, until: float) -> None:
        self.corrector, self._longest, self._until = corrector, abs(step), until
        self.origin = origin = found.place
        self.start = Station(origin, found.sides, step * found.tangent, math.copysign(1, step))
        sizes = _LEAST_EXTENT * corrector.sizes(origin)
        self.metric = Metric(corrector, np.append(sizes[:-1], 0.0))

    def after(self, here: Station) -> Arrival:
        """The next station, at which the problem is left. If there is none, the last failure."""
        metric, move = self.metric, here.move
        self.corrector.depart_from(here.place)
        failure = StepFailure("stalled", "the branch bends too sharply")
        for halving in range(_HALVINGS):
            try:
                found = self._corrected(here, move, metric, is_first=not halving)
                # A field that grows as a power from zero looks straight only beside a longer step.
                metric = metric.including(found.place - here.place)
                if arrival := self._reached(here, move, found, metric, grows=not halving):
                    return arrival
            except StepFailure as setback:
                failure = setback
            try:
                beyond = self._round_a_bend(here, move, metric.including(move))
            except StepFailure:
                beyond = None
            if beyond:
                return beyond if isinstance(beyond, Arrival) else self.after(beyond)
            if self._length(move := move / 2) < _SHORTEST:
                break
        raise failure

    def _length(self, move: Array) -> float:
        return self.metric.including(move).norm(move)

    def _corrected(self, here: Station, move: Array, metric: Metric, *, is_first: bool) -> Found:
        """The end of a step, or the point at which it passes the end of the run."""
        corrector, left = self.corrector, self._until - here.place[-1]
        lands = left * move[-1] > 0 and abs(left) <= _LANDING * abs(move[-1])

        def landing(way: Array) -> Array:
            return np.append((here.place + left / way[-1] * way)[:-1], self._until)

        start = landing(move) if lands else here.place + move
        if here.crawls and is_first and (found := corrector.downhill(start)):
            return found
        if lands:
            return corrector.corrected(start, here.sides)
        found = corrector.corrected(start, here.sides, (metric.including(move), move))
        if self._passes(here, found):
            return corrector.corrected(landing(found.place - here.place), here.sides)
        return found

    def _passes(self, here: Station, found: Found) -> bool:
        return bool((self._until - here.place[-1]) * (self._until - found.place[-1]) < 0)

    def _reached(
        self, here: Station, move: Array, found: Found, metric: Metric, *, grows: bool
    ) -> Arrival | None:
        """The end of the step, or a smooth fold before it. ``None`` if it hides anything else."""
        differ, chord = self.corrector.differ, found.place - here.place
        tangent, length = turns.onwards(metric, found.tangent, chord), self._length(chord)
        start, end = (math.acos(min(metric.cosine(chord, own), 1.0)) for own in (move, tangent))
        has_kinks, is_short = differ(here.sides, found.sides), length <= _SHORT
        if end > (_WIDEST_AT_KINKS if is_short else _WIDEST_ANGLE):
            return None
        if start > (_WIDEST_AT_KINKS if is_short or has_kinks else _WIDEST_ANGLE):
            return None
        if self._hides_a_kink(here, move, found):
            return None
        slopes = [here.heading * own[-1] / metric.norm(own) for own in (move, tangent, chord)]
        if slopes[1] < 0:
            return None if has_kinks or here.fold else self._at_the_fold(here, found, metric)
        if slopes[2] <= 0 or (max(slopes) > _MONOTONE * slopes[2] and not is_short):
            return None
        growth = max(_USUAL_ANGLE / end if end else math.inf, _SHORT / 2 / length)
        crawls = has_kinks and ((here.crawls and grows) or len(found.converged.history) > _CRAWLING)
        station = Station(found.place, found.sides, tangent, here.heading, crawls=crawls)
        growth, smooth_from = min(growth, _MOST_GROWTH if grows else 1), None if has_kinks else here
        return self._arrival(Turn(found, station), chord, growth, smooth_from)

    def _hides_a_kink(self, here: Station, move: Array, found: Found) -> bool:
        """Whether the step has gone back over the last one, or past the first or last contact."""
        if here.behind is not None:
            return not self.corrector.differ(here.behind, found.sides)
        if self._is_touching(here.sides) == self._is_touching(found.sides):
            return False
        return self.corrector.kink(here.place, here.sides, move).reach > turns.ON_THE_KINK

    def _at_the_fold(self, here: Station, end: Found, metric: Metric) -> Arrival | None:
        turn, chord = turns.fold(self.corrector, metric, here, end), end.place - here.place
        if self._passes(here, turn.found):
            return None
        try:
            return self._arrival(turn, chord)
        except StepFailure:
            value, extent = end.place[-1], max(self.metric.units[-1], self._longest)
            if abs(value - turn.found.place[-1]) > max(_AS_GOOD * extent, _ALL_DIGITS * abs(value)):
                raise
        return self._arrival(turns.as_a_fold(metric, here, end, chord), chord)

    def _round_a_bend(self, here: Station, move: Array, metric: Metric) -> Arrival | Station | None:
        """After a step has failed, the kink or the corner that is to blame, if that is clear."""
        reach = self.corrector.kink(here.place, here.sides, move).reach
        is_tiny, is_here = self._length(move) <= _TINY, reach <= _AT_HAND and here.behind is None
        if is_here or (reach < _TO_BLAME and (is_tiny or reach > _WORTH_A_STOP)):
            turn = turns.kink(self.corrector, metric, here, move, reach)
        elif is_tiny:
            turn = turns.corner(self.corrector, metric, here, move)
        else:
            return None
        if self._passes(here, turn.found) or (is_here and here is self.start and turn.station.fold):
            return None
        growth = max(1.0, _SHORT / 2 / self._length(move))
        if is_here and not turn.station.fold:  # It has had its point.
            return self._paced(turn.station, move, growth)
        return self._arrival(turn, move, growth)

    def _arrival(
        self, turn: Turn, last: Array, growth: float = 1.0, before: Station | None = None
    ) -> Arrival:
        """Have it judged. No kink lies between it and any station ``before``."""
        outcome = self.corrector.verdict_on(turn.found)
        if outcome.failure is not None:
            raise outcome.failure
        self.metric = self.metric.including(extent := turn.found.place - self.origin)
        if before is not None:
            tangent = before.move / before.move[-1]
            self.metric = self.metric.focused(tangent, turn.found.tangent, extent)
        return Arrival(self._paced(turn.station, last, growth), outcome)

    def _paced(self, station: Station, last: Array, growth: float) -> Station:
        """The same, with a move of so many times the length of the last."""
        metric, tangent = self.metric.including(last), station.move
        length = min(growth * (before := metric.norm(last)), max(_LONGEST, before))
        factor = min(length / metric.norm(tangent), self._longest / abs(tangent[-1]))
        return replace(station, move=factor * tangent)

    def _is_touching(self, sides: Arrays) -> list[bool]:
        return [count(self.corrector.comm, side) > 0 for side in sides]
