"""What a method needs to know about H."""

from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

from dolfinx_qvi._runtime.parallel import Array


@dataclass(frozen=True)
class Point:
    """An iterate with its image.

    Attributes:
        x: The iterate.
        image: H(x).
        residual_norm: ‖x − H(x)‖.
        size: ‖H(x)‖.
        data: Whatever else the map found, such as active sets.
    """

    x: Array
    image: Array
    residual_norm: float
    size: float
    data: Any = None


class Linearization(Protocol):
    """The Newton derivative G of H at a point. Valid until the map is used again.

    With ``corrected``, the linear model also takes out the error of the inexact evaluation:
    it is then H(x) + Gh with the exact H(x), to first order in that error.
    """

    def apply(self, h: Array, *, corrected: bool = False) -> Array:
        """Gh."""

    def solve(
        self, rhs: Array, rtol: float, *, weight: float = 1.0, corrected: bool = False
    ) -> Array:
        """Solve z − weight·Gz = rhs, to a relative accuracy of about ``rtol``."""


class FixedPointMap(Protocol):
    """A map H on distributed arrays. Its methods may raise ``StepFailure``."""

    comm: MPI.Comm

    def evaluate(
        self, x: Array, accuracy: float, near: Point | None = None, at: Array | None = None
    ) -> Point:
        """Compare x with H(at), or H(x), whose error is about ``accuracy`` times the residual."""

    def linearize(self, point: Point) -> Linearization:
        """The derivative where ``point`` was evaluated."""

    def norm(self, x: Array) -> float:
        """The norm of the space, which the methods work in."""

    def reported_norm(self, x: Array, norm: float | None = None) -> float:
        """That of the history and of ``atol``. ``norm`` is :meth:`norm` of x, if it is known."""
