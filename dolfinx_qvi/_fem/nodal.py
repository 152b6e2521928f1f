"""Values of a UFL expression at the nodes of a P1 or Q1 space, and their derivatives.

Pointwise operations run in NumPy, with infinities intact. Whatever else the expression holds
(other elements, components, gradients) is compiled, and may jump between cells. Such an expression
is evaluated whole at the corners of each cell, and a node gets the mean of its cells' values. Its
derivative is then the mean of theirs.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.spaces import (
    cell_dofs,
    global_indices,
    owned,
    owned_cell_count,
    owned_cells,
    owned_size,
    same_layout,
)
from dolfinx_qvi._fem.types import Expr, Field, Scalar
from dolfinx_qvi._petsc.context import Context
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.parallel import Array

_NO_WEIGHT = 1e-12  # A basis function that vanishes at a corner does so only up to rounding.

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
class _Part:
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
    """A scalar expression, evaluated at the owned nodes of the space of ``like``."""

    def __init__(self, expression: Scalar, like: fem.Function, compiler: Compiler) -> None:
        self.expression = ufl.as_ufl(expression)
        self._like, self._V, self._compiler = like, like.function_space, compiler
        self._by_cell = False  # Translating finds out.
        self._parts: dict[Expr, _Part] = {}
        self._evaluate = self._translate(self.expression)
        self._derivatives: dict[int, NodalExpression | fem.Expression | None] = {}

    def values(self) -> Array:
        """The values for the present data. They may be read-only."""
        with np.errstate(all="ignore"):
            for part in self._parts.values():
                part.left = 0
            values = np.array(self._evaluate(), dtype=float)
            if self._by_cell:
                values = self._sum_by_node(values) / self._cells_by_node
        return np.broadcast_to(values, owned_size(self._V))

    def sibling(self, expression: Expr) -> "NodalExpression":
        """Another expression at the same nodes."""
        return NodalExpression(expression, self._like, self._compiler)

    def derivative(self, f: fem.Function, context: Context) -> Array | Matrix | None:
        """The derivative by the coefficients of ``f``: a diagonal, a new matrix, or nothing."""
        if id(f) not in self._derivatives:
            self._derivatives[id(f)] = self._differentiate(f)
        derivative = self._derivatives[id(f)]
        if isinstance(derivative, NodalExpression):
            return derivative.values()
        return None if derivative is None else self._matrix(derivative, f.function_space, context)

    def _differentiate(self, f: fem.Function) -> "NodalExpression | fem.Expression | None":
        if not symbolic.contains(self.expression, f):
            return None
        local = not symbolic.under(self.expression, classes.Derivative, f)
        diagonal = local and same_layout(self._V, f.function_space)
        direction = ufl.as_ufl(1.0) if diagonal else ufl.TestFunction(f.function_space)
        result = expand_derivatives(ufl.derivative(self.expression, f, direction))
        if isinstance(result, classes.Zero):
            return None
        if diagonal:
            return self.sibling(result)
        return self._compile(result)

    def _translate(self, node: Expr) -> Callable[[], Array | float]:
        if node not in self._parts:
            self._parts[node] = _Part(self._translate_anew(node))
        self._parts[node].uses += 1
        return self._parts[node]

    def _translate_anew(self, node: Expr) -> Callable[[], Array | float]:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return lambda: float(node)
        if not ufl.domain.extract_domains(node):  # FFCx cannot compile what has no mesh.
            return lambda: node(())
        if isinstance(node, fem.Constant):
            return lambda: np.float64(node.value)
        if isinstance(node, fem.Function) and same_layout(self._V, node.function_space):
            return lambda: node.x.array[self._corners] if self._by_cell else owned(node)
        if isinstance(node, classes.Variable):
            return self._translate(node.ufl_operands[0])
        if isinstance(node, classes.Indexed):
            whole, index = node.ufl_operands
            if isinstance(whole, classes.SpatialCoordinate):
                geometry, axis = self._V.mesh.geometry, int(index[0])
                return lambda: geometry.x[:, axis][self._vertices]
            if isinstance(whole, fem.Constant):
                return lambda: np.float64(whole.value[tuple(map(int, index))])
        if type(node) in _POINTWISE:
            operands = [self._translate(operand) for operand in node.ufl_operands]
            return lambda: _POINTWISE[type(node)](*(operand() for operand in operands))
        self._by_cell, compiled = True, self._compile(node)
        whole = node.ufl_operands[0] if isinstance(node, classes.Indexed) else node
        if isinstance(whole, fem.Function):
            return lambda: self._with_infinities(compiled, whole)
        return lambda: self._at_corners(compiled)

    def _at_corners(self, compiled: fem.Expression) -> Array:
        return self._on_cells(compiled).reshape(self._corners.shape)

    def _with_infinities(self, compiled: fem.Expression, f: fem.Function) -> Array:
        """The values of f or a component. Compiled code would make NaN of 0·∞."""
        coefficients = f.x.array
        infinite = np.isinf(coefficients)
        if not infinite.any():
            return self._at_corners(compiled)
        kept = coefficients.copy()
        try:
            coefficients[:] = np.where(infinite, 0.0, kept)
            values = self._at_corners(compiled)
            coefficients[:] = np.where(infinite, np.sign(kept), 0.0)
            weights = self._at_corners(compiled)
        finally:
            coefficients[:] = kept
        return np.where(np.abs(weights) > _NO_WEIGHT, weights * np.inf, values)

    def _compile(self, expression: Expr) -> fem.Expression:
        mesh = self._V.mesh
        # C has no literal for infinity that FFCx could print.
        literals = ufl.algorithms.analysis.extract_type(expression, classes.FloatValue)
        infinite = {
            c: fem.Constant(mesh, float(c))
            for c in sorted(literals, key=float)
            if np.isinf(float(c))
        }
        expression = ufl.replace(expression, infinite)
        return self._compiler.expression(expression, self._V.element.interpolation_points, mesh)

    def _on_cells(self, compiled: fem.Expression) -> Array:
        return compiled.eval(self._V.mesh, owned_cells(self._V.mesh))

    def _sum_by_node(self, values: Array) -> Array:
        total = self._like.copy()
        nodes = self._corners.ravel()
        total.x.array[:] = np.bincount(nodes, values.ravel(), len(total.x.array))
        total.x.scatter_reverse(la.InsertMode.add)
        return owned(total)

    @cached_property
    def _corners(self) -> Array:
        return self._V.dofmap.list[: owned_cell_count(self._V.mesh)]

    @cached_property
    def _vertices(self) -> Array:
        if self._by_cell:
            cells, corners = self._corners.shape
            return self._V.mesh.geometry.dofmaps[0][:cells, :corners]
        return _vertices(self._V)

    @cached_property
    def _cells_by_node(self) -> Array:
        return self._sum_by_node(np.ones(self._corners.shape))

    def _matrix(self, compiled: fem.Expression, W: fem.FunctionSpace, context: Context) -> Matrix:
        values = self._on_cells(compiled)
        cell, node, column = np.nonzero(np.isfinite(values) & (values != 0))
        matrix = Matrix.from_entries(
            context,
            (owned_size(self._V), owned_size(W)),
            global_indices(self._V)[self._V.dofmap.list[cell, node]],
            global_indices(W)[cell_dofs(W)[cell, column]],
            values[cell, node, column],
        )
        scales = 1 / self._cells_by_node, np.ones(owned_size(W))
        matrix.lend(matrix.mat.diagonalScale, *scales)
        return matrix


def node_coordinates(V: fem.FunctionSpace) -> Array:
    """The owned nodes of a P1 or Q1 space, copied from the vertices without rounding."""
    return V.mesh.geometry.x[_vertices(V)]


def _vertices(V: fem.FunctionSpace) -> Array:
    nodes, geometry = V.dofmap.list, V.mesh.geometry
    index_map = V.dofmap.index_map
    vertex = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    vertex[nodes] = geometry.dofmaps[0][:, : nodes.shape[1]]
    return vertex[: index_map.size_local]


def nodal_values(datum: Field, like: fem.Function, compiler: Compiler, name: str) -> Array:
    """The values at the owned nodes of a number, a UFL expression, or a NumPy callable of x."""
    if symbolic.is_ufl(datum) or not callable(datum):
        return NodalExpression(datum, like, compiler).values()
    V = like.function_space
    x = np.ascontiguousarray(node_coordinates(V).T)
    with collective(V.mesh.comm):
        values = np.asarray(datum(x))
        if values.dtype.kind not in "fiub" or values.shape not in (
            (),
            x.shape[1:],
            (1, x.shape[1]),
        ):
            raise ValueError(
                f"{name} must return one real number for each column of x, but returned "
                f"{values.dtype} values of shape {values.shape} for {x.shape[1]} columns"
            )
    return np.broadcast_to(values.astype(float).ravel(), x.shape[1])
