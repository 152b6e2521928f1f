"""The operations that the methods are written in."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from dolfinx_qvi._errors import StepFailure, require_choice, require_number
from dolfinx_qvi._outer.protocol import FixedPointMap, Point
from dolfinx_qvi._runtime.failures import collective
from dolfinx_qvi._runtime.pacing import HALVED
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ONE_DIGIT

Sequence = float | Callable[[int], float]
Forcing = Sequence | str

_FORCINGS = ("adaptive", "step", "safeguarded")
_LOOSEST_FORCING = 0.9  # The zero step satisfies a forcing term of 1.
_LOOSEST_STEP = 0.5  # The paper's ρ = ‖xᵢ − xᵢ₋₁‖ has units, and may be anything at first.
# The adaptive term lies between these: three digits for any step, and what rounding allows.
_LOOSEST_ADAPTIVE, _FINEST_ADAPTIVE = 1e-3, 1e-11
_SAFELY = 0.95  # The measured forcing inequality has an error of its own.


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

    def evaluate(self, x: Array, near: Point | None) -> Point:
        """Evaluate the start, or a candidate for the next iterate."""
        index = 0 if near is None else self.iteration + 1
        return self.H.evaluate(x, self._term("accuracy", self._accuracy, index), near)

    def attempt(self, step: Callable[..., Step], *arguments: object) -> Step | None:
        """Take a step that may fail."""
        try:
            return step(self, *arguments)
        except StepFailure as failure:
            self.rejection = failure
            return None

    def forcing_term(self, forcing: Forcing, point: Point) -> float:
        """The term ρ_i."""
        if not isinstance(forcing, str):
            return min(self._term("forcing", forcing, self.iteration), _LOOSEST_FORCING)
        if forcing == "step":
            return min(self.step_norm, _LOOSEST_STEP)
        if forcing == "safeguarded":
            return min(self.step_norm, ONE_DIGIT / 2**self.iteration)
        # Below the error that the linearisation leaves, but not far below the tolerance.
        relative = point.residual_norm / max(point.size, point.residual_norm)
        useful, final = (
            _LOOSEST_ADAPTIVE * relative**2,
            ONE_DIGIT * self.tolerance / point.residual_norm,
        )
        # Where two more digits could end the solve, they cost less than another step.
        wanted = final if useful * ONE_DIGIT**2 < final else useful
        return min(_LOOSEST_ADAPTIVE, max(wanted, _FINEST_ADAPTIVE))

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
            if achieved <= _SAFELY * rho:
                break
            if not achieved < HALVED * previous:  # The refinement has met rounding.
                if not achieved < 1:
                    raise StepFailure("singular", "the Newton system is singular")
                break
            z, previous = z + G.solve(left, ONE_DIGIT * min(1, rho / achieved)), achieved
        return z

    def _term(self, name: str, sequence: Sequence, index: int) -> float:
        if not callable(sequence):
            return sequence
        with collective(self.H.comm):
            value = sequence(index)
            require_number(f"{name}({index})", value)
        return self.H.comm.bcast(float(value))
