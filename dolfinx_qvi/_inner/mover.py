"""Solves for one move of a damped body, and for the equilibrium that it has come near.

Both start close to their answer. So each Newton step also renews the planes of the obstacles, and
they give up early: a shorter move is a better remedy than any other.
"""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints.law import Approach, Law, Solution, plus
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner import line_search
from dolfinx_qvi._inner.active_set import ActiveSet
from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._inner.drag import Drag
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.sequential import Sequential
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._inner.tactics import Brief
from dolfinx_qvi._runtime.parallel import Array, dot

# Of the correction to a move's guess, which is itself a small part of the move. The next move
# takes out what is left.
_ROUGHLY = 0.2
_FINEST_STEP = 1e-4  # A linear problem need not be solved better than its linearisation holds.
_SOLVES_TO_MOVE, _SOLVES_TO_SETTLE = 15, 30  # About seven times as many as usual.
_TRUSTED_RATE = 5e-3  # A drag that hardly slows Newton's method, but keeps slack nodes from flying.
# A node that comes free from sticking jerks, however short the move. One whose strain is so many
# times that of its first step has such jerks, and they count for less by the second factor.
_JERKY, _JERK = 2.0, 6.0


class Moved(NamedTuple):
    """A move's end, and its strain and its way without any jerks."""

    end: Solution
    strain: float
    way: Array


class TooLong(StepFailure):
    """A step has led this ``strain`` away from the start."""

    def __init__(self, strain: float) -> None:
        super().__init__("stalled", "a move is too long, however much it is damped")
        self.strain = strain


class Mover:
    """That of an equation which holds this drag. Its methods are collective.

    They raise ``StepFailure``, which is ``TooLong`` if a step passes the ``most`` strain.
    """

    def __init__(self, S: SolutionMap, drag: Drag) -> None:
        self._S, self._drag = S, drag

    def moved(self, start: Solution, way: Array, rate: float, most: float) -> Moved:
        """An implicit step from the start, which is expected to go that way."""
        S, drag = self._S, self._drag
        S.constraints.head_for(start, start.x + way)
        pushes = -start.residual / start.law.alike(S.linear.matrix.stiffness)
        watch = _Watch(drag, start.x, most, _SOLVES_TO_MOVE)
        with drag.acting(start.x, rate), S.linear.tentatively(may_switch=False):
            approach = Approach(start.x, pushes, way)
            end = _Newton(S, watch).solve(start, start.x + way, approach, _ROUGHLY)
        strain, (steady, first) = drag.strain(start.x, end.x), watch.first
        # That step has not felt an obstacle that runs into free nodes.
        if strain <= _JERKY * steady or strain <= drag.strain(start.x, end.law.clip(start.x)):
            return Moved(end, strain, end.x - start.x)
        return Moved(end, max(steady * _JERKY, strain / _JERK), first - start.x)

    def nearly_settled(self, near: Solution, far: float, accuracy: float, most: float) -> Solution:
        """The equilibrium without drag, to an error of ``accuracy`` times its distance.

        No node that is next to an obstacle, for a way so ``far``, begins to stick.
        """
        newton = _Newton(self._S, _Watch(self._drag, near.x, most, _SOLVES_TO_SETTLE), self._drag)
        with self._S.linear.tentatively(may_switch=False):
            return newton.solve(near, near.x, _standing(near.x, far), accuracy)

    def settled(self, near: Solution, accuracy: float) -> Solution:
        """The same from there, to any accuracy. No node begins to stick."""
        newton = _Newton(self._S, _Watch(self._drag, near.x, math.inf, _SOLVES_TO_SETTLE))
        with self._S.linear.tentatively(may_switch=True):
            return newton.solve(near, near.x, _standing(near.x, math.inf), accuracy)


class _Watch:
    """Sees each linear solve from a start, and raises after too many or too long a step.

    Attributes:
        first: The strain and the end of the first, in which no node has come free yet.
    """

    first: tuple[float, Array]

    def __init__(self, drag: Drag, start: Array, most: float, solves: int) -> None:
        self._drag, self._start, self._most, self._left = drag, start, most, solves
        self._share = 1.0

    def __call__(self, lcp: Complementarity) -> None:
        end, is_first, self._left = lcp.x + lcp.d, self._share == 1, self._left - 1
        strain = self._drag.strain(self._start, end) if is_first or self._most < math.inf else 0.0
        if is_first:
            self.first = strain, end
        if not self._share * strain <= self._most:
            raise TooLong(self._share * strain)
        if self._left < 0:
            raise StepFailure("inner_solver", "the nodes find no rest")
        self._share = 1 / _JERKY


def _standing(x: Array, far: float) -> Approach:
    return Approach(x, 0 * x, np.full(len(x), far))


class _Newton:
    """One solve, whose ``watch`` sees each linear one. Any ``drag`` acts on each step alone."""

    def __init__(self, S: SolutionMap, watch: _Watch, drag: Drag | None = None) -> None:
        self._equation, self._constraints, self._watch = S.equation, S.constraints, watch
        search = ActiveSet(S.equation, watch=watch) if S.constraints else None
        self._steps, self._drag = Linearized(S.equation, S.linear, search), drag
        self._smooth: Array | None = None

    def solve(self, start: Solution, guess: Array, approach: Approach, accuracy: float) -> Solution:
        self._constraints.refresh()
        law, self._smooth = self._constraints.law(start.x), None if guess is start.x else guess
        x, side = law.carried(self._equation.with_boundary_values(guess), start.side, approach)
        sequence = Sequential(self._steps, self._constraints, self._step, Brief())
        found = sequence.solve(x, law, side, accuracy)
        # The obstacles have last seen the nodes there, and can tell if any passes through a wall.
        return replace(self._end, side=found.side, law=found.law)

    def _step(self, x: Array, law: Law, side: Array | None, accuracy: float) -> Solution:
        """The first is linearised at the guess, where no held node has crumpled its cells."""
        equation, steps, smooth, self._smooth = self._equation, self._steps, self._smooth, None
        at = x if smooth is None else smooth
        with self._drag.acting(at, _TRUSTED_RATE) if self._drag else nullcontext():
            r = equation.residual(at) + equation.update_jacobian(at) @ (x - at)
        lcp = steps.solve(x, r, law, side, max(accuracy, _FINEST_STEP))
        if steps.backend is None:
            self._watch(lcp)
        length = self._length(x, law, lcp) if smooth is None else 1.0
        end = steps.inside(x + length * lcp.d, law, lcp.side if length == 1 else None)
        self._end = Solution(end, equation.residual(end), lcp.side, law)
        return self._end

    def _length(self, x: Array, law: Law, lcp: Complementarity) -> float:
        """Whole steps may go to and fro for ever between a slack shape and a taut one."""
        borne = lcp.law.borne(lcp.side, lcp.r)
        if not dot(lcp.comm, plus(lcp.r0, borne), lcp.d) < 0:
            return 1.0
        found = line_search.on_energy(x, lcp, self._equation.residual, borne)
        return found[0] if found else 1.0
