"""Solves within curved constraints, by a sequence of solves within their tangents.

Each has the stiffness that comes of the forces' turning, so for a linear equation this is
sequential quadratic programming.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_qvi._constraints.constraints import Constraints
from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.active_set import step_limit
from dolfinx_qvi._inner.free_body import Falling
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.tactics import Tactic
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal
from dolfinx_qvi._runtime.pacing import Stall
from dolfinx_qvi._runtime.parallel import Array, largest
from dolfinx_qvi._runtime.precision import LAST_SHARE, ROUNDING, VANISHED

FlatSolve = Callable[[Array, Law, Array | None, float], Solution]

_LOOSEST = 0.03  # The accuracy of a solve within tangents that may be far from the last ones.
# A convex obstacle softens a body, which may leave it without a minimum where the tangents are
# wrong. So that counts only once the normals turn by less than this angle in a step.
_TRUSTED_TURN = 0.1
_FALLS = 10  # Each is twice as long as the last. What is further than all of them is out of reach.
_MEANS = 30  # So many find a gap of about a hundredth of a ball's radius.
_IDLE_STEPS, _LOST_STEPS = 2, 40  # Those without progress: on rounding, and anywhere.


class Sequential:
    """One solve.

    Args:
        steps: Those of the equation.
        constraints: Its constraints.
        flat: Solves within a flat law, from a guess that need not have the boundary values.
        tactic: Unless it hurries, the stiffness of convex obstacles is not used at all.
    """

    def __init__(
        self, steps: Linearized, constraints: Constraints, flat: FlatSolve, tactic: Tactic
    ) -> None:
        self._steps, self._equation, self._constraints = steps, steps.equation, constraints
        self._flat, self._hurries, self._trusts, self._falls = flat, tactic.hurries, False, 0
        self._lost_steps = min(_LOST_STEPS, tactic.endurance)

    def solve(self, x: Array, law: Law, side: Array | None, accuracy: float) -> Solution:
        """To an error of ``accuracy`` times the distance from x, at which the law is taken."""
        equation, linear, stall = self._equation, self._steps.linear, Stall()
        start, forcing = equation.with_boundary_values(x), max(accuracy, _LOOSEST)
        r, self._trusts = self._guessed_residual(x), self._hurries and side is not None
        law = self._tangent(law, start, r)
        for _ in range(step_limit(equation)):
            try:
                found = self._within(law, x, r, side, forcing)
            except Falling as falling:
                x, side = self._fallen(x, law, falling), None
                law = self._tangent(law, x, r := self._guessed_residual(x))
                continue
            size, x, r = linear.norm(found.x - x), found.x, found.residual
            law = self._tangent(law, x, r)
            side, active = law.possible(found.side), 1.0 * np.sign(found.side)
            turn = largest(equation.comm, np.abs(law.spread(active) - found.law.spread(active)))
            self._trusts = self._hurries and turn < _TRUSTED_TURN
            target = max(accuracy * linear.norm(x - start), ROUNDING * linear.rough_norm(x))
            error = self._error(x, r, law, side, target)
            is_noise = stall.note(error) >= _IDLE_STEPS and size <= self._noise(x, law)
            if error <= target or is_noise:
                x = self._steps.inside(x, law, side)
                return Solution(x, equation.residual(x), side, law)
            if stall.steps == _IDLE_STEPS and law.has_equations:
                self._require_room(law, x, r)
            if stall.steps >= self._lost_steps:
                break
            quadratic = min((error / (size or error)) ** 2, _LOOSEST)
            forcing = max(LAST_SHARE * target / error, quadratic)
        raise StepFailure("inner_solver", "the nodes find no rest on the curved constraints")

    def _within(
        self, law: Law, x: Array, r: Array, side: Array | None, accuracy: float
    ) -> Solution:
        """The solution for one tangent, with the equation's own residual."""
        loaded = law.pressed(x, r) if side is None else side
        curvature = self._damping(law, loaded, r)
        try:
            with self._equation.bent(curvature, x):
                found = self._flat(x, law, side, accuracy)
        except StepFailure as failure:
            is_flat = law.curvature(loaded, r) is None
            if not self._trusts or is_flat or isinstance(failure, Falling):
                raise
            self._trusts = False
            return self._within(law, x, r, side, accuracy)
        own = found.residual - curvature @ (found.x - x) if curvature else found.residual
        return Solution(found.x, own, found.side, law)

    def _damping(self, law: Law, side: Array, r: Array) -> BlockDiagonal | None:
        return law.damping(side, r, convex=not self._trusts)

    def _tangent(self, law: Law, x: Array, r: Array) -> Law:
        with self._equation.assembler.context.meter.phase("bounds"):
            return self._constraints.admissible(law.at(x, r), x)

    def _require_room(self, law: Law, x: Array, r: Array) -> None:
        """Raise if a plane misses a ball. Their nearest points are the mean of such projections."""
        for k in range(2, _MEANS):
            x = x + (self._steps.inside(x, law) - x) / k
            law = self._tangent(law, x, r)

    def _error(self, x: Array, r: Array, law: Law, side: Array, target: float) -> float:
        """About the norm of the next step. Above the target, its rough part will do."""
        linear, fixed = self._steps.linear, self._equation.fixed
        alone = np.where(fixed, 0.0, law.relaxed(x, r, linear.matrix.stiffness) - x)
        if (rough := linear.rough_norm(alone)) > target:
            return rough
        law = law.facing(side, x, r, linear.matrix.stiffness)
        return max(rough, linear.estimate(law.unbalanced(side, x, r, fixed)))

    def _noise(self, x: Array, law: Law) -> float:
        """A step that may come of rounding, in x or in the positions on an obstacle."""
        return self._steps.linear.rough_norm(VANISHED * np.abs(x) + ROUNDING * law.reach)

    def _fallen(self, x: Array, law: Law, falling: Falling) -> Array:
        """No tangent stops the body, but a constraint may do so further on."""
        self._falls += 1
        if self._falls > _FALLS:
            raise falling
        way = falling.far + 2 ** (self._falls - 1) * law.reach * falling.direction
        return self._equation.with_boundary_values(x + way)

    def _guessed_residual(self, x: Array) -> Array:
        r = self._equation.unchecked_residual(x)
        return np.where(np.isfinite(r), r, 0.0)
