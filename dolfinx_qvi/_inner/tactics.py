"""The ways to solve one equation within a flat law. The ladder's rungs hold them."""

import math
from dataclasses import dataclass
from typing import Protocol

from dolfinx_qvi._constraints.law import Law, Solution
from dolfinx_qvi._inner.active_set import ActiveSet
from dolfinx_qvi._inner.alternation import Alternation
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._inner.newton import InnerNewton
from dolfinx_qvi._inner.pseudo_time import PseudoTime
from dolfinx_qvi._inner.snes import NonlinearSnesVI, SnesVI
from dolfinx_qvi._linear.restricted import RestrictedSolver
from dolfinx_qvi._runtime.parallel import Array

BACKENDS = ("auto", "active_set", "snes", "path_following")

_INDEFINITE_STEPS = 8  # A shorter time step, which makes the matrix definite, costs fewer.
# Fields that are each convex, as in fracture, are often not so together. Then the search is lost.
_COUPLED_STEPS = 12
_BRIEFLY = 12  # From a good start, a solve needs three or four Jacobians. This many mean a bad one.


class InnerMethod(Protocol):
    """What a tactic makes for one equation."""

    def solve(self, x: Array, law: Law, side: Array | None, accuracy: float) -> Solution:
        """Solve from x, which has the boundary values, and from a guess at the active set."""

    def linearize(self, x: Array) -> None:
        """Bring the Jacobian up to date at a solution."""


@dataclass(frozen=True)
class Setting:
    """An equation, and what the user has chosen for it.

    Attributes:
        equation: The equation.
        linear: Solves its linear systems.
        backend: One of ``BACKENDS``, or ``None`` if it has no constraints.
        rho: If given, a Huber penalty of this width replaces them.
        softens: As for :class:`ActiveSet`.
    """

    equation: Equation
    linear: RestrictedSolver
    backend: str | None
    rho: float | None
    softens: bool = True


class Tactic:
    """Newton's method with a fresh Jacobian in each step, and the plain active-set method.

    Attributes:
        hurries: Whether it takes shortcuts.
        loosest: The least accuracy that it solves to, so that this cannot be the trouble.
        factorizes: Whether it needs a factorisation.
        is_exact: Whether each solve goes on to rounding, whatever accuracy is asked for.
        endurance: The steps after which a nonlinear iteration gives up, whatever its own limits.
    """

    hurries, loosest, factorizes, is_exact, endurance = False, 1e-6, False, False, math.inf

    def suits(self, setting: Setting) -> bool:
        """Whether the user's choices allow it, and it would change anything."""
        return True

    def steps(self, setting: Setting) -> Linearized:
        """What solves the linearised problems."""
        kind = SnesVI if setting.backend == "snes" else ActiveSet
        accelerated = self.hurries and setting.backend != "path_following"
        patience, endurance = self._patience(setting), self.endurance
        if setting.equation.linear:  # A shorter step would have the same matrix, or a like one.
            endurance = math.inf
        search = kind(
            setting.equation,
            accelerated=accelerated,
            patience=patience,
            endurance=endurance,
            softens=setting.softens,
        )
        return Linearized(setting.equation, setting.linear, search if setting.backend else None)

    def method(self, steps: Linearized) -> InnerMethod:
        """What solves the equation with those."""
        return InnerNewton(steps, lags=self.hurries, endurance=self.endurance)

    def _patience(self, setting: Setting) -> float:
        is_coupled = setting.linear.strategy.mixed and not setting.equation.linear
        return _COUPLED_STEPS if is_coupled else math.inf


class Fast(Tactic):
    """With lagged Jacobians, sweeps and the penalty path, and no more digits than are asked for."""

    hurries, loosest = True, 1.0


class Brief(Fast):
    """The same, for a caller who would rather shorten a step in the data than wait."""

    endurance = _BRIEFLY

    def _patience(self, setting: Setting) -> float:
        return _INDEFINITE_STEPS


class Factorizing(Tactic):
    """The careful Newton method, without multigrid."""

    factorizes = True

    def suits(self, setting: Setting) -> bool:
        return setting.linear.may_factorize and not setting.linear.direct


class ByAlternation(Tactic):
    """One field at a time."""

    def suits(self, setting: Setting) -> bool:
        """A constraint's field is not determined by its own rows."""
        several = len(setting.equation.fields) > 1 and not setting.equation.linear
        is_bounded = setting.backend is not None and setting.rho is None
        return several and is_bounded and not setting.linear.matrix.has_constraints

    def method(self, steps: Linearized) -> InnerMethod:
        return Alternation(steps)


class BySnes(Tactic):
    """PETSc's SNES VI, on the whole equation."""

    factorizes = True

    def suits(self, setting: Setting) -> bool:
        allowed = setting.backend in (None, "auto", "snes") and setting.rho is None
        return allowed and setting.linear.may_factorize

    def method(self, steps: Linearized) -> InnerMethod:
        return NonlinearSnesVI(steps.equation)


class InPseudoTime(Tactic):
    """Pseudo-time continuation."""

    is_exact = True

    def suits(self, setting: Setting) -> bool:
        return setting.rho is None

    def method(self, steps: Linearized) -> InnerMethod:
        return PseudoTime(steps)

    def _patience(self, setting: Setting) -> float:
        return _INDEFINITE_STEPS
