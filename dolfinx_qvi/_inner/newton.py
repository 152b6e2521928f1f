"""Semismooth Newton's method for one equation, with a flat law or with a penalty.

Each step solves the linearised obstacle problem, so the iterates keep the law.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.law import Law, Solution, plus
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner import line_search
from dolfinx_qvi._inner.huber import Huber
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.stagnation import Stagnation
from dolfinx_qvi._runtime.parallel import Array, count, dot, length
from dolfinx_qvi._runtime.precision import LAST_SHARE, ROUNDING

_MAX_STEPS = 300  # Far up an exponential, Newton's method comes down by one unit a step.
# Each linear solve gets half of the error allowed, but no less than the linearisation leaves.
_LINEAR_SHARE, _FINEST_STEP = 0.5, 5e-4
_ATTAINABLE = 20  # The error that a solve leaves, in units of the rounding of its answer.
_FAST = 0.05  # A Jacobian that leaves at most this share of a step as error is worth keeping.
_STAGNANT = 0.3  # Steps on noise that shrink by less than this are noise themselves.
# A Jacobian from this near slows the outer Newton method only in its last digits, provided that
# the one step from there has left no more than this share, and so has crossed no kink that counts.
_UNMOVED, _STRAIGHT = 1e-5, 1e-3


@dataclass(frozen=True)
class _Iterate:
    """What the method remembers from step to step.

    Attributes:
        x: The iterate.
        r: Its residual, with any penalty.
        side: The active set of the step that led to it.
        size: The norm of that step.
        full: Whether it was taken in full.
        on_noise: Whether it began from a residual that was only rounding.
        drag: That of the law, as the linear solver has it.
    """

    x: Array
    r: Array
    side: Array | None
    size: float = math.inf
    full: bool = False
    on_noise: bool = False
    drag: Array | None = None


class InnerNewton:
    """Solves one equation, to an error of ``accuracy`` times the distance from the start.

    A warm start is therefore always improved upon, however good it looks.

    Args:
        steps: Solves the linearisations.
        lags: Keep a Jacobian for as long as it converges fast, and search on the energy where
            there is one. Otherwise each step gets a fresh one, and searches on the residual.
        endurance: The most Jacobians for one solve. A step that is cut short counts double.
    """

    def __init__(
        self, steps: Linearized, *, lags: bool = True, endurance: float = math.inf
    ) -> None:
        self._steps, self._equation, self._linear = steps, steps.equation, steps.linear
        self._lags, self._endurance, self._comm = lags, endurance, steps.equation.comm
        self._has_jacobian = self._has_stalled = False
        self._last: tuple[Array, Array] | None = None  # A solution, and where it last assembled.

    def solve(
        self, x: Array, law: Law, side: Array | None, accuracy: float, penalty: Huber | None = None
    ) -> Solution:
        """Solve from x, which has the boundary values, and from the active set ``side``."""
        equation, steps, self._last = self._equation, self._steps, None
        if equation.linear and penalty is None:
            equation.update_jacobian(x)
            lcp = steps.solve(x, equation.residual(x), law, side, accuracy)
            return Solution(steps.inside(x + lcp.d, law, lcp.side), lcp.r, lcp.side, law)
        limits = law if penalty is None else Box.everything(len(x))
        found = self._iterate(steps.inside(x, limits), limits, side, accuracy, penalty)
        assert found.side is not None
        r = found.r if penalty is None else found.r - penalty.force(found.x)
        return Solution(found.x, r, found.side if penalty is None else law.inactive(), law)

    def linearize(self, x: Array) -> None:
        """Bring the Jacobian up to date at a solution."""
        last, self._last = self._last, None
        moved = length(self._comm, x - last[1]) if last and last[0] is x else math.inf
        if moved < _UNMOVED * length(self._comm, x):
            self._last = last
            self._equation.load(x)
        else:
            self._renew(x)

    def _iterate(
        self, start: Array, law: Law, side: Array | None, accuracy: float, penalty: Huber | None
    ) -> _Iterate:
        now, target = _Iterate(start, self._residual(start, penalty), side), 0.0
        renew = self._has_stalled or not self._has_jacobian
        residual = partial(self._residual, penalty=penalty)
        watch = Stagnation(self._equation, self._linear, residual, wary=self._has_stalled)
        self._has_stalled, effort = False, 0
        for _ in range(_MAX_STEPS):
            if fresh := renew or self._equation.linear or not self._lags:
                if (effort := effort + 1 + (now.x is not start and not now.full)) > self._endurance:
                    raise self._failure("is not solved within a few Newton steps")
                self._renew(now.x)
            new = self._step(now, law, accuracy, target, penalty, watch, fresh=fresh)
            if new is None and fresh:
                raise self._failure("has no step that its line search accepts")
            if new is None:
                renew = True
                continue
            if new.x is now.x and new.on_noise:
                self._has_stalled = True
                return new
            rounding = _ATTAINABLE * self._steps.floor(new.x)
            target = max(accuracy * self._linear.norm(new.x - start), rounding)
            error = self._error(new, now, rounding)
            if self._is_solved(new, law, error, target):
                straight = now.x is start and error <= _STRAIGHT * new.size
                self._last = (new.x, start) if fresh and straight else None
                return new
            renew, now = not new.full or (error > _FAST * new.size and not new.on_noise), new
        raise self._failure(f"is unsolved after {_MAX_STEPS} steps")

    def _step(
        self,
        now: _Iterate,
        law: Law,
        accuracy: float,
        target: float,
        penalty: Huber | None,
        watch: Stagnation,
        *,
        fresh: bool,
    ) -> _Iterate | None:
        """The next iterate, or ``None`` if there is none that this Jacobian can be trusted for.

        If a ``fresh`` one shows that the step is only rounding, x stays.
        """
        x, r, steps = now.x, now.r, self._steps
        reduction = max(_LINEAR_SHARE * accuracy, _FINEST_STEP)
        springs = None if penalty is None else penalty.springs(x)
        try:
            lcp = steps.solve(x, r, law, now.side, reduction, LAST_SHARE * target, springs)
        except StepFailure:
            if not fresh:
                return None
            if now.side is not None and now.full and watch.rounding(x, r):
                return replace(now, on_noise=True)
            raise
        end = steps.inside(x + lcp.d, law, lcp.side)
        full = _Iterate(end, r, lcp.side, lcp.size(), True, drag=lcp.drag)

        def residual(y: Array) -> Array:
            return self._residual(steps.inside(y, law), penalty)

        def on_rounding() -> _Iterate | None:
            if not (fresh and (rounding := watch.rounding(x, r))):
                return None
            if (
                watch.explains(rounding, x, lcp.d)
                and (side := watch.resting(x, r, law, lcp.side)) is not None
            ):
                return replace(full, x=x, side=side, on_noise=True)
            return replace(full, r=residual(full.x), on_noise=True)

        if watch.suspects(x, r, lcp.d) and ((new := on_rounding()) or not fresh):
            return new
        if self._is_noise(x, r) or (not law.is_a_set and lcp.is_noise(full.size)):
            return replace(full, r=residual(full.x), on_noise=True)
        resistance = lcp.law.resistance(lcp.side, lcp.r)
        has_energy = self._lags and self._linear.matrix.symmetric
        if has_energy and dot(self._comm, plus(r, resistance), lcp.d) < 0:
            found = line_search.on_energy(x, lcp, residual, resistance)
        else:
            found = line_search.on_residual(x, lcp, law, residual, self._units(x, full.x))
        if found is None:
            return on_rounding()
        t, r = found
        if t == 1:
            return replace(full, r=r)
        return replace(full, x=steps.inside(x + t * lcp.d, law), r=r, full=False)

    def _units(self, x: Array, y: Array) -> Array:
        """The size of each entry's field on the way from x to y, beside that of the largest."""
        sizes = list(map(max, self._equation.sizes(x), self._equation.sizes(y)))
        return self._equation.spread([size / max(sizes) if size else 1.0 for size in sizes])

    def _error(self, new: _Iterate, before: _Iterate, rounding: float) -> float:
        """About the norm of the next step, or 0 if that would only be more noise."""
        if new.on_noise and (new.size <= rounding or new.size > _STAGNANT * before.size):
            return 0.0
        return self._linear.estimate(plus(new.r, new.drag))

    def _is_solved(self, new: _Iterate, law: Law, error: float, target: float) -> bool:
        """A small step shows it, or else a small error with no node pulled off its bound."""
        assert new.side is not None
        if not new.full:
            return False
        if new.size <= target or (new.on_noise and error == 0):
            return True
        return error <= target and not count(self._comm, new.side * law.forces(new.side, new.r) < 0)

    def _is_noise(self, x: Array, r: Array) -> bool:
        """Whether the residual is within its own rounding, which would mislead a line search."""
        stiffness = self._linear.matrix.stiffness
        with np.errstate(over="ignore"):
            left = self._linear.free.tests @ r
            correction = np.divide(left, stiffness, out=np.zeros(len(r)), where=stiffness > 0)
        return length(self._comm, correction) <= ROUNDING * length(self._comm, x)

    def _residual(self, x: Array, penalty: Huber | None) -> Array:
        r = self._equation.residual(x)
        return r if penalty is None else r + penalty.force(x)

    def _renew(self, x: Array) -> None:
        self._equation.update_jacobian(x)
        self._has_jacobian = True

    def _failure(self, what: str) -> StepFailure:
        return StepFailure("inner_solver", f"the {self._equation.name} equation {what}")
