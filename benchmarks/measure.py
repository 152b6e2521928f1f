"""One measurement, printed as a line of JSON: python benchmarks/measure.py NAME [ARGUMENT ...].

Each ratio's two sides alternate in one process, and each counts with its best time.
"""

import gc
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import peers
import problems
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay
from ufl import dx

import dolfinx_qvi as qvi
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._petsc.options import UnreadOptionsWarning
from dolfinx_qvi._petsc.versions import HAS_HYPRE

COMM = MPI.COMM_WORLD
_TIME_STEPS = 50  # The load swings over two thirds of a period.


def make_mesh(cell: str, n: int) -> dolfinx.mesh.Mesh:
    """A grid of this cell, or the Delaunay triangulation of a jittered one."""
    if cell in ("hexahedron", "tetrahedron"):
        return dolfinx.mesh.create_unit_cube(COMM, n, n, n, dolfinx.mesh.CellType[cell])
    if cell != "unstructured":
        return dolfinx.mesh.create_unit_square(COMM, n, n, dolfinx.mesh.CellType[cell])
    x, cells = np.empty((0, 2)), np.empty((0, 3), np.int64)
    if COMM.rank == 0:
        x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1)
        x[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.35, 0.35, (n - 1, n - 1, 2)) / n
        x = x.reshape(-1, 2)
        cells = Delaunay(x).simplices.astype(np.int64)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(COMM, cells, element, x)


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """The wall time until the last rank is done, and the action's value."""
    gc.collect()
    COMM.Barrier()
    start = time.perf_counter()
    value = action()
    return COMM.allreduce(time.perf_counter() - start, MPI.MAX), value


def poisson(mesh: dolfinx.mesh.Mesh) -> float:
    """The unit of time."""
    return timed(peers.poisson(mesh))[0]


def solve(
    case: str, mesh: dolfinx.mesh.Mesh, refinements: int, **options: Any
) -> tuple[float, qvi.Result]:
    """The time with refining and building the problem, and the result."""
    return timed(lambda: qvi.solve_nested(problems.CASES[case], mesh, refinements, **options))


def describe(seconds: float, result: qvi.Result) -> dict[str, Any]:
    """The figures of one solve."""
    return {
        "seconds": seconds,
        "nodes": result.u.function_space.dofmap.index_map.size_global,
        "iterations": result.iterations,
        "integral": COMM.allreduce(fem.assemble_scalar(fem.form(result.u * dx))),
        "work": asdict(result.work),
    }


def speed(case: str, cell: str, n: int, refinements: int, repeats: int) -> dict[str, Any]:
    """A QVI against the Poisson solve on DOLFINx's own mesh of the final size."""
    solve(case, make_mesh(cell, 16), min(refinements, 1))
    finest, runs, units = make_mesh(cell, n), [], []
    mesh = make_mesh(cell, n >> refinements) if refinements else finest
    for _ in range(repeats):
        runs.append(describe(*solve(case, mesh, refinements)))
        units.append(poisson(finest))
    return min(runs, key=lambda run: run["seconds"]) | {"poisson": min(units)}


def _general(case: str, degree: int) -> tuple[Callable[..., qvi.Problem], Callable[..., Any]]:
    """An elastic, vector or quadratic problem, and the linear solve that it is measured in."""
    make, peer = (problems.BODIES | problems.VECTORS | problems.CASES)[case], peers.poisson
    if case in problems.VECTORS:
        peer = partial(peer, shape=(problems.WIDTHS[case],))
    peer = peers.elasticity if case in problems.BODIES else peer
    return partial(make, degree=degree), partial(peer, degree=degree)


def general(
    case: str, degree: int, cell: str, n: int, refinements: int, repeats: int
) -> dict[str, Any]:
    """Such a problem against its linear solve. Without repeats, it is solved once and alone."""
    make, peer = _general(case, degree)
    qvi.solve_nested(make, make_mesh(cell, 4), 1)
    mesh, runs, units = make_mesh(cell, n >> refinements), [], []
    for _ in range(max(repeats, 1)):
        seconds, result = timed(lambda: qvi.solve_nested(make, mesh, refinements))
        size = result.u.x.index_map.size_global * result.u.x.block_size
        runs.append({"seconds": seconds, "unknowns": size, "iterations": result.iterations})
        runs[-1]["work"] = asdict(result.work)
        del result
        units.append(timed(peer(make_mesh(cell, n)))[0] if repeats else 0.0)
    return min(runs, key=lambda run: run["seconds"]) | {
        "linear": min(units),
        "bytes": peak_memory(),
    }


