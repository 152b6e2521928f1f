"""A brake pad on a running disc. Its own friction heats it, so that it swells and bears on less.

The coefficient of friction fades with the temperature. Both directions of the coupling are one QVI.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import div, dx, grad, inner, sym

import dolfinx_qvi as qvi

PRESSURE, EXPANSION, COLD_FRICTION = 0.002, 0.01, 0.4


def make_problem(mesh: dolfinx.mesh.Mesh, speed: float = 2000.0) -> qvi.Problem:
    """The pad lies on the disc at y = 0. Its back, at y = 0.5, is pressed, held and cooled."""
    face, back = (
        locate_entities_boundary(mesh, 1, lambda x, y=y: np.isclose(x[1], y)) for y in (0, 0.5)
    )
    ends = np.concatenate([face, back])
    order, marks = np.argsort(ends), np.repeat(np.int32([1, 2]), [len(face), len(back)])
    ds = ufl.ds(subdomain_data=dolfinx.mesh.meshtags(mesh, 1, ends[order], marks[order]))

    V, W = (fem.functionspace(mesh, ("Lagrange", 2, shape)) for shape in ((2,), ()))
    u, v, T, w = fem.Function(V), ufl.TestFunction(V), fem.Function(W), ufl.TestFunction(W)
    stress = 2 * sym(grad(u)) + (div(u) - 4 * EXPANSION * T) * ufl.Identity(2)
    F = inner(stress, grad(v)) * dx + PRESSURE * v[1] * ds(2)
    # The power of friction is the speed times the shear stress, and all of it enters the pad.
    G = inner(grad(T), grad(w)) * dx + fem.Constant(mesh, speed) * stress[0, 1] * w * ds(1)

    # The disc has moved on by far more than the pad gives way, so every node that touches slides.
    disc = qvi.Obstacle(lambda y: y[1], shift=(1.0, 0.0))
    held = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, back), V.sub(0))
    cooled = fem.dirichletbc(0.0, fem.locate_dofs_topological(W, 1, back), W)
    return qvi.Problem(
        F,
        u,
        bcs=[held],
        contact=qvi.Contact(disc, face, friction=COLD_FRICTION / (1 + T**2 / 4)),
        state=qvi.State(G, T, bcs=[cooled]),
    )


def coarse_mesh() -> dolfinx.mesh.Mesh:
    """The pad's section."""
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 0.5)], (32, 8))


if __name__ == "__main__":
    result = qvi.solve_nested(make_problem, coarse_mesh(), 2, monitor=True)
    (drag, load), length = result.contacts[0].force, result.contacts[0].area
    if MPI.COMM_WORLD.rank == 0:
        print(f"It bears on {length / 2:.0%} of its face, with the coefficient {drag / load:.3f}")
    fields, names = ["state", "multiplier"], {"state": "temperature"}
    qvi.plot.surfaces(result, "results/brake_pad.png", fields=fields, names=names)
