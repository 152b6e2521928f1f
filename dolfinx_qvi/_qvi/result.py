"""What a solve returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from dolfinx import fem
from dolfinx.mesh import MeshTags

from dolfinx_qvi._constraints.contact import has_friction
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._outer.loop import Outcome
from dolfinx_qvi._outer.monitor import Level, Record
from dolfinx_qvi._outer.verdict import Certificate
from dolfinx_qvi._qvi.origin import note_origin
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.readings import ContactResult
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.work import Work


@dataclass(frozen=True)
class Result:
    """The last good iterate of a solve, and how it was reached.

    Attributes:
        u: The problem's own ``u``, which the next solve overwrites.
        state: Likewise the problem's own state, or ``None``.
        lower: The lower bound at the nodes for this u, in its space, or ``None``.
        upper: Likewise the upper bound.
        multiplier: The contact pressure, whose integral is the total force of contact. It is
            positive on the upper bound and negative on the lower. The integral is over the
            entities of any :class:`On`. With a :class:`Contact` it is the scalar pressure on those
            facets alone, and with several the sum of theirs.
        active: 1 at the nodes in contact, and 0 at the others and at Dirichlet nodes. It has the
            space of the multiplier. Without a :class:`Contact`, it also shows what ``constraints``
            hold back.
        converged: Whether u solves the problem.
        reason: "tolerance" or "round-off" if it does. Otherwise "max_it", "stalled", "singular",
            "not_finite", "infeasible", "inner_solver", "refused", "burst", "interrupted" or
            "max_seconds".
            An adaptive solve adds "max_dofs", "memory", "accuracy" and "no_estimate", and a run in
            steps "limit_point", "accuracy" and "max_steps".
        iterations: The number of updates of u.
        residual_norm: ‖u − H(u)‖ in H¹.
        history: One record for the start and one for each update.
        in_ball: Whether u lies in the ball, or ``None`` without one. If not, u solves the
            localised equation, and need not solve the QVI.
        work: Counts and times.
        spectral_radius: From :func:`find_solutions`, an estimate of that of H's derivative.
        certificate: The judge's. It has passed if, and only if, the solve has converged.
        discretization_error: From :func:`solve_adaptive`, as are the next four: the estimate of
            the H¹ error of u.
        error_shares: Its share in each cell, as :func:`discretization_error` gives it.
        levels: One for each mesh, up to this one.
        cell_tags: Those of this mesh.
        facet_tags: Likewise.
        contacts: A :class:`ContactResult` for each :class:`Contact`.
        multipliers: For each of the problem's ``constraints``, the density q of its force, in the
            shape of its field. With them, F(u; v) + Σ ∫ q·v vanishes where no bound acts.
        parameter: From :func:`evolve` and :func:`follow`, the value of the time or the parameter.
            Their results have their own copies of u and the state.
        stable: From :func:`follow` and :func:`find_solutions`, whether small disturbances decay.
        fold: Whether the branch of solutions turns back here.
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
    discretization_error: float | None = field(default=None, repr=False)
    error_shares: fem.Function | None = field(default=None, repr=False)
    levels: list[Level] = field(default_factory=list, repr=False)
    cell_tags: MeshTags | None = field(default=None, repr=False)
    facet_tags: MeshTags | None = field(default=None, repr=False)
    _compiler: Compiler = field(default_factory=Compiler, repr=False, compare=False)
    contacts: list[ContactResult] = field(default_factory=list, repr=False)
    multipliers: list[fem.Function] = field(default_factory=list, repr=False)
    _is_body: bool = field(default=False, repr=False, compare=False)
    _reactions: dict[fem.DirichletBC, Array | None] | None = field(
        default=None, repr=False, compare=False
    )
    parameter: float | None = field(default=None, repr=False)
    stable: bool | None = field(default=None, repr=False)
    fold: bool = field(default=False, repr=False)
    _moment: "Moment | None" = field(default=None, repr=False, compare=False)
    _rough: tuple[int, ...] = field(default=(), repr=False, compare=False)

    def reaction(self, bc: fem.DirichletBC) -> Array:
        """The total force that a Dirichlet condition of the problem puts on the body.

        It is the sum of the residual over the condition's nodes, less the share of any contact,
        and the same on all ranks. It has the shape of the field that the condition holds. A
        coefficient that several conditions set counts for the last of them.
        """
        if self._reactions is None:
            raise ValueError("this Result holds no solution of the equation, and so no forces")
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bc must be a DirichletBC, not {type(bc).__name__}")
        if bc not in self._reactions:
            raise ValueError("bc is not one of the Dirichlet conditions of this result's problem")
        if (force := self._reactions[bc]) is None:
            raise ValueError("only a condition on a Lagrange field has a total force")
        return force.copy()

    @property
    def attracting(self) -> bool | None:
        """From :func:`find_solutions`: whether it is stable, and H draws what is near to it."""
        if self.spectral_radius is None:
            return None
        return self.spectral_radius < 1 and self.stable is not False


