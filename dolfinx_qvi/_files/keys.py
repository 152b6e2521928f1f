"""Names for coefficients that do not depend on the partition, and looking values up by them."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.spaces import bounding_box, cell_dofs, components, owned, owned_cells
from dolfinx_qvi._runtime.parallel import Array, mix

_HALF = np.uint64(32)


def digest(comm: MPI.Comm, words: Array) -> str:
    """A checksum that ignores the order of the words and their ranks."""
    return f"{comm.allreduce(int(mix(words).sum(dtype=np.uint64))) % 2**64:016x}"


def coefficient_keys(f: fem.Function) -> Array:
    """A hash of each owned coefficient's position, component and cells, in a Lagrange space.

    DOLFINx's input indices would do for a given mesh, but not for a refined one.
    """
    V = f.function_space
    linear = basix.create_element(basix.ElementFamily.P, V.mesh.basix_cell(), 1)
    cells = owned_cells(V.mesh)
    vertices = _vertex_keys(V.mesh)[V.mesh.geometry.dofmaps[0][cells, : linear.dim]]
    halves = [f.copy(), f.copy()]
    for half in halves:
        half.x.array[:] = 0.0
    for number, part in enumerate(components(V)):
        weights = linear.tabulate(0, part.element.basix_element.points)[0, :, :, 0]
        odd = (2 * np.rint(weights.T * 2**20) + 1).astype(np.uint64)
        words = mix(vertices @ odd + np.uint64(number)).ravel()
        dofs = cell_dofs(part)[cells].ravel()
        # Sums of 32-bit halves are exact in floating point, in any order.
        for half, bits in zip(halves, (words >> _HALF, words.astype(np.uint32)), strict=True):
            half.x.array[:] += np.bincount(dofs, bits.astype(float), len(half.x.array))
    for half in halves:
        half.x.scatter_reverse(la.InsertMode.add)
    high, low = (owned(half).astype(np.uint64) for half in halves)
    return (high << _HALF) + low


def _vertex_keys(mesh: Mesh) -> Array:
    low, high = bounding_box(mesh)
    # The offset keeps round coordinates away from the points where rounding could go either way.
    grid = np.floor((mesh.geometry.x - low) / (high - low).max() * 2.0**32 + 0.381966)
    keys = np.zeros(len(grid), np.uint64)
    for column in grid.astype(np.uint64).T:
        keys = mix(keys + column + np.uint64(1))
    return keys


def look_up(comm: MPI.Comm, keys: Array, values: Array, wanted: Array) -> Array:
    """The values of the wanted keys, which some rank must hold. No rank sees all of them."""
    holders, askers = _Route(comm, keys), _Route(comm, wanted)
    keys, values, asked = holders.send(keys), holders.send(values), askers.send(wanted)
    order = np.argsort(keys)
    return askers.answer(values[order[np.searchsorted(keys, asked, sorter=order)]])


class _Route:
    """Takes an entry to the rank that its key names, and an answer back."""

    def __init__(self, comm: MPI.Comm, keys: Array) -> None:
        ranks = (keys % np.uint64(comm.size)).astype(int)
        self._comm, self._order = comm, np.argsort(ranks)
        self._out = np.bincount(ranks, minlength=comm.size)
        self._in = np.array(comm.alltoall(self._out.tolist()))

    def send(self, entries: Array) -> Array:
        received = np.empty(self._in.sum(), entries.dtype)
        self._comm.Alltoallv([entries[self._order], self._out], [received, self._in])
        return received

    def answer(self, entries: Array) -> Array:
        received = np.empty(self._out.sum(), entries.dtype)
        self._comm.Alltoallv([entries, self._in], [received, self._out])
        received[self._order] = received.copy()
        return received
