"""The map from an equation's inputs to its solution. Both S and Φ are such maps."""

from dataclasses import replace
from functools import partial

import numpy as np

from dolfinx_qvi._constraints.constraints import Constraints
from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._errors import EquationFailure, NoEquilibrium, StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._inner.derivative import Derivative, derivative_at
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.free_body import Falling
from dolfinx_qvi._inner.huber import Huber
from dolfinx_qvi._inner.penalized import Penalized
from dolfinx_qvi._inner.predictor import predict
from dolfinx_qvi._inner.sequential import Sequential
from dolfinx_qvi._inner.snes import ONLY_BOXES, is_a_box
from dolfinx_qvi._inner.tactics import Fast, Setting, Tactic
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._linear.setup import Strategy
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import ROUNDING, VANISHED


class SolutionMap:
    """Solves an equation within its constraints.

    Args:
        equation: The equation.
        constraints: Its constraints, if any.
        strategy: For its linear systems.
        backend: One of ``BACKENDS``.
        rho: If given, a Huber penalty of this width replaces the constraints.
        softens: As for :class:`ActiveSet`.

    Attributes:
        tactic: How it solves at present.
    """

    def __init__(
        self,
        equation: Equation,
        constraints: Constraints,
        strategy: Strategy,
        backend: str = "auto",
        rho: float | None = None,
        *,
        softens: bool = True,
    ) -> None:
        self.equation, self.constraints = equation, constraints
        self._context = equation.assembler.context
        masked = bool(constraints) or count(self._context.comm, equation.fixed) > 0
        equation.jacobian.matrix.held = equation.fixed if masked else None
        self.linear = RestrictedSolver(
            equation.name, equation.jacobian.matrix, strategy, masked=masked
        )
        chosen, width = (backend, rho) if constraints else (None, None)
        self.setting = Setting(equation, self.linear, chosen, width, softens)
        self.refresh()

    def refresh(self, tactic: Tactic | None = None, *, factorize: bool = False) -> None:
        """Forget whatever was computed from the data, and choose how to solve from now on."""
        self.tactic = tactic = tactic or Fast()
        self.constraints.refresh()
        self.linear.insist_on_factorization(factorize and self.linear.may_factorize)
        self._peaks = [0.0] * len(self.equation.fields)
        self._steps = tactic.steps(self.setting)
        self._method = tactic.method(self._steps)
        self._penalized = Penalized(self._steps, lags=tactic.hurries)

    def penalty(self, law: Law) -> Huber | None:
        """The penalty that replaces this law, if one does."""
        rho = self.setting.rho
        return None if rho is None else Huber(rho, law, self.constraints.measure())

    def loaded(self, solution: Solution) -> Array:
        """Its active set or, under a penalty, the limits that it has passed."""
        if (penalty := self.penalty(solution.law)) is None:
            return solution.side
        return penalty.side(solution.x) * ~solution.law.by_condition(self.equation.fixed)

    def solve(
        self,
        guess: Array,
        side: Array | None,
        accuracy: float,
        *,
        moving: bool = True,
        again: bool = False,
    ) -> Solution:
        """Solve for the present inputs.

        Args:
            guess: The start.
            side: A guess at the active set.
            accuracy: The error allowed, relative to the distance from the start.
            moving: Whether to keep the constraints that depend on the inputs.
            again: Whether the two guesses come from a solve for the same inputs.
        """
        equation, constraints = self.equation, self.constraints
        with self._context.meter.phase(equation.name):
            x = equation.with_boundary_values(guess)
            law = constraints.admissible(given := constraints.law(x, moving=moving), x)
            self._require_support(law)
            solve = partial(self._within_a_flat_law, again=again)
            equation.curve(None)
            try:
                if law.is_curved:
                    curved = Sequential(self._steps, constraints, solve, self.tactic)
                    solution = curved.solve(guess, law, side, min(accuracy, self.tactic.loosest))
                else:
                    solution = solve(guess, law, side, min(accuracy, self.tactic.loosest))
            except StepFailure as failure:
                if failure.reason == "infeasible":
                    raise
                if isinstance(failure, Falling) and failure.is_endless and self._is_known(law):
                    message = f"there is no equilibrium: {failure}"
                    raise NoEquilibrium(failure.reason, message, equation.name) from None
                raise EquationFailure(failure.reason, str(failure), equation.name) from None
            sizes = equation.sizes(solution.x)
            constraints.admissible(given, x, sizes)
            pressed = equation.sizes(self._pressed(solution))
            self._peaks = list(map(max, self._peaks, equation.sizes(x), sizes, pressed))
            solution = self._exactly_zero(solution, sizes) or solution
            return self.faced(solution) if self.linear.matrix.version else solution

    def faced(self, solution: Solution) -> Solution:
        """With its law linearised there, for the Jacobian that the equation holds."""
        at = solution.x, solution.residual, self.linear.matrix.stiffness
        return replace(solution, law=solution.law.facing(solution.side, *at))

    def _is_known(self, law: Law) -> bool:
        """Whether this law and the equation hold everywhere, and for all inputs."""
        return law.is_whole and not (self.constraints.moving or self.equation.inputs)

    def _require_support(self, law: Law) -> None:
        backend, rho = self.setting.backend, self.setting.rho
        if (rho is not None or backend == "path_following") and (
            law.is_curved or law.has_equations or not law.is_a_set
        ):
            choice = "MoreauYosida" if rho is not None else "obstacle_solver='path_following'"
            raise ValueError(
                f"{choice} penalises only bounds and contact along a direction without friction, "
                f"and so cannot take {' or '.join(self.constraints.others)}: use the default"
            )
        if backend == "snes" and not is_a_box(self._context.comm, law):
            raise ValueError(
                f"obstacle_solver='snes' cannot take {' with '.join(self.constraints.others)} "
                f"here, since {ONLY_BOXES}: use the default"
            )

    def _within_a_flat_law(
        self, guess: Array, law: Law, side: Array | None, accuracy: float, *, again: bool
    ) -> Solution:
        if self.equation.body is not None:
            guess, side = predict(self._steps, guess, law, side)
        x = self.equation.with_boundary_values(guess)
        if penalty := self.penalty(law):
            return self._penalized.solve(x, penalty, accuracy)
        if self.setting.backend == "path_following" and self.tactic.hurries and not again:
            side = self._penalized.active_set(x, law, self.constraints.measure())
        return self._method.solve(x, law, side, accuracy)

    def _pressed(self, solution: Solution) -> Array:
        """How far its load would move each node in contact, but for the limit."""
        moves, rows = np.zeros(len(solution.x)), np.flatnonzero(solution.nodal_side)
        if self.constraints and self.linear.matrix.version:
            diagonal = self.linear.matrix.diagonal[rows]
            moves[rows] = solution.residual[rows] / np.where(diagonal != 0, diagonal, np.inf)
        return moves

    def _exactly_zero(self, solution: Solution, sizes: list[float]) -> Solution | None:
        """Zero for the fields that have vanished, if it solves their rows to the last digit.

        An iteration only approaches zero, and its error relative to zero never falls.
        """
        equation, law = self.equation, solution.law
        vanished = [0 < a <= VANISHED * b for a, b in zip(sizes, self._peaks, strict=True)]
        if not any(vanished) or self.setting.rho is not None:
            return None
        rows = (equation.spread(vanished) > 0) & ~equation.fixed
        x = np.where(rows, 0.0, solution.x)
        try:
            r = equation.residual(x)
        except StepFailure:
            return None
        # Where an even pressure puts no force on a node, it leaves the rounding of one.
        left, noise = law.reduced(x, r), ROUNDING * equation.spread(equation.sizes(r * rows))
        if count(equation.comm, rows & ((np.abs(left) > noise) | law.breaks(x))):
            return None
        return Solution(x, r, law.merged(solution.side, law.pressed(x, r), rows), law)

    def as_it_stands(self) -> Solution:
        """The unknown's present values, with the active set that their residual suggests."""
        equation, x = self.equation, owned(self.equation.unknown).copy()
        law = self.constraints.law(x, afresh=True)
        stiffness = equation.update_jacobian(x).stiffness
        law = law.at(x, r := equation.residual(x))
        side = law.with_shut(law.suggested(x, r, stiffness), r, law.box.shut)
        side = law.graded(law.possible(side) * ~law.by_condition(equation.fixed), x, r, stiffness)
        return self.faced(Solution(x, r, side, law))

    def linearize(self, solution: Solution) -> Derivative:
        """The derivative at a solution, whose inputs must be the present ones."""
        penalty, side = self.penalty(solution.law), self.loaded(solution)
        method = self._penalized if penalty else self._method
        update = partial(method.linearize, solution.x)
        return derivative_at(solution, side, self.constraints, self.linear, penalty, update)
