"""The Newton correction of an inequality, with the tests that say whether to trust it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.law import plus
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.active_set import ActiveSet
from dolfinx_qvi._inner.floating import along
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._qvi.defect.iterate import Finding, Iterate, reach, relative
from dolfinx_qvi._qvi.defect.null_space import Unheld, is_null
from dolfinx_qvi._qvi.defect.units import sizes_without, with_cancellation
from dolfinx_qvi._runtime.parallel import Array, count, seeded
from dolfinx_qvi._runtime.precision import NOISE_SAMPLES, ROUNDING

# A Krylov method finds a soft mode last, and a rough error may hold all but this share of the norm.
_ACCURACY = 1e-8
_PATIENCE = 8  # Active-set steps on an indefinite matrix. Near a solution it needs two or three.
_SPREAD = 5  # A rough error is at most about this many times what single rows show of it.
_LIFTED = 1e-3  # If an error has lifted a body off its bound by this share, guess that it rests.
_INSIDE = 0.05  # A step that passes a bound by more than this share has the wrong active set.
# From this amplification of a load, rounding can reach a tolerance, or a mode may be a null one.
_SOFT = 1e8
_HALF = 0.5  # A correction that gets half of a planted error right is within a factor of 2.
# This share of the diagonal makes a matrix regular, and hides only modes that are softer still.
_SHIFT = 1e-10
_SIFTINGS = 3  # Each leaves a hundredth or less of a mode that is not soft.


class Correction:
    """The step to the solution of the linearised inequality, in a matrix that may be singular.

    Attributes:
        step: That of the last finding.
    """

    def __init__(self, iterate: Iterate, units: Array, rtol: float) -> None:
        stiffness, self.step = (
            iterate.inner.linear.matrix.full_stiffness(units),
            np.zeros(len(units)),
        )
        self._iterate, self._stiffness, self._units, self._rtol = iterate, stiffness, units, rtol
        self._equation, self._linear = iterate.equation, iterate.inner.linear
        self._load = iterate.test_load(stiffness, units)
        self._rigid, self._is_settled = np.empty((len(units), 0)), False

    def finding(self) -> Finding:
        """By the Jacobian, unless it has a null space. Then by a shifted one."""
        plain = self._unknown(np.full(len(self._units), math.inf))
        with suppress(StepFailure):
            plain, is_soft = self._plain()
            if not is_soft or (plain.conclusive and plain.defect <= self._rtol):
                return plain
        matrix = self._linear.matrix
        shift = _SHIFT * np.where(matrix.diagonal < 0, -1.0, 1.0) * self._stiffness
        matrix.set_diagonal(matrix.diagonal + shift)
        try:
            return self._beside_a_null_space() or plain
        except StepFailure:
            return plain
        finally:
            self._equation.update_jacobian(self._iterate.x)

    def _plain(self) -> tuple[Finding, bool]:
        """The finding, and whether the matrix has a very soft mode."""
        self.step = self._step()
        found = Finding(self._equation, self.errors(self.step), self._units)
        if not self._is_settled and found.defect > self._rtol:
            return self._unknown(found.errors), False
        response = self._solve(self._load)
        if not (amplification := self._reach(response)):
            is_held = not count(self._equation.comm, self._linear.free @ self._load)
            return found if is_held else self._unknown(np.full(len(response), math.inf)), False
        if amplification < _SOFT:
            return found, False
        planted = response / amplification
        missed = planted - self._solve(self._product(planted))
        if not self._reach(missed) <= _HALF:
            return self._unknown(relative(planted, self._units)), True
        hidden = self._unknown(np.max([self._noise(k) for k in range(NOISE_SAMPLES)], axis=0))
        if hidden.defect > max(self._rtol, _HALF * found.defect):
            return self._unknown(np.maximum(hidden.errors, found.errors)), True
        return found, True

    def _beside_a_null_space(self) -> Finding | None:
        """The finding by the shifted matrix, if all that the shift hides is a null space."""
        self.step = step = self._step()
        motion = self._soft_part(self._solve(_SHIFT * self._load))
        if not self._reach(motion) > 0 or not is_null(self._iterate, motion, self._stiffness):
            return None
        # Motion within it is excused, unless a force beyond rounding drives it.
        if _SHIFT * self._reach(drift := self._soft_part(self._linear.free @ step)) <= ROUNDING:
            step = step - drift
        drifted = self._soft_part(self._linear.free @ self._iterate.x)
        sizes = sizes_without(self._equation, self._iterate.x, drifted)
        units = self._equation.spread(with_cancellation(self._iterate, sizes))
        self.step, self._units = step, np.minimum(self._units, units)
        return Finding(self._equation, self.errors(step), self._units, isolated=False)

    def _step(self) -> Array:
        """The correction. The linear solver is left with its free rows."""
        iterate, equation, linear = self._iterate, self._equation, self._linear
        x, law = iterate.prescribed, iterate.law
        r = iterate.r + linear.matrix @ (x - iterate.x)
        for side, d, is_proposed in self._active_sets(r):
            left, held = r + linear.matrix @ d, equation.fixed | ~(law.alike(self._stiffness) > 0)
            faced = law.facing(side, x + d, left, linear.matrix.stiffness)
            free, self._rigid = Unheld(replace(iterate, law=faced), side, held).null_space()
            iterate.restrict(free)
            y = x + d - self._solve(plus(left, faced.drag(side, x + d)))
            step = np.where(equation.fixed, x, inside := law.clip(y)) - iterate.x
            beyond = self._reach(free @ (y - inside))
            self._is_settled = is_proposed and beyond <= _INSIDE * max(self._reach(step), ROUNDING)
            if self._is_settled or (is_proposed and max(beyond, self._reach(step)) <= self._rtol):
                break
        return step

    def _active_sets(self, r: Array) -> Iterator[tuple[Array, Array, bool]]:
        """Those that the active-set method proposes, with their steps. At last a mere guess."""
        iterate, equation, x = self._iterate, self._equation, self._iterate.prescribed
        law = iterate.law
        near = law.possible(iterate.resting(self._stiffness, self._units, self._rtol))
        if is_bounded := bool(iterate.inner.constraints) and iterate.penalty is None:
            # Where the error's own forces swamp those of contact, only the gaps tell where that is.
            way = _SPREAD * self._units * self._reach(iterate.alone(self._stiffness))
            way, held = law.by_condition(way), law.by_condition(equation.fixed)
            close = Box(law.limits.lower + way, law.limits.upper - way).side(law.values(x)) * ~held
            close = law.graded(close, x, r, self._stiffness)
            steps = Linearized(equation, self._linear, ActiveSet(equation, patience=_PATIENCE))
            for side in near, close, iterate.resting(self._stiffness, self._units, _LIFTED):
                try:
                    found = steps.solve(x, r, law, side, _ACCURACY)
                except StepFailure:
                    continue
                yield found.side, found.d, True
        yield near, law.snap(x, near) - x, not is_bounded

    def errors(self, step: Array) -> Array:
        """Those that are left once the rigid motions that are free have taken their share."""
        step = step - along(self._equation.comm, self._rigid, step)
        # A field that is zero, solves its rows and has no sources can only be moved by pivoting.
        movable = (self._units > 0) | (self._linear.matrix.diagonal == 0)
        return movable * relative(step, self._units)

    def _noise(self, sample: int) -> Array:
        """The errors that a change of the last digits of x seems to make."""
        iterate = self._iterate
        jitter = seeded(self._equation.comm).uniform(-1, 1, (sample + 1, len(iterate.x)))[-1]
        change = iterate.residual(iterate.x * (1 + ROUNDING * jitter)) - iterate.r
        self._equation.load(iterate.x)
        return self.errors(self._solve(change))

    def _soft_part(self, motion: Array) -> Array:
        """What corrections by the shifted matrix leave of it."""
        for _ in range(_SIFTINGS):
            motion = motion - self._solve(self._product(motion))
        return motion

    def _product(self, motion: Array) -> Array:
        return self._iterate.sprung(self._equation.jacobian_times(motion), motion)

    def _solve(self, b: Array) -> Array:
        return self._linear.solve(b, _ACCURACY)

    def _reach(self, move: Array) -> float:
        return reach(self._equation, move, self._units)

    def _unknown(self, errors: Array) -> Finding:
        return Finding(self._equation, errors, self._units, conclusive=False, measured=False)
