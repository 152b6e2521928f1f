"""Remembers of a function that it is a field of a result, which UFL cannot see."""

import weakref
from dataclasses import dataclass, field
from itertools import count

from dolfinx import fem

from dolfinx_qvi._fem.assembly import digest
from dolfinx_qvi._fem.spaces import owned, storage_of

_serials = count()


@dataclass(frozen=True)
class Origin:
    """Where a field has come from.

    Attributes:
        name: Its attribute of the result.
        whole: A function with the field's storage, of which a form may hold only a part.
        unknown: The u of its problem.
        solution: A digest of this rank's values of u at the time.
        serial: Higher for a later field.
    """

    name: str
    whole: weakref.ref[fem.Function]
    unknown: weakref.ref[fem.Function]
    solution: bytes
    serial: int = field(default_factory=lambda: next(_serials))


_origins: dict[int, Origin] = {}  # By their storage, for as long as any part lives.


def note_origin(u: fem.Function, /, **fields: fem.Function | None) -> None:
    """Note that these are the fields for the present u. A copy of one is a plain function again."""
    solution = digest([owned(u)])
    for name, f in fields.items():
        if f is not None:
            _keeping(f, whole := _twin(f))
            _origins[storage_of(f)] = Origin(name, weakref.ref(whole), weakref.ref(u), solution)
            weakref.finalize(whole, _origins.pop, storage_of(f), None)


def _keeping(f: fem.Function, whole: fem.Function) -> fem.Function:
    """Make f and its parts keep this alive. Those of DOLFINx keep only the values."""
    twin = _twin(f)  # With f itself, there would be a cycle that only a collection frees.
    f.sub = lambda i: _keeping(twin.sub(i), whole)
    return f


def _twin(f: fem.Function) -> fem.Function:
    return fem.Function(f.function_space, f.x, f.name)


def origin_of(f: object) -> Origin | None:
    """That of a field, or of a part that ``sub`` has given."""
    return _origins.get(storage_of(f)) if isinstance(f, fem.Function) else None
