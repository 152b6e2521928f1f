"""Estimates the error of u by its distance from the solution in the richer space.

That solution is approached by a two-grid method. Relaxation in the richer space finds the rough
part of the difference. The Newton system of the plain space then finds the smooth part, through
which an error of the state or of the data reaches u from afar, amplified by any feedback.
"""

import math
from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_qvi._accuracy.dips import dips
from dolfinx_qvi._accuracy.relaxation import Relaxation
from dolfinx_qvi._accuracy.richer import RicherProblem
from dolfinx_qvi._accuracy.shares import CellNorms, cell_function
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load, owned, owned_cell_count
from dolfinx_qvi._fixed_point.protocol import Point
from dolfinx_qvi._maps.newton_system import NewtonSystem
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._runtime.parallel import Array, reduced
from dolfinx_qvi._solver.qvi_map import QVIMap

# At a free boundary or a corner the richer solution keeps up to 0.6 of the error, which leaves 0.8
# of it in the difference.
_UNSEEN = 1 / 0.8
# The share of the difference that further cycles may still hold. A problem that needs several is
# ill-conditioned, and its first cycles make the rest look smaller than it is.
_SETTLED_AT_ONCE, _SETTLED = 0.1, 0.03
_SLOW = 0.5  # Cycles that gain less than this have met a mode that neither grid has, as in locking.
# The state's error may all but cancel against the data. So each round leaves this share of what the
# one before has left of it, until u no longer minds.
_CLOSER = 0.3
_MOST_CYCLES = 8  # Enough for any iteration that is not slow.
_NOISE = 1e-11  # Of u's norm. Where u is exact, each cycle changes it by rounding alone.
_ONE_DIGIT = 0.05  # The accuracy of the smooth correction.


@dataclass(frozen=True)
class Estimate:
    """An estimate of the H¹ error of u.

    Attributes:
        total: Its size, which is infinite if the richer problem could not be solved.
        size: The norm of u.
        squares: The share of each owned cell in its square.
        rough: The squares of the local errors of u and of any state, before they spread or cancel.
        sides: The active sets of u and of any state.
        cells: A function of the DG0 space.
    """

    total: float
    size: float
    squares: Array
    rough: list[Array]
    sides: list[Array]
    cells: fem.Function

    def shares(self) -> fem.Function:
        """The roots of the squares, for users."""
        return cell_function(self.cells, self.squares**0.5, "error_shares")


def estimate(H: QVIMap) -> Estimate:
    """That for what the problem holds, which must be near a solution. Collective."""
    mesh, jit_options = H.problem.mesh, H.problem._compiler.jit_options
    with H.context.meter.phase("estimate", whole=True):
        cells = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        with closing(Context(H.comm, None, jit_options)) as context, np.errstate(all="ignore"):
            richer = RicherProblem(H, context)
            for relaxes in (True, False):
                with suppress(StepFailure):
                    return _TwoGrid(H, richer, cells, relaxes=relaxes).estimate(H.as_it_stands())
        return Estimate(math.inf, 0.0, np.full(owned_cell_count(mesh), math.inf), [], [], cells)


