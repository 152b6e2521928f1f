"""The option ``max_seconds``. A study's limit also holds for all the solves within it."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from time import monotonic
from typing import Any, ParamSpec, TypeVar

from mpi4py import MPI

from dolfinx_qvi._errors import ConvergenceError, Interrupted, require_number
from dolfinx_qvi._runtime.parallel import count

_P = ParamSpec("_P")
_T = TypeVar("_T")

_end: ContextVar[float] = ContextVar("deadline", default=math.inf)


class Deadline:
    """The moment that is so many seconds from now, or none."""

    def __init__(self, max_seconds: Any) -> None:
        check_seconds(max_seconds)
        self._end = math.inf if max_seconds is None else monotonic() + max_seconds

    def enforced(self) -> AbstractContextManager[None]:
        """A block in which it holds, unless an earlier one does."""
        return _ending_at(min(self._end, _end.get()))


def check_seconds(max_seconds: object) -> None:
    """Raise unless this is a value of the option."""
    if max_seconds is not None:
        require_number("max_seconds", max_seconds, positive=True)


def lifted() -> AbstractContextManager[None]:
    """A block without any deadline, in which to report on what was done in time."""
    return _ending_at(math.inf)


def heed(comm: MPI.Comm) -> None:
    """Raise :class:`Interrupted` if the time is up on any rank. Collective."""
    if (end := _end.get()) < math.inf and count(comm, monotonic() >= end):
        raise Interrupted("max_seconds")


def bounded(study: Callable[_P, _T]) -> Callable[_P, _T]:
    """Have the keyword ``max_seconds`` bound the whole of a call."""

    @wraps(study)
    def call(*arguments: _P.args, **options: _P.kwargs) -> _T:
        try:
            with Deadline(options.get("max_seconds")).enforced():
                return study(*arguments, **options)
        except Interrupted as stop:
            raise ConvergenceError(f"No result ({stop.reason}): {stop.failure}.") from None

    return call


@contextmanager
def _ending_at(end: float) -> Iterator[None]:
    token = _end.set(end)
    try:
        yield
    finally:
        _end.reset(token)
