"""Counts and times of a solve."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cache

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_qvi._errors import Interrupted
from dolfinx_qvi._runtime import deadline
from dolfinx_qvi._runtime.failures import heed_signals


@dataclass
class Work:
    """What a solve cost.

    Attributes:
        evaluations: Evaluations of H.
        obstacle_steps: Linearised obstacle systems solved, penalty steps included.
        penalty_steps: Those of ``obstacle_steps`` that had a penalty.
        state_steps: Linearised state systems solved.
        krylov_iterations: Krylov iterations on the outer Newton systems.
        inner_krylov_iterations: Krylov iterations on the obstacle and state systems.
        matrix_assemblies: Matrices assembled.
        vector_assemblies: Residuals assembled.
        seconds: Wall time by phase on this rank. The phases do not overlap.
    """

    evaluations: int = 0
    obstacle_steps: int = 0
    penalty_steps: int = 0
    state_steps: int = 0
    krylov_iterations: int = 0
    inner_krylov_iterations: int = 0
    matrix_assemblies: int = 0
    vector_assemblies: int = 0
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def active_set_steps(self) -> int:
        """Those of ``obstacle_steps`` that had no penalty."""
        return self.obstacle_steps - self.penalty_steps

    def __add__(self, other: "Work") -> "Work":
        names = [item.name for item in fields(self) if item.name != "seconds"]
        seconds = {
            phase: self.seconds.get(phase, 0.0) + other.seconds.get(phase, 0.0)
            for phase in self.seconds | other.seconds
        }
        counts = {name: getattr(self, name) + getattr(other, name) for name in names}
        return Work(**counts, seconds=seconds)


@cache
def _event(phase: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(f"QVI {phase}")


class Meter:
    """Adds up the :class:`Work` of one solver, and heeds signals between its parts.

    Attributes:
        stoppable: Whether a request to stop raises :class:`Interrupted`.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.work, self.stoppable, self._comm = Work(), False, comm
        self._open: list[tuple[str, bool]] = []
        self._since = 0.0

    def take(self) -> Work:
        """Return the work so far, and start again from zero."""
        work, self.work = self.work, Work()
        return work

    def heed(self) -> None:
        """Act on any rank's signals, and on the deadline. Collective."""
        if heed_signals(self._comm) and self.stoppable:
            raise Interrupted("interrupted")
        deadline.heed(self._comm)

    def step(self, equation: str, *, penalty: bool = False) -> None:
        """Count one linear system of the "obstacle" or "state" equation. Collective."""
        self.heed()
        if equation == "state":
            self.work.state_steps += 1
        else:
            self.work.obstacle_steps += 1
            self.work.penalty_steps += penalty

    @contextmanager
    def phase(self, name: str, *, whole: bool = False) -> Iterator[None]:
        """Time a block and show it in ``-log_view``. Collective.

        Unless ``whole``, leave out the phases inside.
        """
        heed_signals(self._comm)
        self._charge()
        self._open.append(self._open[-1] if self._open and self._open[-1][1] else (name, whole))
        _event(name).begin()
        try:
            yield
        finally:
            _event(name).end()
            self._charge()
            self._open.pop()

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            seconds, name = self.work.seconds, self._open[-1][0]
            seconds[name] = seconds.get(name, 0.0) + now - self._since
        self._since = now
