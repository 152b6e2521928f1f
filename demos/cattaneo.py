"""Cattaneo's cylinder: it is pressed into rubber, and then rocked to and fro without sliding away.

The edges of the contact slip while its middle sticks, so the force traces a loop.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import div, dx, grad, inner, sym

import dolfinx_qvi as qvi

RADIUS, FRICTION, DEPTH, SWAY = 100.0, 0.5, 0.02, 0.0128  # The shear modulus is 1.

# A block of 100 × 50 below y = 0, whose cells are small near the origin.
mesh = dolfinx.mesh.create_rectangle(
    MPI.COMM_WORLD, [(-1, -1), (1, 0)], (64, 16), dolfinx.mesh.CellType.quadrilateral
)
far = locate_entities_boundary(mesh, 1, lambda x: np.isclose(np.abs(x), 1).any(axis=0))
near = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 0) & (np.abs(x[0]) < 0.7))
mesh.geometry.x[:] = 1.6 * mesh.geometry.x + 48.4 * mesh.geometry.x**9

P2 = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", "quadrilateral", 1)
W = fem.functionspace(mesh, basix.ufl.mixed_element([P2, P1]))
z, x = fem.Function(W), ufl.SpatialCoordinate(mesh)
(u, p), (v, q) = ufl.split(z), ufl.TestFunctions(W)
F = (inner(2 * sym(grad(u)), grad(v)) - p * div(v) - q * div(u)) * dx

# The cylinder comes down until t = 0. Then it goes right, left, and right again.
t = fem.Constant(mesh, -1.0)
sway = ufl.max_value(ufl.min_value(ufl.max_value(t, 0), 2 - t), t - 4)
shift = ufl.as_vector([SWAY * ufl.conditional(t > 0, sway, 0), -DEPTH * ufl.min_value(t + 1, 1)])
cylinder = qvi.Obstacle(lambda y: y[0] ** 2 / (2 * RADIUS) - y[1], shift=shift)
held = fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W.sub(0), 1, far))
problem = qvi.Problem(F, z, bcs=[held], contact=qvi.Contact(cylinder, near, friction=FRICTION))

results = list(qvi.evolve(problem, t, 0.0, step=1.0))
results += qvi.evolve(problem, t, 5.0, step=0.25)
times = np.array([result.parameter for result in results])
moves = SWAY * np.interp(times, [0, 1, 3, 5], [0, 1, -1, 1])
shears, pressures = np.transpose([result.contacts[0].force * [1, -1] for result in results])

turn = results[4]
a = np.sqrt(pressures[4] * RADIUS / np.pi)  # Hertz's half-width, for rubber.
cattaneo = a * np.sqrt(1 - shears[4] / (FRICTION * pressures[4]))
ds = ufl.ds(domain=mesh)
stuck = mesh.comm.allreduce(fem.assemble_scalar(fem.form(turn.contacts[0].sticking * ds))) / 2
if mesh.comm.rank == 0:
    print(f"At the first turn it sticks up to {stuck:.3f}, and Cattaneo has {cattaneo:.3f}")

if __name__ == "__main__" and mesh.comm.rank == 0:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="move of the cylinder", ylabel="tangential force Q / μP")
    axes.plot(moves, shears / (FRICTION * pressures), "o-", markersize=4)
    axes.grid(alpha=0.3)
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/cattaneo.png", dpi=120)
