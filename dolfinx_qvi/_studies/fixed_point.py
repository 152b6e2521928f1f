"""The methods for a user's own map on NumPy arrays or PETSc vectors."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._outer.ball import Ball, Localized, check_ball
from dolfinx_qvi._outer.loop import Loop
from dolfinx_qvi._outer.methods import FixedPoint, Method, MoreauYosida
from dolfinx_qvi._outer.monitor import Monitor, Record, Reporter
from dolfinx_qvi._outer.names import as_method
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.verdict import Stopping
from dolfinx_qvi._petsc.actions import Actions
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.krylov import create_ksp
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.options import Options
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array, count, dot, length
from dolfinx_qvi._runtime.work import Work

_BASIS = 100  # There is no preconditioner, so GMRES needs a long memory.
_BEST_RTOL = 1e-14  # Nor is there one to add its rounding.
_USEFUL = 1e-2  # A Newton step that is right to two digits is still worth taking.


@dataclass(frozen=True)
class FixedPointResult:
    """The outcome of :func:`solve_fixed_point`.

    ``x`` is the last good iterate, of the type of ``x0``. The other attributes are those of
    :class:`Result`.
    """

    x: Any
    converged: bool
    reason: str
    iterations: int
    residual_norm: float
    history: list[Record] = field(repr=False)
    in_ball: bool | None
    work: Work = field(repr=False)


@signals.held()
@deadline.bounded
def solve_fixed_point(
    H: Callable[[Any], Any],
    x0: Any,
    *,
    derivative: Callable[[Any], Callable[[Any], Any]] | None,
    inner: Callable[[Any, Any], float] | None = None,
    method: str | Method = "auto",
    rtol: float = 1e-10,
    atol: float = 0.0,
    max_it: int = 100,
    max_seconds: float | None = None,
    ball: Ball | None = None,
    monitor: Monitor = False,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "qvi_",
    raise_on_failure: bool = True,
) -> FixedPointResult:
    """Solve x = H(x) for a Newton-differentiable H, with matrix-free Newton steps.

    Args:
        H: The map. It gets and returns the type of ``x0``.
        x0: The start: a NumPy array or a distributed ``PETSc.Vec``. It is not changed.
        derivative: Given x, returns the map h ↦ G_H(x)h. Fixed-point iteration needs none.
        inner: The inner product of the space; by default the Euclidean one.
        method: As for :class:`Solver`, and so are the remaining arguments.
        rtol: Relative tolerance.
        atol: Absolute tolerance.
        max_it: The most iterations.
        max_seconds: The most wall time.
        ball: Localises the equation.
        monitor: Prints or receives the history.
        petsc_options: For the Krylov method, under ``newton_``.
        petsc_options_prefix: Their prefix on the command line.
        raise_on_failure: Whether a failure raises :class:`ConvergenceError`.
    """
    method, stopping = as_method(method), Stopping(rtol, atol, max_it)
    check_ball(ball)
    if isinstance(method, MoreauYosida):
        raise ValueError("MoreauYosida regularises the bounds of a QVI, and a map H has none")
    if not callable(H) or not (callable(derivative) or isinstance(method, FixedPoint)):
        raise TypeError("H and derivative must be callables")
    comm = x0.getComm().tompi4py() if isinstance(x0, PETSc.Vec) else MPI.COMM_SELF
    reporter = Reporter(monitor, comm)
    options = Options(petsc_options_prefix, petsc_options)
    with closing(Context(comm, options)) as context, options.active():
        users = _UsersMap(context, x0, H, derivative, inner)
        start = users.entries(x0, "x0")
        if count(comm, ~np.isfinite(start)):
            raise ValueError("x0 contains NaN or infinity")
        local = None
        if ball is not None:
            given = 0.0 if ball.center is None else ball.center
            center = (
                np.full_like(start, given) if np.isscalar(given) else users.entries(given, "center")
            )
            local = Localized(users, ball, center, users.inner)
        loop = Loop(local or users, stopping, lambda _, history: reporter.record(history[-1]))
        loop.run(method, start)
        outcome = loop.outcome
        x = outcome.point.x if outcome.point else start
        result = FixedPointResult(
            x=users.fresh(x),
            converged=outcome.converged,
            reason=outcome.reason,
            iterations=outcome.iterations,
            residual_norm=outcome.residual_norm,
            history=outcome.history,
            in_ball=local.contains(x) if local else None,
            work=context.meter.take(),
        )
    if raise_on_failure and not result.converged:
        raise outcome.error(result)
    return result


class _UsersMap:
    """Presents the user's callables as a map on flat arrays, and as its own linearisation."""

    def __init__(self, context: Context, x0: Any, H: Any, derivative: Any, inner: Any) -> None:
        self.comm = context.comm
        self._context, self._x0 = context, x0
        self._H, self._derivative, self._inner = H, derivative, inner
        self._is_petsc = isinstance(x0, PETSc.Vec)
        self._shape = (x0.getLocalSize(),) if self._is_petsc else np.shape(x0)
        self._vectors: dict[str, PETSc.Vec] = {}
        self._G: Any = None

    def entries(self, value: Any, name: str) -> Array:
        """A flat copy of one of the user's vectors."""
        with collective(self.comm):
            array = np.asarray(value.array_r if isinstance(value, PETSc.Vec) else value)
            if array.dtype.kind not in "fiu":
                raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
            if array.shape != self._shape:
                raise ValueError(f"{name} has shape {array.shape}, but x0 has {self._shape}")
        return array.astype(float).ravel()

    def fresh(self, x: Array) -> Any:
        """A new vector of the user's type."""
        if not self._is_petsc:
            return x.reshape(self._shape).copy()
        vector = self._x0.duplicate()
        vector.array_w[:] = x
        return vector

    def inner(self, a: Array, b: Array) -> float:
        if self._inner is None:
            with np.errstate(over="ignore"):
                return dot(self.comm, a, b)
        arguments = self._lent(a, "a"), self._lent(b, "b")
        with collective(self.comm):
            return float(self._inner(*arguments))

    def norm(self, x: Array) -> float:
        square = self.inner(x, x)
        if square < 0:
            raise ValueError(f"inner is no inner product: inner(x, x) = {square:.3g}")
        return square**0.5

    def reported_norm(self, x: Array, norm: float | None = None) -> float:
        return self.norm(x) if norm is None else norm

    def evaluate(
        self, x: Array, accuracy: float, near: Point | None = None, at: Array | None = None
    ) -> Point:
        at = x if at is None else at
        self._context.meter.heed()
        self._context.meter.work.evaluations += 1
        image = self._call(self._H, self._lent(at, "h"), "H")
        point = Point(x, image, self.norm(x - image), self.norm(image), at)
        if not np.isfinite(point.residual_norm + point.size):
            raise StepFailure("not_finite", "the iterates have overflowed")
        return point

    def linearize(self, point: Point) -> "_UsersMap":
        x = self._lent(point.data, "x")
        with collective(self.comm):
            self._G = self._derivative(x)
            if not callable(self._G):
                raise TypeError("derivative(x) must return a callable, such as lambda h: G @ h")
        return self

    def apply(self, h: Array, *, corrected: bool = False) -> Array:
        self._context.meter.heed()
        return self._call(self._G, self._lent(h, "h"), "the derivative")

    def solve(
        self, rhs: Array, rtol: float, *, weight: float = 1.0, corrected: bool = False
    ) -> Array:
        context, actions = self._context, Actions()

        def operator(h: Array) -> Array:
            return h - weight * self.apply(h)

        with ExitStack() as cleanup:
            cleanup.callback(actions.finish)
            matrix = Matrix(context, actions.matrix(context, operator, len(rhs), len(rhs)))
            cleanup.callback(matrix.release)
            ksp = create_ksp(context, "newton_", matrix.mat, "gmres", "none")
            cleanup.callback(context.release, ksp)
            ksp.setGMRESRestart(_BASIS)
            ksp.setTolerances(rtol=max(rtol, _BEST_RTOL), max_it=10 * _BASIS)
            with context.options.blamed("newton_"):
                ksp.setFromOptions()
                z = matrix.through(ksp.solve, rhs)
            context.meter.work.krylov_iterations += ksp.getIterationNumber()
        # GMRES can report success on a singular system, and failure just short of round-off.
        allowed = max(2 * rtol, _USEFUL) * length(self.comm, rhs)
        if count(self.comm, ~np.isfinite(z)) or length(self.comm, rhs - operator(z)) > allowed:
            raise StepFailure("singular", "the Newton system is singular, or too hard for GMRES")
        return z

    def _lent(self, x: Array, slot: str) -> Any:
        if not self._is_petsc:
            return self.fresh(x)
        if slot not in self._vectors:
            self._vectors[slot] = self._context.own(self._x0.duplicate())
        self._vectors[slot].array_w[:] = x
        return self._vectors[slot]

    def _call(self, function: Any, argument: Any, name: str) -> Array:
        with collective(self.comm):
            value = function(argument)
        entries = self.entries(value, f"the value of {name}")
        del value
        PETSc.garbage_cleanup(self.comm)  # The user's temporary vectors would pile up.
        if count(self.comm, ~np.isfinite(entries)):
            raise StepFailure("not_finite", f"{name} returned NaN or infinity")
        return entries
