"""A problem as the fixed-point map H = S ∘ Φ."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_qvi._constraints.constraints import Constraints
from dolfinx_qvi._constraints.imposed import Site
from dolfinx_qvi._constraints.law import Solution
from dolfinx_qvi._errors import EquationFailure
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.norms import Norms
from dolfinx_qvi._fem.spaces import load, owned, owned_size, same_layout
from dolfinx_qvi._inner.drag import Drag
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._inner.strategy import check_prolongators, choose_strategy
from dolfinx_qvi._inner.tactics import Tactic
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._petsc.krylov import BEST_RTOL
from dolfinx_qvi._problems.checks import check_unchanged
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.newton_system import NewtonSystem
from dolfinx_qvi._qvi.reactions import Reactions
from dolfinx_qvi._qvi.readings import Readings
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.pacing import HALVED
from dolfinx_qvi._runtime.parallel import Array, dot, length

_STATE_SHARE = 0.1  # The state's error reaches H(x) amplified, so it gets a digit more.
_TIGHTEST = 1e-10  # One solve of the state cannot gain more digits than this.


@dataclass(frozen=True)
class Evaluation:
    """What H found at the argument ``at``, and the Newton step (δu, δT) taken from there."""

    at: Array
    state: Solution | None
    obstacle: Solution
    step: list[Array] = field(default_factory=list)


class QVIMap:
    """H and its derivative. Evaluating them overwrites the problem's unknowns.

    Attributes:
        statement: That of the problem, with its ``notes`` and ``unknowns``.
        obstacle: S.
        state: Φ, if there is a state.
        is_constant: Whether H ignores its argument, as for a plain VI.
        drag: That of the problem's damping, if it has any.
        readings: Those of S.
        start: The local coefficients of u and of any state at the last :meth:`refresh`.
    """

    def __init__(
        self,
        problem: Problem,
        assembler: Assembler,
        obstacle_solver: str,
        linear_solver: str,
        rho: float | None,
        prolongators: Mapping[str, Sequence[PETSc.Mat]],
    ) -> None:
        self.problem, self.assembler = problem, assembler
        self.context, self.comm = assembler.context, assembler.context.comm
        check_prolongators(prolongators, problem)
        self.statement = Statement(problem)
        self.notes, self._snapshot = self.statement.notes, self.statement.snapshot()
        self.unknowns = self.statement.unknowns
        u, state = problem.u, problem.state
        self.norms = Norms(assembler)
        self.norm, self.reported_norm = self.norms.norm, self.norms.reported_norm
        states = {} if state is None else {"state": state.T}
        frozen = {} if self.notes.frozen_u is None else {"u": self.notes.frozen_u}
        is_body = True if problem.body is None and self.statement.contacts else problem.body
        inputs = frozen | states
        self.drag = None if problem.damping is None else Drag(problem.damping, u, assembler)
        F = problem.F + self.drag.form if self.drag else problem.F
        equation = Equation("obstacle", F, u, problem.bcs, inputs, assembler, None, is_body)
        site = Site(equation, {"u": u} | states, u, whence=self.notes.whence)
        others, self.notes.whence = self.statement.constraints(), None
        constraints = Constraints(site, problem.lower, problem.upper, others)
        strategy = choose_strategy(constraints, linear_solver, prolongators.get("u", ()))
        self.obstacle = SolutionMap(
            equation, constraints, strategy, obstacle_solver, rho, softens=not self.drag
        )
        self.state = None
        if state is not None:
            equation = Equation("state", state.G, state.T, state.bcs, {"u": u}, assembler)
            site = Site(equation, {"u": u}, state.T)
            constraints = Constraints(site, state.lower, state.upper, {})
            is_alike = not others and (equation.body is None) == (
                self.obstacle.equation.body is None
            )
            if not (is_alike and same_layout(u.function_space, state.T.function_space)):
                strategy = choose_strategy(
                    constraints, linear_solver, prolongators.get("state", ())
                )
            self.state = SolutionMap(equation, constraints, strategy)
        self.is_constant = not (
            state or self.obstacle.constraints.moving or self.obstacle.equation.inputs
        )
        self.start: list[Array] = []
        self.readings = Readings(self.obstacle, len(self.statement.contacts))

    def refresh(self, tactic: Tactic | None = None) -> None:
        """Take in the present data and initial state, and return to a first tactic."""
        consequence = "this Solver was built from the old one. Make a new Solver"
        check_unchanged(self._snapshot, self.statement.snapshot(), self.assembler.mesh, consequence)
        self.statement.refresh()
        self.assembler.refresh()
        self.norms.refresh()
        for inner in self.maps():
            inner.refresh(tactic)
        self.start = [f.x.array.copy() for f in self.unknowns]

    @property
    def guess(self) -> Array:
        """The initial u."""
        return self.start[0][: owned_size(self.problem.u.function_space)]

    @property
    def _state_start(self) -> Array:
        return self.start[-1][: owned_size(self.unknowns[-1].function_space)]

    def reactions(self, evaluation: Evaluation) -> dict[fem.DirichletBC, Array | None]:
        """The total force of each Dirichlet condition. Collective."""
        found = self._reactions[0].totals(self.readings.reactions(evaluation.obstacle))
        if evaluation.state is not None:
            for bc, force in self._reactions[1].totals(evaluation.state.residual).items():
                found.setdefault(bc, force)
        return found

    @cached_property
    def _reactions(self) -> list[Reactions]:
        equations = (inner.equation for inner in self.maps()[::-1])
        return [Reactions(own.unknown.function_space, own.bcs) for own in equations]

    def maps(self) -> list[SolutionMap]:
        """The maps, in the order of evaluation."""
        return [self.obstacle] if self.state is None else [self.state, self.obstacle]

    @contextmanager
    def at_rest(self) -> Iterator[None]:
        """Within it, the slip of a damped body counts from u, wherever that has come from."""
        histories = [] if self.drag is None else self.statement.histories()
        origins = [(f, f.x.array.copy()) for history in histories for f in history.rules()]
        try:
            for history in histories:
                history.catch_up()
            yield
        finally:
            for f, values in origins:
                f.x.array[:] = values

    def hold(self, x: Array) -> None:
        """Make x the argument that the state, the bounds and any frozen source see."""
        load(self.problem.u, x)
        if self.notes.frozen_u is not None:
            load(self.notes.frozen_u, x)

    def show(self, x: Array, evaluation: Evaluation | None = None) -> None:
        """Put an iterate, and the state found for it, into the problem's functions."""
        self.hold(x)
        if self.state is not None:
            found = evaluation and evaluation.state
            load(self.state.equation.unknown, found.x if found else self._state_start)

    @signals.held()
    def evaluate(
        self,
        x: Array,
        accuracy: float,
        near: Point | None = None,
        at: Array | None = None,
        *,
        without_moving_bounds: bool = False,
    ) -> Point:
        """Compare x with H(at), or H(x).

        S starts from x, so the distance that it moves is the residual, and its relative
        accuracy is the residual's. The state's error is held below that, too, as far as solving
        again lowers it: rounding moves a singular state along its null space for ever.
        """
        at = x if at is None else at
        before: Evaluation | None = near.data if near else None
        side = before.obstacle.side if before else None
        again = self.is_constant and before is not None
        self.context.meter.work.evaluations += not again
        T, state, tightness = (
            self._predict_state(at, before),
            before.state if before else None,
            _STATE_SHARE * accuracy,
        )
        start, moved, moving = x, math.inf, not without_moving_bounds
        while True:
            self.show(at)
            if self.state is not None:
                state = self.state.solve(T, state.side if state else None, tightness)
                load(self.state.equation.unknown, state.x)
            obstacle = self.obstacle.solve(start, side, accuracy, moving=moving, again=again)
            image = obstacle.x
            residual, size = self.norm(x - image), self.norm(image)
            if not np.isfinite(residual + size):
                raise EquationFailure("not_finite", "the iterates have overflowed")
            point = Point(x, image, residual, size, Evaluation(at, state, obstacle))
            if state is None:
                return point
            # Both errors relative to their fields.
            moved, moved_before = length(self.comm, state.x - T), moved
            left = tightness * moved
            relative = residual / size if size else float(residual > 0)
            allowed = max(accuracy * relative, BEST_RTOL) * length(self.comm, state.x)
            if left <= allowed or allowed == 0 or moved > HALVED * moved_before:
                return point
            T, side, again = state.x, obstacle.side, True
            if self.obstacle.tactic.is_exact:  # Its accuracy does not depend on starting from x.
                start = image
            tightness = min(tightness, max(_STATE_SHARE * allowed / left, _TIGHTEST))

    @signals.held()
    def linearize(self, point: Point) -> NewtonSystem:
        """The Newton system at an evaluated point."""
        evaluation: Evaluation = point.data
        self.show(evaluation.at, evaluation)
        derivatives = {}
        with self.context.meter.phase("newton"):
            if self.state is not None and evaluation.state is not None:
                derivatives["state"] = self.state.linearize(evaluation.state)
            derivatives["obstacle"] = self.obstacle.linearize(evaluation.obstacle)
            return NewtonSystem(self.context, derivatives, evaluation.step)

    def as_it_stands(self) -> Point:
        """The problem's u and state, taken for a solution, as a point to linearise at."""
        x = owned(self.problem.u).copy()
        self.hold(x)
        state = self.state.as_it_stands() if self.state else None
        return Point(x, x, 0.0, 0.0, Evaluation(x, state, self.obstacle.as_it_stands()))

    def _predict_state(self, at: Array, before: Evaluation | None) -> Array:
        """T + tξ, where the argument has moved along the Newton step by t times its length."""
        if before is None or before.state is None:
            return self._state_start
        if not before.step:
            return before.state.x
        du, xi = before.step
        t = dot(self.comm, at - before.at, du) / (dot(self.comm, du, du) or math.inf)
        return before.state.x + t * xi
