"""Approaches the solution of the richer problem, with any feedback between u and the state.

Each richer equation is improved for the present inputs. The Newton system of the plain space then
finds the smooth part, through which an error of the state or of the data reaches u from afar.
"""

import math
from collections.abc import Sequence
from typing import Protocol

from dolfinx import fem

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, reduced
from dolfinx_qvi._studies.adaptivity.richer import RicherMap, RicherProblem
from dolfinx_qvi._studies.adaptivity.shares import CellNorms

# The share of the difference that further cycles may still hold. A problem that needs several is
# ill-conditioned, and its first cycles make the rest look smaller than it is.
_SETTLED_AT_ONCE, _SETTLED = 0.1, 0.03
_SLOW = 0.5  # Cycles that gain less than this have met a mode that neither grid has, as in locking.
# The state's error may all but cancel against the data. So each round leaves this share of what the
# one before has left of it, until u no longer minds.
_CLOSER = 0.3
_MOST_CYCLES = 8  # Enough for any iteration that is not slow.
_NOISE = 1e-11  # Of u's norm. Where u is exact, each cycle changes it by rounding alone.
RESPONSE_RTOL = 0.05
"""The accuracy of a smooth correction."""


class Unknown(Protocol):
    """A method for one richer equation.

    Attributes:
        richer: The equation.
        x: The coefficients so far.
        left: Their residual on the free nodes, or ``None`` if the equation was solved.
        done: Whether that residual is small.
    """

    richer: RicherMap
    x: Array
    left: Array | None
    done: bool

    def improve(self, closer: float, *, insist: bool) -> None:
        """Improve x for the present inputs, and leave it in the unknown. Collective.

        Args:
            closer: Aim at this share of the residual that counts as small.
            insist: Raise a ``StepFailure`` unless it becomes small.
        """


class TwoGrid:
    """Its lists have an entry for u, and then one for any state. Creating it is collective.

    Attributes:
        point: The plain solution.
        system: The Newton system there.
        norms: Those of the richer functions.
        size: The norm of u.
        slope: That of its gradient.
        smooth: The sum of the smooth corrections.
    """

    def __init__(
        self, H: QVIMap, richer: RicherProblem, unknowns: Sequence[Unknown], cells: fem.Function
    ) -> None:
        self._H, self._richer, self._unknowns, self._closer = H, richer, unknowns, 1.0
        self.point, maps = H.as_it_stands(), [own.richer for own in unknowns]
        self.system = H.linearize(self.point)
        self.norms = [
            CellNorms(richer.assembler, inner.equation.unknown, cells, inner.embedding.plain)
            for inner in maps
        ]
        self.size = self.norm(maps[0].origin)
        self.slope = abs(H.norms.gradient_inner(self.point.x, self.point.x)) ** 0.5
        self.smooth = [0 * owned(inner.embedding.plain) for inner in maps]

    @property
    def sides(self) -> list[Array]:
        """The active sets of the plain solution, by coefficient."""
        return [own.nodal_side for own in (self.point.data.obstacle, self.point.data.state) if own]

    def settle(self) -> Array:
        """The squares of the two solutions' difference, once a cycle hardly changes it."""
        u, before = self._unknowns[0], math.inf
        for cycle in range(_MOST_CYCLES):
            step = self._cycle(insist=cycle > 0)
            change = self.norm(step)
            squares = self.norms[0](u.x - u.richer.origin)
            if not math.isfinite(total := reduced(self._H.comm, squares.sum()) ** 0.5):
                break
            # The changes to come are a geometric series, whose first term was the rough error.
            rate, before = change / max(min(before, total), math.ulp(0)), change
            allowed = total * (_SETTLED if cycle else _SETTLED_AT_ONCE)
            settled = change * rate <= allowed * (1 - rate) or change <= _NOISE * self.size
            if settled and all(own.done for own in self._unknowns):
                return squares
            if u.left is not None and cycle > 1 and rate > _SLOW:
                break
        if u.left is None and change <= _SLOW * total < math.inf:
            return squares  # Kinks may keep it wandering, but no other method is left.
        raise StepFailure("stalled", "the richer solution does not settle")

    def _cycle(self, *, insist: bool) -> Array:
        """Improve, and add the smooth correction. Returns the last change of u."""
        u = self._unknowns[0]
        # A second round shows the state and the bounds what the first has done to u.
        once = self._H.is_constant
        for _ in range(1 if once else 2):
            self._richer.hold(argument := u.x)
            for own in self._unknowns[1:]:
                load(own.richer.equation.unknown, own.x)
                own.improve(self._closer, insist=insist)
            u.improve(1.0, insist=insist)
            self._closer *= _CLOSER
        if once and u.left is None:
            return 0 * u.x
        moved = u.richer.embedding.down(u.x - argument) * (not once)
        steps = self.system.response(moved, [*map(_defect, self._unknowns[::-1])], RESPONSE_RTOL)
        steps[0] = steps[0] - moved
        before = u.x if once else argument
        for own, step, smooth in zip(self._unknowns, steps, self.smooth, strict=True):
            smooth += step
            own.x = own.x + own.richer.embedding.up(step) * ~own.richer.equation.fixed
        return u.x - before

    def norm(self, x: Array) -> float:
        """That of a richer u."""
        return reduced(self._H.comm, self.norms[0](x).sum()) ** 0.5


def _defect(own: Unknown) -> Array:
    """Minus the residual that relaxation has left, for the plain equation."""
    inner = own.richer
    if own.left is None:
        return 0 * owned(inner.embedding.plain)
    return -inner.embedding.restrict(own.left)
