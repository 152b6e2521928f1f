"""Keeps two jobs from writing to one place at once.

A claim is the system's own lock on a hidden file, so it ends with its job however that ends.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_qvi._runtime.failures import collective

_FOR_ALL = 0o666  # The file is empty, and another user of the folder must be able to lock it.
_held: set[str] = set()


@contextmanager
def claimed(comm: MPI.Comm, target: Path, *, wait: bool = True) -> Iterator[bool]:
    """Keep out other jobs that claim the same file. Claims may be nested. Collective.

    Yields:
        On the first rank, whether they are kept out. Some file systems have no locks.

    Raises:
        BlockingIOError: Another job has the claim, and this one is not to ``wait``.
    """
    lock = target.with_name(f".{target.name}.lock")
    with ExitStack() as stack:
        with collective(comm):
            alone = comm.rank == 0 and stack.enter_context(_locked(lock, wait))
        yield alone


@contextmanager
def _locked(lock: Path, wait: bool) -> Iterator[bool]:
    if (name := os.path.realpath(lock)) in _held:
        yield True
        return
    new_folders = [folder for folder in lock.parents if not os.path.exists(folder)]
    with ExitStack() as stack:
        try:
            while not _acquire(lock, wait, stack):
                stack.close()
        except BlockingIOError:
            raise
        except OSError:  # If nothing can be written here, the write itself will say so.
            pass
        else:
            _held.add(name)
        try:
            yield name in _held
        finally:
            _held.discard(name)
            with suppress(OSError):
                lock.unlink()
                stack.close()
                for folder in new_folders:  # Only if nothing was written.
                    folder.rmdir()


def _acquire(lock: Path, wait: bool, stack: ExitStack) -> bool:
    """False if the job that had the lock has meanwhile removed its file."""
    lock.parent.mkdir(parents=True, exist_ok=True)
    file = stack.enter_context(lock.open("ab"))
    with suppress(OSError):
        lock.chmod(_FOR_ALL)
    fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), lock.stat())
    return False
