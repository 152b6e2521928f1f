"""The paper's Test 2 as a branch: two of its three solutions meet at α₂ = 1, and vanish."""

from mpi4py import MPI

import dolfinx
import numpy as np

import dolfinx_qvi as qvi

mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 200)
alpha2 = dolfinx.fem.Constant(mesh, 2.0)
problem = qvi.cases.multiple_solutions(mesh, alpha1=10, alpha2=alpha2)
problem.u.interpolate(lambda x: 10 * np.sin(np.pi * x[0]))

# The branch never gets to 0.5. It turns at the fold, and we leave it when it is back at the start.
points = []
for result in qvi.follow(problem, alpha2, 0.5):
    if result.parameter > 2:
        break
    points.append(result)
    if result.fold and mesh.comm.rank == 0:
        print(f"The branch turns at α₂ = {result.parameter:.6f}")

if __name__ == "__main__":
    qvi.plot.branch(points, "results/fold.png", parameter="α₂")
