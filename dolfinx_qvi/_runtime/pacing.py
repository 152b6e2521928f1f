"""What all iterations share: when one has stalled, and how long its next step in pseudo-time is."""

import math
from dataclasses import dataclass

HALVED = 0.5
"""The share of its measure that an iteration leaves when it makes good progress."""

BETTER = 0.9
"""Likewise when it makes any that counts."""

# Factors from one time step to the next.
_LEAST_GROWTH, _LEAST_CUT, _MOST_CUT = 2.0, 4.0, 1e4


@dataclass
class Stall:
    """Counts the steps since a measure last fell below a ``share`` of its ``mark``, and set it."""

    share: float = HALVED
    mark: float = math.inf
    steps: int = 0

    def note(self, measure: float) -> int:
        """Take in a step. Returns the count, which is 0 after progress."""
        self.steps += 1
        if measure < self.share * self.mark:
            self.mark, self.steps = measure, 0
        return self.steps


@dataclass
class Pace:
    """Chooses the steps of pseudo-time continuation.

    Attributes:
        rate: 1/Δt for the next step.
        most_growth: From one step to the next.
        growth: The most for now. It falls with each rejection, or the steps would leap back and
            forth across the longest one that works.
        rejections: Those since the last step that was accepted.
    """

    rate: float
    most_growth: float
    rejections: int = 0

    def __post_init__(self) -> None:
        self.growth = self.most_growth

    def accept(self, wanted: float) -> None:
        """Go on with a step that is about so many times longer."""
        if not self.rejections:
            self.growth = min(self.most_growth, _LEAST_GROWTH * self.growth)
        self.rate, self.rejections = self.rate / min(self.growth, max(1.0, wanted)), 0

    def reject(self, cut: float | None = None) -> None:
        """Try again with one that is about so many times shorter, if that is known."""
        self.growth = max(_LEAST_GROWTH, math.sqrt(self.growth))
        if cut is None:
            cut = self.most_growth if self.rejections else self.growth
        self.rate *= min(_MOST_CUT, max(_LEAST_CUT, cut))
        self.rejections += 1
