"""A second look, which measures the error by an accurate Newton correction, and tests itself."""

import math
from contextlib import suppress

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._maps.active_set import ActiveSet
from dolfinx_qvi._maps.equation import Equation
from dolfinx_qvi._maps.linearized import Linearized
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._solver.looks.null_space import is_null, rigid_null_space
from dolfinx_qvi._solver.looks.rows import Finding, Rows, reach, relative

# A Krylov method finds a soft mode last, and a rough error may hold all but this share of the norm.
_ACCURACY = 1e-8
_PATIENCE = 8  # Active-set steps on an indefinite matrix. Near a solution it needs two or three.
# A field that its sources cancel to less than this share is measured against this share of them.
# Its rounding is theirs, and would otherwise be taken for an error.
_CANCELLED = 1e-5
# From this amplification of a load, rounding can reach a tolerance, or a mode may be a null one.
_SOFT = 1e8
_HALF = 0.5  # A correction that gets half of a planted error right is within a factor of 2.
_NOISE_SAMPLES = 2
# This share of the diagonal makes a matrix regular, and hides only modes that are softer still.
_SHIFT = 1e-10
_SIFTINGS = 3  # Each leaves a hundredth or less of a mode that is not soft.


def careful_look(rows: Rows, rtol: float, enough: float) -> Finding:
    """The errors. If single rows show more than ``enough``, those lower bounds are all it finds."""
    equation = rows.equation
    matrix = equation.update_jacobian(rows.x)
    units = equation.spread(_with_cancellation(equation, equation.sizes(rows.x)))
    weights = np.where(units > 0, units, 1.0)
    stiffness = matrix.summed_terms(weights) / weights
    # No errors that are all smaller than this could put so large a force on the row.
    rough = Finding(equation, relative(rows.alone(stiffness), units), units)
    if rough.defect > enough or not count(equation.comm, rows.r * ~equation.fixed):
        return rough
    smooth = _Correction(rows, stiffness, units, rtol).finding()
    if not smooth.conclusive and rough.defect > rtol:
        return Finding(equation, rough.errors, units, isolated=False)
    errors = np.maximum(rough.errors, smooth.errors)
    return Finding(equation, errors, units, smooth.conclusive, smooth.isolated)


class _Correction:
    """The step to the solution of the linearised inequality, in a matrix that may be singular."""

    def __init__(self, rows: Rows, stiffness: Array, units: Array, rtol: float) -> None:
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
        found = Finding(self._equation, self._errors(self._step()), self._units)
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
        step = self._step()
        motion = self._soft_part(self._solve(_SHIFT * self._load))
        if not self._reach(motion) > 0 or not is_null(self._rows, motion, self._stiffness):
            return None
        # Motion within it is excused, unless a force beyond rounding drives it.
        if _SHIFT * self._reach(drift := self._soft_part(step * self._linear.free)) <= ROUNDING:
            step = step - drift
        return Finding(self._equation, self._errors(step), self._units, isolated=False)

    def _step(self) -> Array:
        """The correction. The linear solver is left with its free rows."""
        rows, equation, linear, x = self._rows, self._equation, self._linear, self._rows.prescribed
        r = rows.r + linear.matrix @ (x - rows.x)
        side = rows.box.possible(rows.resting(self._stiffness, self._units, self._rtol))
        d = rows.box.snap(x, side) - x
        if rows.part.bounds and not rows.penalty:
            steps = Linearized(equation, linear, ActiveSet(equation, patience=_PATIENCE))
            with suppress(StepFailure):
                found = steps.solve(x, r, rows.box, side, _ACCURACY)
                side, d = found.side, found.d
        free = (side == 0) & ~equation.fixed & (self._stiffness > 0)
        free, self._rigid = rigid_null_space(rows, free)
        linear.restrict(free, self._springs)
        d = d - self._solve(r + linear.matrix @ d)
        return np.where(equation.fixed, x, rows.box.clip(x + d)) - rows.x

    def _errors(self, step: Array) -> Array:
        """Those that are left once the rigid motions that are free have taken their share."""
        comm, rigid = self._equation.comm, self._rigid
        if rigid.shape[1]:
            weighted = rigid / np.where(self._units > 0, self._units, 1.0)[:, None] ** 2
            gram, moments = (comm.allreduce(weighted.T @ other) for other in (rigid, step))
            step = step - rigid @ np.linalg.lstsq(gram, moments)[0]
        # A field that is zero, solves its rows and has no sources can only be moved by pivoting.
        movable = (self._units > 0) | (self._linear.matrix.diagonal == 0)
        return movable * relative(step, self._units)

    def _noise(self, sample: int) -> Array:
        """The errors that a change of the last digits of x seems to make."""
        rows = self._rows
        jitter = seeded(self._equation.comm).uniform(-1, 1, (sample + 1, len(rows.x)))[-1]
        change = rows.residual(rows.x * (1 + ROUNDING * jitter)) - rows.r
        self._equation.load(rows.x)
        return self._errors(self._solve(change))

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
        return Finding(self._equation, errors, self._units, conclusive=False)


def _with_cancellation(equation: Equation, sizes: list[float]) -> list[float]:
    """The sizes of the fields, but none far below what the other fields and inputs could cause."""
    matrix, comm = equation.jacobian.matrix, equation.comm
    by_inputs = np.zeros(len(equation.fixed))
    for name, f in equation.inputs.items():
        if (coupling := equation.coupling_matrix(name)) is not None:
            by_inputs = np.maximum(by_inputs, coupling.largest_terms(np.abs(owned(f))))
    diagonal, floors = np.abs(matrix.diagonal), []
    for i, field in enumerate(equation.fields):
        others = equation.spread([0.0 if j == i else size for j, size in enumerate(sizes)])
        sources = np.maximum(by_inputs, matrix.largest_terms(others))[field]
        stiff = (diagonal[field] > 0) & ~equation.fixed[field]
        floors.append(_CANCELLED * largest(comm, sources[stiff] / diagonal[field][stiff]))
    return list(map(max, sizes, floors))
