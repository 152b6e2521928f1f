"""Where stiff parts touch only in a point or along an edge, as on a checkerboard.

The node there passes a flux that the exact solution has to send through the soft parts. The error
then falls like h to a power of about 1/√contrast, and one degree more removes as small a share.
"""

from functools import reduce

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.integrands import Factors
from dolfinx_qvi._fem.neighbours import sums_around
from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._fem.spaces import function_like, owned_cell_count, owned_cells
from dolfinx_qvi._fem.terms import evaluate
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.exchange import Route
from dolfinx_qvi._runtime.parallel import Array, largest, mix, smallest
from dolfinx_qvi._studies.adaptivity.resolved import ResolvedEquation

_BATCH = 5000  # Cells whose terms are held at once.
_REACH = 0.7  # A cell is sampled at its centre, and at this share of the way to each vertex.
_EVEN = 2.0  # Stiffnesses within this factor make no cross point worth the name.
# The shares that further degrees remove are a geometric series, whose sum is √contrast times the
# first. Only about half of the first's square shows in the stiff cells at the cross point.
_BEYOND = 2.0


def beyond_cross_points(equation: ResolvedEquation) -> Array:
    """For each owned cell, how many times its squared error a cross point at its vertices hides.

    A cell with a jump or a layer within it has no one stiffness, so its vertices are left out.
    """
    mesh = equation.assembler.mesh
    found = np.zeros(owned_cell_count(mesh))
    if not equation.has_stiffness_data:
        return found
    fixed = function_like(equation.unknown, 1.0 * equation.fixed, "fixed").x.array > 0
    for number, part in enumerate(components(equation.unknown.function_space)):
        slopes = {k: t for k, t in equation.stiffness.items() if k[0] == k[1] and k[0][0] == number}
        slopes.pop(((number, 0), (number, 0)), None)
        if not slopes or part.element.discontinuous:
            continue
        least, most = _stiffnesses(mesh, slopes)
        if largest(mesh.comm, least) > _EVEN * smallest(mesh.comm, most):
            is_plain = sums_around(mesh, 1.0 * (most > _EVEN * least))[: len(found)] == 0
            contrasts = _contrasts(mesh, most, _held_facets(part, fixed))
            found = np.maximum(found, _BEYOND * (is_plain * (contrasts - _EVEN)).max(axis=1))
    return found


def _stiffnesses(mesh: Mesh, slopes: Factors) -> tuple[Array, Array]:
    """The least and the most that these add up to in each owned cell, by samples."""
    corners, found = basix.geometry(mesh.basix_cell()), []
    centre = corners.mean(axis=0)
    places = np.vstack([centre, centre + _REACH * (corners - centre)])
    for cells in np.array_split(owned_cells(mesh), owned_cell_count(mesh) // _BATCH + 1):
        points = Points(mesh, cells.repeat(len(places)), np.tile(places, (len(cells), 1)))
        values = evaluate(slopes.values(), points)
        found.append(np.sum([values[t] for t in slopes.values()], axis=0).reshape(-1, len(places)))
    samples = np.abs(np.concatenate(found))
    return samples.min(axis=1), samples.max(axis=1)


def _held_facets(part: Part, fixed: Array) -> Array:
    """By owned cell and facet, whether it has Dirichlet values."""
    dofs = part.dofs(slice(owned_cell_count(part.V.mesh)))
    facets = part.element.basix_element.entity_closure_dofs[-2]
    return np.column_stack([fixed[dofs[:, own]].all(axis=1) for own in facets])


def _contrasts(mesh: Mesh, stiffness: Array, held: Array) -> Array:
    """By owned cell and vertex. Each such *corner* travels to the others of its vertex."""
    facets, many = basix.topology(mesh.basix_cell())[-2], len(stiffness)
    vertices = range(len(basix.geometry(mesh.basix_cell())))
    nodes = cell_points(mesh.geometry)[:many, : len(vertices)]
    numbers = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    keys = mix(numbers.astype(np.uint64) + np.uint64(1))
    names = np.column_stack([reduce(np.add, keys.T[facet]) for facet in facets])
    at = np.array([[i for i, facet in enumerate(facets) if v in facet] for v in vertices])
    route = Route.by_key(mesh.comm, keys.ravel())
    contrasts = _around_vertices(
        route.send(keys.ravel()),
        route.send(mix(names[:, at] + mix(keys)[:, :, None]).reshape(-1, at.shape[1])),
        route.send(stiffness.repeat(len(vertices))),
        route.send(held[:, at].any(axis=2).ravel().astype(np.uint8)) > 0,
    )
    return route.answer(contrasts).reshape(nodes.shape)


def _around_vertices(vertices: Array, facets: Array, stiffness: Array, held: Array) -> Array:
    """For each corner, its stiffness over that of the softest cell on its best way to the hub.

    The ways lead through facets. The hub is the Dirichlet boundary, or else the stiffest cell.
    """
    vertices, facets = (
        np.unique(a, return_inverse=True)[1].reshape(a.shape) for a in (vertices, facets)
    )
    order = np.lexsort((-stiffness, ~held, vertices))
    is_hub = held.copy()
    is_hub[order[np.flatnonzero(np.diff(vertices[order], prepend=-1))]] = True
    width, through = stiffness * is_hub, np.zeros(facets.size)
    while True:
        np.maximum.at(through, facets, width[:, None])
        wider = np.minimum(stiffness, through[facets].max(axis=1))
        if not (wider > width).any():
            return np.divide(stiffness, width, out=np.ones(len(width)), where=width > 0)
        width = wider
