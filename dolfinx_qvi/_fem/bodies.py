"""Tells from its equations whether a vector is the displacement of a body."""

from itertools import permutations

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.types import Expr

_Index = tuple[int, ...]
# What an entry of an integrand is linear in: for each argument, its entry and the axis of a slope.
_Slots = frozenset[frozenset[tuple[int, int, int | None]]]
_PLAIN: _Slots = frozenset([frozenset()])
_NOTHING: _Slots = frozenset()


def is_a_body(jacobian: ufl.Form, u: fem.Function, field: Part) -> bool:
    """Whether the Jacobian at u = 0 joins ∂ⱼvᵢ to ∂ᵢuⱼ, or ∂ᵢvᵢ to ∂ⱼuⱼ, for some i ≠ j.

    Those terms tell a shear from a rotation, and a swelling from a shear. Diffusions lack them,
    however they are coupled.
    """
    reader, found = _Reader(u), _NOTHING
    for integral in jacobian.integrals_by_type("cell"):
        found |= reader.slots(apply_derivatives(apply_algebra_lowering(integral.integrand())))
    mesh, entries = field.V.mesh, field.entries
    axes = range(min(mesh.geometry.dim, len(entries)))
    return any(
        frozenset([(0, entries[i], a), (1, entries[j], b)]) in found
        for i, j in permutations(axes, 2)
        for a, b in ((j, i), (i, j))
    )


class _Reader:
    """Finds the terms of an integrand that are not zero by their form alone, where u is zero."""

    def __init__(self, u: fem.Function) -> None:
        self._u = u
        self._known: dict[tuple[int, _Index, _Index], tuple[object, _Slots]] = {}

    def slots(self, e: Expr, index: _Index = (), free: dict[int, int] | None = None) -> _Slots:
        """Those of one entry of a tensor, for these values of its free indices."""
        free = free or {}
        key = id(e), index, tuple(free[i] for i in e.ufl_free_indices)
        if key not in self._known:
            self._known[key] = e, self._anew(e, index, free)
        return self._known[key][1]

    def _anew(self, e: Expr, index: _Index, free: dict[int, int]) -> _Slots:
        operands = e.ufl_operands
        if isinstance(e, classes.Terminal | classes.Grad):
            return self._leaf(e, index)
        if isinstance(e, classes.Indexed):
            at = (free[i.count()] if isinstance(i, classes.Index) else int(i) for i in operands[1])
            return self.slots(operands[0], tuple(at), free)
        if isinstance(e, classes.ComponentTensor):
            names = [i.count() for i in operands[1]]
            return self.slots(operands[0], (), free | dict(zip(names, index, strict=True)))
        if isinstance(e, classes.ListTensor):
            return self.slots(operands[index[0]], index[1:], free)
        if isinstance(e, classes.IndexSum):
            name, many = e.index().count(), range(e.dimension())
            return _NOTHING.union(*(self.slots(operands[0], index, free | {name: i}) for i in many))
        if isinstance(e, classes.Sum | classes.Conditional):
            return _NOTHING.union(*(self.slots(own, index, free) for own in operands[-2:]))
        if isinstance(e, classes.Product):
            left, right = (self.slots(own, (), free) for own in operands)
            return frozenset(a | b for a in left for b in right)
        if isinstance(e, classes.Division | classes.Variable | classes.Conj | classes.Real):
            return self.slots(operands[0], index, free)
        return _PLAIN

    def _leaf(self, e: Expr, index: _Index) -> _Slots:
        f, axis = e, None
        if isinstance(e, classes.Grad):
            f, index, axis = e.ufl_operands[0], index[:-1], index[-1]
        if isinstance(f, classes.Argument):
            entry = int(np.ravel_multi_index(index, f.ufl_shape)) if index else 0
            return frozenset([frozenset([(f.number(), entry, axis)])])
        is_off_the_diagonal = isinstance(f, classes.Identity) and index[0] != index[1]
        return (
            _NOTHING
            if f is self._u or isinstance(f, classes.Zero) or is_off_the_diagonal
            else _PLAIN
        )
