"""Derivatives of functionals of the solution, by one adjoint solve."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.expressions import check_domain
from dolfinx_qvi._constraints.law import Solution
from dolfinx_qvi._constraints.sources import Pointwise, Source
from dolfinx_qvi._errors import ConvergenceError, StepFailure
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import boundary_values_of, values_of
from dolfinx_qvi._fem.measures import check_tags
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._inner.solution_map import SolutionMap
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.verdict import Stopping, allowed_defect
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._qvi.judge import certify
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._runtime.parallel import Array, count, reduced
from dolfinx_qvi._runtime.precision import TWO_DIGITS
from dolfinx_qvi._studies.lagrangian import Gradient, Lagrangian
from dolfinx_qvi._studies.objective import objective

# The adjoint is solved as accurately as the problem, within what rounding allows and what makes
# a gradient worth the name.
_FINEST, _LOOSEST = 1e-12, 1e-6
_SOLVED = 1e-9  # The relative residual of a solution that came from elsewhere.
_MARGIN = 10  # The residual is measured anew, and may come out this much larger.
_BLIND = 1e-5  # A slope of J this small beside its others is the adjoint solve's error.
_BIACTIVE = 1e-10  # A gap or a force this small beside the solution is below the solve's error.


@signals.held()
@deadline.bounded
def gradient(
    problem: Problem,
    J: ufl.Form,
    control: fem.Constant | fem.Function | Sequence[fem.Constant | fem.Function],
    *,
    solver: Solver | None = None,
    **options: Any,
) -> Gradient | list[Gradient]:
    """The derivative of a functional by a control, as the present solution follows it.

    Warns if nodes are biactive: the result is then only a generalised derivative.

    Args:
        problem: A solved problem. It is left as it was.
        J: A UFL functional of u, the state and the control. It may hold the ``multiplier``,
            ``lower`` and ``upper`` of the last result, which then follow the control too.
        control: A ``Constant`` or ``Function`` in the forms or bounds, or a list of them.
        solver: The problem's solver, whose matrices and multigrid levels are then reused.
        **options: Without ``solver``, those of a new one.

    Returns:
        For a ``Constant``, a float, or an array of its shape. For a ``Function``, a ``Function``
        that holds the partial derivative by each coefficient. For a list, a list.
    """
    if solver is not None and (options or getattr(solver, "problem", None) is not problem):
        raise ValueError("solver must be a Solver of this problem, and comes without options")
    controls = list(control) if isinstance(control, list | tuple) else [control]
    with ExitStack() as stack:
        solver = solver or stack.enter_context(Solver(problem, **options))
        _check(problem, J, controls)
        H = stack.enter_context(solver.fixed_point_map())
        stack.callback(H.context.meter.take)
        H.statement.check_guess()
        point = _solution(H)
        try:
            lagrangian = objective(H, J, point.data.obstacle, controls)
            _add_adjoints(H, lagrangian, point, min(max(solver.rtol, _FINEST), _LOOSEST))
        except StepFailure as failure:
            raise ConvergenceError(f"The adjoint solve failed: {failure}.") from None
        gradients = [lagrangian.derivative(item) for item in controls]
        maps = (H.obstacle, point.data.obstacle), (H.state, point.data.state)
        biactive = sum(_biactive(inner, solution, controls) for inner, solution in maps if inner)
    if biactive:
        warnings.warn(
            f"{biactive} nodes are biactive: they touch a bound without pressure, are about to "
            "slip, or have a norm bound of zero. The solution may have a kink there, and the "
            "gradient is only a generalised derivative.",
            stacklevel=4,
        )
    return gradients if isinstance(control, list | tuple) else gradients[0]


def _check(problem: Problem, J: ufl.Form, controls: list[Datum]) -> None:
    if not isinstance(J, ufl.Form):
        raise TypeError(f"J must be a UFL form, such as u * ufl.dx, not {type(J).__name__}")
    if J.arguments():
        raise ValueError("J must be a functional, with no test or trial function")
    check_domain("J", J, problem.mesh)
    check_tags("J", J, problem.mesh)
    comm, statement = problem.mesh.comm, Statement(problem)
    for control in controls:
        if not isinstance(control, fem.Constant | fem.Function):
            raise TypeError(f"control must be a Constant or Function, not {type(control).__name__}")
        if any(_overlap(values_of(control), values_of(f), comm) for f in statement.unknowns):
            raise ValueError("the control must be a datum of the problem, not one of its unknowns")
    fed = [
        interpolant.function
        for interpolant in statement.notes.interpolants
        if any(symbolic.contains(interpolant.source.expression, control) for control in controls)
    ]
    for moving in (*controls, *fed, *statement.unknowns):
        if any(_overlap(values_of(moving), boundary_values_of(bc), comm) for bc in statement.bcs):
            raise ValueError(
                "the control is a Dirichlet value, or changes one, for which there is no "
                "gradient. Move it into the forms with a lifting."
            )
    holders = (
        J,
        *statement.expressions().values(),
        *(i.source.expression for i in statement.notes.interpolants),
    )
    for datum in (datum for holder in holders for datum in symbolic.data_of(holder)):
        for moving in (*controls, *statement.unknowns):
            if datum is not moving and _overlap(values_of(datum), values_of(moving), comm):
                raise ValueError(
                    f"the Function '{datum.name}' shares its values with '{moving.name}', which "
                    "UFL cannot see. Use the whole Function, with ufl.split or an index."
                )


def _overlap(a: Array, b: Array, comm: MPI.Comm) -> bool:
    """Whether two data share memory, as ``f.sub(0)`` does with ``f``."""
    return count(comm, np.may_share_memory(a, b)) > 0


def _solution(H: QVIMap) -> Point:
    """The present iterate, if it solves the problem for the present data."""
    remedy = "Call solve first, and again after any change of the data."
    try:
        point = H.evaluate(owned(H.problem.u).copy(), TWO_DIGITS)
    except StepFailure as failure:
        raise ValueError(f"the problem is not solved: {failure}. {remedy}") from None
    residual = H.reported_norm(point.x - point.image, point.residual_norm)
    tolerance = Stopping(_SOLVED, _MARGIN * H.notes.solved_to, 0).tolerance(point, residual)
    if point.residual_norm > tolerance:
        raise ValueError(f"the problem is not solved: its residual is {residual:.2e}. {remedy}")
    H.show(point.x, point.data)
    if not (certificate := certify(H, allowed_defect(point, tolerance))).passed:
        raise ValueError(f"the problem is not solved, and is {certificate}. {remedy}")
    return point


def _add_adjoints(H: QVIMap, lagrangian: Lagrangian, point: Point, rtol: float) -> None:
    """Solve the adjoint system, and weight each form and bound by its effect on J."""
    by_u, *by_states = map(lagrangian.partial, H.unknowns)
    system, by_state = H.linearize(point), by_states[0] if by_states else None
    H.show(point.x, point.data)
    adjoint = system.solve_adjoint(by_u, by_state, rtol)

    def add(name: str, inner: SolutionMap, by_solution: Array) -> Array:
        solution, matrix = getattr(point.data, name), system.derivatives[name].solver.matrix
        by_lift = by_solution - matrix.transposed_times(adjoint[name])
        _require_unique(inner, solution, by_solution, by_lift)
        lagrangian.add_equation(inner, solution, -adjoint[name], by_lift)
        return by_lift

    by_lift = add("obstacle", H.obstacle, adjoint["u"])
    if H.state and by_state is not None:
        derivative = system.derivatives["obstacle"]
        if lift := derivative.lift.get("state"):
            by_state = by_state + lift.transposed()(by_lift)
        if coupling := derivative.coupling.get("state"):
            by_state = by_state - coupling.transposed()(adjoint["obstacle"])
        add("state", H.state, by_state)


def _require_unique(
    inner: SolutionMap, solution: Solution, by_solution: Array, reactions: Array
) -> None:
    """A row that is held only to pick one of many solutions bears J's slope along them."""
    equation = inner.equation
    on_pins = solution.law.free(solution.side, equation.fixed) @ reactions
    on_pins -= inner.linear.free @ reactions
    size = reduced(equation.comm, np.abs(by_solution).sum())
    if count(equation.comm, np.abs(on_pins) > _BLIND * size):
        raise ValueError(
            f"J has no gradient, since it changes with a motion of '{equation.unknown.name}' that "
            "nothing holds. Hold that motion by a Dirichlet condition, or take it out of J."
        )


def _biactive(inner: SolutionMap, solution: Solution, controls: list[Datum]) -> int:
    def moves(source: Source) -> bool:
        own = source.nodal.expression if isinstance(source, Pointwise) else None
        return any(symbolic.contains(own, control) for control in controls)

    equation, x, law = inner.equation, solution.x, solution.law
    margin = law.by_condition(_BIACTIVE * equation.spread(equation.sizes(x)))
    touching = np.logical_or(*law.near(x, margin)) & (law.limits.lower < law.limits.upper)
    stiffness = law.by_condition(np.abs(inner.linear.matrix.diagonal))
    unloaded = np.abs(law.forces(solution.side, solution.residual)) <= margin * stiffness
    # A ball without a radius may grow in any direction.
    shut = inner.constraints.held_by_others(law, solution.side) & law.box.shut
    kinks = touching & unloaded & ~law.by_condition(equation.fixed)
    kinks |= law.kinks(solution.side, x, solution.residual, inner.linear.matrix.stiffness, margin)
    kinks |= law.jumps(solution.side, moves)
    return count(equation.comm, kinks) + count(equation.comm, shut)
