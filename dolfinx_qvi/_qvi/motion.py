"""Leads a damped body from one equilibrium to the next, in moves of about equal strain.

It only proposes a start for the solve, which goes on to the judge as any other does. But it also
leaves the history of friction at the beginning of its last move.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.law import Solution
from dolfinx_qvi._errors import MotionFailure, StepFailure, UndefinedError
from dolfinx_qvi._fem.spaces import function_like, load, owned
from dolfinx_qvi._inner.drag import Drag
from dolfinx_qvi._inner.mover import Mover, TooLong
from dolfinx_qvi._outer.loop import Start
from dolfinx_qvi._outer.monitor import MOVE, Record
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._qvi.gait import Gait, Move
from dolfinx_qvi._qvi.qvi_map import Evaluation, QVIMap
from dolfinx_qvi._runtime.parallel import Array, count, largest
from dolfinx_qvi._runtime.precision import FILE_ROUNDING, TWO_DIGITS

# In strides: a move that is taken back, a step on the way to one that is given up, and what a
# failure of another kind counts for.
_TOO_LONG, _WILD, _FAILED = 2.5, 5.0, 4.0
# A drag of this share of a stride holds a stable body back by less than half of one. After a
# failure to settle from there, that must first fall by the second factor.
_NEAR_REST, _NEARER = 0.1, 0.25
_SLIDING_GRIP = 0.99  # The rest of the coefficient is more than the first digits leave in doubt.
_FIRST_DIGITS = 3e-3
_SETTLINGS = 6  # After so many, the solver's other remedies have a better chance.
_BURST = 100.0  # No material bears this stretch. It leaves a ten-thousandth of a thickness.
# In all the moves of one step. A failure counts for a stride, and each move for this share more.
_MOST_STRAIN, _EACH_MOVE = 200.0, 0.1


class Ramp(NamedTuple):
    """A load that rises by ``length``. ``set`` puts a part of that into the data."""

    length: float
    set: Callable[[float], None]


class Motion:
    """That of a problem with :class:`Damping`. Its methods are collective.

    Attributes:
        stride: That of the damping.
        last: The last move.
        memory: That and the gait, which are all that one step leaves for the next.
    """

    def __init__(self, H: QVIMap, drag: Drag) -> None:
        self._H, self._drag, self._mover = H, drag, Mover(H.obstacle, drag)
        self.stride, self._equation = drag.damping.stride, H.obstacle.equation
        self.last = function_like(H.problem.u, 0.0, "last move")
        self._gait = fem.Constant(H.problem.mesh, np.array(astuple(Gait()), float))
        self.memory = [self.last, self._gait]

    @property
    def gait(self) -> Gait:
        """That of the next move."""
        return Gait(*self._gait.value.tolist())

    @gait.setter
    def gait(self, gait: Gait) -> None:
        self._gait.value = astuple(gait)

    def run(self, ramp: Ramp | None, error: float, tell: Callable[[Record], None]) -> Start:
        """The equilibrium, with about this relative error. It becomes the guess of H.

        Without a ramp, all of the load acts at once. ``tell`` is called after each move, while
        the problem holds it.
        """
        self._drag.require_positive()
        if ramp is None:
            self.gait, ramp = Gait(), Ramp(0.0, lambda _: None)
        with self._with_grip(1.0):
            size = self._H.norm(self._H.guess)
            end = self._run(ramp, error, tell)
        if self._H.norm(end.x) < TWO_DIGITS * size:
            end = self._unloaded(end)
        self._go_on_from(end)
        # Its active set holds nodes that touch without a force, which a search would sort anew.
        return end.x, Point(end.x, end.x, math.inf, math.inf, Evaluation(end.x, None, end))

    def _run(self, ramp: Ramp, error: float, tell: Callable[[Record], None]) -> Solution:
        now, done, near_rest, settlings, gone = self._first(), 0.0, _NEAR_REST, 0, 0.0
        moves, began = 0, time.perf_counter()
        while gone < _MOST_STRAIN:
            move = self.gait.next(left := ramp.length - done)
            reached = ramp.length if move.load == left else done + move.load
            ramp.set(reached)
            new, strides = self._tried(now, move)
            gone += self.stride * ((strides if new else 1.0) + _EACH_MOVE)
            if new is None:
                self.gait = self.gait.after_failure(move, strides)
                continue
            self.gait, done = self.gait.after_success(move, strides), reached
            if done == ramp.length and move.rate * strides <= near_rest:
                new, is_at_rest = self._settled(new, error)
                near_rest, settlings = _NEARER * near_rest, settlings + 1
                if is_at_rest or settlings == _SETTLINGS:
                    return new
            self._go_on_from(now := new)
            self._require_whole()
            moves, seconds = moves + 1, self._H.comm.bcast(time.perf_counter() - began)
            size = self._H.reported_norm(owned(self.last))
            tell(Record(moves, math.inf, size, MOVE, None, seconds))
        raise MotionFailure("stalled", "the body comes to no rest")

    def _first(self) -> Solution:
        """The body as it lies, among the obstacles as they were."""
        H, x = self._H, self._H.guess.copy()
        H.show(x)
        for history in H.statement.histories():
            history.begin_a_motion()
        law, r = H.obstacle.constraints.law(x), self._equation.residual(x)
        side = law.pressed(x, r, FILE_ROUNDING * law.reach)
        return Solution(
            x, r, law.graded(side, x, r, self._equation.update_jacobian(x).stiffness), law
        )

    def _unloaded(self, near: Solution) -> Solution:
        """Zero, if that bears no force. No relative tolerance is met on the way there."""
        zero, equation, law = 0 * near.x, self._equation, near.law
        r = equation.unchecked_residual(zero)
        faults = (r != 0) | (equation.with_boundary_values(zero) != 0) | law.breaks(zero)
        return near if count(self._H.comm, faults) else Solution(zero, r, law.inactive(), law)

    def _require_whole(self) -> None:
        if where := self._drag.where_stretched(_BURST):
            kind = "sheet" if self._drag.is_a_sheet else "body"
            raise MotionFailure(
                "burst",
                f"the {kind} bursts, since no mould stops it: it has stretched {_BURST:g} times "
                f"{where}",
            )

    def _tried(self, now: Solution, move: Move) -> tuple[Solution | None, float]:
        """Its end, unless it is to be taken back, and its strain in strides."""
        way, stride = move.ahead * owned(self.last), self.stride
        try:
            self._hold(now.x + way, move.rate)
            most = math.inf if move.is_forced else _WILD * stride
            end, strain, way = self._mover.moved(now, way, move.rate, most)
        except TooLong as failure:
            return None, failure.strain / stride if math.isfinite(failure.strain) else _FAILED
        except StepFailure as failure:
            if move.is_forced:
                raise MotionFailure(failure.reason, str(failure)) from None
            return None, _FAILED
        if strain > _TOO_LONG * stride and not move.is_forced:
            return None, strain / stride
        load(self.last, way)
        return end, strain / stride

    def _settled(self, near: Solution, error: float) -> tuple[Solution, bool]:
        """The equilibrium, or else the nearest to it that was found, and which of them it is.

        Nodes that have just stopped sliding would lie on the very border of sticking. So they
        first slide a little further, and then rest well within it.
        """
        H, norm, most = self._H, self._H.obstacle.linear.norm, self.stride
        try:
            with self._with_grip(_SLIDING_GRIP):
                nearer = self._mover.nearly_settled(
                    near, largest(H.comm, np.abs(owned(self.last))), _FIRST_DIGITS, most
                )
            left, near = _FIRST_DIGITS * norm(nearer.x - near.x), nearer
            self._go_on_from(near)
            if H.is_constant and left > (allowed := error * norm(near.x)):
                near = self._mover.settled(near, allowed / left)
        except StepFailure:
            return near, False
        return near, True

    def finishing(self) -> AbstractContextManager[None]:
        """A block for the solve, in which nodes stick as they do in a move."""
        return self._with_grip(1.0)

    def catch_up(self) -> None:
        """Count the slip from where u is. In such a solve, each iterate is a place on the path."""
        for history in self._H.statement.histories():
            history.catch_up()

    def arrived(self, point: Point) -> Point:
        """An iterate of that solve which the problem holds, as one for Coulomb's law itself."""
        H = self._H
        if not H.statement.histories():
            return point
        self.catch_up()
        return replace(point, data=replace(point.data, obstacle=H.obstacle.as_it_stands()))

    @contextmanager
    def _with_grip(self, grip: float) -> Iterator[None]:
        with ExitStack() as stack:
            for history in self._H.statement.histories():
                stack.enter_context(history.in_motion(grip))
            yield

    def _hold(self, x: Array, rate: float) -> None:
        """Let the data, the state and any moving bounds follow this displacement.

        The state lags as the body does. Otherwise a strong feedback would swing from move to move.
        """
        H = self._H
        try:
            H.statement.refresh()
        except UndefinedError as error:
            raise StepFailure("not_finite", str(error)) from None
        H.show(x)
        if (state := H.state) is not None:
            state.constraints.refresh()
            T = owned(state.equation.unknown).copy()
            load(state.equation.unknown, T + (state.solve(T, None, TWO_DIGITS).x - T) / (1 + rate))

    def _go_on_from(self, solution: Solution) -> None:
        """Make it the origin of the slip, and the guess of H, which is what a failure leaves."""
        H = self._H
        H.hold(solution.x)
        H.start = [f.x.array.copy() for f in H.unknowns]
        self.catch_up()
