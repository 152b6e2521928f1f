"""The memory that this process shares with others: the machine's, and that of its cgroups."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


class Pool(NamedTuple):
    """Memory that some of a machine's processes draw from.

    Attributes:
        name: Tells it from the machine's other pools.
        limit: Its bytes.
        free: Those that are left. The cache of files counts as free, since it gives way.
    """

    name: str
    limit: int
    free: float


def pools() -> list[Pool]:
    """The machine's, and one for each group with a limit, from the top down to this process's."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    found = [Pool("", size, _numbers(_PROC / "meminfo").get("MemAvailable", math.inf))]
    own = {kind: path for _, kinds, path in _memberships() for kind in kinds.split(",")}
    # Versions 2 and 1 of cgroups. Slurm and systemd put a job's limit above its tasks' own groups.
    for kind, limit_file, use in (
        ("", "memory.max", "anon"),
        ("memory", "memory.limit_in_bytes", "total_rss"),
    ):
        path = PurePosixPath(own.get(kind, "/").lstrip("/"))
        for group in (_CGROUPS / kind / part for part in [*reversed(path.parents), path]):
            if (text := _text(group / limit_file).strip()).isdecimal() and int(text) < size:
                used = _numbers(group / "memory.stat").get(use, 0)
                found.append(Pool(str(group.relative_to(_CGROUPS)), int(text), int(text) - used))
    return found


def usage() -> dict[str, int]:
    """This process's own bytes, under Linux's names such as VmRSS."""
    return _numbers(_PROC / "self/status")


def _memberships() -> list[tuple[str, str, str]]:
    return re.findall(r"^(\d+):([^:]*):(.*)$", _text(_PROC / "self/cgroup"), re.MULTILINE)


def _numbers(path: Path) -> dict[str, int]:
    """The bytes that one of Linux's tables lists, by name."""
    rows = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", _text(path), re.MULTILINE)
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in rows}


def _text(path: Path) -> str:
    """It is empty on other systems."""
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
