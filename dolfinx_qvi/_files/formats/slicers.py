"""What a slicer's settings in a 3MF file say of the parts of each object.

Slicers store every part as plain triangles, and note only here that some are not solid.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._runtime.parallel import Array

# That of PrusaSlicer, and that of Bambu Studio and OrcaSlicer.
SETTINGS = "metadata/slic3r_pe_model.config", "metadata/model_settings.config"
_NEGATIVE = "NegativeVolume", "negative_part"
_HINTS = (
    *("ParameterModifier", "SupportBlocker", "SupportEnforcer"),
    *("modifier_part", "support_blocker", "support_enforcer"),
)


@dataclass
class _Part:
    """Some triangles of an object's mesh, or the component with a number."""

    role: str = ""
    triangles: range = range(0)
    number: str | None = None


class Roles:
    """The parts of the objects in the archive's main model. Any that is not listed is solid."""

    def __init__(self) -> None:
        self._parts: dict[str, list[_Part]] = {}
        self._open = [_Part()]

    def start(self, tag: str, values: dict[str, str]) -> None:
        """Take in an element of the settings."""
        match tag, values.get("key"):
            case "object", _:
                self._open = self._parts.setdefault(values["id"], [_Part()])
            case "volume", _:
                first, last = int(values["firstid"]), int(values["lastid"])
                self._open.append(_Part(triangles=range(first, last + 1)))
            case "part", _:
                self._open.append(_Part(values.get("subtype", ""), number=values["id"]))
            case "metadata", "volume_type":
                self._open[-1].role = values["value"]
            case "metadata", "modifier" if values["value"] == "1":  # Older files name no type.
                self._open[-1].role = self._open[-1].role or "ParameterModifier"

    def require_supported(self, number: str) -> None:
        """Raise if something must be cut out of this object."""
        if any(part.role in _NEGATIVE for part in self._parts.get(number, [])):
            raise ValueError(
                f"its object {number} has a slicer's negative part, which is valid, but "
                "unsupported. Subtract that part in the slicer or in a CAD program, and export "
                "the result as STL"
            )

    def solid_triangles(self, number: str, count: int) -> Array:
        """Whether each of so many triangles in an object's own mesh is solid."""
        solid = np.ones(count, bool)
        for part in self._parts.get(number, []):
            span = part.triangles
            if span and not 0 <= span.start < span.stop <= count:
                raise ValueError(f"it is damaged: a part of its object {number} does not exist")
            solid[span.start : span.stop] = part.role not in _HINTS
        return solid

    def solid_components(self, number: str, components: list[str]) -> list[bool]:
        """Whether each is solid. Parts that share a mesh have one number, and come in order."""
        met, solid = Counter[str](), []
        for component in components:
            roles = [part.role for part in self._parts.get(number, []) if part.number == component]
            solid.append(not roles or roles[min(met[component], len(roles) - 1)] not in _HINTS)
            met[component] += 1
        return solid
