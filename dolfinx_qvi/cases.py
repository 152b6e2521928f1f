"""Ready-made problems: the paper's tests, and a sheet in a mould from a file.

The tests take a mesh of the unit interval, square or cube.
"""

from collections.abc import Callable
from functools import reduce
from numbers import Real

import dolfinx
import numpy as np
import ufl

from dolfinx_qvi._errors import require_choice, require_number
from dolfinx_qvi._fem.spaces import bounding_box
from dolfinx_qvi._fem.types import Expr, Field
from dolfinx_qvi._files.mould import Mould
from dolfinx_qvi._problems.checks import check_degree, check_mesh
from dolfinx_qvi._problems.models import SemilinearVI, Thermoforming
from dolfinx_qvi._runtime.parallel import Array

__all__ = [
    "forming",
    "known_solution",
    "multiple_solutions",
    "semilinear",
    "steep",
    "thermoforming",
]

_ROUNDING = 1e-6  # A mould's file holds about seven digits.


def thermoforming(
    mesh: dolfinx.mesh.Mesh,
    *,
    force: Field = 25.0,
    cooling: Field = 1.0,
    heat: float = 0.2,
    width: float = 1.0,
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
        heating=_ramp(mesh, heat, width),
        cooling=cooling,
        degree=degree,
    )


def forming(
    mesh: dolfinx.mesh.Mesh,
    mould: Mould,
    *,
    press: str = "up",
    start: float | None = None,
    force: Field | None = None,
    expansion: Field | None = None,
    cooling: Field | None = None,
    heat: float | None = None,
    width: float | None = None,
    degree: int = 1,
) -> Thermoforming:
    """A clamped sheet, pressed against a mould that :func:`read_mould` has read.

    u is the distance by which the sheet has moved. The defaults are those of :func:`thermoforming`,
    scaled to the shortest side L of the mesh, and to the depth D from ``start`` to the far end of
    the mould. They show a shape in any units, but describe no material.

    Args:
        mesh: That of the flat sheet, in the mould's x and y.
        mould: Its heights.
        press: ``"up"`` pushes the sheet against the surface from below, and ``"down"`` from above.
        start: The height z of the flat sheet. By default 0 to press up, and the mould's highest
            point to press down.
        force: The pressure over the sheet's tension. By default 25 D / L².
        expansion: How far the mould gives way for each degree. By default D in the middle, from
            where it falls like a sine to zero at the sides. 0 makes the mould rigid.
        cooling: By default 1 / L².
        heat: The heating at contact. By default 0.2 / L².
        width: The gap at which the heating has fallen to zero. By default D.
        degree: That of the Lagrange elements: 1 or 2.
    """
    check_mesh(mesh)
    if not isinstance(mould, Mould):
        raise TypeError(f"mould must come from read_mould, and not be a {type(mould).__name__}")
    require_choice("press", press, ("up", "down"))
    if not (start is None or isinstance(start, Real)):
        raise TypeError(f"start must be a number, not {start!r}")
    (lowest, highest), sign = mould.extent[:, 2], 1 if press == "up" else -1
    level = float((0.0 if press == "up" else highest) if start is None else start)
    depth = max(sign * (lowest - level), sign * (highest - level))
    if not depth > 0:
        raise ValueError(
            f"a sheet that is pressed {press} from z = {level:g} cannot enter a mould between "
            f"z = {lowest:g} and {highest:g}: change press or start"
        )
    low, high = (corner[: mesh.topology.dim, None] for corner in bounding_box(mesh))
    area = float((high - low).min()) ** 2

    def bulge(x: Array) -> Array:
        return depth * np.sin(np.pi * (x[: len(low)] - low) / (high - low)).prod(axis=0)

    def room(x: Array) -> Array:
        gaps = sign * (mould(x) - level)
        # A flange that is meant to lie at the start may pass it by the file's rounding.
        return np.where((gaps < 0) & (gaps > -_ROUNDING * max(depth, abs(level))), 0.0, gaps)

    return Thermoforming(
        mesh,
        force=25 * depth / area if force is None else force,
        mould=room,
        expansion=bulge if expansion is None else expansion,
        heating=_ramp(
            mesh, 0.2 / area if heat is None else heat, depth if width is None else width
        ),
        cooling=1 / area if cooling is None else cooling,
        degree=degree,
    )


