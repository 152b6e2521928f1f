"""Contact as a bound on one coordinate of each node, in a frame that it chooses."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import Contact, On
from dolfinx_qvi._constraints.piece import Piece
from dolfinx_qvi._constraints.sources import source_of
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part, displacement
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.spaces import describe, global_indices, load, owned_size
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._runtime.parallel import Array, count

# A share of a direction that is only the rounding of a mesh, and of the normals of small facets.
_NONE = 1e-10
_FAVOUR = 0.99  # Each axis counts this much less than the one before, so that no tie is rounded.


class Surface:
    """The nodes of a ``Contact``, in a scalar space of the displacement's element.

    Attributes:
        gap: Its values.
        piece: The bound for the present direction.
        dofs: For each node, the coefficients of its displacement.
        leverage: For each node, the whole force of contact over its share on the bounded axis.
    """

    def __init__(
        self, contact: Contact, equation: Equation, inputs: Iterable[fem.Function]
    ) -> None:
        self._equation, assembler, u = equation, equation.assembler, equation.unknown
        field = displacement(u.function_space)
        assert field is not None
        scalar = fem.Function(fem.functionspace(assembler.mesh, field.parts[0].element))
        whole, gap = Part.whole(scalar.function_space), contact.gap
        self._region = contact._region(assembler.mesh)
        self._nodes = nodes = self._region.nodes(scalar, whole)
        if isinstance(gap, On):
            nodes, gap = nodes.among(gap._region(assembler.mesh).nodes(scalar, whole)), gap.bound
        self._all_dofs, self.dofs = (
            np.column_stack([own.pick(axis.dofs()) for axis in field.parts])
            for own in (self._nodes, nodes)
        )

        self._normal = u.copy()
        normal = {ufl.FacetNormal(assembler.mesh): field.of(self._normal)}
        direction = (
            ufl.FacetNormal(assembler.mesh) if contact.direction is None else contact.direction
        )
        self._direction = [
            NodalExpression(
                ufl.replace(ufl.as_ufl(direction[i]), normal), nodes, assembler.compiler
            )
            for i in range(len(field.parts))
        ]
        gap = ufl.replace(gap, normal) if symbolic.is_ufl(gap) else gap
        self.gap = source_of(gap, nodes, whole, inputs, assembler)
        self._measured = -1
        self._chosen_for: tuple[Array, Array] | None = None
        self._placement: Matrix | None = None

    def refresh(self, bounded: Array) -> None:
        """Follow the mesh and the direction. ``bounded`` marks the rows with other bounds."""
        equation = self._equation
        if self._measured != equation.assembler.geometry_version:
            self._measured, normals = equation.assembler.geometry_version, np.zeros(len(bounded))
            normals[self._all_dofs] = self._region.normals(self._nodes)
            load(self._normal, normals)
        now = self._checked_direction(), bounded[self.dofs]
        same = self._chosen_for and all(map(np.array_equal, now, self._chosen_for))
        if count(equation.comm, not same):
            self._choose(*now)
            self._chosen_for = now

    def _checked_direction(self) -> Array:
        d = np.column_stack([entry.values() for entry in self._direction])
        self._refuse(~np.isfinite(d).all(axis=1), "the direction of Contact is NaN or infinite {}")
        length = np.linalg.norm(d, axis=1)
        self._refuse(length == 0, "the direction of Contact is zero {}")
        return d * (np.abs(d) > _NONE * length[:, None])

    def _choose(self, d: Array, bounded: Array) -> None:
        """Of its free axes, each node gives up the one that lies most along its direction."""
        equation, nodes, dofs = self._equation, self.gap.nodes, self.dofs
        movable = (d != 0) & ~equation.fixed[dofs]
        self._refuse(
            movable.any(axis=1)
            & ~(movable & ~bounded).any(axis=1)
            & (np.count_nonzero(d, axis=1) > 1),
            "Contact is oblique to bounds on all the components that it could move {}: leave one "
            "of them free there",
        )
        rank = 2 * (movable & ~bounded) + 2 * movable
        length = np.linalg.norm(d, axis=1)
        share = np.abs(d) / length[:, None] * _FAVOUR ** np.arange(d.shape[1])
        pivot = np.arange(len(d)), (rank + share).argmax(axis=1)
        rows, scale = dofs[pivot], 1 / d[pivot]
        self.leverage = length * np.abs(scale)
        slopes = d * scale[:, None]
        slopes[pivot] = 0.0
        equation.shear(np.broadcast_to(rows[:, None], dofs.shape), dofs, slopes)

        V = equation.unknown.function_space
        if self._placement is not None:
            self._placement.release()
        self._placement = Matrix.from_entries(
            equation.assembler.context,
            (owned_size(V), owned_size(nodes.V)),
            global_indices(V)[rows],
            global_indices(nodes.V)[nodes.rows],
            scale,
        )
        placement = Operator.of(self._placement)
        self.piece = Piece(
            self.gap, rows, np.sign(scale).astype(np.int8), self._region, scale, placement
        )

    def _refuse(self, flags: Array, message: str) -> None:
        nodes = self.gap.nodes
        if count(self._equation.comm, flags):
            raise ValueError(message.format(describe(nodes.V, nodes.spread(flags) > 0)))
