"""What the solver needs of a checkpoint."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from dolfinx_qvi._outer.monitor import Record
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import Result

Save = Callable[[list[Record], str], None]
"""Stores the problem's unknowns, with the history and the reason for stopping or "running"."""


class Logbook:
    """Keeps the last step of a run: some functions, and notes that suit JSON. This keeps none."""

    def read(self) -> dict[str, Any] | None:
        """Put any step into the functions, and return its notes."""
        return None

    def require_same_model(self) -> None:
        """Raise unless the problem, as it now is, is the one that took that step."""

    def write(self, notes: Callable[[], dict[str, Any]], result: Result | None) -> None:
        """Replace it by that of a result, or by the start.

        The notes are asked for first, and may bring the functions up to date.
        """


class Store:
    """Keeps the iterates of a solve. This one keeps none, but still lets SIGTERM stop it."""

    def will_resume(self, comm: MPI.Comm) -> bool:
        """Whether there is an iterate to continue from. Raises if a file is in the way."""
        return False

    def open(self, H: QVIMap) -> tuple[list[Record], Save]:
        """Put any such iterate into the problem. Returns its history, and how to save the next."""
        return [], lambda history, reason: None

    def logbook(self, H: QVIMap, kind: str, functions: Mapping[str, fem.Function]) -> Logbook:
        """That of a run of this kind, which keeps these beside the unknowns."""
        return Logbook()


class Stored:
    """The public face of a store."""

    _store: Store


def store_of(checkpoint: object) -> Store | None:
    """That behind a value of the option ``checkpoint``."""
    if isinstance(checkpoint, Stored):
        return checkpoint._store  # noqa: SLF001
    if checkpoint is not None and not isinstance(checkpoint, Store):
        raise TypeError(f"checkpoint must be a Checkpoint(path), not {checkpoint!r}")
    return checkpoint
