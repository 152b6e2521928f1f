"""Keeps compiled code between runs, in folders that any number of jobs and machines may share.

An entry is a folder that is built aside, and then appears whole by being renamed. So there are no
locks, and none can go stale. An entry is loaded only if it still has its checksum.
"""

import atexit
import hashlib
import os
import shutil
import stat
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from mpi4py import MPI

from dolfinx_qvi._errors import BuildError
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import count

_Loaded = TypeVar("_Loaded")
_CHECKSUM = "checksum"
_ABANDONED = 24 * 3600  # Seconds after which a draft is surely that of a job that was killed.
_loaded: dict[tuple[Path, str, str | None], Any] = {}


@dataclass(frozen=True)
class Recipe(Generic[_Loaded]):
    """One way to make an entry.

    Attributes:
        key: A digest of all that decides its contents, but the compiler.
        build: Fills an empty folder, or raises ``BuildError``.
        load: Loads such a folder, or raises ``OSError`` or ``ImportError``.
    """

    key: str
    build: Callable[[Path], object]
    load: Callable[[Path], _Loaded]


def fingerprint(*parts: object) -> str:
    """A short name for these values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


class Cache:
    """The entries of one compiler. A machine that has none takes those of any.

    Args:
        comm: The ranks, which may see the same folder or different ones.
        folder: DOLFINx's cache.
        compiler: A digest of the compiler's identity, or ``None``.
    """

    def __init__(self, comm: MPI.Comm, folder: Path, compiler: str | None) -> None:
        self._comm, self._root, self._compiler = comm, folder.absolute() / "dolfinx_qvi", compiler

    def provide(self, recipes: Sequence[Recipe[_Loaded]]) -> _Loaded:
        """Load the entry of any of the recipes, or build the first that succeeds. Collective."""
        comm, name = self._comm, (self._root, recipes[0].key, self._compiler)
        if count(comm, name not in _loaded):
            # A rank builds only if it cannot see what another has built, anywhere or on its host.
            own = name[1:], MPI.Get_processor_name(), comm.rank
            everyone = comm.allgather(own)
            for depth in range(1, len(own) + 1):
                first = [other[:depth] for other in everyone].index(own[:depth])
                with collective(comm):
                    if first == comm.rank and name not in _loaded:
                        _loaded[name] = self._provide_here(recipes)
        return _loaded[name]

    def _provide_here(self, recipes: Sequence[Recipe[_Loaded]]) -> _Loaded:
        """The user's folder may be read-only or full, or forbid running code."""
        errors: list[Exception] = []
        for root in self._roots():
            for recipe in recipes:
                for entry in self._entries(root, recipe):
                    with suppress(OSError, ImportError):
                        return _load(entry, recipe)
            for recipe in recipes:
                try:
                    return _build(root / f"{recipe.key}-{self._compiler}", recipe)
                except (BuildError, OSError, ImportError) as error:
                    errors.append(error)
        raise BuildError(str(errors[-1])) from errors[-1]

    def _roots(self) -> Iterator[Path]:
        yield self._root
        yield _private_folder()

    def _entries(self, root: Path, recipe: Recipe[_Loaded]) -> list[Path]:
        if self._compiler:
            return [root / f"{recipe.key}-{self._compiler}"]
        with suppress(OSError):
            return sorted(root.glob(f"{recipe.key}-*"))
        return []


def _load(entry: Path, recipe: Recipe[_Loaded]) -> _Loaded:
    """Loading a library that is cut short would kill the process."""
    if (entry / _CHECKSUM).read_bytes() != _checksum(entry):
        raise OSError(f"{entry} is damaged")
    return recipe.load(entry)


def _build(entry: Path, recipe: Recipe[_Loaded]) -> _Loaded:
    with _draft(entry.parent) as draft:
        new, old = draft / "new", draft / "old"
        new.mkdir()
        recipe.build(new)
        (new / _CHECKSUM).write_bytes(_checksum(new))
        with suppress(OSError):  # This fails if the entry exists.
            new.rename(entry)
        with suppress(OSError, ImportError):  # Ours, or that of a job that was quicker.
            return _load(entry, recipe)
        if new.exists():
            with suppress(OSError):
                entry.rename(old)
            with suppress(OSError):
                new.rename(entry)
        return _load(entry, recipe)


def _checksum(entry: Path) -> bytes:
    """Hidden files are the file system's own."""
    files = sorted(entry.glob("[!.]*"))
    contents = [(f.name, hashlib.sha256(f.read_bytes()).digest()) for f in files if f.is_file()]
    return fingerprint([row for row in contents if row[0] != _CHECKSUM]).encode()


@contextmanager
def _draft(root: Path) -> Iterator[Path]:
    """Not by ``tempfile``, whose folders no other member of a group could read."""
    draft = root / "drafts" / uuid.uuid4().hex
    draft.mkdir(parents=True)
    for other in draft.parent.iterdir():
        with suppress(OSError):
            if other.stat().st_mtime < time.time() - _ABANDONED:
                shutil.rmtree(other)
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@cache
def _private_folder() -> Path:
    """A temporary one that lasts between runs, unless another user could have put code into it."""
    folder = Path(tempfile.gettempdir(), f"dolfinx_qvi-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(stat.S_IRWXU, exist_ok=True)
        status = folder.lstat()
        open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not open_to_others:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="dolfinx_qvi-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
