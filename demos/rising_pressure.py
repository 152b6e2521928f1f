"""Forming over time: the pressure rises, and the mould takes a while to warm up."""

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 50, 50, dolfinx.mesh.CellType.quadrilateral)
V = fem.functionspace(mesh, ("Lagrange", 1))
u, T, earlier_T, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
time, dt = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.5)
pressure = ufl.min_value(5 * time, 25)

x, y = ufl.SpatialCoordinate(mesh)
cold = 1 - 2 * ufl.max_value(abs(x - 0.5), abs(y - 0.5))
mould = cold + ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y) * T
heat = 0.2 * ufl.max_value(0, ufl.min_value(1, 1 - (mould - u)))

# One implicit Euler step of the heat equation is the state.
G = (inner(grad(T), grad(v)) + ((T - earlier_T) / dt + T - heat) * v) * dx(degree=3)
F = (inner(grad(u), grad(v)) - pressure * v) * dx
problem = qvi.Problem(F, u, bcs=qvi.clamped(V), upper=mould, state=qvi.State(G, T))

# The steps are short while the sheet meets the mould, and grow as the temperature settles.
volume, volumes = fem.form(u * dx), {}
for result in qvi.evolve(problem, time, 15.0, step=dt, previous={earlier_T: T}, tolerance=1e-2):
    volumes[result.parameter] = mesh.comm.allreduce(fem.assemble_scalar(volume))
    if mesh.comm.rank == 0:
        print(f"t = {result.parameter:6.3f}: volume {volumes[result.parameter]:.6f}")

if __name__ == "__main__":
    qvi.plot.cross_section(result, "results/rising_pressure.png", names={"upper": "mould"})
