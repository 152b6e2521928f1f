"""Looks over the whole domain once, for narrow features that fall between a coarse mesh's nodes.

Data that were interpolated on that mesh have lost them for good. So the problem is made, but not
solved, on a fine uniform mesh. Each cell of the meshes in between has a feature if no parabola
fits the fine data in it. Whether that matters is for the probe to say.
"""

import math
import warnings
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import geometry_element, tabulate
from dolfinx_qvi._fem.spaces import (
    cell_count,
    cell_sizes,
    global_size,
    owned_cell_count,
    owned_cells,
)
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._mesh.refinement import Refinement
from dolfinx_qvi._mesh.tags import Tags
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.capacity import MemoryGauge
from dolfinx_qvi._runtime.parallel import Array, largest, offset, smallest
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._studies.adaptivity.sampled_data import SampledData, by_cell
from dolfinx_qvi._studies.factory import MakeProblem, is_for_coarseness, problem_on

# The fine mesh has at most so many cells, and nodes for each entry of u. That takes some tenths of
# a second. A datum that is flat on the first mesh may hide all, and is worth four times that.
_CELLS, _NODES, _IF_FLAT = 200_000, {1: 10_000, 2: 100_000, 3: 100_000}, 4
_BYTES = 1500  # For each unknown on the fine mesh, at most.
_FEWEST = {
    1: 3,
    2: 2,
    3: 2,
}  # Refinements after which a cell has more children than a parabola fits.
_MISFIT = 0.15  # Of the data's range in a cell. A cubic misses its parabola by less.
_NEGLIGIBLE = 1e-6  # Of their range in the whole domain, as the tail of a layer is.
_ACROSS = 4  # With so many cells across it, a mesh sees a feature.
_LEEWAY = 1.5  # Sizes go in factors of 2, and should not hang on rounding.


class Features(NamedTuple):
    """Places that a coarse mesh may overlook. All ranks know them all.

    Attributes:
        points: The places.
        sizes: A cell of at most this size sees what is there.
    """

    points: Array = np.empty((0, 3))
    sizes: Array = np.empty(0)

    def overlooked(self, mesh: Mesh) -> Array:
        """Flags for the owned cells that are too large for a feature in them."""
        flags, sizes = np.zeros(owned_cell_count(mesh), bool), cell_sizes(mesh)
        if len(large := owned_cells(mesh)[sizes > self.sizes.min(initial=np.inf)]):
            tree = geometry.bb_tree(mesh, mesh.topology.dim, entities=large)
            near = geometry.compute_collisions_points(tree, self.points)
            hits = geometry.compute_colliding_cells(mesh, near, self.points)
            cells, point = hits.array, np.arange(len(self.sizes)).repeat(np.diff(hits.offsets))
            flags[cells[sizes[cells] > self.sizes[point]]] = True
        return flags


def survey(make_problem: MakeProblem, mesh: Mesh, tags: Tags, memory: MemoryGauge) -> Features:
    """Those of the problem that starts from this mesh. Collective."""
    fewest = _FEWEST[mesh.topology.dim]
    if 2 ** (fewest * mesh.topology.dim) * cell_count(mesh) > _IF_FLAT * _CELLS:
        return Features()
    try:
        if (refinements := _depth(problem_on(mesh, tags, make_problem), memory)) < fewest:
            return Features()
        ancestors = np.empty((owned_cell_count(mesh), 0), np.int64)
        for left in range(refinements, 0, -1):
            if left >= fewest:
                numbers = offset(mesh.comm, owned_cell_count(mesh)) + owned_cells(mesh)
                ancestors = np.column_stack([ancestors[: len(numbers)], numbers])
            refinement = Refinement(mesh)
            mesh, tags = refinement.mesh, refinement.all_tags(tags)
            ancestors = refinement.inherit(ancestors)
        data = SampledData.of(problem_on(mesh, tags, make_problem)).every
        return _features(mesh, by_cell(data), ancestors[: owned_cell_count(mesh)], refinements)
    except MemoryError:
        warnings.warn("no memory to look for narrow features of the data", ResourceWarning, 2)
    except (StepFailure, ValueError) as error:
        if not is_for_coarseness(error):
            raise
    return Features()


