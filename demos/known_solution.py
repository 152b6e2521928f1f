"""The paper's Test 1, whose solution sin πx is as nonsmooth a point of H as there can be."""

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem

import dolfinx_qvi as qvi

mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 2000)
exact = ufl.sin(ufl.pi * ufl.SpatialCoordinate(mesh)[0])

# H is a contraction. Both methods converge, but only one superlinearly.
results, errors = {}, {}
for method in ("fixed_point", "globalized"):
    problem = qvi.cases.known_solution(mesh)
    results[method] = result = qvi.solve(problem, method=method, atol=1e-8)
    square = fem.assemble_scalar(fem.form((result.u - exact) ** 2 * ufl.dx))
    errors[method] = mesh.comm.allreduce(square) ** 0.5
    if mesh.comm.rank == 0:
        print(f"{method}: {result.iterations} steps, L² error {errors[method]:.1e}")

if __name__ == "__main__":
    qvi.plot.history(results, "results/known_solution.png")