def linear_memory(case: str, degree: int, cell: str, n: int) -> dict[str, int]:
    """The peak memory of that linear solve."""
    _general(case, degree)[1](make_mesh(cell, n))()
    return {"bytes": peak_memory()}


def peak_memory(op: MPI.Op = MPI.SUM) -> int:
    """The most bytes that have been resident: in all, or by another reduction."""
    return COMM.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, op)


def time_steps(n: int, repeats: int) -> dict[str, float]:
    """The seconds for one implicit step, and SNES VI's, and how far apart their answers end."""

    def march(make: Callable[[qvi.Problem], Callable[[], object]]) -> tuple[float, np.ndarray]:
        problem, before, t, dt = problems.time_step(mesh)
        step = make(problem)

        def advance(times: int) -> None:
            for _ in range(times):
                step()
                before.x.array[:] = problem.u.x.array
                t.value += dt

        advance(1)
        return timed(partial(advance, _TIME_STEPS))[0] / _TIME_STEPS, problem.u.x.array

    mesh, sides = make_mesh("triangle", n), (lambda p: qvi.Solver(p).solve, peers.snes_vi)
    runs = [[march(side) for side in sides] for _ in range(repeats)]
    ours, theirs = np.min([[seconds for seconds, _ in run] for run in runs], axis=0)
    apart = np.abs(runs[0][0][1] - runs[0][1][1]).max()
    return {"seconds": ours, "peer": theirs, "apart": float(apart)}


def ball(n: int, refinements: int, repeats: int) -> dict[str, float]:
    """The ball obstacle on triangles, whose matrix is ex9's, and its mean and largest error."""
    solve("ball", make_mesh("triangle", 16), 1)
    mesh, times = make_mesh("triangle", n >> refinements), []
    for _ in range(repeats):
        seconds, result = solve("ball", mesh, refinements)
        times.append(seconds)
    nodes = result.u.function_space.tabulate_dof_coordinates()
    errors = np.abs(result.u.x.array - problems.ball_solution(nodes.T))
    return {"seconds": min(times), "mean": errors.mean(), "largest": errors.max()}


def quadratic(cell: str, n: int) -> dict[str, float]:
    """The ball in degree 2: its error in H¹₀, and how far it sinks in between the nodes."""
    mesh = make_mesh(cell, n)
    problem = problems.ball(mesh, 2)
    u, x = qvi.solve(problem).u, ufl.SpatialCoordinate(mesh)
    r = 4 * ufl.sqrt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)
    exact = ufl.conditional(r < 0.697965148223374, problem.lower, -0.680259411891719 * ufl.ln(r))
    error = fem.form(ufl.inner(ufl.grad(u - exact), ufl.grad(u - exact)) * dx(degree=8))
    points = basix.create_lattice(mesh.basix_cell(), 12, basix.LatticeType.equispaced, True)
    cells = np.arange(len(u.function_space.dofmap.list), dtype=np.int32)
    depth = fem.Expression(problem.lower - u, points).eval(mesh, cells).max()
    return {
        "error": COMM.allreduce(fem.assemble_scalar(error)) ** 0.5,
        "depth": COMM.allreduce(depth, MPI.MAX),
    }


def first_solve(case: str) -> dict[str, float]:
    """A small solve that compiles whatever the cache lacks, and a second one."""
    first, second = (solve(case, make_mesh("quadrilateral", 32), 0)[0] for _ in range(2))
    return {"first": first, "second": second}


def refinement(cell: str, n: int, repeats: int) -> dict[str, float]:
    """One refinement, against the Poisson solve on a mesh of the size that it makes."""
    poisson(make_mesh(cell, 8))
    times = []
    for _ in range(repeats):
        seconds = timed(partial(Refinement, make_mesh(cell, n)))[0]
        times.append((seconds, poisson(make_mesh(cell, 2 * n))))
    return dict(zip(("seconds", "poisson"), np.min(times, axis=0), strict=True))


