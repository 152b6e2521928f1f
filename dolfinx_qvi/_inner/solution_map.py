"""The map from an equation's inputs to its solution. Both S and Φ are such maps."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from dolfinx_qvi._constraints.bounds import Bounds
from dolfinx_qvi._constraints.box import Box, Solution
from dolfinx_qvi._constraints.feasibility import admissible
from dolfinx_qvi._errors import EquationFailure, StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._inner import huber
from dolfinx_qvi._inner.active_set import ActiveSet
from dolfinx_qvi._inner.alternation import Alternation
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.newton import InnerNewton
from dolfinx_qvi._inner.predictor import predict
from dolfinx_qvi._inner.pseudo_time import PseudoTime
from dolfinx_qvi._inner.snes import NonlinearSnesVI, SnesVI
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._linear.setup import Strategy
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import ROUNDING, VANISHED

BACKENDS = ("auto", "active_set", "snes", "path_following")

_CAREFUL = 1e-6  # The accuracy of a remedy, so that inexact solves cannot be the trouble.
_INDEFINITE_STEPS = 8  # A shorter time step, which makes the matrix definite, costs fewer.
# Fields that are each convex, as in fracture, are often not so together. Then the search is lost.
_COUPLED_STEPS = 12
_ON_THE_PATH = 1e-6  # That of each stage of the paper's path, which is its last width.
_RESTING = 1e-2  # The accuracy of a start that only has to show where the contact is.
_PENALIZED = 1e-4  # A stiff penalty makes Newton's estimate of its error too low by this factor.


_Method = InnerNewton | Alternation | NonlinearSnesVI | PseudoTime


class Tactic(Enum):
    """How an equation is solved."""

    FAST = auto()
    ALTERNATION = auto()
    FRESH_JACOBIANS = auto()
    SNES_VI = auto()
    PSEUDO_TIME = auto()


@dataclass(frozen=True)
class Derivative:
    """A solution map's Newton derivative: δx = Q(Σ lift[i] δi + χy), for its inputs i.

    The lift moves the active nodes with their bounds, and y restores the equation on the free
    ones: ``solver``'s operator times y equals −χ Σ (K lift[i] + coupling[i]) δi.

    Attributes:
        solver: Holds K and χ.
        basis: Q, which leads out of the equation's frame.
        lift: By input.
        coupling: By input.
        shares: That of each piece of the bounds in the lift, by node.
        defect: Minus the residual that the inexact solve left on the free nodes.
        thin: Whether a bound holds only on facets, edges or vertices.
    """

    solver: RestrictedSolver
    basis: Operator
    lift: dict[str, Operator]
    coupling: dict[str, Operator]
    shares: list[Array]
    defect: Array
    thin: bool


class SolutionMap:
    """Solves an equation within its bounds.

    Args:
        equation: The equation.
        bounds: Its bounds, if any.
        strategy: For its linear systems.
        backend: One of ``BACKENDS``.
        rho: If given, a Huber penalty of this width replaces the bounds.
    """

    def __init__(
        self,
        equation: Equation,
        bounds: Bounds,
        strategy: Strategy,
        backend: str = "auto",
        rho: float | None = None,
    ) -> None:
        self.equation, self.bounds, self._backend = equation, bounds, backend
        self._context = equation.assembler.context
        self._rho = rho if bounds else None
        masked = bool(bounds) or count(self._context.comm, equation.fixed) > 0
        self.linear = RestrictedSolver(
            equation.name, equation.jacobian.matrix, strategy, masked=masked
        )
        self.refresh()

    def refresh(self, tactic: Tactic = Tactic.FAST, *, factorize: bool = False) -> None:
        """Forget whatever was computed from the data, and choose how to solve from now on."""
        equation, linear, fast = self.equation, self.linear, tactic is Tactic.FAST
        self.bounds.refresh()
        linear.insist_on_factorization(factorize and linear.may_factorize)
        self._follows_path = fast and bool(self.bounds) and self._backend == "path_following"
        self._loosest = 1.0 if fast else _CAREFUL
        self._peaks = [0.0] * len(equation.fields)
        kind = SnesVI if self._backend == "snes" else ActiveSet
        patience = _COUPLED_STEPS if linear.strategy.mixed and not equation.linear else math.inf
        if tactic is Tactic.PSEUDO_TIME:
            patience = _INDEFINITE_STEPS
        backend = kind(equation, accelerated=fast and not self._follows_path, patience=patience)
        self._steps = steps = Linearized(equation, linear, backend if self.bounds else None)
        self._penalized = InnerNewton(Linearized(equation, linear, None), lags=fast)
        self._solver: _Method = InnerNewton(steps, lags=fast)
        if self._rho is not None:
            self._solver = self._penalized
        elif tactic is Tactic.ALTERNATION:
            self._solver = Alternation(steps)
        elif tactic is Tactic.SNES_VI:
            self._solver = NonlinearSnesVI(equation)
        elif tactic is Tactic.PSEUDO_TIME:
            self._solver = PseudoTime(steps)

    def accepts(self, tactic: Tactic) -> bool:
        """Whether the equation, and the user's back end or penalty, leave room for this tactic."""
        if tactic is Tactic.ALTERNATION and not self._may_alternate():
            return False
        if tactic is Tactic.SNES_VI and self._backend not in ("auto", "snes"):
            return False
        return self._rho is None or tactic is Tactic.FRESH_JACOBIANS

    def _may_alternate(self) -> bool:
        """A constraint's field is not determined by its own rows."""
        several = len(self.equation.fields) > 1 and not self.equation.linear
        return several and bool(self.bounds) and not self.linear.matrix.has_constraints

    @property
    def is_exact(self) -> bool:
        """Whether each solve goes on to rounding, whatever accuracy is asked for."""
        return isinstance(self._solver, PseudoTime)

    @property
    def is_penalized(self) -> bool:
        """Whether a penalty replaces the bounds."""
        return self._rho is not None

    def penalty(self, box: Box) -> huber.Huber | None:
        """The penalty that replaces these bounds, if one does."""
        return None if self._rho is None else huber.Huber(self._rho, box, self.bounds.measure())

    def solve(
        self,
        x: Array,
        side: Array | None,
        accuracy: float,
        *,
        moving: bool = True,
        again: bool = False,
    ) -> Solution:
        """Solve for the present inputs, from x and the active set ``side``.

        Args:
            x: The start, as coefficients. The solution is in the equation's frame.
            side: A guess at the active set.
            accuracy: The error allowed, relative to the distance from the start.
            moving: Whether to keep the bounds that depend on the inputs.
            again: Whether x and ``side`` come from a solve for the same inputs.
        """
        equation = self.equation
        with self._context.meter.phase(equation.name):
            guess, given = equation.frame.into(x), self.bounds.evaluate(moving=moving)
            x = equation.with_boundary_values(guess)
            box = admissible(equation, given, x) if self.bounds else given
            try:
                if equation.body is not None:
                    x, side = predict(self._steps, guess, box, side)
                solution = self._solve(x, box, side, min(accuracy, self._loosest), again)
            except StepFailure as failure:
                raise EquationFailure(failure.reason, str(failure), equation.name) from None
            sizes = equation.sizes(solution.x)
            if self.bounds:
                admissible(equation, given, x, sizes)
            pressed = equation.sizes(self._pressed(solution))
            self._peaks = list(map(max, self._peaks, equation.sizes(x), sizes, pressed))
            return self._exactly_zero(solution, sizes) or solution

    def _solve(
        self, x: Array, box: Box, side: Array | None, accuracy: float, again: bool
    ) -> Solution:
        if penalty := self.penalty(box):
            return self._with_penalty(x, penalty, _PENALIZED * accuracy)
        if self._follows_path and not again:
            y, measure = x, self.bounds.measure()
            for rho in huber.PATH:
                y = self._with_penalty(y, huber.Huber(rho, box, measure), _ON_THE_PATH).x
            side = box.side(y)
        return self._solver.solve(x, box, side, accuracy)

    def _with_penalty(self, x: Array, penalty: huber.Huber, accuracy: float) -> Solution:
        """A body that only its bounds hold starts where it rests on them, and sunk in a little."""
        equation, box = self.equation, penalty.box
        if floating := equation.floating:
            matrix = equation.update_jacobian(x)
            if floating.unheld(matrix, penalty.slope(x) > 0).shape[1]:
                lcp = self._steps.solve(x, equation.residual(x), box, None, _RESTING)
                x = x + lcp.d + lcp.side * penalty.depth(lcp.r)
        return self._penalized.solve(x, box, None, accuracy, penalty)

    def _pressed(self, solution: Solution) -> Array:
        """How far its load would move each node in contact, but for the bound."""
        moves, rows = np.zeros(len(solution.x)), np.flatnonzero(solution.side)
        if self.bounds and self.linear.matrix.version:
            diagonal = self.linear.matrix.diagonal[rows]
            moves[rows] = solution.residual[rows] / np.where(diagonal != 0, diagonal, np.inf)
        return moves

    def _exactly_zero(self, solution: Solution, sizes: list[float]) -> Solution | None:
        """Zero for the fields that have vanished, if it solves their rows to the last digit.

        An iteration only approaches zero, and its error relative to zero never falls.
        """
        equation, box = self.equation, solution.box
        vanished = [0 < a <= VANISHED * b for a, b in zip(sizes, self._peaks, strict=True)]
        if not any(vanished) or self._rho is not None:
            return None
        rows = (equation.spread(vanished) > 0) & ~equation.fixed
        x = np.where(rows, 0.0, solution.x)
        try:
            r = equation.residual(x)
        except StepFailure:
            return None
        # Where an even pressure puts no force on a node, it leaves the rounding of one.
        left, noise = box.reduced(x, r), ROUNDING * equation.spread(equation.sizes(r * rows))
        if count(equation.comm, rows & ((np.abs(left) > noise) | (box.side(x) != 0))):
            return None
        side = np.where(rows, -np.sign(r) * (left == 0), solution.side)
        return Solution(x, r, side.astype(np.int8), box)

    def as_it_stands(self) -> Solution:
        """The unknown's present values, with the active set that their residual suggests."""
        equation, box = self.equation, self.bounds.evaluate()
        x = equation.frame.into(owned(equation.unknown).copy())
        stiffness = equation.update_jacobian(x).stiffness
        r = equation.residual(x)
        goal = box.relaxed(x, r, stiffness)
        side = (goal >= box.upper).view(np.int8) - (goal <= box.lower)
        side = np.where(box.lower < box.upper, side, np.where(r > 0, -1, 1))
        return Solution(x, r, (box.possible(side) * ~equation.fixed).astype(np.int8), box)

    def linearize(self, solution: Solution) -> Derivative:
        """The derivative at a solution, whose inputs must be the present ones."""
        equation, free = self.equation, (solution.side == 0) & ~self.equation.fixed
        shares = self.bounds.shares(self._weights(solution), solution.box) if self.bounds else []
        lift = {}
        for name, f in self.bounds.inputs.items():
            lift[name] = self.bounds.derivative(name, shares)
            if f is equation.unknown and self.bounds.is_pointwise and not self._rho:
                # A bound that follows its own unknown node by node must stay off the free nodes,
                # or the Newton system's first diagonal block could vanish there.
                if lift[name] and f.ufl_shape:
                    free = free | self._in_circles(Operator.of(~free) @ lift[name], solution)
                lift[name] = Operator.of(~free) @ lift[name]
        self._solver.linearize(solution.x)
        shift, defect = None, solution.residual
        if penalty := self.penalty(solution.box):
            shift, defect = penalty.slope(solution.x), defect + penalty.force(solution.x)
        if self.bounds:
            free = equation.floating.pinned(self.linear.matrix, free, solution.x, defect, shift)
        self.linear.restrict(free, shift)
        coupling = {name: equation.coupling(name) for name in equation.inputs}
        basis, regions = equation.frame.basis, (piece.region for piece in self.bounds.pieces)
        thin = any(region and region.dim < region.mesh.topology.dim for region in regions)
        return Derivative(self.linear, basis, lift, coupling, shares, -defect * free, thin)

    def _in_circles(self, lift: Operator, solution: Solution) -> Array:
        """The weakest row of each circle of bounds that follow one another, as regimes may.

        Nothing determines the rows of a circle. With one of them taken as free, the step leads to
        a subsolution, from which Newton's method rises without closing a circle again.
        """
        reach, force = np.ones(len(solution.x)), np.abs(solution.residual)
        least = force
        for _ in range(self.equation.unknown.function_space.value_size + 1):
            reach, least = lift(reach), np.minimum(least, lift(least))
        return (np.abs(reach - 1) <= ROUNDING) & (force <= least * (1 + ROUNDING))

    def _weights(self, solution: Solution) -> dict[str, Array]:
        """Shares that are 1 on a bound's active nodes, and continuous in between.

        Only the active nodes matter to the derivative. But a smooth lift leaves a small, smooth
        y, which one multigrid cycle gets nearly right.
        """
        box, side, movable = solution.box, solution.side, ~self.equation.fixed
        has_lower, has_upper = np.isfinite(box.lower), np.isfinite(box.upper)
        if len(self.bounds.names) == 1:
            return {self.bounds.names[0]: movable & (has_lower | has_upper)}
        share = has_upper.astype(float)
        both = has_lower & has_upper & (box.lower < box.upper)
        share[both] = (box.clip(solution.x)[both] - box.lower[both]) / (
            box.upper[both] - box.lower[both]
        )
        share = np.where(side == 0, share, side > 0)
        return {"lower": (1 - share) * (movable & has_lower), "upper": share * movable}
