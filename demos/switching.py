"""Optimal switching between three regimes, as one vector unknown.

Entry i is the value of running a plant in regime i. It is never less than that of another regime,
less the cost of switching, and where it is equal one switches.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

COST, VOLATILITIES = 0.02, (0.02, 0.05, 0.1)

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
u, v, profit = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
profit.interpolate(lambda x: np.array([1 - 2 * x[0], 2 * x[1] - 1, np.sin(7 * x[0] * x[1])]))

F = inner(u - profit, v) * dx
for i, volatility in enumerate(VOLATILITIES):
    F += volatility * inner(grad(u[i]), grad(v[i])) * dx
lower = [ufl.max_value(u[(i + 1) % 3], u[(i + 2) % 3]) - COST for i in range(3)]
problem = qvi.Problem(F, u, lower=lower)
result = qvi.solve(problem, monitor=True)

if __name__ == "__main__":
    names = {f"active_{i}": f"regime {i} is left" for i in range(3)}
    qvi.plot.surfaces(result, "results/switching.png", fields=list(names), names=names)
