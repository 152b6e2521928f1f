"""What an engineer reads off a solution: pressures, contact sets, multipliers and forces."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.constraints import Load
from dolfinx_qvi._constraints.imposed import Imposed, rows_of
from dolfinx_qvi._constraints.law import Solution, plus
from dolfinx_qvi._constraints.piece import SIDES
from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.spaces import function_like, owned, owned_size
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._qvi.pressure import Spreading, spreading
from dolfinx_qvi._runtime.parallel import Array, count, largest, reduced

_TOUCHING = 1e-9  # Relative to the solution: a gap that is below the error of the solve.


@dataclass(frozen=True)
class ContactResult:
    """What one :class:`Contact` does to the body. Its fields have the displacement's degree.

    Attributes:
        pressure: The normal force of contact per unit of the undeformed surface.
        active: 1 at the nodes in contact, and 0 at the others.
        sticking: Likewise for those that friction holds. Without friction it is 0.
        shear: The force of friction on the body per unit of that surface, a vector.
        area: That of the undeformed surface which is in contact: in 2D, a length.
        force: The total force of the obstacle on the body, the same on all ranks.
    """

    pressure: fem.Function = field(repr=False)
    active: fem.Function = field(repr=False)
    sticking: fem.Function = field(repr=False)
    shear: fem.Function = field(repr=False)
    area: float
    force: Array


class _Pressing(NamedTuple):
    """The conditions behind a scalar density, with a row for each node, and the active nodes."""

    conditions: Array | slice
    pressed: Array
    spreading: Spreading
    active: Array


class Readings:
    """Those of one map, of whose constraints the first so many are ``contacts``."""

    def __init__(self, inner: SolutionMap, contacts: int) -> None:
        self._inner, self._equation, self._contacts = inner, inner.equation, contacts
        self._constraints = inner.constraints
        self._blanks: dict[Imposed, tuple[fem.Function, Array]] = {}

    def fields(self, solution: Solution | None) -> dict[str, Any]:
        """The attributes of a result that they give. Collective."""
        u, imposed = self._equation.unknown, self._constraints.imposed
        found: dict[str, Any] = dict.fromkeys(SIDES)
        if solution is None:
            like = imposed[0].nodes.like if self._contacts else u
            found |= {name: function_like(like, 0.0, name) for name in ("multiplier", "active")}
            return found | {"contacts": [], "multipliers": []}
        for name in self._constraints.bounds.names:
            found[name] = function_like(
                u, getattr(self._constraints.given(solution.law), name), name
            )
        side, forces = self._forces(solution)
        loads = self._constraints.loads(solution, side, forces)
        contacts = [self._contact(solution, side, load) for load in loads[: self._contacts]]
        multipliers = [self._multiplier(load) for load in loads[self._contacts :]]
        if contacts:
            like = contacts[0].pressure
            pressure = np.sum([owned(own.pressure) for own in contacts], axis=0)
            active = np.sum([owned(own.active) for own in contacts], axis=0)
        else:
            like, (pressure, active) = u, np.zeros((2, len(solution.x)))
            with self._of_bounds(solution, side) as pressings:
                for own in pressings:
                    pressure += own.spreading.density(own.pressed * forces[own.conditions])
                    active[own.conditions] += own.active
            for load in loads:
                active[load.imposed.rows] += load.held
        found["multiplier"] = function_like(like, pressure, "multiplier")
        found["active"] = function_like(like, active > 0, "active")
        return found | {"contacts": contacts, "multipliers": multipliers}

    def reactions(self, solution: Solution) -> Array:
        """The residual less what the constraints bear, which the Dirichlet nodes then have to."""
        if not self._constraints.imposed:
            return solution.residual
        (side, forces), law, r = self._forces(solution), solution.law, solution.residual
        return plus(r + law.spread(forces), law.resistance(side, r))

    def tests(self, solution: Solution, slopes: Mapping[int | None, Array]) -> Array:
        """The test function for which the residual changes as a functional of pressures does.

        Args:
            solution: The solution.
            slopes: The functional's derivative by the coefficients of each contact's pressure,
                and under ``None`` by those of the multiplier.
        """
        side, forces = self._forces(solution)
        weights, loads = np.zeros(len(side)), self._constraints.loads(solution, side, forces)
        for i, load in enumerate(loads[: self._contacts]):
            with self._pressing(solution, load.imposed, load.conditions, side) as own:
                for slope in (slopes[key] for key in (None, i) if key in slopes):
                    weights[own.conditions] += own.spreading.by_force(slope)[:, None]
        if None in slopes and not self._contacts:
            with self._of_bounds(solution, side) as pressings:
                for own in pressings:
                    weights[own.conditions] += own.pressed * own.spreading.by_force(slopes[None])
        return -solution.law.lifted(side, weights)

    def _forces(self, solution: Solution) -> tuple[Array, Array]:
        """The active set and its forces, but for any that rounding has made pull."""
        side = solution.law.bearing(self._inner.loaded(solution), solution.residual)
        forces = solution.law.forces(side, solution.residual)
        forces[side * forces < 0] = 0.0
        return side, forces

    @contextmanager
    def _of_bounds(self, solution: Solution, side: Array) -> Iterator[list[_Pressing]]:
        size, found = len(solution.x), []
        own = side[:size] * ~self._constraints.held_by_others(solution.law, side)
        with ExitStack() as stack:
            for piece in self._constraints.bounds.pieces:
                rows, pressed = piece.rows, own[piece.rows] == piece.side
                at = piece.source.nodes, piece.region, pressed, self._equation.fixed[rows]
                spread = stack.enter_context(spreading(self._equation, *at))
                active = pressed | self._touching(solution, spread, rows, rows, piece.side)
                found.append(_Pressing(rows, pressed, spread, active))
            yield found

    @contextmanager
    def _pressing(
        self, solution: Solution, imposed: Imposed, conditions: Array, side: Array
    ) -> Iterator[_Pressing]:
        pressed = side[conditions].any(axis=1)
        fixed = np.isinf(solution.law.limits.upper[conditions]).all(axis=1)
        fixed &= self._equation.fixed[imposed.rows].any(axis=1)
        with spreading(self._equation, imposed.nodes, imposed.region, pressed, fixed) as spread:
            active = pressed | self._touching(solution, spread, conditions, imposed.rows, 1)
            yield _Pressing(conditions, pressed, spread, active)

    def _touching(
        self,
        solution: Solution,
        spread: Spreading,
        conditions: Array | slice,
        rows: Array | slice,
        side: int,
    ) -> Array:
        """Flags for the enclosed vertices that lie on their limits, which hold these rows."""
        if not count(self._equation.comm, spread.enclosed):
            return spread.enclosed
        law, x, equation = solution.law, solution.x, self._equation
        margin = _TOUCHING * largest(equation.comm, equation.spread(equation.sizes(x))[rows])
        near = law.near(x, margin)[side > 0][conditions]
        return spread.enclosed & (near if near.ndim == 1 else near.any(axis=1))

    def _contact(self, solution: Solution, side: Array, load: Load) -> ContactResult:
        comm, nodes = self._equation.comm, load.imposed.nodes
        like, rows = self._blank(load.imposed)
        shear, sticks = np.zeros(owned_size(like.function_space)), load.sticks
        with self._pressing(solution, load.imposed, load.conditions, side) as own:
            pressure = own.spreading.density(load.pressures.sum(axis=1))
            if count(comm, load.friction.any() or sticks.any()):
                for column, forces in zip(rows.T, load.friction.T, strict=True):
                    shear[column] = own.spreading.density(forces)[nodes.rows]
                loads = load.pressures.sum(axis=1)
                is_loaded = loads > _TOUCHING * largest(comm, loads)
                sticks = sticks | own.spreading.amid(sticks, is_loaded) & own.active
        return ContactResult(
            pressure=function_like(nodes.like, pressure, "pressure"),
            active=function_like(nodes.like, nodes.spread(own.active), "active"),
            sticking=function_like(nodes.like, nodes.spread(sticks), "sticking"),
            shear=function_like(like, shear, "shear"),
            area=reduced(comm, own.spreading.weights[own.active].sum()),
            force=comm.allreduce(load.forces.sum(axis=0)),
        )

    def _multiplier(self, load: Load) -> fem.Function:
        """The q for which F(u; v) + ∫ q·v vanishes, in the shape of the constrained field."""
        imposed = load.imposed
        like, rows = self._blank(imposed)
        values = np.zeros(owned_size(like.function_space))
        loaded, fixed = load.held.any(axis=1) | imposed.equal, self._equation.fixed[imposed.rows]
        at = imposed.nodes, imposed.region, loaded & ~fixed.all(axis=1), fixed.all(axis=1)
        with spreading(self._equation, *at) as spread:
            for column, part in zip(rows.T, imposed.field.entries, strict=True):
                forces = -load.forces[:, part] / imposed.field.entries.count(part)
                values[column] = spread.density(forces)[imposed.nodes.rows]
        return function_like(like, values, "multiplier")

    def _blank(self, imposed: Imposed) -> tuple[fem.Function, Array]:
        """A function of the constrained field's shape, and its coefficients at the nodes."""
        if imposed not in self._blanks:
            like = self._equation.unknown
            own = [part.path for part in components(like.function_space)]
            is_whole = [imposed.field.parts[i].path for i in imposed.field.entries] == own
            if not is_whole or like.ufl_shape != imposed.field.shape or like.ufl_element().is_mixed:
                element = imposed.field.parts[0].element
                if imposed.field.shape:
                    element = basix.ufl.blocked_element(element, imposed.field.shape)
                like = fem.Function(fem.functionspace(imposed.nodes.mesh, element))
            self._blanks[imposed] = like, rows_of(imposed.nodes, components(like.function_space))
        return self._blanks[imposed]
