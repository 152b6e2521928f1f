"""Four phases that share a square, and coarsen by the Allen–Cahn equation with a hard potential.

Each node holds the share of each phase. Away from the thin interfaces, one of them is exactly 1.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

WIDTH = 0.02  # An interface is π times as wide.

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 80, 80, dolfinx.mesh.CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1, (4,)))
u, before, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)


def grains(x: np.ndarray) -> np.ndarray:
    """Twelve of them, around random seeds."""
    seeds = np.random.default_rng(3).random((12, 2))
    nearest = np.linalg.norm(x[:2].T[:, None] - seeds, axis=2).argmin(axis=1)
    return np.eye(4)[:, nearest % 4]


before.interpolate(grains)
time, dt = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.5)
# The concave part of the energy is explicit, so each step is convex and lowers the energy.
energy = (WIDTH**2 * inner(grad(u), grad(u)) + 1 - inner(u, u)) / 2 * dx
F = (inner((u - before) / dt - before, v) + WIDTH**2 * inner(grad(u), grad(v))) * dx

energies, total = [], fem.form(energy)
problem = qvi.Problem(F, u, constraints=[qvi.Simplex(u)])
for result in qvi.evolve(problem, time, 15.0, step=dt, previous=before):  # noqa: B007
    energies.append(mesh.comm.allreduce(fem.assemble_scalar(total)))

if mesh.comm.rank == 0:
    print(f"The energy has fallen from {energies[0]:.4f} to {energies[-1]:.4f}")

if __name__ == "__main__":
    qvi.plot.surfaces(result, "results/phases.png", fields=[f"u_{i}" for i in range(4)])
