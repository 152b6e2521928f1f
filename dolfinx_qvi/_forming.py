"""A ready-made model of a sheet in a mould from a file."""

import warnings
from collections.abc import Callable
from numbers import Real

import dolfinx
import numpy as np
import ufl

from dolfinx_qvi._errors import require_choice, require_number
from dolfinx_qvi._fem.spaces import bounding_box
from dolfinx_qvi._fem.types import Expr, Field, Tunable
from dolfinx_qvi._files.mould import Mould, field_of
from dolfinx_qvi._placement import Placement
from dolfinx_qvi._problems.checks import check_mesh
from dolfinx_qvi._problems.models import Thermoforming
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import FILE_ROUNDING


def forming(
    mesh: dolfinx.mesh.Mesh,
    mould: Mould,
    *,
    press: str = "up",
    start: float | None = None,
    force: Field | None = None,
    expansion: Field | None = None,
    cooling: Field | None = None,
    heat: Tunable | None = None,
    width: Tunable | None = None,
    degree: int = 1,
) -> Thermoforming:
    """A clamped sheet, pressed against a mould that :func:`read_mould` has read.

    u is the distance by which the sheet has moved. The defaults are those of the paper's Test 3,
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

    Warns:
        UserWarning: The sheet starts inside the solid, sees only a flat face, seems to be in other
            units than the mould, or meets a pillar of ``outside``. On every rank.
    """
    check_mesh(mesh)
    if not isinstance(mould, Mould):
        raise TypeError(f"mould must come from read_mould, and not be a {type(mould).__name__}")
    require_choice("press", press, ("up", "down"))
    if not (start is None or isinstance(start, Real)):
        raise TypeError(f"start must be a number, not {start!r}")
    low, high = _sheet_box(mesh)
    (lowest, highest), sign = mould.extent[:, 2], 1 if press == "up" else -1
    level = float((0.0 if press == "up" else highest) if start is None else start)
    depth = max(sign * (lowest - level), sign * (highest - level))
    if not depth > 0:
        raise ValueError(
            f"a sheet that is pressed {press} from z = {level:g} cannot enter a mould between "
            f"z = {lowest:g} and {highest:g}: change press or start, or the mould's axis (up)"
        )
    heights = field_of(mould)
    placement = Placement(heights, low[:2], high[:2], sign, level, depth)
    low, high = low[: mesh.topology.dim, None], high[: mesh.topology.dim, None]
    area = float((high - low).min()) ** 2

    def bulge(x: Array) -> Array:
        return depth * np.sin(np.pi * (x[: len(low)] - low) / (high - low)).prod(axis=0)

    def room(x: Array) -> Array:
        gaps = sign * (heights.filled(x)[0] - level)
        # A flange that is meant to lie at the start may pass it by the file's rounding.
        return np.where((gaps < 0) & (gaps > -FILE_ROUNDING * max(depth, abs(level))), 0.0, gaps)

    problem = Thermoforming(
        mesh,
        force=25 * depth / area if force is None else force,
        mould=room,
        expansion=bulge if expansion is None else expansion,
        heating=ramp(mesh, 0.2 / area if heat is None else heat, depth if width is None else width),
        cooling=1 / area if cooling is None else cooling,
        degree=degree,
    )
    for message in placement.faults():
        warnings.warn(message, stacklevel=2)
    return problem


def _sheet_box(mesh: dolfinx.mesh.Mesh) -> tuple[Array, Array]:
    """The lowest and the highest coordinates of a mesh, which must be parallel to the x-y plane."""
    low, high = bounding_box(mesh)
    size, rounding = high - low, FILE_ROUNDING * np.abs([low, high]).max()
    if size[2] > rounding or not size[: mesh.topology.dim].all():
        spans = zip("xyz", low, high, strict=True)
        raise ValueError(
            "the sheet must lie flat in the x-y plane, but its mesh spans "
            + ", ".join(f"{axis} from {a:.6g} to {b:.6g}" for axis, a, b in spans)
            + ". Mesh the flat sheet in x and y, and turn the mould to match (up)."
        )
    return low, high


def as_constant(
    mesh: dolfinx.mesh.Mesh, name: str, value: Tunable, *, positive: bool = False
) -> dolfinx.fem.Constant:
    """A number that is not negative, in a form in which other values need no new compilation."""
    if isinstance(value, dolfinx.fem.Constant):
        require_number(name, value.value[()], positive=positive)
        return value
    require_number(name, value, positive=positive)
    return dolfinx.fem.Constant(mesh, float(value))


def ramp(mesh: dolfinx.mesh.Mesh, heat: Tunable, width: Tunable) -> Callable[[Expr], Expr]:
    """The heating that falls linearly from ``heat`` at contact to zero at a gap of ``width``."""
    most, reach = as_constant(mesh, "heat", heat), as_constant(mesh, "width", width, positive=True)
    return lambda gap: most * ufl.max_value(0, ufl.min_value(1, 1 - gap / reach))
