"""The outermost eigenvalues of a linear map, by Arnoldi's method."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._runtime.parallel import Array, dot, length, seeded
from dolfinx_qvi._runtime.precision import VANISHED

_STEPS = 30  # Each keeps a vector, and the maps are compact, so their eigenvalues thin out fast.
_RTOL = 1e-5  # One digit more than is promised.


class Ritz(NamedTuple):
    """Estimates of eigenvalues with their residuals, the largest first. All ranks have the same."""

    values: Array
    errors: Array


def arnoldi(comm: MPI.Comm, apply: Callable[[Array], Array], size: int) -> Iterator[Ritz]:
    """Those after each step. There are none for a map that is zero."""
    vector = apply(0.5 + seeded(comm).random(size))
    basis: list[Array] = []
    hessenberg, norm = np.zeros((_STEPS + 1, _STEPS)), length(comm, vector)
    for k in range(_STEPS if norm else 0):
        basis.append(vector / norm)
        vector = apply(basis[k])
        for i, other in [*enumerate(basis)] * 2:  # Once is too little beside a huge eigenvalue.
            share = dot(comm, other, vector)
            hessenberg[i, k], vector = hessenberg[i, k] + share, vector - share * other
        hessenberg[k + 1, k] = norm = length(comm, vector)
        values, vectors = np.linalg.eig(hessenberg[: k + 1, : k + 1])
        order = np.argsort(-np.abs(values))
        yield comm.bcast(Ritz(values[order], norm * np.abs(vectors[k, order])))
        if norm <= VANISHED * np.abs(hessenberg[:, k]).max():
            return


def spectral_radius(comm: MPI.Comm, apply: Callable[[Array], Array], size: int) -> float:
    """An estimate, good to about four digits if the largest eigenvalues stand apart."""
    radius = 0.0
    for values, errors in arnoldi(comm, apply, size):
        if errors[0] <= _RTOL * (radius := float(abs(values[0]))):
            break
    return radius
