"""One measurement of a sheet that is formed into a cup, as measure.py makes its own."""

import math
import resource
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import peers
from measure import main, timed

import dolfinx_qvi as qvi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import moulds
import sheets


def cup(nodes: int) -> dict[str, float]:
    """Ten steps of evolve to pa/(μt₀) = 11, beside a Poisson solve for three components."""
    with tempfile.TemporaryDirectory() as folder:
        mould = qvi.read_obstacle(moulds.write(Path(folder, "cup.stl"), moulds.CUP))

    def form(rings: int) -> tuple[qvi.Sheet, int]:
        sheet = qvi.Sheet(sheets.disc(rings, 35.0), mould, thickness=1.0, modulus=0.3)
        return sheet, sum(own.work.obstacle_steps for own in qvi.evolve(sheet, sheet.pressure, 0.1))

    form(4)  # Compiles the forms.
    seconds, (sheet, solves) = timed(lambda: form(math.ceil((nodes / 3) ** 0.5)))
    peak, V = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, sheet.u.function_space
    unit = min(timed(peers.poisson(sheet.mesh, 1, (3,)))[0] for _ in range(3))
    size, peak = V.dofmap.index_map.size_global, MPI.COMM_WORLD.allreduce(peak)
    return {"nodes": size, "solves": solves, "seconds": seconds, "unit": unit, "bytes": peak}


if __name__ == "__main__":
    main(globals())
