"""What a contact measures its slip from: a displacement, and the obstacle's shift at that time.

A run keeps both. A user's own loop sets only the first, so the second is that of the recent
solution which the first is a copy of.
"""

import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import leaves
from dolfinx_qvi._constraints.contact import Contact, has_friction, shift_of, whole_previous
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part, displacement
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.spaces import function_like, load, owned
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._runtime.parallel import Array, count, largest
from dolfinx_qvi._runtime.precision import FILE_ROUNDING

_RECENT = 4  # A step, two halves of it and one trial more. Each costs the memory of two vectors.
_NO_COPY = (
    "the previous of Contact is no copy of a recent solution, so it counts for the shift zero of "
    "its Obstacle. If it belongs to another, subtract that from it, or use evolve"
)


class _Solved(NamedTuple):
    """The values at the displacement's nodes."""

    u: Array
    shift: Array


@dataclass
class _Memory:
    """The shift that belongs to ``previous``, the values that it ``had``, and recent solutions."""

    shifted: fem.Function | None = None
    had: Array | None = None
    solved: deque[_Solved] = field(default_factory=lambda: deque(maxlen=_RECENT))


# A user's ``previous`` outlives a problem, and so must what belongs to it.
_memories: WeakKeyDictionary[Contact, _Memory] = WeakKeyDictionary()


class History:
    """That of one contact in one problem. All but creating it is collective.

    Attributes:
        u: The problem's.
        grip: In the moves of a damped body, the share of its coefficient that the friction has.
    """

    def __init__(self, contact: Contact, u: fem.Function, compiler: Compiler) -> None:
        self._contact, self.u, self._compiler = contact, u, compiler
        self._comm, self._memory = u.function_space.mesh.comm, _Memory()
        self.grip: float | None = None
        self._has_moved = False
        if contact.previous is not None:
            self._memory = _memories.setdefault(contact, self._memory)

    @cached_property
    def origin(self) -> list[Expr]:
        """For each component, the displacement that has not slipped on the obstacle."""
        origin = self._of(self._previous)
        if self._shift is not None:
            origin = origin + self._shift - self._shifted
        return [origin[i] for i in range(len(self._body.parts))]

    def rules(self) -> dict[fem.Function, Expr]:
        """What its functions get after a step."""
        is_like_u = self._previous.ufl_element() == self.u.ufl_element()
        rules = {self._previous: self.u if is_like_u else self._of(self.u)}
        return rules if self._shift is None else rules | {self._shifted: self._shift}

    def begin_a_run(self) -> None:
        """From u, or from a ``previous``. The obstacle starts where it is.

        If it came there in a solve that ``previous`` has not followed, that way still counts.
        """
        if self._contact.previous is None:
            load(self._previous, self._values(self._of(self.u), self._previous))
        if self._shift is not None:
            memory, shift = self._memory, self._values(self._shift)
            is_behind = memory.solved and not count(self._comm, shift != memory.solved[-1].shift)
            if not is_behind or self._has_changed():
                load(self._shifted, shift)
            memory.solved.clear()

    def begin_a_motion(self) -> None:
        """From u. The obstacle comes from where the last one has left it, unless u is zero."""
        if not (self._has_moved and count(self._comm, owned(self.u))):
            self.catch_up()
        load(self._previous, owned(self.u))
        self._has_moved = True

    def catch_up(self) -> None:
        """With the present u and shift."""
        for f, source in self.rules().items():
            load(f, owned(source) if source is self.u else self._values(source, f))

    @contextmanager
    def in_motion(self, grip: float) -> Iterator[None]:
        """With that grip."""
        before, self.grip = self.grip, grip
        try:
            yield
        finally:
            self.grip = before

    def start_from(self, rows: Array, values: Array) -> None:
        """Give ``previous`` other values at some of its coefficients."""
        owned(self._previous)[rows] = values
        self._previous.x.scatter_forward()

    def begin_a_solve(self) -> None:
        """It forgets any run once ``previous`` is zero again or, without one, u is."""
        start = self.u if self._contact.previous is None else self._previous
        if not self._memory.solved and not count(self._comm, owned(start)):
            for f in self.rules():
                load(f, 0.0)

    def note_solution(self) -> None:
        """The user may now copy u into ``previous``, and then move the obstacle on."""
        if self._shift is not None and self._contact.previous is not None:
            self._memory.had = self._values(self._of(self._previous))
            solved = _Solved(self._values(self._of(self.u)), self._values(self._shift))
            self._memory.solved.append(solved)

    def refresh(self) -> None:
        """Such a copy belongs to the shift that it was solved for, and other values to zero."""
        if not (solved := self._memory.solved) or self._shift is None:
            return
        previous = self._values(self._of(self._previous))
        has_changed, self._memory.had = self._has_changed(), previous
        if not has_changed:  # Then only a copy that has changed nothing can have been made.
            has_moved = count(self._comm, self._values(self._shift) != solved[-1].shift)
            if has_moved and self._is_copied(previous, solved[-1].u):
                load(self._shifted, solved[-1].shift)
            return
        copied = next((own for own in reversed(solved) if self._is_copied(previous, own.u)), None)
        load(self._shifted, 0.0 if copied is None else copied.shift)
        is_meant = any(self._is_copied(previous, own.u - own.shift) for own in solved)
        is_moved = count(self._comm, previous) and count(self._comm, solved[-1].shift)
        if copied is None and is_moved and not is_meant:
            warnings.warn(_NO_COPY, stacklevel=2)

    def _has_changed(self) -> bool:
        return count(self._comm, self._values(self._of(self._previous)) != self._memory.had) > 0

    def _is_copied(self, copy: Array, values: Array) -> bool:
        rounding = FILE_ROUNDING * largest(self._comm, np.abs(values))
        return not count(self._comm, np.abs(copy - values) > rounding)

    @cached_property
    def _body(self) -> Part:
        body = displacement(self.u.function_space)
        assert body is not None
        return body

    @cached_property
    def _previous(self) -> fem.Function:
        given = self._contact.previous
        return self._blank("previous") if given is None else whole_previous(given, self.u)

    @cached_property
    def _shift(self) -> Expr | None:
        shift = shift_of(self._contact) if has_friction(self._contact) else None
        if shift is None or isinstance(shift, ufl.core.expr.Expr):
            return shift
        return ufl.as_vector([*map(ufl.as_ufl, leaves(shift))])

    @property
    def _shifted(self) -> fem.Function:
        if self._memory.shifted is None:
            self._memory.shifted = self._blank("previous shift")
        return self._memory.shifted

    def _blank(self, name: str) -> fem.Function:
        if not self._body.path:
            return function_like(self.u, 0.0, name)
        return fem.Function(fem.functionspace(self._body.V.mesh, self._body.element), name=name)

    def _of(self, f: fem.Function) -> Expr:
        """The displacement in a function of u's space, or in one of its own."""
        return self._body.of(f) if f.ufl_element() == self.u.ufl_element() else f

    def _values(self, vector: Expr, like: fem.Function | None = None) -> Array:
        like = self._shifted if like is None else like
        return nodal_values(vector, like, self._compiler, "the history of Contact")
