"""All the bounds of an unknown, as one box with its derivatives."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.clauses import NO_BOUND, Bound, Clause, Contact, clauses
from dolfinx_qvi._constraints.contact import Surface
from dolfinx_qvi._constraints.piece import SIDES, Piece, side_name
from dolfinx_qvi._constraints.sources import Pointwise, source_of
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array


class Bounds:
    """Those of an equation's unknown, in its frame, as functions of the named ``inputs``.

    Attributes:
        given: The pieces of ``lower`` and ``upper``.
        surface: The nodes of any contact.
        names: Those of "lower" and "upper" that the box may have.
        moving: Those of them that depend on an input.
    """

    def __init__(
        self,
        lower: Bound,
        upper: Bound,
        equation: Equation,
        inputs: Mapping[str, fem.Function],
        contact: Contact | None = None,
    ) -> None:
        self._equation, self.inputs, self._context = equation, inputs, equation.assembler.context
        self._size, self._whole = len(equation.fixed), Part.whole(equation.unknown.function_space)
        self._written = {"lower": lower, "upper": upper}
        self.given = [self._piece(clause, side) for clause, side in self.clauses()]
        self.surface = Surface(contact, equation, inputs.values()) if contact else None
        sources = [(piece.source, [side_name(piece.side)]) for piece in self.given]
        if self.surface:
            sources.append((self.surface.gap, [*SIDES]))
        self._moves = [any(map(source.moves_with, inputs.values())) for source, _ in sources]
        self.is_pointwise = all(isinstance(source, Pointwise) for source, _ in sources)
        self.names = sorted({name for _, names in sources for name in names})
        self.moving = {name for _, names in compress(sources, self._moves) for name in names}
        self._resting: dict[int, Array] = {}

    def __bool__(self) -> bool:
        return bool(self._moves)

    @property
    def pieces(self) -> list[Piece]:
        """The given ones, and then that of any contact."""
        return self.given + ([self.surface.piece] if self.surface else [])

    def refresh(self) -> None:
        """Take in the present data."""
        self._resting.clear()
        if self._whole.parts and not self._whole.can_be_bounded:
            self.clauses()  # A function may now have values for a part that must stay free.
        if self.surface:
            bounded = np.zeros(self._size, bool)
            for piece, moves in zip(self.given, self._moves, strict=False):
                bounded[piece.rows] |= moves or np.abs(piece.values()) < NO_BOUND
            self.surface.refresh(bounded)

    def evaluate(self, *, moving: bool = True, contact: bool = True, afresh: bool = False) -> Box:
        """The bounds for the present inputs, with or without those that move, and contact."""
        if afresh:
            self._resting.clear()
        limits = dict(vars(Box.everything(self._size)))
        with self._context.meter.phase("bounds"):
            for i, piece in enumerate(self.pieces if contact else self.given):
                if not self._moves[i] and i not in self._resting:
                    self._resting[i] = piece.values()
                if moving or not self._moves[i]:
                    piece.narrow(limits, piece.values() if self._moves[i] else self._resting[i])
        return Box(**limits)

    def shares(self, weights: Mapping[str, Array], box: Box) -> list[Array]:
        """Give the weights of the box's "lower" and "upper" limits to the pieces that set them."""
        shares = [piece.pick(weights) for piece in self.pieces]
        if self.surface and self.given:
            contact, taken = self.surface.piece, np.zeros((3, self._size), bool)
            taken[contact.side, contact.rows] = binds = contact.binds(box)
            left = (~taken[piece.side, piece.rows] for piece in self.given)
            shares = [share * mine for share, mine in zip(shares, [*left, binds], strict=True)]
        return [
            self._spread(piece, share) for piece, share in zip(self.pieces, shares, strict=True)
        ]

    def derivative(self, name: str, shares: Sequence[Array]) -> Operator:
        """The sum of the pieces' derivatives by one input, each with its share."""
        total = Operator()
        with self._context.meter.phase("bounds"):
            for piece, share in zip(self.pieces, shares, strict=True):
                slope = piece.source.derivative(self.inputs[name])
                total += Operator.of(share) @ piece.placement @ slope
        return total

    def measure(self) -> Array:
        """Each coordinate's share of the cells, facets or vertices on which it is bounded."""
        measure = self._equation.mass
        for piece in self.pieces:
            if piece.region is not None:
                measure = measure.copy()
                measure[piece.rows] = piece.region.weights(piece.source.nodes)
        if self.surface:
            measure[self.surface.piece.rows] /= self.surface.leverage**2
        return measure

    def clauses(self) -> list[tuple[Clause, int]]:
        """What ``lower`` and ``upper`` say of each component, each with its side."""
        return [
            (clause, SIDES[name])
            for name, bound in self._written.items()
            for clause in clauses(f"the {name} bound", bound, self._whole)
        ]

    def _piece(self, clause: Clause, side: int) -> Piece:
        unknown, assembler = self._equation.unknown, self._equation.assembler
        region = clause.on._region(assembler.mesh) if clause.on else None
        nodes = region.nodes(unknown, clause.part) if region else Nodes(unknown, clause.part)
        source = source_of(clause.bound, nodes, clause.given_for, self.inputs.values(), assembler)
        return Piece(source, nodes.rows, side, region)

    def _spread(self, piece: Piece, values: Array) -> Array:
        if isinstance(piece.rows, slice):
            return values
        whole = np.zeros(self._size, values.dtype)
        whole[piece.rows] = values
        return whole
