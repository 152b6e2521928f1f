"""Chooses how the linear systems of each unknown are solved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_qvi._constraints.constraints import Constraints
from dolfinx_qvi._errors import require_choice
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.modes import linear_embedding, rigid_motions
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import (
    coefficients_of,
    global_indices,
    global_size,
    is_lagrange,
    is_linear_lagrange,
    owned_size,
)
from dolfinx_qvi._linear.multigrid import Hierarchy, null_space
from dolfinx_qvi._linear.setup import Strategy
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array

LINEAR_SOLVERS = ("auto", "multigrid", "direct")
_SMALL = 2000  # Unknowns that MUMPS factorises faster than multigrid is set up.
_SMALL_IN_2D = 4000  # Likewise for a Cholesky factor without pivoting.


def check_prolongators(prolongators: Mapping[str, Sequence[PETSc.Mat]], problem: Problem) -> None:
    """Raise unless each list of matrices leads, step by step, to the space of its unknown."""
    if not isinstance(prolongators, Mapping):
        raise TypeError(f"prolongators must be a dict of lists of PETSc.Mat, not {prolongators!r}")
    unknowns = dict(zip(("u", "state"), Statement(problem).unknowns, strict=False))
    with collective(problem.mesh.comm):
        for name, matrices in prolongators.items():
            require_choice("key of prolongators", name, unknowns)
            rows = owned_size(unknowns[name].function_space)
            for matrix in reversed(matrices):
                if not isinstance(matrix, PETSc.Mat) or matrix.getLocalSize()[0] != rows:
                    raise ValueError(f"the prolongators of {name} do not lead to its space")
                rows = matrix.getLocalSize()[1]


def choose_strategy(
    constraints: Constraints, linear_solver: str, geometric: Sequence[PETSc.Mat]
) -> Strategy:
    """``"auto"`` factorises what is cheap to factorise, and what multigrid may not suit."""
    equation = constraints.site.equation
    V, context = equation.unknown.function_space, equation.assembler.context
    mixed = V.ufl_element().is_mixed
    unsuited = mixed or not is_lagrange(V)
    cheap = V.mesh.topology.dim == 1 or global_size(V) <= _SMALL
    small = V.mesh.topology.dim == 2 and global_size(V) <= _SMALL_IN_2D
    space = _Space(context, equation.unknown, equation.displacement)
    return Strategy(
        direct=linear_solver == "direct" or (linear_solver == "auto" and (cheap or unsuited)),
        may_switch=linear_solver == "auto",
        hierarchy=Hierarchy(context, geometric, space),
        small=small and linear_solver == "auto",
        split=space.split if V.num_sub_spaces else None,
        mixed=mixed,
        plain=is_linear_lagrange(V),
        # Each of their solves takes so few cycles that cheap ones pay. A body needs strong ones.
        by_rows=bool(constraints.others) and equation.body is None and not mixed,
    )


@dataclass(frozen=True)
class _Space:
    """What multigrid and field splits need to know of an unknown."""

    context: Context
    unknown: fem.Function
    body: Part | None

    def linear_part(self) -> PETSc.Mat | None:
        matrix = linear_embedding(self.unknown, self.context)
        return matrix and matrix.mat

    def near_null_space(self) -> list[Array]:
        """A sheet turns only against its tension, and so needs no more than the constants."""
        body = self.body
        if body is None or body.path or len(body.parts) > body.V.mesh.topology.dim:
            return []
        return list(rigid_motions(self.unknown, body, body))

    def split(self, pc: PETSc.PC, section: str) -> None:
        pc.setType("fieldsplit")
        context, V = self.context, self.unknown.function_space
        for i, field in enumerate(Part.whole(V).parts):
            dofs, block = coefficients_of(field), field.element.block_size
            if field.is_lagrange and not field.element.is_mixed and field.parts:
                # GAMG takes each run of a block's length for one node.
                first = Nodes(self.unknown, field.parts[0])
                dofs = np.column_stack([first.pick(c.dofs()) for c in field.parts]).ravel()
            rows = global_indices(V)[dofs].astype(PETSc.IntType)
            indices = context.own(PETSc.IS().createGeneral(rows, comm=context.comm))
            indices.setBlockSize(block)
            if self.body and field.path == self.body.path:
                motions = [z[dofs] for z in rigid_motions(self.unknown, field, field)]
                indices.compose("nearnullspace", null_space(context, motions, block))
            pc.setFieldSplitIS((str(i), indices))
            context.options.suggest(f"{section}fieldsplit_{i}_", {"pc_type": "gamg"})
