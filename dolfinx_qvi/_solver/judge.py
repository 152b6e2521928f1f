"""The judge: how far the problem's u and state are from solving it.

It knows nothing of how they were found. It assembles each residual and evaluates each bound at
the point that it is given, and asks two things of each equation:

- Rough errors: how far would each node move, if it alone had to restore its own row?
- Smooth errors, which leave hardly a trace in any one row: how far would all move together?

Both answers are lengths in the unknown's own units, whatever the scale of a row or a bound.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned, position
from dolfinx_qvi._fixed_point.verdict import Certificate
from dolfinx_qvi._maps.box import Box
from dolfinx_qvi._maps.equation import Equation
from dolfinx_qvi._maps.feasibility import admissible
from dolfinx_qvi._maps.solution_map import SolutionMap
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._solver.qvi_map import QVIMap

_PROBE = 1e-7  # A relative difference step, about as far from rounding as from curvature.
_AGREEMENT = 1e-2  # A Jacobian this near the true one gives a defect to two digits.
_TWO_DIGITS = 1e-2
# A field that its sources cancel to less than this share is measured against this share of them.
# Its rounding is theirs, and would otherwise be taken for an error.
_CANCELLED = 1e-5
# This share of the diagonal hides a null space, and no smooth error on a mesh that fits in memory.
_NULL_SPACE_SHIFT = 1e-10


def certify(H: QVIMap, rtol: float, at: Array | None = None) -> Certificate:
    """Judge what the problem holds. In a ball, ``at`` is the projection that u depends on."""
    x = owned(H.problem.u).copy()
    found = []
    with H.context.meter.phase("judge", whole=True):
        for part in H.parts():
            H.hold(x if at is None else at)
            values = x if part is H.obstacle else owned(part.equation.unknown).copy()
            values = part.equation.frame.into(values)
            found.append(_certificate(part.equation, _defects(part, values, rtol), rtol))
        H.hold(x)
    return max(found, key=lambda certificate: certificate.defect)


@dataclass(frozen=True)
class _Rows:
    """An equation at x: its residual, bounds and Dirichlet values, and a penalty's slope."""

    part: SolutionMap
    x: Array
    r: Array
    box: Box
    prescribed: Array
    shift: Array | None

    def alone(self, stiffness: Array, units: Array) -> Array:
        """The relative move of each node, were it alone."""
        goal = self.box.relaxed(
            self.x, self.r, stiffness + (0 if self.shift is None else self.shift)
        )
        return _relative(np.where(self.part.equation.fixed, self.prescribed, goal) - self.x, units)

    def together(self, stiffness: Array, units: Array, rtol: float, *, accurately: bool) -> Array:
        """The relative Newton correction, with the nodes held that rest on a bound."""
        linear, x, r, box = self.part.linear, self.x, self.r, self.box
        free = self._free(stiffness, units, rtol)
        if self.part.bounds:
            free = self.part.equation.floating.pinned(linear.matrix, free, x, r, self.shift)
        linear.restrict(free, self.shift)
        try:
            step = linear.solve(r, _TWO_DIGITS) if accurately else linear.solve_roughly(r)
        except StepFailure:
            return np.ones(len(x))
        step = box.clip(np.subtract(x, step, out=step))
        step -= box.clip(x)
        return _relative(step, units)

    def _free(self, stiffness: Array, units: Array, rtol: float) -> Array:
        x, r, box = self.x, self.r, self.box
        goal = box.relaxed(x, r, stiffness)
        # A node rests if no more than rounding pulls it off its bound. So does one that is pushed
        # into a bound within the tolerance, for it would rest there if the bound were that near.
        on_it = np.minimum(goal - box.lower, box.upper - goal) <= ROUNDING * units
        near_it = np.where(r > 0, x - box.lower, box.upper - x) <= rtol * units
        held = on_it | (near_it & (r != 0)) | (stiffness == 0)
        return ~held & ~self.part.equation.fixed


