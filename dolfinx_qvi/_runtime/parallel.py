"""Reductions over ranks, and how ranks share their cores."""

import math
import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import threadpoolctl

Array = npt.NDArray[Any]
"""The entries of a distributed vector that this rank owns."""


def reduced(comm: MPI.Comm, value: float, op: MPI.Op = MPI.SUM) -> float:
    """The sum over the ranks, or the like.

    The first ``allreduce`` on a communicator duplicates it. If that one came in a user's callback,
    Open MPI would match it with the call by which another rank shares its error.
    """
    return float(value) if comm.size == 1 else comm.allreduce(float(value), op)


def dot(comm: MPI.Comm, a: Array, b: Array) -> float:
    """The Euclidean inner product. Not by BLAS, whose threads would spin between the calls."""
    return reduced(comm, np.einsum("i,i", a, b))


def length(comm: MPI.Comm, a: Array) -> float:
    """The Euclidean norm."""
    return dot(comm, a, a) ** 0.5


def count(comm: MPI.Comm, flags: npt.ArrayLike) -> int:
    """The number of true entries."""
    return int(reduced(comm, float(np.count_nonzero(flags))))


def largest(comm: MPI.Comm, a: Array, default: float = 0.0) -> float:
    """The largest of the entries and ``default``."""
    return reduced(comm, a.max(initial=default), MPI.MAX)


def smallest(comm: MPI.Comm, a: Array, default: float = math.inf) -> float:
    """The smallest of the entries and ``default``."""
    return reduced(comm, a.min(initial=default), MPI.MIN)


def offset(comm: MPI.Comm, size: int) -> int:
    """The sum of ``size`` over the lower ranks."""
    return MPI.Intracomm(comm).exscan(size) or 0


def seeded(comm: MPI.Comm) -> np.random.Generator:
    """Random numbers that differ between ranks but not between runs."""
    return np.random.default_rng(comm.rank)


def mix(words: Array) -> Array:
    """Scramble 64-bit words, with the finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


@cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread_per_rank(comm: MPI.Comm) -> AbstractContextManager[Any]:
    """Keep BLAS from starting threads on cores that other ranks use, unless the user asked."""
    chosen = any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL"))
    if chosen or max(comm.size, MPI.COMM_WORLD.size) == 1:
        return nullcontext()
    return _thread_pools().limit(limits=1)
