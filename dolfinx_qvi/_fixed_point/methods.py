"""The methods. Each yields its iterates, and the loop decides when to stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from dolfinx_qvi._errors import StepFailure, require_choice, require_count, require_number
from dolfinx_qvi._fixed_point.protocol import Point
from dolfinx_qvi._fixed_point.run import Forcing, Run, Sequence, Step, check_forcing, check_sequence
from dolfinx_qvi._runtime.parallel import Array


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
        elif step.point.residual_norm <= (1 - 1e-4 * t) * point.residual_norm:
            return step
    raise StepFailure("stalled", f"no part of the Newton step lowers the residual{hindrance}")


def _best(run: Run, *steps: Step | None) -> Step:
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
            yield (step := _best(run, newton, banach))
            point = step.point


@dataclass(frozen=True, kw_only=True)
class Armijo(Newton):
    """Algorithm 1 with backtracking on the residual norm."""

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        while True:
            yield (step := armijo_step(run, point, self.forcing, halvings=30))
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


@dataclass(frozen=True, kw_only=True)
class Watchdog(Method):
    """Full Newton steps, which may raise the residual for a while. This is ``"auto"``.

    When they fail, the method returns to the best iterate and takes a fixed-point or damped
    step. For a contraction that step lowers the best residual, so convergence is global.

    Attributes:
        patience: Newton steps in a row that may go by without a clearly better residual.
    """

    accuracy: Sequence = 1e-2
    patience: int = 8
    _least_forcing: float = field(default=0.0, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("patience", self.patience, 1)

    def _newton_step(self, run: Run, point: Point, previous: float) -> Step:
        """Far out, a step after one that gained little is not worth solving for accurately."""
        rough = point.residual_norm > max(0.01 * point.size, 0.05 * previous)
        rho = 0.03 if rough else max(run.forcing_term("adaptive", point), self._least_forcing)
        z = run.correction(point, rho, verify=False)
        return Step(run.evaluate(point.x + z, point, roughly=rough), "newton", rho)

    def _steps(self, run: Run, point: Point) -> Iterator[Step]:
        best, patience, escapes = point, self.patience, 0
        while True:
            mark, waited, previous = best.residual_norm, 0, math.inf
            while waited < patience and (step := run.attempt(self._newton_step, point, previous)):
                yield step
                point, waited, previous = step.point, waited + 1, point.residual_norm
                best = min(best, point, key=lambda p: p.residual_norm)
                if point.residual_norm < 0.9 * mark:
                    mark, waited = point.residual_norm, 0
            patience = max(1, patience // 2)

            step = run.attempt(fixed_point_step, best)
            if not step or step.point.residual_norm > 0.5 * best.residual_norm:
                step = _best(run, step, run.attempt(armijo_step, best, "adaptive", 10))
            yield step
            if step.point.residual_norm > 0.999 * best.residual_norm:
                # A local minimum of the residual. Fixed-point iteration can climb out of it.
                if (escapes := escapes + 1) > 3:
                    raise StepFailure("stalled", "no step lowers the residual any more")
                for _ in range(4 * escapes):
                    yield (step := fixed_point_step(run, step.point))
                patience = self.patience
            best = point = step.point


METHODS: dict[str, type[Watchdog | Newton | FixedPoint]] = {
    "auto": Watchdog,
    "newton": Newton,
    "globalized": Globalized,
    "armijo": Armijo,
    "fixed_point": FixedPoint,
}


def as_method(method: str | Method) -> Method:
    """The settings object for a name."""
    if isinstance(method, Method):
        return method
    require_choice("method", method, METHODS)
    return METHODS[method]()
