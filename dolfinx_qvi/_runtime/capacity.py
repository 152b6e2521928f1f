"""Refuses a problem that cannot fit, before anything is allocated for it."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

# Below the measured use of even a plain VI, so that nothing that would fit is refused.
_BYTES_PER_NODE = {1: 500, 2: 550, 3: 900}
_ENTRIES_PER_ROW = {1: 3, 2: 7, 3: 14}
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_capacity(comm: MPI.Comm, nodes: int, dimension: int) -> None:
    """Raise unless the memory and PETSc's indices might suffice for so many nodes. Collective."""
    index = np.iinfo(PETSc.IntType)
    size = f"{nodes:.3g}" if nodes < 1e300 else "over 1e300"
    # The Newton system has up to three rows a node, and each rank counts its own entries.
    if max(3 * nodes, _ENTRIES_PER_ROW[dimension] * nodes // comm.size) > index.max:
        raise ValueError(
            f"a mesh of {size} nodes is too large for PETSc's {index.bits}-bit indices on "
            f"{comm.size} ranks, and may be for the memory. Use fewer nodes, or more ranks and a "
            "PETSc with 64-bit indices."
        )
    memory = sum(dict(comm.allgather((MPI.Get_processor_name(), _memory()))).values())
    if (needed := nodes * _BYTES_PER_NODE[dimension]) > memory:
        raise ValueError(
            f"a mesh of {size} nodes is too large for the memory: it needs more than "
            f"{needed / 1e9:.0f} GB, and there are {memory / 1e9:.0f} GB. Use fewer nodes or "
            "more machines."
        )


def _memory() -> int:
    """That of this machine, or of the container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
