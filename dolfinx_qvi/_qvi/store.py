"""What the solver needs of a checkpoint."""

from collections.abc import Callable

from mpi4py import MPI

from dolfinx_qvi._outer.monitor import Record
from dolfinx_qvi._qvi.qvi_map import QVIMap

Save = Callable[[list[Record], str], None]
"""Stores the problem's unknowns, with the history and the reason for stopping or "running"."""


class Store:
    """Keeps the iterates of a solve. This one keeps none, but still lets SIGTERM stop it."""

    def will_resume(self, comm: MPI.Comm) -> bool:
        """Whether there is an iterate to continue from. Raises if a file is in the way."""
        return False

    def open(self, H: QVIMap) -> tuple[list[Record], Save]:
        """Put any such iterate into the problem. Returns its history, and how to save the next."""
        return [], lambda history, reason: None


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
