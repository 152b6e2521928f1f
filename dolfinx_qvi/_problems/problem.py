"""A QVI as UFL forms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import Bound, Contact, leaves
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import boundary_values_of, values_of
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.nodal import nodal_values
from dolfinx_qvi._fem.types import Field
from dolfinx_qvi._problems import checks
from dolfinx_qvi._problems.interpolant import Interpolant
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._runtime.parallel import Array, count


class State:
    """The field T that solves G(T, u; w) = 0 for all w or, with bounds, that inequality.

    Args:
        G: A residual form, which may contain the ``u`` of the problem.
        T: The state, in any space. It holds the initial guess and is updated in place.
        bcs: Its Dirichlet conditions.
        lower: As for :class:`Problem`, in terms of x and u.
        upper: Likewise.
    """

    @signals.held()
    def __init__(
        self,
        G: ufl.Form,
        T: fem.Function,
        *,
        bcs: Iterable[fem.DirichletBC] | None = (),
        lower: Bound = None,
        upper: Bound = None,
    ) -> None:
        self.G, self.T, self.lower, self.upper = G, T, lower, upper
        self.bcs = checks.as_conditions(bcs)
        self._check()

    def _check(self) -> None:
        T = self.T
        checks.check_unknown("the state", T)
        checks.check_form("G", self.G, T)
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            checks.check_bound(f"the state's {name} bound", bound, T)
            if symbolic.contains(leaves(bound), T):
                raise ValueError(f"the state's {name} bound may depend on u, but not on the state")
        self.bcs = checks.as_conditions(self.bcs)
        checks.check_conditions(self.bcs, T)


class Problem:
    """Find u within its bounds such that F(u; v − u) ≥ 0 for all v within them.

    The solver sees this as u = H(u), where H(u) solves the inequality with the bounds and the
    state held at their values for u.

    Args:
        F: A residual form, which may contain the state.
        u: The unknown, in any space. It holds the initial guess and is updated in place.
        bcs: Its Dirichlet conditions.
        lower: A number, ``Constant``, ``Function``, pointwise UFL expression of x, u and the
            state, or :class:`ObstacleMap`. It is imposed at the nodes, and may be infinite. If u
            has parts, it is one such scalar for all, something of u's shape, or a list with an
            entry for each ``V.sub(i)``, in which ``None`` leaves a part free. :class:`On` limits
            where it holds. A bounded part is Lagrange of degree 1 or 2, or DG0.
        upper: Likewise.
        state: A field that depends on u.
        contact: A bound on the displacement along a direction, on some boundary facets.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
    """

    @signals.held()
    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        bcs: Iterable[fem.DirichletBC] | None = (),
        lower: Bound = None,
        upper: Bound = None,
        state: State | None = None,
        contact: Contact | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.F, self.u, self.lower, self.upper, self.state = F, u, lower, upper, state
        self.contact = contact
        self.bcs = checks.as_conditions(bcs)
        self._check()
        self._compiler = Compiler(form_compiler_options, jit_options)
        self._interpolants: list[Interpolant] = []
        # Functions that a model has interpolated from NumPy callables, with those.
        self._sampled: dict[fem.Function, Field] = {}
        # A function in F that H holds at its argument, as it does the state.
        self._frozen_u: fem.Function | None = None
        self._solved_to = 0.0  # The tolerance that the last solve reached, for `gradient`.

    def _check(self) -> None:
        """Raise unless the attributes, which may have been reassigned, make a problem."""
        u, state = self.u, self.state
        checks.check_unknown("u", u)
        checks.check_form("F", self.F, u)
        self.mesh = u.function_space.mesh
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            checks.check_bound(f"the {name} bound", bound, u)
        if state is not None:
            if not isinstance(state, State):
                raise TypeError(f"state must be a State, not {type(state).__name__}")
            state._check()
            if state.T is u:
                raise ValueError("the state must be another Function than u")
            checks.check_domain("the state", state.T, self.mesh)
        if self.contact is not None:
            checks.check_contact(self.contact, self._unknowns())
        self.bcs = checks.as_conditions(self.bcs)
        checks.check_conditions(self.bcs, u)

    def _parts(self) -> dict[str, object]:
        """The attributes that a solver is built from, by name."""
        names = "state", "F", "u", "bcs", "lower", "upper", "contact"
        parts = {name: getattr(self, name) for name in names}
        for name in ("G", "T", "bcs", "lower", "upper"):
            parts[f"state.{name}"] = getattr(self.state, name, None)
        return {name: checks.snapshot(part) for name, part in parts.items()}

    def _unknowns(self) -> list[fem.Function]:
        return [self.u] if self.state is None else [self.u, self.state.T]

    def _nodal(self, name: str, value: Field) -> Array:
        """The finite nodal values of a number, UFL expression or NumPy callable of x."""
        if symbolic.is_ufl(value) or not callable(value):
            checks.check_scalar(name, value, self.mesh, self.u.ufl_shape)
        values = np.array(nodal_values(value, self.u, self._compiler, name))
        if count(self.mesh.comm, ~np.isfinite(values)):
            raise ValueError(f"{name} contains NaN or infinity")
        return values

    def _expressions(self) -> dict[str, object]:
        """Everything that can hold data, by name."""
        named = {"F": self.F, "the lower bound": self.lower, "the upper bound": self.upper}
        named["the Contact"] = self.contact
        if (state := self.state) is not None:
            named |= {
                "G": state.G,
                "the state's lower bound": state.lower,
                "the state's upper bound": state.upper,
            }
        return {name: leaves(value) for name, value in named.items()}

    def _all_bcs(self) -> tuple[fem.DirichletBC, ...]:
        return self.bcs + (() if self.state is None else self.state.bcs)

    def _refresh(self) -> None:
        """Take in data that have changed, and refuse NaN, which ``max_value`` would hide."""
        comm = self.mesh.comm
        for interpolant in self._interpolants:
            self._check_data(interpolant.function.name, interpolant.source.expression)
            interpolant.refresh()
        for name, expression in self._expressions().items():
            self._check_data(name, expression)
        for bc in self._all_bcs():
            if count(comm, ~np.isfinite(boundary_values_of(bc))):
                raise ValueError("the Dirichlet boundary values contain NaN or infinity")

    def _check_guess(self) -> None:
        for f in self._unknowns():
            if count(self.mesh.comm, ~np.isfinite(f.x.array)):
                which = "u" if f is self.u else "the state"
                raise ValueError(f"the initial guess for {which} contains NaN or infinity")

    def _check_data(self, name: str, expression: object) -> None:
        for datum in symbolic.data_of(expression):
            if any(datum is f for f in (self._frozen_u, *self._unknowns())):
                continue
            if is_function := isinstance(datum, fem.Function):
                datum.x.scatter_forward()
            if count(self.mesh.comm, np.isnan(values_of(datum))):
                what = f"the Function '{datum.name}'" if is_function else "a Constant"
                raise ValueError(f"{what} in {name} contains NaN")