def _defects(part: SolutionMap, x: Array, rtol: float) -> Array:
    """The relative defect of each row. A first look may pass the rows, but never refuse them."""
    equation = part.equation
    box = part.bounds.evaluate(afresh=True)
    if count(
        equation.comm, undefined := ~np.isfinite(x) | np.isnan(box.lower) | np.isnan(box.upper)
    ):
        return np.where(undefined, math.inf, 0.0)
    equation.doubt_assembly()
    r = equation.unchecked_residual(x)
    if count(equation.comm, undefined := ~np.isfinite(r)):
        return np.where(undefined, math.inf, 0.0)
    sizes, prescribed = equation.sizes(x), equation.with_boundary_values(x)
    units = equation.spread(sizes)
    try:
        box = admissible(equation, box, prescribed, sizes) if part.bounds else box
    except StepFailure:
        outside = np.maximum(box.lower - prescribed, prescribed - box.upper)
        return np.where(outside > 0, np.maximum(_relative(outside, units), 1.0), 0.0)
    if penalty := part.penalty(box):
        rows = _Rows(
            part, x, r + penalty.force(x), Box.everything(len(x)), prescribed, penalty.slope(x)
        )
    else:
        rows = _Rows(part, x, r, box, prescribed, None)
    try:
        defects = _first_look(rows, r, units, rtol)
        return _second_look(rows, sizes, rtol) if defects is None else defects
    except StepFailure:
        return np.full(len(x), math.inf)
    finally:
        equation.load(x)


def _first_look(rows: _Rows, r: Array, units: Array, rtol: float) -> Array | None:
    """The defects if they pass, by the Jacobian and the preconditioner that the solver has left."""
    equation = rows.part.equation
    if not _holds_the_jacobian(equation, rows.x, r, units):
        return None
    stiffness = np.abs(equation.jacobian.matrix.diagonal)
    defects = rows.alone(stiffness, units)
    if largest(equation.comm, defects) <= rtol:
        defects = np.maximum(defects, rows.together(stiffness, units, rtol, accurately=False))
    return defects if largest(equation.comm, defects) <= rtol else None


def _holds_the_jacobian(equation: Equation, x: Array, r: Array, units: Array) -> bool:
    """Whether the matrix is the Jacobian at x in each row. This costs less than assembling it."""
    matrix = equation.jacobian.matrix
    if equation.jacobian.is_current():
        return not count(equation.comm, ~np.isfinite(matrix.diagonal))
    if not matrix.version:
        return False
    probe = _PROBE * units * seeded(equation.comm).uniform(-1, 1, len(x)) * ~equation.fixed
    error = np.abs(equation.unchecked_residual(x + probe) - r - matrix @ probe)
    agrees = error < _AGREEMENT * _PROBE * units * np.abs(matrix.diagonal)
    return not count(equation.comm, ~agrees & ~equation.fixed)


def _second_look(rows: _Rows, sizes: list[float], rtol: float) -> Array:
    """The defects by a fresh Jacobian, with zero diagonals, cancellation and null spaces."""
    equation = rows.part.equation
    matrix = equation.update_jacobian(rows.x)
    units = equation.spread(_with_cancellation(equation, sizes))
    weights = np.where(units > 0, units, 1.0)
    stiffness = matrix.largest_terms(weights) / weights
    defects = rows.alone(stiffness, units)
    if largest(equation.comm, defects) > rtol or not count(equation.comm, rows.r * ~equation.fixed):
        return defects
    # A field that is zero, solves its rows and has no sources can only be moved by pivoting.
    movable = (units > 0) | (matrix.diagonal == 0)
    smooth = movable * rows.together(stiffness, units, rtol, accurately=True)
    if largest(equation.comm, smooth) > rtol:
        # Where the solution is not unique, rounding alone sends the correction far.
        signs = np.where(matrix.diagonal < 0, -1.0, 1.0)
        matrix.set_diagonal(matrix.diagonal + _NULL_SPACE_SHIFT * signs * stiffness)
        smooth = movable * rows.together(stiffness, units, rtol, accurately=True)
        equation.update_jacobian(rows.x)
    return np.maximum(defects, smooth)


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


def _relative(move: Array, units: Array) -> Array:
    """A move beyond the field's whole size counts as 1, as does any move of a zero field."""
    relative = np.abs(move)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        np.divide(relative, units, out=relative, where=move != 0)
    return np.fmin(relative, 1.0, out=relative)


def _certificate(equation: Equation, defects: Array, rtol: float) -> Certificate:
    comm, V = equation.comm, equation.unknown.function_space
    worst = comm.allgather(float(defects.max(initial=-1.0)))
    owner = int(np.argmax(worst))
    point = position(V, int(defects.argmax())) if comm.rank == owner else ()
    return Certificate(worst[owner] <= rtol, worst[owner], equation.name, comm.bcast(point, owner))
