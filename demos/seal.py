"""A rubber ring that a lid squeezes into a dovetail groove, which comes from a file.

The ring is so wide that its cross-section is in plane strain. Lengths are in millimetres.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_qvi as qvi

RADIUS, SHEAR, BULK = 2.0, 1.0, 200.0  # The moduli are in MPa.
SQUEEZE = 1.0  # The groove is 2.7 deep, and the ring rests on its floor at y = 0.

# A square that is blown up into a disc.
crossed = dolfinx.mesh.DiagonalType.crossed
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 14, 14, diagonal=crossed)
s, t = 2 * mesh.geometry.x[:, :2].T - 1
mesh.geometry.x[:, 0] = RADIUS * s * np.sqrt(1 - t**2 / 2)
mesh.geometry.x[:, 1] = RADIUS * (t * np.sqrt(1 - s**2 / 2) + 1)

# The pressure is a field of its own, so that the nearly incompressible rubber does not lock.
displacement = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(mesh, basix.ufl.mixed_element([displacement, pressure]))
w = fem.Function(W)
u, p = ufl.split(w)
F = ufl.Identity(2) + ufl.grad(u)
J = ufl.det(F)
energy = SHEAR * (ufl.inner(F, F) / 2 - ufl.ln(J)) - p * (J - 1) - p**2 / (2 * BULK)
stress = SHEAR * (F * F.T - ufl.Identity(2)) - p * ufl.Identity(2)

groove = qvi.read_obstacle(Path(__file__).with_name("groove.stl"))
travel = fem.Constant(mesh, 0.0)
lid = qvi.Obstacle(lambda y: 2 * RADIUS - y[1], shift=[0, -travel])
residual = ufl.derivative(energy * ufl.dx(degree=4), w, ufl.TestFunction(W))
problem = qvi.Problem(residual, w, contact=[qvi.Contact(groove), qvi.Contact(lid)])

forces = []
for result in qvi.evolve(problem, travel, SQUEEZE, step=0.2):
    forces.append(force := -result.contacts[1].force[1])
    if mesh.comm.rank == 0:
        print(f"A squeeze of {result.parameter:.1f} mm takes {force:.3f} N for each mm of the ring")

if __name__ == "__main__":
    extra = {"vertical stress": stress[1, 1]}
    qvi.plot.surfaces(result, "results/seal.png", fields=[*extra, "multiplier"], extra=extra)
