"""The operations that the methods are written in."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dolfinx_qvi._errors import StepFailure, require_choice, require_number
from dolfinx_qvi._fixed_point.protocol import FixedPointMap, Point
from dolfinx_qvi._runtime.parallel import Array, collective

Sequence = float | Callable[[int], float]
Forcing = Sequence | str

_FORCINGS = ("adaptive", "step", "safeguarded")


def check_sequence(name: str, sequence: Sequence) -> None:
    """Raise unless this is a non-negative number or a callable."""
    if not callable(sequence):
        require_number(name, sequence)


def check_forcing(forcing: Forcing) -> None:
    """Raise unless this describes a forcing sequence."""
    if isinstance(forcing, str):
        require_choice("forcing", forcing, _FORCINGS)
    else:
        check_sequence("forcing", forcing)


@dataclass(frozen=True)
class Step:
    """A new iterate, the kind of step that led to it, and the forcing term of a Newton step."""

    point: Point
    kind: str
    forcing: float | None = None


class Run:
    """One run of a method on a map. The loop keeps the attributes up to date.

    Attributes:
        iteration: The index i of the current iterate.
        step_norm: ‖x_i − x_{i−1}‖, or infinity at the start.
        tolerance: The residual norm at which the run ends.
        rejection: Why the last step that :meth:`attempt` tried was rejected.
    """

    def __init__(self, H: FixedPointMap, accuracy: Sequence) -> None:
        self.H = H
        self.iteration = 0
        self.step_norm = math.inf
        self.tolerance = 0.0
        self.rejection: StepFailure | None = None
        self._accuracy = accuracy

    def evaluate(self, x: Array, near: Point | None, *, roughly: bool = False) -> Point:
        """Evaluate the start, or a candidate for the next iterate.

        ``roughly`` gives up one digit of the residual, unless that could end the run.
        """
        index = 0 if near is None else self.iteration + 1
        accuracy = self._term("accuracy", self._accuracy, index)
        if roughly and accuracy < 0.1:
            near = self.H.evaluate(x, min(10 * accuracy, 0.1), near)
            if near.residual_norm > 1e-3 * near.size + 2 * self.tolerance:
                return near
        return self.H.evaluate(x, accuracy, near)

    def attempt(self, step: Callable[..., Step], *arguments: object) -> Step | None:
        """Take a step that may fail."""
        try:
            return step(self, *arguments)
        except StepFailure as failure:
            self.rejection = failure
            return None

    def forcing_term(self, forcing: Forcing, point: Point) -> float:
        """The term ρ_i. It is capped below 1, since the zero step satisfies any larger one."""
        if not isinstance(forcing, str):
            return min(self._term("forcing", forcing, self.iteration), 0.9)
        if forcing == "step":
            return min(self.step_norm, 0.5)
        if forcing == "safeguarded":
            return min(self.step_norm, 0.1 * 0.5**self.iteration)
        # Below the error that the linearisation leaves, but not far below the tolerance.
        relative = point.residual_norm / max(point.size, point.residual_norm)
        useful, final = 1e-3 * relative**2, 0.1 * self.tolerance / point.residual_norm
        # Where two more digits could end the solve, they cost less than another step.
        return min(1e-3, max(final if useful < 100 * final else useful, 1e-11))

    def correction(self, point: Point, rho: float, *, verify: bool = True) -> Array:
        """A z with ‖R(x) + G_R(x)z‖ ≤ ρ‖R(x)‖, as far as round-off allows.

        Linear solvers stop by norms of their own. With ``verify``, the inequality is measured
        in the norm of the space, and z is refined until it holds.
        """
        G, rhs = self.H.linearize(point), point.image - point.x
        z = G.solve(rhs, rho / 2, corrected=True)
        previous = math.inf
        while verify:
            left = rhs - z + G.apply(z, corrected=True)
            achieved = self.H.norm(left) / point.residual_norm
            if achieved <= 0.95 * rho:
                break
            if not achieved < 0.5 * previous:
                if not achieved < 1:
                    raise StepFailure("singular", "the Newton system is singular")
                break
            z, previous = z + G.solve(left, min(0.1, 0.1 * rho / achieved)), achieved
        return z

    def _term(self, name: str, sequence: Sequence, index: int) -> float:
        if not callable(sequence):
            return sequence
        with collective(self.H.comm):
            value = sequence(index)
            require_number(f"{name}({index})", value)
        return self.H.comm.bcast(float(value))
