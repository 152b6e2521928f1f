"""Rigid motions that no Dirichlet condition holds, and that make the Jacobian singular."""

from collections.abc import Iterable
from copy import copy

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._constraints.law import Springs
from dolfinx_qvi._petsc.block_diagonal import Blocks, Projector
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import Array, count, largest, length
from dolfinx_qvi._runtime.precision import ROUNDING

STILL = 1e-9
"""A node that a motion moves by this share of the most is moved only by the mesh's rounding."""

_UNRESISTED = 1e-13  # Forces this small beside the diagonal are rounding, on bad cells too.
# Turning a stressed body turns its residual too. Once that is this small, so is the stiffness.
_NEAR_BALANCE = 1e-8
# Springs against a turning slip that have this share of their stiffness along a motion see it
# parallel to the slip. A Newton step along it would have no digit left.
_ALIGNED = 1e-8
_BALANCED = 1e-9  # A load whose resultant is this share of it was meant to have none.


def along(comm: MPI.Comm, motions: Array, x: Array) -> Array:
    """The combination of the motions in these columns that is nearest to x."""
    if not motions.shape[1]:
        return np.zeros(len(x))
    gram, moments = (comm.allreduce(motions.T @ other) for other in (motions, x))
    return motions @ np.linalg.lstsq(gram, moments)[0]


class Floating:
    """The combinations of some motions that leave the ``fixed`` rows where they are.

    The motions come field by field, since a sum over fields would mix their units.

    Attributes:
        unresisted: The force, beside the diagonal, below which a motion meets no stiffness.
        undeformed: For those of a deformed body, which are only nearly free, the others.
    """

    def __init__(self, comm: MPI.Comm, motions: Iterable[Iterable[Array]], fixed: Array) -> None:
        self._comm, self._size, self.unresisted = comm, len(fixed), _UNRESISTED
        self.undeformed: Floating | None = None
        self._by_field = [self._within(self._joined(own), Projector(~fixed)) for own in motions]

    def __bool__(self) -> bool:
        return any(motions.shape[1] for motions in self._by_field)

    def or_deformed(self, deformed: "Floating", matrix: Matrix) -> "Floating":
        """Those of the deformed body instead, if more of them are free, as at finite strain."""
        nearly, free = copy(self), Projector(np.ones(self._size, bool))
        nearly.unresisted = deformed.unresisted = _NEAR_BALANCE
        own, loosely, turned = (f.unheld(matrix, free).shape[1] for f in (self, nearly, deformed))
        deformed.undeformed = self
        return deformed if own == loosely < turned else self

    def unheld(self, matrix: Matrix, free: Projector, springs: Springs | None = None) -> Array:
        """As columns, those that go only in ``free`` directions, and meet no stiffness."""
        if springs is not None:
            free = springs.loose.holding(~free.rows)
        sorted_out = [self._sorted(matrix, self._within(own, free)) for own in self._by_field]
        loose, resisted = zip(*sorted_out, strict=True)
        if sum(bool(motions.shape[1]) for motions in resisted) > 1:  # They may be free together.
            loose += self._sorted(matrix, self._joined(resisted))[:1]
        return self._joined(loose) if free.springs is None else self._unsprung(loose, free.springs)

    def _unsprung(self, by_field: Iterable[Array], springs: Blocks) -> Array:
        """The combinations that these hardly resist."""
        if not (motions := self._joined(by_field)).shape[1]:
            return motions
        there, sizes = motions[springs.rows], np.einsum("kii->k", springs.values)
        work = self._comm.allreduce(np.einsum("kia,kij,kjb->ab", there, springs.values, there))
        most = self._comm.allreduce(np.einsum("kia,k,kib->ab", there, sizes, there))
        values, axes = self._comm.bcast(np.linalg.eigh(work))
        return motions @ axes[:, values <= _ALIGNED * np.einsum("ai,ab,bi->i", axes, most, axes)]

    def _sorted(self, matrix: Matrix, motions: Array) -> tuple[Array, Array]:
        """The combinations that meet no stiffness, and the others."""
        if not motions.shape[1]:
            return motions, motions
        scale = np.where(matrix.stiffness > 0, matrix.stiffness, matrix.extremes[1] or 1.0)
        if len(self._by_field) > 1:
            # The diagonal of another field's row says nothing of the terms that cancel there.
            terms = matrix.largest_terms(np.abs(motions).max(axis=1, initial=0.0))
            scale = np.where(terms > 0, terms, scale)
        forces = np.column_stack([matrix @ np.ascontiguousarray(z) for z in motions.T])
        axes = self._axes(forces := forces / scale[:, None])
        resisted = [count(self._comm, np.abs(forces @ axis) > self.unresisted) for axis in axes]
        return motions @ axes[np.equal(resisted, 0)].T, motions @ axes[np.greater(resisted, 0)].T

    def _joined(self, columns: Iterable[Array]) -> Array:
        return np.column_stack([np.empty((self._size, 0)), *columns])

    def load(self, motions: Array, matrix: Matrix, x: Array, r: Array) -> Array | None:
        """The motion that the residual at x drives, or ``None`` if it is in balance along all."""
        comm = self._comm
        resultant, gram = (comm.allreduce(motions.T @ other) for other in (r, motions))
        weights = -np.linalg.solve(gram, resultant)
        noise = _BALANCED * length(comm, r) + ROUNDING * largest(comm, np.abs(matrix.diagonal * x))
        return motions @ weights if abs(weights @ resultant) > noise**2 else None

    def pinned(
        self, matrix: Matrix, free: Projector, x: Array, r: Array, springs: Springs | None = None
    ) -> Projector:
        """The free directions, less one for each motion that nothing holds or drives.

        Any amount of such a motion gives a solution. Holding a coefficient picks one.
        """
        if not self:
            return free
        motions = self.unheld(matrix, free, springs)
        if not motions.shape[1] or self.load(motions, matrix, x, r) is not None:
            return free
        return self.pin(motions, free)

    def pin(self, motions: Array, free: Projector) -> Projector:
        """The free directions, less one for each of these motions."""
        for _ in range(motions.shape[1]):
            reach, pin = np.abs(motions[:, 0]), np.zeros(self._size, bool)
            if self._comm.rank == np.argmax(self._comm.allgather(reach.max(initial=0))):
                pin[reach.argmax()] = True
            free = free.holding(pin)
            if not (motions := self._within(motions, free)).shape[1]:
                break
        return free

    def _within(self, motions: Array, free: Projector) -> Array:
        """The combinations that go only in free directions."""
        if not motions.shape[1] or not count(self._comm, rows := ~free.diagonal):
            return motions
        there = (free.complement @ motions if free.blocks else motions)[rows]
        axes = self._axes(there)
        still = [not count(self._comm, np.abs(there @ axis) > STILL) for axis in axes]
        return free @ (motions @ axes[still].T)

    def _axes(self, tall: Array) -> Array:
        """The right singular vectors of a matrix whose rows are spread over the ranks."""
        width = tall.shape[1]
        if width == 1:
            return np.ones((1, 1))
        own = np.linalg.qr(np.vstack([tall, np.zeros((width, width))]), mode="r")
        return self._comm.bcast(np.linalg.svd(np.vstack(self._comm.allgather(own)))[2])
