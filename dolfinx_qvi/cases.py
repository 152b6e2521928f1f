"""The paper's test problems, and ``steep``. Each takes a unit interval, square or cube.

A ``Constant`` may stand for any of their real numbers, as the parameter of a run.
"""

from collections.abc import Callable
from functools import reduce

import dolfinx
import numpy as np
import ufl

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.types import Field, Scalar, Tunable
from dolfinx_qvi._forming import as_constant, ramp
from dolfinx_qvi._problems.checks import check_degree
from dolfinx_qvi._problems.models import SemilinearVI, Thermoforming
from dolfinx_qvi._runtime.parallel import Array

__all__ = ["known_solution", "multiple_solutions", "semilinear", "steep", "thermoforming"]


def thermoforming(
    mesh: dolfinx.mesh.Mesh,
    *,
    force: Field = 25.0,
    cooling: Field = 1.0,
    heat: Tunable = 0.2,
    width: Tunable = 1.0,
    degree: int = 1,
) -> Thermoforming:
    """Test 3: a sheet pressed into a pyramid.

    The heating falls linearly from ``heat`` at contact to zero at a gap of ``width``.
    """
    x = ufl.SpatialCoordinate(mesh)
    axes = [x[i] for i in range(mesh.topology.dim)]
    return Thermoforming(
        mesh,
        force=force,
        mould=1 - 2 * reduce(ufl.max_value, [abs(s - 0.5) for s in axes]),
        expansion=reduce(lambda a, b: a * b, [ufl.sin(np.pi * s) for s in axes]),
        heating=ramp(mesh, heat, width),
        cooling=cooling,
        degree=degree,
    )


def steep(
    mesh: dolfinx.mesh.Mesh,
    *,
    force: Field = 25.0,
    cooling: Field = 1.0,
    heat: Tunable = 1.0,
    width: Tunable = 0.01,
    degree: int = 1,
) -> Thermoforming:
    """The pyramid with a heating so steep that H is no contraction."""
    return thermoforming(mesh, force=force, cooling=cooling, heat=heat, width=width, degree=degree)


def known_solution(
    mesh: dolfinx.mesh.Mesh,
    *,
    alpha1: Tunable = 1 + 1 / np.pi,
    alpha2: Tunable = 1.01,
    degree: int = 1,
) -> Thermoforming:
    """Test 1, on (0, 1), with the solution u = sin πx and T = α₁.

    The defaults are the paper's case I. Case II has α₁ = α₂ = 0.01.
    """
    a1, a2 = _parameters(mesh, alpha1, alpha2)
    return Thermoforming(
        mesh,
        force=lambda x: np.pi**2 * _sine(x) + 100 * np.maximum(0, 0.125 - abs(x[0] - 0.625)),
        mould=lambda x: np.maximum(0, abs(x[0] - 0.5) - 0.25),
        expansion=_times(mesh, degree, 1 / alpha1, _sine),
        heating=lambda gap: a1 + ufl.atan(ufl.min_value((1 - gap) / 2, 1 - gap) / a2),
        gap_offset=1.0,
        degree=degree,
    )


def multiple_solutions(
    mesh: dolfinx.mesh.Mesh, *, alpha1: Tunable = 10.0, alpha2: Tunable = 1.5, degree: int = 1
) -> Thermoforming:
    """Test 2, on (0, 1). For α₂ > 1 it has the solutions c sin πx.

    Their amplitudes c are 0, α₁α₂ / (2α₂ − 1)² and α₁.
    """
    a1, _ = _parameters(mesh, alpha1, alpha2)

    def shape(x: Array) -> Array:
        return 5 * np.pi**2 * _sine(x) / (5 - np.cos(2 * np.pi * x[0]))

    return Thermoforming(
        mesh,
        force=_times(mesh, degree, alpha1 * np.pi**2, _sine),
        mould=0.0,
        expansion=_times(mesh, degree, 2 * alpha2, shape),
        heating=lambda gap: 4 / a1 * ufl.min_value(0, gap) ** 2,
        cooling=np.pi**2,
        gap_expansion=shape,
        degree=degree,
    )


def semilinear(
    mesh: dolfinx.mesh.Mesh,
    *,
    amplitude: Tunable = 50.0,
    upper: Field | None = 1.0,
    degree: int = 1,
) -> SemilinearVI:
    """Test 4, on (0, 1): −u″ = max(0, u)(u + cos u) + ``amplitude``·sin 2πx below ``upper``."""
    force = _times(mesh, degree, amplitude, lambda x: np.sin(2 * np.pi * x[0]))
    force = force if symbolic.is_ufl(force) else _interpolated(mesh, degree, force)
    return SemilinearVI(
        mesh,
        source=lambda u: ufl.max_value(u, 0) * (u + ufl.cos(u)) + force,
        upper=upper,
        degree=degree,
    )


def _times(
    mesh: dolfinx.mesh.Mesh, degree: int, factor: Scalar, shape: Callable[[Array], Array]
) -> Field:
    """A multiple of a function of x, which follows any constants in the factor."""
    if symbolic.is_ufl(factor):
        return factor * _interpolated(mesh, degree, shape)
    return lambda x: factor * shape(x)


def _interpolated(mesh: dolfinx.mesh.Mesh, degree: int, values: Field) -> dolfinx.fem.Function:
    check_degree(degree)
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)), name="datum")
    f.interpolate(values)
    return f


def _sine(x: Array) -> Array:
    return np.sin(np.pi * x[0])


def _parameters(
    mesh: dolfinx.mesh.Mesh, alpha1: Tunable, alpha2: Tunable
) -> list[dolfinx.fem.Constant]:
    named = {"alpha1": alpha1, "alpha2": alpha2}
    constants = [as_constant(mesh, name, value, positive=True) for name, value in named.items()]
    if mesh.topology.dim != 1:
        raise ValueError("this case needs a mesh of an interval")
    return constants
