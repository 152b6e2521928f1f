"""The history of a solve, and who hears of it."""

import shutil
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

from dolfinx_qvi._runtime.failures import collective

MOVE = "move"


@dataclass(frozen=True)
class Record:
    """One line of the history.

    Attributes:
        iteration: The number of updates so far.
        residual_norm: ‖x − H(x)‖.
        step_norm: The distance from the previous iterate; 0 at the start.
        step: "start", "newton", "damped", "fixed_point" or "zero". The first record of each
            later rung of the ladder has that rung's name. A monitor also gets a "move" for each
            move of a damped body, whose residual is infinite. Those are not in the history.
        forcing: The forcing term of a Newton step.
        seconds: Wall time since the start, on rank 0.
    """

    iteration: int
    residual_norm: float
    step_norm: float
    step: str
    forcing: float | None
    seconds: float


@dataclass(frozen=True)
class Level:
    """One mesh of an adaptive solve.

    Attributes:
        dofs: The unknowns of u.
        cells: The cells.
        discretization_error: The estimate of the H¹ error of u.
        iterations: The updates of u on this mesh.
        seconds: Wall time since the start of the solve, on rank 0.
    """

    dofs: int
    cells: int
    discretization_error: float
    iterations: int
    seconds: float


Monitor = bool | Callable[[Record], object] | None


class Reporter:
    """Does what the option ``monitor`` asks for. Ranks may differ in the option."""

    def __init__(self, monitor: Monitor, comm: MPI.Comm) -> None:
        if not callable(monitor) and monitor not in (True, False, None):
            raise TypeError(f"monitor must be True, False or a callable, not {monitor!r}")
        self._monitor, self._comm = monitor, comm
        self._prints = not callable(monitor) and bool(monitor) and comm.rank == 0

    def record(self, record: Record) -> None:
        """Pass on a line of the history. Collective."""
        with collective(self._comm):
            if callable(self._monitor):
                self._monitor(record)
            elif self._prints:
                _print_row(record)

    def news(self, text: str) -> None:
        """Say between the lines of the table that the solver has changed its ways."""
        if self._prints:
            print(f"-- {text}", flush=True)


class CoarseLevels:
    """The option ``monitor`` in nested iteration, where ``True`` prints each coarse mesh too."""

    def __init__(self, monitor: Monitor, comm: MPI.Comm, refinements: int) -> None:
        self._prints = monitor is True and comm.rank == 0 and refinements > 0
        self._total, self._number, self._started = refinements, 0, time.perf_counter()

    def reach(self, dofs: int) -> None:
        """Say that the work on the next mesh begins."""
        if self._prints:
            print(
                f"level {self._number} of {self._total}: {dofs} unknowns, "
                f"reached after {time.perf_counter() - self._started:.2f} s",
                flush=True,
            )
        self._number += 1


class LiveLine:
    """Shows on a terminal what is under way, in a line that the next one replaces."""

    def __init__(self, *, wanted: bool) -> None:
        self.is_shown, self._task = wanted and sys.stdout.isatty(), ""

    def begin(self, task: str = "") -> None:
        """Show a task, or nothing."""
        self._task = task
        self._show(task)

    def __call__(self, record: Record) -> None:
        news = f"step {record.iteration}, residual {record.residual_norm:.1e}"
        self._show(f"{self._task}, {f'move {record.iteration}' if record.step == MOVE else news}")

    def _show(self, text: str) -> None:
        if self.is_shown:
            print("\r\033[K" + text[: shutil.get_terminal_size().columns - 1], end="", flush=True)


class LevelTable:
    """The option ``monitor`` in an adaptive solve, where ``True`` prints levels instead of steps.

    A terminal also shows the work on the present level, in a line that the next one replaces.

    Attributes:
        for_steps: The option for each level's solver.
        begin: That of the :class:`LiveLine`.
    """

    def __init__(self, monitor: Monitor, comm: MPI.Comm) -> None:
        self._prints, self._printed = monitor is True and comm.rank == 0, 0
        line = LiveLine(wanted=self._prints)
        self.begin = line.begin
        self.for_steps = line if line.is_shown else False if monitor is True else monitor

    def add(self, levels: Sequence[Level]) -> None:
        """Print those that are new."""
        if not self._prints:
            return
        self.begin()
        if not self._printed:
            print(
                f"level  {'unknowns':>10}  {'cells':>10}  {'estimate':>10}  steps  {'seconds':>8}"
            )
        for number, level in enumerate(levels[self._printed :], self._printed):
            print(
                f"{number:5d}  {level.dofs:10d}  {level.cells:10d}  "
                f"{level.discretization_error:10.3e}  {level.iterations:5d}  {level.seconds:8.2f}",
                flush=True,
            )
        self._printed = len(levels)


def _print_row(record: Record) -> None:
    if record.step == MOVE:
        news = f"move {record.iteration} by {record.step_norm:.3e}, after {record.seconds:.2f} s"
        print(f"-- {news}", flush=True)
        return
    start = record.step == "start" or record.iteration == 0
    if start:
        print(f"{'iteration':>9}  {'residual':>10}  {'step size':>10}  {'seconds':>8}  step")
    size = "" if start else f"{record.step_norm:.3e}"
    print(
        f"{record.iteration:9d}  {record.residual_norm:10.3e}  {size:>10}  "
        f"{record.seconds:8.2f}  {record.step}",
        flush=True,
    )
