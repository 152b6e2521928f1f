"""Many solves in one job: long_run.py SOLVES SOLVERS. Prints how resources grew, as JSON."""

import gc
import json
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from support import WORLD, square

import dolfinx_qvi as qvi


def resources():
    """Resident megabytes, and how many more communicators can be had, up to MPICH's limit."""
    gc.collect()
    qvi.Solver(solver.problem).close()  # Any new solver frees those that were dropped.
    megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6
    spare = []
    with suppress(MPI.Exception):
        while len(spare) < 2100:
            spare.append(WORLD.Dup())
    for comm in spare:
        comm.Free()
    return np.array([megabytes, -len(spare)])


def growth(action, times):
    for i in range(times // 5):
        action(i)
    resources()
    before = resources()
    for i in range(times // 5, times):
        action(i)
        if WORLD.rank == 0 and i % 40 == 0:
            gc.collect()
    return np.max(WORLD.allgather(resources() - before), axis=0).tolist()


def sweep(i):
    solver.problem.force.value = 25 + np.sin(i / 9)
    solver.solve()


def anew(i):
    problem = qvi.cases.thermoforming(square(8))
    options = {
        "linear_solver": ("direct", "multigrid")[i % 2],
        "obstacle_solver": "auto" if i % 3 else "snes",
    }
    if i % 4 < 2:
        qvi.solve(problem, **options)
    else:
        qvi.Solver(problem, **options).solve()  # Dropped without close().


solver = qvi.Solver(qvi.cases.thermoforming(square(16)), linear_solver="multigrid")
grown = [growth(sweep, int(sys.argv[1])), growth(anew, int(sys.argv[2]))]
# Some builds of DOLFINx lose a communicator with each mesh that they partition.
grown[1][1] -= growth(lambda _: square(8), int(sys.argv[2]))[1]
if WORLD.rank == 0:
    print(json.dumps(grown))