def coarsening(case: str, cell: str, n: int, repeats: int) -> dict[str, float]:
    """The defaults on one mesh as a share of the time with GAMG alone. Empty without hypre."""
    if not HAS_HYPRE:
        return {}
    solve(case, make_mesh(cell, 8), 0)
    gamg = {f"{part}_hierarchy_pc_type": "gamg" for part in ("obstacle", "state")}
    # Similar matrices share one hierarchy, and then only one of the two options is read.
    warnings.simplefilter("ignore", UnreadOptionsWarning)
    mesh = make_mesh(cell, n)
    times = [
        [solve(case, mesh, 0, petsc_options=options)[0] for options in ({}, gamg)]
        for _ in range(repeats)
    ]
    return {"share": np.divide(*np.min(times, axis=0))}


def counts(case: str, n: int, refinements: int) -> dict[str, Any]:
    """One solve, for its steps and its answer."""
    return describe(*solve(case, make_mesh("quadrilateral", n >> refinements), refinements))


def memory(what: str, n: int, refinements: int) -> dict[str, Any]:
    """The peak resident memory of the Poisson solve or of a case: in all, and on any rank."""
    if what == "poisson":
        seconds = poisson(make_mesh("quadrilateral", n))
    else:
        seconds = solve(what, make_mesh("quadrilateral", n >> refinements), refinements)[0]
    return {"bytes": peak_memory(), "most": peak_memory(MPI.MAX), "seconds": seconds}


def recipe(case: str, cell: str, n: int, method: str, refinements: int) -> dict[str, Any]:
    """The defaults, on one mesh and nested, against the paper's recipe."""
    options = {"method": method, "obstacle_solver": "path_following", "linear_solver": "direct"}
    solve(case, make_mesh(cell, 16), 0, **options)
    mesh, coarse = make_mesh(cell, n), make_mesh(cell, n >> refinements)
    return {
        "single": min(solve(case, mesh, 0)[0] for _ in range(3)),
        "nested": min(solve(case, coarse, refinements)[0] for _ in range(3)),
        "recipe": describe(*solve(case, mesh, 0, **options)),
    }


def cold_steps(n: int) -> dict[str, int]:
    """The obstacle steps of a plain VI from zero, by the shape of its contact set."""
    mesh = make_mesh("triangle", n)
    return {
        name: qvi.solve(problems.membrane(mesh, name)).work.obstacle_steps
        for name in problems.OBSTACLES
    }


def block_iterations(case: str, n: int) -> dict[str, int]:
    """The outer steps on one mesh, and the most GMRES iterations that one takes to 1e-8."""
    totals = []
    with qvi.Solver(
        problems.CASES[case](make_mesh("quadrilateral", n)),
        petsc_options={"newton_ksp_rtol": 1e-8},
        monitor=lambda _: totals.append(solver._context.meter.work.krylov_iterations),
    ) as solver:
        return {"outer": solver.solve().iterations, "gmres": int(np.diff(totals).max())}


def gradient(n: int) -> dict[str, float]:
    """A gradient by one constant and by every node of the mould, as a share of a solve."""
    mesh, times = make_mesh("quadrilateral", n), []
    for _ in range(3):
        problem = qvi.cases.thermoforming(mesh)
        J = problem.u**2 * dx
        with qvi.Solver(problem) as solver:
            times.append([timed(solver.solve)[0]])
            for control in (problem.force, problem.mould):
                for given in (None, solver):
                    times[-1].append(
                        timed(partial(qvi.gradient, problem, J, control, solver=given))[0]
                    )
    whole, *parts = np.min(times, axis=0)
    names = "constant", "constant, solver reused", "function", "function, solver reused"
    return {name: part / whole for name, part in zip(names, parts, strict=True)}


def main(measurements: dict[str, Any]) -> None:
    """Make the one that the command line names."""
    name, *arguments = (int(word) if word.isdigit() else word for word in sys.argv[1:])
    figures = measurements[str(name)](*arguments)
    if COMM.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(globals())
