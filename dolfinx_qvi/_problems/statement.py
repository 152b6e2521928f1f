"""What the solver and the studies ask of a problem, beyond its public attributes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import leaves
from dolfinx_qvi._constraints.contact import Contact, has_friction, has_walls
from dolfinx_qvi._constraints.expressions import check_scalar
from dolfinx_qvi._constraints.friction.history import History
from dolfinx_qvi._constraints.friction.rubbing import Rubbing
from dolfinx_qvi._constraints.imposed import Constraint, stated
from dolfinx_qvi._errors import UndefinedError
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import boundary_values_of, values_of
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.components import displacement
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._fem.types import Field
from dolfinx_qvi._problems import checks
from dolfinx_qvi._problems.interpolant import Interpolant
from dolfinx_qvi._runtime.parallel import Array, count

if TYPE_CHECKING:
    from dolfinx_qvi._problems.problem import Problem


@dataclass
class Notes:
    """What a problem keeps from its users. A model sets all but the first and the last three.

    Attributes:
        compiler: With the user's options.
        interpolants: The functions that stand in the forms for expressions.
        sampled: The functions that were interpolated from NumPy callables, with those.
        frozen_u: A function in F that H holds at its argument, as it does the state.
        data: The expressions that the forms were made of, by the names that the user knows.
        check: Raises unless the problem's present data suit the model.
        solved_to: The residual that the last solve reached, for a gradient.
        whence: As for a :class:`Site`. The next solver takes it.
        histories: Those of the contacts, once they are asked for.
    """

    compiler: Compiler
    interpolants: list[Interpolant] = field(default_factory=list)
    sampled: dict[fem.Function, Field] = field(default_factory=dict)
    frozen_u: fem.Function | None = None
    data: dict[str, object] = field(default_factory=dict)
    check: Callable[[Any], None] = lambda problem: None
    solved_to: float = 0.0
    whence: Array | None = None
    histories: dict[Contact, History] = field(default_factory=dict)


class Statement:
    """A view of a problem as it is now. Its attributes may have been reassigned."""

    def __init__(self, problem: "Problem") -> None:
        self._problem, self.notes = problem, problem._notes  # noqa: SLF001

    @property
    def unknowns(self) -> list[fem.Function]:
        """That is u, and then any state."""
        u, state = self._problem.u, self._problem.state
        return [u] if state is None else [u, state.T]

    @property
    def bcs(self) -> tuple[fem.DirichletBC, ...]:
        """Those of all unknowns."""
        state = self._problem.state
        return self._problem.bcs + (() if state is None else state.bcs)

    @property
    def contacts(self) -> list[Contact]:
        """However they were given."""
        return checks.as_contacts(self._problem.contact)

    def constraints(self) -> dict[str, Constraint]:
        """The contacts and then the other constraints, by their names for messages."""
        named: dict[str, Constraint] = {}
        for keyword, given in (
            ("contact", self.contacts),
            ("constraints", self._problem.constraints),
        ):
            for i, own in enumerate(given):
                which = f" {keyword}[{i}]" if len(given) > 1 else ""
                name = f"the {type(own).__name__}{which}"
                named[name] = own
                if isinstance(own, Contact) and has_friction(own):
                    named[name] = Rubbing(own, self._history(own))
        return named

    def histories(self) -> list[History]:
        """What its contacts keep of the step before."""
        kept = (own for own in self.contacts if has_friction(own) or own.previous is not None)
        return [*map(self._history, kept)]

    def _history(self, contact: Contact) -> History:
        known, u = self.notes.histories, self._problem.u
        if contact not in known or known[contact].u is not u:
            known[contact] = History(contact, u, self.notes.compiler)
        return known[contact]

    def leaves(self) -> list[Any]:
        """Each form, expression, number and map in it, and those that a model interpolates."""
        holders = [*self.expressions().values()]
        holders += [own.source.expression for own in self.notes.interpolants]
        return [leaf for own in holders for leaf in (own if isinstance(own, list) else [own])]

    def positions(self) -> fem.Function | None:
        """The function x + u in the space of u, if a contact has walls that no node may pass."""
        u = self._problem.u
        if (
            not any(map(has_walls, self.contacts))
            or (body := displacement(u.function_space)) is None
        ):
            return None
        axes = [Nodes(u, part) for part in body.parts]
        x = np.sum([nodes.spread(nodes.coordinate(i)) for i, nodes in enumerate(axes)], axis=0)
        return function_like(u, owned(u) + x, "positions")

    def expressions(self) -> dict[str, object]:
        """Everything that can hold data, by name."""
        problem = self._problem
        named = {"F": problem.F, "the lower bound": problem.lower, "the upper bound": problem.upper}
        named |= {name: stated(own).data(problem.u) for name, own in self.constraints().items()}
        if (state := problem.state) is not None:
            named |= {
                "G": state.G,
                "the state's lower bound": state.lower,
                "the state's upper bound": state.upper,
            }
        return self.notes.data | {name: leaves(value) for name, value in named.items()}

    def snapshot(self) -> dict[str, object]:
        """The attributes that a solver is built from, by name."""
        names = "state", "F", "u", "bcs", "lower", "upper", "contact", "constraints", "body"
        given = {name: getattr(self._problem, name) for name in (*names, "damping")}
        for name in ("G", "T", "bcs", "lower", "upper"):
            given[f"state.{name}"] = getattr(self._problem.state, name, None)
        return {name: checks.snapshot(value) for name, value in given.items()}

    def nodal(self, name: str, value: Field) -> Array:
        """The finite nodal values of a number, UFL expression or NumPy callable of x."""
        u, mesh = self._problem.u, self._problem.mesh
        if symbolic.is_ufl(value) or not callable(value):
            check_scalar(name, value, mesh, u.ufl_shape)
        values = np.array(nodal_values(value, u, self.notes.compiler, name))
        self._refuse(~np.isfinite(values), f"{name} contains NaN or infinity")
        return values

    def refresh(self) -> None:
        """Take in data that have changed, and refuse NaN, which ``max_value`` would hide."""
        for interpolant in self.notes.interpolants:
            self._check_data(interpolant.function.name, interpolant.source.expression)
            interpolant.refresh()
        for name, expression in self.expressions().items():
            self._check_data(name, expression)
        for history in self.histories():
            history.refresh()
        for bc in self.bcs:
            message = "the Dirichlet boundary values contain NaN or infinity"
            self._refuse(~np.isfinite(boundary_values_of(bc)), message)
        self.notes.check(self._problem)

    def check_guess(self) -> None:
        """Raise unless the unknowns are finite."""
        for name, f in zip(("u", "the state"), self.unknowns, strict=False):
            message = f"the initial guess for {name} contains NaN or infinity"
            self._refuse(~np.isfinite(f.x.array), message)

    def _check_data(self, name: str, expression: object) -> None:
        for datum in symbolic.data_of(expression):
            if any(datum is f for f in (self.notes.frozen_u, *self.unknowns)):
                continue
            if is_function := isinstance(datum, fem.Function):
                datum.x.scatter_forward()
            what = f"the Function '{datum.name}'" if is_function else "a Constant"
            self._refuse(np.isnan(values_of(datum)), f"{what} in {name} contains NaN")

    def _refuse(self, flags: Array, message: str) -> None:
        if count(self._problem.mesh.comm, flags):
            raise UndefinedError(message)
