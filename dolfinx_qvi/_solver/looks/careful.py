"""A second look, which measures the error by an accurate Newton correction, and tests itself."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._maps.active_set import ActiveSet
from dolfinx_qvi._maps.floating import along
from dolfinx_qvi._maps.linearized import Linearized
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._solver.looks.null_space import is_null, rigid_null_space, sizes_without
from dolfinx_qvi._solver.looks.rows import Finding, Rows, reach, relative

# A Krylov method finds a soft mode last, and a rough error may hold all but this share of the norm.
_ACCURACY = 1e-8
_FAR = 0.5  # No defect is above 1, so from here on a closer look could at most double it.
_PATIENCE = 8  # Active-set steps on an indefinite matrix. Near a solution it needs two or three.
# A field that its sources cancel to less than this share is measured against this share of them.
# Its rounding is theirs, and would otherwise be taken for an error. A pressure, and a field that a
# bound holds against its load, get the second share: their rounding does not add up over the mesh.
_CANCELLED, _LOCAL = 1e-5, 1e-7
# From this amplification of a load, rounding can reach a tolerance, or a mode may be a null one.
_SOFT = 1e8
_HALF = 0.5  # A correction that gets half of a planted error right is within a factor of 2.
_NOISE_SAMPLES = 2
_LIFTED = 1e-3  # If an error has lifted a body off its bound by this share, guess that it rests.
_NEWTON_STEPS, _SETTLED = 5, 0.05  # From near a solution, they leave less than this of the error.
# This share of the diagonal makes a matrix regular, and hides only modes that are softer still.
_SHIFT = 1e-10
_SIFTINGS = 3  # Each leaves a hundredth or less of a mode that is not soft.


def careful_look(rows: Rows, rtol: float, *, measure: bool) -> Finding:
    """The errors. Unless it must ``measure`` them, it stops as soon as it can refuse."""
    equation = rows.equation
    matrix = equation.update_jacobian(rows.x)
    side = rows.resting(matrix.stiffness, equation.spread(equation.sizes(rows.x)), rtol)
    rigid = rigid_null_space(rows, (side == 0) & ~equation.fixed)[1]
    sizes = sizes_without(equation, rows.x, along(equation.comm, rigid, rows.x))
    units = equation.spread(_with_cancellation(rows, sizes))
    # No errors that are all smaller than this could put so large a force on the row.
    rough = Finding(equation, relative(rows.alone(matrix.full_stiffness(units)), units), units)
    if rough.defect > _FAR or not count(equation.comm, rows.r * ~equation.fixed):
        return rough
    if rough.defect > rtol and not measure:
        return replace(rough, measured=False)
    correction = _Correction(rows, units, rtol)
    found = correction.finding()
    if not equation.linear and (not found.conclusive or (measure and found.defect > rtol)):
        found = _with_further_steps(rows, correction, found, rtol) or found
    if not found.conclusive and rough.defect > rtol:
        return replace(rough, measured=False, isolated=False)
    return replace(found, errors=np.maximum(rough.errors, found.errors))


def _with_further_steps(
    rows: Rows, correction: "_Correction", found: Finding, rtol: float
) -> Finding | None:
    """The errors by Newton's method, if it settles.

    One step may be far off in a multiplier. And a symmetry gives a null space only at a solution.
    """
    equation, units, y = rows.equation, found.units, rows.x
    try:
        for _ in range(_NEWTON_STEPS):
            y = y + correction.step
            if count(equation.comm, ~np.isfinite(r := rows.residual(y))):
                return None
            equation.update_jacobian(y)
            correction = _Correction(replace(rows, x=y, r=r, prescribed=y), units, rtol)
            left, errors = correction.finding(), correction.errors(y + correction.step - rows.x)
            allowed = _SETTLED * max(rtol, largest(equation.comm, errors))
            if left.conclusive and left.defect <= allowed:
                return replace(left, errors=errors)
    except StepFailure:
        return None
    finally:
        equation.update_jacobian(rows.x)
    return None


class _Correction:
    """The step to the solution of the linearised inequality, in a matrix that may be singular.

    Attributes:
        step: That of the last finding.
    """

    def __init__(self, rows: Rows, units: Array, rtol: float) -> None:
        stiffness, self.step = rows.part.linear.matrix.full_stiffness(units), np.zeros(len(units))
        self._rows, self._stiffness, self._units, self._rtol = rows, stiffness, units, rtol
        self._equation, self._linear = rows.equation, rows.part.linear
        self._springs, self._load = rows.springs, rows.test_load(stiffness, units)
        self._rigid = np.empty((len(units), 0))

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
            self._equation.update_jacobian(self._rows.x)

    def _plain(self) -> tuple[Finding, bool]:
        """The finding, and whether the matrix has a very soft mode."""
        self.step = self._step()
        found = Finding(self._equation, self.errors(self.step), self._units)
        response = self._solve(self._load)
        if not (amplification := self._reach(response)):
            is_held = not count(self._equation.comm, self._load * self._linear.free)
            return found if is_held else self._unknown(np.full(len(response), math.inf)), False
        if amplification < _SOFT:
            return found, False
        planted = response / amplification
        missed = planted - self._solve(self._product(planted))
        if not self._reach(missed) <= _HALF:
            return self._unknown(relative(planted, self._units)), True
        hidden = self._unknown(np.max([self._noise(k) for k in range(_NOISE_SAMPLES)], axis=0))
        if hidden.defect > max(self._rtol, _HALF * found.defect):
            return self._unknown(np.maximum(hidden.errors, found.errors)), True
        return found, True

    def _beside_a_null_space(self) -> Finding | None:
        """The finding by the shifted matrix, if all that the shift hides is a null space."""
        self.step = step = self._step()
        motion = self._soft_part(self._solve(_SHIFT * self._load))
        if not self._reach(motion) > 0 or not is_null(self._rows, motion, self._stiffness):
            return None
        # Motion within it is excused, unless a force beyond rounding drives it.
        if _SHIFT * self._reach(drift := self._soft_part(step * self._linear.free)) <= ROUNDING:
            step = step - drift
        drifted = self._soft_part(self._rows.x * self._linear.free)
        sizes = sizes_without(self._equation, self._rows.x, drifted)
        units = self._equation.spread(_with_cancellation(self._rows, sizes))
        self.step, self._units = step, np.minimum(self._units, units)
        return Finding(self._equation, self.errors(step), self._units, isolated=False)

    def _step(self) -> Array:
        """The correction. The linear solver is left with its free rows."""
        rows, equation, linear, x = self._rows, self._equation, self._linear, self._rows.prescribed
        r = rows.r + linear.matrix @ (x - rows.x)
        side, d = self._active_set(r)
        free = (side == 0) & ~equation.fixed & (self._stiffness > 0)
        free, self._rigid = rigid_null_space(rows, free)
        linear.restrict(free, self._springs)
        d = d - self._solve(r + linear.matrix @ d)
        return np.where(equation.fixed, x, rows.box.clip(x + d)) - rows.x

    def _active_set(self, r: Array) -> tuple[Array, Array]:
        """That of the linearised inequality, and a step onto it."""
        rows, equation, x = self._rows, self._equation, self._rows.prescribed
        near, far = (
            rows.box.possible(rows.resting(self._stiffness, self._units, way))
            for way in (self._rtol, _LIFTED)
        )
        steps = Linearized(equation, self._linear, ActiveSet(equation, patience=_PATIENCE))
        for side in (near, far) if rows.part.bounds and not rows.penalty else ():
            with suppress(StepFailure):
                found = steps.solve(x, r, rows.box, side, _ACCURACY)
                return found.side, found.d
        return near, rows.box.snap(x, near) - x

    def errors(self, step: Array) -> Array:
        """Those that are left once the rigid motions that are free have taken their share."""
        step = step - along(self._equation.comm, self._rigid, step)
        # A field that is zero, solves its rows and has no sources can only be moved by pivoting.
        movable = (self._units > 0) | (self._linear.matrix.diagonal == 0)
        return movable * relative(step, self._units)

    def _noise(self, sample: int) -> Array:
        """The errors that a change of the last digits of x seems to make."""
        rows = self._rows
        jitter = seeded(self._equation.comm).uniform(-1, 1, (sample + 1, len(rows.x)))[-1]
        change = rows.residual(rows.x * (1 + ROUNDING * jitter)) - rows.r
        self._equation.load(rows.x)
        return self.errors(self._solve(change))

    def _soft_part(self, motion: Array) -> Array:
        """What corrections by the shifted matrix leave of it."""
        for _ in range(_SIFTINGS):
            motion = motion - self._solve(self._product(motion))
        return motion

    def _product(self, motion: Array) -> Array:
        force = self._equation.jacobian_times(motion)
        return force if self._springs is None else force + self._springs * motion

    def _solve(self, b: Array) -> Array:
        return self._linear.solve(b, _ACCURACY)

    def _reach(self, move: Array) -> float:
        return reach(self._equation, move, self._units)

    def _unknown(self, errors: Array) -> Finding:
        return Finding(self._equation, errors, self._units, conclusive=False, measured=False)


def _with_cancellation(rows: Rows, sizes: list[float]) -> list[float]:
    """The sizes of the fields, but none far below what other fields, inputs or loads cause."""
    equation = rows.equation
    matrix, comm = equation.jacobian.matrix, equation.comm
    contact = np.abs(rows.r - rows.box.reduced(rows.x, rows.r))
    by_inputs = np.zeros(len(equation.fixed))
    for name, f in equation.inputs.items():
        if (coupling := equation.coupling_matrix(name)) is not None:
            by_inputs = np.maximum(by_inputs, coupling.largest_terms(np.abs(owned(f))))
    diagonal, floors = np.abs(matrix.diagonal), []
    counts = [count(comm, np.ones(len(diagonal))[field]) for field in equation.fields]
    for i, field in enumerate(equation.fields):
        others = equation.spread([0.0 if j == i else size for j, size in enumerate(sizes)])
        sources = np.maximum(by_inputs, matrix.largest_terms(others))[field]
        stiff, stiffness = (diagonal[field] > 0) & ~equation.fixed[field], diagonal
        share = _CANCELLED
        if counts[i] < max(counts):
            # A pressure is stiff through the field that it constrains, whatever its own diagonal.
            larger = equation.spread([many > counts[i] for many in counts])
            stiffness = np.maximum(diagonal, matrix.schur_terms(larger))
            share = _CANCELLED if not count(comm, (stiffness > diagonal)[field]) else _LOCAL
        forces = np.maximum(share * sources, _LOCAL * contact[field])
        floors.append(largest(comm, forces[stiff] / stiffness[field][stiff]))
    return list(map(max, sizes, floors))