def steep(
    mesh: dolfinx.mesh.Mesh,
    *,
    force: Field = 25.0,
    cooling: Field = 1.0,
    heat: float = 1.0,
    width: float = 0.01,
    degree: int = 1,
) -> Thermoforming:
    """The pyramid with a heating so steep that H is no contraction."""
    return thermoforming(mesh, force=force, cooling=cooling, heat=heat, width=width, degree=degree)


def known_solution(
    mesh: dolfinx.mesh.Mesh, *, alpha1: float = 1 + 1 / np.pi, alpha2: float = 1.01, degree: int = 1
) -> Thermoforming:
    """Test 1, on (0, 1), with the solution u = sin πx and T = α₁.

    The defaults are the paper's case I. Case II has α₁ = α₂ = 0.01.
    """
    a1, a2 = _parameters(mesh, alpha1, alpha2)
    return Thermoforming(
        mesh,
        force=lambda x: np.pi**2 * _sine(x) + 100 * np.maximum(0, 0.125 - abs(x[0] - 0.625)),
        mould=lambda x: np.maximum(0, abs(x[0] - 0.5) - 0.25),
        expansion=lambda x: _sine(x) / alpha1,
        heating=lambda gap: a1 + ufl.atan(ufl.min_value((1 - gap) / 2, 1 - gap) / a2),
        gap_offset=1.0,
        degree=degree,
    )


def multiple_solutions(
    mesh: dolfinx.mesh.Mesh, *, alpha1: float = 10.0, alpha2: float = 1.5, degree: int = 1
) -> Thermoforming:
    """Test 2, on (0, 1). For α₂ > 1 it has the solutions c sin πx.

    Their amplitudes c are 0, α₁α₂ / (2α₂ − 1)² and α₁.
    """
    a1, _ = _parameters(mesh, alpha1, alpha2)

    def shape(x: Array) -> Array:
        return 5 * np.pi**2 * _sine(x) / (5 - np.cos(2 * np.pi * x[0]))

    return Thermoforming(
        mesh,
        force=lambda x: alpha1 * np.pi**2 * _sine(x),
        mould=0.0,
        expansion=lambda x: 2 * alpha2 * shape(x),
        heating=lambda gap: 4 / a1 * ufl.min_value(0, gap) ** 2,
        cooling=np.pi**2,
        gap_expansion=shape,
        degree=degree,
    )


def semilinear(
    mesh: dolfinx.mesh.Mesh, *, amplitude: float = 50.0, upper: Field | None = 1.0, degree: int = 1
) -> SemilinearVI:
    """Test 4, on (0, 1): −u″ = max(0, u)(u + cos u) + ``amplitude``·sin 2πx below ``upper``."""
    check_degree(degree)
    force = dolfinx.fem.Function(
        dolfinx.fem.functionspace(mesh, ("Lagrange", degree)), name="force"
    )
    force.interpolate(lambda x: amplitude * np.sin(2 * np.pi * x[0]))
    return SemilinearVI(
        mesh,
        source=lambda u: ufl.max_value(u, 0) * (u + ufl.cos(u)) + force,
        upper=upper,
        degree=degree,
    )


def _ramp(mesh: dolfinx.mesh.Mesh, heat: float, width: float) -> Callable[[Expr], Expr]:
    """The heating that falls linearly from ``heat`` at contact to zero at a gap of ``width``."""
    require_number("heat", heat)
    require_number("width", width, positive=True)
    # As constants, so that other values need no new compilation.
    most, reach = (dolfinx.fem.Constant(mesh, float(value)) for value in (heat, width))
    return lambda gap: most * ufl.max_value(0, ufl.min_value(1, 1 - gap / reach))


def _sine(x: Array) -> Array:
    return np.sin(np.pi * x[0])


def _parameters(
    mesh: dolfinx.mesh.Mesh, alpha1: float, alpha2: float
) -> list[dolfinx.fem.Constant]:
    require_number("alpha1", alpha1, positive=True)
    require_number("alpha2", alpha2, positive=True)
    if mesh.topology.dim != 1:
        raise ValueError("this case needs a mesh of an interval")
    return [dolfinx.fem.Constant(mesh, float(value)) for value in (alpha1, alpha2)]
