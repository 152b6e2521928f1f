"""A hot elastic part, pressed into a mould that expands against it.

The part loses heat fastest where the gap is small. The mould has no temperature of its own: its
surface rises with that of the part above it.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import div, dx, grad, inner, sym

import dolfinx_qvi as qvi


def make_problem(mesh: dolfinx.mesh.Mesh, pressure: float = 0.03, degree: int = 1) -> qvi.Problem:
    """The part is the unit square. It has the temperature 1 at its top, where it is pressed."""
    left, right, bottom, top = (
        locate_entities_boundary(mesh, 1, lambda x, k=k: np.isclose(x[k // 2], k % 2))
        for k in range(4)
    )
    ends = np.concatenate([bottom, top])
    order, marks = np.argsort(ends), np.repeat(np.int32([1, 2]), [len(bottom), len(top)])
    ds = ufl.ds(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, ends[order], marks[order]), degree=5)

    V, W = (fem.functionspace(mesh, ("Lagrange", degree, shape)) for shape in ((2,), ()))
    u, v, T, w = fem.Function(V), ufl.TestFunction(V), fem.Function(W), ufl.TestFunction(W)
    stress = sym(grad(u)) + (0.5 * div(u) - 0.02 * T) * ufl.Identity(2)
    F = inner(stress, grad(v)) * dx + fem.Constant(mesh, float(pressure)) * v[1] * ds(2)

    # The cold mould has two grooves. The open gap is what the part has left of the gap.
    gap = 0.02 * (1 - ufl.cos(4 * np.pi * ufl.SpatialCoordinate(mesh)[0])) - 0.05 * T
    conductance = 4 / (1 + 200 * ufl.max_value(gap + u[1], 0))
    G = inner(grad(T), grad(w)) * dx + conductance * T * w * ds(1)

    hot = fem.dirichletbc(1.0, fem.locate_dofs_topological(W, 1, top), W)
    walls = fem.locate_dofs_topological(V.sub(0), 1, np.concatenate([left, right]))
    return qvi.Problem(
        F,
        u,
        bcs=[fem.dirichletbc(0.0, walls, V.sub(0))],
        contact=qvi.Contact(gap, bottom),
        state=qvi.State(G, T, bcs=[hot]),
    )


if __name__ == "__main__":
    coarse = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    result = qvi.solve_nested(make_problem, coarse, 3, monitor=True)
    names = {"state": "temperature"}
    qvi.plot.surfaces(result, "results/hot_part.png", fields=["state", "multiplier"], names=names)
