"""Pseudo-time continuation: implicit Euler steps for M ẋ + F(x) = 0, with the bounds.

The mass matrix makes each linear problem regular, however degenerate the Jacobian is. The steps
grow for as long as the linearisation predicts them well, and end as Newton steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import is_linear_lagrange
from dolfinx_qvi._inner.active_set import step_limit
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._runtime.pacing import Pace
from dolfinx_qvi._runtime.parallel import Array, largest, length
from dolfinx_qvi._runtime.precision import EPSILON, ROUNDING

_FIRST_STEP = 0.1  # The share of the solution's size that an explicit first step would change.
# The error of the linearisation, relative to the step, that is accepted and that is aimed at.
# Newton's method has 1/e on an exponential, and less on any power.
_ACCEPTED, _AIMED_AT = 0.7, 0.5
_MOST_GROWTH = 100.0  # The steps may have to grow by as many decades as a number has digits.
_REJECTIONS = 30  # In a row. They shorten the step by more decades than a number has digits.
_LEAST_SHIFT = 1e-13  # Relative to the Jacobian. Any less would be lost in its rounding.
_STEADY = 0.5  # A step in which inertia takes less than this share is nearly a Newton step.
_NOISE = 1e-10  # A Newton step this small that makes no sense is only rounding.
_LINEAR = 1e-6  # The accuracy of each linear problem, far below that of its linearisation.
# Growth that no longer time step comes with. Beyond it, the data that began it are below rounding.
_RUNAWAY = 1 / EPSILON


@dataclass(frozen=True)
class _Trial:
    """A step, with the measures that decide on it. They are relative to each field's size.

    Attributes:
        end: Where it leads.
        size: Its largest entry.
        error: The error of the linearisation, relative to the step.
        inertia: The share by which the time step has shortened it.
    """

    end: Solution
    size: float
    error: float
    inertia: float

    @property
    def growth(self) -> float:
        """How much longer the next step should be."""
        return _AIMED_AT / max(self.error, ROUNDING) if self.size > _NOISE else math.inf

    @property
    def cut(self) -> float | None:
        """Or how much shorter. Where inertia played no part, only a deep cut changes the step."""
        if not np.isfinite(self.error):
            return None
        return max(self.error**0.5, 1 / max(self.inertia, ROUNDING))


class PseudoTime:
    """Solves one equation as accurately as rounding allows."""

    def __init__(self, steps: Linearized) -> None:
        self._steps, self._equation, self._comm = steps, steps.equation, steps.equation.comm

    def solve(self, x: Array, law: Law, side: Array | None, accuracy: float) -> Solution:
        """Solve from x, which has the boundary values."""
        equation, x = self._equation, self._steps.inside(x, law)
        now = Solution(x, equation.residual(x), law.inactive(), law)
        start_sizes = equation.sizes(x)
        pace = Pace(self._rate_for(now, _FIRST_STEP * (max(start_sizes) or 1.0)), _MOST_GROWTH)
        if not pace.rate:
            return now
        least_rate, size_then = math.inf, 0.0
        for _ in range(step_limit(equation)):
            trial = self._try(now, pace.rate, start_sizes)
            if trial is not None and self._is_steady(trial):
                return trial.end
            if trial is not None and (trial.error <= _ACCEPTED or trial.size <= _NOISE):
                now, size = trial.end, max(equation.sizes(trial.end.x))
                if pace.rate < least_rate or not size_then:
                    least_rate, size_then = pace.rate, size
                if size > _RUNAWAY * size_then:
                    raise self._failure("runs away in pseudo-time")
                pace.accept(trial.growth)
            elif pace.rejections < _REJECTIONS:
                pace.reject(trial.cut if trial else None)
            else:
                break
        raise self._failure("has no steady state")

    def linearize(self, x: Array) -> None:
        """Bring the Jacobian up to date at a solution."""
        self._equation.update_jacobian(x)

    def _mass(self, diagonal: Array) -> Array:
        """The lumped mass, with the equation's sign. Other spaces make do with the diagonal."""
        V = self._equation.unknown.function_space
        if not (is_linear_lagrange(V) or (self._steps.backend and not V.ufl_element().is_mixed)):
            return diagonal
        negative = self._comm.allreduce(float(np.sign(diagonal).sum())) < 0
        return self._equation.mass * (-1 if negative and self._steps.backend is None else 1)

    def _rate_for(self, now: Solution, change: float) -> float:
        """The rate at which an explicit step changes x by so much, or 0 if x is a solution."""
        mass = np.abs(self._mass(self._equation.update_jacobian(now.x).diagonal))
        force = np.abs(now.law.reduced(now.x, now.residual)) * ~self._equation.fixed
        speed = largest(self._comm, force[mass > 0] / mass[mass > 0]) / change
        return speed or float(largest(self._comm, force) > 0)

    def _try(self, now: Solution, rate: float, start_sizes: list[float]) -> _Trial | None:
        equation, steps, comm = self._equation, self._steps, self._comm
        matrix = equation.update_jacobian(now.x)
        mass = self._mass(matrix.diagonal)
        shift = np.sign(mass) * np.maximum(rate * np.abs(mass), _LEAST_SHIFT * abs(matrix.diagonal))
        matrix.set_diagonal(matrix.diagonal + shift)
        try:
            lcp = steps.solve(now.x, now.residual, now.law, None, _LINEAR)
            x = steps.inside(now.x + lcp.d, now.law, lcp.side)
            r = equation.residual(x)
            error = steps.linear.solve_roughly(r + shift * lcp.d - lcp.r)
            held_back = steps.linear.solve_roughly(shift * lcp.d)
        except StepFailure:
            return None
        # A field on its way to zero is measured against a rounding of where it came from.
        pairs = zip(equation.sizes(x), equation.sizes(now.x), start_sizes, strict=True)
        units = equation.spread([max(a, b, ROUNDING * c) or 1.0 for a, b, c in pairs])
        with np.errstate(over="ignore", invalid="ignore"):
            step, wrong, short = (length(comm, a / units) for a in (lcp.d, error, held_back))
        size, end = largest(comm, np.abs(lcp.d) / units), Solution(x, r, lcp.side, now.law)
        return _Trial(end, size, wrong / step, short / step) if step else _Trial(end, 0, 0, 0)

    def _is_steady(self, trial: _Trial) -> bool:
        if trial.size <= ROUNDING:
            return trial.inertia < _STEADY or trial.error > _AIMED_AT
        return trial.inertia < _STEADY and trial.size <= _NOISE and trial.error > _AIMED_AT

    def _failure(self, what: str) -> StepFailure:
        return StepFailure("inner_solver", f"the {self._equation.name} equation {what}")
