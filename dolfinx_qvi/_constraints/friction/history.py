"""What a contact measures its slip from: a displacement, and the obstacle's shift at that time."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import leaves
from dolfinx_qvi._constraints.contact import Contact, shift_of, whole_previous
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part, displacement
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.spaces import function_like, load, owned
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._runtime.parallel import Array, count, largest

_COPIED = 1e-12  # Interpolating into the same element changes a function by less than this share.


class _Moment(NamedTuple):
    """The values at the displacement's nodes."""

    u: Array
    previous: Array
    shift: Array


class History:
    """That of one contact in one problem. All but creating it is collective.

    Attributes:
        u: The problem's.
    """

    def __init__(self, contact: Contact, u: fem.Function, compiler: Compiler) -> None:
        self._contact, self.u, self._compiler = contact, u, compiler
        self._comm = u.function_space.mesh.comm
        self._solved: _Moment | None = None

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

    def begin(self) -> None:
        """A run starts with the obstacle where it is, and from rest if u is zero."""
        self._solved = None
        if self._shift is not None:
            load(self._shifted, self._values(self._shift))
        if self._contact.previous is None and not count(self._comm, owned(self.u)):
            load(self._previous, 0.0)

    def note_solution(self) -> None:
        """The user may now copy u into ``previous``, and then move the obstacle on."""
        if self._shift is not None and self._contact.previous is not None:
            self._solved = self._now()

    def refresh(self) -> None:
        """Such a copy belongs to the shift that it was solved for, and other values to none."""
        if (then := self._solved) is None:
            return
        now = self._now()
        has_changed = count(self._comm, now.previous != then.previous)
        if has_changed or count(self._comm, now.shift != then.shift):
            rounding = _COPIED * largest(self._comm, np.abs(then.u))
            if not count(self._comm, np.abs(now.previous - then.u) > rounding):
                load(self._shifted, then.shift)
            elif has_changed:
                load(self._shifted, 0.0)
            self._solved = None if has_changed else then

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
        shift = shift_of(self._contact)
        if shift is None or isinstance(shift, ufl.core.expr.Expr):
            return shift
        return ufl.as_vector([*map(ufl.as_ufl, leaves(shift))])

    @cached_property
    def _shifted(self) -> fem.Function:
        return self._blank("previous shift")

    def _blank(self, name: str) -> fem.Function:
        if not self._body.path:
            return function_like(self.u, 0.0, name)
        return fem.Function(fem.functionspace(self._body.V.mesh, self._body.element), name=name)

    def _of(self, f: fem.Function) -> Expr:
        """The displacement in a function of u's space, or in one of its own."""
        return self._body.of(f) if f.ufl_element() == self.u.ufl_element() else f

    def _values(self, vector: Expr) -> Array:
        return nodal_values(vector, self._shifted, self._compiler, "the shift")

    def _now(self) -> _Moment:
        return _Moment(
            *map(self._values, (self._of(self.u), self._of(self._previous), self._shift))
        )
