"""Holds signals back until all ranks can act on them together.

Python runs a handler between any two bytecodes. An exception from there would unwind through
PETSc, or leave the other ranks waiting in a collective call.
"""

import _thread
import inspect
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FrameType, TracebackType
from typing import Any

from mpi4py import MPI

# Those by which terminals, schedulers and timers end a job. Not every system has all.
_NAMES = "SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU"
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_OVERDUE_SECONDS = 2.0  # A user's callback gets this long to return before it is interrupted.
_EXIT_SECONDS = 10  # For the other ranks to follow one that Ctrl-C has ended.


@dataclass
class _State:
    handlers: dict[int, Callable[..., Any]] = field(default_factory=dict)
    waiting: dict[int, float] = field(default_factory=dict)  # Since when each signal has.
    holding: bool = False
    exposed: bool = False
    stoppable: bool = False
    stop_requested: bool = False
    stop_reported: bool = False


_state = _State()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def held() -> Iterator[None]:
    """Put off Python's handlers until :func:`deliver`, or the end. It also decorates functions."""
    if _state.holding or not _on_main_thread():
        with exposed(False):
            yield
        return
    try:
        _state.holding = True
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)) and handler is not _note:
                _state.handlers[number] = handler
                signal.signal(number, _note)
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            # Python cannot see PETSc's handler, which would call MPI from within MPI.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        with exposed(False):
            yield
    except KeyboardInterrupt:
        _state.waiting.pop(signal.SIGINT, None)  # The same Ctrl-C, which another rank saw first.
        raise
    finally:
        _state.holding = False
        for number, handler in _state.handlers.items():
            if signal.getsignal(number) is _note:
                signal.signal(number, handler)
        deliver()


@contextmanager
def exposed(wanted: bool = True) -> Iterator[None]:
    """Mark a block whose errors are shared anyway, so that an overdue signal may interrupt it."""
    if not _on_main_thread():
        yield
        return
    before, _state.exposed = _state.exposed, wanted
    try:
        yield
    finally:
        _state.exposed = before


def are_waiting() -> bool:
    """Whether :func:`deliver` has anything to do on this rank."""
    return bool(_state.waiting) and _on_main_thread()


def deliver() -> None:
    """Run the handlers of the signals that have come. They may raise."""
    while are_waiting():
        number, _ = _state.waiting.popitem()
        _state.handlers[number](number, inspect.currentframe())


def _note(number: int, frame: FrameType | None) -> None:
    now = time.monotonic()
    since = _state.waiting.setdefault(number, now)
    if not _state.holding or (_state.exposed and now - since >= _OVERDUE_SECONDS):
        deliver()
    elif since == now:
        # Not by threading, whose locks the interrupted code may hold.
        _thread.start_new_thread(_remind, (number, since, threading.get_ident()))


def _remind(number: int, since: float, thread: int) -> None:
    time.sleep(_OVERDUE_SECONDS)
    while _state.waiting.get(number) == since:
        signal.pthread_kill(thread, number)
        time.sleep(_OVERDUE_SECONDS)


@contextmanager
def stoppable() -> Iterator[None]:
    """Make SIGTERM a request to stop. One that nobody has been told of strikes at the end."""
    if _state.stoppable or not _on_main_thread():
        yield
        return
    previous, _state.stoppable = signal.signal(signal.SIGTERM, _request_stop), True
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
        unheard = _state.stop_requested and not _state.stop_reported
        _state.stoppable = _state.stop_requested = _state.stop_reported = False
        if unheard:
            signal.raise_signal(signal.SIGTERM)


def _request_stop(*_: object) -> None:
    _state.stop_requested = True


def stop_requested() -> bool:
    """Whether this rank has had SIGTERM in a :func:`stoppable` block."""
    return _state.stop_requested


def report_stop(reported: bool = True) -> None:
    """Say whether the user learns of the request, as by a result that is "interrupted"."""
    _state.stop_reported = reported and _state.stoppable


def note_shared(error: BaseException) -> None:
    """Mark an interrupt that all ranks raise together, so that none will wait for another."""
    if isinstance(error, KeyboardInterrupt):
        vars(error)["on_all_ranks"] = True


def may_be_alone(error: BaseException | None) -> bool:
    """Whether this is an interrupt that the other ranks may know nothing of."""
    return isinstance(error, KeyboardInterrupt) and "on_all_ranks" not in vars(error)


def _ending_the_job(hook: Callable[..., Any]) -> Callable[..., None]:
    """Ctrl-C in the user's own code can end one rank while another waits for it in MPI."""

    def report(kind: type, error: BaseException, trace: TracebackType | None) -> None:
        interactive = hasattr(sys, "ps1") or sys.flags.inspect
        if may_be_alone(error) and not interactive:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_EXIT_SECONDS)
        hook(kind, error, trace)

    return report


if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _ending_the_job(sys.excepthook)
