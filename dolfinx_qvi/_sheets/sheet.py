"""A hot sheet as a membrane at finite strain.

It only writes a form for :class:`Problem`, so a copy can have another material or another load.
``Inputs`` checks the arguments, turns callables into UFL, and shifts the moulds by the start.
"""

import math
from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._constraints.contact import Contact
from dolfinx_qvi._constraints.obstacles.obstacle import Obstacle
from dolfinx_qvi._fem.types import Expr, Field, Scalar
from dolfinx_qvi._inner.damping import Damping
from dolfinx_qvi._problems.models import Conditions, clamped
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._sheets.inputs import Inputs

# Of the modulus. Without it, nothing would say where a flat or a slack sheet lies.
_LEAST_STIFFNESS = 1e-6
# A pressure puts no force on the vertices of quadratic triangles, and those of an unstressed sheet
# would hover over the mould. So this share of it is moved there.
_ON_VERTICES = 0.01
_SLACK = 1e-3  # The share of its area that a sheet must have in wrinkles to count as slack.
_ROUNDING = 1e-12  # An unstressed sheet counts as taut, and an evenly stretched one has no kink.


class Sheet(Problem):
    """An incompressible rubbery membrane, which a pressure blows into a mould.

    Its energy per unit of the flat sheet's area is μt₀ (I₁ − 3 + α(I₂ − 3)) / (2 + 2α). It bears no
    compression, and wrinkles instead. Raise ``pressure`` by :func:`evolve`.

    Args:
        mesh: That of the flat sheet, in x and y.
        mould: An :class:`Obstacle`, a list of them, or ``None``.
        thickness: t₀, that of the flat sheet. Like the next two, it may be a number, ``Constant``,
            ``Function``, UFL expression or NumPy callable of x.
        modulus: μ, the shear modulus.
        mooney: α = C₀₁/C₁₀. With 0 the material is neo-Hookean.
        friction: As for :class:`Contact`, or a list with an entry for each obstacle.
        start: The height z of the flat sheet.
        press: ``"down"`` or ``"up"``, the way in which a positive pressure moves it.
        bcs: Dirichlet conditions for u, or a function that makes them from its space. By default
            the rim is clamped.
        degree: That of the Lagrange elements: 1 or 2.

    Attributes:
        u: The displacement, with three entries. A point lies at (x, y, ``start``) + u.
        pressure: A ``Constant``, which is 0 at first.
        thickness: The present one, as a UFL expression like the next two.
        stretches: A vector of the larger and the smaller principal stretch.
        slack: 1 where the sheet has lost its tension in some direction, and else 0.

    Raises:
        ValueError: A datum is bad, or the sheet starts inside the mould or cannot reach it.
    """

    @signals.held()
    def __init__(
        self,
        mesh: Mesh,
        mould: Obstacle | Sequence[Obstacle] | None,
        *,
        thickness: Field,
        modulus: Field,
        mooney: Field = 0.0,
        friction: Scalar | Sequence[Scalar] = math.inf,
        start: float = 0.0,
        press: str = "down",
        bcs: Conditions | None = None,
        degree: int = 1,
    ) -> None:
        given = Inputs(mesh, degree, start, press)
        t0, mu, alpha = given.material(thickness, modulus, mooney)
        V = fem.functionspace(mesh, ("Lagrange", int(degree), (3,)))
        u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
        self.pressure, sign = fem.Constant(mesh, 0.0), -1 if press == "down" else 1
        has_triangles = mesh.topology.cell_type.name == "triangle"
        dx = ufl.dx(mesh, degree=3 * int(degree) - 1 - has_triangles)  # Exact for the pressure.

        slopes = ufl.as_matrix([[u[i].dx(0), u[i].dx(1)] for i in range(3)])
        flat = ufl.as_matrix([[1, 0], [0, 1], [0, 0]])
        F, strain = flat + slopes, flat.T * slopes + slopes.T * flat + slopes.T * slopes
        area, major = ufl.sqrt(abs(ufl.det(F.T * F))), _larger_eigenvalue(strain)
        I1, I2, spread = _invariants(strain, major)
        self.thickness = t0 / spread
        self.stretches = ufl.as_vector([ufl.sqrt(1 + major), area / ufl.sqrt(1 + major)])
        self.slack = ufl.conditional(ufl.lt(area, (1 - _SLACK) * spread), 1, 0)

        energy = (I1 + alpha * I2) / (2 + 2 * alpha)
        energy += _LEAST_STIFFNESS * ufl.inner(slopes, slopes) / 2
        load = sign * self.pressure * ufl.cross(F[:, 0], F[:, 1])
        work = ufl.dot(load, v) * dx
        if degree == 2 and has_triangles:
            nudge = _ON_VERTICES * sign * self.pressure * v[2]
            work += nudge * ufl.dx(scheme="vertex", degree=1) - nudge * dx
        super().__init__(
            ufl.derivative(mu * t0 * energy * dx, u, v) - work,
            u,
            bcs=clamped(V) if bcs is None else bcs(V) if callable(bcs) else bcs,
            contact=[Contact(own, friction=grip) for own, grip in given.moulds(mould, friction)],
            body=True,
            damping=Damping(mu * t0),
        )
        given.watch(self, sign, dx)


def _larger_eigenvalue(E: Expr) -> Expr:
    return ufl.tr(E) / 2 + ufl.sqrt((E[0, 0] - E[1, 1]) ** 2 / 4 + E[0, 1] ** 2 + _ROUNDING**3)


def _invariants(E: Expr, major: Expr) -> list[Expr]:
    """I₁ − 3, I₂ − 3 and the material's growth in area, for a surface whose C is I + E.

    A strip that is pulled to a stretch λ narrows to 1/√λ. Where the surface is narrower still, the
    rest of the material lies in wrinkles too fine to be seen. This is tension field theory.
    """
    trace, swell = 2 + ufl.tr(E), ufl.tr(E) + ufl.det(E)
    det, pull = 1 + swell, ufl.max_value(major, 0)
    taut = trace + 1 / det - 3, det + trace / det - 3, ufl.sqrt(det)
    stretch = ufl.sqrt(1 + pull)
    square = (pull / (1 + stretch)) ** 2  # That of λ − 1, in a form that loses no digits.
    wrinkled = square * (1 + 2 / stretch), square * (2 + 1 / stretch) / stretch, ufl.sqrt(stretch)
    is_taut = ufl.ge(swell * (2 + swell), major - _ROUNDING)
    return [ufl.conditional(is_taut, a, b) for a, b in zip(taut, wrinkled, strict=True)]
