"""Functions and constants that get the values of expressions: histories, and data in time."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.expressions import check_domain, check_scalar
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import values_of
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import owned, same_layout, storage_of
from dolfinx_qvi._fem.types import Datum, Expr
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array

_Values = Callable[[], Array]  # Gives a new array, ghosts included. Collective.


class Snapshot:
    """The local values of some data, to return to. It never communicates."""

    def __init__(self, data: Iterable[Datum], values: Iterable[Array] | None = None) -> None:
        self.data = list(data)
        self.values = [*(values or (values_of(datum).copy() for datum in self.data))]

    def restore(self) -> None:
        """Put them into the data."""
        for datum, values in zip(self.data, self.values, strict=True):
            values_of(datum)[...] = values


class Assignments:
    """Those of the argument ``name``, which must leave the ``taken`` data alone. Collective.

    Attributes:
        rules: The expression for each function or constant.
    """

    def __init__(self, name: str, rules: Any, problem: Problem, taken: Mapping[str, Datum]) -> None:
        if not isinstance(rules, Mapping):
            raise TypeError(
                f"{name} must be a dict from Functions to expressions, not {type(rules).__name__}"
            )
        self.rules: dict[Datum, Any] = dict(rules)
        self._name, self._values = name, list[_Values]()
        for target, source in rules.items():
            _check_target(name, target, problem, taken)
            label = f"the value for {self.label(target)}"
            if isinstance(target, fem.Function) and is_callable(source):
                self._values.append(_by_callable(target, source))
                continue
            check_scalar(label, source, problem.mesh, target.ufl_shape)
            if isinstance(target, fem.Constant):
                self._values.append(_of_constants(label, target, ufl.as_ufl(source)))
            else:
                self._values.append(_in_space(target, source, Statement(problem).notes.compiler))

    def label(self, target: Datum) -> str:
        """For messages."""
        kind = f"'{target.name}'" if isinstance(target, fem.Function) else "a Constant"
        return f"{kind} in {self._name}"

    def following(self) -> Snapshot:
        """What they would get now. No expression sees another's new value."""
        return Snapshot(self.rules, [values() for values in self._values])


def is_callable(source: object) -> bool:
    """Whether it is a NumPy function of x, which may read anything."""
    return callable(source) and not symbolic.is_ufl(source) and not isinstance(source, ufl.Form)


def _check_target(name: str, target: object, problem: Problem, taken: Mapping[str, Datum]) -> None:
    if not isinstance(target, fem.Function | fem.Constant):
        raise TypeError(
            f"the keys of {name} must be Functions or Constants, not {type(target).__name__}"
        )
    check_domain(f"a key of {name}", target, problem.mesh)
    for what, datum in taken.items():
        are_functions = isinstance(target, fem.Function) and isinstance(datum, fem.Function)
        if target is datum or (are_functions and storage_of(target) == storage_of(datum)):
            raise ValueError(
                f"{name} must not set {what}: give it a Function or Constant of its own"
            )
    if isinstance(target, fem.Function) and len(target.function_space.component()):
        raise ValueError(f"{name} can set only a whole Function, and not a part that sub() gives")


def _by_callable(target: fem.Function, source: Callable[[Array], Array]) -> _Values:
    scratch = target.copy()

    def values() -> Array:
        with collective(target.function_space.mesh.comm):
            scratch.interpolate(source)
        scratch.x.scatter_forward()
        return scratch.x.array.copy()

    return values


def _of_constants(label: str, target: fem.Constant, source: Expr) -> _Values:
    varying = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    if any(ufl.algorithms.extract_type(source, kind) for kind in varying):
        raise ValueError(f"{label} may hold only numbers and Constants")
    shape, constants = target.ufl_shape, symbolic.data_of(source)
    entries = [source[at] if source.ufl_shape else source for at in np.ndindex(shape)]

    def values() -> Array:
        known = {c: ufl.as_tensor(c.value.tolist()) if c.ufl_shape else float(c) for c in constants}
        return np.reshape([float(ufl.replace(e, known)(())) for e in entries], shape or 1)

    return values


def _in_space(target: fem.Function, source: Expr | float, compiler: Compiler) -> _Values:
    """A node that several cells share gets the mean of their values, on any number of ranks."""
    V = target.function_space
    if isinstance(source, fem.Function) and same_layout(V, source.function_space):
        return source.x.array.copy
    if target.ufl_shape and not getattr(source, "ufl_shape", ()):
        source = ufl.as_tensor(np.full(target.ufl_shape, source, object).tolist())
    scratch, by_node, by_cell = target.copy(), [], []
    for field in Part.whole(V).fields():
        is_shared = field.is_lagrange and not field.element.discontinuous
        if is_shared or (field.is_lagrange and isinstance(source, Real)):
            for part in field.components():
                by_node.append(NodalExpression(part.of(source), Nodes(target, part), compiler))
        else:
            own = reduce(lambda f, i: f.sub(i), field.path, scratch)
            points = own.function_space.element.interpolation_points
            expression = _on(V.mesh, field.of(source))
            by_cell.append((own, compiler.expression(expression, points, V.mesh)))

    def values() -> Array:
        for own, compiled in by_cell:
            own.interpolate(compiled)
        for nodal in by_node:
            owned(scratch)[nodal.nodes.rows] = nodal.values()
        scratch.x.scatter_forward()
        return scratch.x.array.copy()

    return values


def _on(mesh: Any, expression: Expr | float) -> Expr:
    """FFCx cannot compile what has no mesh."""
    if ufl.domain.extract_domains(expression := ufl.as_ufl(expression)):
        return expression
    return expression + fem.Constant(mesh, np.zeros(expression.ufl_shape))
