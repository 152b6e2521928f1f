"""The solver that users call."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

from petsc4py import PETSc

from dolfinx_qvi._errors import STOPS, require_choice, require_number
from dolfinx_qvi._fem.assembly import Assembler, PublicAssembler, UncheckedAssembler
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._inner.strategy import LINEAR_SOLVERS
from dolfinx_qvi._inner.tactics import BACKENDS
from dolfinx_qvi._outer.ball import Ball, Localized, check_ball
from dolfinx_qvi._outer.loop import Loop, Outcome, Start
from dolfinx_qvi._outer.methods import Method, MoreauYosida
from dolfinx_qvi._outer.monitor import Monitor, Record, Reporter
from dolfinx_qvi._outer.names import as_method
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.verdict import TRUSTED, USUAL_FEEDBACK, Certificate, Stopping
from dolfinx_qvi._outer.watchdog import Repeat, Watchdog
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.options import Options, UnreadOptionsWarning
from dolfinx_qvi._problems.problem import Problem, check_problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.defect.feedback import STRONGEST
from dolfinx_qvi._qvi.diagnosis import is_defined, wrong_sign
from dolfinx_qvi._qvi.judge import certify, each_equation, examine
from dolfinx_qvi._qvi.ladder import climb
from dolfinx_qvi._qvi.motion import Motion, Ramp
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result, result_of
from dolfinx_qvi._qvi.store import Save, Store, Stored, store_of
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.launcher import separate_copies
from dolfinx_qvi._runtime.notices import tell_once
from dolfinx_qvi._runtime.parallel import count, one_thread_per_rank

# A Newton method that needs more steps is lost. The ladder needs room for its slow rungs too.
_STEPS, _LADDER_STEPS = 100, 500
# Inner solves measure their error by its energy, in which a body's bending and turning count less.
_KORN = 30


class Solver:
    """Solves a problem, as often as its data change.

    Forms, matrices and multigrid levels are kept between solves, and each solve starts from the
    problem's present u and state. Use it in a ``with`` block, or call :meth:`close`, to free
    them at a known time.

    Args:
        problem: The problem. Its data may change in place, but its attributes must stay.
        method: ``"auto"``, ``"newton"``, ``"globalized"``, ``"armijo"``, ``"fixed_point"``, or
            a settings object such as ``Globalized(forcing=1e-2)``.
        obstacle_solver: ``"auto"``, ``"active_set"``, ``"snes"`` or ``"path_following"``.
        linear_solver: ``"auto"``, ``"multigrid"`` or ``"direct"``.
        rtol: Stop when ‖u − H(u)‖ ≤ ``rtol``·‖H(u)‖ in H¹, with the mesh's longest side as the
            unit of length, and the judge passes u and the state.
        atol: Or when ‖u − H(u)‖ ≤ ``atol`` in H¹, and the judge passes them.
        max_it: The most updates of u in one solve, on all rungs of the ladder together. By
            default 500 for ``"auto"``, and 100 for the other methods.
        max_seconds: The most wall time for one solve, which then fails with that reason. A
            compilation or a linear solve that is under way is finished first.
        ball: Localises the problem.
        monitor: ``True`` prints a table on rank 0. A callable gets each :class:`Record` on every
            rank, while the problem's functions hold that iterate.
        petsc_options: Options without the prefix, such as ``{"newton_ksp_monitor": None}``.
        petsc_options_prefix: Their prefix on the command line, which takes precedence.
        raise_on_failure: Whether a failure raises :class:`ConvergenceError`.
        checkpoint: A :class:`Checkpoint` that saves each iterate, and may supply the first.
        prolongators: For geometric multigrid: under ``"u"`` and ``"state"``, the ``PETSc.Mat``
            from each coarser space to the next, coarsest first. :func:`solve_nested` makes them.
    """

    _assembler = Assembler

    @signals.held()
    def __init__(
        self,
        problem: Problem,
        *,
        method: str | Method = "auto",
        obstacle_solver: str = "auto",
        linear_solver: str = "auto",
        rtol: float = 1e-10,
        atol: float = 0.0,
        max_it: int | None = None,
        max_seconds: float | None = None,
        ball: Ball | None = None,
        monitor: Monitor = False,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "qvi_",
        raise_on_failure: bool = True,
        checkpoint: Stored | Store | None = None,
        prolongators: Mapping[str, Sequence[PETSc.Mat]] | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        require_choice("obstacle_solver", obstacle_solver, BACKENDS)
        require_choice("linear_solver", linear_solver, LINEAR_SOLVERS)
        check_ball(ball)
        deadline.check_seconds(max_seconds)
        self._store = store_of(checkpoint)
        check_problem(problem)
        if copies := separate_copies():
            tell_once(problem.mesh.comm, "separate copies", copies)
        self.problem = problem
        self._method, self._max_it, self._max_seconds = as_method(method), max_it, max_seconds
        self._stopping = Stopping(rtol, atol, _budget(self._method, max_it))
        self._ball, self._raises = ball, raise_on_failure
        self._reporter = Reporter(monitor, problem.mesh.comm)
        options = Options(petsc_options_prefix, petsc_options)
        compiler = Statement(problem).notes.compiler
        self._context = Context(problem.mesh.comm, options, compiler.jit_options)
        self._context.notify = self._reporter.news
        self._warned = self._closed = False
        rho = self._method.rho if isinstance(self._method, MoreauYosida) else None
        with self._context.meter.phase("other"):
            levels = {} if prolongators is None else prolongators
            assembler = self._assembler(self._context, compiler, problem.u)
            self._H = H = QVIMap(problem, assembler, obstacle_solver, linear_solver, rho, levels)
            self._motion = None if H.drag is None else Motion(H, H.drag)

    @property
    def rtol(self) -> float:
        """The relative tolerance."""
        return self._stopping.rtol

    @signals.held()
    def solve(self, *, method: str | Method | None = None, max_it: int | None = None) -> Result:
        """Solve for the present data. Collective.

        Args:
            method: Another method, for this solve only.
            max_it: Likewise another limit.

        Raises:
            ConvergenceError: The iteration failed. The problem holds its last good iterate.
            InfeasibleError: The bounds for the initial guess admit no function.
            ValueError: The data are invalid. The problem is left as it was.
        """
        chosen = self._method if method is None else as_method(method)
        if chosen != self._method and MoreauYosida in (type(chosen), type(self._method)):
            raise ValueError("MoreauYosida changes the problem, and so needs a Solver of its own")
        limit = self._max_it if max_it is None else max_it
        stopping = replace(self._stopping, max_it=_budget(chosen, limit))
        limit_in_time = deadline.Deadline(self._max_seconds)
        with self._running(keep=True) as H, ExitStack() as stack:
            H.statement.check_guess()
            for history in H.statement.histories():
                history.begin_a_solve()
            local = self._localized()
            stack.enter_context(self._stoppable())
            earlier, save = (self._store or Store()).open(H)
            with limit_in_time.enforced(), self._finishing():
                loop = self._loop(stopping, local, earlier, save)
                start = partial(self._start, None, partial(_saved_move, earlier, save))
                climb(loop, H, self._suited(chosen), start, self._reporter.news)
            outcome = self._shown(loop.outcome)
            stack.enter_context(deadline.lifted())
            if self._store is not None:
                signals.report_stop(outcome.reason == "interrupted")
            outcome.refuse_bad_start(partial(is_defined, H))
            if outcome.point or not earlier:
                save(outcome.history, outcome.reason)
            result, fault = self._result(outcome, local), wrong_sign(H, outcome)
            for history in H.statement.histories():
                history.note_solution()
        self._context.meter.take()
        if self._raises and not outcome.converged:
            is_bare = not (isinstance(chosen, Watchdog) or H.is_constant or outcome.reason in STOPS)
            hint = "method='auto' has more remedies." if is_bare else None
            raise outcome.error(result, fault or hint)
        if fault:
            warnings.warn(fault, stacklevel=3)
        self._warn_of_unread_options()
        return result

    @contextmanager
    def fixed_point_map(self) -> Iterator[QVIMap]:
        """H for the present data, to build a study on. Collective.

        In the ``with`` block, ``H.evaluate(x, accuracy)`` gives a point with ``x``, ``image`` and
        ``residual_norm``, and ``H.linearize(point)`` a derivative G with ``apply(h)`` and
        ``solve(rhs, rtol)`` for I − G. The arrays hold the coefficients that this rank owns.
        Afterwards, u and the state are as they were.
        """
        with self._running(keep=False) as H, H.at_rest():
            yield H

    def ksp(self, equation: str) -> PETSc.KSP | None:
        """The live KSP of the "obstacle" or "state" equation, once it has been used.

        It stays valid for as long as the caller holds it.
        """
        require_choice("equation", equation, ("obstacle", "state"))
        solution_map = getattr(self._open_map(), equation)
        ksp = solution_map and solution_map.linear.ksp
        return copy.copy(ksp) if ksp else None

    @signals.held()
    def close(self) -> None:
        """Free the PETSc objects. Results stay valid. Collective."""
        if not self._closed:
            self._closed = True
            self._context.close()
            del self._H, self._motion

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        # Ctrl-C in the user's own code may have reached this rank alone. The next solver that
        # is made frees what all ranks have dropped.
        if self.problem.mesh.comm.size == 1 or not isinstance(error, KeyboardInterrupt):
            self.close()

    def _open_map(self) -> QVIMap:
        if self._closed:
            raise ValueError("this Solver has been closed")
        if self.problem is not self._H.problem:
            raise ValueError("solver.problem was reassigned: make a new Solver for a new problem")
        return self._H

    @contextmanager
    def _active(self) -> Iterator[QVIMap]:
        """H, with the solver's options in force and its meter running."""
        H, context = self._open_map(), self._context
        with context.options.active(), one_thread_per_rank(H.comm), context.meter.phase("other"):
            yield H

    @contextmanager
    def _running(self, *, keep: bool) -> Iterator[QVIMap]:
        """H, for the present data. The unknowns are restored on an exception, or unless kept."""
        with self._active() as H:
            H.refresh()
            saved = list(zip(H.unknowns, H.start, strict=True))
            try:
                yield H
                if keep:
                    saved.clear()
            finally:
                for f, values in saved:
                    f.x.array[:] = values

    @contextmanager
    def _stoppable(self) -> Iterator[None]:
        """With a checkpoint, SIGTERM is a request to stop."""
        meter = self._context.meter
        with nullcontext() if self._store is None else signals.stoppable():
            meter.stoppable = self._store is not None
            try:
                yield
            finally:
                meter.stoppable = False

    def _localized(self) -> Localized | None:
        if self._ball is None:
            return None
        center = 0.0 if self._ball.center is None else self._ball.center
        values = self._H.statement.nodal("the ball's center", center)
        return Localized(self._H, self._ball, values, self._H.norms.gradient_inner)

    def _loop(
        self, stopping: Stopping, local: Localized | None, earlier: Sequence[Record], save: Save
    ) -> Loop:
        def observe(point: Point, history: list[Record]) -> None:
            self._H.show(point.x, point.data)
            save(history, "running")
            self._reporter.record(history[-1])

        return Loop(local or self._H, stopping, observe, self._judge, earlier)

    def _start(self, ramp: Ramp | None, keep: Callable[[Record], None] = lambda _: None) -> Start:
        """The guess, or where a damped body goes from there."""

        def observe(move: Record) -> None:
            keep(move)
            self._reporter.record(move)

        if self._motion is None:
            return self._H.guess, None
        return self._motion.run(ramp, self.rtol / _KORN, observe)

    def _finishing(self) -> AbstractContextManager[None]:
        return nullcontext() if self._motion is None else self._motion.finishing()

    def _suited(self, method: Method) -> Method:
        """A map that ignores its argument needs no outer method."""
        if not self._H.is_constant:
            return method
        if self._motion is not None:
            return Repeat.from_near()
        return Repeat.to(self.rtol / (1 if self._H.obstacle.equation.body is None else _KORN))

    def _shown(self, outcome: Outcome) -> Outcome:
        """Leave the last good iterate in the problem."""
        point = outcome.point
        self._H.show(*((point.x, point.data) if point else (self._H.guess,)))
        if point and self._motion:
            outcome.point = self._motion.arrived(point)
        return outcome

    def _result(self, outcome: Outcome, local: Localized | None) -> Result:
        in_ball = local.contains(owned(self.problem.u)) if local else None
        return result_of(self._H, outcome, self._certificate(outcome), in_ball)

    def _judge(self, point: Point, rtol: float) -> Certificate:
        self._H.show(point.x, point.data)
        if self._motion is not None:
            self._motion.catch_up()
        # A guess may be the solution for data that differ by less than the residual can show.
        is_guess = not count(self._H.comm, point.x != self._H.guess)
        return certify(self._H, rtol, point.data.at, STRONGEST if is_guess else USUAL_FEEDBACK)

    def _certificate(self, outcome: Outcome) -> Certificate:
        """That of the verdict. After a failure it does not pass, and measures what is left."""
        if outcome.certificate:
            return outcome.certificate
        at, self._context.meter.stoppable = outcome.point.data.at if outcome.point else None, False
        # Without a tolerance, the first row that is off decides. A job that must stop cannot wait.
        is_urgent = outcome.reason in STOPS
        found = each_equation(self._H, 0.0, at) if is_urgent else examine(self._H, TRUSTED, at)
        return replace(found, passed=False, tolerance=TRUSTED)

    def _warn_of_unread_options(self) -> None:
        if not self._warned and (unread := self._context.options.unread()):
            self._warned = True
            warnings.warn(
                f"petsc_options that nothing has read: {', '.join(unread)}. Names start with "
                "obstacle_, state_, newton_ or adjoint_.",
                UnreadOptionsWarning,
                stacklevel=4,
            )


