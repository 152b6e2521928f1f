"""The product LKQ for block diagonal L and Q, which has the pattern of K."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._native.routines import Rows
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal
from dolfinx_qvi._petsc.border import Border, border_of
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import Local
from dolfinx_qvi._petsc.storage import Csr
from dolfinx_qvi._runtime.parallel import Array, largest, offset


def write_product(
    L: BlockDiagonal, K: Matrix, Q: BlockDiagonal, target: Csr, wanted: Array
) -> None:
    """Write the ``wanted`` rows of the target's own block, and all of its border. Collective."""
    own, size = K.csr.own, len(wanted)
    if native := K.context.native:
        marks, reached = np.zeros(size, PETSc.IntType), np.empty(size + 1, PETSc.IntType)
        factors = _rows(L.csr), own, _rows(Q.csr)
        sums = np.zeros(size), np.zeros(size)
        native.product_values(
            *factors, size, wanted, None, marks, reached, *sums, L.csr.data, target.own
        )
    else:
        rows = np.arange(size).repeat(np.diff(own.starts))
        whole = Local.from_entries((size, size), [(rows, own.columns, own.values)]).csr
        chosen = wanted[rows]
        product = L.csr @ whole @ Q.csr
        target.own.values[chosen] = _sampled(product, rows[chosen], own.columns[chosen])
    if border := border_of(K.mat):
        product = L.csr @ _times_the_ghosts(K, border, Q)
        target.border.values[:] = _sampled(product, border.rows, K.csr.border.columns)


def _times_the_ghosts(K: Matrix, border: Border, Q: BlockDiagonal) -> Any:
    """K's border times the other ranks' rows of Q, which they send entry by entry."""
    comm, (starts, columns, values) = K.context.comm, _rows(Q.csr)
    lengths, first = np.diff(starts), offset(comm, len(Q.diagonal))
    entries = [(border.rows[:0], border.rows[:0], border.values[:0])]
    for k in range(int(largest(comm, lengths))):
        numbers, factors, has = np.zeros(len(lengths)), np.zeros(len(lengths)), lengths > k
        numbers[has], factors[has] = columns[starts[:-1][has] + k], values[starts[:-1][has] + k]
        ghosts = np.searchsorted(K.csr.ghosts, border.across(numbers + first))
        entries.append((border.rows, ghosts, border.values * border.across(factors)))
    return Local.from_entries((len(lengths), len(K.csr.ghosts)), entries).csr


def _rows(csr: Any) -> Rows:
    csr.sort_indices()
    starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (csr.indptr, csr.indices))
    return Rows(starts, columns, csr.data)


def _sampled(product: Any, rows: Array, columns: Array) -> Array:
    return np.ravel(product.tocsr()[rows, columns]) if len(rows) else np.empty(0)
