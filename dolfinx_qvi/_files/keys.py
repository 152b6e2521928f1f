"""Names for coefficients that do not depend on the partition, and looking values up by them."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.spaces import (
    bounding_box,
    input_numbers,
    owned,
    owned_cells,
)
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.exchange import Route
from dolfinx_qvi._runtime.parallel import Array, count, mix
from dolfinx_qvi._runtime.precision import EPSILON

_HALF = np.uint64(32)
_FINEST_BITS = 32
_SHIFT = 0.381966  # Keeps round coordinates away from the lines of the grid.
_NOISE = 4 * EPSILON  # How far two computations of a refined vertex differ, beside its size.


@dataclass(frozen=True)
class Naming:
    """How the keys of a file are made: from the squares of a grid that the vertices lie in.

    Attributes:
        box: The lowest and highest coordinates.
        bits: The grid has 2**bits squares along the longest side of the box.
        numbered: Whether the cells' input numbers count too, because cells coincide.
    """

    box: list[list[float]]
    bits: int = _FINEST_BITS
    numbered: bool = False

    @classmethod
    def finest(cls, mesh: Mesh) -> "Naming":
        """That of format version 1. Collective."""
        return cls(np.array(bounding_box(mesh)).tolist())

    @classmethod
    def safe(cls, mesh: Mesh) -> "Naming":
        """One that no rounding of the vertices changes, and that tells all cells apart."""
        naming = cls.finest(mesh)
        place, noise = naming.in_squares(mesh.geometry.x), naming.in_squares(None)
        while naming.bits and count(mesh.comm, _near_a_line(place + _SHIFT, 2 * noise)):
            naming, place, noise = replace(naming, bits=naming.bits - 1), place / 2, noise / 2
        cells = naming.corner_keys(mesh).sum(axis=1, dtype=np.uint64)
        held = np.sort(Route.by_key(mesh.comm, cells).send(cells))
        return replace(naming, numbered=bool(count(mesh.comm, held[1:] == held[:-1])))

    def keys(self, f: fem.Function, attempt: int = 0) -> Array:
        """A hash of each owned coefficient's position, component and cells, or 0 if it has no node.

        Each ``attempt`` but 0 rounds the vertices that lie next to a line of the grid at random.
        """
        V = f.function_space
        linear = basix.create_element(basix.ElementFamily.P, V.mesh.basix_cell(), 1)
        cells, vertices = owned_cells(V.mesh), self.corner_keys(V.mesh, attempt)
        if self.numbered:
            numbers = input_numbers(V.mesh).astype(np.uint64)[:, None] * np.uint64(linear.dim)
            vertices = mix(vertices + numbers + np.arange(linear.dim, dtype=np.uint64))
        halves = [f.copy(), f.copy()]
        for half in halves:
            half.x.array[:] = 0.0
        for number, part in enumerate(components(V)):
            if not part.is_lagrange:
                continue
            weights = linear.tabulate(0, part.points)[0, :, :, 0]
            odd = (2 * np.rint(weights.T * 2**20) + 1).astype(np.uint64)
            words = mix(vertices @ odd + np.uint64(number)).ravel()
            dofs = part.dofs(cells).ravel()
            # Sums of 32-bit halves are exact in floating point, in any order.
            pieces: list[Array] = [words >> _HALF, words.astype(np.uint32)]
            for half, bits in zip(halves, pieces, strict=True):
                half.x.array[:] += np.bincount(dofs, bits.astype(float), len(half.x.array))
        for half in halves:
            half.x.scatter_reverse(la.InsertMode.add)
        high, low = (owned(half).astype(np.uint64) for half in halves)
        return (high << _HALF) + low

    def in_squares(self, x: Array | None) -> Array:
        """The distance of points from the lowest corner or, for ``None``, their rounding error."""
        low, high = np.array(self.box)
        distance = _NOISE * np.abs(self.box).max(axis=0) * (high > low) if x is None else x - low
        return distance / (high - low).max() * 2.0**self.bits

    def corner_keys(self, mesh: Mesh, attempt: int = 0) -> Array:
        """A hash of each vertex of each owned cell."""
        place = self.in_squares(mesh.geometry.x) + _SHIFT
        keys = _hashed(place)
        if attempt:
            draws = mix(mix(keys + np.uint64(attempt))[:, None] + np.arange(3, dtype=np.uint64))
            keys = _hashed(place + self.in_squares(None) * (draws / 2.0**64 - 0.5))
        corners = len(basix.geometry(mesh.basix_cell()))
        return keys[cell_points(mesh.geometry)[owned_cells(mesh), :corners]]


def _near_a_line(place: Array, distance: Array) -> Array:
    return np.abs(place - np.rint(place)) < distance


def _hashed(place: Array) -> Array:
    keys = np.zeros(len(place), np.uint64)
    for column in np.floor(place).astype(np.int64).view(np.uint64).T:
        keys = mix(keys + column + np.uint64(1))
    return keys


def digest(comm: MPI.Comm, words: Array) -> str:
    """A checksum that ignores the order of the words and their ranks."""
    return f"{comm.allreduce(int(mix(words).sum(dtype=np.uint64))) % 2**64:016x}"


class Table:
    """Values by key, spread over the ranks. Collective.

    Attributes:
        ambiguous: Whether any key has two different values.
    """

    def __init__(self, comm: MPI.Comm, keys: Array, values: Array) -> None:
        route = Route.by_key(comm, keys)
        keys, values = route.send(keys), route.send(values)
        order = np.argsort(keys)
        self._comm, self._keys, self._values = comm, keys[order], values[order]
        twins = np.flatnonzero(self._keys[1:] == self._keys[:-1])
        self.ambiguous = bool(count(comm, self._values[twins] != self._values[twins + 1]))

    def look_up(self, wanted: Array) -> tuple[Array, Array]:
        """Whether each key is there, and if so its value."""
        route = Route.by_key(self._comm, wanted)
        asked = route.send(wanted)
        place = np.searchsorted(self._keys, asked)
        found = (place < len(self._keys)) & (np.append(self._keys, np.uint64(0))[place] == asked)
        return route.answer(found), route.answer(np.append(self._values, 0.0)[place])
