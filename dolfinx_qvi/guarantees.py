"""What the paper's theorems guarantee, as numbers.

The Lipschitz and Poincaré constants that you pass must be *bounds*. The maxima of the data are
those of their interpolants, and so only *estimates* of the continuous ones. The theorems concern
the continuous problem, and a ``heating`` that does not increase, which is not checked.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._errors import require_number
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.spaces import bounding_box, function_like, owned_cells
from dolfinx_qvi._fem.types import Scalar
from dolfinx_qvi._problems.models import Thermoforming, clamped
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.parallel import Array, count, largest
from dolfinx_qvi._runtime.precision import ROUNDING

__all__ = [
    "contraction_bound",
    "convergence_orders",
    "error_bound",
    "guaranteed_radius",
    "iteration_bound",
    "local_contraction_bound",
    "poincare_constant",
]
_NONE, _UNLIMITED = 1e-100, 1e100  # Radii beyond these count as zero and as infinite.
_CONSTANT = 1e-12  # The interpolant of a constant varies by no more.
_VANISHES = 1e-9  # Data that vanish do so up to the rounding of the mesh, as read from a file.


def poincare_constant(mesh: dolfinx.mesh.Mesh) -> float:
    """A bound on ‖v‖ / ‖∇v‖ for v in H¹₀: the exact constant of the mesh's bounding box."""
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError("a mesh of a surface or curve needs a Poincaré constant of your own")
    low, high = bounding_box(mesh)
    return 1 / (math.pi * float(np.linalg.norm(1 / (high - low)[: mesh.geometry.dim])))


def contraction_bound(
    problem: Thermoforming, lipschitz: float, *, poincare: float | None = None
) -> float:
    """The bound γ = C_P Lip(g) (‖φ‖∞ / √k + ‖∇φ‖∞ / k) on H's Lipschitz constant in H¹₀.

    If γ < 1 the solution is unique, and Algorithm 2 converges from any start. Otherwise nothing
    follows.

    Args:
        problem: A clamped sheet in an insulated mould, with constant cooling.
        lipschitz: A bound on the slope of ``heating``.
        poincare: A bound on C_P, by default :func:`poincare_constant`.
    """
    require_number("lipschitz", lipschitz)
    data = _Data.of(problem)
    poincare = poincare_constant(problem.mesh) if poincare is None else poincare
    require_number("poincare", poincare, positive=True)
    return poincare * lipschitz * data.response


def local_contraction_bound(
    problem: Thermoforming, radius: float, lipschitz: Callable[[float], float]
) -> float:
    """The bound γ_R on H's Lipschitz constant in the H¹₀ ball of this radius around zero.

    Args:
        problem: As for :func:`contraction_bound`, on an interval, with ``gap_offset`` zero.
        radius: R.
        lipschitz: For each t, a bound on the slope of ``heating`` in [−t, t].
    """
    require_number("radius", radius, positive=True)
    return _local_bound(problem, lipschitz)(radius)


def guaranteed_radius(problem: Thermoforming, lipschitz: Callable[[float], float]) -> float:
    """The supremum of the radii whose :func:`local_contraction_bound` is below 1, or else 0."""
    bound, low, high = _local_bound(problem, lipschitz), 0.0, 1.0
    while bound(high) < 1:
        low, high = high, 2 * high
        if high > _UNLIMITED:
            return math.inf
    while high - low > ROUNDING * high and high > _NONE:
        middle = (low + high) / 2
        low, high = (middle, high) if bound(middle) < 1 else (low, middle)
    return low


def error_bound(residual: float, gamma: float) -> float:
    """The bound ``residual`` / (1 − γ) on the distance to the solution, for a contraction."""
    require_number("residual", residual)
    _require_contraction(gamma)
    return residual / (1 - gamma)


def iteration_bound(
    first_residual: float, tolerance: float, gamma: float, accuracy: float = 0.0
) -> int:
    """The most steps that Algorithm 2 takes from ``first_residual`` to ``tolerance``.

    Each step multiplies the residual by at most λ = γ + τ(1 + γ), where τ is the ``accuracy``
    of the evaluations. All three of γ and the residuals must refer to one norm.
    """
    require_number("first_residual", first_residual)
    require_number("tolerance", tolerance, positive=True)
    require_number("accuracy", accuracy)
    _require_contraction(gamma)
    rate = gamma + accuracy * (1 + gamma)
    if rate >= 1:
        raise ValueError(
            f"accuracy must be below (1 − γ)/(1 + γ) = {(1 - gamma) / (1 + gamma):.3g}"
        )
    if first_residual <= tolerance:
        return 0
    return math.ceil(math.log(tolerance / first_residual) / math.log(rate)) if rate else 1


