"""Solves a step of :func:`evolve` from the last one that was accepted, and takes it back."""

from contextlib import suppress
from typing import NamedTuple

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._qvi.motion import Ramp
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.stepping import SteppingSolver
from dolfinx_qvi._studies.runs.assignments import Snapshot
from dolfinx_qvi._studies.runs.lengths import Step
from dolfinx_qvi._studies.runs.plan import Plan
from dolfinx_qvi._studies.runs.trend import Values


class Unsolved(Exception):
    """An attempt has failed, with this ``outcome``."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome.reason)
        self.outcome = outcome


class Solved(NamedTuple):
    """A step whose solution the problem holds.

    Attributes:
        outcome: That of its solve.
        histories: The values that they would get.
        values: Those of the tracked functions, with the histories among them at those.
    """

    outcome: Outcome
    histories: Snapshot
    values: Values


class Attempts:
    """Its methods are collective.

    Attributes:
        tracked: The unknowns and then the histories that have errors of their own, by name.
        before: Their values at the last :meth:`mark`.
    """

    def __init__(self, solver: SteppingSolver, H: QVIMap, plan: Plan) -> None:
        self._solver, self._H, self._plan, self._motion = solver, H, plan, solver.motion
        self.tracked = [*zip(("u", "the state"), H.unknowns, strict=False), *plan.evolving()]
        self.mark()

    def mark(self) -> None:
        """Make the problem as it is the one that steps start from."""
        moved = [] if self._motion is None else self._motion.memory
        self._safe = Snapshot(
            [*self._plan.time.taken.values(), *self._plan.histories.rules, *moved]
        )
        self.before = [owned(f).copy() for _, f in self.tracked]

    def restore(self) -> None:
        """Return to that. This alone does not communicate, and so suits any error."""
        self._safe.restore()

    def take_back(self) -> None:
        """The same, for another attempt."""
        self.restore()
        self.settle()

    def settle(self) -> None:
        """Show any walls where the nodes are, before the data move."""
        if (constraints := self._H.obstacle.constraints).can_be_passed:
            constraints.refresh()
            with suppress(StepFailure):
                constraints.law(owned(self._H.problem.u).copy())

    def solved(self, step: Step, guess: Values | None = None) -> Solved:
        """Solve from any guess, unless the forms or the bounds are undefined there."""
        if self._motion is not None:
            outcome = self._solver.attempt(self._ramp(step), briefly=not step.is_thorough)
        elif guess and not step.is_thorough and self._takes_a_guess():
            self._go_to(step)
            start = Snapshot(self._H.unknowns)
            for f, x in zip(self._H.unknowns, guess, strict=False):
                load(f, x)
            outcome = self._solver.attempt(briefly=True)
            if outcome.point is None and outcome.reason in ("not_finite", "infeasible"):
                start.restore()
                return self.solved(step)
        else:
            self._go_to(step)
            outcome = self._solver.attempt(briefly=not step.is_thorough)
        if not outcome.converged:
            raise Unsolved(outcome)
        histories = self._plan.histories.following()
        following = dict(zip(histories.data, histories.values, strict=True))
        values = [following.get(f, f.x.array)[: len(owned(f))].copy() for _, f in self.tracked]
        return Solved(outcome, histories, values)

    def _go_to(self, step: Step) -> None:
        self._plan.set_step(step.length)
        self._plan.time.set(step.end)

    def _ramp(self, step: Step) -> Ramp:
        """Each move of a damped body has the data of a shorter step from the same start."""
        now = self._plan.time.value

        def go(length: float) -> None:
            end = now + (step.end - now) * length / step.length
            self._go_to(step if length == step.length else step._replace(end=end, length=length))

        return Ramp(step.length, go)

    def _takes_a_guess(self) -> bool:
        """A straight line would lead a node through a wall, and squeeze rubber that turns.

        The solver's own first step, along the tangent, predicts as well for such a body.
        """
        equation, constraints = self._H.obstacle.equation, self._H.obstacle.constraints
        return not constraints.can_be_passed and (equation.body is None or equation.linear)
