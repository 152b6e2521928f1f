"""Meshes, integrals and jobs for the tests."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

from dolfinx_qvi._fem.versions import ANY_NUMBER_OF_CELLS, cell_points
from dolfinx_qvi._mesh.patch import Patch
from dolfinx_qvi._mesh.refinement import Refinement

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]


def interval(n, ends=(0, 1), comm=WORLD):
    return dolfinx.mesh.create_interval(comm, n, ends)


def square(n, cell="quadrilateral", comm=WORLD):
    return dolfinx.mesh.create_unit_square(comm, n, n, dolfinx.mesh.CellType[cell])


def cube(n, cell="hexahedron", comm=WORLD):
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, dolfinx.mesh.CellType[cell])


def unit(cell, n, comm=WORLD):
    if cell == "interval":
        return interval(n, comm=comm)
    return (square if cell in ("triangle", "quadrilateral") else cube)(n, cell, comm)


def from_arrays(cell, cells, x, comm=WORLD):
    """A mesh without ghost cells, in which any number of cells may meet."""
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", cell, 1, shape=np.shape(x)[1:])
    partitioner = dolfinx.mesh.create_cell_partitioner(
        dolfinx.mesh.GhostMode.none, ANY_NUMBER_OF_CELLS
    )
    cells, x = np.array(cells)[mine], np.array(x, dtype=float)[mine]
    return dolfinx.mesh.create_mesh(comm, cells, element, x, partitioner, ANY_NUMBER_OF_CELLS)


def one_square(comm=WORLD):
    """ParMETIS, which conda's DOLFINx uses, cannot partition a single cell."""
    mine = slice(None if comm.rank == 0 else 0)
    x = np.array([[[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]])
    patch, _ = Patch.balanced(comm, np.arange(4)[None][mine], x[mine])
    return patch.in_place(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))[0]


def jittered(cell, n, comm=WORLD, shift=0.0):
    """A unit mesh with its vertices moved at random, the same on any number of ranks."""
    grid = unit(cell, n, MPI.COMM_SELF).geometry
    x = grid.x[:, : grid.dim]
    x = x + np.random.default_rng(0).uniform(-0.15, 0.15, x.shape) / n + shift
    return from_arrays(cell, cell_points(grid), x, comm)


def refined(mesh, times):
    for _ in range(times):
        mesh = Refinement(mesh).mesh
    return mesh


def unstructured(n, comm=WORLD, stretch=1.0):
    """Random triangles on the unit square. Triangulating a stretched copy makes them obtuse."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1)
    x[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.4, 0.4, (n - 1, n - 1, 2)) / n
    x = x.reshape(-1, 2)
    cells = Delaunay(x @ [[1, stretch - 1], [0, 1]]).simplices.astype(np.int64)
    cells = cells[np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-12]
    return from_arrays("triangle", cells, x, comm)


def owned(f):
    dofmap = f.function_space.dofmap
    return f.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def by_position(x):
    return np.lexsort((x / np.abs(x).max()).round(10).T)


def gathered(f):
    """The coefficients of a scalar function on every rank, in the order of their positions."""
    V = f.function_space
    x = V.tabulate_dof_coordinates()[: len(owned(f))]
    x, values = (np.concatenate(V.mesh.comm.allgather(a)) for a in (x, owned(f)))
    return values[by_position(x)]


def scatter_into(f, values):
    """The inverse of ``gathered``, for a function in one process."""
    f.x.array[by_position(f.function_space.tabulate_dof_coordinates())] = values


def assemble(functional):
    form = fem.form(functional)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def integral(f):
    return assemble(f * ufl.dx)


def h1(f):
    return assemble((ufl.inner(f, f) + ufl.inner(ufl.grad(f), ufl.grad(f))) * ufl.dx) ** 0.5


def h10(f):
    return assemble(ufl.inner(ufl.grad(f), ufl.grad(f)) * ufl.dx) ** 0.5


def function(V, values):
    f = fem.Function(V)
    f.interpolate(values)
    return f


def sine(x):
    return np.sin(np.pi * x[0])


def residuals(result):
    return np.array([record.residual_norm for record in result.history])


def command(*arguments, ranks=1):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    launcher = [mpiexec, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


@contextmanager
def started(*arguments, ranks=1, cwd=None, **variables):
    """A Python job, which does not outlive the block."""
    paths = filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])
    # os.environ lacks what MPI_Init has added to this process, and would mislead a new job.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), **variables}
    with subprocess.Popen(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        # A job that starts in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        try:
            yield job
        finally:
            job.kill()


def run(*arguments, status=0, timeout=400, **options):
    """The output of a Python job, which must end with this status."""
    with started(*arguments, **options) as job:
        output = job.communicate(timeout=timeout)[0]
    assert job.returncode == status, output
    return output


def cli(*arguments, **options):
    return run("-m", "dolfinx_qvi", "solve", *arguments, **options)
