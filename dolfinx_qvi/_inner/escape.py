"""Limit analysis of a free body: whether any forces that its law allows could balance its load.

By Farkas's lemma they cannot if the load drives a rigid motion which none of them opposes. That
owes nothing to the body's stiffness, or to where it touches. The search adds one force after
another, each the one that most opposes what the best combination so far leaves of the load.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._constraints.law import Law
from dolfinx_qvi._inner.floating import STILL
from dolfinx_qvi._runtime.parallel import Array, largest

_FORCES = 100  # Enough to come near the edge of a round cone. After so many, nothing is claimed.
_BORNE = 1e-7  # A load of which only this share is left may be just at its limit.


def escape(comm: MPI.Comm, law: Law, motions: Array, r: Array) -> Array | None:
    """Such a combination of the motions in these columns, if one is found. Collective."""
    from scipy.optimize import nnls  # It is slow to import.

    left = load = -comm.allreduce(motions.T @ r)
    resultants: list[Array] = []
    for _ in range(_FORCES):
        if np.linalg.norm(left) <= _BORNE * np.linalg.norm(load):
            return None
        way = motions @ left
        force = law.opposing(way := way / largest(comm, np.abs(way)))
        power, resultant = max(comm.allgather((force @ way, force @ motions)), key=lambda a: a[0])
        if power <= STILL:
            return way
        resultants.append(resultant)
        cone = np.transpose(resultants)
        left = comm.bcast(load - cone @ nnls(cone, load, maxiter=_FORCES**2)[0])
    return None
