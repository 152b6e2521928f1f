"""Counts the error of data that ``make_problem`` interpolates, by solving on a finer mesh.

That *probe* is the mesh refined once, and then again where the data jump, where u has a kink
in contact, and where the survey has found a feature. The estimate is raised to what the distance
between the two solutions calls for. A mesh of very few cells gets a probe whatever its data are.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import STOPS, ConvergenceError, StepFailure
from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.neighbours import centres, means_around
from dolfinx_qvi._fem.spaces import (
    cell_count,
    cell_sizes,
    global_size,
    is_lagrange,
    owned,
    owned_cell_count,
    owned_cells,
)
from dolfinx_qvi._fem.versions import is_simplicial
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._runtime.capacity import MemoryGauge
from dolfinx_qvi._runtime.exchange import Route
from dolfinx_qvi._runtime.parallel import Array, count, largest, offset, reduced
from dolfinx_qvi._studies.adaptivity.attribution import Source, spread
from dolfinx_qvi._studies.adaptivity.estimator import UNSEEN, Estimate
from dolfinx_qvi._studies.adaptivity.sampled_data import SampledData, by_cell
from dolfinx_qvi._studies.adaptivity.shares import CellNorms
from dolfinx_qvi._studies.adaptivity.survey import Features
from dolfinx_qvi._studies.factory import is_for_coarseness, on_a_coarse_mesh
from dolfinx_qvi._studies.stage import Stage

_FEW = 100  # On fewer cells, symmetry or a lack of free nodes may hide any error from the estimate.
_LEAST = 500  # Cells of a probe. It costs no less with fewer, and tells less.
_JUMP = 0.75  # A refinement halves how much smooth data vary in a cell, but a jump not at all.
_KINK = 0.6  # The same for the slope of u, whose kink the cells around it share unevenly.
_SHARP = 4.0  # Times the mean. Elements have lesser kinks at all their facets.
_SLIGHT = 1e-3  # Of the most that a datum varies in any cell. A smaller jump is not followed.
_STEEP = 2.0  # So is a feature, in the cells where the datum varies this much more than on average.
# Jumps are followed until the probe has so many times the cells, or so many, whichever is more.
_GROWTH, _CHEAP = 12, 30_000
_MOST_REFINEMENTS = 14  # A jump at a point is then placed to 1e-4 of its cell, and 1% of its error.
_LIGHTER = 2.0  # A solve takes less than half the memory of the careful estimate before it.
_SAME = 1e-11  # Of a datum. Interpolating it on a few meshes in turn changes it by less.
_STRAIGHT = 1e-6  # Of the slope of u, whose rounding grows as the cells shrink.
HARMLESS = 0.01  # Of an estimate. A solver's error of this size does not change the next one.
_ELSEWHERE = 0.2  # The weight of where the distance shows, beside 1 for where the data differ.


def probed(
    stage: Stage,
    found: Estimate,
    features: Features,
    memory: MemoryGauge,
    options: Mapping[str, Any],
) -> Estimate:
    """The estimate, with the error of the sampled data. The options are a solver's. Collective."""
    problem, comm = stage.problem, stage.problem.mesh.comm
    data, carried = SampledData.of(problem), stage.unknowns
    if not math.isfinite(found.total) or not all(is_lagrange(f.function_space) for f in carried):
        return found
    is_tiny = cell_count(problem.mesh) < _FEW
    if not (is_tiny or data.unexplained or count(comm, features.overlooked(problem.mesh))):
        return found
    size = global_size(problem.u.function_space)
    if (room := _LIGHTER * memory.affordable(size) / size) < 2**problem.mesh.topology.dim:
        return replace(found, is_careful=False)
    try:
        probe = _Probe(stage, data, features, room)
        if not (is_tiny or count(comm, probe.changes)):
            return found
        atol = max(HARMLESS * found.total, options.get("atol", 0.0))
        square, sources = probe.solve({**options, "atol": atol})
    except (ConvergenceError, StepFailure, ValueError) as error:
        if isinstance(error, ConvergenceError):
            if error.result.reason in STOPS:
                raise
        elif not is_for_coarseness(error):
            raise
        return replace(found, total=math.inf, squares=np.full(len(found.squares), math.inf))
    if (total := UNSEEN * square**0.5) <= found.total:
        return found
    more = spread(comm, total**2 - found.total**2, sources)
    squares = found.squares + probe.in_ancestors(more)
    unresolved = found.unresolved + probe.in_ancestors(more * probe.is_rough)
    return replace(found, total=total, squares=squares, unresolved=unresolved)


