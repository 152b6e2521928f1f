"""The contact set and the contact pressure, from the forces at the nodes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.box import Solution
from dolfinx_qvi._constraints.piece import Piece
from dolfinx_qvi._fem.modes import linear_embedding
from dolfinx_qvi._fem.nodes import Nodes, geometry_element
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import function_like, owned_size
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count, largest

_TOUCHING = 1e-9  # Relative to the solution: a gap that is below the error of the solve.
# Basis functions whose integral is below this share of their nodes' measure cannot carry a force:
# the pressure would have to be many times its mean.
_CARRIES = 0.25


def contact_fields(
    inner: SolutionMap, solution: Solution | None
) -> tuple[fem.Function, fem.Function]:
    """The multiplier and the active set: in the unknown's space, or the scalar ones of contact."""
    surface = inner.bounds.surface
    like = surface.gap.nodes.like if surface else inner.equation.unknown
    pressure, active = np.zeros((2, owned_size(like.function_space)))
    if solution is not None:
        with _contacts(inner, solution) as contacts:
            for own in contacts:
                nodes, r = own.piece.source.nodes, solution.residual[own.piece.rows]
                pushes = own.piece.side * r < 0
                pressure += own.spreading(nodes.spread(own.gain * pushes * r))
                active[nodes.rows] += own.active
    return function_like(like, pressure, "multiplier"), function_like(like, active > 0, "active")


def by_residual(inner: SolutionMap, solution: Solution, by_pressure: Array) -> Array:
    """From a derivative by the multiplier's coefficients, that by the residual in its frame."""
    total = np.zeros(len(solution.x))
    with _contacts(inner, solution) as contacts:
        for own in contacts:
            by_force = own.spreading.transposed()(by_pressure)
            total[own.piece.rows] += own.gain * by_force[own.piece.source.nodes.rows]
    return total


@dataclass(frozen=True)
class _Contact:
    """How one piece of the bounds adds to the multiplier.

    Attributes:
        piece: The piece.
        gain: For each node, the force of contact over the residual of its row.
        spreading: Gives a density whose integral is the sum of such forces.
        active: The nodes in contact.
    """

    piece: Piece
    gain: Array
    spreading: Operator
    active: Array


@contextmanager
def _contacts(inner: SolutionMap, solution: Solution) -> Iterator[list[_Contact]]:
    equation, surface, side, found = inner.equation, inner.bounds.surface, solution.side, []
    if inner.is_penalized:
        side = solution.box.side(solution.x) * ~equation.fixed
    with ExitStack() as matrices:
        for piece in [surface.piece] if surface else inner.bounds.given:
            pressed, nodes = side[piece.rows] == piece.side, piece.source.nodes
            if surface and inner.bounds.given:
                pressed &= piece.binds(solution.box)
            gain = -1.0 * pressed * (piece.side * surface.leverage if surface else 1.0)
            integrals, weights = _measures(equation, piece)
            if not count(equation.comm, integrals <= _CARRIES * weights):
                spreading = Operator.of(nodes.spread(1 / integrals))
            else:
                linear = linear_embedding(nodes.like, equation.assembler.context)
                assert linear is not None
                matrices.callback(linear.release)
                enclosed = _enclosed(linear, nodes, pressed, equation.fixed[piece.rows])
                spreading = _over_patches(linear, nodes, pressed | enclosed, integrals, weights)
                pressed = pressed | (enclosed & _touches(equation, solution, piece))
            found.append(_Contact(piece, gain, spreading, pressed))
        yield found


def _measures(equation: Equation, piece: Piece) -> tuple[Array, Array]:
    """The integral of each node's basis function, and the node's positive share of the measure."""
    nodes, mesh = piece.source.nodes, piece.source.nodes.mesh
    region = piece.region or Region.whole(mesh)
    weights = piece.region.weights(nodes) if piece.region else equation.mass[piece.rows]
    is_plain = geometry_element(mesh).degree == 1 and mesh.geometry.dim == mesh.topology.dim
    if piece.region is None and is_plain and region.lumps(nodes.part):
        return weights, weights
    return region.integrals(nodes), weights


def _enclosed(linear: Matrix, nodes: Nodes, pressed: Array, fixed: Array) -> Array:
    """The vertices amid nodes in contact. An even pressure puts no force on them, or pulls."""

    def around(flags: Array) -> Array:
        return (linear @ linear.transposed_times(nodes.spread(flags.astype(float))))[nodes.rows]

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


def _touches(equation: Equation, solution: Solution, piece: Piece) -> Array:
    x = solution.x[piece.rows]
    gap = np.abs(x - piece.pick(vars(solution.box)))
    return gap <= _TOUCHING * largest(equation.comm, np.abs(x))
