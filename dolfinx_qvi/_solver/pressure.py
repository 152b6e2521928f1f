"""The contact set and the contact pressure, from the forces at the nodes."""

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.modes import linear_embedding
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import function_like, owned_size
from dolfinx_qvi._maps.box import Solution
from dolfinx_qvi._maps.piece import Piece
from dolfinx_qvi._maps.solution_map import SolutionMap
from dolfinx_qvi._runtime.parallel import Array, largest

_TOUCHING = 1e-9  # Relative to the solution: a gap that is below the error of the solve.


def contact_fields(
    part: SolutionMap, solution: Solution | None
) -> tuple[fem.Function, fem.Function]:
    """The multiplier and the active set: in the unknown's space, or the scalar ones of contact."""
    surface = part.bounds.surface
    like = surface.gap.nodes.like if surface else part.equation.unknown
    pressure, active = np.zeros((2, owned_size(like.function_space)))
    if solution is not None:
        for piece in [surface.piece] if surface else part.bounds.given:
            density, pressed = _density(part, solution, piece, *_forces(part, solution, piece))
            pressure[piece.source.nodes.rows] += density if surface else piece.side * density
            active[piece.source.nodes.rows] += pressed
    return function_like(like, pressure, "multiplier"), function_like(like, active > 0, "active")


def _forces(part: SolutionMap, solution: Solution, piece: Piece) -> tuple[Array, Array]:
    """The size of the force on each of the piece's nodes, and whether it is in contact."""
    side, surface = solution.side, part.bounds.surface
    if part.is_penalized:
        side = solution.box.side(solution.x) * ~part.equation.fixed
    pressed = side[piece.rows] == piece.side
    if surface and part.bounds.given:
        pressed &= piece.binds(solution.box)
    force = pressed * np.maximum(-piece.side * solution.residual[piece.rows], 0)
    return force * surface.leverage if surface else force, pressed


def _density(
    part: SolutionMap, solution: Solution, piece: Piece, force: Array, pressed: Array
) -> tuple[Array, Array]:
    """The force per unit of measure, and the nodes in contact.

    On quadratic triangles and tetrahedra, an even pressure puts no force on a vertex, or pulls it
    off. There the pressure is the mean of the forces under the linear basis functions.
    """
    nodes, equation = piece.source.nodes, part.equation
    weights = piece.region.weights(nodes) if piece.region else equation.mass[piece.rows]
    if nodes.part.element.degree < 2 or (piece.region or Region.whole(nodes.mesh)).lumps(
        nodes.part
    ):
        return force / weights, pressed
    linear = linear_embedding(nodes.like, equation.assembler.context)
    assert linear is not None

    def gathered(values: Array) -> Array:
        return linear.transposed_times(nodes.spread(values.astype(float)))

    def at_nodes(values: Array) -> Array:
        return (linear @ values)[nodes.rows]

    fixed, vertex = equation.fixed[piece.rows], nodes.places()[1] < nodes.corners
    enclosed = vertex & ~fixed & (at_nodes(gathered(~vertex & ~pressed & ~fixed)) == 0)
    enclosed &= at_nodes(gathered(pressed)) > 0
    loaded = pressed | enclosed
    share = gathered(weights * loaded)
    density = loaded * at_nodes(gathered(force) / np.where(share > 0, share, np.inf))
    linear.release()
    x = solution.x[piece.rows]
    gap = np.abs(x - piece.pick(vars(solution.box)))
    return density, pressed | (enclosed & (gap <= _TOUCHING * largest(equation.comm, np.abs(x))))
