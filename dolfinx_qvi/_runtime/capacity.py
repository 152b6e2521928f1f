"""Tells whether a problem can fit, before anything is allocated for it."""

import math
import os
import re
import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._runtime.parallel import reduced

# Below the measured use of even a plain VI, so that nothing that would fit is refused.
_BYTES_PER_NODE = {1: 500, 2: 550, 3: 900}
_ENTRIES_PER_ROW = {1: 3, 2: 7, 3: 14}
_ROWS_PER_NODE = 3  # Of the Newton system, at most.
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_CGROUP_USES = "/sys/fs/cgroup/memory.stat", "/sys/fs/cgroup/memory/memory.stat"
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
    memory = sum(dict(comm.allgather((MPI.Get_processor_name(), machine_memory()))).values())
    if (needed := nodes * _BYTES_PER_NODE[dimension]) > memory:
        raise ValueError(
            f"a mesh of {size} nodes is too large for the memory: it needs more than "
            f"{needed / 1e9:.0f} GB, and there are {memory / 1e9:.0f} GB. Use fewer nodes or "
            "more machines."
        )


def machine_memory() -> int:
    """That of this machine, or of the container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


class MemoryGauge:
    """Infers from the memory that a run has taken how much larger its next problem may be."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, status = comm, _numbers("/proc/self/status")
        self._start, self._old_peak = status.get("VmRSS", 0), status.get("VmHWM", 0)
        self._neighbours = comm.allgather(name := MPI.Get_processor_name()).count(name)

    def spare(self) -> float:
        """The bytes that all ranks together may still take, if they take alike. Collective."""
        return self._comm.size * reduced(self._comm, self._spare_here(), MPI.MIN)

    def affordable(self, size: int) -> float:
        """The unknowns that would fit, after a problem with so many. Collective."""
        status = _numbers("/proc/self/status")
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
        shared = [_numbers("/proc/meminfo").get("MemAvailable", math.inf)]
        for path in _CGROUP_USES:
            uses = _numbers(path)  # Without the cache of files, which gives way.
            shared.append(machine_memory() - uses.get("anon", uses.get("total_rss", 0)))
        own, status = [min(shared) / self._neighbours], _numbers("/proc/self/status")
        for kind, use in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                own.append(limit - status.get(use, 0))
        return max(min(own), 0)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether Python, C++ or PETSc says so."""
    return isinstance(error, MemoryError) or getattr(error, "ierr", None) == _PETSC_ERR_MEM


def _numbers(path: str) -> dict[str, int]:
    """The bytes that one of Linux's tables lists, by name. It is empty on other systems."""
    text = Path(path).read_text(errors="replace") if os.access(path, os.R_OK) else ""
    rows = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", text, re.MULTILINE)
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in rows}
