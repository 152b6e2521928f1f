"""A viscosity that leads a body from one equilibrium to the next, and is no part of either."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

from dolfinx_qvi._errors import require_number
from dolfinx_qvi._fem.types import Scalar

STRIDE = 0.05
"""The usual one. Half of it changes a formed part's thickness by about a hundredth."""

LONGEST_STRIDE = 0.15
"""No strain is measured as more than 1, and a wild move must stand out from the longest."""


@dataclass(frozen=True, eq=False)
class Damping:
    """With it, a solve moves the body to its equilibrium in short strides, and friction follows.

    A stress in proportion to ``coefficient`` ∇u̇ resists that motion. It is slight while the body is
    stable, grows as far as is needed while it snaps through, and vanishes in each result.

    Attributes:
        coefficient: About the body's stiffness, as a number or a UFL expression.
        stride: The strain of one move. The error of a path with friction falls with it.
    """

    coefficient: Scalar
    _: KW_ONLY
    stride: float = STRIDE

    def __post_init__(self) -> None:
        require_number("the stride of Damping", self.stride, positive=True)
        if self.stride > LONGEST_STRIDE:
            raise ValueError(f"the stride of Damping must be at most {LONGEST_STRIDE}")
        if isinstance(self.coefficient, Real):
            require_number("the coefficient of Damping", self.coefficient, positive=True)
