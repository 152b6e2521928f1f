"""Phase-field fracture, with the displacement and the damage in one mixed space.

A notched plate is pulled apart in small steps. The damage stays below 1 and never heals.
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
with qvi.Solver(problem) as solver:
    for opening in np.linspace(0, 0.125, 6):
        pull.interpolate(lambda x, opening=opening: np.array([0 * x[0], opening * x[1]]))
        result = solver.solve()
        before.interpolate(z.sub(1))
        before.x.scatter_forward()
        energies.append([mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms])
        if mesh.comm.rank == 0:
            print("Opening {:.3f}: {:.4f} stored, {:.4f} in cracks".format(opening, *energies[-1]))

if __name__ == "__main__":
    qvi.plot.surfaces(
        result,
        "results/fracture.png",
        fields=["u_0", "u_1"],
        names={"u_0": "displacement", "u_1": "damage"},
    )
