"""A QVI as UFL forms."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._constraints.clauses import Bound, leaves
from dolfinx_qvi._constraints.contact import Contact
from dolfinx_qvi._constraints.expressions import check_domain
from dolfinx_qvi._constraints.imposed import Constraint, stated
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._inner.damping import Damping
from dolfinx_qvi._problems import checks
from dolfinx_qvi._problems.statement import Notes, Statement
from dolfinx_qvi._runtime import signals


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
        _check_state(self)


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
        contact: A :class:`Contact` of the displacement, or a list of them.
        constraints: Further ones, each a :class:`NormBound` or a :class:`Simplex`.
        body: Whether u holds the displacement of a body. Multigrid, the start of a nonlinear solve
            and the pictures then treat it as one. By default that follows from F and any contact.
        damping: A :class:`Damping`, for a body that must be led along its path, as one that starts
            without stiffness or snaps through.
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
        contact: Contact | Sequence[Contact] | None = None,
        constraints: Iterable[Constraint] = (),
        body: bool | None = None,
        damping: Damping | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.F, self.u, self.lower, self.upper, self.state = F, u, lower, upper, state
        self.contact, self.constraints = contact, checks.as_constraints(constraints)
        self.bcs, self.body, self.damping = checks.as_conditions(bcs), body, damping
        self.mesh: Mesh
        self._notes = Notes(Compiler(form_compiler_options, jit_options))
        check_problem(self)


def check_problem(problem: Problem) -> None:
    """Raise unless the attributes, which may have been reassigned, make a problem."""
    u, state = problem.u, problem.state
    checks.check_unknown("u", u)
    checks.check_form("F", problem.F, u)
    problem.mesh = u.function_space.mesh
    for name, bound in (("lower", problem.lower), ("upper", problem.upper)):
        checks.check_bound(f"the {name} bound", bound, u)
    if state is not None:
        if not isinstance(state, State):
            raise TypeError(f"state must be a State, not {type(state).__name__}")
        _check_state(state)
        if state.T is u:
            raise ValueError("the state must be another Function than u")
        check_domain("the state", state.T, problem.mesh)
    checks.check_body(problem.body, u)
    problem.constraints, statement = checks.as_constraints(problem.constraints), Statement(problem)
    for constraint in statement.constraints().values():
        stated(constraint).check(statement.unknowns)
    checks.check_damping(problem.damping, u, statement.contacts)
    problem.bcs = checks.as_conditions(problem.bcs)
    checks.check_conditions(problem.bcs, u)


def _check_state(state: State) -> None:
    T = state.T
    checks.check_unknown("the state", T)
    checks.check_form("G", state.G, T)
    for name, bound in (("lower", state.lower), ("upper", state.upper)):
        checks.check_bound(f"the state's {name} bound", bound, T)
        if symbolic.contains(leaves(bound), T):
            raise ValueError(f"the state's {name} bound may depend on u, but not on the state")
    state.bcs = checks.as_conditions(state.bcs)
    checks.check_conditions(state.bcs, T)
