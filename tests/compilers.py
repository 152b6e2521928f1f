"""Stand-ins for a site's C compiler, which pass their calls on to the real one."""

import os
import shlex
import shutil
import sysconfig

from support import WORLD

from dolfinx_qvi._native import cache, toolchain

_REAL = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
REAL = shlex.join([shutil.which(_REAL[0]), *_REAL[1:]])


class Logged:
    """A compiler that lists its calls, and runs these lines of shell before each."""

    def __init__(self, folder, name="cc", before=""):
        self.path, self._log = folder / name, folder / f"{name}.log"
        self.path.write_text(f'#!/bin/sh\necho "$*" >>"{self._log}"\n{before}\nexec {REAL} "$@"\n')
        self.path.chmod(0o755)
        self._log.touch()

    def __fspath__(self):
        return str(self.path)

    def calls(self):
        """Those since the last time."""
        lines = self._log.read_text().splitlines()
        self._log.write_text("")
        return lines


def refusing(pattern):
    return f'case "$*" in *{pattern}*) echo "error: unknown to me" >&2; exit 1;; esac'


def shared(folder, **options):
    """A ``Logged`` that the first rank makes for all."""
    return WORLD.bcast(Logged(folder, **options) if WORLD.rank == 0 else None)


def new_process():
    """Forget what this one has loaded."""
    cache._loaded.clear()
    toolchain._failures.clear()
    cache._private_folder.cache_clear()
