"""The plain bounds of an unknown, as one box."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.clauses import NO_BOUND, Bound, Clause, clauses
from dolfinx_qvi._constraints.imposed import Site
from dolfinx_qvi._constraints.piece import SIDES, Piece
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._runtime.parallel import Array


class Bounds:
    """Those that ``lower`` and ``upper`` state.

    Attributes:
        written: The two, by name.
        pieces: One for each component that either bounds.
        names: Those of "lower" and "upper" that the box may have.
        moving: Those of them that depend on an input.
    """

    def __init__(self, site: Site, lower: Bound, upper: Bound) -> None:
        self._site, self._size = site, len(site.equation.fixed)
        self._whole = Part.whole(site.stated.function_space)
        self.written = {"lower": lower, "upper": upper}
        self.pieces = [self._piece(clause, side) for clause, side in self._clauses()]
        inputs = site.inputs.values()
        self._moves = [any(map(piece.source.moves_with, inputs)) for piece in self.pieces]
        self.names = sorted({piece.name for piece in self.pieces})
        self.moving = {piece.name for piece in compress(self.pieces, self._moves)}
        self._resting: dict[int, Array] = {}

    def refresh(self) -> None:
        """Take in the present data."""
        self._resting.clear()
        if self._whole.parts and not self._whole.can_be_bounded:
            self._clauses()  # A function may now have values for a part that must stay free.

    def evaluate(self, *, moving: bool = True, afresh: bool = False) -> Box:
        """The bounds for the present inputs, with or without those that move."""
        if afresh:
            self._resting.clear()
        limits = dict(vars(Box.everything(self._size)))
        for i, piece in enumerate(self.pieces):
            if not self._moves[i] and i not in self._resting:
                self._resting[i] = piece.source.values()
            if moving or not self._moves[i]:
                values = piece.source.values() if self._moves[i] else self._resting[i]
                if not isinstance(piece.rows, slice):  # Else it is the only one on its side.
                    whole = np.array(limits[piece.name])
                    tighter = np.minimum if piece.side > 0 else np.maximum
                    whole[piece.rows], values = tighter(whole[piece.rows], values), whole
                limits[piece.name] = values
        return Box(**limits)

    def bounded(self) -> Array:
        """Flags for the coefficients that have a bound for some inputs."""
        flags = np.zeros(self._size, bool)
        for piece, moves in zip(self.pieces, self._moves, strict=True):
            flags[piece.rows] |= moves or np.abs(piece.source.values()) < NO_BOUND
        return flags

    def shares(self, box: Box, x: Array, side: Array) -> list[Array]:
        """For each piece, how far each coefficient of a solution is taken to follow it."""
        weights, shares = self._weights(box, x, side) if self.pieces else {}, []
        for piece in self.pieces:
            share = weights[piece.name]
            if not isinstance(piece.rows, slice):
                share = np.zeros_like(share)
                share[piece.rows] = weights[piece.name][piece.rows]
            shares.append(share)
        return shares

    def _weights(self, box: Box, x: Array, side: Array) -> Mapping[str, Array]:
        """Shares that are 1 on a bound's active nodes, and continuous in between.

        Only the active nodes matter to the derivative. But a smooth lift leaves a small, smooth
        rest, which one multigrid cycle gets nearly right.
        """
        movable = ~self._site.equation.fixed
        has_lower, has_upper = np.isfinite(box.lower), np.isfinite(box.upper)
        if len(self.names) == 1:
            return {self.names[0]: movable & (has_lower | has_upper)}
        share = has_upper.astype(float)
        both = has_lower & has_upper & (box.lower < box.upper)
        share[both] = (box.clip(x)[both] - box.lower[both]) / (box.upper[both] - box.lower[both])
        share = np.where(side == 0, share, side > 0)
        return {"lower": (1 - share) * (movable & has_lower), "upper": share * movable}

    def _clauses(self) -> list[tuple[Clause, int]]:
        return [
            (clause, SIDES[name])
            for name, bound in self.written.items()
            for clause in clauses(f"the {name} bound", bound, self._whole)
        ]

    def _piece(self, clause: Clause, side: int) -> Piece:
        site = self._site
        nodes, region = site.nodes(site.part(clause.part), clause.on)
        source = site.source(clause.bound, nodes, site.part(clause.given_for))
        return Piece(source, nodes.rows, side, region)
