"""Builds shared libraries from C, and keeps them beside DOLFINx's compiled forms."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import count

FLAGS = "cffi_extra_compile_args"
"""The entry of DOLFINx's ``jit_options`` that holds the compiler's flags."""
PORTABLE = "-O3", "-g0", "-fno-math-errno"
"""Our flags, less those for a particular processor."""

# Fused multiply-adds would leave rounding where terms cancel exactly, as in a residual at zero.
_DIALECT = "-std=gnu17", "-ffp-contract=off", "-fPIC", "-shared"
_loaded: dict[str, ctypes.CDLL] = {}


class Toolchain:
    """The C compiler, as DOLFINx's ``jit_options`` configure it.

    Attributes:
        flags: The user's flags, or ours if there are none.
    """

    def __init__(self, comm: MPI.Comm, jit_options: Mapping[str, Any] | None = None) -> None:
        self._comm, self._options = comm, dolfinx.jit.get_options(dict(jit_options or {}))
        self.flags = list(self._options[FLAGS])
        if self.flags == dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS[FLAGS][0]:
            self.flags = optimization()

    def library(self, name: str, source: Callable[[], str], flags: Sequence[str]) -> ctypes.CDLL:
        """Load a library, or build it first. The name must change with the source. Collective."""
        arguments = [
            *_DIALECT,
            *flags,
            f"-DLANES={_lanes()}",
            f"-DPETSC_INDEX=int{8 * np.dtype(PETSc.IntType).itemsize}_t",
            *(["-g"] if self._options["cffi_debug"] else []),
            *(f"-l{library}" for library in [*(self._options["cffi_libraries"] or ()), "m"]),
        ]
        key = hashlib.sha256(repr((name, arguments, platform.machine())).encode()).hexdigest()
        if count(self._comm, key not in _loaded):
            path = self._options["cache_dir"] / f"libqvi_{key[:40]}.so"
            # The other ranks build only if they cannot see the first one's file.
            for my_turn in (self._comm.rank == 0, True):
                with collective(self._comm):
                    if my_turn and key not in _loaded:
                        _loaded[key] = self._load(path, source, arguments)
        return _loaded[key]

    def _load(self, path: Path, source: Callable[[], str], arguments: list[str]) -> ctypes.CDLL:
        """A library appears in the cache whole or not at all, so that no job needs a lock."""
        if path.exists():
            return ctypes.CDLL(str(path))
        with tempfile.TemporaryDirectory(dir=_writable(path.parent)) as folder:
            draft = Path(folder, path.name)
            self._compile(source(), draft, arguments)
            library = ctypes.CDLL(str(draft))
            if draft.parent.parent == path.parent:
                draft.replace(path)
        return library

    def _compile(self, source: str, target: Path, arguments: list[str]) -> None:
        if missing := missing_compiler():
            raise RuntimeError(f"Forms cannot be compiled: {missing}")
        file = target.with_suffix(".c")
        file.write_text(source)
        command = [*_compiler(), str(file), "-o", str(target), *arguments]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        if self._options["cffi_verbose"]:
            print(shlex.join(command), run.stdout + run.stderr)
        if run.returncode:
            raise RuntimeError(f"The C compiler failed: {shlex.join(command)}\n{run.stderr}")


def optimization() -> list[str]:
    """Flags for this processor.

    The flags are part of the cache key, so naming the processor in them keeps the nodes of a
    mixed cluster from loading each other's code.
    """
    flags = list(PORTABLE)
    if features := _features():
        flags += ["-march=native", f"-DQVI_PROCESSOR={zlib.crc32(features)}"]
    return flags


def missing_compiler() -> str | None:
    """What to tell the user, if there is no C compiler."""
    name = _compiler()[0]
    if shutil.which(name) is None:
        return f"the C compiler '{name}' is missing. Install gcc, or name another in CC."
    return None


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _writable(folder: Path) -> Path | None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@cache
def _features() -> bytes:
    """The processor's instruction sets, if they are known."""
    if platform.machine() != "x86_64" or not Path("/proc/cpuinfo").exists():
        return b""
    with open("/proc/cpuinfo", "rb") as lines:
        return next((line for line in lines if line.startswith(b"flags")), b"")


@cache
def _lanes() -> int:
    """The doubles in one of the processor's vector registers."""
    features = _features().split()
    return 8 if b"avx512f" in features else 4 if b"avx" in features else 2
