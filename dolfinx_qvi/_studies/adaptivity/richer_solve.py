"""Solves a richer equation as the plain one is solved, by multigrid or by a factorisation."""

import numpy as np

from dolfinx_qvi._constraints.law import sides_of
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._inner.strategy import choose_strategy
from dolfinx_qvi._inner.tactics import Fast, Tactic
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._studies.adaptivity.resolved import ResolvedEquation
from dolfinx_qvi._studies.adaptivity.richer import RicherMap
from dolfinx_qvi._studies.adaptivity.shares import CellNorms

# A solver measures its error in the energy. Where one direction is 1e6 times weaker than another,
# that makes an error 1e3 times smaller than it is in H¹, and two digits must remain.
_FIRST = 1e-5
_LATER = 1e-2  # Further solves only follow small changes of the inputs.
_TACTICS = Fast(), Tactic()


class RicherSolve:
    """An :class:`Unknown` of the two-grid method that leaves no residual.

    Attributes:
        equation: That of its map.
        side: The active set, by coefficient.
    """

    left: Array | None = None
    done = True

    def __init__(self, richer: RicherMap) -> None:
        equation = richer.equation
        assert isinstance(equation, ResolvedEquation)
        self.richer, self.x, self.equation = richer, richer.start, equation
        self.side = np.zeros(len(self.x), np.int8)
        self._solver = SolutionMap(
            equation, richer.constraints, choose_strategy(richer.constraints, "auto", ())
        )
        self._active: Array | None = None
        self._accuracy, self._tactics = _FIRST, list(_TACTICS)

    def guess_contact(self, plain: Array) -> None:
        """From the plain active set. Collective."""
        self.side = sides_of(self.richer.embedding.up(plain))

    def rough(self, norms: CellNorms) -> Array:
        """The squares of what the plain space lacks of the solution."""
        embedding = self.richer.embedding
        return norms(self.x - embedding.up(embedding.down(self.x)))

    def improve(self, closer: float, *, insist: bool) -> None:
        equation, active = self.equation, self._active
        if active is None:
            active = self.richer.constraints.law(self.x, afresh=True).guess(self.side)
        while True:
            try:
                with equation.assembler.context.options.active():
                    solution = self._solver.solve(self.x, active, self._accuracy)
                break
            except StepFailure:
                del self._tactics[0]
                if not self._tactics:
                    raise
                self._solver.refresh(self._tactics[0])
        self.x, self._active, self.side = solution.x, solution.side, solution.nodal_side
        self._accuracy = _LATER
        equation.load(solution.x)
