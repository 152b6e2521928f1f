"""Bounds that depend on the whole of u."""

from typing import Protocol, runtime_checkable

import numpy as np
from dolfinx import fem

from dolfinx_qvi._errors import require_number
from dolfinx_qvi._fem.spaces import function_like, owned
from dolfinx_qvi._runtime.parallel import Array, count, smallest


@runtime_checkable
class ObstacleMap(Protocol):
    """A nonlocal bound. Every rank calls its methods together.

    For :func:`gradient` it also needs ``adjoint(u, w)``, which returns the ``Function`` whose
    coefficients are the transposed derivative times those of ``w``. That is a function of the
    bounded unknown's space, or of the multiplier's for a gap, and zero where the map has no say.
    """

    def __call__(self, u: fem.Function) -> fem.Function | float:
        """The bound for this u."""

    def derivative(self, u: fem.Function, h: fem.Function) -> fem.Function | float:
        """Its Newton derivative at u in the direction h. It must be linear in h."""


class ImpulseControl:
    """The obstacle ``cost`` + min u: for that cost, one may jump to the best state.

    Args:
        cost: A non-negative number or ``Constant``.
    """

    def __init__(self, cost: float | fem.Constant) -> None:
        self.cost = cost
        self._checked_cost()

    def __call__(self, u: fem.Function) -> float:
        return self._checked_cost() + _minimum(u)

    def derivative(self, u: fem.Function, h: fem.Function) -> float:
        """The mean of h over the nodes where u is smallest."""
        return u.function_space.mesh.comm.allreduce(float(_shares(u) @ owned(h)))

    def adjoint(self, u: fem.Function, w: fem.Function) -> fem.Function:
        """The sum of the coefficients of w, shared among those nodes."""
        total = u.function_space.mesh.comm.allreduce(float(owned(w).sum()))
        return function_like(u, total * _shares(u), "adjoint")

    def _checked_cost(self) -> float:
        cost = float(self.cost.value) if isinstance(self.cost, fem.Constant) else self.cost
        require_number("cost", cost)
        return cost


def data_in(bound: ObstacleMap) -> list[object] | None:
    """All that a map reads beside u, or ``None`` for a user's own, which can only be called."""
    return [bound.cost] if type(bound) is ImpulseControl else None


def _minimum(u: fem.Function) -> float:
    return smallest(u.function_space.mesh.comm, owned(u))


def _shares(u: fem.Function) -> Array:
    lowest = np.asarray(owned(u) == _minimum(u))
    return lowest / count(u.function_space.mesh.comm, lowest)
