"""Shares points out evenly among the ranks, by recursive coordinate bisection.

A graph partitioner finds shorter cuts, but takes several times as long as a solve to do so.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._runtime.parallel import Array

_TILT = 1e-4 * np.sqrt([2, 3, 5])  # Of each cut, so that it can split a row of a regular grid.
_EVEN = 0.002  # A cut that misses its share by this much is good enough.
_HALVINGS = 60  # By then an interval has shrunk to rounding.


def balanced_ranks(comm: MPI.Comm, points: Array) -> Array:
    """The rank for each point, so that all get about as many, in compact groups. Collective."""
    first = np.zeros(len(points), np.intp)  # The lowest rank of the group that each is in.
    width = np.zeros(comm.size, np.intp)  # The ranks in each group, by its lowest.
    width[0] = comm.size
    while len(groups := np.flatnonzero(width > 1)):
        lower = width // 2
        low, high = _extents(comm, first, points)
        normals = np.eye(3)[(high - low).argmax(axis=1)] + _TILT
        heights = np.einsum("ij,ij->i", points - low[first], normals[first])
        tops = ((high - low) * normals).sum(axis=1)
        cuts = _quantiles(comm, first, heights, tops, lower / np.maximum(width, 1))
        first += lower[first] * (heights > cuts[first])
        width[groups + lower[groups]] = width[groups] - lower[groups]
        width[groups] = lower[groups]
    return first


def _extents(comm: MPI.Comm, group: Array, points: Array) -> tuple[Array, Array]:
    """The corners of the box around each group, which are zero for an empty one."""
    highest = np.full((6, comm.size), -np.inf)
    for row, values in zip(highest, (*-points.T, *points.T), strict=True):
        np.maximum.at(row, group, values)
    comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
    highest[np.isinf(highest)] = 0.0
    return -highest[:3].T, highest[3:].T


def _quantiles(comm: MPI.Comm, group: Array, heights: Array, tops: Array, shares: Array) -> Array:
    """For each group, the height below which its share of the points lies."""

    def below(cuts: Array) -> Array:
        counts = np.bincount(group, heights <= cuts[group], comm.size).astype(float)
        comm.Allreduce(MPI.IN_PLACE, counts)
        return counts

    totals, low, high = below(2 * tops), np.zeros(comm.size), tops
    for _ in range(_HALVINGS):
        cuts = (low + high) / 2
        excess = below(cuts) - shares * totals
        done = (np.abs(excess) <= np.maximum(_EVEN * totals, 0.5)) | (shares == 0)
        if done.all():
            break
        low = np.where(done | (excess < 0), cuts, low)
        high = np.where(done | (excess > 0), cuts, high)
    return cuts
