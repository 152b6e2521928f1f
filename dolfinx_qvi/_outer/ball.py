"""Localisation: the map H ∘ P, where P projects onto a ball."""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

from dolfinx_qvi._errors import StepFailure, require_choice, require_number
from dolfinx_qvi._fem.types import Field
from dolfinx_qvi._outer.protocol import FixedPointMap, Linearization, Point
from dolfinx_qvi._runtime.parallel import Array

_ON_THE_SPHERE = 1e-12  # The rounding of an integrated norm.


@dataclass(frozen=True)
class Ball:
    """Solve x = H(P(x)), with P the projection onto this ball.

    A limit inside the ball solves x = H(x); a limit outside need not. It shows that the ball
    holds no solution only if H is a contraction on the ball.

    Attributes:
        radius: In the H¹₀ norm for a QVI, and in the norm of ``inner`` otherwise.
        center: Zero by default. For a QVI, a number, ``Function``, UFL expression or callable.
        derivative: ``"exact"`` for the Newton derivative of P, or ``"scaled"`` to drop its
            rank-one term.
    """

    radius: float
    center: Field | Array | PETSc.Vec | None = None
    derivative: str = field(default="exact", kw_only=True)

    def __post_init__(self) -> None:
        require_number("the radius of a ball", self.radius, positive=True)
        require_choice("derivative", self.derivative, ("exact", "scaled"))


def check_ball(ball: object) -> None:
    """Raise unless this is a value for the option ``ball``."""
    if ball is not None and not isinstance(ball, Ball):
        raise TypeError(f"ball must be a Ball or None, not {ball!r}")


class Localized:
    """H ∘ P, with the ball measured by ``inner``."""

    def __init__(
        self, H: FixedPointMap, ball: Ball, center: Array, inner: Callable[[Array, Array], float]
    ) -> None:
        self.comm, self.norm, self.reported_norm = H.comm, H.norm, H.reported_norm
        self._H, self._ball, self._center, self._inner = H, ball, center, inner

    def contains(self, x: Array) -> bool:
        """Whether x is in the closed ball, up to round-off."""
        return self._distance(x) <= self._ball.radius * (1 + _ON_THE_SPHERE)

    def project(self, x: Array) -> Array:
        """P(x)."""
        distance = self._distance(x)
        if distance <= self._ball.radius:
            return x
        return self._center + self._ball.radius / distance * (x - self._center)

    def evaluate(
        self, x: Array, accuracy: float, near: Point | None = None, at: Array | None = None
    ) -> Point:
        return self._H.evaluate(x, accuracy, near, self.project(x if at is None else at))

    def linearize(self, point: Point) -> Linearization:
        G, distance = self._H.linearize(point), self._distance(point.x)
        if distance <= self._ball.radius:
            return G
        normal = (point.x - self._center) / distance if self._ball.derivative == "exact" else None
        return _Outside(G, self._ball.radius / distance, normal, self._inner)

    def _distance(self, x: Array) -> float:
        offset = x - self._center
        return max(self._inner(offset, offset), 0.0) ** 0.5


@dataclass
class _Outside:
    """The derivative h ↦ αG(h − (n, h)n) at a point outside the ball."""

    G: Linearization
    alpha: float
    normal: Array | None
    inner: Callable[[Array, Array], float]

    def apply(self, h: Array, *, corrected: bool = False) -> Array:
        if self.normal is not None:
            h = h - self.inner(self.normal, h) * self.normal
        return self.G.apply(self.alpha * h, corrected=corrected)

    def solve(
        self, rhs: Array, rtol: float, *, weight: float = 1.0, corrected: bool = False
    ) -> Array:
        weight *= self.alpha
        z = self.G.solve(rhs, rtol, weight=weight, corrected=corrected)
        if self.normal is None:
            return z
        # Sherman-Morrison. With A = I − αG, the rank-one term needs A⁻¹αGn = A⁻¹n − n.
        w = self.G.solve(self.normal, rtol, weight=weight)
        pivot = self.inner(self.normal, w)
        if pivot == 0:
            raise StepFailure("singular", "the Newton system on the ball is singular")
        return z - self.inner(self.normal, z) / pivot * (w - self.normal)
