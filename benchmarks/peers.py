"""What the solver is timed beside. Each needs only DOLFINx."""

from collections.abc import Callable

import numpy as np
import problems
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_qvi as qvi

_CG_GAMG = {
    "ksp_type": "cg",
    "pc_type": "gamg",
    "ksp_rtol": 1e-10,
    "ksp_error_if_not_converged": True,
}


def poisson(mesh: Mesh, degree: int = 1, shape: tuple[int, ...] = ()) -> Callable[[], object]:
    """The unit of time: assembling and solving −Δu = 25 by CG and default GAMG, to 1e-10."""
    V = fem.functionspace(mesh, ("Lagrange", degree, shape))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(
        inner(grad(u), grad(v)) * dx,
        25 * (sum(v) if shape else v) * dx,
        bcs=qvi.clamped(V),
        petsc_options_prefix="poisson_",
        petsc_options=_CG_GAMG,
    ).solve


def elasticity(mesh: Mesh, degree: int = 1) -> Callable[[], object]:
    """The same for a block that hangs from its top, with the rigid motions for GAMG."""
    dimension = mesh.geometry.dim
    V = fem.functionspace(mesh, ("Lagrange", degree, (dimension,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = LinearProblem(
        inner(problems.stress(u), grad(v)) * dx,
        v[dimension - 1] * dx,
        bcs=problems.pushed_down(V),
        petsc_options_prefix="elasticity_",
        petsc_options=_CG_GAMG,
    )
    x, axes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local], np.eye(3)
    motions = [np.broadcast_to(axis, x.shape) for axis in axes[:dimension]]
    motions += [np.cross(axis, x) for axis in (axes if dimension == 3 else axes[2:])]
    basis = []
    for motion in motions:
        basis.append(vector := problem.A.createVecRight())
        vector.array[:] = motion[:, :dimension].ravel()
        for other in basis[:-1]:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
    problem.A.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=mesh.comm))
    return problem.solve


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
