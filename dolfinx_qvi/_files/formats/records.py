"""Finds the words of a text, and records that state their own lengths, without a loop over them."""

from collections.abc import Callable

import numpy as np

from dolfinx_qvi._runtime.parallel import Array

_WINDOW = 2**18  # Places that are tried at once as the start of a record. They fit into the cache.


def word_ends(text: bytes) -> Array:
    """The place after each word."""
    letters = np.frombuffer(text + b" ", np.uint8) > ord(" ")
    return np.flatnonzero(letters[:-1] & ~letters[1:]) + 1


def values_at(data: bytes, kind: str, places: Array) -> Array:
    """The binary numbers that begin at these bytes. A place beyond the data gives any number."""
    data = data.ljust(size := np.dtype(kind).itemsize)
    everywhere: Array = np.ndarray(len(data) - size + 1, kind, data, strides=(1,))
    return everywhere[np.clip(places, 0, len(everywhere) - 1)]


def bounds(end_of: Callable[[Array], Array], count: int, start: int, stop: int) -> Array | None:
    """Where each of so many records begins and the last ends, unless that is beyond ``stop``.

    Args:
        end_of: For each of some places, where a record would end that began there.
        count: The number of records.
        start: The place of the first.
        stop: The end of the data.
    """
    found = [np.array([start])]
    while count:
        if start + count > stop:
            return None
        width = int(end_of(np.array([start]))[0]) - start
        if not 0 < width <= stop - start:
            return None
        span = min(count * width, max(width, _WINDOW), stop - start)
        ends = start + width * np.arange(1, span // width + 1)
        if (end_of(ends - width) != ends).any():
            ends = _chain(end_of(np.arange(start, start + span)) - start)[:count] + start
        found.append(ends)
        start, count = int(ends[-1]), count - len(ends)
    return np.concatenate(found) if start <= stop else None


def _chain(ends: Array) -> Array:
    """The ends of the records that follow each other from place 0, until one leaves the array."""
    from scipy.sparse import csgraph, csr_matrix

    size, places = len(ends), np.arange(len(ends))
    following = np.where((places < ends) & (ends < size), ends, places)
    graph = csr_matrix((np.ones(size), following, np.arange(size + 1)), (size, size))
    starts = csgraph.breadth_first_order(graph, 0, return_predecessors=False)
    return ends[starts[ends[starts] > starts]]


def by_length(starts: Array, lengths: Array, step: int = 1) -> list[tuple[Array, Array]]:
    """For each length in the order of its first list: which lists have it, and their places."""
    order = np.argsort(lengths, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1) if len(order) else []
    groups.sort(key=lambda rows: rows[0])
    return [(rows, starts[rows, None] + step * np.arange(int(lengths[rows[0]]))) for rows in groups]
