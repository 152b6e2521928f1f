"""Sums of products of matrices, applied without being formed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import Array, offset


@dataclass(frozen=True)
class MatrixFree:
    """A linear map known by its action, and by that of its transpose."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]


@dataclass(frozen=True)
class Local:
    """A sparse matrix whose rows and columns all belong to this rank, as SciPy's ``csr``."""

    csr: Any

    @classmethod
    def from_entries(
        cls, shape: tuple[int, int], entries: Iterable[tuple[Array, Array, Array]]
    ) -> "Local":
        """Sum the values at their rows and columns. The three arrays of each set broadcast."""
        from scipy import sparse  # Plain bounds never need it, and it is slow to import.

        found: list[tuple[Array, ...]] = []
        for given in entries:
            rows, columns, values = np.broadcast_arrays(*given)
            own = rows.ravel(), columns.ravel(), values.ravel()
            found.append(own if own[2].all() else tuple(a[own[2] != 0] for a in own))
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        return cls(sparse.csr_array((values, (rows, columns)), shape, dtype=float))

    def assemble(self, context: Context) -> Matrix:
        """The matrix of all ranks. The caller releases it."""
        entries, (rows, columns) = self.csr.tocoo(), self.csr.shape
        i, j = (np.int64(offset(context.comm, size)) for size in (rows, columns))
        return Matrix.from_entries(
            context, (rows, columns), entries.row + i, entries.col + j, entries.data
        )


@dataclass(frozen=True)
class _Transposed:
    matrix: Matrix


# A number or an array stands for a diagonal matrix.
Factor = float | Array | Matrix | Local | MatrixFree | _Transposed


class Operator:
    """A linear map, as a sum of products. With no terms it is zero, and false."""

    def __init__(self, terms: Iterable[tuple[Factor, ...]] = ()) -> None:
        self.terms = tuple(terms)

    @classmethod
    def of(cls, *factors: Factor) -> "Operator":
        """The product of the factors: the identity if there are none."""
        return cls([factors])

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(self.terms + other.terms)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Operator(a + b for a in self.terms for b in other.terms)

    def __rmul__(self, number: float) -> "Operator":
        return self if number == 1 else Operator.of(float(number)) @ self

    def __call__(self, x: Array) -> Array:
        """Apply an operator that is not zero."""
        total = _apply(self.terms[0], x)
        for term in self.terms[1:]:
            total = total + _apply(term, x)
        return total

    def transposed(self) -> "Operator":
        """The transpose."""
        return Operator(tuple(map(_transpose, reversed(term))) for term in self.terms)

    @property
    def has_entries(self) -> bool:
        """Whether :meth:`assemble` can form it."""
        return not any(isinstance(f, MatrixFree) for term in self.terms for f in term)

    def diagonal_terms(self) -> Array | float:
        """The sum of those terms that are diagonal."""
        diagonal = (t for t in self.terms if all(isinstance(f, float | np.ndarray) for f in t))
        return sum(_apply(term, np.ones(())) for term in diagonal)

    def assemble(self, context: Context, rows: int) -> Matrix:
        """Form an operator that is not zero. The caller releases the matrix."""
        total = _assemble(context, self.terms[0], rows)
        for term in self.terms[1:]:
            part = _assemble(context, term, rows)
            total.mat.axpy(1.0, part.mat, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            part.release()
        return total


def _apply(term: tuple[Factor, ...], x: Array) -> Array:
    for factor in reversed(term):
        if isinstance(factor, Matrix):
            x = factor @ x
        elif isinstance(factor, _Transposed):
            x = factor.matrix.transposed_times(x)
        elif isinstance(factor, Local):
            x = factor.csr @ x
        elif isinstance(factor, MatrixFree):
            x = factor.forward(x)
        else:
            x = factor * x
    return x


def _transpose(factor: Factor) -> Factor:
    if isinstance(factor, Matrix):
        return _Transposed(factor)
    if isinstance(factor, _Transposed):
        return factor.matrix
    if isinstance(factor, Local):
        return Local(factor.csr.T)
    if isinstance(factor, MatrixFree):
        return MatrixFree(factor.backward, factor.forward)
    return factor


def _assemble(context: Context, term: tuple[Factor, ...], rows: int) -> Matrix:
    index = np.arange(rows) + offset(context.comm, rows)
    product = Matrix.from_entries(context, (rows, rows), index, index, np.ones(rows))
    for factor in term:
        previous = product
        if isinstance(factor, Matrix):
            product = Matrix(context, previous.mat.matMult(factor.mat))
        elif isinstance(factor, _Transposed):
            flipped = factor.matrix.mat.transpose(PETSc.Mat())
            product = Matrix(context, previous.mat.matMult(flipped))
            flipped.destroy()
        elif isinstance(factor, Local):
            whole = factor.assemble(context)
            product = Matrix(context, previous.mat.matMult(whole.mat))
            whole.release()
        else:
            scale = _apply((factor,), np.ones(product.shape[1]))
            product.lend(product.mat.diagonalScale, np.ones(rows), scale)
            continue
        previous.release()
    return product
