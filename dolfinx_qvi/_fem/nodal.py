"""Values of a UFL expression at the nodes of a Lagrange component, and their derivatives.

Pointwise operations run in NumPy, with infinities intact. Whatever else the expression holds
(other elements, gradients) is compiled, and may jump between cells. Such an expression is
evaluated whole at the nodes of each cell, and a node gets the mean of its cells' values. Its
derivative is then the mean of theirs.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part, components
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import (
    cell_dofs,
    global_indices,
    owned,
    owned_cells,
    owned_size,
    same_layout,
)
from dolfinx_qvi._fem.types import Expr, Field, Scalar
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array

_NO_WEIGHT = 1e-12  # A basis function that vanishes at a node does so only up to rounding.

_POINTWISE: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tanh: np.tanh,
    classes.Atan: np.arctan,
    classes.Real: np.real,
    classes.Conj: np.real,
}


@dataclass
class _Term:
    """A part of an expression, which keeps its value only until its last use."""

    evaluate: Callable[[], Array | float]
    uses: int = 0
    left: int = 0
    value: Array | float = 0.0

    def __call__(self) -> Array | float:
        if not self.left:
            self.value, self.left = self.evaluate(), self.uses
        value, self.left = self.value, self.left - 1
        if not self.left:
            self.value = 0.0
        return value


class NodalExpression:
    """A scalar expression, evaluated at some nodes."""

    def __init__(self, expression: Scalar, nodes: Nodes, compiler: Compiler) -> None:
        self.expression, self.nodes, self._compiler = ufl.as_ufl(expression), nodes, compiler
        self._by_cell = False  # Translating finds out.
        self._terms: dict[Expr, _Term] = {}
        self._evaluate = self._translate(self.expression)
        self._derivatives: dict[int, _Slopes | fem.Expression] = {}

    def values(self) -> Array:
        """The values for the present data. They may be read-only."""
        with np.errstate(all="ignore"):
            for term in self._terms.values():
                term.left = 0
            values = np.array(self._evaluate(), dtype=float)
            if self._by_cell:
                values = self.nodes.mean(values)
        return np.broadcast_to(values, self.nodes.size)

    def sibling(self, expression: Expr) -> "NodalExpression":
        """Another expression at the same nodes."""
        return NodalExpression(expression, self.nodes, self._compiler)

    def derivative(self, f: fem.Function, context: Context) -> Array | Matrix | None:
        """The derivative by the coefficients of ``f``: a diagonal, a new matrix, or nothing.

        It has a row for each coefficient of the nodes' space.
        """
        if id(f) not in self._derivatives:
            self._derivatives[id(f)] = self._differentiate(f)
        derivative, nodes, W = self._derivatives[id(f)], self.nodes, f.function_space
        if not isinstance(derivative, list):
            return self._through_cells(derivative, W, context)
        if not derivative:
            return None
        if len(derivative) == 1 and derivative[0][0] is nodes.rows:
            return nodes.spread(derivative[0][1].values())
        rows = np.tile(np.arange(owned_size(nodes.V))[nodes.rows], len(derivative))
        columns = np.concatenate([np.arange(len(f.x.array))[twins] for twins, _ in derivative])
        values = np.concatenate([slope.values() for _, slope in derivative])
        return self._matrix(context, W, rows, columns, values)

    def _differentiate(self, f: fem.Function) -> "_Slopes | fem.Expression":
        if not symbolic.contains(self.expression, f):
            return []

        def along(direction: Expr) -> Expr | None:
            result = expand_derivatives(ufl.derivative(self.expression, f, ufl.as_ufl(direction)))
            return None if isinstance(result, classes.Zero) else result

        if not symbolic.under(self.expression, classes.Derivative, f):
            slopes = []
            for index in np.ndindex(f.ufl_shape):
                unit = np.zeros(f.ufl_shape)
                unit[index] = 1.0
                if (slope := along(ufl.as_tensor(unit.tolist()) if index else 1.0)) is not None:
                    slopes.append((self._alike(f, index), slope))
            if all(part for part, _ in slopes):
                return [(self.nodes.twins(part), self.sibling(s)) for part, s in slopes if part]
        result = along(ufl.TestFunction(f.function_space))
        return [] if result is None else self._compile(result)

    def _alike(self, f: fem.Function, index: tuple[int, ...]) -> Part | None:
        """The component that holds this entry of f, if it has the same nodes."""
        entry = np.ravel_multi_index(index, f.ufl_shape) if index else 0
        for part in components(f.function_space):
            if entry in part.entries and part.element == self.nodes.part.element:
                return part
        return None

    def _translate(self, node: Expr) -> Callable[[], Array | float]:
        if node not in self._terms:
            self._terms[node] = _Term(self._translate_anew(node))
        self._terms[node].uses += 1
        return self._terms[node]

    def _translate_anew(self, node: Expr) -> Callable[[], Array | float]:
        nodes = self.nodes
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return lambda: float(node)
        if not ufl.domain.extract_domains(node):  # FFCx cannot compile what has no mesh.
            return lambda: node(())
        if isinstance(node, classes.Variable):
            return self._translate(node.ufl_operands[0])
        whole, indices = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        index = tuple(map(int, indices))
        if isinstance(whole, fem.Constant):
            return lambda: np.float64(whole.value[index])
        if isinstance(whole, classes.SpatialCoordinate):
            return lambda: nodes.coordinate(index[0], by_cell=self._by_cell)
        if isinstance(whole, fem.Function) and (part := self._alike(whole, index)):
            twins = nodes.twins(part)
            return lambda: whole.x.array[part.dofs(nodes.cells) if self._by_cell else twins]
        if type(node) in _POINTWISE:
            operands = [self._translate(operand) for operand in node.ufl_operands]
            return lambda: _POINTWISE[type(node)](*(operand() for operand in operands))
        self._by_cell, compiled = True, self._compile(node)
        if isinstance(whole, fem.Function):
            return lambda: self._with_infinities(compiled, whole)
        return lambda: self._at_nodes(compiled)

    def _at_nodes(self, compiled: fem.Expression) -> Array:
        return self._on_cells(compiled).reshape(self.nodes.dofs.shape)

    def _with_infinities(self, compiled: fem.Expression, f: fem.Function) -> Array:
        """The values of f or a component. Compiled code would make NaN of 0·∞."""
        coefficients = f.x.array
        infinite = np.isinf(coefficients)
        if not infinite.any():
            return self._at_nodes(compiled)
        kept = coefficients.copy()
        try:
            coefficients[:] = np.where(infinite, 0.0, kept)
            values = self._at_nodes(compiled)
            coefficients[:] = np.where(infinite, np.sign(kept), 0.0)
            weights = self._at_nodes(compiled)
        finally:
            coefficients[:] = kept
        return np.where(np.abs(weights) > _NO_WEIGHT, weights * np.inf, values)

    def _compile(self, expression: Expr) -> fem.Expression:
        mesh = self.nodes.mesh
        # C has no literal for infinity that FFCx could print.
        literals = ufl.algorithms.analysis.extract_type(expression, classes.FloatValue)
        infinite = {
            c: fem.Constant(mesh, float(c))
            for c in sorted(literals, key=float)
            if np.isinf(float(c))
        }
        expression = ufl.replace(expression, infinite)
        return self._compiler.expression(expression, self.nodes.part.points, mesh)

    def _on_cells(self, compiled: fem.Expression) -> Array:
        return compiled.eval(self.nodes.mesh, owned_cells(self.nodes.mesh)[self.nodes.cells])

    def _through_cells(
        self, compiled: fem.Expression, W: fem.FunctionSpace, context: Context
    ) -> Matrix:
        nodes, values = self.nodes, self._on_cells(compiled)
        cell, node, column = np.nonzero(values)
        entries = nodes.dofs[cell, node], cell_dofs(W)[nodes.cells][cell, column]
        matrix = self._matrix(context, W, *entries, values[cell, node, column])
        scales = nodes.spread(1 / nodes.cells_by_node), np.ones(owned_size(W))
        matrix.lend(matrix.mat.diagonalScale, *scales)
        return matrix

    def _matrix(
        self, context: Context, W: fem.FunctionSpace, rows: Array, columns: Array, values: Array
    ) -> Matrix:
        V, kept = self.nodes.V, np.isfinite(values) & (values != 0)
        return Matrix.from_entries(
            context,
            (owned_size(V), owned_size(W)),
            global_indices(V)[rows[kept]],
            global_indices(W)[columns[kept]],
            values[kept],
        )


# For each component of a function that matters: its coefficients at the nodes, and the slope.
_Slopes = list[tuple[Array | slice, NodalExpression]]


def nodal_values(datum: Field, like: fem.Function, compiler: Compiler, name: str) -> Array:
    """The owned coefficients that interpolate a number, UFL expression or NumPy callable of x.

    A scalar serves for all components. Those that have no nodes get zero, unless the datum is a
    function of the same space.
    """
    V = like.function_space
    if isinstance(datum, fem.Function) and same_layout(V, datum.function_space):
        return owned(datum).copy()
    values = np.zeros(owned_size(V))
    for part in components(V):
        if not part.is_lagrange:
            continue
        nodes = Nodes(like, part)
        if callable(datum) and not symbolic.is_ufl(datum):
            values[nodes.rows] = _called(datum, nodes, name)
        else:
            scalar = part.of(datum) if getattr(datum, "ufl_shape", ()) else datum
            values[nodes.rows] = NodalExpression(scalar, nodes, compiler).values()
    return values


def _called(datum: Callable[[Array], Array], nodes: Nodes, name: str) -> Array:
    x, entries = nodes.coordinates(), len(Part.whole(nodes.V).entries)
    with collective(nodes.mesh.comm):
        values = np.asarray(datum(x))
        shapes = (), (nodes.size,), (1, nodes.size), (entries, nodes.size)
        if values.dtype.kind not in "fiub" or values.shape not in shapes:
            wanted = "one real number" if entries == 1 else f"1 or {entries} real numbers"
            raise ValueError(
                f"{name} must return {wanted} for each column of x, but returned "
                f"{values.dtype} values of shape {values.shape} for {nodes.size} columns"
            )
    return np.broadcast_to(values, (entries, nodes.size))[nodes.part.entries[0]]