def _depth(problem: Problem, memory: MemoryGauge) -> int:
    """The refinements that lead to the fine mesh, or none if it could show nothing new."""
    mesh, V, dimension = problem.mesh, problem.u.function_space, problem.mesh.topology.dim
    if not (data := SampledData.of(problem)).every:
        return 0
    is_flat = not all(_range(mesh, own) for _, own in by_cell(data.unexplained + data.known))
    room = min(_CELLS / cell_count(mesh), _NODES[dimension] * V.value_size / global_size(V))
    room = min(room * (_IF_FLAT if is_flat else 1), memory.spare() / _BYTES / global_size(V))
    return int(math.log(max(room, 1), 2**dimension))


def _range(mesh: Mesh, values: Array) -> float:
    """That on all ranks, or zero if it is only rounding."""
    values = values[~np.isnan(values)]
    low, high = smallest(mesh.comm, values), largest(mesh.comm, values, -np.inf)
    return high - low if high - low > ROUNDING / _NEGLIGIBLE * max(high, -low) else 0.0


def _features(
    mesh: Mesh, data: list[tuple[Part, Array]], ancestors: Array, refinements: int
) -> Features:
    rows, sizes = [np.empty((0, 4))], cell_sizes(mesh)
    for part, values in data:
        cells = np.flatnonzero(~np.isnan(values).all(axis=1))
        if not (whole := _range(mesh, values)) or not len(cells):
            continue
        # One sample for each cell: the mean of its values, at the mean of their nodes.
        known = ~np.isnan(values := values[cells])
        shares = known / known.sum(axis=1, keepdims=True)
        means = (shares * np.nan_to_num(values)).sum(axis=1)
        corners = mesh.geometry.x[cell_points(mesh.geometry)[cells]]
        x = np.einsum("cn,cnx->cx", shares @ tabulate(geometry_element(mesh), part.points), corners)
        # The children of a cell are those of its children, so one order groups every level.
        order = np.lexsort(ancestors[cells].T[::-1])
        cells, means, x = cells[order], means[order], x[order]
        for level, groups in enumerate(ancestors[cells].T):
            worst = _misfits(x[:, : mesh.geometry.dim], means, groups, _NEGLIGIBLE * whole)
            size = _LEEWAY * sizes[cells[worst]] * 2 ** (refinements - level) / _ACROSS
            rows.append(np.column_stack([corners[order[worst]].mean(axis=1), size]))
    everywhere = np.concatenate(mesh.comm.allgather(np.concatenate(rows)))
    return Features(np.ascontiguousarray(everywhere[:, :3]), everywhere[:, 3])


def _misfits(x: Array, values: Array, groups: Array, least: float) -> Array:
    """In each run of a group that no parabola fits, the sample that is farthest from the best."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    ranges = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
    counts = np.diff(starts, append=len(values))
    found = [np.empty(0, int)]
    for many in np.unique(counts[ranges > least]):
        chosen = (counts == many) & (ranges > least)
        members = starts[chosen, None] + np.arange(many)
        near, own = x[members] - x[members].mean(axis=1, keepdims=True), values[members]
        near /= np.abs(near).max(axis=1, keepdims=True) + np.finfo(float).tiny
        linear = [np.ones(members.shape), *np.moveaxis(near, 2, 0)]
        basis = np.stack([a * b for a, b in combinations_with_replacement(linear, 2)], axis=1)
        # On a boundary the points may not determine a parabola, and then any of the best will do.
        gram = basis @ basis.swapaxes(1, 2) + _NEGLIGIBLE * np.eye(basis.shape[1])
        own = own - own.mean(axis=1, keepdims=True)
        misfit = np.abs(own - (np.linalg.solve(gram, basis @ own[:, :, None]) * basis).sum(axis=1))
        bad = misfit.max(axis=1) > _MISFIT * ranges[chosen]
        found.append((members[:, 0] + misfit.argmax(axis=1))[bad])
    return np.concatenate(found)
