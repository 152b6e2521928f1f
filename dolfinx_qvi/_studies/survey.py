"""Looks over the whole domain once, for narrow features that fall between a coarse mesh's nodes.

No estimate on that mesh can see them: data that were interpolated there have lost them for good.
So a solution on a small uniform mesh is put into the problem on a fine one, which is not solved.
A cell is suspect if the fine nodes in it call for far more than its own estimate explains. And a
first mesh that is coarser than the small one must find the errors that the small one has found.
"""

import math
import warnings
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_qvi._accuracy.estimator import Estimate, estimate
from dolfinx_qvi._accuracy.shares import CellNorms
from dolfinx_qvi._errors import ConvergenceError, StepFailure
from dolfinx_qvi._fem.refinement import Refinement
from dolfinx_qvi._fem.spaces import (
    cell_count,
    cell_sizes,
    global_size,
    is_lagrange,
    owned,
    owned_cell_count,
    owned_cells,
)
from dolfinx_qvi._fem.tags import Tags
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._maps.solution_map import SolutionMap
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.capacity import MemoryGauge
from dolfinx_qvi._runtime.parallel import Array, count, offset, reduced
from dolfinx_qvi._solver.solver import Solver
from dolfinx_qvi._studies.remaking import (
    MakeProblem,
    is_for_coarseness,
    on_a_coarse_mesh,
    problem_on,
)

_SMALL = 100  # Cells of the small mesh, at least. On fewer, the estimate explains anything.
# The fine mesh has at most so many cells, and nodes for each entry of u. That takes some tenths of
# a second. If nothing is in contact, the whole answer may be hidden, and is worth four times that.
_CELLS, _NODES, _WITHOUT_CONTACT = 200_000, {1: 10_000, 2: 100_000, 3: 100_000}, 4
_BYTES = 3000  # For each unknown on the fine mesh, at most.
_UNEXPLAINED = 16.0  # A square this many times the estimate's is no longer within its scatter.
_NEGLIGIBLE = 1e-8  # Of a field's H¹ norm. A smaller correction may be rounding.
_PEAK = 0.1  # The fine cells with this share of the largest in a suspect cell locate the feature.
_LEEWAY = 1.5  # Sizes go in factors of 2, and should not hang on rounding.
_ACROSS = 4  # With so many cells across it, the estimate follows a feature by itself.


class Suspects(NamedTuple):
    """Places that a coarse mesh may overlook. All ranks know them all.

    Attributes:
        points: The places.
        sizes: A cell of at most this size sees what is there.
        squares: So does a larger one whose share in the squared error is at least this.
    """

    points: Array = np.empty((0, 3))
    sizes: Array = np.empty(0)
    squares: Array = np.empty(0)

    @classmethod
    def at(cls, mesh: Mesh, flags: Array, factors: Array | float, squares: Array) -> "Suspects":
        """The centres of the flagged owned cells, with these multiples of their sizes."""
        points = mesh.geometry.x[cell_points(mesh.geometry)[np.flatnonzero(flags)]].mean(axis=1)
        columns = points, (_LEEWAY * factors * cell_sizes(mesh))[flags], squares[flags]
        return cls(*(np.concatenate(mesh.comm.allgather(column)) for column in columns))

    def joined(self, other: "Suspects") -> "Suspects":
        """Those of both."""
        return Suspects(*map(np.concatenate, zip(self, other, strict=True)))

    def overlooked(self, mesh: Mesh, squares: Array) -> Array:
        """Flags for the owned cells that do so, given their shares in the squared error."""
        flags, sizes = np.zeros(len(squares), bool), cell_sizes(mesh)
        if len(large := owned_cells(mesh)[sizes > self.sizes.min(initial=np.inf)]):
            tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=large)
            near = geometry.compute_collisions_points(tree, self.points)
            hits = geometry.compute_colliding_cells(mesh, near, self.points)
            cells, point = hits.array, np.arange(len(self.sizes)).repeat(np.diff(hits.offsets))
            blind = (sizes[cells] > self.sizes[point]) & (squares[cells] < self.squares[point])
            flags[cells[blind]] = True
        return flags


