"""What a solve returns."""

from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._fixed_point.loop import Outcome
from dolfinx_qvi._fixed_point.monitor import Record
from dolfinx_qvi._fixed_point.verdict import Certificate
from dolfinx_qvi._runtime.work import Work
from dolfinx_qvi._solver.qvi_map import QVIMap


@dataclass(frozen=True)
class Result:
    """The last good iterate of a solve, and how it was reached.

    Attributes:
        u: The problem's own ``u``, which the next solve overwrites.
        state: Likewise the problem's own state, or ``None``.
        lower: The lower bound at the nodes for this u, or ``None``.
        upper: Likewise the upper bound.
        multiplier: The contact pressure λ, with F(u; v) + ∫λv = 0 under nodal quadrature. It is
            positive on the upper bound, negative on the lower, and zero elsewhere.
        active: 1 at the nodes in contact, and 0 at the others and at Dirichlet nodes.
        converged: Whether u solves the problem.
        reason: "tolerance" or "round-off" if it does. Otherwise "max_it", "stalled", "singular",
            "not_finite", "infeasible", "inner_solver", "refused" or "interrupted".
        iterations: The number of updates of u.
        residual_norm: ‖u − H(u)‖ in H¹.
        history: One record for the start and one for each update.
        in_ball: Whether u lies in the ball, or ``None`` without one. If not, u solves the
            localised equation, and need not solve the QVI.
        work: Counts and times.
        spectral_radius: From :func:`find_solutions`, an estimate of that of H's derivative.
        certificate: The judge's. It has passed if, and only if, the solve has converged.
    """

    u: fem.Function = field(repr=False)
    state: fem.Function | None = field(repr=False)
    lower: fem.Function | None = field(repr=False)
    upper: fem.Function | None = field(repr=False)
    multiplier: fem.Function = field(repr=False)
    active: fem.Function = field(repr=False)
    converged: bool
    reason: str
    iterations: int
    residual_norm: float
    history: list[Record] = field(repr=False)
    in_ball: bool | None
    work: Work = field(repr=False)
    spectral_radius: float | None = field(default=None, repr=False)
    certificate: Certificate | None = field(default=None, repr=False)

    @property
    def attracting(self) -> bool | None:
        """From :func:`find_solutions`: whether fixed-point iteration converges from nearby."""
        return None if self.spectral_radius is None else self.spectral_radius < 1


def with_own_fields(result: Result) -> Result:
    """A result that the next solve will not overwrite."""
    u, state = (f and function_like(f, owned(f), f.name) for f in (result.u, result.state))
    return replace(result, u=u, state=state)


def result_of(
    H: QVIMap, outcome: Outcome, certificate: Certificate, in_ball: bool | None
) -> Result:
    """The result for the iterate that the problem holds."""
    problem, equation, u = H.problem, H.obstacle.equation, H.problem.u
    active = pressure = np.zeros(len(owned(u)))
    bounds = {}
    if outcome.point is not None:
        solution = outcome.point.data.obstacle
        bounds = {name: getattr(solution.box, name) for name in H.obstacle.bounds.names}
        side = solution.side
        if H.obstacle.penalty(solution.box):
            side = solution.box.side(solution.x) * ~equation.fixed
        active = side != 0
        pressure = side * np.maximum(-side * solution.residual, 0) / equation.mass
    problem._solved_to = outcome.residual_norm if outcome.converged else 0.0
    return Result(
        u=u,
        state=problem.state and problem.state.T,
        lower=function_like(u, bounds["lower"], "lower") if "lower" in bounds else None,
        upper=function_like(u, bounds["upper"], "upper") if "upper" in bounds else None,
        multiplier=function_like(u, pressure, "multiplier"),
        active=function_like(u, active, "active"),
        converged=outcome.converged,
        reason=outcome.reason,
        iterations=outcome.iterations,
        residual_norm=outcome.residual_norm,
        history=outcome.history,
        in_ball=in_ball,
        work=H.context.meter.work,
        certificate=certificate,
    )
