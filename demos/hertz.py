"""Hertz contact: an elastic cylinder under a load, which only a rigid floor holds up.

By symmetry, a quarter of its cross-section is enough. Its cells are quadratic and curved.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import div, grad, inner, sym

import dolfinx_qvi as qvi

YOUNG, POISSON, LOAD = 1.0, 0.3, 0.01  # The radius is 1.

# A unit square of N × N cells, whose points are those of a grid with half the spacing.
N, comm = 40, MPI.COMM_WORLD
element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
grid, corners = (np.indices((n, n)).reshape(2, -1).T for n in (2 * N + 1, N))
cells = (2 * (corners[:, None] + element.basix_element.points)).round() @ [2 * N + 1, 1]
mine = slice(None if comm.rank == 0 else 0)
mesh = dolfinx.mesh.create_mesh(comm, cells[mine], element, grid[mine] / (2 * N))
axis, rim, top = (
    locate_entities_boundary(mesh, 1, lambda x, i=i, at=at: np.isclose(x[i], at))
    for i, at in ((0, 0), (1, 0), (1, 1))
)
# Bend the square into the quarter below the centre (0, 1), with small cells near the floor.
s, t = (np.sinh(3 * mesh.geometry.x[:, i]) / np.sinh(3) for i in range(2))
mesh.geometry.x[:, 0] = s * np.sqrt(1 - (1 - t) ** 2 / 2)
mesh.geometry.x[:, 1] = 1 - (1 - t) * np.sqrt(1 - s**2 / 2)

V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)
mu = YOUNG / (2 + 2 * POISSON)
stress = 2 * mu * (sym(grad(u)) + POISSON / (1 - 2 * POISSON) * div(u) * ufl.Identity(2))
ds = ufl.ds(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, top, 1))
F = inner(stress, grad(v)) * ufl.dx(degree=4) + LOAD / 2 * v[1] * ds(1)

symmetry = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, axis), V.sub(0))
floor = qvi.Contact(ufl.SpatialCoordinate(mesh)[1], rim, direction=(0, -1))
result = qvi.solve(qvi.Problem(F, u, bcs=[symmetry], contact=floor))

peak = mesh.comm.allreduce(result.multiplier.x.array.max(), MPI.MAX)
hertz = np.sqrt(LOAD * YOUNG / (1 - POISSON**2) / np.pi)
if mesh.comm.rank == 0:
    print(f"The peak pressure is {peak:.5f}, and Hertz's {hertz:.5f}")

if __name__ == "__main__":
    qvi.plot.surfaces(result, "results/hertz.png", fields=["u", "multiplier"])
