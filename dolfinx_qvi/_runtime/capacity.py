"""Tells whether a problem can fit, before anything is allocated for it."""

import math
import resource
from collections import Counter
from itertools import chain

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._runtime import memory
from dolfinx_qvi._runtime.parallel import reduced

# Below the measured use of even a plain VI, so that nothing that would fit is refused.
_BYTES_PER_NODE = {1: 500, 2: 550, 3: 900}
_ENTRIES_PER_ROW = {1: 3, 2: 7, 3: 14}
_ROWS_PER_NODE = 3  # Of the Newton system, at most.
_RESERVE = 1.3  # Factorisations grow faster than the mesh, and no two levels take the same path.
_USUAL = 2500  # Bytes for each unknown of an adaptive solve in 2D, with a state.
_PETSC_ERR_MEM = 55


def require_capacity(comm: MPI.Comm, nodes: int, dimension: int) -> None:
    """Raise unless the memory and PETSc's indices might suffice for so many nodes. Collective."""
    index = np.iinfo(PETSc.IntType)
    size = f"{nodes:.3g}" if nodes < 1e300 else "over 1e300"
    # Each rank counts its own entries.
    if max(_ROWS_PER_NODE * nodes, _ENTRIES_PER_ROW[dimension] * nodes // comm.size) > index.max:
        raise ValueError(
            f"a mesh of {size} nodes is too large for PETSc's {index.bits}-bit indices on "
            f"{comm.size} ranks, and may be for the memory. Use fewer nodes, or more ranks and a "
            "PETSc with 64-bit indices."
        )
    total = _job_memory(comm)
    if (needed := nodes * _BYTES_PER_NODE[dimension]) > total:
        raise ValueError(
            f"a mesh of {size} nodes is too large for the memory: it needs more than "
            f"{needed / 1e9:.3g} GB, and this job has {total / 1e9:.3g} GB. Use fewer nodes, or "
            "give the job more memory or more machines."
        )


def machine_memory() -> int:
    """The most that this process could have, on its machine and in its container or batch job."""
    return min(pool.limit for pool in memory.pools())


def _job_memory(comm: MPI.Comm) -> int:
    """The most that all ranks could have, whether they share their limits or each has its own."""
    hosts: dict[str, list[list[memory.Pool]]] = {}
    for host, pools in comm.allgather((MPI.Get_processor_name(), memory.pools())):
        hosts.setdefault(host, []).append(pools)
    return sum(map(_within, hosts.values()))


def _within(ranks: list[list[memory.Pool]]) -> int:
    """The same for ranks with these nested pools, the first of which they share."""
    limit = min(pools[0].limit for pools in ranks)
    inner: dict[str, list[list[memory.Pool]]] = {}
    for pools in ranks:
        if len(pools) == 1:
            return limit
        inner.setdefault(pools[1].name, []).append(pools[1:])
    return min(limit, sum(map(_within, inner.values())))


class MemoryGauge:
    """Infers from the memory that a run has taken how much larger its next problem may be."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, status = comm, memory.usage()
        self._start, self._old_peak = status.get("VmRSS", 0), status.get("VmHWM", 0)
        own = [(MPI.Get_processor_name(), pool.name) for pool in memory.pools()]
        everyone = Counter(chain.from_iterable(comm.allgather(own)))
        self._sharers = {name: everyone[host, name] for host, name in own}

    def spare(self) -> float:
        """The bytes that all ranks together may still take, if they take alike. Collective."""
        return self._comm.size * reduced(self._comm, self._spare_here(), MPI.MIN)

    def affordable(self, size: int) -> float:
        """The unknowns that would fit, after a problem with so many. Collective."""
        status = memory.usage()
        now, peak = status.get("VmRSS", 0), status.get("VmHWM", 0)
        used = float(peak - self._start)
        if peak <= self._old_peak:  # Something before the run has taken more.
            used = max(now - self._start, _USUAL * size / self._comm.size)
        # What the last level has freed serves the next, whether or not the system has it back.
        room = self._spare_here() + max(now - self._start, 0)
        growth = room / (_RESERVE * used) if used > 0 else math.inf
        indices = np.iinfo(PETSc.IntType).max // _ROWS_PER_NODE
        return min(size * reduced(self._comm, growth, MPI.MIN), indices)

    def _spare_here(self) -> float:
        own = [pool.free / self._sharers.get(pool.name, 1) for pool in memory.pools()]
        status = memory.usage()
        for kind, use in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                own.append(limit - status.get(use, 0))
        return max(min(own), 0)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether Python, C++ or PETSc says so."""
    return isinstance(error, MemoryError) or getattr(error, "ierr", None) == _PETSC_ERR_MEM
