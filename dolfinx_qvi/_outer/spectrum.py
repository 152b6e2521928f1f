"""The spectral radius of a linear map, by Arnoldi's method."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._runtime.parallel import Array, dot, length, seeded

_STEPS = 30  # Each keeps a vector, and G_H is compact, so its eigenvalues thin out fast.
_RTOL = 1e-5  # One digit more than is promised.


def spectral_radius(comm: MPI.Comm, apply: Callable[[Array], Array], size: int) -> float:
    """An estimate, good to about four digits if the largest eigenvalues stand apart."""
    vector = apply(0.5 + seeded(comm).random(size))
    basis: list[Array] = []
    hessenberg, norm, radius = np.zeros((_STEPS + 1, _STEPS)), length(comm, vector), 0.0
    for k in range(_STEPS if norm else 0):
        basis.append(vector / norm)
        vector = apply(basis[k])
        for i, other in enumerate(basis):
            hessenberg[i, k] = dot(comm, other, vector)
            vector = vector - hessenberg[i, k] * other
        hessenberg[k + 1, k] = norm = length(comm, vector)
        values, vectors = np.linalg.eig(hessenberg[: k + 1, : k + 1])
        top = np.abs(values).argmax()
        radius, error = comm.bcast((float(abs(values[top])), norm * abs(vectors[k, top])))
        if error <= _RTOL * radius:
            break
    return radius
