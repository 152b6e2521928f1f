"""PETSc matrices that act on NumPy arrays without creating vectors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.pattern import Pattern
from dolfinx_qvi._petsc.storage import Csr, csr_of
from dolfinx_qvi._runtime.exchange import Route
from dolfinx_qvi._runtime.parallel import Array, count, largest, length, seeded, smallest

_SYMMETRIC = 1e-12  # Assembly in another order leaves a skew part of a few hundred roundings.


class Matrix:
    """An assembled matrix, with two vectors that borrow the caller's arrays.

    Attributes:
        version: Rises whenever the entries change.
        held: Flags for any rows and columns that no solve with it uses. A pressure that follows a
            clamped sheet is symmetric only without those.
    """

    def __init__(self, context: Context, source: PETSc.Mat | Pattern) -> None:
        self.context = context
        self._pattern = source if isinstance(source, Pattern) else None
        self.mat: PETSc.Mat = context.own(self._pattern.zeros() if self._pattern else source)
        self.version = 0
        self.held: Array | None = None
        self._make_vectors()

    @classmethod
    def from_entries(
        cls, context: Context, shape: tuple[int, int], rows: Array, columns: Array, values: Array
    ) -> "Matrix":
        """Sum entries given by global index. ``shape`` counts the rows and columns owned."""
        comm, ends = context.comm, np.cumsum(context.comm.allgather(shape), axis=0)
        if comm.size > 1:
            route = Route(comm, np.searchsorted(ends[:, 0], rows, side="right"))
            rows, columns, values = map(route.send, (rows, columns, values))
        first, width = ends[comm.rank, 0] - shape[0], max(ends[-1, 1], 1)
        places, index = np.unique((rows - first) * width + columns, return_inverse=True)
        starts = np.searchsorted(places, width * np.arange(shape[0] + 1))
        return cls._from_csr(context, shape[1], starts, places % width, np.bincount(index, values))

    @classmethod
    def from_rows(
        cls, context: Context, width: int, columns: Array, values: Array, block: int = 1
    ) -> "Matrix":
        """From each owned row's global columns and values, padded with zeros."""
        kept = np.flatnonzero(values != 0)
        starts = np.searchsorted(kept, values.shape[1] * np.arange(len(values) + 1))
        return cls._from_csr(context, width, starts, columns.take(kept), values.take(kept), block)

    @classmethod
    def _from_csr(
        cls,
        context: Context,
        width: int,
        starts: Array,
        columns: Array,
        values: Array,
        block: int = 1,
    ) -> "Matrix":
        csr = (
            *(a.astype(PETSc.IntType, copy=False) for a in (starts, columns)),
            values.astype(float, copy=False),
        )
        sizes = [(len(starts) - 1, PETSc.DETERMINE), (width, PETSc.DETERMINE)]
        return cls(context, PETSc.Mat().createAIJ(sizes, block, csr=csr, comm=context.comm))

    @property
    def has_shared_pattern(self) -> bool:
        """Whether it was made from a :class:`Pattern`."""
        return self._pattern is not None

    def like(self) -> "Matrix":
        """A zero matrix with this one's sparsity pattern."""
        return Matrix(self.context, self._pattern or self.mat.duplicate())

    def release(self) -> None:
        """Free the matrix now. Collective."""
        self.context.release(self._left, self._right, self.mat)

    def changed(self) -> None:
        """Note that the entries have changed."""
        self.version += 1
        for name in (
            "diagonal",
            "fingerprint",
            "symmetric",
            "extremes",
            "csr",
            "stiffness",
            "has_constraints",
        ):
            self.__dict__.pop(name, None)

    def lend(
        self, call: Callable[[PETSc.Vec, PETSc.Vec], object], left: Array, right: Array
    ) -> None:
        """Run ``call(left, right)`` with the arrays standing in vectors."""
        self._left.placeArray(left)
        self._right.placeArray(right)
        try:
            call(self._left, self._right)
        except BaseException:
            # PETSc may have left the vectors locked, so they can neither be reset nor used.
            self.context.abandon(self._left, self._right)
            self._make_vectors()
            raise
        self._left.resetArray()
        self._right.resetArray()

    def _make_vectors(self) -> None:
        sizes = self.mat.getSizes(), self.mat.getBlockSizes()
        self._left, self._right = map(self.context.hollow_vector, *sizes)

    def set_diagonal(self, diagonal: Array) -> None:
        """Replace the diagonal."""
        self.lend(lambda left, _: self.mat.setDiagonal(left), diagonal, diagonal)
        self.changed()

    def __matmul__(self, x: Array) -> Array:
        y = np.empty(self._left.getLocalSize())
        self.lend(lambda left, right: self.mat.mult(right, left), y, x)
        return y

    def transposed_times(self, y: Array) -> Array:
        """The product with the transpose."""
        x = np.empty(self._right.getLocalSize())
        self.lend(self.mat.multTranspose, y, x)
        return x

    def through(self, solve: Callable[[PETSc.Vec, PETSc.Vec], object], b: Array) -> Array:
        """The ``x`` that ``solve(b, x)`` writes."""
        x = np.zeros(len(b))
        self.lend(solve, b, x)
        return x

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of a square matrix."""
        return self.through(lambda _, x: self.mat.getDiagonal(x), np.empty(self.shape[0]))

    @cached_property
    def fingerprint(self) -> Array:
        """The product with a fixed random vector. It changes in each row whose entries change."""
        return self @ self._probe()

    def _probe(self) -> Array:
        x = seeded(self.context.comm).random(self.shape[1])
        x -= 0.5
        return x

    @cached_property
    def symmetric(self) -> bool:
        """Whether it equals its transpose up to round-off, row by row, but for what is ``held``."""
        comm, scale = self.context.comm, np.abs(self.diagonal)
        scale[scale == 0] = 1.0

        def passes(probe: Array, product: Array) -> bool:
            skew = self.transposed_times(probe)
            skew -= product
            skew /= scale
            return length(comm, skew) <= _SYMMETRIC * length(comm, product / scale)

        if (is_symmetric := passes(self._probe(), self.fingerprint)) or self.held is None:
            return is_symmetric
        scale[self.held], probe = np.inf, self._probe() * ~self.held
        return passes(probe, self @ probe)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The smallest magnitude on the diagonal that is not zero, and the largest."""
        comm, diagonal = self.context.comm, np.abs(self.diagonal)
        most = largest(comm, diagonal)
        diagonal[diagonal == 0] = np.inf
        return smallest(comm, diagonal), most

    @cached_property
    def stiffness(self) -> Array:
        """The size of each row's diagonal. A constraint has none, but is stiff all the same.

        Such a row gets the largest term of the Schur complement's diagonal.
        """
        if not count(self.context.comm, self.diagonal <= 0):
            return self.diagonal
        diagonal = np.abs(self.diagonal)
        if not count(self.context.comm, diagonal == 0):
            return diagonal
        terms = self.largest_terms(np.where(diagonal > 0, diagonal, np.inf) ** -0.5)
        return np.where(diagonal > 0, diagonal, terms**2)

    @cached_property
    def has_constraints(self) -> bool:
        """Whether some rows are stiff only through others, as in a saddle-point problem."""
        return count(self.context.comm, self.stiffness > np.abs(self.diagonal)) > 0

    @cached_property
    def csr(self) -> Csr:
        """Views of the entries."""
        return csr_of(self.mat)

    def largest_terms(self, weights: Array) -> Array:
        """The largest of the |Aᵢⱼ|·weightsⱼ in each row."""
        return self._by_row(np.maximum, weights)

    def full_stiffness(self, units: Array) -> Array:
        """The force on each row if all its columns move by their units and no terms cancel.

        It is given per unit of the row itself, as a diagonal is.
        """
        weights = np.where(units > 0, units, 1.0)
        return self._by_row(np.add, weights) / weights

    def schur_terms(self, through: Array) -> Array:
        """The largest |AᵢⱼAⱼᵢ/Aⱼⱼ| of each row in the flagged columns. The pattern is symmetric."""
        diagonal = np.abs(self.diagonal) * through
        flipped = self.mat.transpose(PETSc.Mat())
        starts, columns, values = self.mat.getValuesCSR()
        products = np.abs(values * flipped.getValuesCSR()[2])
        flipped.destroy()
        matrix = Matrix._from_csr(self.context, self.shape[1], starts, columns, products)
        terms = matrix.largest_terms(1 / np.where(diagonal > 0, diagonal, np.inf))
        matrix.release()
        return terms

    def _by_row(self, operation: np.ufunc, weights: Array) -> Array:
        scaled = Matrix(self.context, self.mat.copy())
        scaled.lend(scaled.mat.diagonalScale, np.ones(self.shape[0]), weights)
        starts, _, values = scaled.mat.getValuesCSR()
        scaled.release()
        terms = operation.reduceat(np.append(np.abs(values), 0.0), starts)[:-1]
        return np.where(np.diff(starts) > 0, terms, 0.0)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns that this rank owns."""
        return self.mat.getLocalSize()
