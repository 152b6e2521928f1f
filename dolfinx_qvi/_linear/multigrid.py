"""Multigrid whose prolongators outlive changes of the matrix and of the active set."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._linear.concentration import ROWS_PER_RANK, concentrated
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.krylov import factorization_options
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.storage import csr_of, is_aij
from dolfinx_qvi._petsc.versions import HAS_HYPRE
from dolfinx_qvi._runtime.parallel import Array, count, length

_COARSEST = 1200  # Rows that one rank factorises in about the time of a cycle.
_SIMILAR = 0.05  # Matrices this close to proportional have the same strong connections.
_WORTH_HYPRE = 50_000  # Rows from which its faster set-up pays for the iterations that it adds.

# Only the prolongators of these preconditioners are kept, so their smoothers should cost nothing.
_IDLE = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
_STRONG_AGGREGATES = _IDLE | {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_process_eq_limit": ROWS_PER_RANK,
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_parallel_coarse_grid_solver": True,
}
# A small time step has no strong connections, but the next step may. So the last resort takes all.
_ANY_AGGREGATES = _STRONG_AGGREGATES | {"pc_gamg_threshold": -1.0}
# Without aggressive coarsening, hypre's levels are too dense to be multiplied again and again.
_CLASSICAL = _IDLE | {
    "pc_type": "hmg",
    "hmg_inner_pc_type": "hypre",
    "hmg_inner_pc_hypre_boomeramg_coarsen_type": "HMIS",
    "hmg_inner_pc_hypre_boomeramg_interp_type": "ext+i",
    "hmg_inner_pc_hypre_boomeramg_P_max": 4,
    "hmg_inner_pc_hypre_boomeramg_agg_nl": 1,
    "hmg_inner_pc_hypre_boomeramg_max_coarse_size": 200,
}


class Space(Protocol):
    """What a hierarchy needs to know of its finest level."""

    def linear_part(self) -> PETSc.Mat | None:
        """The embedding of its functions of degree 1, if it has others."""

    def near_null_space(self) -> list[Array]:
        """The functions that coarse levels must represent, unless they are just the constants."""


class Hierarchy:
    """The prolongators of one space, coarsest first: any geometric ones, and algebraic below.

    Without geometric ones, a space of higher degree first steps down to degree 1.
    """

    def __init__(self, context: Context, geometric: Sequence[PETSc.Mat], space: Space) -> None:
        self._context, self._space = context, space
        self.geometric = list(geometric)
        self._built: list[tuple[Matrix, list[PETSc.Mat]]] = []

    def prolongators(self, matrix: Matrix, section: str) -> list[PETSc.Mat]:
        """Prolongators that suit ``matrix``: those of a similar one, if it came first."""
        for other, prolongators in self._built:
            if other is matrix or self.geometric or _similar(matrix, other):
                return prolongators
        known = self.geometric or [mat for mat in [self._space.linear_part()] if mat]
        found = list(known)
        section += "hierarchy_"
        hypre = [_CLASSICAL] if not found and self._suits_hypre(matrix, section) else []
        for coarsening in *hypre, _STRONG_AGGREGATES, _ANY_AGGREGATES:
            if found and found[0].getSize()[1] <= _COARSEST:
                break
            coarsest, products = matrix.mat, []
            for prolongator in reversed(found):
                coarsest = self._context.own(coarsest.ptap(prolongator))
                products.append(coarsest)
            if not is_decoupled(coarsest):
                if len(found) == len(known):
                    self.attach_near_null_space(coarsest, known)
                found[:0] = self._coarsen(coarsest, section, coarsening)
            self._context.release(*products)
        self._built.append((matrix, concentrated(self._context, found)))
        return self._built[-1][1]

    def attach_near_null_space(
        self, mat: PETSc.Mat, prolongators: Sequence[PETSc.Mat] = ()
    ) -> None:
        """Give it to the finest matrix, or to the one that these prolongators lead up from."""
        vectors = self._space.near_null_space()
        for prolongator in reversed(prolongators):
            vectors = _injected(self._context, prolongator, vectors)
        if vectors:
            mat.setNearNullSpace(null_space(self._context, vectors, mat.getBlockSize()))

    def _suits_hypre(self, matrix: Matrix, section: str) -> bool:
        """Whether it is there and measures faster, and the user has not configured GAMG."""
        mat = matrix.mat
        if (
            not HAS_HYPRE
            or mat.getSize()[0] < _WORTH_HYPRE
            or self._context.options.chosen(section)
        ):
            return False
        return mat.getBlockSize() == 1 and matrix.symmetric

    def _coarsen(self, mat: PETSc.Mat, section: str, options: dict[str, Any]) -> list[PETSc.Mat]:
        context = self._context
        context.options.suggest(section, options)
        pc = context.own(PETSc.PC().create(context.comm))
        pc.setOptionsPrefix(context.options.prefix + section)
        pc.setOperators(mat)
        with context.options.blamed(section):
            pc.setFromOptions()
            pc.setUp()
        found = [context.own(pc.getMGInterpolation(k)) for k in range(1, pc.getMGLevels())]
        context.release(pc)
        return found


def null_space(context: Context, arrays: Sequence[Array], block: int) -> PETSc.NullSpace:
    """The span of some independent vectors."""
    basis: list[PETSc.Vec] = []
    for values in arrays:
        sizes = len(values), PETSc.DETERMINE
        vector = context.own(PETSc.Vec().createWithArray(values.copy(), sizes, block, context.comm))
        for other in basis:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        basis.append(vector)
    return context.own(PETSc.NullSpace().create(vectors=basis, comm=context.comm))


def _injected(context: Context, prolongator: PETSc.Mat, vectors: list[Array]) -> list[Array]:
    """Their values at the coarse nodes, or nothing unless each of those is a fine node too."""
    if not vectors or not is_aij(prolongator):
        return []
    own, border, _ = csr_of(prolongator)
    copies = np.diff(own.starts) + np.diff(border.starts) == 1
    coarse, fine = map(context.own, prolongator.createVecs())
    sums = []
    for values in (1.0, *vectors):
        fine.array_w[:] = copies * values
        prolongator.multTranspose(fine, coarse)
        sums.append(coarse.array_r.copy())
    context.release(coarse, fine)
    return [] if count(context.comm, sums[0] == 0) else [total / sums[0] for total in sums[1:]]


def is_decoupled(mat: PETSc.Mat) -> bool:
    """Whether the matrix has room only for the blocks on its diagonal. Collective."""
    entries = mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    return entries <= mat.getBlockSize() * mat.getSize()[0]


def sor(level: int | None = None) -> dict[str, Any]:
    """The options of Gauss-Seidel on one level of a PCMG, or on all.

    It needs no eigenvalue estimate after each change, and solves active rows exactly.
    """
    start = "mg_levels_" if level is None else f"mg_levels_{level}_"
    return {f"{start}ksp_type": "richardson", f"{start}ksp_max_it": 1, f"{start}pc_type": "sor"}


def coarse_options(context: Context, section: str, coarsest: PETSc.Mat) -> dict[str, Any]:
    """Those of a PCMG's coarsest level."""
    exact = exact_options(context, f"{section}mg_coarse_", coarsest)
    return {f"mg_coarse_{key}": value for key, value in (exact | {"ksp_type": "preonly"}).items()}


def exact_options(context: Context, section: str, mat: PETSc.Mat) -> dict[str, Any]:
    """Those of a PC that inverts the coarsest matrix, and sends it nowhere if it need not."""
    if "redundant" in str(context.options.chosen(section + "pc_type", section + "redundant_")):
        return {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero"}
    if np.count_nonzero(np.diff(mat.getOwnershipRanges())) <= 1 or is_decoupled(mat):
        return {"pc_type": "bjacobi", "sub_pc_type": "lu", "sub_pc_factor_shift_type": "nonzero"}
    return factorization_options(context, section, mat)


def _similar(a: Matrix, b: Matrix) -> bool:
    """Whether the matrices are nearly proportional."""
    comm = a.context.comm
    ax, bx = a.fingerprint, b.fingerprint
    size_a, size_b = length(comm, ax), length(comm, bx)
    return length(comm, np.asarray(ax * size_b - bx * size_a)) < _SIMILAR * size_a * size_b
