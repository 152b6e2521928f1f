"""Finds a sheet that starts inside its mould, or that is pressed away from it."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.obstacles.obstacle import Obstacle, Solid, data_of
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodal import NodalExpression
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import bounding_box
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.parallel import Array, count

_BEHIND = 1e-4  # Of the sheet's size: a node that is inside even so far back is not just touching.
_DEPTHS = 2.0 ** np.arange(-6, 4)  # Likewise those at which a formula is looked at.


def require_reach(sheet: Problem, sign: int, start: float) -> None:
    """Raise for either fault. Obstacles that hold data may yet move, and pass. Collective.

    Args:
        sheet: The sheet.
        sign: That of z in the direction of the pressure.
        start: Its height, for messages.
    """
    statement, body = Statement(sheet), Part.whole(sheet.u.function_space)
    obstacles = [own.gap for own in statement.contacts if isinstance(own.gap, Obstacle)]
    nodes, is_free = Nodes(sheet.u, body.parts[0]), np.ones(len(sheet.u.x.array), bool)
    for bc in sheet.bcs:
        is_free[bc.dof_indices()[0]] = False
    missed, side = 0, "below" if sign < 0 else "above"
    for obstacle in obstacles:
        if len(symbolic.data_of(data_of(obstacle, body))) > callable(obstacle.distance):
            continue
        view = _View(sheet, nodes, obstacle, sign)
        if where := nodes.where(view.is_inside(is_free[nodes.rows])):
            raise ValueError(
                f"the flat sheet at z = {start:.6g} starts inside the mould {where}. Give start a "
                "height at which it lies outside, such as that of the mould's top"
            )
        missed += view.is_missed()
    if missed and missed == len(obstacles):
        raise ValueError(
            f"the sheet cannot reach the mould, since no part of that lies {side} it at "
            f"z = {start:.6g}. Check start and press, and the mesh's x, y and units"
        )


class _View:
    """An obstacle that stands still, as the flat sheet sees it."""

    def __init__(self, sheet: Problem, nodes: Nodes, obstacle: Obstacle, sign: int) -> None:
        shift = np.zeros(3) if obstacle.shift is None else np.array([*map(float, obstacle.shift)])
        self._box = np.array(bounding_box(sheet.mesh)) - shift
        self._size, self._sign = np.ptp(self._box, axis=0).max(), sign
        self._distance, self._comm = obstacle.distance, sheet.mesh.comm
        self._points = nodes.coordinates().T - shift
        self._gaps: Callable[[Array], Array]
        if isinstance(obstacle.distance, Solid):
            self._gaps = obstacle.distance.shape(3).distances
            return
        y = fem.Function(sheet.u.function_space)
        compiler = Statement(sheet).notes.compiler
        formula = NodalExpression(obstacle.distance(ufl.as_vector([*y])), nodes, compiler)

        def evaluated(points: Array) -> Array:
            y.x.array[: points.size] = points.ravel()
            y.x.scatter_forward()
            return formula.values()

        self._gaps = evaluated

    def gaps(self, depth: float) -> Array:
        """Numbers with the sign of each node's distance, after it has gone so many sizes on."""
        return self._gaps(self._points + np.array([0, 0, self._sign * depth * self._size]))

    def is_inside(self, is_free: Array) -> Array:
        """Flags for the nodes. A formula may put a rim on an upright wall inside by rounding."""
        if isinstance(self._distance, Solid):
            return self.gaps(0.0) < -_BEHIND * self._size
        return (self.gaps(-_BEHIND) < 0) & is_free

    def is_missed(self) -> bool:
        """Whether it lies behind the sheet or beside it."""
        if not isinstance(self._distance, Solid):
            gaps = [*map(self.gaps, _DEPTHS)]
            return not count(self._comm, [~((a > 0) & (a < b)) for a, b in pairwise(gaps)])
        (low, high), (first, last) = self._distance.box, self._box
        ahead = self._sign * ((high if self._sign > 0 else low)[2] - first[2])
        is_beside = (low[:2] > last[:2]) | (high[:2] < first[:2])
        return bool(ahead < _BEHIND * self._size or is_beside.any())
