"""What a solve returns."""

from dataclasses import dataclass, field, replace

from dolfinx import fem

from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._fixed_point.loop import Record
from dolfinx_qvi._runtime.work import Work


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
            "not_finite", "infeasible", "inner_solver" or "interrupted".
        iterations: The number of updates of u.
        residual_norm: ‖u − H(u)‖ in H¹.
        history: One record for the start and one for each update.
        in_ball: Whether u lies in the ball, or ``None`` without one. If not, u solves the
            localised equation, and need not solve the QVI.
        work: Counts and times.
        spectral_radius: From :func:`find_solutions`, an estimate of that of H's derivative.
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

    @property
    def attracting(self) -> bool | None:
        """From :func:`find_solutions`: whether fixed-point iteration converges from nearby."""
        return None if self.spectral_radius is None else self.spectral_radius < 1

    def _with_own_fields(self) -> "Result":
        u, state = (f and function_like(f, owned(f), f.name) for f in (self.u, self.state))
        return replace(self, u=u, state=state)