def convergence_orders(errors: Sequence[float]) -> Array:
    """The experimental orders log(e_i / e_{i−1}) / log(e_{i−1} / e_{i−2}), from i = 2.

    An order is NaN where an error is zero or has not changed.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = np.diff(np.log(np.asarray(errors, dtype=float)))
        orders = gains[1:] / gains[:-1]
    return np.where(np.isfinite(orders) & np.isfinite(gains[:-1]), orders, np.nan)


def _require_contraction(gamma: float) -> None:
    require_number("gamma", gamma)
    if gamma >= 1:
        raise ValueError(f"this bound needs a contraction, but gamma is {gamma:.4g}")


@dataclass(frozen=True)
class _Data:
    """The cooling k, and ‖φ‖∞ / √k + ‖∇φ‖∞ / k."""

    cooling: float
    response: float

    @classmethod
    def of(cls, problem: Thermoforming) -> "_Data":
        if not isinstance(problem, Thermoforming):
            raise TypeError(f"the bounds hold for a Thermoforming, not a {type(problem).__name__}")
        Statement(problem).refresh()
        mesh, V = problem.mesh, problem.u.function_space
        held = np.full(len(problem.u.x.array), np.nan)
        for bc in problem.bcs:
            bc.set(held)
        boundary = clamped(V)[0].dof_indices()[0]
        if count(mesh.comm, held[boundary] != 0) or (problem.state and problem.state.bcs):
            raise ValueError("the bounds need u = 0 on the whole boundary, and an insulated mould")
        k = _maximum(problem, problem.cooling)
        if _maximum(problem, problem.cooling - k) > _CONSTANT * k:
            raise ValueError("the bounds need a constant cooling")
        phi = function_like(problem.u, _values(problem, problem.expansion), "expansion")
        height = _maximum(problem, phi)
        if count(mesh.comm, np.abs(phi.x.array[boundary]) > _VANISHES * height):
            raise ValueError("the bounds need the expansion to vanish on the boundary")
        lowest = largest(mesh.comm, -_values(problem, problem.gap_expansion))
        if lowest > _VANISHES * _maximum(problem, problem.gap_expansion):
            raise ValueError("the bounds need a gap_expansion that is nowhere negative")
        square = ufl.inner(ufl.grad(phi), ufl.grad(phi))
        slopes = Statement(problem).notes.compiler.expression(
            square, V.element.interpolation_points, mesh
        )
        steepest = largest(mesh.comm, slopes.eval(mesh, owned_cells(mesh))) ** 0.5
        return cls(k, height / k**0.5 + steepest / k)


def _values(problem: Thermoforming, expression: Scalar) -> Array:
    return nodal_values(expression, problem.u, Statement(problem).notes.compiler, "a datum")


def _maximum(problem: Thermoforming, expression: Scalar) -> float:
    return largest(problem.mesh.comm, np.abs(_values(problem, expression)))


def _local_bound(
    problem: Thermoforming, lipschitz: Callable[[float], float]
) -> Callable[[float], float]:
    data = _Data.of(problem)
    if not callable(lipschitz):
        raise TypeError("lipschitz must be a function of t that bounds the slope in [−t, t]")
    if problem.mesh.geometry.dim != 1 or _maximum(problem, problem.gap_offset):
        raise ValueError("the local bound holds on an interval, with gap_offset zero")
    length, k = math.pi * poincare_constant(problem.mesh), data.cooling
    spread = _maximum(problem, problem.gap_expansion) * (1 / k + length / k**0.5)
    at_contact = _maximum(problem, problem.heating(fem.Constant(problem.mesh, 0.0)))

    def slope(t: float) -> float:
        require_number(f"lipschitz({t:.3g})", value := lipschitz(t))
        return value

    def bound(radius: float) -> float:
        height = length**0.5 * radius / 2  # N_R, which bounds |u|
        gap = height + spread * (slope(height) * 2 * height / math.pi + at_contact)  # M_R
        return slope(gap) * data.response * length / math.pi

    return bound
