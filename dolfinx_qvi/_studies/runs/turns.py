"""Locates the places at which a branch turns: smooth folds, kinks, and the corners of a form."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._qvi.monolithic import Arrays
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._studies.runs.corrector import Corrector, Found
from dolfinx_qvi._studies.runs.metric import Metric

ON_THE_KINK = 1e-9
"""The share of a step within which a kink is located."""

# The parameter is quadratic at a fold, so this share of a step leaves it right to about 8 digits.
# Nearer still, the judge could not tell an error from rounding.
_ON_THE_FOLD = 1e-3
_FOLD_STEPS, _KINK_STEPS = 30, 8  # The first may have to bisect. Newton's method needs few.
_STRAIGHT = 0.85  # The least cosine between two directions on one smooth piece of a step.
_BENT = 0.999  # Two directions with a larger cosine have no corner between them.
_BEYOND = 8  # So many times the step that has met a corner lead well clear of it.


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
        crawls: Whether a free boundary moves by many cells in a step.
    """

    place: Array
    sides: Arrays
    move: Array
    heading: float
    behind: Arrays | None = None
    fold: bool = False
    crawls: bool = False


class Turn(NamedTuple):
    """A solution, and the station there. Its move has only the right direction."""

    found: Found
    station: Station


def onwards(metric: Metric, tangent: Array, move: Array) -> Array:
    """A tangent, with the sign of a move."""
    return math.copysign(1, metric.dot(tangent, move)) * tangent


def as_a_fold(metric: Metric, here: Station, found: Found, chord: Array) -> Turn:
    """A solution on the chord from a station, taken for the point at which the heading changes."""
    tangent = onwards(metric, found.tangent, chord)
    return Turn(found, Station(found.place, found.sides, tangent, -here.heading, fold=True))


def fold(corrector: Corrector, metric: Metric, here: Station, end: Found) -> Turn:
    """Where the parameter's slope along the chord to the end vanishes, by the secant method."""
    chord, found = end.place - here.place, None

    def slope(tangent: Array) -> float:
        return float(tangent[-1] / metric.dot(tangent, chord))

    older, newer = low, high = (0.0, slope(here.move)), (1.0, slope(end.tangent))
    for _ in range(_FOLD_STEPS):
        rise = newer[1] - older[1]
        share = newer[0] - newer[1] * (newer[0] - older[0]) / rise if rise else math.nan
        share = share if low[0] < share < high[0] else (low[0] + high[0]) / 2
        if found and abs(share - newer[0]) <= _ON_THE_FOLD:
            return as_a_fold(metric, here, found, chord)
        if share - low[0] > _ON_THE_FOLD:  # Aim a little short, so that the matrix stays regular.
            share -= _ON_THE_FOLD / 2
        found = corrector.corrected(here.place + share * chord, here.sides, (metric, chord))
        if corrector.differ(here.sides, found.sides):
            break
        older, newer = newer, (share, slope(found.tangent))
        low, high = (newer, high) if newer[1] * here.heading > 0 else (low, newer)
    raise StepFailure("stalled", "a fold cannot be located")


def kink(corrector: Corrector, metric: Metric, here: Station, move: Array, reach: float) -> Turn:
    """Where the first margin vanishes, at about this multiple of a move, by Newton's method."""
    place, tangent = here.place, move
    for _ in range(_KINK_STEPS):
        start = place + reach * tangent
        found = corrector.corrected(start, here.sides, (metric, move), switches=False)
        place = found.place
        tangent = found.tangent * (metric.dot(move, move) / metric.dot(move, found.tangent))
        reach, flags = corrector.kink(place, here.sides, tangent)
        if not ON_THE_KINK < abs(reach) < 1:
            break
    is_plain = tangent[-1] * here.heading > 0 and metric.cosine(move, tangent) > _STRAIGHT
    if not (abs(reach) <= ON_THE_KINK and is_plain):
        raise StepFailure("stalled", "a kink cannot be located")
    sides, tangent = corrector.way_out(place, here.sides, flags, metric)
    heading = math.copysign(1, tangent[-1])
    return Turn(found, Station(place, sides, tangent, heading, here.sides, heading != here.heading))


def corner(corrector: Corrector, metric: Metric, here: Station, move: Array) -> Turn:
    """Just beyond a kink that no margin shows, as that of ``max_value``, within a tiny move."""
    past = here.place + move
    beyond = corrector.tangent(past, here.sides)
    beyond *= _BEYOND * metric.norm(move) / metric.norm(beyond)
    for way in (beyond, -beyond) if abs(metric.cosine(beyond, move)) < _BENT else ():
        try:
            found = corrector.corrected(past + way, here.sides, (metric, way))
        except StepFailure:
            continue
        tangent = onwards(metric, found.tangent, way)
        is_new = metric.cosine(tangent, way) > abs(metric.cosine(tangent, move))
        if is_new and metric.cosine(found.place - past, way) > _STRAIGHT:
            heading = math.copysign(1, tangent[-1])
            turns = heading != here.heading
            return Turn(found, Station(found.place, found.sides, tangent, heading, fold=turns))
    raise StepFailure("stalled", "the branch has a corner that no step leads round")
