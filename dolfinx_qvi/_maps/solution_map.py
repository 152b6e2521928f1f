"""The map from an equation's inputs to its solution. Both S and Φ are such maps."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._maps import huber
from dolfinx_qvi._maps.active_set import ActiveSet
from dolfinx_qvi._maps.bounds import Bounds
from dolfinx_qvi._maps.equation import Equation
from dolfinx_qvi._maps.newton import InnerNewton, Solution
from dolfinx_qvi._maps.snes import SnesVI
from dolfinx_qvi._petsc.masked import MaskedSolver, Strategy
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count

BACKENDS = ("auto", "active_set", "snes", "path_following")


@dataclass(frozen=True)
class Derivative:
    """A solution map's Newton derivative: δx = Σ lift[i] δi + χy, for its inputs i.

    The lift moves the active nodes with their bounds, and y restores the equation on the free
    ones: ``solver``'s operator times y equals −χ Σ (K lift[i] + coupling[i]) δi.

    Attributes:
        solver: Holds K and χ.
        lift: By input.
        coupling: By input.
        weights: The share of the "lower" and "upper" bound in the lift, by node.
        defect: Minus the residual that the inexact solve left on the free nodes.
    """

    solver: MaskedSolver
    lift: dict[str, Operator]
    coupling: dict[str, Operator]
    weights: dict[str, Array]
    defect: Array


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
        self.equation, self.bounds = equation, bounds
        self._context = equation.assembler.context
        self._rho = rho if bounds else None
        self._follows_path = bool(bounds) and backend == "path_following"
        masked = bool(bounds) or count(self._context.comm, equation.fixed) > 0
        self.linear = MaskedSolver(self._context, equation.name, strategy, masked=masked)
        kind = SnesVI if backend == "snes" else ActiveSet
        solver = kind(equation, accelerated=not self._follows_path) if bounds else None
        self._newton = InnerNewton(equation, self.linear, solver)

    def refresh(self) -> None:
        """Forget whatever was computed from the data."""
        self.bounds.refresh()
        self._newton.refresh()

    def solve(
        self,
        x: Array,
        side: Array | None,
        accuracy: float,
        *,
        without: Collection[str] = (),
        again: bool = False,
    ) -> Solution:
        """Solve for the present inputs, from x and the active set ``side``.

        Args:
            x: The start.
            side: A guess at the active set.
            accuracy: The error allowed, relative to the distance from the start.
            without: Bounds to leave out: "lower", "upper".
            again: Whether x and ``side`` come from a solve for the same inputs.
        """
        with self._context.meter.phase(self.equation.name):
            x = self.equation.with_boundary_values(x)
            box = self.bounds.checked(x, self.equation.fixed, without)
            if self._rho is not None:
                penalty = huber.Huber(self._rho, box, self.equation.mass)
                return self._newton.solve(x, box, None, 1e-4 * accuracy, penalty)
            if self._follows_path and not again:
                y = x
                for rho in huber.PATH:
                    y = self._newton.solve(
                        y, box, None, 1e-6, huber.Huber(rho, box, self.equation.mass)
                    ).x
                side = box.side(y)
            return self._newton.solve(x, box, side, accuracy)

    def linearize(self, solution: Solution) -> Derivative:
        """The derivative at a solution, whose inputs must be the present ones."""
        equation, free = self.equation, (solution.side == 0) & ~self.equation.fixed
        weights = self._weights(solution) if self.bounds else {}
        lift = {}
        for name in self.bounds.inputs:
            # A bound that follows its own unknown node by node must stay off the free nodes,
            # or the Newton system's first diagonal block could vanish there.
            own = self.bounds.inputs[name] is equation.unknown and self.bounds.is_pointwise()
            shares = (
                {k: w * ~free for k, w in weights.items()} if own and not self._rho else weights
            )
            lift[name] = self.bounds.derivative(name, shares)
        self._newton.update_jacobian(solution.x, unless_within=1e-5)
        shift, defect = None, solution.residual
        if self._rho is not None:
            penalty = huber.Huber(self._rho, solution.box, equation.mass)
            shift, defect = penalty.slope(solution.x), defect + penalty.force(solution.x)
        self.linear.restrict(free, shift)
        coupling = {name: equation.coupling(name) for name in equation.inputs}
        return Derivative(self.linear, lift, coupling, weights, -defect * free)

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
