"""Semismooth Newton's method for one equation, with bounds or with a penalty.

Each step solves the linearised obstacle problem, so the iterates stay within the bounds. The
Jacobian is kept for as long as it gives fast convergence.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load
from dolfinx_qvi._maps.active_set import ActiveSet, Complementarity, stuck
from dolfinx_qvi._maps.bounds import Box
from dolfinx_qvi._maps.equation import Equation
from dolfinx_qvi._maps.huber import Huber
from dolfinx_qvi._petsc.masked import MaskedSolver
from dolfinx_qvi._runtime.parallel import EPSILON, Array, count, dot, length

_MAX_STEPS = 300


@dataclass(frozen=True)
class Solution:
    """A solution x, its residual without any penalty, its active set and its bounds."""

    x: Array
    residual: Array
    side: Array
    box: Box


class InnerNewton:
    """Solves one equation, to an error of ``accuracy`` times the distance from the start.

    A warm start is therefore always improved upon, however good it looks.
    """

    def __init__(self, equation: Equation, linear: MaskedSolver, backend: ActiveSet | None) -> None:
        self._equation, self._linear, self._backend = equation, linear, backend
        self._comm, self._meter = equation.assembler.context.comm, equation.assembler.context.meter
        self._has_jacobian = False
        self._largest_load = 0.0
        self._assembled_at: Array | None = None
        self._solved: Array | None = None

    def refresh(self) -> None:
        """Forget the Jacobian: the data may have changed."""
        self._has_jacobian, self._largest_load = False, 0.0

    def update_jacobian(self, x: Array, unless_within: float = 0.0) -> None:
        """Assemble at x, unless the last solve did so within this relative distance of x."""
        if unless_within and self._assembled_at is not None and self._solved is x:
            moved = length(self._comm, x - self._assembled_at)
            if moved < unless_within * length(self._comm, x):
                load(self._equation.unknown, x)
                return
        self._linear.matrix = self._equation.update_jacobian(x)
        self._has_jacobian, self._assembled_at = True, None if unless_within else x

    def solve(
        self, x: Array, box: Box, side: Array | None, accuracy: float, penalty: Huber | None = None
    ) -> Solution:
        """Solve from x, which has the boundary values, and from the active set ``side``."""
        equation, self._assembled_at = self._equation, None
        if equation.linear and penalty is None:
            self.update_jacobian(x)
            lcp = self._linearized(x, equation.residual(x), box, side, accuracy, 0.0, None)
            return Solution(self._inside(x + lcp.d, box, lcp.side), lcp.r, lcp.side, box)
        limits = box if penalty is None else Box.everything(len(x))
        x = self._inside(x, limits, np.zeros(len(x), np.int8))
        x, r, side = self._iterate(x, limits, side, accuracy, penalty)
        self._solved = x
        return Solution(x, r if penalty is None else r - penalty.force(x), side, box)

    def _iterate(
        self, x: Array, box: Box, side: Array | None, accuracy: float, penalty: Huber | None
    ) -> tuple[Array, Array, Array]:
        equation, linear = self._equation, self._linear

        def residual(x: Array) -> Array:
            return (
                equation.residual(x) if penalty is None else equation.residual(x) + penalty.force(x)
            )

        start, r, target, previous = x, residual(x), 0.0, math.inf
        renew = equation.linear or not self._has_jacobian
        for _ in range(_MAX_STEPS):
            if fresh := renew or equation.linear:
                self.update_jacobian(x)
            lcp = self._linearized(
                x, r, box, side, max(0.5 * accuracy, 5e-4), 0.3 * target, penalty
            )
            side, size, free = lcp.side, lcp.size(), linear.free
            if noise := self._is_noise(x, r * free):
                x = self._inside(x + lcp.d, box, side)
                if size <= 20 * self._floor(x) and penalty is None:
                    return x, lcp.r, side
                r, t = residual(x), 1.0
                if size > 0.3 * previous:
                    return x, r, side
            elif found := self._search(x, r, lcp.d, box, residual):
                t, r = found
                x = self._inside(x + t * lcp.d, box, side if t == 1 else 0 * side)
            elif not fresh:
                renew = True
                continue
            else:
                raise StepFailure(
                    "inner_solver", f"the {equation.name} equation's line search failed"
                )

            target = max(accuracy * linear.norm(x - start), 20 * self._floor(x))
            error = linear.estimate(r)
            pulled = count(self._comm, side * r > 0)
            if t == 1 and (size <= target or (error <= target and not pulled)):
                return x, r, side
            renew, previous = t < 1 or (error > 0.05 * size and not noise), size
        raise StepFailure(
            "inner_solver", f"the {equation.name} equation is unsolved after {_MAX_STEPS} steps"
        )

    def _linearized(
        self,
        x: Array,
        r: Array,
        box: Box,
        side: Array | None,
        reduction: float,
        floor: float,
        penalty: Huber | None,
    ) -> Complementarity:
        linear, fixed = self._linear, self._equation.fixed
        atol, floor = floor, max(floor, self._floor(x))
        if self._backend is not None and penalty is None:
            steps = box.around(x, fixed)
            guess = np.zeros(len(x), np.int8) if side is None else steps.possible(side)
            lcp = Complementarity(linear, r, steps, fixed, guess)
            self._backend.solve(lcp, side is not None, reduction, floor)
            return lcp
        lcp = Complementarity(linear, r, Box.everything(len(x)), fixed, np.zeros(len(x), np.int8))
        self._meter.step(linear.name, penalty=penalty is not None)
        shift = None if penalty is None else penalty.slope(x)
        linear.restrict(~fixed, shift)
        rtol = 0.7 * reduction
        for _ in range(100):
            left = lcp.r if shift is None else lcp.r + shift * lcp.d
            lcp.move_to(lcp.d - linear.solve(left, rtol, 0.7 * atol))
            atol, rtol = max(floor, reduction * lcp.size()), 0.0
            if linear.error <= atol:
                return lcp
        raise stuck(linear)

    def _inside(self, x: Array, box: Box, side: Array) -> Array:
        if self._backend is None:
            return x
        return np.where(self._equation.fixed, x, box.clip(box.snap(x, side)))

    def _floor(self, x: Array) -> float:
        """An error too small to be stored in x."""
        return 0.2 * EPSILON * self._linear.rough_norm(x)

    def _is_noise(self, x: Array, r: Array) -> bool:
        """Whether the residual is within its own rounding, which would mislead a line search."""
        load = length(self._comm, self._linear.matrix.diagonal * x)
        self._largest_load = max(self._largest_load, load)
        return length(self._comm, r) <= 30 * EPSILON * self._largest_load

    def _search(
        self, x: Array, r: Array, d: Array, box: Box, residual: Callable[[Array], Array]
    ) -> tuple[float, Array] | None:
        """A step length and its residual.

        A symmetric Jacobian means that there is an energy, and the search looks for the zero of
        its slope. Otherwise it backtracks on the norm of the projected residual.
        """
        comm, linear = self._comm, self._linear
        slope = dot(comm, r, d)
        has_energy = linear.matrix.symmetric and slope < 0
        diagonal = np.abs(linear.matrix.diagonal)
        diagonal[diagonal == 0] = 1.0

        def merit(x: Array, r: Array) -> float:
            projected = np.clip(r / diagonal, x - box.upper, x - box.lower)
            return length(comm, projected * ~self._equation.fixed)

        t, low, high, descended = 1.0, 0.0, 1.0, None
        before = 0.0 if has_energy else merit(x, r)
        for _ in range(50):
            try:
                trial = residual(x + t * d)
            except StepFailure:
                high = t
            else:
                with np.errstate(over="ignore"):
                    now = dot(comm, trial, d) if has_energy else merit(x + t * d, trial)
                if not has_energy:
                    if now <= (1 - 1e-4 * t) * before:
                        return t, trial
                    high = t
                elif not now <= -0.3 * slope:
                    high = t
                elif t == 1 or now >= 0.3 * slope:
                    return t, trial
                else:
                    low, descended = t, (t, trial)
            t = (low + high) / 2 if low or not has_energy or high > 0.2 else high / 4
        return descended
