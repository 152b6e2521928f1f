"""Linear maps that join only coefficients of one node, and so need no messages between ranks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_qvi._native.routines import Rows
from dolfinx_qvi._petsc.operators import Local, Operator
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING

DEPENDENT = 1e-6
"""A unit vector this near to the span of others counts as in it. Its square is still resolved."""


class Blocks(NamedTuple):
    """For each of some nodes, its coefficients and a small matrix on them."""

    rows: Array
    values: Array

    def places(self, matrix: Rows) -> Array:
        """Where a matrix stores these entries. The rows of one node have the same pattern."""
        starts = matrix.starts[self.rows]
        low, high = starts[:, :1] + 0 * starts, matrix.starts[self.rows[:, :1] + 1] - 1
        while (low < high).any():
            middle = low + (high - low) // 2
            before = matrix.columns[middle] < self.rows
            low, high = np.where(before, middle + 1, low), np.where(before, high, middle)
        return starts[:, :, None] + (low - starts[:, :1])[:, None, :]


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """A diagonal plus blocks. Every rank has as many sets of those, though they may be empty."""

    diagonal: Array
    blocks: tuple[Blocks, ...] = ()

    @classmethod
    def of(cls, diagonal: Array, blocks: Iterable[Blocks]) -> Self:
        """The sum, in which each block that is diagonal has gone into the diagonal."""
        diagonal, kept = diagonal.copy(), []
        for rows, values in blocks:
            own = np.einsum("kii->ki", values)
            full = np.count_nonzero(values, axis=(1, 2)) > np.count_nonzero(own, axis=1)
            diagonal[rows[~full]] += own[~full].astype(diagonal.dtype)
            kept.append(Blocks(rows[full], values[full]))
        return cls(diagonal, tuple(kept))

    def __matmul__(self, x: Array) -> Array:
        """The product with a vector, or with several as columns."""
        y = x * (self.diagonal if x.ndim == 1 else self.diagonal[:, None])
        for rows, values in self.blocks:
            y[rows] += np.einsum("kij,kj...->ki...", values, x[rows])
        return y

    def transposed(self) -> "BlockDiagonal":
        """The transpose."""
        flipped = (Blocks(rows, values.swapaxes(1, 2)) for rows, values in self.blocks)
        return BlockDiagonal(self.diagonal, tuple(flipped))

    @cached_property
    def in_blocks(self) -> Array:
        """Flags for the rows that have a block."""
        flags = np.zeros(len(self.diagonal), bool)
        for rows, _ in self.blocks:
            flags[rows] = True
        return flags

    @cached_property
    def pivots(self) -> Array:
        """The diagonal of the whole matrix."""
        pivots = self.diagonal.astype(float) if self.blocks else self.diagonal
        for rows, values in self.blocks:
            pivots[rows] += np.einsum("kii->ki", values)
        return pivots

    @property
    def operator(self) -> Operator:
        """The same map, to compose with others."""
        return Operator.of(Local(self.csr) if self.blocks else self.diagonal)

    @cached_property
    def csr(self) -> Any:
        """The same as a matrix of SciPy."""
        index = np.flatnonzero(self.diagonal)
        entries = [(index, index, self.diagonal[index])]
        entries += [(rows[:, :, None], rows[:, None, :], values) for rows, values in self.blocks]
        return Local.from_entries((len(self.diagonal),) * 2, entries).csr

    def on(self, rows: Array) -> Array:
        """Its blocks at these nodes."""
        columns = np.zeros((len(self.diagonal), rows.shape[1]))
        columns[rows, np.arange(rows.shape[1])] = 1.0
        return (self @ columns)[rows]

    def unlike(self, other: "BlockDiagonal") -> Array:
        """Flags for the rows in which the two differ, and for the rest of their nodes."""
        flags = self.diagonal != other.diagonal
        if self.blocks or other.blocks:
            probe = np.random.default_rng(0).random(len(flags))
            flags |= self @ probe != other @ probe
            for rows, _ in self.blocks + other.blocks:
                flags[rows] |= flags[rows].any(axis=1, keepdims=True)
        return flags


@dataclass(frozen=True, eq=False)
class Projector(BlockDiagonal):
    """Π, the orthogonal projector onto the directions in which the coefficients are free.

    Its diagonal is a mask. A node that is free along no axes has a block instead.

    What holds a node may also resist its free motion. The system for a step is then
    Π(I + slant)(K + springs)Π, and no longer symmetric.

    Attributes:
        slant: That resistance, for a residual.
        springs: Likewise for a move. They have the same rows, and are symmetric.
        is_transposed: Whether it stands for the transpose of that system.
    """

    slant: Blocks | None = None
    springs: Blocks | None = None
    is_transposed: bool = False

    @property
    def tests(self) -> BlockDiagonal:
        """The left factor of the system, which gives what must vanish of a residual."""
        return self if self.slant is None or self.is_transposed else self._slanted

    @property
    def trials(self) -> BlockDiagonal:
        """Its right factor."""
        return self._slanted.transposed() if self.slant is not None and self.is_transposed else self

    @cached_property
    def _slanted(self) -> BlockDiagonal:
        assert self.slant is not None
        rows, values = self.slant
        return BlockDiagonal(self.diagonal, (*self.blocks, Blocks(rows, self.on(rows) @ values)))

    @property
    def stiffness(self) -> BlockDiagonal | None:
        """The springs, as a map."""
        return self.springs and BlockDiagonal(np.zeros(len(self.diagonal)), (self.springs,))

    def unlike(self, other: BlockDiagonal) -> Array:
        flags = super().unlike(other)
        for own in self, other:
            if isinstance(own, Projector) and own.slant is not None and self is not other:
                flags[own.slant.rows] = True
        return flags

    @classmethod
    def of(cls, diagonal: Array, blocks: Iterable[Blocks]) -> Self:
        cleaned = []
        for rows, values in blocks:
            loose = np.einsum("kii->k", values) > 0.5  # The trace counts the directions.
            rows, values = rows[loose], values[loose]
            is_whole = np.abs(values - (whole := np.rint(values))) <= ROUNDING
            is_plain = (is_whole | np.eye(rows.shape[1], dtype=bool)).all(
                axis=(1, 2), keepdims=True
            )
            cleaned.append(Blocks(rows, np.where(is_whole | is_plain, whole, values)))
        return super().of(diagonal, cleaned)

    @property
    def rows(self) -> Array:
        """Flags for the coefficients that can move at all."""
        return self.pivots > 0 if self.blocks else self.diagonal

    @property
    def complement(self) -> "Projector":
        """I − Π."""
        blocks = (Blocks(rows, np.eye(rows.shape[1]) - values) for rows, values in self.blocks)
        return Projector(~self.diagonal & ~self.in_blocks, tuple(blocks))

    def holding(self, held: Array) -> "Projector":
        """That onto those of its directions which leave these coefficients alone."""
        mask = self.diagonal & ~held
        if not any((held & self.rows)[rows].any() for rows, _ in self.blocks):
            return replace(self, diagonal=mask)
        blocks = []
        for rows, values in self.blocks:
            for j in range(rows.shape[1]):
                column, pivot = values[:, :, j], values[:, j, j]
                weight = held[rows[:, j]] / np.where(pivot > DEPENDENT**2, pivot, np.inf)
                values = values - np.einsum("k,ki,kj->kij", weight, column, column)
            free = ~held[rows]
            blocks.append(Blocks(rows, values * free[:, :, None] * free[:, None, :]))
        left = Projector.of(mask, blocks)
        return replace(self, diagonal=left.diagonal, blocks=left.blocks)

    def around(self, other: BlockDiagonal) -> BlockDiagonal:
        """The other map between the two factors."""
        blocks = [Blocks(rows, own @ other.on(rows) @ own) for rows, own in self.blocks]
        for rows, values in other.blocks:
            free = self.diagonal[rows]
            blocks.append(Blocks(rows, values * free[:, :, None] * free[:, None, :]))
        if self.slant is not None:
            rows = self.slant.rows
            own, between = self.on(rows), other.on(rows)
            whole = self.tests.on(rows) @ between @ self.trials.on(rows)
            blocks.append(Blocks(rows, whole - own @ between @ own))
        return BlockDiagonal(other.diagonal * self.diagonal, tuple(blocks))
