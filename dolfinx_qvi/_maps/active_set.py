"""The linear obstacle problem: a penalty path to find the contact, then active-set steps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._maps.bounds import Box
from dolfinx_qvi._maps.equation import Equation
from dolfinx_qvi._petsc.masked import MaskedSolver
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded

_LOOSE = 0.1  # The accuracy of a linear solve while the active set still moves.
_ON_THE_PATH = 0.05  # With a lumped penalty, the cycle underestimates the error.
_SWEEPS = 3
_FAR = 3.0  # Beyond this many cells, the penalty path moves a free boundary faster.


@dataclass
class Complementarity:
    """Find d in the box such that r = r₀ + Kd vanishes where d is strictly inside.

    On the upper bound r ≤ 0, and on the lower r ≥ 0. The fixed nodes keep d = 0. Solving for
    the step keeps round-off proportional to the step, not to the solution.

    Attributes:
        linear: Holds K.
        r0: The residual at d = 0.
        box: The bounds on d, or ``None``.
        fixed: The Dirichlet nodes.
        d: The current step.
        r: Its residual.
        side: Its active set.
    """

    linear: MaskedSolver
    r0: Array
    box: Box
    fixed: Array
    side: Array

    def __post_init__(self) -> None:
        self.comm = self.linear.matrix.context.comm
        self.meter = self.linear.matrix.context.meter
        self.d, self.r = np.zeros(len(self.r0)), self.r0
        self._relaxed: Array | None = None

    def move_to(self, d: Array) -> None:
        """Set the step and its residual."""
        self.d, self.r, self._relaxed = d, self.linear.matrix @ d, None
        self.r += self.r0

    def size(self) -> float:
        """The norm of the step."""
        return self.linear.norm(self.d, self.r - self.r0)

    def relaxed(self) -> Array:
        """The Jacobi update of d, which crosses a bound where that bound should be active."""
        if self._relaxed is None:
            self._relaxed = self.d - self.r * self._compliance
        return self._relaxed

    @cached_property
    def _compliance(self) -> Array:
        diagonal = np.abs(self.linear.matrix.diagonal)
        return ~self.fixed / np.where(diagonal > 0, diagonal, np.inf)

    def sweep(self) -> None:
        """Move the free boundary by a few cells, with projected Jacobi sweeps."""
        for _ in range(_SWEEPS):
            self.move_to(self.box.clip(0.2 * self.d + 0.8 * self.relaxed()))
        self.side = self.box.side(self.relaxed())

    def solve_on_free_nodes(self, rtol: float, atol: float) -> None:
        """One primal-dual active-set step."""
        self.meter.step(self.linear.name)
        snapped = self.box.snap(self.d, self.side)
        if count(self.comm, snapped != self.d):
            self.move_to(snapped)
        self.linear.restrict((self.side == 0) & ~self.fixed)
        self.move_to(self.d - self.linear.solve(self.r, rtol, atol))

    def make_feasible(self) -> None:
        """Clip what little still lies outside the box."""
        outside = self.box.side(self.d)
        if count(self.comm, outside):
            self.side = np.where(outside != 0, outside, self.side)
            self.move_to(self.box.clip(self.d))


class ActiveSet:
    """The primal-dual active-set method, made fast from far away and safe from cycling.

    Args:
        equation: Gives the size of the cells around each node.
        accelerated: Use sweeps and the penalty path. Without them this is the plain method.
    """

    def __init__(self, equation: Equation, *, accelerated: bool = True) -> None:
        self._equation, self._accelerated = equation, accelerated
        self._dimension = equation.unknown.function_space.mesh.topology.dim

    def solve(self, lcp: Complementarity, guessed: bool, reduction: float, floor: float) -> None:
        """Solve until the error is ``reduction`` times the step, or ``floor``.

        Unless ``guessed``, the active set of ``lcp`` is replaced by one read off the residual.
        """
        comm, box = lcp.comm, lcp.box
        if not guessed:
            self._first_guess(lcp)
        target, rtol = 0.0, 0.7 * reduction if guessed and reduction > 5e-3 else _LOOSE
        guard, paths, crawling, changes = _CycleGuard(lcp), 0, 0, math.inf
        idle = 0
        for _ in range(200 + 4 * int(comm.allreduce(len(lcp.d)) ** (1 / self._dimension))):
            d, r = lcp.d, lcp.r
            self._anchor(lcp)
            lcp.solve_on_free_nodes(rtol, 0.7 * target)
            size = lcp.size()
            target = max(reduction * size, floor)
            wanted = box.side(lcp.relaxed())
            before, changes = changes, count(comm, wanted != lcp.side)
            accurate = lcp.linear.error <= target
            if not changes:
                if accurate:
                    break
                rtol = 0.0
                if (idle := idle + 1) > 100:
                    raise stuck(lcp.linear)
                continue
            # Biactive nodes can change sides for ever, but then the steps become tiny.
            negligible = max(target / 30, floor)
            if (
                accurate
                and max(
                    lcp.linear.norm(lcp.d - d, lcp.r - r),
                    lcp.linear.rough_norm(box.clip(lcp.relaxed()) - lcp.d),
                )
                <= negligible
            ):
                break
            rtol, target = _LOOSE, negligible
            crawling = crawling + 1 if changes > 0.6 * before else 0
            if guard.cycling(wanted):
                lcp.side = guard.some_of(wanted)
            elif not self._accelerated:
                lcp.side = wanted
            elif paths < 2 and (reach := self._reach(lcp, wanted, crawling, paths)):
                self.follow_penalty_path(lcp, reach)
                paths, crawling, changes = paths + 1, 0, math.inf
            else:
                lcp.sweep()
        else:
            raise StepFailure("inner_solver", f"the {lcp.linear.name} active set does not settle")
        lcp.make_feasible()

    def start(self, lcp: Complementarity, guessed: bool) -> None:
        """Bring the free boundary to within a few cells, for another method to finish."""
        if not guessed:
            self._first_guess(lcp)
        self._anchor(lcp)
        lcp.solve_on_free_nodes(_LOOSE, 0.0)
        wanted = lcp.box.side(lcp.relaxed())
        if count(lcp.comm, wanted != lcp.side) and (reach := self._reach(lcp, wanted, 0, 0)):
            self.follow_penalty_path(lcp, reach)
        lcp.make_feasible()

    def follow_penalty_path(self, lcp: Complementarity, reach: float) -> None:
        """Take one Newton step for each of a rising sequence of penalties.

        A penalty lets the solution sink into the obstacle over a length ``reach``, so a step
        can move the free boundary that far. Shifting it by the multiplier keeps what is
        already right.
        """
        spacing = self._equation.mass ** (1 / self._dimension)
        stiffness = np.abs(lcp.linear.matrix.diagonal) * spacing**2
        multiplier = np.where(lcp.side * lcp.r < 0, -lcp.r, 0.0)
        while True:
            weight = stiffness / reach**2 + np.finfo(float).tiny
            shifted = lcp.d + multiplier / weight
            side = lcp.box.side(shifted)
            finest = -largest(lcp.comm, -spacing[side != 0], -math.inf)
            if reach < finest:
                break
            lcp.meter.step(lcp.linear.name, penalty=True)
            weight *= side != 0
            force = weight * (shifted - lcp.box.clip(shifted))
            lcp.linear.restrict(~lcp.fixed, weight)
            step = lcp.linear.solve(lcp.r + force, _ON_THE_PATH)
            lcp.move_to(lcp.d - step)
            multiplier = force - weight * step
            multiplier *= multiplier * side > 0
            reach /= 3
        lcp.sweep()

    def _first_guess(self, lcp: Complementarity) -> None:
        if self._accelerated:
            lcp.sweep()
        else:
            lcp.side = lcp.box.side(lcp.relaxed())

    def _anchor(self, lcp: Complementarity) -> None:
        """With only Neumann conditions and no contact, rest the solution on its obstacle."""
        comm, matrix = lcp.comm, lcp.linear.matrix
        if count(comm, lcp.fixed) or count(comm, lcp.side):
            return
        if not count(comm, np.abs(matrix @ np.ones(len(lcp.d))) > 1e-13 * np.abs(matrix.diagonal)):
            pushed = -1 if comm.allreduce(float(lcp.r.sum())) > 0 else 1
            gap = pushed * (lcp.box.snap(lcp.d, np.full(len(lcp.d), pushed)) - lcp.d)
            nearest = -largest(comm, -gap, -math.inf)
            if nearest == math.inf:
                raise StepFailure("singular", "no boundary condition or bound resists the force")
            lcp.side = np.where(gap == nearest, pushed, 0).astype(np.int8)

    def _reach(self, lcp: Complementarity, wanted: Array, crawling: int, paths: int) -> float:
        """How far the free boundary has to go, or 0 if active-set steps will get it there."""
        comm, side, dimension = lcp.comm, lcp.side, self._dimension

        def mean(values: Array) -> float:
            return comm.allreduce(float(values.sum())) / max(comm.allreduce(len(values)), 1)

        wrong, relaxed = wanted != side, lcp.relaxed()
        spacing = mean(self._equation.mass[wrong] ** (1 / dimension))
        extent = comm.allreduce(float(self._equation.mass[wrong | (side != 0)].sum())) ** (
            1 / dimension
        )
        cells = extent / 4 / spacing
        pressed = (relaxed != lcp.d) & ~wrong & (side != 0)
        if crawling < 4 and paths:
            return 0.0
        if crawling < 4 and count(comm, pressed):
            # In units of the contact force on one node, the pull at a free boundary grows with
            # its distance from the right one, and the penetration with the square of it.
            push = np.abs(relaxed - lcp.d)
            unit = math.exp(mean(np.log(push[pressed])))
            depth = np.abs(relaxed - lcp.box.clip(relaxed))[wrong & (side == 0)]
            cells = min(
                cells, max(mean(push[wrong & (side != 0)]) / unit, (mean(depth) / unit) ** 0.5)
            )
        return cells * spacing if cells > _FAR else 0.0


def stuck(linear: MaskedSolver) -> StepFailure:
    """The failure of a KSP that reports success, but does not reduce the error."""
    return StepFailure("inner_solver", f"the {linear.name} system's KSP makes no progress")


class _CycleGuard:
    """Once an active set has come up twice, changes only a random part of the wrong nodes.

    If K is a P-matrix, some sequence of single changes leads to the solution from any set, so
    this ends with probability one. Cycles are local, and in practice it ends in a few steps.
    """

    def __init__(self, lcp: Complementarity) -> None:
        self._lcp = lcp
        self._seen: list[int] = []
        self._random: np.random.Generator | None = None

    def cycling(self, wanted: Array) -> bool:
        comm = self._lcp.comm
        mark = comm.allreduce(hash((comm.rank, self._lcp.side.tobytes(), wanted.tobytes())))
        if self._random is None and (
            mark in self._seen or len(self._seen) > 50 + comm.allreduce(len(wanted)) ** 0.5
        ):
            self._random = seeded(comm)
        self._seen.append(mark)
        return self._random is not None

    def some_of(self, wanted: Array) -> Array:
        assert self._random is not None
        return np.where(self._random.random(len(wanted)) < 0.5, wanted, self._lcp.side)
