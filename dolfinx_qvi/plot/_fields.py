"""The fields of a result, as scalars at the nodes of one space."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import Part, components, displacement
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.nodes import Nodes, geometry_element
from dolfinx_qvi._fem.spaces import function_like, global_indices, owned_cells
from dolfinx_qvi._fem.types import Expr
from dolfinx_qvi._mesh.subdivision import children
from dolfinx_qvi._qvi.result import Result, compiler_of, require_result
from dolfinx_qvi._runtime.parallel import Array


@dataclass(frozen=True)
class Fields:
    """What can be drawn. Creating it is collective.

    A vector gives its length under its own name, and its entries under "u_0" and so on.

    Attributes:
        nodes: Those of a scalar space of degree 1 or 2.
        scalars: The values at those nodes, by name.
        displacement: The names of the entries of u's displacement, if it has one.
        usual: The names to show unless the user chooses.
        compiler: That of the problem.
    """

    nodes: Nodes
    scalars: dict[str, Array]
    displacement: list[str]
    usual: list[str]
    compiler: Compiler

    @classmethod
    def of(cls, result: Result) -> "Fields":
        """Those of u, the bounds, the state and the contact."""
        require_result(result)
        V, nodes = result.u.function_space, _nodes(result.u)
        body = displacement(V)
        axes = [_label("u", axis.path) for axis in body.parts] if body else []
        fields = cls(nodes, {}, axes, [], compiler_of(result))
        for name in ("u", "lower", "upper", "state"):
            if (f := getattr(result, name)) is not None:
                for field in Part.whole(f.function_space).fields():
                    if field.can_be_bounded or (
                        name in ("u", "state") and not field.element.is_quadrature
                    ):
                        fields._add(name, f, field)
        for name, f in (("active", result.active), ("multiplier", result.multiplier)):
            parts = [part for part in components(f.function_space) if part.can_be_bounded]
            own = {_label(name, part.path): fields._values(part.of(f)) for part in parts}
            entries = np.array([np.zeros(nodes.size), *own.values()])
            own[name] = entries[np.abs(entries).argmax(axis=0), np.arange(nodes.size)]
            fields.scalars.update(own)
            fields.usual.append(name)
        return fields

    def _values(self, expression: Expr) -> Array:
        return NodalExpression(expression, self.nodes, self.compiler).values()

    def _add(self, name: str, f: fem.Function, field: Part) -> None:
        own, label = field.of(f), _label(name, field.path)
        shown = [label]
        if not field.shape:
            self.scalars[label] = self._values(own)
        else:
            entries = {
                f"{label}_{i}": self._values(own[index])
                for i, index in enumerate(np.ndindex(field.shape))
            }
            self.scalars.update(entries, **{label: np.linalg.norm([*entries.values()], axis=0)})
            if name != "state" and [*entries] != self.displacement:
                shown = [*entries]
        if name in ("u", "state") or not f.ufl_shape:
            self.usual.extend(shown)

    def function(self, name: str) -> fem.Function:
        """One of them."""
        return function_like(self.nodes.like, self.scalars[name], name)

    def cells(self) -> Array:
        """The global nodes of the owned cells or, in degree 2, of their straight children."""
        V, points = self.nodes.V, self.nodes.part.points
        cells = global_indices(V)[V.dofmap.list[owned_cells(V.mesh)]]
        if len(points) == self.nodes.corners:
            return cells
        vertices = children(basix.CellType(V.mesh.basix_cell()))
        nearest = np.linalg.norm(vertices[:, :, None] - points, axis=3).argmin(axis=2)
        return cells[:, nearest].reshape(-1, self.nodes.corners)


def _label(name: str, path: tuple[int, ...]) -> str:
    return "_".join([name, *map(str, path)])


def _nodes(u: fem.Function) -> Nodes:
    V = u.function_space
    whole = Part.whole(V)
    degrees = [part.element.degree for part in whole.components() if part.is_lagrange]
    degree = min(2, max([geometry_element(V.mesh).degree, *degrees]))
    if whole.can_be_bounded and not whole.shape and whole.element.degree == degree:
        return Nodes(u)
    return Nodes(fem.Function(fem.functionspace(V.mesh, ("Lagrange", degree))))
