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
        stack.callback(_remove_if_empty, new_folders)
        try:
            stack.callback(os.close, _acquired(lock, wait))
        except BlockingIOError:
            raise
        except OSError:  # If nothing can be written here, the write itself will say so.
            pass
        else:
            _held.add(name)
            stack.callback(_held.discard, name)
            stack.callback(_remove, lock)
        yield name in _held


def _acquired(lock: Path, wait: bool) -> int:
    """The open file. The job that had it may remove it, and its folder, at any moment."""
    while True:
        lock.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError), ExitStack() as stack:
            file, is_new = _opened(lock)
            stack.callback(os.close, file)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except OSError as error:
                if is_new and not isinstance(error, BlockingIOError):
                    _remove(lock)
                raise
            if os.path.samestat(os.fstat(file), lock.lstat()):
                stack.pop_all()
                return file


def _opened(lock: Path) -> tuple[int, bool]:
    """The file, and whether it is new. A link in its place is not followed."""
    try:
        file = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_EXCL, _FOR_ALL)
    except FileExistsError:
        return os.open(lock, os.O_RDWR | os.O_NOFOLLOW), False
    with suppress(OSError):
        os.fchmod(file, _FOR_ALL)
    return file, True


def _remove(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink()


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
