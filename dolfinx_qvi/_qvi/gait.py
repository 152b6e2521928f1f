"""Chooses the moves of a damped body. It sees only numbers, which are the same on all ranks.

A move is an implicit step in time, in which the load rises at a steady pace. So a shorter one has
both less of the load and more drag, and the second alone holds back a body that snaps through.
"""

from dataclasses import dataclass
from typing import NamedTuple

LEAST_RATE = 0.01
"""Of the body's stiffness. The drag is then this share of a stride, beside the elastic forces."""

_FIRST = 1e-3  # Of a step. A body without stiffness moves far for a small part of its load.
_GROWTH, _FAST_GROWTH = 2.0, 4.0  # From move to move, and that after one which is next to nothing.
_NEXT_TO_NOTHING = 0.1  # Of a stride.
_LEAST_CUT, _MOST_CUT = 0.5, 0.1
_STRETCH = 1.25  # A move may take so much more load than planned, to save one more.
_MOST_RATE = 1e7  # Beside this much drag, all other forces are lost in the accuracy of a move.


class Move(NamedTuple):
    """One to try.

    Attributes:
        load: The change of the parameter in it.
        rate: 1 over its length in time.
        ahead: It is expected to be so many times the last one.
        share: Of the move that was planned. It is less than 1 where the load runs out.
    """

    load: float
    rate: float
    ahead: float
    share: float

    @property
    def is_forced(self) -> bool:
        """Whether only a jump in the constraints or boundary values can still move the body."""
        return self.rate >= _MOST_RATE


@dataclass(frozen=True)
class Gait:
    """The next move, if there is load enough left. The attributes are part of a checkpoint.

    Attributes:
        load: As for a :class:`Move`, or 0 before the first.
        rate: Likewise.
        ahead: Likewise.
        waits: Whether that comes too soon after a setback for the moves to grow.
    """

    load: float = 0.0
    rate: float = 1.0
    ahead: float = 0.0
    waits: bool = False

    def next(self, left: float) -> Move:
        """That with so much of the load left."""
        planned = self.load or _FIRST * left
        load = left if left <= _STRETCH * planned else min(planned, left / 2)
        # With more drag, the body moves for the load that it has, and not for that which is added.
        share = load / planned if planned and self.rate <= 2 * LEAST_RATE else 1.0
        return Move(load, self.rate, share * self.ahead, share or 1.0)

    def after_success(self, move: Move, strides: float) -> "Gait":
        """That after a move whose strain was so many strides."""
        if move.is_forced:
            return Gait()
        most = 1.0 if self.waits else _FAST_GROWTH if strides < _NEXT_TO_NOTHING else _GROWTH
        growth = 1 / max(strides, min(move.share, 1.0) / most)
        load = growth * move.load if move.load else min(growth, 1.0) * self.load
        rate = max(move.rate / (growth * move.share), LEAST_RATE)
        return Gait(load, rate, growth if self.ahead else min(growth, 1.0))

    def after_failure(self, move: Move, strides: float) -> "Gait":
        """That after one which was too long, or is thought to have been."""
        cut = min(max(1 / strides, _MOST_CUT), _LEAST_CUT)
        return Gait(cut * (move.load or self.load), move.rate / cut, cut * move.ahead, waits=True)
