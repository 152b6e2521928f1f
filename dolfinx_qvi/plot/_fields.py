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
from dolfinx_qvi._problems.checks import check_body
from dolfinx_qvi._qvi.extra import Extra, checked_extra
from dolfinx_qvi._qvi.readings import ContactResult
from dolfinx_qvi._qvi.result import Result, background_of, require_result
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
    def of(cls, result: Result, extra: Extra = None, is_body: bool | None = None) -> "Fields":
        """Those of u, the bounds, the state and the contact, and any extra ones."""
        require_result(result)
        check_body(is_body, result.u)
        is_body = background_of(result).is_body if is_body is None else is_body
        V, nodes = result.u.function_space, _nodes(result.u)
        body = displacement(V) if is_body else None
        axes = [_label("u", axis.path) for axis in body.parts] if body else []
        fields = cls(nodes, {}, axes, [], background_of(result).compiler)
        fields._fill(result, extra)
        return fields

    def _fill(self, result: Result, extra: Extra) -> None:
        for name in ("u", "lower", "upper", "state"):
            if (f := getattr(result, name)) is not None:
                for field in Part.whole(f.function_space).fields():
                    if field.can_be_bounded or (
                        name in ("u", "state") and not field.element.is_quadrature
                    ):
                        self._add(name, f, field)
        for name, f in (("active", result.active), ("multiplier", result.multiplier)):
            parts = [part for part in components(f.function_space) if part.can_be_bounded]
            own = {_label(name, part.path): self._values(part.of(f)) for part in parts}
            entries = np.array([np.zeros(self.nodes.size), *own.values()])
            own[name] = entries[np.abs(entries).argmax(axis=0), np.arange(self.nodes.size)]
            self.scalars.update(own)
            self.usual.append(name)
        if rough := [result.contacts[i] for i in background_of(result).rough]:
            self._add_friction(rough)
        for i, f in enumerate(result.multipliers):
            self._add_entries(f"multipliers_{i}", f)
        if result.multipliers and result.lower is result.upper is None and not result.contacts:
            self.usual[-1:] = [f"multipliers_{i}" for i in range(len(result.multipliers))]
        for name, expression in checked_extra(extra, result, self.scalars).items():
            self._add_entries(name, expression)
            self.usual.append(name)

    def _add_friction(self, contacts: list[ContactResult]) -> None:
        """A node's status is 0 at a gap, 1 where it slips and 2 where it sticks."""
        sticks = np.max([self._values(own.sticking) for own in contacts], axis=0)
        self.scalars["status"] = (self.scalars["active"] > 0.5) + 1.0 * (sticks > 0.5)
        self._add_entries("shear", sum(own.shear for own in contacts))
        self.usual[self.usual.index("active")] = "status"
        self.usual.append("shear")

    def _values(self, expression: Expr) -> Array:
        return NodalExpression(expression, self.nodes, self.compiler).values()

    def _add_entries(self, label: str, own: Expr) -> list[str]:
        """A scalar, or the entries and the length of anything else. Returns the entries' names."""
        if not own.ufl_shape:
            self.scalars[label] = self._values(own)
            return [label]
        indices = enumerate(np.ndindex(own.ufl_shape))
        entries = {f"{label}_{i}": self._values(own[index]) for i, index in indices}
        self.scalars.update(entries | {label: np.linalg.norm([*entries.values()], axis=0)})
        return [*entries]

    def _add(self, name: str, f: fem.Function, field: Part) -> None:
        shown = self._add_entries(label := _label(name, field.path), field.of(f))
        if name == "state" or shown == self.displacement:
            shown = [label]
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
