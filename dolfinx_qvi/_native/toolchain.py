"""The C compiler and its flags, as the user has set them, and what it builds."""

import ctypes
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_qvi._errors import BuildError
from dolfinx_qvi._native import processor
from dolfinx_qvi._native.cache import Cache, Recipe, fingerprint
from dolfinx_qvi._runtime.parallel import count

Options = dict[str, Any]
"""DOLFINx's ``jit_options``, all filled in."""

_Loaded = TypeVar("_Loaded")
_FLAGS = "cffi_extra_compile_args"
_OPTIMIZED = "-O3", "-g0", "-fno-math-errno"
# Fused multiply-adds would leave rounding where terms cancel exactly, as in a residual at zero.
_DIALECT = "-std=gnu17", "-ffp-contract=off", "-fPIC", "-shared"
_NAMES_A_TARGET = re.compile(r"-m(arch|cpu)=|-x[A-Z]|-tp\b")  # With GCC, Intel's and NVIDIA's.
_THIS_PROCESSOR = re.compile(r"(?i)[=x](native|host)\b|^-fast$")
# Conda's compilers put these into CFLAGS, for packages that run anywhere. No user has chosen them.
_CONDAS_OWN = re.compile(r"-march=nocona -mtune=haswell .*?-isystem \S+")
_ANY_LANES = 4  # For a target that only the compiler knows. It splits what is too wide.
# Each runs the compiler that follows it, or the next in PATH with the name of a link to it.
_WRAPPERS = "ccache", "sccache", "distcc", "icecc"
_LIBRARY = "libqvi.so"
_failures: dict[str, str] = {}  # So that no solve tries again what cannot be built.


class Toolchain:
    """The C compiler, as ``CC``, ``CFLAGS`` and DOLFINx's ``jit_options`` configure it."""

    def __init__(self, comm: MPI.Comm, jit_options: Mapping[str, Any] | None = None) -> None:
        self._comm, self._options = comm, dolfinx.jit.get_options(dict(jit_options or {}))
        self._command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        self._cflags, self._ldflags = _words("CFLAGS") + _words("CPPFLAGS"), _words("LDFLAGS")
        self._choices = self._choose_flags()
        words = [*self._command[1:], *self._cflags, *self._choices[0]]
        self._target = processor.instruction_sets() * any(map(_THIS_PROCESSOR.search, words))
        program = _program(self._command)
        # Not its version, which only a call would tell: a job with a full cache makes none.
        self._identity = program and fingerprint(program, self._command[1:])
        self._cache = Cache(comm, self._options["cache_dir"], self._identity)

    def _choose_flags(self) -> list[list[str]]:
        """The user's. Without any, ours, and DOLFINx's for a compiler that refuses those."""
        given = self._options[_FLAGS]
        variable = shlex.split(_CONDAS_OWN.sub("", os.environ.get("CFLAGS", "")))
        # Only the very list of defaults shows that nobody has chosen, since users may repeat it.
        if given is not dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS[_FLAGS][0]:
            return [list(given)]
        has_target = any(map(_NAMES_A_TARGET.match, [*self._command[1:], *variable]))
        native = ["-march=native"] * (processor.is_known_x86() and not has_target)
        return [[*_OPTIMIZED, *native, *variable], [*given, *variable]]

    def cached(
        self,
        name: object,
        build: Callable[[Options], object],
        load: Callable[[Options], _Loaded],
    ) -> _Loaded:
        """Load what the name stands for, and build it first if need be. Collective.

        Both calls get the ``jit_options``, whose ``cache_dir`` is the entry's own folder.

        Raises:
            BuildError: On all ranks, if any cannot build or load it.
        """

        def call(function: Callable[[Options], Any], flags: list[str], folder: Path) -> Any:
            if function is build and not self._identity:
                raise BuildError(
                    f"the C compiler '{self._command[0]}' is missing. Install gcc, or name another "
                    "in CC."
                )
            return function(self._options | {_FLAGS: flags, "cache_dir": folder})

        key = self._key(name)
        return self._cache.provide(
            [
                Recipe(fingerprint(key, f), partial(call, build, f), partial(call, load, f))
                for f in self._choices
            ]
        )

    def library(self, name: object, source: Callable[[], str]) -> ctypes.CDLL:
        """Likewise a library of our own. The name must change with the source."""
        name = name, _DIALECT, self._macros()
        attempt = fingerprint(self._key(name), self._choices, self._identity)
        if count(self._comm, attempt not in _failures):
            try:
                return self.cached(name, partial(self._compile, cache(source)), _open_library)
            except BuildError as error:
                _failures[attempt] = str(error)
        raise BuildError(_failures[attempt])

    def _key(self, name: object) -> str:
        linked = self._options["cffi_debug"], self._options["cffi_libraries"], self._ldflags
        return fingerprint(name, self._cflags, linked, _installation(), self._target)

    def _macros(self) -> list[str]:
        lanes = processor.lanes() if self._target else _ANY_LANES
        return [f"-DLANES={lanes}", f"-DPETSC_INDEX=int{np.iinfo(PETSc.IntType).bits}_t"]

    def _compile(self, source: Callable[[], str], options: Options) -> None:
        target = options["cache_dir"] / _LIBRARY
        target.with_suffix(".c").write_text(source())
        command = [
            *self._command,
            *(str(target.with_suffix(".c")), "-o", str(target)),
            *(*_DIALECT, *self._cflags, *options[_FLAGS], *self._macros()),
            *["-g"] * bool(options["cffi_debug"]),
            *self._ldflags,
            *(f"-l{library}" for library in [*(options["cffi_libraries"] or ()), "m"]),
        ]
        run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        if options["cffi_verbose"]:
            print(shlex.join(command), run.stdout + run.stderr)
        if run.returncode:
            complaint = re.search(r"(?im)\berror\b.*", run.stderr)
            cause = complaint[0] if complaint else run.stderr.strip() or f"status {run.returncode}"
            raise BuildError(f"{self._command[0]} {shlex.join(options[_FLAGS])} failed: {cause}")


def _program(command: list[str]) -> str | None:
    """The real path of the compiler that this runs, behind any wrapper. None if it cannot run."""
    if not (first := shutil.which(command[0])):
        return None
    if Path(program := os.path.realpath(first)).name not in _WRAPPERS:
        return program
    name = next((word for word in command if Path(word).name not in _WRAPPERS), first)
    namesakes = (shutil.which(Path(name).name, path=folder) for folder in os.get_exec_path())
    found = map(os.path.realpath, filter(None, [shutil.which(name), *namesakes]))
    return next((path for path in found if Path(path).name not in _WRAPPERS), program)


def _words(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ""))


def _open_library(options: Options) -> ctypes.CDLL:
    return ctypes.CDLL(str(options["cache_dir"] / _LIBRARY))


@cache
def _installation() -> tuple[object, ...]:
    """Its Python, C library and FEniCSx. Virtual environments that agree in those share entries."""
    python = os.path.realpath(sys.base_prefix), sysconfig.get_config_vars("SOABI", "CFLAGS")
    versions = [package.__version__ for package in (basix, dolfinx, ffcx, ufl)]
    return python, platform.machine(), platform.libc_ver(), versions
