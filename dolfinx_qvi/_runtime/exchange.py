"""Rows of data that travel between ranks. No rank ever sees all of them."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._runtime.parallel import Array, mix, offset


class Route:
    """Takes row i of any array to ``ranks[i]``, and an answer to it back. Collective."""

    def __init__(self, comm: MPI.Comm, ranks: Array) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._out = np.bincount(ranks, minlength=comm.size)
        self._in = np.empty_like(self._out)
        comm.Alltoall(self._out, self._in)

    @classmethod
    def by_key(cls, comm: MPI.Comm, keys: Array) -> "Route":
        """The route that brings equal 64-bit hashes to the same rank."""
        return cls(comm, (keys % np.uint64(comm.size)).astype(np.intp))

    @property
    def senders(self) -> Array:
        """The rank that each received row comes from."""
        return np.repeat(np.arange(self._comm.size), self._in)

    def send(self, rows: Array) -> Array:
        """The rows that the others send here."""
        return self._exchange(rows[self._order], self._out, self._in)

    def answer(self, rows: Array) -> Array:
        """Given one row for each received, returns one for each sent."""
        answers = self._exchange(np.ascontiguousarray(rows), self._in, self._out)
        answers[self._order] = answers.copy()
        return answers

    def _exchange(self, rows: Array, sent: Array, expected: Array) -> Array:
        width = math.prod(rows.shape[1:])
        received = np.empty((expected.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, width * sent], [received, width * expected])
        return received


def fetch(comm: MPI.Comm, rows: Array, numbers: Array) -> Array:
    """Some rows of an array that is split over the ranks, by their global numbers. Collective."""
    ends = np.cumsum(comm.allgather(len(rows)))
    route = Route(comm, np.searchsorted(ends, numbers, side="right"))
    return route.answer(rows[route.send(numbers) - offset(comm, len(rows))])


def take(comm: MPI.Comm, rows: Array, numbers: Array) -> Array:
    """The same, and quicker where most of those rows are this rank's own."""
    if comm.size == 1:
        return rows.take(numbers, axis=0)
    local = numbers - offset(comm, len(rows))
    away = np.flatnonzero((local < 0) | (local >= len(rows)))
    local[away] = len(rows) + np.arange(len(away))
    return np.concatenate([rows, fetch(comm, rows, numbers[away])]).take(local, axis=0)


def meet(comm: MPI.Comm, names: Array, gifts: Array) -> tuple[Array, Array, Array]:
    """Swap gifts with the other ranks that have the same name. Collective.

    Args:
        comm: The ranks.
        names: Rows of integers.
        gifts: One row for each name.

    Returns:
        For each gift that arrives: the index of its name here, its sender, and the gift.
    """
    there = Route.by_key(comm, mix(names.astype(np.uint64)).sum(axis=1, dtype=np.uint64))
    places, names, gifts = map(there.send, (np.arange(len(names)), names, gifts))
    senders = there.senders
    taker, giver = _equal_pairs(names)
    apart = senders[taker] != senders[giver]
    taker, giver = taker[apart], giver[apart]
    back = Route(comm, senders[taker])
    return back.send(places[taker]), back.send(senders[giver]), back.send(gifts[giver])


def _equal_pairs(rows: Array) -> Array:
    """The indices of all ordered pairs of equal rows."""
    order = np.lexsort(rows.T)
    rows, pairs = rows[order], [np.empty((2, 0), np.intp)]
    for gap in range(1, len(rows)):  # Ends with the size of the largest group.
        first = np.flatnonzero((rows[:-gap] == rows[gap:]).all(axis=1))
        if not len(first):
            break
        pairs += [order[[first, first + gap]], order[[first + gap, first]]]
    return np.hstack(pairs)
