"""The solver that users call."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import require_choice
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._fixed_point.ball import Ball, Localized, check_ball
from dolfinx_qvi._fixed_point.loop import Monitor, Outcome, Record, Stopping, as_callback, iterate
from dolfinx_qvi._fixed_point.methods import FixedPoint, Method, MoreauYosida, as_method
from dolfinx_qvi._fixed_point.protocol import Point
from dolfinx_qvi._maps.solution_map import BACKENDS
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.options import Options
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime.parallel import one_thread_per_rank
from dolfinx_qvi._solver.qvi_map import Prolongators, QVIMap
from dolfinx_qvi._solver.result import Result
from dolfinx_qvi._solver.strategy import LINEAR_SOLVERS

# Stores the problem's unknowns, with the history and the reason for stopping or "running".
Save = Callable[[list[Record], str], None]


def _save_nothing(history: list[Record], reason: str) -> None:
    pass


@runtime_checkable
class Store(Protocol):
    """What the solver needs of a checkpoint."""

    def _watching(self, comm: Any) -> AbstractContextManager[Callable[[], bool]]: ...

    def _will_resume(self, comm: Any) -> bool: ...

    def _open(self, H: QVIMap) -> tuple[list[Record], Save]: ...


class Solver:
    """Solves a problem, as often as its data change.

    Forms, matrices and multigrid levels are kept between solves, and each solve starts from the
    problem's present u and state. Use it in a ``with`` block, or call :meth:`close`, to free
    them at a known time.

    Args:
        problem: The problem.
        method: ``"auto"``, ``"newton"``, ``"globalized"``, ``"armijo"``, ``"fixed_point"``, or
            a settings object such as ``Globalized(forcing=1e-2)``.
        obstacle_solver: ``"auto"``, ``"active_set"``, ``"snes"`` or ``"path_following"``.
        linear_solver: ``"auto"``, ``"multigrid"`` or ``"direct"``.
        rtol: Stop when ‖u − H(u)‖ ≤ max(``atol``, ``rtol``·‖H(u)‖) in H¹.
        atol: See ``rtol``.
        max_it: The most updates of u in one solve.
        ball: Localises the problem.
        monitor: ``True`` prints a table on rank 0. A callable gets each :class:`Record` on every
            rank, while the problem's functions hold that iterate.
        petsc_options: Options without the prefix, such as ``{"newton_ksp_monitor": None}``.
        petsc_options_prefix: Their prefix on the command line, which takes precedence.
        raise_on_failure: Whether a failure raises :class:`ConvergenceError`.
        checkpoint: A :class:`Checkpoint` that saves each iterate, and may supply the first.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method = "auto",
        obstacle_solver: str = "auto",
        linear_solver: str = "auto",
        rtol: float = 1e-10,
        atol: float = 0.0,
        max_it: int = 100,
        ball: Ball | None = None,
        monitor: Monitor = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "qvi_",
        raise_on_failure: bool = True,
        checkpoint: Store | None = None,
        _prolongators: Prolongators | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        require_choice("obstacle_solver", obstacle_solver, BACKENDS)
        require_choice("linear_solver", linear_solver, LINEAR_SOLVERS)
        check_ball(ball)
        if checkpoint is not None and not isinstance(checkpoint, Store):
            raise TypeError(f"checkpoint must be a Checkpoint(path), not {checkpoint!r}")
        self.problem = problem
        self._method, self._stopping = as_method(method), Stopping(rtol, atol, max_it)
        self._ball, self._checkpoint, self._raises = ball, checkpoint, raise_on_failure
        self._report = as_callback(monitor, problem.mesh.comm)
        self._context = Context(problem.mesh.comm, Options(petsc_options_prefix, petsc_options))
        self._warned = self._closed = False
        rho = self._method.rho if isinstance(self._method, MoreauYosida) else None
        with self._context.meter.phase("other"):
            self._H = QVIMap(
                problem,
                self._context,
                obstacle_solver,
                linear_solver,
                rho,
                _prolongators or Prolongators(),
            )

    def solve(self) -> Result:
        """Solve for the present data. Collective.

        Raises:
            ConvergenceError: The iteration failed. The problem holds its last good iterate.
            InfeasibleError: The bounds for the initial guess admit no function.
            ValueError: The data are invalid. The problem is left as it was.
        """
        with self._running() as H, ExitStack() as stack:
            local, meter = self._localized(), self._context.meter
            earlier: list[Record] = []
            save: Save = _save_nothing
            if self._checkpoint is not None:
                meter.should_stop = stack.enter_context(self._checkpoint._watching(H.comm))
                stack.callback(setattr, meter, "should_stop", lambda: False)
                earlier, save = self._checkpoint._open(H)
            outcome = self._iterate(self._chosen_method(), local, earlier, save)
            outcome.refuse_bad_start()
            if outcome.point or not earlier:
                save(outcome.history, outcome.reason)
            result = self._result(outcome, local)
        return self._conclude(outcome, result)

    def ksp(self, equation: str) -> PETSc.KSP | None:
        """The live KSP of the "obstacle" or "state" equation, once it has been used.

        It stays valid for as long as the caller holds it.
        """
        require_choice("equation", equation, ("obstacle", "state"))
        solution_map = getattr(self._open_map(), equation)
        ksp = solution_map and solution_map.linear.ksp
        return copy.copy(ksp) if ksp else None

    def close(self) -> None:
        """Free the PETSc objects. Results stay valid. Collective."""
        if not self._closed:
            self._closed = True
            self._context.close()
            del self._H

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open_map(self) -> QVIMap:
        if self._closed:
            raise ValueError("this Solver has been closed")
        return self._H

    @contextmanager
    def _running(self, *, keep: bool = True) -> Iterator[QVIMap]:
        """H, for the present data. The unknowns are restored on an exception, or unless kept."""
        H, context = self._open_map(), self._context
        with context.options.active(), one_thread_per_rank(H.comm), context.meter.phase("other"):
            saved = [(f, f.x.array.copy()) for f in self.problem._unknowns()]
            try:
                H.refresh()
                yield H
                if keep:
                    saved.clear()
            finally:
                for f, values in saved:
                    f.x.array[:] = values

    def _chosen_method(self) -> Method:
        if not self._H.is_constant:
            return self._method
        # The first evaluation solves a plain VI. Resuming it from its answer gives the residual.
        accuracy = min(0.1 * self._stopping.rtol, 1e-4)
        return FixedPoint(accuracy=lambda i: 1e-2 if i else accuracy)

    def _localized(self) -> Localized | None:
        if self._ball is None:
            return None
        center = 0.0 if self._ball.center is None else self._ball.center
        values = self.problem._nodal("the ball's center", center)
        return Localized(self._H, self._ball, values, self._H.norms.gradient_inner)

    def _iterate(
        self,
        method: Method,
        local: Localized | None = None,
        earlier: Sequence[Record] = (),
        save: Save = _save_nothing,
        max_it: int | None = None,
    ) -> Outcome:
        """Run the outer loop from the problem's u, and leave the last good iterate there."""
        H, x = self._H, owned(self.problem.u).copy()

        def observe(point: Point, history: list[Record]) -> None:
            H.show(point.x, point.data)
            save(history, "running")
            self._report(history[-1])

        stopping = self._stopping if max_it is None else replace(self._stopping, max_it=max_it)
        outcome = iterate(local or H, x, method, stopping, observe, earlier)
        point = outcome.point
        H.show(*((point.x, point.data) if point else (x,)))
        return outcome

    def _result(self, outcome: Outcome, local: Localized | None = None) -> Result:
        problem, equation, u = self.problem, self._H.obstacle.equation, self.problem.u
        active = pressure = np.zeros(len(owned(u)))
        bounds = {}
        if outcome.point is not None:
            solution = outcome.point.data.obstacle
            bounds = {name: getattr(solution.box, name) for name in self._H.obstacle.bounds.names}
            side = solution.side
            if isinstance(self._method, MoreauYosida):
                side = solution.box.side(solution.x) * ~equation.fixed
            active = side != 0
            pressure = side * np.maximum(-side * solution.residual, 0) / equation.mass
        problem._solved_to = outcome.residual_norm if outcome.converged else 0.0
        return Result(
            u=u,
            state=problem.state and problem.state.T,
            lower=function_like(u, bounds["lower"], "lower") if "lower" in bounds else None,
            upper=function_like(u, bounds["upper"], "upper") if "upper" in bounds else None,
            multiplier=function_like(u, pressure, "multiplier"),
            active=function_like(u, active, "active"),
            converged=outcome.converged,
            reason=outcome.reason,
            iterations=outcome.iterations,
            residual_norm=outcome.residual_norm,
            history=outcome.history,
            in_ball=local.contains(owned(u)) if local else None,
            work=self._context.meter.work,
        )

    def _conclude(self, outcome: Outcome, result: Result) -> Result:
        """Close the result's account of work, and report what went wrong."""
        self._context.meter.take()
        if self._raises and not outcome.converged:
            raise outcome.error(result)
        if not self._warned and (unread := self._context.options.unread()):
            self._warned = True
            warnings.warn(
                f"petsc_options that nothing has read: {', '.join(unread)}. Names start with "
                "obstacle_, state_, newton_ or adjoint_.",
                stacklevel=3,
            )
        return result


def solve(problem: Problem, **options: Any) -> Result:
    """Solve a problem once. The options are those of :class:`Solver`."""
    with Solver(problem, **options) as solver:
        return solver.solve()
