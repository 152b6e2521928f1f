"""Solves a richer equation for the rough part of its error, which is nearly all of it."""

from functools import cached_property

import numpy as np

from dolfinx_qvi._constraints.law import Law
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.modes import strains
from dolfinx_qvi._fem.spaces import is_lagrange
from dolfinx_qvi._runtime.parallel import Array, count, dot
from dolfinx_qvi._runtime.precision import ROUNDING
from dolfinx_qvi._studies.adaptivity.richer import RicherMap

_REDUCTION = 0.05  # What is left of the residual then hides a few percent of the error.
# What outlasts the first number of steps may be smooth, and is left to the plain space. What
# outlasts the second too is worth a matrix and a solve, which cost about as much.
_FIRST_STEPS, _MOST_STEPS = 10, 40
_FIRST_STEP = 0.4  # The Jacobi weight that is safe for any elliptic equation of these degrees.
_GAIN = 0.3  # A Newton step that leaves more of the true residual has met a degenerate Jacobian.


class Jacobi:
    """Takes projected Jacobi steps of Barzilai and Borwein's lengths, which need no matrix.

    It is an :class:`Unknown` of the two-grid method. An error along a weak direction leaves hardly
    any residual, and escapes it. Where the steps get nowhere, as on a saddle point, it fails.
    """

    def __init__(self, richer: RicherMap) -> None:
        if not is_lagrange(richer.embedding.plain.function_space):
            raise StepFailure("stalled", "only values at nodes can be relaxed")
        self.richer, self._equation, self.x = richer, richer.equation, richer.start
        self.left: Array | None = None
        self.done = False
        self._known: tuple[Array, Array] | None = None  # A point, and its residual.
        self._first = np.zeros(len(richer.equation.fields))  # The size of the first residual.

    def improve(self, closer: float, *, insist: bool) -> None:
        equation = self._equation
        law = self.richer.constraints.law(self.x, afresh=True)
        x = law.clip(self.x)
        steps = _MOST_STEPS if insist and not self.done else _FIRST_STEPS
        if not (relaxed := self._relax(x, law, steps, closer)) or (insist and not self.done):
            raise StepFailure("stalled", "relaxation gets nowhere")
        self.x, self.left = relaxed
        equation.load(self.x)

    def _relax(self, x: Array, law: Law, steps: int, closer: float) -> tuple[Array, Array] | None:
        """Approach one Newton step from x. Returns the new x and its residual, unless it fails."""
        equation, comm, step = self._equation, self._equation.comm, _FIRST_STEP
        r = self._residual(x)
        stiffness = law.alike(self._stiffness)
        compliance = np.divide(~equation.fixed, stiffness, out=0 * x, where=stiffness > 0)
        limp = np.flatnonzero((compliance == 0) & ~equation.fixed)
        noise, any_limp = ROUNDING * self._sizes(x, stiffness), count(comm, len(limp))

        def projected(x: Array, r: Array) -> Array:
            return (x - law.arrested(x, x - compliance * r)) * stiffness

        def is_below(share: float, sizes: Array) -> bool:
            return bool((sizes <= np.maximum(share * self._first, noise)).all())

        for i in range(steps + 1):
            if any_limp and count(comm, law.reduced(x, r)[limp]):
                return None
            left = projected(x, r)
            if not np.isfinite(sizes := self._sizes(left, compliance)).all():
                return None
            if i < 2:  # The first step shows what one field does to another.
                self._first = np.maximum(self._first, sizes)
            self.done = is_below(self._reduction, sizes)
            if i == steps or is_below(closer * self._reduction, sizes):
                break
            move = law.arrested(x, x - step * compliance * r) - x
            change = self.richer.jacobian_times(move)
            x, r = law.clip(x + move), r + change
            change = law.free(None, move == 0) @ change
            if not (curvature := dot(comm, move, change)) > 0:
                return None
            step = curvature / dot(comm, change, compliance * change)
        if equation.linear:
            self._known = None if self.richer.plain.equation.inputs else (x, r)
            return x, left
        left = projected(x, equation.unchecked_residual(x))
        gains = is_below(_GAIN, self._sizes(left, compliance))
        return (x, left) if gains or not self.done else None

    def _residual(self, x: Array) -> Array:
        """A product with the Jacobian is cheaper than the data, where it will do."""
        if self._known is None:
            return self._equation.unchecked_residual(x)
        return self._known[1] + self.richer.jacobian_times(x - self._known[0])

    @cached_property
    def _stiffness(self) -> Array:
        """The Jacobian's diagonal at the start, or zero where that is of no use."""
        diagonal = self._equation.diagonal()
        return np.where((diagonal > 0) & (diagonal < np.inf), diagonal, 0.0)

    @cached_property
    def _reduction(self) -> float:
        """A body that resists a change of volume far more than shear hides its error by as much."""
        equation = self._equation
        if equation.body is None or equation.unknown.function_space.mesh.topology.dim == 1:
            return _REDUCTION
        swelling, shear = (
            dot(equation.comm, z, self.richer.jacobian_times(z)) for z in strains(equation.unknown)
        )
        return _REDUCTION * min(abs(shear / swelling), 1.0) if swelling else _REDUCTION

    def _sizes(self, values: Array, weights: Array) -> Array:
        equation, weighted = self._equation, weights * values
        return np.sqrt([dot(equation.comm, values[f], weighted[f]) for f in equation.fields])
