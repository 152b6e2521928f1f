"""The paper's methods. Each yields its iterates, and the loop decides when to stop."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from dolfinx_qvi._errors import StepFailure, require_number
from dolfinx_qvi._outer.protocol import Point
from dolfinx_qvi._outer.run import Forcing, Run, Sequence, Step, check_forcing, check_sequence
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import DECREASE

_HALVINGS = 30  # A billionth of a step is lost in the error of evaluating H.


def fixed_point_step(run: Run, point: Point) -> Step:
    """The step to H(x)."""
    return Step(run.evaluate(point.image, point), "fixed_point")


def newton_step(run: Run, point: Point, forcing: Forcing, verify: bool = True) -> Step:
    """The full Newton step."""
    rho = run.forcing_term(forcing, point)
    z = run.correction(point, rho, verify=verify)
    return Step(run.evaluate(point.x + z, point), "newton", rho)


def armijo_step(run: Run, point: Point, forcing: Forcing, halvings: int) -> Step:
    """The longest of the Newton step and its halves that lowers the residual norm enough."""

    def trial(run: Run, z: Array, t: float) -> Step:
        return Step(run.evaluate(point.x + t * z, point), "newton" if t == 1 else "damped", rho)

    rho = run.forcing_term(forcing, point)
    z = run.correction(point, rho)
    hindrance = ""
    for t in (0.5**k for k in range(halvings + 1)):
        step = run.attempt(trial, z, t)
        if step is None:
            hindrance = f", and a trial failed because {run.rejection}"
        elif step.point.residual_norm <= (1 - DECREASE * t) * point.residual_norm:
            return step
    raise StepFailure("stalled", f"no part of the Newton step lowers the residual{hindrance}")


def best_of(run: Run, *steps: Step | None) -> Step:
    """The first of the steps with the smallest residual."""
    taken = [step for step in steps if step]
    if not taken and run.rejection:
        raise run.rejection
    return min(taken, key=lambda step: step.point.residual_norm)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """Settings of an outer method.

    Attributes:
        accuracy: The paper's τ: the error allowed in H(x_i), relative to ‖x_i − H(x_i)‖. A
            number, or a function of i. Inner solvers meet it by their own error estimates.
    """

    accuracy: Sequence = 1e-4

    def __post_init__(self) -> None:
        check_sequence("accuracy", self.accuracy)

    @abstractmethod
    def _steps(self, run: Run, point: Point) -> Iterator[Step]: ...


def steps_of(method: Method, run: Run, point: Point) -> Iterator[Step]:
    """Those that it proposes from this point. Its users see only its settings."""
    return method._steps(run, point)  # noqa: SLF001


@dataclass(frozen=True, kw_only=True)
class FixedPoint(Method):
    """The iteration x ← H(x). It converges linearly for a contraction."""

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        while True:
            yield (step := fixed_point_step(run, point))
            point = step.point


@dataclass(frozen=True, kw_only=True)
class Newton(Method):
    """Algorithm 1: the inexact semismooth Newton method, with full steps.

    Attributes:
        forcing: The sequence ρ in ‖R + G_R z‖ ≤ ρ_i‖R‖. A number, a function of i,
            ``"step"`` for ‖x_i − x_{i−1}‖, ``"safeguarded"`` for the smaller of that and
            0.1·2⁻ⁱ, or ``"adaptive"``, which follows the relative residual and has no units.
    """

    forcing: Forcing = "adaptive"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_forcing(self.forcing)

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        while True:
            yield (step := newton_step(run, point, self.forcing))
            point = step.point


@dataclass(frozen=True, kw_only=True)
class Globalized(Newton):
    """Algorithm 2: the Newton step or the fixed-point step, whichever leaves less residual."""

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        while True:
            newton = run.attempt(newton_step, point, self.forcing)
            banach = run.attempt(fixed_point_step, point)
            yield (step := best_of(run, newton, banach))
            point = step.point


@dataclass(frozen=True, kw_only=True)
class Armijo(Newton):
    """Algorithm 1 with backtracking on the residual norm."""

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        while True:
            yield (step := armijo_step(run, point, self.forcing, _HALVINGS))
            point = step.point


@dataclass(frozen=True, kw_only=True)
class MoreauYosida(Newton):
    """Newton's method on the QVI with its bounds replaced by a smoothed penalty.

    The answer depends on ``rho`` and violates the bounds by O(``rho``).

    Attributes:
        rho: The width of the Huber function, and the inverse of the penalty's weight.
    """

    rho: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("rho", self.rho, positive=True)
