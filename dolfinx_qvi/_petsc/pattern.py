"""One sparsity pattern for many matrices, and the place in it of each entry of each cell."""

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.storage import Csr
from dolfinx_qvi._runtime.exchange import Route
from dolfinx_qvi._runtime.parallel import Array, count

PATTERN = "qvi_pattern"
"""An attribute that is equal only for matrices which have the same pattern."""

_NO_PLACE = 255  # As in common.h.


class Pattern:
    """That of a square matrix which is a sum over cells. PETSc's own duplicates would each copy it.

    Args:
        context: The solver's context.
        native: The compiled loops.
        nodes: The local nodes of each cell that this rank owns. The owned nodes come first.
        size: The number of owned nodes.
        ghosts: The global numbers of the other nodes.
        block: The rows of each node.

    Attributes:
        nodes: As given.
        block: As given.
        entries: The number of entries in the matrix of a cell.
        places: For each cell, the place of each of its blocks within its row.
        aside: The cells that have none, because they touch another rank or a very long row.
    """

    def __init__(
        self, context: Context, native: Routines, nodes: Array, size: int, ghosts: Array, block: int
    ) -> None:
        self._context, self.nodes, self._size, self._ghosts = context, nodes, size, ghosts
        self._native = native
        self.block, self.entries = block, (block * nodes.shape[1]) ** 2
        self._ends = np.cumsum(context.comm.allgather(size))
        self._first = self._ends[context.comm.rank] - size
        self._local, places = self._connect(self._with_other_ranks_cells())
        self.places = places[: len(nodes)]
        self.aside = np.flatnonzero(self.places[:, 0] == _NO_PLACE).astype(np.int32)
        self._place_what_is_aside()
        self._name = object()

    def zeros(self) -> PETSc.Mat:
        """A new matrix."""
        local = *self._local, np.zeros(len(self._local[1]))
        # PETSc renumbers the remote columns in place.
        remote = *map(np.copy, self._remote), np.zeros(len(self._remote[1]))
        comm, sizes = self._context.comm, [(self.block * self._size, PETSc.DETERMINE)] * 2
        mat = PETSc.Mat().createAIJWithArrays(
            sizes, (local, remote) if comm.size > 1 else local, comm=comm
        )
        mat.setBlockSize(self.block)
        mat.setAttr(PATTERN, self._name)
        return mat

    def add_aside(self, csr: Csr, tensors: Array) -> None:
        """Add the matrices of the cells in ``aside``. Collective."""
        entries = self._route.send(tensors.ravel())
        np.add.at(csr.own.values, self._own_positions, entries[self._is_own])
        np.add.at(csr.border.values, self._border_positions, entries[~self._is_own])

    def _numbers(self, nodes: Array) -> Array:
        numbers, foreign = nodes + np.int64(self._first), nodes >= self._size
        numbers[foreign] = self._ghosts[nodes[foreign] - self._size]
        return numbers

    def _owners(self, numbers: Array) -> Array:
        return np.searchsorted(self._ends, numbers, side="right")

    def _with_other_ranks_cells(self) -> Array:
        """Another rank's cell may be all that joins two of this rank's nodes."""
        if self._context.comm.size == 1:
            return self.nodes
        cell, corner = np.divmod(np.flatnonzero(self.nodes >= self._size), self.nodes.shape[1])
        numbers = self._numbers(self.nodes[cell])
        route = Route(self._context.comm, self._owners(numbers[np.arange(len(cell)), corner]))
        local = route.send(numbers) - self._first
        local[(local < 0) | (local > self._size)] = self._size
        return np.concatenate([self.nodes, local.astype(np.int32)])

    def _connect(self, nodes: Array) -> tuple[tuple[Array, Array], Array]:
        """The compressed rows of the block that joins owned nodes, and the places in it."""
        native, size, (cells, width) = self._native, self._size, nodes.shape
        around = np.zeros(size + 2, np.int64), np.empty(nodes.size, np.int32)
        native.cells_by_node(nodes, cells, width, size, *around)
        marks, starts = np.full(size, -1, PETSc.IntType), np.empty(size + 1, PETSc.IntType)
        columns = np.empty(nodes.size * width, PETSc.IntType)  # Only what is written takes memory.
        places = np.full((cells, width**2), _NO_PLACE, np.uint8)
        native.find_places(nodes, width, size, *around, marks, starts, columns, places)
        native.mark_unplaced(cells, width**2, places)
        columns.resize(starts[-1], refcheck=False)
        return self._unrolled(starts, columns), places

    def _unrolled(self, starts: Array, columns: Array) -> tuple[Array, Array]:
        block = self.block
        if block == 1:
            return starts, columns
        if count(self._context.comm, block**2 * len(columns) > np.iinfo(PETSc.IntType).max):
            raise ValueError("a rank's matrix is too large for PETSc's indices: use more ranks")
        unrolled = np.empty(block**2 * len(columns), PETSc.IntType)
        self._native.unroll_blocks(starts, columns, self._size, block, unrolled)
        lengths = block * np.diff(starts).repeat(block)
        return np.append(0, lengths.cumsum()).astype(PETSc.IntType), unrolled

    def _place_what_is_aside(self) -> None:
        """Find the way of each of those cells' entries to its row, and the remote columns."""
        block, width = self.block, self.block * self.nodes.shape[1]
        nodes, first = self._numbers(self.nodes[self.aside]), block * self._first
        numbers = (block * nodes[:, :, None] + np.arange(block)).reshape(len(nodes), width)
        rows, columns = np.repeat(numbers, width), np.tile(numbers, width).ravel()
        self._route = Route(self._context.comm, self._owners(rows // block))
        rows, columns = self._route.send(rows) - first, self._route.send(columns)
        self._is_own = own = self._owners(columns // block) == self._context.comm.rank
        self._own_positions = np.empty(np.count_nonzero(own), np.int64)
        self._native.find_entries(
            *self._local,
            len(self._own_positions),
            rows[own],
            columns[own] - first,
            self._own_positions,
        )
        total = max(block * self._ends[-1], 1)
        keys, self._border_positions = np.unique(
            rows[~own] * total + columns[~own], return_inverse=True
        )
        starts = np.append(0, np.bincount(keys // total, minlength=block * self._size).cumsum())
        self._remote = starts.astype(PETSc.IntType), (keys % total).astype(PETSc.IntType)
