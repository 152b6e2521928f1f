"""Thermoforming to a stated accuracy: the solver chooses the mesh.

The cells become small where the sheet bends sharply, and where it leaves the mould.
"""

from mpi4py import MPI

import dolfinx
import ufl

import dolfinx_qvi as qvi

TOLERANCE = 2e-3  # For the error of the sheet in H¹.


def make_problem(mesh: dolfinx.mesh.Mesh) -> qvi.Problem:
    """A round dish with a boss off its centre, which swells where the hot sheet touches it."""
    x, y = ufl.SpatialCoordinate(mesh)
    boss = 0.25 * ufl.exp(-((x - 0.6) ** 2 + (y - 0.55) ** 2) / 0.01)
    return qvi.Thermoforming(
        mesh,
        force=25.0,
        mould=0.5 - 0.6 * ((x - 0.5) ** 2 + (y - 0.5) ** 2) - boss,
        expansion=ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y),
        heating=lambda gap: 0.2 * ufl.max_value(0, ufl.min_value(1, 1 - gap / 0.1)),
        degree=2,
    )


mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
result = qvi.solve_adaptive(make_problem, mesh, tolerance=TOLERANCE, monitor=True)

if __name__ == "__main__":
    qvi.plot.mesh(result, "results/adaptive_mesh.png")
    qvi.plot.convergence(result, "results/adaptive_error.png")
