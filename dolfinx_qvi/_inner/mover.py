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
from dolfinx_qvi._inner.smoothed import Smoothed, slides_in_a_hollow
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._inner.tactics import Brief
from dolfinx_qvi._runtime.parallel import Array, dot

# Of the correction to a move's guess, which is itself a small part of the move. The next move
# takes out what is left.
_ROUGHLY = 0.2
_FINEST_STEP = 1e-4  # A linear problem need not be solved better than its linearisation holds.
_SOLVES_TO_MOVE, _SOLVES_TO_SETTLE = 15, 30  # About seven times as many as usual.
_IN_CREASES = 5  # Nodes that slide on flat faces need so many times more, to settle.
_TRUSTED_RATE = 5e-3  # A drag that hardly slows Newton's method, but keeps slack nodes from flying.
# A node that comes free from sticking jerks, however short the move. One whose strain is so many
# times that of its first step has such jerks, and they count for less by up to the second factor.
# But the last one that holds a sheet on a plug lets all of it go, and that must be followed.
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
            end = _Newton(S, start, watch).solve(start.x + way, approach, _ROUGHLY)
        strain, (steady, first) = drag.strain(start.x, end.x), watch.first
        # That step has not felt an obstacle that runs into free nodes.
        if strain <= _JERKY * steady or strain <= drag.strain(start.x, end.law.clip(start.x)):
            return Moved(end, strain, end.x - start.x)
        less = 1 + (_JERK - 1) * drag.locality(start.x, end.x)
        return Moved(end, max(steady * _JERKY, strain / less), first - start.x)

    def nearly_settled(self, near: Solution, far: float, accuracy: float, most: float) -> Solution:
        """The equilibrium without drag, to an error of ``accuracy`` times its distance.

        No node that is next to an obstacle, for a way so ``far``, begins to stick.
        """
        newton = _Newton(
            self._S, near, _Watch(self._drag, near.x, most, _SOLVES_TO_SETTLE), self._drag
        )
        with self._S.linear.tentatively(may_switch=False):
            return newton.solve(None, _standing(near.x, far), accuracy)

    def settled(self, near: Solution, accuracy: float) -> Solution:
        """The same from there, to any accuracy. No node begins to stick."""
        newton = _Newton(self._S, near, _Watch(self._drag, near.x, math.inf, _SOLVES_TO_SETTLE))
        with self._S.linear.tentatively(may_switch=True):
            return newton.solve(None, _standing(near.x, math.inf), accuracy)


class _Watch:
    """Sees each linear solve from a start, and raises after too many or too long a step.

    Attributes:
        first: The strain and the end of the first, in which no node has come free yet.
    """

    first: tuple[float, Array]

    def __init__(self, drag: Drag, start: Array, most: float, solves: int) -> None:
        self._drag, self._start, self._most, self._left = drag, start, most, solves
        self._share = 1.0

    def be_patient(self) -> None:
        """Allow for nodes that must find their creases."""
        self._left *= _IN_CREASES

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

    def __init__(
        self, S: SolutionMap, start: Solution, watch: _Watch, drag: Drag | None = None
    ) -> None:
        self._equation, self._constraints, self._start = S.equation, S.constraints, start
        search = ActiveSet(S.equation, softens=False, watch=self._see) if S.constraints else None
        self._steps, self._drag = Linearized(S.equation, S.linear, search), drag
        self._watch = watch
        self._guess: Array | None = None
        self._smoothed: Smoothed | None = None

    def solve(self, guess: Array | None, approach: Approach, accuracy: float) -> Solution:
        """A move from a guess at its end, or without one the equilibrium."""
        start, self._guess, parts = self._start, guess, (self._steps, self._constraints, self._step)
        if slides_in_a_hollow(self._equation.comm, start):
            self._smoothed = Smoothed(*parts, fades=guess is None)
            if guess is None:
                self._watch.be_patient()
        self._constraints.refresh()
        law, x = self._constraints.law(start.x), start.x if guess is None else guess
        x, side = law.carried(self._equation.with_boundary_values(x), start.side, approach)
        sequence = self._smoothed or Sequential(*parts, Brief())
        found = sequence.solve(x, law, side, accuracy)
        # The obstacles have last seen the nodes there, and can tell if any passes through a wall.
        return replace(self._end, side=found.side, law=found.law)

    def _step(self, x: Array, law: Law, side: Array | None, accuracy: float) -> Solution:
        """The first is linearised at the guess, where no held node has crumpled its cells."""
        equation, steps, guess, self._guess = self._equation, self._steps, self._guess, None
        at = x if guess is None else guess
        with self._drag.acting(at, _TRUSTED_RATE) if self._drag else nullcontext():
            r = equation.residual(at) + equation.update_jacobian(at) @ (x - at)
        lcp = steps.solve(x, r, law, side, max(accuracy, _FINEST_STEP))
        if steps.backend is None:
            self._watch(lcp)
        length = self._length(x, law, lcp) if guess is None else 1.0
        end = steps.inside(x + length * lcp.d, law, lcp.side if length == 1 else None)
        self._end = Solution(end, equation.residual(end), lcp.side, law)
        return self._end

    def _see(self, lcp: Complementarity) -> None:
        self._watch(lcp)
        if self._smoothed:
            self._smoothed.watch()

    def _length(self, x: Array, law: Law, lcp: Complementarity) -> float:
        """Whole steps may go to and fro for ever between a slack shape and a taut one."""
        borne = lcp.law.borne(lcp.side, lcp.r)
        if not dot(lcp.comm, plus(lcp.r0, borne), lcp.d) < 0:
            return 1.0
        found = line_search.on_energy(x, lcp, self._equation.residual, borne)
        return found[0] if found else 1.0
