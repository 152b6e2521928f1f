"""The one place that says whether an iterate is a solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from dolfinx_qvi._errors import EquationFailure, StepFailure, require_count, require_number
from dolfinx_qvi._outer.protocol import FixedPointMap, Point
from dolfinx_qvi._runtime.pacing import HALVED
from dolfinx_qvi._runtime.parallel import seeded
from dolfinx_qvi._runtime.precision import EPSILON, ROUNDING

CONVERGED = ("tolerance", "round-off")

TRUSTED = 1e-7
"""The relative defect that a solution may have, unless the user asks for less accuracy.

It is half of the digits: rounding alone rarely leaves more, and no wrong answer has as little.
"""

USUAL_FEEDBACK = 1e3
"""The factor by which the error may exceed the residual, before a Newton step is spent to look."""

_NOISE_MARGIN = 4  # One sample of the noise may be this much smaller than another.
_NOISE_ACCURACY = 1e-4  # Of the evaluations that measure it, so that their error is no part of it.
_REFUSALS = 3  # Each further step improves the state too, so a refusal may be mended by going on.


@dataclass(frozen=True)
class Certificate:
    """What the judge found, from residuals and bounds that it evaluated at the final iterate.

    Attributes:
        passed: Whether u and the state solve the problem. After a solve that has not converged it
            is false, whatever the defect.
        defect: The largest error of any node, relative to the largest value of its field, and at
            most 1. It is infinite where a residual or a bound is NaN.
        equation: Where it is largest: "obstacle" for the inequality of u, or "state".
        point: The coordinates of that node.
        tolerance: The largest defect that passes. In a solve, feedback raises a loose one.
        conclusive: Whether the judge could tell. If not, it has not passed, and the defect is the
            size of the errors that rounding could hide.
        measured: Whether the defect is the error itself, to within a factor of about 3. If not, it
            is a lower bound, or leaves out a QVI's feedback, as the certificate's text says.
    """

    passed: bool
    defect: float
    equation: str
    point: tuple[float, ...]
    tolerance: float = TRUSTED
    conclusive: bool = True
    measured: bool = True
    _lacks_feedback: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        if not self.conclusive:
            return f"cannot tell: {_finding(self)}"
        if not self.passed and self.defect <= self.tolerance:
            return f"withheld: the solve has not converged, and {_finding(self)}"
        return f"{'passed' if self.passed else 'refused'}: {_finding(self)}"


def _finding(found: Certificate) -> str:
    where, defect = ", ".join(f"{x:.6g}" for x in found.point), found.defect
    if not found.conclusive:
        size = f"of {defect:.2e}" if defect < 1 - ROUNDING else "of any size"
        return (
            f"the {found.equation} equation is so ill-conditioned that rounding could hide a "
            f"relative error {size} at ({where})"
        )
    is_partial = found._lacks_feedback  # noqa: SLF001
    size = f"{'at least ' * (not found.measured and not is_partial)}{defect:.2e}"
    text = f"the {found.equation} equation has a relative defect of {size} at ({where})"
    return text + ", before any feedback" * is_partial


Judge = Callable[[Point, float], Certificate]
"""Examines the equations behind a point, and allows this relative defect."""


@dataclass(frozen=True)
class Stopping:
    """What the user asks for."""

    rtol: float
    atol: float
    max_it: int

    def __post_init__(self) -> None:
        require_number("rtol", self.rtol)
        require_number("atol", self.atol)
        require_count("max_it", self.max_it)

    def tolerance(self, point: Point, reported: float) -> float:
        """The residual to reach, in the map's norm. ``reported`` is the residual in the user's."""
        atol = self.atol * (point.residual_norm / reported) if reported else 0.0
        return max(atol, self.rtol * point.size)


class Verdict:
    """Decides on the iterates of one run. It takes nothing from a method but the iterate.

    An iterate is a solution if its fixed-point residual is small enough, and the judge passes it.
    A user's own map has no judge: its residual is evaluated exactly, and is all there is to know.

    Attributes:
        certificate: The judge's, for the iterate that was accepted.
    """

    def __init__(self, H: FixedPointMap, judge: Judge | None) -> None:
        self._H, self._judge = H, judge
        self._noise: float | None = None
        self._refusals = 0
        self.certificate: Certificate | None = None

    def on(self, point: Point, tolerance: float, previous: Point | None) -> str | None:
        """The reason why the point counts as a solution, or ``None`` if the run must go on.

        Raises:
            EquationFailure: The judge refuses it, and more steps of this kind will not help.
        """
        residual = point.residual_norm
        # Only a step that has made no good progress can have met rounding.
        slow = previous is not None and residual > HALVED * previous.residual_norm
        if residual <= tolerance:
            reason = "tolerance"
        elif slow and self._is_noise(point):
            reason = "round-off"
        else:
            return None
        if self._judge is None:
            return reason
        certificate = self._judge(point, allowed_defect(point, tolerance))
        # A loose tolerance is for the residual. One as strict as the default is for the error too.
        if USUAL_FEEDBACK * tolerance <= 2 * TRUSTED * point.size and certificate.defect > TRUSTED:
            certificate = replace(certificate, passed=False, tolerance=TRUSTED)
        if certificate.passed:
            self.certificate = certificate
            return reason
        # While the residual is large, a refusal only shows that the two norms differ.
        self._refusals += residual <= TRUSTED * point.size
        if self._refusals >= _REFUSALS or residual == 0:
            message = f"the residual is small, but {_finding(certificate)}"
            raise EquationFailure("refused", message, certificate.equation)
        return None

    def on_last(self, point: Point, tolerance: float) -> str | None:
        """The same for the point at which a method is stuck, perhaps since only rounding is left.

        In H¹, that of a multiplier can be far above the defect that passes. So with a judge, which
        no jump in H deceives, any residual may be rounding.
        """
        if self._judge is not None and point.residual_norm > TRUSTED * point.size:
            certificate = self._judge(point, TRUSTED)
            if certificate.passed and certificate.defect <= TRUSTED:
                self.certificate = certificate
                return "round-off"
            return None
        return self.on(point, tolerance, point)

    def _is_noise(self, point: Point) -> bool:
        """Whether the residual changes by as much when x changes in its last bits."""
        H = self._H
        # The cap keeps a jump in H from passing for noise.
        if point.residual_norm > TRUSTED * point.size:
            return False
        if self._noise is None:
            jitter = 1 + EPSILON * seeded(H.comm).choice([-1.0, 1.0], len(point.x))
            try:
                # From one start, both would repeat the same rounding of the state.
                a = H.evaluate(point.x, _NOISE_ACCURACY, point)
                b = H.evaluate(point.x * jitter, _NOISE_ACCURACY, a)
            except StepFailure:
                return False
            self._noise = H.norm((a.image - a.x) - (b.image - b.x))
        return point.residual_norm <= _NOISE_MARGIN * self._noise


def allowed_defect(point: Point, tolerance: float) -> float:
    """The judge is as lenient as the user's tolerance, and no stricter than ``TRUSTED``."""
    size = max(point.size, point.residual_norm)
    return max(TRUSTED, tolerance / size) if size else TRUSTED
