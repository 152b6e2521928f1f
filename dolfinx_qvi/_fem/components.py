"""The parts of a vector-valued or mixed space, as ``V.sub`` nests them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._runtime.parallel import Array

_HIGHEST_BOUNDED = 2  # Beyond this degree, a function swings far past bounds at its nodes.


@dataclass(frozen=True, eq=False)
class Part:
    """A space, or one of its subspaces. A *component* is a part that has no parts itself.

    Attributes:
        V: The whole space.
        element: The part's UFL element.
        path: The arguments of ``sub`` that lead to it.
        entries: Where its values lie in the flattened value of a function.
        local: Where its coefficients lie among those of a cell.
    """

    V: fem.FunctionSpace
    element: Any
    path: tuple[int, ...]
    entries: range
    local: range

    @classmethod
    def whole(cls, V: fem.FunctionSpace) -> "Part":
        """The space itself."""
        element = V.ufl_element()
        return cls(V, element, (), range(math.prod(V.value_shape)), range(element.dim))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of its values."""
        return _shape(self.V, self.element)

    @cached_property
    def parts(self) -> list["Part"]:
        """Those that ``sub`` gives."""
        elements, entries, local = self.element.sub_elements, self.entries, self.local
        if self.element.is_symmetric:
            side = self.shape[0]
            entries = [entries[i * side + j] for i in range(side) for j in range(i + 1)]  # type: ignore[assignment]
        found = []
        for i, element in enumerate(elements):
            size = math.prod(_shape(self.V, element))
            if self.element.is_mixed:
                own, local = local[: element.dim], local[element.dim :]
            else:
                own = local[i :: len(elements)]
            values, entries = range(entries[0], entries[0] + size), entries[size:]
            found.append(Part(self.V, element, (*self.path, i), values, own))
        return found

    def components(self) -> Iterator["Part"]:
        """All components within it."""
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.components()

    def fields(self) -> Iterator["Part"]:
        """The parts within it that may each have their own units. A vector is one field."""
        if not self.element.is_mixed:
            yield self
            return
        for part in self.parts:
            yield from part.fields()

    def at(self, other: "Part") -> "Part":
        """The part within it that has the path of one of another space."""
        return reduce(lambda part, i: part.parts[i], other.path, self)

    def name(self, whole: str) -> str:
        """For messages."""
        return whole + "".join(f".sub({i})" for i in self.path)

    def of(self, f: Expr) -> Expr:
        """This part of a function, or of an expression of the same shape."""
        return self.within(Part.whole(self.V), f) if self.path else f

    def within(self, outer: "Part", f: Expr) -> Expr:
        """The same for an expression that has the shape of a part around this one."""
        values = np.empty(len(self.entries), object)
        for i, entry in enumerate(self.entries):
            values[i] = f[tuple(map(int, np.unravel_index(entry - outer.entries[0], f.ufl_shape)))]
        return ufl.as_tensor(values.reshape(self.shape).tolist()) if self.shape else values[0]

    def dofs(self, cells: Array | slice = slice(None)) -> Array:
        """Its local coefficients in these cells."""
        nodes, block = self.V.dofmap.list[cells], self.V.dofmap.bs
        if block == 1:
            return nodes[:, self.local.start : self.local.stop : self.local.step]
        node, within = np.divmod(np.array(self.local, np.int32), np.int32(block))
        return block * nodes.take(node, axis=1) + within

    @property
    def is_lagrange(self) -> bool:
        """Whether every coefficient is the value of one component at one point."""
        return all(
            getattr(part.element, "element_family", None) == basix.ElementFamily.P
            and part.element.basix_element.interpolation_is_identity
            for part in self.components()
        )

    @property
    def can_be_bounded(self) -> bool:
        """Whether each component is continuous Lagrange of degree 1 or 2, or DG0."""
        return self.is_lagrange and all(
            part.element.degree <= (0 if part.element.discontinuous else _HIGHEST_BOUNDED)
            for part in self.components()
        )

    @property
    def is_displacement(self) -> bool:
        """Whether it is a continuous Lagrange vector with an entry for each coordinate."""
        return self._is_continuous_vector(self.V.mesh.geometry.dim)

    @property
    def could_lift_a_sheet(self) -> bool:
        """Whether it is one with an entry more, on a flat mesh."""
        mesh = self.V.mesh
        is_flat = mesh.topology.dim == mesh.geometry.dim < 3
        return is_flat and self._is_continuous_vector(mesh.geometry.dim + 1)

    def _is_continuous_vector(self, length: int) -> bool:
        return (
            not self.element.is_mixed
            and self.shape == (length,)
            and self.is_lagrange
            and not self.element.discontinuous
        )

    @property
    def points(self) -> Array:
        """The nodes of a Lagrange component in the reference cell."""
        return self.element.basix_element.points


def components(V: fem.FunctionSpace) -> list[Part]:
    """The components of a blocked or mixed space, or the space itself."""
    return list(Part.whole(V).components())


def displacement(V: fem.FunctionSpace) -> Part | None:
    """The first field that could be that of a body, or else that of a sheet in space."""
    fields = list(Part.whole(V).fields())
    found = [field for field in fields if field.is_displacement]
    return next(iter(found or [field for field in fields if field.could_lift_a_sheet]), None)


def _shape(V: fem.FunctionSpace, element: Any) -> tuple[int, ...]:
    return tuple(ufl.FunctionSpace(V.ufl_domain(), element).value_shape)
