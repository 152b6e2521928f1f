"""What the solver is timed beside. Each needs only DOLFINx."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from dolfinx.mesh import Mesh
from ufl import dx, grad, inner

import dolfinx_qvi as qvi


def poisson(mesh: Mesh) -> Callable[[], object]:
    """The unit of time: assembling and solving −Δu = 25 by CG and default GAMG, to 1e-10."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(
        inner(grad(u), grad(v)) * dx,
        25 * v * dx,
        bcs=qvi.clamped(V),
        petsc_options_prefix="poisson_",
        petsc_options={
            "ksp_type": "cg",
            "pc_type": "gamg",
            "ksp_rtol": 1e-10,
            "ksp_error_if_not_converged": True,
        },
    ).solve


def snes_vi(problem: qvi.Problem) -> Callable[[], object]:
    """PETSc's reduced-space method with MUMPS's Cholesky, for an upper bound that is a function."""
    peer = NonlinearProblem(
        problem.F,
        problem.u,
        bcs=list(problem.bcs),
        petsc_options_prefix="peer_",
        petsc_options={
            "snes_type": "vinewtonrsls",
            "snes_rtol": 1e-10,
            "snes_stol": 0.0,
            "snes_atol": 1e-14,
            "snes_max_it": 200,
            "snes_error_if_not_converged": True,
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        },
    )
    lower = peer.x.duplicate()
    lower.set(-np.inf)
    peer.solver.setVariableBounds(lower, problem.upper.x.petsc_vec)
    return peer.solve