class _Probe:
    """The problem on the finer mesh, with the solution and the data of the coarser one.

    The memory has ``room`` for so many times the cells, and a refinement at jumps may double them.

    Attributes:
        is_rough: Whether each owned cell lies where the data jump or have a feature.
    """

    def __init__(self, stage: Stage, data: SampledData, features: Features, room: float) -> None:
        mesh = self._coarse = stage.problem.mesh
        self._stage, self._data, self._old = stage, data, data.every
        self._ancestors = offset(mesh.comm, owned_cell_count(mesh)) + owned_cells(mesh)
        self.is_rough, self._variations = features.overlooked(mesh), _variations(mesh, data)
        self._bends = _bends(stage.problem.u)
        most = min(max(_GROWTH * cell_count(mesh), _CHEAP), room / 2 * cell_count(mesh))
        jumps = self._refine(Refinement(mesh))
        while cell_count(self._stage.problem.mesh) < _LEAST:
            jumps = self._refine(Refinement(self._stage.problem.mesh))
        for _ in range(_MOST_REFINEMENTS - 1):
            mesh = self._stage.problem.mesh
            cells = cell_count(mesh) * (1 if is_simplicial(mesh) else 2**mesh.topology.dim)
            marked = features.overlooked(mesh) | (jumps & (cells <= most))
            if not count(mesh.comm, marked):
                break
            self.is_rough |= marked
            jumps = self._refine(Refinement(mesh, marked if is_simplicial(mesh) else None))

    def _refine(self, refinement: Refinement) -> Array:
        """Go on to its mesh, and flag the owned cells that a jump runs through or along."""
        mesh, mine = refinement.mesh, slice(owned_cell_count(refinement.mesh))
        sizes, before = cell_sizes(self._stage.problem.mesh), self._variations
        self._stage = self._stage.refined(refinement)
        self._data, old = SampledData.of(self._stage.problem, self._data), self._old
        self._old = [f.copy() for f in self._data.every]
        for coarse, fine in zip(old, self._old, strict=False):
            with np.errstate(invalid="ignore"):
                refinement.carry(coarse, fine)
        self._ancestors = refinement.inherit(self._ancestors, mine)
        self.is_rough = refinement.inherit(self.is_rough, mine)
        self._variations, jumps = _variations(mesh, self._data), np.zeros(mine.stop, bool)
        is_split = cell_sizes(mesh) < _JUMP * refinement.inherit(sizes, mine)
        for was, now in zip(before, self._variations, strict=False):
            least = _SLIGHT * largest(mesh.comm, now)
            jumps |= is_split & (now > np.maximum(_JUMP * refinement.inherit(was, mine), least))
            steep = now > _STEEP * reduced(mesh.comm, now.sum()) / cell_count(mesh)
            jumps |= steep & self.is_rough
        # A kink of u in contact is one of its bound, which may lie anywhere up to the next node.
        is_touching, before = self._stage.cells_in_contact() & is_split, self._bends
        self._bends = _bends(self._stage.problem.u)
        for was, now in zip(before, self._bends, strict=True):
            least = _SHARP * reduced(mesh.comm, now.sum()) / cell_count(mesh)
            jumps |= is_touching & (now > np.maximum(_KINK * refinement.inherit(was, mine), least))
        return jumps

    @cached_property
    def changes(self) -> Array:
        """For each owned cell, the relative difference of the data from the coarser ones."""
        comm, new = self._coarse.comm, self._data.every
        found = np.zeros(owned_cell_count(self._stage.problem.mesh))
        if not all(is_lagrange(f.function_space) for f in new):
            return found + 1
        for (_, old), (_, own) in zip(by_cell(self._old), by_cell(new), strict=True):
            known = ~np.isnan(own)
            size = max(largest(comm, np.abs(own[known])), math.ulp(0))
            change = np.fmin(np.abs(own - old), size)
            apart = np.where(known, change, 0.0).max(axis=1) / size
            found += apart * (apart > _SAME)
        return found

    def solve(self, options: Mapping[str, Any]) -> tuple[float, list[Source]]:
        """The square of the distance from the coarser solution, and where that arises."""
        problem, mesh = self._stage.problem, self._stage.problem.mesh
        starts = [owned(f).copy() for f in self._stage.unknowns]
        cells = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        with Solver(problem, **options) as solver, on_a_coarse_mesh():
            self._stage.put_into_contact(solver)
            self._stage.meter.work += solver.solve().work
            with solver.fixed_point_map() as H:
                norms = [CellNorms(H.assembler, f, cells) for f in self._stage.unknowns]
                distance = norms[0](owned(problem.u) - starts[0])
                moves = [_move(H, inner) for inner in H.maps()[::-1]]
            functions = [*self._data.unexplained, *self._data.known]
            fresh = [f.x.array.copy() for f in functions]
            for f, old in zip(functions, self._old, strict=False):
                np.copyto(f.x.array, old.x.array, where=np.isfinite(old.x.array + f.x.array))
            try:
                with solver.fixed_point_map() as H:
                    for inner, move, start in zip(H.maps()[::-1], moves, starts, strict=True):
                        move -= _move(H, inner)
                        move += (owned(inner.equation.unknown) - start) * inner.equation.fixed
            finally:
                for f, values in zip(functions, fresh, strict=True):
                    f.x.array[:] = values
            # A node's move shows in all its cells, but those with the right data are not at fault.
            around = means_around(mesh, self.changes)[: len(self.changes)].max(axis=1)
            fault = np.minimum(self.changes, around) / np.maximum(around, _SAME)
            sources = [(1.0, fault * norm(move)) for norm, move in zip(norms, moves, strict=True)]
        return reduced(mesh.comm, distance.sum()), [*sources, (_ELSEWHERE, distance)]

    def in_ancestors(self, values: Array) -> Array:
        """For each owned cell of the coarser mesh, the sum over its descendants."""
        comm, many = self._coarse.comm, owned_cell_count(self._coarse)
        ends = np.cumsum(comm.allgather(many))
        route = Route(comm, np.searchsorted(ends, self._ancestors, side="right"))
        cells = route.send(self._ancestors) - (ends[comm.rank] - many)
        return np.bincount(cells, route.send(values), many).astype(float)


