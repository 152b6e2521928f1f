"""What this machine's processor can do."""

import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

# The instruction sets that a compiler uses unasked. Linux lists them among many other flags, which
# differ between like machines with the kernel, the firmware and the hypervisor.
_X86_SETS = re.compile(
    r"s?sse.*|avx.*|apx.*|fma4?|bmi\d|pni|f16c|popcnt|abm|movbe|adx|gfni|xop|tbm|cx16|lahf_lm"
)


def instruction_sets() -> tuple[str, ...]:
    """Those that code for this processor may need, or none if they are unknown."""
    return _sets_in(Path("/proc/cpuinfo"))


def is_known_x86() -> bool:
    """Whether code can be compiled for this very processor, and be told from that for others."""
    return platform.machine() == "x86_64" and bool(instruction_sets())


def lanes() -> int:
    """The doubles in one of the processor's vector registers."""
    sets = instruction_sets()
    return 8 if "avx512f" in sets else 4 if "avx" in sets else 2


@cache
def _sets_in(table: Path) -> tuple[str, ...]:
    with suppress(OSError), table.open(errors="replace") as lines:
        for line in lines:
            name, _, words = line.partition(":")
            if name.strip() == "flags":
                return tuple(sorted(filter(_X86_SETS.fullmatch, words.split())))
            if name.strip() == "Features":  # ARM's.
                return tuple(sorted(words.split()))
    return ()
