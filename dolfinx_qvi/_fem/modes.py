"""The smooth functions of a space: rigid motions, even strains, and those of degree 1."""

from collections.abc import Iterator
from itertools import combinations

import basix
import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.components import Part, components, displacement
from dolfinx_qvi._fem.nodes import Nodes, tabulate
from dolfinx_qvi._fem.spaces import bounding_box, function_like, owned_size
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import Array, offset, reduced


def rigid_motions(
    like: fem.Function, part: Part, body: Part | None, *, deformed: bool = False
) -> Iterator[Array]:
    """A constant in each Lagrange component, and the rotations of the body or of its like.

    Each is an array of all owned coefficients, with entries of at most about 1. The rotations may
    be those of the body as ``like`` has ``deformed`` it.
    """
    for field in part.fields():
        if not field.is_lagrange:
            continue
        axes = [Nodes(like, component) for component in field.components()]
        for nodes in axes:
            yield nodes.spread(np.ones(nodes.size))
        if field.is_displacement or (body is not None and field.path == body.path):
            for i, j in combinations(range(len(axes)), 2):
                yield _arm(axes[i], j, field, deformed) - _arm(axes[j], i, field, deformed)


def _arm(nodes: Nodes, axis: int, body: Part, deformed: bool) -> Array:
    """One coordinate of each node, from the centre of the body and in units of its radius."""
    comm, (low, high) = nodes.mesh.comm, bounding_box(nodes.mesh)
    position = nodes.coordinate(axis) - (low[axis] + high[axis]) / 2
    if deformed:
        move = nodes.like.x.array[nodes.twins(body.parts[axis])]
        position = position + (move - reduced(comm, move.sum()) / reduced(comm, len(move)))
    return nodes.spread(position / ((high - low).max() / 2))


def strains(like: fem.Function) -> tuple[Array, Array]:
    """An even swelling and a shear of the displacement, in two dimensions or more."""
    body = displacement(like.function_space)
    assert body is not None
    centre = np.mean(bounding_box(like.function_space.mesh), axis=0)
    axes = [Nodes(like, part) for part in body.parts]
    stretches = [nodes.spread(nodes.coordinate(i) - centre[i]) for i, nodes in enumerate(axes)]
    return np.sum(stretches, axis=0), stretches[0] - stretches[1]


def linear_embedding(like: fem.Function, context: Context) -> Matrix | None:
    """The matrix that interpolates each continuous Lagrange component between its vertices.

    It leaves other components as they are, and is ``None`` if that is all that it would do.
    """
    V = like.function_space
    higher = [
        Nodes(like, part)
        for part in components(V)
        if part.is_lagrange and part.element.degree > 1 and not part.element.discontinuous
    ]
    if not higher:
        return None
    linear = basix.create_element(basix.ElementFamily.P, V.mesh.basix_cell(), 1)
    kept, places = np.ones(owned_size(V), bool), [nodes.places() for nodes in higher]
    for nodes, (_, local) in zip(higher, places, strict=True):
        kept[nodes.rows] = local < linear.dim
    width = int(kept.sum())
    numbers = function_like(like, offset(context.comm, width) + kept.cumsum() - 1, "numbers")
    numbers = numbers.x.array.astype(np.int64)
    columns, values = np.zeros((len(kept), linear.dim), np.int64), np.zeros((len(kept), linear.dim))
    columns[:, 0], values[:, 0] = numbers[: len(kept)], 1.0
    for nodes, (cell, local) in zip(higher, places, strict=True):
        columns[nodes.rows] = numbers[nodes.part.dofs()[cell, : linear.dim]]
        values[nodes.rows] = tabulate(linear, nodes.part.points)[local]
    return Matrix.from_rows(context, width, columns, values, V.dofmap.index_map_bs)