def _variations(mesh: Mesh, data: SampledData) -> list[Array]:
    """For each component, how much it varies in each owned cell and towards its neighbours."""
    found = []
    for _, values in by_cell(data.unexplained + data.known):
        around = means_around(mesh, values.mean(axis=1))[: len(values)]
        spans = np.ptp(np.hstack([values, around]), axis=1)
        found.append(spans * (spans > _SAME * np.abs(values).max(axis=1)))
    return found


def _bends(u: fem.Function) -> list[Array]:
    """For each component, how far its slope in each owned cell is from those nearby."""
    mesh = u.function_space.mesh
    found, points = [], centres(mesh, owned_cells(mesh))
    for part in components(u.function_space):
        slopes = points.jet(u, part)[:, 1:].T
        apart = [means_around(mesh, own)[: len(own)] - own[:, None] for own in slopes]
        bends = np.abs(apart).max(axis=(0, 2))
        found.append(bends * (bends > _STRAIGHT * largest(mesh.comm, np.abs(slopes))))
    return found


def _move(H: QVIMap, inner: SolutionMap) -> Array:
    """How far each node would move alone."""
    H.hold(owned(H.problem.u).copy())
    equation, here = inner.equation, inner.as_it_stands()
    stiffness = equation.jacobian.matrix.stiffness
    goal = here.law.relaxed(here.x, here.residual * (stiffness > 0), stiffness)
    step = (goal - here.x) * ~equation.fixed
    return np.nan_to_num(step, posinf=0.0, neginf=0.0)
