"""Finds which components of the unknown a user's field is made of."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices

from dolfinx_qvi._constraints.sources import without_views
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.types import Expr


class Subfield(NamedTuple):
    """A part of the unknown.

    Attributes:
        parts: Its components.
        shape: That of its values.
        entries: For each of those, the number of its component. A symmetric tensor repeats some.
    """

    parts: list[Part]
    shape: tuple[int, ...]
    entries: list[int]

    @classmethod
    def of(cls, vector: Part) -> "Subfield":
        """A whole one."""
        return cls(vector.parts, vector.shape, list(range(len(vector.parts))))


def field_of(kind: str, expression: Expr, u: fem.Function) -> Subfield:
    """That which a constraint of this kind was given. Raises unless it can hold at its nodes."""
    name = f"the field of {kind}"
    if not symbolic.is_ufl(expression):
        raise TypeError(f"{name} must be u or a part of it, not {type(expression).__name__}")
    whole, own = Part.whole(u.function_space), expand_derivatives(without_views(expression, u))
    found = []
    for index in np.ndindex(own.ufl_shape):
        entry = expand_indices(own[index] if index else own)
        f, at = entry.ufl_operands if isinstance(entry, ufl.classes.Indexed) else (entry, ())
        if f is not u:
            raise ValueError(
                f"{name} must be the problem's u or a part of it, such as ufl.split(u)[1] or "
                f"ufl.as_vector([u[0], u[2]]), but it is {expression}"
            )
        place = np.ravel_multi_index([*map(int, at)], u.ufl_shape) if u.ufl_shape else 0
        found.append(_component(whole, int(place)))
    parts = list({part.path: part for part in found}.values())
    if not all(part.can_be_bounded and part.element == parts[0].element for part in parts):
        raise ValueError(
            f"{name} must have one element for all its entries: continuous Lagrange of degree 1 or "
            f"2, or DG0. It has {', '.join(sorted({str(part.element) for part in parts}))}"
        )
    paths = [part.path for part in parts]
    return Subfield(parts, own.ufl_shape, [paths.index(part.path) for part in found])


def _component(whole: Part, entry: int) -> Part:
    field = next(own for own in whole.fields() if entry in own.entries)
    if field.element.is_symmetric:
        i, j = sorted(divmod(entry - field.entries[0], field.shape[0]))
        entry = field.entries[j * field.shape[0] + i]
    return next(part for part in field.components() if entry in part.entries)
