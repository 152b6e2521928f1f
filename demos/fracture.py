"""Phase-field fracture, with the displacement and the damage in one mixed space.

A notched plate is pulled apart in steps, which shorten where the crack starts to run.
The damage stays below 1 and never heals.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner, sym, tr

import dolfinx_qvi as qvi

N, WIDTH = 40, 0.06
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, N, N, dolfinx.mesh.CellType.quadrilateral)
elements = [basix.ufl.element("P", "quadrilateral", 1, shape=shape) for shape in ((2,), None)]
V = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
z = fem.Function(V)
u, damage = ufl.split(z)

# The model AT1, with a toughness of 1 and a shear modulus of 100.
dx, strain = ufl.dx(degree=2), sym(grad(u))
stored = ((1 - damage) ** 2 + 1e-5) * 100 * (inner(strain, strain) + tr(strain) ** 2 / 2) * dx
cracked = 3 / 8 * (damage / WIDTH + WIDTH * inner(grad(damage), grad(damage))) * dx

pull, before = (fem.Function(V.sub(i).collapse()[0]) for i in range(2))
before.interpolate(lambda x: 1.0 * (np.isclose(x[1], 0.5) & (x[0] < 0.31)))
grips = fem.locate_dofs_geometrical(
    (V.sub(0), pull.function_space), lambda x: abs(x[1] - 0.5) > 0.499
)
problem = qvi.Problem(
    ufl.derivative(stored + cracked, z),
    z,
    bcs=[fem.dirichletbc(pull, grips, V.sub(0))],
    lower=[None, before],
    upper=[None, 1.0],
)

forms, energies = fem.form([stored, cracked]), []
opening = fem.Constant(mesh, 0.0)
moved = {pull: ufl.as_vector([0, opening * ufl.SpatialCoordinate(mesh)[1]])}
for result in qvi.evolve(
    problem, opening, 0.125, step=0.025, previous={before: damage}, data=moved
):
    energies.append([mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms])
    if mesh.comm.rank == 0:
        held, spent = energies[-1]
        print(f"Opening {result.parameter:.4f}: {held:.4f} stored, {spent:.4f} in cracks")

if __name__ == "__main__":
    qvi.plot.surfaces(
        result,
        "results/fracture.png",
        fields=["u_0", "u_1"],
        names={"u_0": "displacement", "u_1": "damage"},
    )
