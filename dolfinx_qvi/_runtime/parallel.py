"""Reductions over ranks, and errors that reach all of them."""

import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import threadpoolctl

Array = npt.NDArray[Any]
"""The entries of a distributed vector that this rank owns."""

_PATIENCE_SECONDS = 10.0  # After an error: long beside a collective call, short beside a job.


def dot(comm: MPI.Comm, a: Array, b: Array) -> float:
    """The Euclidean inner product. Not by BLAS, whose threads would spin between the calls."""
    return comm.allreduce(float(np.einsum("i,i", a, b)))


def length(comm: MPI.Comm, a: Array) -> float:
    """The Euclidean norm."""
    return dot(comm, a, a) ** 0.5


def count(comm: MPI.Comm, flags: npt.ArrayLike) -> int:
    """The number of true entries."""
    return comm.allreduce(int(np.count_nonzero(flags)))


def largest(comm: MPI.Comm, a: Array, default: float = 0.0) -> float:
    """The largest of the entries and ``default``."""
    return comm.allreduce(float(a.max(initial=default)), op=MPI.MAX)


def smallest(comm: MPI.Comm, a: Array, default: float = math.inf) -> float:
    """The smallest of the entries and ``default``."""
    return comm.allreduce(float(a.min(initial=default)), op=MPI.MIN)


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


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank whatever the block raises on any.

    If the other ranks never leave the block, because they wait inside it for the rank that
    failed, the job is aborted.
    """
    if comm.size == 1:
        yield
        return
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    culprit = np.array([comm.size if error is None else comm.rank], dtype="i")
    # Non-blocking, so that it cannot be matched with a collective call inside the block.
    request = comm.Iallreduce(MPI.IN_PLACE, culprit, op=MPI.MIN)
    if error is None:
        request.Wait()
    else:
        _wait_or_abort(request, error)
    if culprit[0] < comm.size:
        shared = comm.bcast(_portable(error), root=int(culprit[0]))
        raise error if error is not None else shared


def _wait_or_abort(request: MPI.Request, error: Exception) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            print(
                f"dolfinx_qvi: rank {MPI.COMM_WORLD.rank} failed while others wait for it. "
                "Ending the job.",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(0.5)  # The launcher drops output that it has not yet forwarded.
            MPI.COMM_WORLD.Abort(2)
        time.sleep(1e-3)


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank raised {error!r}")


@cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread_per_rank(comm: MPI.Comm) -> AbstractContextManager[Any]:
    """Keep BLAS from starting threads on cores that other ranks use, unless the user asked."""
    chosen = any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL"))
    if chosen or max(comm.size, MPI.COMM_WORLD.size) == 1:
        return nullcontext()
    return _thread_pools().limit(limits=1)
