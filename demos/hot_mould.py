"""The paper's coupling at finite strain: a sheet heats the pyramid that it is blown into.

The mould swells where it is warm, and so pushes the sheet back. Each step is one QVI.
"""

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

DEPTH, HEAT, REACH, PRESSURE = 0.5, 1.0, 0.1, 8.0


def make_problem(mesh: dolfinx.mesh.Mesh, expansion: float = 0.1) -> qvi.Sheet:
    """T is the temperature of the mould at the place that faces each point of the sheet."""
    W = fem.functionspace(mesh, ("Lagrange", 1))
    T, w, x = fem.Function(W), ufl.TestFunction(W), ufl.SpatialCoordinate(mesh)
    swelling = fem.Constant(mesh, expansion) * T * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])

    def gap(y: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return y[2] + DEPTH * (1 - 2 * ufl.max_value(abs(y[0] - 0.5), abs(y[1] - 0.5))) - swelling

    sheet = qvi.Sheet(mesh, qvi.Obstacle(gap), thickness=0.01, modulus=100.0)
    position = ufl.as_vector([x[0], x[1], 0]) + sheet.u
    heating = HEAT * ufl.max_value(0, ufl.min_value(1, 1 - gap(position) / REACH))
    sheet.state = qvi.State((0.01 * inner(grad(T), grad(w)) + (T - heating) * w) * dx(degree=2), T)
    return sheet


def square(n: int) -> dolfinx.mesh.Mesh:
    """The flat sheet."""
    return dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, n, n, diagonal=dolfinx.mesh.DiagonalType.crossed
    )


if __name__ == "__main__":
    sheet = make_problem(square(40))
    *_, result = qvi.evolve(sheet, sheet.pressure, PRESSURE, monitor=True)
    qvi.plot.surfaces(
        result,
        "results/hot_mould.png",
        fields=["thickness", "state", "active"],
        names={"state": "temperature"},
        extra={"thickness": sheet.thickness},
    )