class _TwoGrid:
    """Its lists have an entry for u, and then one for any state.

    Unless it ``relaxes``, it solves each richer equation. That takes several times as long.
    """

    def __init__(
        self, H: QVIMap, richer: RicherProblem, cells: fem.Function, *, relaxes: bool
    ) -> None:
        self._H, self._richer, self._cells, self._relaxes = H, richer, cells, relaxes
        parts = richer.parts[::-1]
        self._unknowns = [Relaxation(part, relaxes=relaxes) for part in parts]
        self._norms = [
            CellNorms(richer.assembler, part.equation.unknown, cells, part.embedding.plain)
            for part in parts
        ]
        self._closer = 1.0
        self._smooth = [0 * owned(part.embedding.plain) for part in parts]

    def estimate(self, point: Point) -> Estimate:
        """That for the plain solution at this point."""
        u, norms = self._unknowns[0], self._norms[0]
        size, misfit = self._sum(norms(u.part.origin)) ** 0.5, self._misfit()
        squares = self._settle(self._H.linearize(point), size)
        rough = [
            own_norms.by_field(own.x - own.part.origin - own.part.embedding.up(smooth))
            for own, own_norms, smooth in zip(
                self._unknowns, self._norms, self._smooth, strict=True
            )
        ]
        squares = _UNSEEN**2 * (self._where_it_arises(squares, rough) + dips(u.part, u.x))
        local = [np.sum(fields, axis=0) for fields in rough]
        local[0] += misfit
        sides = [own.side for own in (point.data.obstacle, point.data.state) if own]
        return Estimate(self._sum(squares) ** 0.5, size, squares, local, sides, self._cells)

    def _misfit(self) -> Array | float:
        """How far u lies beyond the richer bounds, while those still have the plain state."""
        u, *states = (own.part for own in self._unknowns)
        if not states:
            return 0.0
        self._richer.hold(u.origin)
        load(states[0].equation.unknown, states[0].origin)
        frame = u.equation.frame
        return self._norms[0](
            frame.out_of(u.bounds.evaluate().clip(frame.into(u.origin))) - u.origin
        )

    def _settle(self, system: NewtonSystem, size: float) -> Array:
        """The squares of the two solutions' difference, once a cycle hardly changes it."""
        u, norms, before = self._unknowns[0], self._norms[0], math.inf
        for cycle in range(_MOST_CYCLES):
            change = self._sum(norms(self._cycle(system, insist=cycle > 0))) ** 0.5
            total = self._sum(squares := norms(u.x - u.part.origin)) ** 0.5
            if not math.isfinite(total):
                break
            # The changes to come are a geometric series, whose first term was the rough error.
            rate, before = change / max(min(before, total), math.ulp(0)), change
            allowed = total * (_SETTLED if cycle else _SETTLED_AT_ONCE)
            settled = change * rate <= allowed * (1 - rate) or change <= _NOISE * size
            if settled and all(own.done for own in self._unknowns):
                return squares
            if self._relaxes and cycle > 1 and rate > _SLOW:
                break
        if not self._relaxes and change <= _SLOW * total < math.inf:
            return squares  # Kinks may keep it wandering, but no other method is left.
        raise StepFailure("stalled", "the richer solution does not settle")

    def _cycle(self, system: NewtonSystem, *, insist: bool) -> Array:
        """Relax, and add the smooth correction. Returns the last change of u."""
        u = self._unknowns[0]
        # A second round shows the state and the bounds what the first has done to u.
        once = self._H.is_constant
        for _ in range(1 if once else 2):
            self._richer.hold(argument := u.x)
            for own in self._unknowns[1:]:
                load(own.part.equation.unknown, own.x)
                own.improve(self._closer, insist=insist)
            u.improve(1.0, insist=insist)
            self._closer *= _CLOSER
        moved = u.part.embedding.down(u.x - argument) * (not self._H.is_constant)
        steps = system.response(moved, [*map(_defect, self._unknowns[::-1])], _ONE_DIGIT)
        steps[0] = steps[0] - moved
        before = u.x if once else argument
        for own, step, smooth in zip(self._unknowns, steps, self._smooth, strict=True):
            smooth += step
            own.x = own.x + own.part.embedding.up(step) * ~own.part.equation.fixed
        return u.x - before

    def _where_it_arises(self, squares: Array, rough: list[list[Array]]) -> Array:
        """Share the error out to the cells whose refinement would lower it.

        A smooth error is not mended where it shows. It goes to the local errors of all fields.
        """
        total, local = self._sum(squares), np.sum(rough[0], axis=0)
        sources = [local, *(field for fields in rough[1:] for field in fields)]
        patterns = [source / size for source in sources if (size := self._sum(source)) > 0]
        if not patterns:
            return squares
        if (own := self._sum(local)) >= total:
            return local * (total / own if own else 0.0)
        return local + (total - own) * np.mean(patterns, axis=0)

    def _sum(self, squares: Array) -> float:
        return reduced(self._H.comm, squares.sum())


def _defect(own: Relaxation) -> Array:
    """Minus the residual that relaxation has left, for the plain equation."""
    part = own.part
    if own.left is None:
        return 0 * owned(part.embedding.plain)
    r = part.embedding.restrict(part.equation.frame.plain_force(own.left))
    return -part.plain.equation.frame.force(r)
