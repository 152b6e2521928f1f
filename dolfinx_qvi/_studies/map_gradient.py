"""The share of an ``ObstacleMap`` in a gradient. Such a map can only be called, not read."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.sources import Nonlocal
from dolfinx_qvi._fem.assembly import values_of
from dolfinx_qvi._fem.spaces import load, owned
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._petsc.operators import Operator
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._runtime.parallel import Array, count, dot, largest, seeded
from dolfinx_qvi._runtime.precision import DIFFERENCE_STEP, EPSILON

_DECADES = 16  # How far from that step to look, where the entry's own size is no guide.
_ACCURATE = 1e-6  # The error allowed in a difference quotient, relative to its terms.
_CONSISTENT = 1e-3  # A derivative that is further than this from a difference is another one.
_SHORTER = 100  # A second, shorter step stays clear of a kink that the first one crossed.
_MARGIN = 10  # The estimates of rounding and curvature may be too small by this factor.
_TRANSPOSED = 1e-8  # An adjoint differs from the transpose only by rounding, or by inner solves.


class MapGradient:
    """The sum of a bound's nodal values, each with a weight.

    Attributes:
        by_u: Its derivative by the coefficients of u.

    Raises:
        ValueError: The map's ``derivative`` or ``adjoint`` does not belong to it.
    """

    def __init__(self, H: QVIMap, source: Nonlocal, weights: Array) -> None:
        self._source, self._weights, self._comm = source, weights, H.comm
        self._base = self._values()
        state = H.problem.state
        if state is not None and self.depends_on(state.T):
            raise ValueError("there is no gradient if an ObstacleMap reads the state")
        derivative = source.derivative(H.problem.u)
        self.by_u = derivative.transposed()(weights)
        self._check(H.problem.u, derivative)

    def depends_on(self, datum: Datum) -> bool:
        """Whether the bound changes with a datum."""
        values = values_of(datum)
        if isinstance(datum, fem.Constant):
            changes = (
                self._change(datum, _unit(values, index) * h)
                for index, size in np.ndenumerate(np.abs(values))
                for h in (DIFFERENCE_STEP * size, DIFFERENCE_STEP, size + 1)
            )
        else:
            size = largest(self._comm, np.abs(values[np.isfinite(values)])) or 1.0
            nudge = DIFFERENCE_STEP * size * (0.5 + seeded(self._comm).random(values.shape))
            changes = (self._change(datum, sign * nudge) for sign in (1, -1))
        return any(change is not None and count(self._comm, change) for change in changes)

    def slope(self, constant: fem.Constant, index: tuple[int, ...]) -> float:
        """The derivative by one entry of a constant, from a step at which two quotients agree."""
        values, index = values_of(constant), index or (0,)
        rounding = EPSILON * self._sum(np.abs(self._base), absolute=True)
        still, moves = 0.0, False  # The longest step that changed nothing, and whether any did.
        for h in _steps(DIFFERENCE_STEP * (abs(values[index]) or 1.0)):
            # One-sided, so that a cost of zero stays admissible.
            changes = [self._change(constant, _unit(values, index) * t * h) for t in (0.5, 1, 2)]
            if any(change is None for change in changes):
                continue
            half, one, two = (self._sum(change) for change in changes if change is not None)
            terms = self._sum(np.abs(np.asarray(changes[2])), absolute=True)
            if terms == 0:
                still = max(still, h)
                continue
            # A change far above rounding, just beyond steps that changed nothing, is past a kink.
            if still and h > still and terms > rounding / DIFFERENCE_STEP and not moves:
                return 0.0
            fine, coarse = (4 * half - one) / h, (4 * one - two) / (2 * h)
            if abs(fine - coarse) * h + rounding <= _ACCURATE * terms:
                return fine
            moves = True
        if not moves:
            return 0.0
        raise ValueError("an ObstacleMap is not differentiable by the control at its present value")

    def _check(self, u: fem.Function, derivative: Operator) -> None:
        x = owned(u).copy()
        size = largest(self._comm, np.abs(x)) or 1.0
        # Nodes with equal values keep them, so that a tie in a minimum is no kink this way.
        direction = size + x * (0.5 + 0.1 * x / size)
        image = np.where(np.isfinite(self._base), derivative(direction), 0.0)
        slope, terms = self._sum(image), self._sum(np.abs(image), absolute=True)
        back = dot(self._comm, self.by_u, direction)
        if abs(slope - back) > _TRANSPOSED * max(terms, abs(back)):
            raise ValueError("the adjoint of an ObstacleMap is not the transpose of its derivative")
        rounding = EPSILON * self._sum(np.abs(self._base), absolute=True)
        for h in DIFFERENCE_STEP / np.array([1, -1, _SHORTER, -_SHORTER]):
            load(u, x + h * direction)
            quotient = self._sum(self._values() - self._base) / h
            load(u, x)
            # The last term allows for curvature where the slope itself vanishes.
            margin = _CONSISTENT * terms + _MARGIN * rounding * (1 / abs(h) + abs(h) / EPSILON)
            if abs(quotient - slope) <= margin:
                return
        raise ValueError("the derivative of an ObstacleMap does not match the change of its values")

    def _values(self) -> Array:
        values = self._source.nodes.spread(self._source.values())
        return np.where(np.isinf(values), 0.0, values)

    def _sum(self, values: Array, *, absolute: bool = False) -> float:
        return dot(self._comm, values, np.abs(self._weights) if absolute else self._weights)

    def _change(self, datum: Datum, step: Array) -> Array | None:
        """What the step does to the bound, or ``None`` if the map is not defined there."""
        values = values_of(datum)
        kept = values.copy()
        try:
            values += step
            change = self._values() - self._base
        except (ValueError, ArithmeticError):
            return None
        finally:
            values[...] = kept
        return None if count(self._comm, np.isnan(change)) else change


def _unit(values: Array, index: tuple[int, ...]) -> Array:
    unit = np.zeros(values.shape)
    unit[index] = 1.0
    return unit


def _steps(first: float) -> Iterator[float]:
    """Steps further and further from the first, longer and shorter by turns."""
    yield first
    for decade in range(1, _DECADES + 1):
        yield from (first * 10.0**decade, first / 10.0**decade)
