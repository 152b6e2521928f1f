"""All that constrains one unknown. The rest of the package sees no kind of constraint but this."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_qvi._constraints import feasibility
from dolfinx_qvi._constraints.bounds import Bounds
from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.clauses import Bound
from dolfinx_qvi._constraints.friction.rough_tangent import RoughTangent
from dolfinx_qvi._constraints.friction.tack import TackyTangent
from dolfinx_qvi._constraints.imposed import Constraint, Imposed, Site, stated
from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._constraints.layout import Layout
from dolfinx_qvi._constraints.piece import Piece
from dolfinx_qvi._constraints.sensitivity import Sensitivity, at_nodes
from dolfinx_qvi._constraints.sources import Source
from dolfinx_qvi._constraints.tangent import Tangent
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._petsc.block_diagonal import BlockDiagonal, Blocks
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array


class Load(NamedTuple):
    """What one constraint does to a solution. Each array has a row for each of its nodes.

    Attributes:
        imposed: The constraint.
        conditions: Those of its planes.
        pressures: The force on each of them.
        forces: The whole force on each component.
        held: Flags for the components that it holds back.
        friction: The part of that force which is due to friction.
        sticks: Flags for the nodes that friction holds.
    """

    imposed: Imposed
    conditions: Array
    pressures: Array
    forces: Array
    held: Array
    friction: Array
    sticks: Array


class Constraints:
    """The plain bounds of an unknown, and any ``others``, each under its name for messages.

    Attributes:
        site: Where they are imposed.
        bounds: The plain bounds.
        others: As they were given.
        imposed: One for each of those.
        sources: Everything that any of them follows.
    """

    def __init__(
        self, site: Site, lower: Bound, upper: Bound, others: Mapping[str, Constraint]
    ) -> None:
        self.site, self._equation, self.others = site, site.equation, others
        self._context, self.bounds = site.equation.assembler.context, Bounds(site, lower, upper)
        self.imposed = [stated(constraint).imposed(site) for constraint in others.values()]
        self._layout = Layout(self.imposed, len(site.equation.fixed))
        self.sources = [piece.source for piece in self.bounds.pieces]
        self.sources += [source for own in self.imposed for source in own.sources]
        self._moves = [any(map(self._follows_an_input, own.sources)) for own in self.imposed]

    def __bool__(self) -> bool:
        return bool(self.bounds.pieces or self.imposed)

    @property
    def moving(self) -> bool:
        """Whether any depends on an input."""
        return bool(self.bounds.moving) or any(self._moves)

    @property
    def can_be_passed(self) -> bool:
        """Whether any can. A solve must then start from where the nodes really are."""
        return any(own.can_be_passed for own in self.imposed)

    @property
    def pieces(self) -> list[Piece]:
        """All scalar limits."""
        found = list(self.bounds.pieces)
        for own, place in zip(self.imposed, self._layout.places, strict=True):
            if own.limit is not None:
                found.append(Piece(own.limit, place.conditions[:, 0], 1, own.region, own.scale()))
        return found

    @property
    def is_thin(self) -> bool:
        """Whether any holds only on facets, edges or vertices."""
        regions = (region for _, _, region in self._supports())
        return any(region and region.dim < region.mesh.topology.dim for region in regions)

    def rows(self) -> list[Array | slice]:
        """The coefficients that each acts on."""
        return [*(piece.rows for piece in self.bounds.pieces), *(own.rows for own in self.imposed)]

    def refresh(self) -> None:
        """Take in the present data."""
        self.bounds.refresh()
        for own in self.imposed:
            own.refresh()

    def box(self, *, moving: bool = True, afresh: bool = False) -> Box:
        """The same as :meth:`law`, for the plain bounds alone."""
        return self.bounds.evaluate(moving=moving, afresh=afresh)

    def law(self, x: Array, *, moving: bool = True, afresh: bool = False) -> Law:
        """That near x for the present inputs, with or without the constraints that follow them.

        If ``afresh``, it owes nothing to earlier calls.
        """
        with self._context.meter.phase("bounds"):
            box = self.box(moving=moving, afresh=afresh)
            if not self.imposed:
                return box
            planes = [
                own.planes(x[own.rows], afresh=afresh)
                if moving or not moves or own.equal
                else own.absent(x[own.rows])
                for own, moves in zip(self.imposed, self._moves, strict=True)
            ]
            frictions = [own.friction for own in planes if own.friction]
            rough = TackyTangent if any(own.in_motion for own in frictions) else RoughTangent
            kind = rough if frictions else Tangent
            return kind(self._layout, box, planes, self._equation.fixed, self._context.native)

    def frictions(self) -> list[Array]:
        """For each one, the coefficients at its nodes, if it has any."""
        return [own.coefficients() for own in self.imposed]

    def head_for(self, start: Solution, end: Array) -> None:
        """Tell those with a history of a move that is expected, for the present data."""
        if isinstance(law := start.law, Tangent):
            for own, place, planes in law.members():
                rests = start.side[place.conditions].any(axis=1)
                own.head_for(start.x[own.rows], planes, rests, end[own.rows])

    def absent(self, x: Array) -> Law:
        """A law with the same conditions, but with no limits, which evaluates no bound."""
        box = Box.everything(len(x))
        planes = [own.absent(x[own.rows]) for own in self.imposed]
        return Tangent(self._layout, box, planes, self._equation.fixed, None) if planes else box

    def admissible(self, law: Law, x: Array, sizes: Sequence[float] | None = None) -> Law:
        """The law, unless it admits no function that equals x on the Dirichlet nodes."""
        if not self:
            return law
        box = feasibility.admissible(self._equation, self.given(law), x, sizes)
        if not isinstance(law, Tangent):
            return box
        feasibility.require_room(self._equation, law, list(self.others), x, sizes)
        return law

    def given(self, law: Law) -> Box:
        """The plain bounds in one of its laws."""
        return law.given if isinstance(law, Tangent) else law.box

    def measure(self) -> Array:
        """Each condition's share of the cells, facets or vertices on which it holds."""
        mass = self._equation.mass
        measure = np.append(mass, np.zeros(self._layout.size - len(mass)))
        for conditions, nodes, region in self._supports():
            measure[conditions] = region.weights(nodes) if region else mass[nodes.rows]
        return measure

    def sensitivities(self, solution: Solution, side: Array) -> list[Sensitivity]:
        """One for each source. Under a penalty, ``side`` has the limits that x has passed."""
        law, size = solution.law, len(solution.x)
        shares = self.bounds.shares(self.given(law), solution.x, solution.side[:size])
        lifts, others = [Operator.of(share) for share in shares], []
        if isinstance(law, Tangent):
            kept = _keeping_the_planes(law, side) @ Operator.of(~self.held_by_others(law, side))
            lifts, others = [kept @ lift for lift in lifts], [*_of_planes(law, solution, side)]
        pairs = zip(self.bounds.pieces, lifts, strict=True)
        found = [Sensitivity(piece.source, lift, Operator()) for piece, lift in pairs] + others
        return law.sensitivities(solution, side, found) if isinstance(law, Tangent) else found

    def held_by_others(self, law: Law, side: Array) -> Array:
        """Flags for the coefficients that are on a limit which is not that of a plain bound."""
        flags = np.zeros(len(self._equation.fixed), bool)
        if isinstance(law, Tangent):
            for own, held in zip(self.imposed, law.owners(side), strict=True):
                flags[own.rows] |= held
        return flags

    def loads(self, solution: Solution, side: Array, forces: Array) -> list[Load]:
        """That of each of the other constraints, from the forces on all conditions."""
        if not isinstance(law := solution.law, Tangent):
            return []
        found, each = [], (law.members(), law.owners(side), law.frictions(side, solution.residual))
        for (own, place, planes), held, (friction, sticks) in zip(*each, strict=True):
            pressures, is_active = forces[place.conditions], side[place.conditions] != 0
            whole = np.einsum("kp,kpi->ki", pressures, planes.normals) + held * forces[own.rows]
            held = held | is_active.any(axis=1, keepdims=True)
            borne = -(whole + friction), held, -friction, sticks
            found.append(Load(own, place.conditions, pressures, *borne))
        return found

    def _follows_an_input(self, source: Source) -> bool:
        return any(map(source.moves_with, self.site.inputs.values()))

    def _supports(self) -> Iterator[tuple[Array | slice, Nodes, Region | None]]:
        for piece in self.bounds.pieces:
            if piece.region is not None:
                yield piece.rows, piece.source.nodes, piece.region
        for own, place in zip(self.imposed, self._layout.places, strict=True):
            yield place.conditions.T, own.nodes, own.region


def _keeping_the_planes(law: Tangent, side: Array) -> Operator:
    """Adds to a move the least that takes it back onto the active planes."""
    blocks = (
        Blocks(active.rows, -np.einsum("kpi,kpj->kij", active.moves, active.normals))
        for active in law.active_planes(side)
    )
    return BlockDiagonal(np.ones(len(law.fixed)), tuple(blocks)).operator


def _of_planes(law: Tangent, solution: Solution, side: Array) -> Iterator[Sensitivity]:
    forces, actives = law.forces(side, solution.residual), law.active_planes(side)
    for own, place, planes in law.members():
        group, active = law.groups[place.group], actives[place.group]
        moves = np.zeros(group.normals.shape)
        moves[active.nodes] = active.moves
        for source, plane, rise, turn in planes.terms(solution.x[own.rows]):
            move = moves[place.nodes, place.planes.start + plane] * np.reshape(rise, (-1, 1))
            lift, force = at_nodes(own, group.rows[place.nodes], move, len(law.fixed)), Operator()
            if turn is not None:
                turned = forces[place.conditions[:, plane], None] * turn
                force = at_nodes(own, own.rows, turned, len(law.fixed))
            yield Sensitivity(source, lift, force)
