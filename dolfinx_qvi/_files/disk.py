"""Writing that leaves earlier files whole, and MPI-IO."""

import ctypes
import errno
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_qvi._files.claims import claimed
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array

_PIECE = 2**30  # Bytes in one call, whose count is a 32-bit integer.
_ERRNO = {
    MPI.ERR_NO_SPACE: errno.ENOSPC,
    MPI.ERR_QUOTA: errno.EDQUOT,
    MPI.ERR_ACCESS: errno.EACCES,
    MPI.ERR_READ_ONLY: errno.EROFS,
    MPI.ERR_NO_SUCH_FILE: errno.ENOENT,
}


class WriteError(OSError):
    """A file could not be written, and what was there before is whole."""


@contextmanager
def drafts(comm: MPI.Comm, target: Path, outdated: Sequence[Path] = ()) -> Iterator[Path]:
    """An empty hidden folder, whose files replace their namesakes beside ``target`` at the end.

    The ``outdated`` files go just before that, and ``target`` comes last. After an error nothing
    has changed. Another job that writes the same ``target`` waits for its turn. Collective.
    """
    folder = target.with_name(f".{target.name}.{comm.bcast(uuid.uuid4().hex)}.partial")
    with claimed(comm, target) as alone:
        try:
            with collective(comm):
                if alone:
                    _remove_abandoned(target)
                if comm.rank == 0:
                    folder.mkdir(parents=True)
            with collective(comm):
                yield folder
            with collective(comm):
                if comm.rank == 0:
                    _publish(folder, target, outdated)
        except WriteError as error:  # From a draft of a draft.
            text = str(error.strerror).replace(f"{folder.name}/", "")
            raise WriteError(error.errno, text) from error
        except OSError as error:
            raise WriteError(error.errno, f"cannot write {target}: {error.strerror}") from error
        finally:
            if comm.rank == 0:
                with suppress(OSError):
                    _remove(folder)


def _remove_abandoned(target: Path) -> None:
    """The drafts of jobs that were killed."""
    for path in target.parent.glob(".*.partial"):
        if re.fullmatch(rf"\.{re.escape(target.name)}(\.[0-9a-f]{{32}})?\.partial", path.name):
            with suppress(OSError):  # It may be another user's.
                _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _publish(folder: Path, target: Path, outdated: Sequence[Path]) -> None:
    files = sorted(folder.iterdir(), key=lambda file: file.name == target.name)
    for file in files:
        with file.open("rb") as written:
            os.fsync(written.fileno())
    for file in outdated:
        file.unlink(missing_ok=True)
    for file in files:
        file.replace(target.with_name(file.name))


def require_room(comm: MPI.Comm, folder: Path, size: int) -> None:
    """Raise unless so many bytes are free. MPI and HDF5 would not say what is wrong. Collective."""
    with collective(comm):
        if comm.rank == 0:
            usage = shutil.disk_usage(folder)
            full = usage.total > 0 and usage.free < size  # Some file systems give no size.
            if code := errno.ENOSPC if full else _reserve(folder, size):
                raise OSError(code, f"{os.strerror(code)} ({size} bytes are needed)")


def _reserve(folder: Path, size: int) -> int:
    """The error number of a limit that only an attempt shows, such as a quota, or 0.

    Not by ``posix_fallocate``, which writes every block where the file system cannot reserve.
    """
    if sys.platform != "linux":
        return 0
    with tempfile.TemporaryFile(dir=folder) as file:
        fallocate = ctypes.CDLL(None, use_errno=True).fallocate
        failed = fallocate(file.fileno(), 0, ctypes.c_int64(0), ctypes.c_int64(size))
    code = ctypes.get_errno()
    return code if failed and code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else 0


class SharedFile:
    """A file that all ranks read or write together. Errors are ``OSError``, on every rank."""

    def __init__(self, comm: MPI.Comm, path: Path, *, create: bool = False) -> None:
        self._comm, name = comm, str(path.absolute())
        if ":" in name and MPI.get_vendor()[0] != "Open MPI":
            name = "ufs:" + name  # ROMIO takes what precedes a colon for a kind of file system.
        with self._checked():
            self._file = MPI.File.Open(
                MPI.Intracomm(comm),
                name,
                MPI.MODE_CREATE | MPI.MODE_RDWR if create else MPI.MODE_RDONLY,
            )

    def write(self, start: int, data: Array) -> None:
        """Write this rank's data from the byte ``start`` on."""
        for place, piece in self._pieces(start, data):
            with self._checked():
                self._file.Write_at_all(place, piece)

    def read(self, start: int, size: int, dtype: np.dtype) -> Array:
        """Read so many entries from the byte ``start`` on."""
        data = np.zeros(size, dtype)
        for place, piece in self._pieces(start, data):
            with self._checked():
                self._file.Read_at_all(place, piece)
        return data

    def sync(self) -> None:
        """Return when all that has been written is on the disk."""
        with self._checked():
            self._file.Sync()

    def close(self) -> None:
        """Close the file."""
        with self._checked():
            self._file.Close()

    def _pieces(self, start: int, data: Array) -> Iterator[tuple[int, Array]]:
        data = data.view(np.uint8)
        for first in range(0, self._comm.allreduce(len(data), MPI.MAX), _PIECE):
            yield start + first, data[first : first + _PIECE]

    @contextmanager
    def _checked(self) -> Iterator[None]:
        with collective(self._comm):
            try:
                yield
            except MPI.Exception as error:
                code = _ERRNO.get(error.error_class, errno.EIO)
                detail = error.error_string.strip().splitlines()[-1].split(": ")[-1]
                unknown = f"MPI-IO failed, as on a full disk ({detail})"
                raise OSError(code, unknown if code == errno.EIO else os.strerror(code)) from error