class CoarseSolver(Solver):
    """One for a level of a study whose answer is only the start on the next."""

    _assembler = UncheckedAssembler

    def _judge(self, point: Point, rtol: float) -> Certificate:
        self._H.show(point.x, point.data)
        return each_equation(self._H, rtol, point.data.at)


class _PublicSolver(Solver):
    """One that shares no assembly with the solver whose answer it judges."""

    _assembler = PublicAssembler


def _saved_move(saved: list[Record], save: Save, move: Record) -> None:
    """A solve that is resumed takes it for a start whose residual is not known."""
    saved[:] = [replace(move, iteration=saved[-1].iteration if saved else 0)]
    save(saved, "running")


def _budget(method: Method, max_it: int | None) -> int:
    if max_it is not None:
        return max_it
    return _LADDER_STEPS if isinstance(method, Watchdog) else _STEPS


@signals.held()
@deadline.bounded
def solve(problem: Problem, **options: Any) -> Result:
    """Solve a problem once. The options are those of :class:`Solver`."""
    with Solver(problem, **options) as solver:
        return solver.solve()


@signals.held()
def verify(problem: Problem, *, rtol: float = TRUSTED) -> Certificate:
    """Judge whatever the problem's u and state now hold, whoever computed it. Collective.

    It assembles by the public calls of DOLFINx alone, and changes nothing.

    Args:
        problem: The problem.
        rtol: The error that any node may have, relative to its field's largest value.
    """
    require_number("rtol", rtol)
    with _PublicSolver(problem) as solver, solver.fixed_point_map() as H:
        return examine(H, rtol)
