"""Estimates the error of u by its distance from the solution in the richer space.

The quick estimate only relaxes towards that solution, and sees the data only at the points of a
rule. It may mark cells, but only the careful one may say that an accuracy has been reached.
"""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load, owned_cell_count
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count, reduced
from dolfinx_qvi._studies.adaptivity.attribution import charged, missed_data
from dolfinx_qvi._studies.adaptivity.cross_points import beyond_cross_points
from dolfinx_qvi._studies.adaptivity.jacobi import Jacobi
from dolfinx_qvi._studies.adaptivity.oscillation import oscillation, reach
from dolfinx_qvi._studies.adaptivity.penetration import penetration
from dolfinx_qvi._studies.adaptivity.resolved import ResolvedEquation
from dolfinx_qvi._studies.adaptivity.richer import RicherProblem, sampled_equation
from dolfinx_qvi._studies.adaptivity.richer_solve import RicherSolve
from dolfinx_qvi._studies.adaptivity.shares import cell_function
from dolfinx_qvi._studies.adaptivity.two_grid import TwoGrid

UNSEEN = 1 / 0.8
"""At a free boundary or a corner a better solution keeps up to 0.6 of the error, which leaves 0.8
of it in the difference."""


@dataclass(frozen=True)
class Estimate:
    """An estimate of the H¹ error of u.

    Attributes:
        total: Its size, which is infinite if the richer problem could not be solved.
        size: The norm of u.
        slope: That of its gradient.
        squares: The share of each owned cell in its square.
        unresolved: The part of each share that is due to a jump or a layer within the cell.
        sides: The active sets of u and of any state.
        cells: A function of the DG0 space.
        is_careful: Whether it may be relied on.
    """

    total: float
    size: float
    slope: float
    squares: Array
    unresolved: Array
    sides: list[Array]
    cells: fem.Function
    is_careful: bool

    def shares(self) -> fem.Function:
        """The roots of the squares, for users."""
        return cell_function(self.cells, self.squares**0.5, "error_shares")


def quick_estimate(H: QVIMap) -> Estimate:
    """That for what the problem holds, which must be near a solution. Collective."""
    return _first_of(H, _quick, _careful)


def careful_estimate(H: QVIMap) -> Estimate:
    """Likewise. It takes a matrix of the richer space, and several times as long."""
    return _first_of(H, _careful)


def _first_of(H: QVIMap, *methods: Callable[[QVIMap, Context, fem.Function], Estimate]) -> Estimate:
    mesh, jit_options = H.problem.mesh, H.notes.compiler.jit_options
    with H.context.meter.phase("estimate", whole=True), np.errstate(all="ignore"):
        cells = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        for method in methods:
            with closing(Context(H.comm, None, jit_options)) as context, suppress(StepFailure):
                return method(H, context, cells)
    none = np.zeros(owned_cell_count(mesh))
    return Estimate(math.inf, 0.0, 0.0, none + math.inf, none, [], cells, is_careful=True)


def _quick(H: QVIMap, context: Context, cells: fem.Function) -> Estimate:
    richer = RicherProblem(H, context, sampled_equation)
    unknowns = [Jacobi(inner) for inner in richer.maps[::-1]]
    u, grid = unknowns[0], TwoGrid(H, richer, unknowns, cells)
    squares = grid.settle()
    rough = [
        norms.by_field(own.x - own.richer.origin - own.richer.embedding.up(smooth))
        for own, norms, smooth in zip(unknowns, grid.norms, grid.smooth, strict=True)
    ]
    local = [np.sum(rough[0], axis=0), *(field for fields in rough[1:] for field in fields)]
    squares = UNSEEN**2 * (charged(H.comm, squares, local)[0] + penetration(u.richer, u.x))
    total = reduced(H.comm, squares.sum()) ** 0.5
    sizes = total, grid.size, grid.slope
    return Estimate(*sizes, squares, 0 * squares, grid.sides, cells, is_careful=False)


def _careful(H: QVIMap, context: Context, cells: fem.Function) -> Estimate:
    richer = RicherProblem(H, context, ResolvedEquation)
    unknowns = [RicherSolve(inner) for inner in richer.maps[::-1]]
    u, grid = unknowns[0], TwoGrid(H, richer, unknowns, cells)
    for own, side in zip(unknowns, grid.sides, strict=True):
        own.guess_contact(side)
    squares = grid.settle()
    richer.hold(u.x)
    for own in unknowns[1:]:
        load(own.richer.equation.unknown, own.x)
    oscillations, before = [oscillation(own, slips=own is not u) for own in unknowns], u.x
    if count(H.comm, causes := np.sum([own.causes for own in oscillations], axis=0)):
        squares = grid.settle()
    solutions, square = [own.x for own in unknowns[::-1]], reduced(H.comm, squares.sum())
    sources = [(grid.norm(u.x - before) ** 2, causes)]
    sources += missed_data(richer, grid, solutions, square)
    local = [own.rough(norms) for own, norms in zip(unknowns, grid.norms, strict=True)]
    squares, by_data = charged(H.comm, squares, local, sources)
    within = oscillations[0].squares + sum(
        reach(grid, u) ** 2 * own.squares for own in oscillations[1:]
    )
    squares = squares + within + penetration(u.richer, u.x)
    unresolved = (within + by_data) * np.any([own.is_doubtful for own in oscillations], axis=0)
    crossed = squares * np.max([beyond_cross_points(own.equation) for own in unknowns], axis=0)
    squares, unresolved = squares + crossed, unresolved + crossed
    if not math.isfinite(total := UNSEEN * reduced(H.comm, squares.sum()) ** 0.5):
        raise StepFailure("not_finite", "the data are not finite between the nodes")
    squares, unresolved = UNSEEN**2 * squares, UNSEEN**2 * unresolved
    sizes = total, grid.size, grid.slope
    return Estimate(*sizes, squares, unresolved, grid.sides, cells, is_careful=True)
