"""From the forces at some nodes to a density, such as a pressure."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._fem.modes import linear_embedding
from dolfinx_qvi._fem.nodes import Nodes, geometry_element
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count

# Basis functions whose integral is below this share of their nodes' measure cannot carry a force:
# the pressure would have to be many times its mean.
_CARRIES = 0.25


class Spreading(NamedTuple):
    """How the forces at some nodes become a density whose integral is their sum.

    Attributes:
        nodes: The nodes.
        operator: The map, within their space.
        weights: Each node's positive share of the measure.
        enclosed: Flags for the vertices amid loaded nodes, which have no force of their own.
        around: Sums values over the nodes that share a linear basis function, if there are such.
    """

    nodes: Nodes
    operator: Operator
    weights: Array
    enclosed: Array
    around: Callable[[Array], Array] | None = None

    def amid(self, flags: Array, loaded: Array) -> Array:
        """The enclosed vertices without a load, whose loaded neighbours are all flagged."""
        if self.around is None:
            return np.zeros(len(flags), bool)
        return self.enclosed & ~loaded & (self.around(loaded & ~flags) == 0)

    def density(self, forces: Array) -> Array:
        """Its coefficients in the whole space of the nodes."""
        return self.operator(self.nodes.spread(forces))

    def by_force(self, by_density: Array) -> Array:
        """From a derivative by those, that by the forces."""
        return self.operator.transposed()(by_density)[self.nodes.rows]


@contextmanager
def spreading(
    equation: Equation, nodes: Nodes, region: Region | None, loaded: Array, fixed: Array
) -> Iterator[Spreading]:
    """That for nodes on a region or on all cells, with flags for each. Collective."""
    integrals, weights = _measures(equation, nodes, region)
    if not count(equation.comm, integrals <= _CARRIES * weights):
        plain = Operator.of(nodes.spread(1 / integrals))
        yield Spreading(nodes, plain, weights, np.zeros(nodes.size, bool))
        return
    linear = linear_embedding(nodes.like, equation.assembler.context)
    assert linear is not None
    try:
        enclosed = _enclosed(linear, nodes, loaded, fixed)
        patches = _over_patches(linear, nodes, loaded | enclosed, integrals, weights)
        yield Spreading(nodes, patches, weights, enclosed, partial(_around, linear, nodes))
    finally:
        linear.release()


def _measures(equation: Equation, nodes: Nodes, region: Region | None) -> tuple[Array, Array]:
    """The integral of each node's basis function, and the node's positive share of the measure."""
    if region is not None:
        return region.integrals(nodes), region.weights(nodes)
    mesh, weights = nodes.mesh, equation.mass[nodes.rows]
    is_plain = geometry_element(mesh).degree == 1 and mesh.geometry.dim == mesh.topology.dim
    cells = Region.whole(mesh)
    return weights if is_plain and cells.lumps(nodes.part) else cells.integrals(nodes), weights


def _around(linear: Matrix, nodes: Nodes, flags: Array) -> Array:
    return (linear @ linear.transposed_times(nodes.spread(flags.astype(float))))[nodes.rows]


def _enclosed(linear: Matrix, nodes: Nodes, pressed: Array, fixed: Array) -> Array:
    """The vertices amid nodes in contact. An even pressure puts no force on them, or pulls."""
    around = partial(_around, linear, nodes)
    vertex = nodes.places()[1] < nodes.corners
    return vertex & ~fixed & (around(~vertex & ~pressed & ~fixed) == 0) & (around(pressed) > 0)


def _over_patches(
    linear: Matrix, nodes: Nodes, loaded: Array, integrals: Array, weights: Array
) -> Operator:
    """Gathers the forces under each linear basis function, and spreads them in its shape.

    They go to its ``loaded`` nodes alone if those can carry them, and else to all of its nodes.
    """

    def gathered(values: Array) -> Array:
        return linear.transposed_times(nodes.spread(values))

    narrow, wide = gathered(integrals * loaded), gathered(integrals)
    carries = narrow > _CARRIES * gathered(weights * loaded)
    spreading = Operator()
    for support, sizes, chosen in (loaded, narrow, carries), (1.0, wide, ~carries & (wide > 0)):
        shape = nodes.spread(support * np.ones(nodes.size))
        spreading += Operator.of(shape, linear, 1 / np.where(chosen, sizes, np.inf))
    return spreading @ Operator.of(linear).transposed()
