"""The space of one degree more, and the way there and back."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.nodes import summed, tabulate
from dolfinx_qvi._fem.spaces import function_like, owned, owned_size
from dolfinx_qvi._fem.versions import is_real
from dolfinx_qvi._runtime.parallel import Array


def richer_element(part: Part) -> Any:
    """That of one degree more. Values at quadrature points, and constants, stay as they are."""
    element = part.element
    if element.is_mixed:
        return basix.ufl.mixed_element([richer_element(own) for own in part.parts])
    if element.is_quadrature or is_real(element):
        return element
    if part.parts:
        scalar = richer_element(part.parts[0])
        return basix.ufl.blocked_element(scalar, part.shape, element.is_symmetric or None)
    family, cell = element.element_family, element.cell_type
    if element.is_custom_element and element.sobolev_space == ufl.H1:  # Such as one with bubbles.
        degree = max(element.embedded_subdegree + 1, element.embedded_superdegree)
        return basix.ufl.element("Lagrange", cell, degree, shape=part.shape or None)
    try:
        return basix.ufl.element(
            family, cell, element.degree + 1, discontinuous=element.discontinuous
        )
    except (RuntimeError, ValueError, TypeError) as error:
        raise ValueError(
            f"the error is estimated with elements of one degree more, but {element} has none"
        ) from error


class Embedding:
    """Maps between the arrays of two functions on one mesh, whose spaces have the same parts."""

    def __init__(self, plain: fem.Function, richer: fem.Function) -> None:
        self.plain, self.richer = plain, richer

    def pairs(self) -> Iterator[tuple[Part, Part]]:
        """Each component of the plain space, with that of the richer one."""
        parts = (components(f.function_space) for f in (self.plain, self.richer))
        return zip(*parts, strict=True)

    def up(self, x: Array) -> Array:
        """The same function in the richer space. Collective."""
        return _interpolated(function_like(self.plain, x, "plain"), self.richer)

    def down(self, x: Array) -> Array:
        """The interpolant in the plain space. Collective."""
        return _interpolated(function_like(self.richer, x, "richer"), self.plain)

    def restrict(self, r: Array) -> Array:
        """A residual of the richer space, for the plain test functions. Both must be Lagrange."""
        total, size = np.zeros(owned_size(self.plain.function_space)), len(r)
        r = np.append(r, np.zeros(len(self.richer.x.array) - size))
        for part, richer in self.pairs():
            dofs = richer.dofs()
            shares = (r / np.maximum(np.bincount(dofs.ravel(), minlength=len(r)), 1))[dofs]
            total += owned(summed(self.plain, part.dofs(), shares @ values_at(part, richer)))
        return total


def values_at(part: Part, other: Part) -> Array:
    """The basis functions of one Lagrange component at the nodes of another."""
    return tabulate(part.element.basix_element, other.points)


def _interpolated(f: fem.Function, like: fem.Function) -> Array:
    new = like.copy()
    for source, target in Embedding(f, new).pairs():
        if source.element == target.element:
            new.x.array[target.dofs()] = f.x.array[source.dofs()]
        elif source.is_lagrange and target.is_lagrange:
            new.x.array[target.dofs()] = f.x.array[source.dofs()] @ values_at(source, target).T
        else:
            own, theirs = (reduce(fem.Function.sub, source.path, g) for g in (f, new))
            theirs.interpolate(own)
    return owned(new)
