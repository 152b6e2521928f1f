"""Steps along a branch of solutions, by pseudo-arclength continuation.

The branch is smooth while the active sets stay, and has a kink wherever they change. A step may
pass many slight ones. At a sharp one it stops, and goes on along the tangent of the new sets.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._qvi.monolithic import Arrays
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._studies.runs.corrector import Corrector, Found, Metric

# The angles between a step and the tangents at its ends: that aimed at, the most, and the most at
# its start if the active sets have changed on the way.
_USUAL_ANGLE, _WIDEST_ANGLE, _WIDEST_AFTER_KINKS = 0.1, 0.25, 0.8
_MOST_GROWTH = 2.0  # From one step to the next.
_LONGEST = 0.5  # Of the extent of the branch so far, unless the step before was longer.
# After so many halvings a step stops at any kink, however near. And after the second number, it is
# lost in the errors of the solves. A start beside a fold needs nearly that many.
_TO_ANY_KINK, _HALVINGS = 12, 36
_WORTH_A_STOP = 1 / 8  # A kink that is nearer than this share of a step is one of many.
_LEAST_EXTENT = 1e-3  # Of an unknown's size. One that hardly moves has no say in the direction.
_SEARCH_STEPS = 12  # Both searches converge faster than linearly.
_ON_THE_KINK = 1e-9  # Of a step.
# The parameter is quadratic at a fold, so this share of a step leaves it right to about 8 digits.
# Nearer still, the judge could not tell an error from rounding.
_ON_THE_FOLD = 1e-3
_AS_GOOD = 1e-6  # If it cannot, a point serves whose parameter is that of the fold to this share.
_LANDING = 1.05  # A step is stretched this far to land on the end.
_MONOTONE = 3.0  # Within so many times the mean slope at both ends, a cubic does not turn.


@dataclass(frozen=True)
class Station:
    """A point of the branch, and the way on from there.

    Attributes:
        place: Where it lies.
        sides: The active sets on that way.
        move: The next step, along its tangent.
        heading: The sign of the parameter's change.
        behind: At a kink, the active sets before it.
        fold: Whether the heading has just changed.
    """

    place: Array
    sides: Arrays
    move: Array
    heading: float
    behind: Arrays | None = None
    fold: bool = False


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
        self._comm = corrector.comm
        sizes = _LEAST_EXTENT * corrector.products(origin, origin) ** 0.5
        self.metric = Metric(corrector, np.append(sizes[:-1], 0.0))

    def after(self, here: Station) -> Arrival:
        """The next station, at which the problem is left. If there is none, the last failure."""
        corrector, metric, move = self.corrector, self.metric, here.move
        corrector.newton.whence = corrector.fields(here.place)[0]
        failure, reach = StepFailure("stalled", "the branch bends too sharply"), None
        for halving in range(_HALVINGS):
            try:
                found = self._corrected(here, move, metric)
                metric = metric.including(found.place - here.place)
                if arrival := self._reached(here, move, found, metric, grows=not halving):
                    return arrival
            except StepFailure as setback:
                failure = setback
            try:
                if reach is None:
                    reach = corrector.kink(here.place, here.sides, move).reach
                # At the start there is no way in, which would tell the way out.
                is_due = halving == _TO_ANY_KINK and here is not self.start
                if reach < 2 and (reach > _WORTH_A_STOP or is_due):
                    return self._at_the_kink(here, move, reach, metric)
            except StepFailure as setback:
                failure = setback
            move, reach = move / 2, reach and 2 * reach
        raise failure

    def _corrected(self, here: Station, move: Array, metric: Metric) -> Found:
        """The end of a step, or the point at which it passes the end of the run."""
        corrector, left = self.corrector, self._until - here.place[-1]
        if not (left * move[-1] > 0 and abs(left) <= _LANDING * abs(move[-1])):
            across = metric.including(move), move
            found = corrector.corrected(here.place + move, here.sides, across)
            if not self._passes(here, found):
                return found
            move = found.place - here.place
        start = here.place + left / move[-1] * move
        return corrector.corrected(np.append(start[:-1], self._until), here.sides)

    def _passes(self, here: Station, found: Found) -> bool:
        return bool((self._until - here.place[-1]) * (self._until - found.place[-1]) < 0)

    def _reached(
        self, here: Station, move: Array, found: Found, metric: Metric, *, grows: bool
    ) -> Arrival | None:
        """The end of the step, or a smooth fold before it. ``None`` if it hides anything else."""
        differ, chord = self.corrector.newton.differ, found.place - here.place
        tangent = math.copysign(1, metric.dot(found.tangent, chord)) * found.tangent
        start, end = (math.acos(min(metric.cosine(chord, own), 1.0)) for own in (move, tangent))
        has_kinks = differ(here.sides, found.sides)
        if not (
            end <= _WIDEST_ANGLE and start <= (_WIDEST_AFTER_KINKS if has_kinks else _WIDEST_ANGLE)
        ):
            return None
        if here.behind is not None and not differ(here.behind, found.sides):
            return None  # It has gone back.
        begins = self._is_touching(here.sides) != self._is_touching(found.sides)
        if begins and here.behind is None and self._is_free_to_go(here, move):
            return None  # The first and the last contact are worth a point of their own.
        slopes = [
            here.heading * own[-1] * metric.norm(chord) / metric.norm(own)
            for own in (move, tangent)
        ]
        if slopes[1] < 0:
            return None if has_kinks or here.fold else self._at_the_fold(here, move, found, metric)
        if not max(slopes) <= _MONOTONE * here.heading * chord[-1]:
            return None
        growth = min(
            _USUAL_ANGLE / (end or _USUAL_ANGLE / _MOST_GROWTH), _MOST_GROWTH if grows else 1
        )
        return self._arrival(
            found, Station(found.place, found.sides, tangent, here.heading), chord, growth
        )

    def _at_the_fold(self, here: Station, move: Array, end: Found, metric: Metric) -> Arrival:
        """Where the parameter's slope along the chord vanishes, by the secant method."""
        corrector, chord = self.corrector, end.place - here.place

        def slope(tangent: Array) -> float:
            return float(tangent[-1] / metric.dot(tangent, chord))

        low, high, tried = (0.0, slope(move)), (1.0, slope(end.tangent)), list[Found]()
        older, newer = low, high
        for _ in range(_SEARCH_STEPS):
            share = _root(older, newer)
            share = share if low[0] < share < high[0] else (low[0] + high[0]) / 2
            if tried and abs(share - newer[0]) <= _ON_THE_FOLD:
                break
            # Aim a little short, so that the matrix stays regular.
            share -= _ON_THE_FOLD / 2 if share - low[0] > _ON_THE_FOLD else 0.0
            tried.append(
                found := corrector.corrected(
                    here.place + share * chord, here.sides, (metric, chord)
                )
            )
            if self._passes(here, found) or corrector.newton.differ(here.sides, found.sides):
                raise StepFailure("stalled", "the branch has a kink at its fold")
            older, newer = newer, (share, slope(found.tangent))
            low, high = (newer, high) if newer[1] * here.heading > 0 else (low, newer)
        else:
            raise StepFailure("stalled", "the fold cannot be located")

        def arrival(at: Found) -> Arrival:
            tangent = math.copysign(1, metric.dot(at.tangent, chord)) * at.tangent
            station = Station(at.place, at.sides, tangent, -here.heading, fold=True)
            return self._arrival(at, station, chord, 1.0)

        try:
            return arrival(found)
        except StepFailure:
            if abs(end.place[-1] - found.place[-1]) > _AS_GOOD * max(
                abs(end.place[-1]), self._longest
            ):
                raise
        return arrival(end)

    def _at_the_kink(self, here: Station, move: Array, reach: float, metric: Metric) -> Arrival:
        """Where the first margin vanishes for the present active sets, by Newton's method."""
        corrector, metric = self.corrector, metric.including(move)
        place, tangent = here.place, move
        for _ in range(_SEARCH_STEPS):
            start = place + reach * tangent
            found = corrector.corrected(start, here.sides, (metric, move), switches=False)
            place = found.place
            tangent = found.tangent * (metric.dot(move, move) / metric.dot(move, found.tangent))
            reach, flags = corrector.kink(place, here.sides, tangent)
            if abs(reach) <= _ON_THE_KINK or not abs(reach) < 1:
                break
        is_plain = tangent[-1] * here.heading > 0 and metric.cosine(move, tangent) > math.cos(
            2 * _WIDEST_ANGLE
        )
        if not (abs(reach) <= _ON_THE_KINK and is_plain) or self._passes(here, found):
            raise StepFailure("stalled", "a kink cannot be located")
        sides, tangent = corrector.way_out(place, here.sides, flags, metric)
        heading = math.copysign(1, tangent[-1])
        station = Station(place, sides, tangent, heading, here.sides, heading != here.heading)
        return self._arrival(found, station, move, 1.0)

    def _arrival(self, found: Found, station: Station, last: Array, growth: float) -> Arrival:
        """Have it judged, and give its move about the length of the last."""
        outcome = self.corrector.verdict_on(found)
        if outcome.failure is not None:
            raise outcome.failure
        self.metric = self.metric.including(found.place - self.origin)
        metric, tangent = self.metric.including(last), station.move
        length = min(growth * (before := metric.norm(last)), max(_LONGEST, before))
        factor = min(length / metric.norm(tangent), self._longest / abs(tangent[-1]))
        return Arrival(replace(station, move=factor * tangent), outcome)

    def _is_free_to_go(self, here: Station, move: Array) -> bool:
        return self.corrector.kink(here.place, here.sides, move).reach > _ON_THE_KINK

    def _is_touching(self, sides: Arrays) -> list[bool]:
        return [count(self._comm, side) > 0 for side in sides]


def _root(a: tuple[float, float], b: tuple[float, float]) -> float:
    """That of the line through two points."""
    return math.nan if a[1] == b[1] else a[0] - a[1] * (b[0] - a[0]) / (b[1] - a[1])
