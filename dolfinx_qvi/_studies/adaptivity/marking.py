"""Chooses the cells to refine. Only a histogram of their shares is summed over the ranks."""

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._runtime.parallel import Array, largest

_BINS_AN_OCTAVE = 16  # Shares within 4% of each other are marked together.
_BINS = 64 * _BINS_AN_OCTAVE  # What is smaller still is rounding.


class Ranking:
    """The owned cells, in the order of their shares in the square of the error. Collective.

    Cells with equal shares are marked alike, so neither symmetry nor the partition is disturbed.
    """

    def __init__(self, comm: MPI.Comm, squares: Array) -> None:
        top = largest(comm, squares)
        relative = squares / top if 0 < top < np.inf else np.ones(len(squares))
        with np.errstate(divide="ignore"):
            # The shift keeps shares that are equal but for rounding off the border of a bin.
            places = np.minimum(-_BINS_AN_OCTAVE * np.log2(relative) + 0.5, _BINS - 1)
        self._bins = places.astype(np.intp)
        sums = np.array([np.bincount(self._bins, w, _BINS) for w in (None, relative)], float)
        comm.Allreduce(MPI.IN_PLACE, sums)
        self._counts, self._shares = sums.cumsum(axis=1)
        self._shares /= self._shares[-1]

    def fewest_with(self, share: float) -> int:
        """How many cells it takes, on all ranks, to hold this share."""
        return int(self._counts[min(int(np.searchsorted(self._shares, share)), _BINS - 1)])

    def first(self, most: int) -> tuple[Array, float]:
        """Flags for at most so many cells with the largest shares, and what they hold together."""
        end = int(np.searchsorted(self._counts, most, side="right"))
        return self._bins < end, float(self._shares[end - 1]) if end else 0.0
