"""PETSc options that are in the global database only while their solver runs."""

import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._petsc.versions import option_was_read

_WATCHES = re.compile(r"(^|_)(view|monitor|converged_reason|converged_rate|log)(_|$)")


class UnreadOptionsWarning(UserWarning):
    """Some of the ``petsc_options`` had no effect."""


class Options:
    """One solver's options. The command line and ``PETSC_OPTIONS`` take precedence."""

    _running: ClassVar[list["Options"]] = []

    def __init__(self, prefix: str, given: Mapping[str, Any] | None = None) -> None:
        if not isinstance(prefix, str) or prefix.startswith("-") or prefix.split() != [prefix]:
            raise ValueError(f"petsc_options_prefix must be one word, like 'qvi_', not {prefix!r}")
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"petsc_options must be a dict, not {given!r}")
        self.prefix = prefix
        self._given = {str(key).lstrip("-"): value for key, value in (given or {}).items()}
        self._defaults: dict[str, dict[str, Any]] = {}
        self._inserted: set[str] = set()
        self._read: set[str] = set()
        self._users: dict[str, str] | None = None  # As the database has had them since `insert`.

    def suggest(self, section: str, defaults: Mapping[str, Any]) -> None:
        """Replace the defaults of one section, for objects that PETSc configures itself."""
        self.remove()
        self._defaults[section] = {section + key: value for key, value in defaults.items()}
        self.insert()

    def chosen(self, *starts: str) -> dict[str, str]:
        """The user's options whose names start so, but for those that only watch."""
        return {k: v for k, v in self._of_the_user(*starts).items() if not _WATCHES.search(k)}

    def _of_the_user(self, *starts: str) -> dict[str, str]:
        """All of them, without the prefix."""
        users = self._users
        if users is None:
            ours, everything = self._inserted - self._given.keys(), PETSc.Options().getAll()
            named = (
                (k.removeprefix(self.prefix), v)
                for k, v in everything.items()
                if k.startswith(self.prefix)
            )
            users = {name: value for name, value in named if name not in ours}
            self._users = users if self in self._running[-1:] else None
        return {name: value for name, value in users.items() if name.startswith(starts)}

    @contextmanager
    def blamed(self, section: str) -> Iterator[None]:
        """Turn an error of PETSc into one that names the user's options for this section.

        If there are none, the matrix is to blame, and another step or rung may do better.
        """
        try:
            yield
        except PETSc.Error as error:
            detail = str(error).strip().splitlines()[-1].split("] ", 1)[-1].strip()
            names = [
                f"-{self.prefix}{k} {v or ''}".strip()
                for k, v in self._of_the_user(section).items()
            ]
            if names:
                raise ValueError(f"PETSc cannot work with {', '.join(names)}: {detail}") from error
            raise StepFailure(
                "inner_solver", f"PETSc (-{self.prefix}{section}): {detail}"
            ) from error

    def unread(self) -> list[str]:
        """The given options that no PETSc object has asked for."""
        return sorted(self._given.keys() - self._read)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Insert the options, hiding those of any solver whose callback runs this one."""
        outer = self._running[-1:]
        for options in outer:
            options.remove()
        self._running.append(self)
        self.insert()
        try:
            yield
        finally:
            self._running.pop().remove()
            for options in outer:
                options.insert()

    def insert(self) -> None:
        """Put the options into the database, but for those that it has."""
        database = PETSc.Options(self.prefix)
        present = PETSc.Options().getAll()
        for key, value in ChainMap(self._given, *self._defaults.values()).items():
            if self.prefix + key in present:
                self._read.add(key)
            else:
                database[key] = value
                self._inserted.add(key)

    def remove(self) -> None:
        """Take them out again, and note which were read."""
        database = PETSc.Options(self.prefix)
        for key in self._inserted:
            if option_was_read(self.prefix + key):
                self._read.add(key)
            del database[key]
        self._inserted.clear()
        self._users = None
