"""A matrix restricted to its free directions, on a sparsity pattern that never changes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_qvi._native.routines import Rows
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Blocks, Projector
from dolfinx_qvi._petsc.border import border_of
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.product import write_product
from dolfinx_qvi._petsc.storage import Csr, changing
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import EPSILON

# Galerkin products with so small a stiffness in the held directions see only the free ones, and
# remain invertible.
_HELD_SHARE = 1e-8
# A held direction that is no axis gets more, or a smoother that takes one row at a time would never
# remove what the coarse levels put there.
_OBLIQUE_SHARE = 0.25
# PETSc's SOR for blocks takes a pivot below half of this for zero. A held one is raised to that, as
# long as it stays below the second share of the largest.
_LEAST_PIVOT, _HARMLESS_SHARE = 200 * EPSILON, 1e-5


@dataclass(frozen=True, eq=False)
class Restriction:
    """The system Π(K + shift)Π, with a little stiffness in the directions that are held.

    Attributes:
        matrix: K, whose pattern is symmetric.
        version: That of K's entries.
        fingerprint: Likewise.
        free: Π.
        shift: Springs to add, or ``None``.
    """

    matrix: Matrix
    version: int
    fingerprint: Array
    free: Projector
    shift: BlockDiagonal | None = None

    @property
    def symmetric(self) -> bool:
        """Whether the system is."""
        return self.free.slant is None and self.matrix.symmetric

    def same_as(self, other: "Restriction | None") -> bool:
        """Whether the two are the same system. Collective."""
        if other is None or other.version != self.version:
            return False
        same = other.shift is self.shift and not self.free.unlike(other.free).any()
        return not count(self.matrix.context.comm, not same)

    @cached_property
    def has_blocks(self) -> bool:
        """Whether Π or the shift has one on any rank. Collective."""
        blocks = self.free.blocks + (self.shift.blocks if self.shift else ())
        blocks += (self.free.slant,) if self.free.slant else ()
        sizes = [len(rows) for rows, _ in blocks]
        return bool(blocks) and count(self.matrix.context.comm, sizes) > 0

    def split(self) -> tuple["Restriction", Array | None]:
        """The system without as much of its shift as is a plain diagonal, and that diagonal."""
        if self.shift is None or self.has_blocks:
            return self, None
        return replace(self, shift=None), self.shift.diagonal * self.free.diagonal

    def rows_unlike(self, other: "Restriction | None") -> Array | None:
        """Marks the rows of this rank's own block that may differ by more than rounding.

        ``None`` stands for all.
        """
        native = self.matrix.context.native
        if other is None or not native or (self.shift is None) != (other.shift is None):
            return None
        changed, rows = self.free.unlike(other.free), np.zeros(len(self.free.diagonal), bool)
        if self.shift and other.shift:
            rows |= self.shift.unlike(other.shift)
        if other.version != self.version:
            rows |= self.fingerprint != other.fingerprint
        for nodes, _ in self.free.blocks:
            rows[nodes] = rows[nodes].any(axis=1, keepdims=True)
        native.mark_columns(self.matrix.csr.own, len(rows), changed, rows)
        return rows

    def write(self, operator: Matrix, held: "Restriction | None" = None) -> None:
        """Put the system into a matrix of K's pattern, which may hold another. Collective."""
        matrix, free = self.matrix, self.free.diagonal
        diagonal = matrix.diagonal if self.shift is None else matrix.diagonal + self.shift.diagonal
        least = _HELD_SHARE * min(matrix.extremes[0], 1.0)
        lowest, highest = matrix.extremes
        is_too_soft = _HELD_SHARE * lowest < _LEAST_PIVOT < _HARMLESS_SHARE * highest
        if is_too_soft and matrix.mat.getBlockSize() > 1:
            raised = np.maximum(np.abs(diagonal), _LEAST_PIVOT / _HELD_SHARE)
            diagonal = np.where(free, diagonal, raised)
        rows = self.rows_unlike(held) if held and held.version == self.version else None
        with changing(operator.mat) as csr:
            own, masked = matrix.csr.own, (free, diagonal, _HELD_SHARE, least)
            if native := matrix.context.native:
                native.restrict_rows(own, len(free), rows, *masked, csr.own)
            else:
                csr.own.values[:] = _restricted(own, *masked)
            if self.has_blocks:
                self._write_blocks(csr, np.ones(len(free), bool) if rows is None else rows, least)
            elif border := border_of(matrix.mat):
                kept = free[border.rows] & border.across(free)
                csr.border.values[:] = np.where(kept, border.values, 0.0)
        operator.changed()

    def _write_blocks(self, csr: Csr, wanted: Array, least: float) -> None:
        """Write anew those of the wanted rows that a mask has got wrong."""
        matrix, free, near = self.matrix, self.free, self.free.rows
        if native := matrix.context.native:
            near = np.zeros(len(wanted), bool)
            native.mark_columns(matrix.csr.own, len(near), free.trials.in_blocks, near)
        anew = wanted & (free.in_blocks | ((near | free.tests.in_blocks) & free.diagonal))
        write_product(free.tests, matrix, free.trials, csr, anew)
        extra = []
        for rows, held in free.complement.blocks:
            pivot = np.maximum(_OBLIQUE_SHARE * np.abs(matrix.diagonal[rows]).max(axis=1), least)
            extra.append(Blocks(rows, pivot[:, None, None] * held))
        for shift in filter(None, (self.shift, free.stiffness)):
            springs, rows = free.around(shift), np.flatnonzero(anew)[:, None]
            extra += [Blocks(rows, springs.diagonal[rows][:, :, None]), *springs.blocks]
        for blocks in extra:
            csr.own.values[blocks.places(csr.own)] += blocks.values * wanted[blocks.rows, None]


def _restricted(own: Rows, free: Array, diagonal: Array, share: float, least: float) -> Array:
    """The values that restriction.c would write."""
    rows = np.arange(len(free)).repeat(np.diff(own.starts))
    pivots = np.where(free, diagonal, np.where(diagonal != 0, share * np.abs(diagonal), least))
    values = np.where(free[rows] & free[own.columns], own.values, 0.0)
    return np.where(own.columns == rows, pivots[rows], values)
