"""Chooses how the linear systems of each unknown are solved."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_qvi._errors import require_choice
from dolfinx_qvi._fem.spaces import global_indices, global_size, is_lagrange, owned_size
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.multigrid import Hierarchy
from dolfinx_qvi._petsc.setup import Strategy
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.failures import collective

LINEAR_SOLVERS = ("auto", "multigrid", "direct")
_SMALL = 2000  # Unknowns that MUMPS factorises faster than multigrid is set up.
_SMALL_IN_2D = 4000  # Likewise for a Cholesky factor without pivoting.


def check_prolongators(prolongators: Mapping[str, Sequence[PETSc.Mat]], problem: Problem) -> None:
    """Raise unless each list of matrices leads, step by step, to the space of its unknown."""
    if not isinstance(prolongators, Mapping):
        raise TypeError(f"prolongators must be a dict of lists of PETSc.Mat, not {prolongators!r}")
    unknowns = dict(zip(("u", "state"), problem._unknowns(), strict=False))
    with collective(problem.mesh.comm):
        for name, matrices in prolongators.items():
            require_choice("key of prolongators", name, unknowns)
            rows = owned_size(unknowns[name].function_space)
            for matrix in reversed(matrices):
                if not isinstance(matrix, PETSc.Mat) or matrix.getLocalSize()[0] != rows:
                    raise ValueError(f"the prolongators of {name} do not lead to its space")
                rows = matrix.getLocalSize()[1]


def choose_strategy(
    context: Context, V: fem.FunctionSpace, linear_solver: str, geometric: Sequence[PETSc.Mat]
) -> Strategy:
    """``"auto"`` factorises what is cheap to factorise, and what multigrid may not suit."""
    mixed = V.ufl_element().is_mixed
    unsuited = mixed or not is_lagrange(V)
    cheap = V.mesh.topology.dim == 1 or global_size(V) <= _SMALL
    small = V.mesh.topology.dim == 2 and global_size(V) <= _SMALL_IN_2D
    return Strategy(
        direct=linear_solver == "direct" or (linear_solver == "auto" and (cheap or unsuited)),
        may_switch=linear_solver == "auto",
        hierarchy=Hierarchy(context, geometric, partial(_rigid_motions, V)),
        small=small and linear_solver == "auto",
        split=partial(_split_by_subspace, context, V) if mixed else None,
    )


def _rigid_motions(V: fem.FunctionSpace) -> list[np.ndarray]:
    """The near null space of a displacement, which the coarse levels must represent."""
    dimension = V.mesh.geometry.dim
    if V.dofmap.index_map_bs != dimension or dimension == 1:
        return []
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    axes = np.eye(3)
    motions = [np.broadcast_to(axis, x.shape) for axis in axes[:dimension]]
    motions += [np.cross(axis, x) for axis in (axes if dimension == 3 else axes[2:])]
    return [motion[:, :dimension].flatten() for motion in motions]


def _split_by_subspace(context: Context, V: fem.FunctionSpace, pc: PETSc.PC, part: str) -> None:
    pc.setType("fieldsplit")
    indices = global_indices(V)
    for i in range(V.num_sub_spaces):
        dofs = np.unique(V.sub(i).dofmap.list)
        rows = indices[dofs[dofs < owned_size(V)]].astype(PETSc.IntType)
        field = context.own(PETSc.IS().createGeneral(rows, comm=context.comm))
        field.setBlockSize(V.sub(i).ufl_element().block_size)
        pc.setFieldSplitIS((str(i), field))
        context.options.suggest(f"{part}fieldsplit_{i}_", {"pc_type": "gamg"})
