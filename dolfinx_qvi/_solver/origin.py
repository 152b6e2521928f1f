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
        whole: The field, of which a form may hold only a part.
        unknown: The u of its problem.
        solution: A digest of this rank's values of u at the time.
        serial: Higher for a later field.
    """

    name: str
    whole: weakref.ref[fem.Function]
    unknown: weakref.ref[fem.Function]
    solution: bytes
    serial: int = field(default_factory=lambda: next(_serials))


_origins: dict[int, Origin] = {}  # By their storage, for as long as the fields live.


def note_origin(u: fem.Function, /, **fields: fem.Function | None) -> None:
    """Note that these are the fields for the present u. A copy of one is a plain function again."""
    solution = digest([owned(u)])
    for name, f in fields.items():
        if f is not None:
            _origins[storage_of(f)] = Origin(name, weakref.ref(f), weakref.ref(u), solution)
            weakref.finalize(f, _origins.pop, storage_of(f), None)


def origin_of(f: object) -> Origin | None:
    """That of a field, or of a part that ``sub`` has given."""
    return _origins.get(storage_of(f)) if isinstance(f, fem.Function) else None