def require_result(result: object) -> None:
    """Raise unless it is one."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")


class Moment(NamedTuple):
    """A result's place in its run: its time in a series, and whether the times fall.

    The result that only tells of an early end has no time, since it repeats the last step.
    """

    time: float | None
    falls: bool = False


class Background(NamedTuple):
    """What the outputs need to know of a result's problem.

    Attributes:
        compiler: The problem's.
        is_body: Whether u holds a displacement.
        reactions: For each Dirichlet condition its force, if it has one. Those of u come first.
        moment: That of a step of a run.
        rough: The numbers of the contacts that have friction.
    """

    compiler: Compiler
    is_body: bool
    reactions: dict[fem.DirichletBC, Array | None]
    moment: Moment | None
    rough: tuple[int, ...]


def background_of(result: Result) -> Background:
    """The background of a result."""
    of_the_problem = result._compiler, result._is_body, result._reactions or {}  # noqa: SLF001
    return Background(*of_the_problem, result._moment, result._rough)  # noqa: SLF001


def with_own_fields(result: Result) -> Result:
    """A result that the next solve will not overwrite."""
    u, state = (f and function_like(f, owned(f), f.name) for f in (result.u, result.state))
    note_origin(result.u, u=u, state=state)
    return replace(result, u=u, state=state)


def as_a_step(result: Result, parameter: float, moment: Moment) -> Result:
    """The same result, as one of a run."""
    return replace(result, parameter=parameter, _moment=moment)


def with_the_run_of(result: Result, earlier: Result) -> Result:
    """A result that tells how an earlier one, for a like problem on its mesh, was reached."""
    run = "converged", "reason", "iterations", "residual_norm", "history", "certificate"
    estimate = "discretization_error", "error_shares", "levels", "cell_tags", "facet_tags"
    return replace(result, **{name: getattr(earlier, name) for name in run + estimate})


def functions_of(fields: dict[str, Any]) -> dict[str, fem.Function | None]:
    """The functions among these attributes of a result, by the way in which a user reaches them."""
    named = {name: f for name, f in fields.items() if not isinstance(f, list)}
    named |= {f"multipliers[{i}]": f for i, f in enumerate(fields["multipliers"])}
    for i, contact in enumerate(fields["contacts"]):
        for name in ("pressure", "active", "sticking", "shear"):
            named[f"contacts[{i}].{name}"] = getattr(contact, name)
    return named


def result_of(
    H: QVIMap, outcome: Outcome, certificate: Certificate, in_ball: bool | None
) -> Result:
    """The result for the iterate that the problem holds."""
    problem = H.problem
    fields = H.readings.fields(outcome.point.data.obstacle if outcome.point else None)
    note_origin(problem.u, **functions_of(fields))
    H.notes.solved_to = outcome.residual_norm if outcome.converged else 0.0
    return Result(
        u=problem.u,
        state=problem.state and problem.state.T,
        **fields,
        converged=outcome.converged,
        reason=outcome.reason,
        iterations=outcome.iterations,
        residual_norm=outcome.residual_norm,
        history=outcome.history,
        in_ball=in_ball,
        work=H.context.meter.work,
        certificate=certificate,
        _compiler=H.notes.compiler,
        _is_body=H.obstacle.equation.body is not None,
        _reactions=H.reactions(outcome.point.data) if outcome.point else None,
        _rough=tuple(i for i, own in enumerate(H.statement.contacts) if has_friction(own)),
    )
