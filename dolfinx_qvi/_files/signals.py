"""Turns SIGTERM into a request that all ranks grant together."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from dolfinx_qvi._runtime.parallel import count


class _Request:
    """A signal that comes too late for one solve stays pending, and stops the next."""

    def __init__(self) -> None:
        self.pending = self.granted = self.watched = False

    def note(self, *_: object) -> None:
        self.pending = True


_request = _Request()


@contextmanager
def watching(comm: MPI.Comm) -> Iterator[Callable[[], bool]]:
    """Yields a collective function that tells whether any rank has received SIGTERM."""

    def should_stop() -> bool:
        _request.granted = bool(count(comm, _request.pending))
        return _request.granted

    if _request.watched or threading.current_thread() is not threading.main_thread():
        yield should_stop
        return
    previous, _request.watched = signal.signal(signal.SIGTERM, _request.note), True
    try:
        yield should_stop
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
        _request.pending &= not _request.granted
        _request.granted = _request.watched = False
