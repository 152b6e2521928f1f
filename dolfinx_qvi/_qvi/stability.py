"""Whether small disturbances of a solution decay.

Each equation relaxes as ∂u/∂t + F = 0 does, with its contacts kept and its inputs held. The inputs
follow more slowly, as ∂u/∂t = H(u) − u.
"""

from dataclasses import replace

import numpy as np
import ufl

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import displacement
from dolfinx_qvi._fem.spaces import global_size, owned
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._linear.inertia import negative_eigenvalues
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.spectrum import arnoldi
from dolfinx_qvi._petsc.versions import HAS_MUMPS
from dolfinx_qvi._qvi.diagnosis import is_reversed_diffusion
from dolfinx_qvi._qvi.newton_system import NewtonSystem
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded
from dolfinx_qvi._runtime.precision import ROUNDING, TWO_DIGITS

_WIDEST_FRONT = 1500  # Unknowns in a cut through the mesh, beyond which a factor is too large.
_ACCURACY = 1e-9  # Near a fold, one eigenvalue dwarfs those that tell.
_NOISE = 1e-7  # Beside the largest, an eigenvalue this small is the error of those solves.
_AFFINE = 1e-7  # Of a row's terms: a second difference this small is rounding, and no curvature.
_IDLE = 10 * ROUNDING  # Of a row's terms: a force of contact that is only their rounding.
_FEWEST_STEPS = 5  # Before that, an eigenvalue beyond 1 may not have shown itself.


def is_stable(H: QVIMap, point: Point) -> bool | None:
    """For a solution. It is ``None`` if that cannot be told. Collective."""
    try:
        system = H.linearize(_without_idle_contacts(H, point))
        for inner in H.maps():
            if (signs := _signs(inner, is_state=inner is H.state)) is None:
                return None
            if not _relaxes(inner, signs):
                return None if _has_a_flux(inner, signs) else False
        return H.is_constant or _follows(H, system)
    except StepFailure:
        return None
    finally:
        H.show(point.x, point.data)


def _without_idle_contacts(H: QVIMap, point: Point) -> Point:
    """A limit that bears no force does not keep a node from leaving it."""
    solutions = {}
    for inner in H.maps():
        equation, own = inner.equation, getattr(point.data, inner.equation.name)
        law, side = own.law, own.side.copy()
        noise = _IDLE * inner.linear.matrix.stiffness * equation.spread(equation.sizes(own.x))
        is_idle = np.abs(law.forces(side, own.residual)) <= law.by_condition(noise)
        is_idle[: len(own.x)] &= ~law.box.shut
        solutions[equation.name] = replace(own, side=side * ~is_idle)
    return replace(point, data=replace(point.data, **solutions))


def _relaxes(inner: SolutionMap, signs: Array) -> bool:
    """Whether no eigenvalue in the free directions has a negative real part."""
    linear, equation = inner.linear, inner.equation
    V, comm = equation.unknown.function_space, equation.comm
    front = global_size(V) ** (1 - 1 / V.mesh.topology.dim)
    is_cheap = linear.direct or (linear.may_factorize and front <= _WIDEST_FRONT)
    if HAS_MUMPS and is_cheap and linear.operator.symmetric:
        if (negative := negative_eigenvalues(linear.operator)) is None:
            raise StepFailure("singular", f"the {equation.name} system is singular")
        return negative == count(comm, linear.free.rows & (signs <= 0))
    mass = equation.mass if not count(comm, (equation.mass <= 0) & (signs != 0)) else None
    roots = np.sqrt(np.abs(signs * (linear.matrix.stiffness if mass is None else mass)))
    for values, errors in arnoldi(
        comm, lambda x: signs * roots * linear.solve(roots * x, _ACCURACY), len(roots)
    ):
        if ((values.real < -_NOISE * abs(values[0])) & (errors < -TWO_DIGITS * values.real)).any():
            return False
    return True


def _signs(inner: SolutionMap, *, is_state: bool) -> Array | None:
    """1 in the rows that relax, and 0 in those of a multiplier, such as a pressure.

    An equation without bounds may be written with either sign. Then they are all −1. But a negative
    diagonal alone shows neither, since a very unstable reaction has one too. What acts like a
    multiplier beside no vector field may as well be a velocity or a potential, and gives ``None``.
    """
    equation, linear = inner.equation, inner.linear
    positive = linear.free.rows & (linear.matrix.diagonal > 0)
    relaxing = [count(equation.comm, positive[field]) > 0 for field in equation.fields]
    if any(relaxing):
        fields = zip(relaxing, equation.fields, strict=True)
        relaxing = [own or not _is_a_multiplier(inner, rows) for own, rows in fields]
        is_clear = all(relaxing) or displacement(equation.unknown.function_space) is not None
        return equation.spread(relaxing) if is_clear else None
    is_reversed = not inner.constraints and (
        (is_state and equation.linear)
        or is_reversed_diffusion(linear.matrix, np.ones(len(positive)))
    )
    return np.full(len(positive), -1.0 if is_reversed else 1.0)


def _is_a_multiplier(inner: SolutionMap, field: Array | slice) -> bool:
    """Whether a field acts on the others, and the residual is affine in it."""
    equation, comm = inner.equation, inner.equation.comm
    x, own = owned(equation.unknown).copy(), np.zeros(len(equation.fixed), bool)
    own[field] = True
    move = own * (largest(comm, np.abs(x[own])) or 1.0) * (0.5 + seeded(comm).random(len(x)))
    twice, once, none = (equation.unchecked_residual(x + t * move) for t in (2, 1, 0))
    with np.errstate(all="ignore"):
        bend = np.nan_to_num(np.abs(twice - 2 * once + none), nan=np.inf)
        terms = equation.spread(equation.sizes(np.abs(none) + np.abs(twice)))
    acts = count(comm, (once != none) & ~own) > 0
    return acts and not count(comm, ~(bend <= _AFFINE * terms))


def _has_a_flux(inner: SolutionMap, signs: Array) -> bool:
    """Whether a field is tied to another more stiffly than to itself, as a flux or a moment is.

    Such a field has no motion of its own, and makes the matrix indefinite at any solution.
    """
    equation, matrix = inner.equation, inner.linear.matrix
    if len(equation.fields) == 1 or equation.body is not None:
        return False
    if not symbolic.under(equation.form, ufl.classes.Derivative, equation.unknown):
        return False
    for field in equation.fields:
        others = signs != 0
        others[field] = False
        if count(
            equation.comm,
            ((matrix.schur_terms(others) > np.abs(matrix.diagonal)) & (signs != 0))[field],
        ):
            return True
    return False


def _follows(H: QVIMap, system: NewtonSystem) -> bool | None:
    """Whether no eigenvalue of H's derivative has a real part above 1, if that can be told."""
    is_stable: bool | None = True
    for values, errors in arnoldi(H.comm, system.apply, len(H.guess)):
        is_known = errors <= TWO_DIGITS * np.abs(1 - values.real)
        if (is_known & (values.real > 1)).any():
            return False
        is_stable = True if is_known[0] and is_known[values.real + errors >= 1].all() else None
        if is_stable and len(values) >= _FEWEST_STEPS and is_known[np.abs(values) > 1].all():
            break
    return is_stable