def survey(
    make_problem: MakeProblem, mesh: Mesh, tags: Tags, options: dict[str, Any], memory: MemoryGauge
) -> Suspects:
    """Those of the problem that starts from this mesh, with the solver's options. Collective."""
    if 2**mesh.topology.dim * cell_count(mesh) > _WITHOUT_CONTACT * _CELLS:
        return Suspects()
    first, suspects = mesh, Suspects()
    while cell_count(mesh) < _SMALL:
        refinement = Refinement(mesh)
        mesh, tags = refinement.mesh, refinement.all_tags(tags)
    try:
        problem = problem_on(mesh, tags, make_problem)
        with Solver(problem, **options) as solver, on_a_coarse_mesh():
            result = solver.solve()
            with solver.fixed_point_map() as H:
                known = estimate(H)
                clear = bool(H.obstacle.bounds) and not count(mesh.comm, owned(result.active))
        if mesh is not first and known.rough and known.total > _NEGLIGIBLE * known.size:
            mean = known.total**2 / cell_count(mesh)
            suspects = Suspects.at(mesh, known.squares > mean, 1.0, known.squares)
        carried = all(is_lagrange(f.function_space) for f in problem._unknowns())
        if known.rough and carried and (refinements := _depth(problem, memory, clear=clear)):
            fine = _on_fine_mesh(problem, tags, make_problem, refinements)
            suspects = suspects.joined(_compare(*fine, known))
    except MemoryError:
        warnings.warn("no memory to look for narrow features of the data", ResourceWarning, 2)
    except (ConvergenceError, StepFailure, ValueError) as error:
        if not (isinstance(error, ConvergenceError) or is_for_coarseness(error)):
            raise
    return suspects


def _depth(problem: Problem, memory: MemoryGauge, *, clear: bool) -> int:
    """The refinements that lead to the fine mesh. ``clear`` is whether no bound is touched."""
    mesh, V, dimension = problem.mesh, problem.u.function_space, problem.mesh.topology.dim
    room = min(_CELLS / cell_count(mesh), _NODES[dimension] * V.value_size / global_size(V))
    room = min(room * (_WITHOUT_CONTACT if clear else 1), memory.spare() / _BYTES / global_size(V))
    return int(math.log(max(room, 1), 2**dimension))


def _on_fine_mesh(
    problem: Problem, tags: Tags, make_problem: MakeProblem, refinements: int
) -> tuple[Problem, Array]:
    """The problem with the same u and state, and the global ancestor of each owned cell."""
    mesh, unknowns = problem.mesh, problem._unknowns()
    ancestors = offset(mesh.comm, owned_cell_count(mesh)) + owned_cells(mesh)
    for left in range(refinements, 0, -1):
        refinement = Refinement(mesh)
        mesh, tags = refinement.mesh, refinement.all_tags(tags)
        ancestors = refinement.inherit(ancestors)
        if left == 1:
            problem = problem_on(mesh, tags, make_problem)
            finer = problem._unknowns()
        else:
            finer = [fem.Function(fem.functionspace(mesh, f.ufl_element())) for f in unknowns]
        for old, new in zip(unknowns, finer, strict=False):
            refinement.carry(old, new)
        unknowns = finer
    return problem, ancestors[: owned_cell_count(mesh)]


def _compare(fine: Problem, ancestors: Array, known: Estimate) -> Suspects:
    mesh, comm = fine.mesh, fine.mesh.comm
    cells, sizes = fem.Function(fem.functionspace(mesh, ("DG", 0))), np.full(len(ancestors), np.inf)
    with Solver(fine) as solver, solver.fixed_point_map() as H:
        H.hold(owned(fine.u))
        for part, rough in zip(H.parts()[::-1], known.rough, strict=False):
            unknown = part.equation.unknown
            norms = CellNorms(H.assembler, unknown, cells)
            noise = _NEGLIGIBLE**2 * reduced(comm, norms(owned(unknown)).sum())
            explained = np.concatenate(comm.allgather(rough))
            explained = _UNEXPLAINED * explained + explained.mean() + noise
            widths = _widths(comm, norms(_correction(part)), ancestors, explained)
            np.minimum(sizes, np.maximum(widths ** (1 / mesh.topology.dim) / _ACROSS, 1), out=sizes)
    return Suspects.at(mesh, np.isfinite(sizes), sizes, np.full(len(sizes), np.inf))


def _correction(part: SolutionMap) -> Array:
    """How far each node would move alone."""
    equation, here = part.equation, part.as_it_stands()
    stiffness = equation.jacobian.matrix.stiffness
    goal = here.box.relaxed(here.x, here.residual * (stiffness > 0), stiffness)
    goal = np.where(equation.fixed, equation.with_boundary_values(here.x), goal)
    return np.nan_to_num(equation.frame.out_of(goal - here.x), posinf=0.0, neginf=0.0)


def _widths(comm: MPI.Comm, squares: Array, ancestors: Array, explained: Array) -> Array:
    """For each fine cell the cells in its peak, or infinity unless that is unexplained."""
    totals, peaks = np.bincount(ancestors, squares, len(explained)).astype(float), 0 * explained
    np.maximum.at(peaks, ancestors, squares)
    comm.Allreduce(MPI.IN_PLACE, totals)
    comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
    chosen = (totals > explained)[ancestors] & (squares >= _PEAK * peaks[ancestors])
    many = np.bincount(ancestors[chosen], minlength=len(explained))
    comm.Allreduce(MPI.IN_PLACE, many)
    return np.where(chosen, many[ancestors], np.inf)
