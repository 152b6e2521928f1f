"""Tells a motion that nothing resists from one whose stiffness is lost in a matrix's rounding.

The entries of a matrix cancel on such a motion only to their last digits. In the form, its strain
cancels first and is then squared, which shows a stiffness that is smaller by many decades.
"""

import numpy as np

from dolfinx_qvi._constraints.law import plus
from dolfinx_qvi._inner.floating import STILL, along
from dolfinx_qvi._petsc.block_diagonal import Projector
from dolfinx_qvi._qvi.defect.iterate import Iterate
from dolfinx_qvi._runtime.parallel import Array, dot, largest, seeded, smallest

_NO_STIFFNESS = 1e-24  # Beside the diagonal. It is the square of a rounding, with a wide margin.
# A stiffness is real if it comes out alike for these multiples of the motion, which round
# differently, and at points as near to x as a solution's last digits.
_MULTIPLES, _ALIKE, _NEARBY = (1.0, 0.7, 1.3), 1e-2, 1e-12


def is_null(iterate: Iterate, motion: Array, stiffness: Array) -> bool:
    """Whether the equation does not resist this motion. Collective."""
    equation, random, found = iterate.equation, seeded(iterate.equation.comm), []
    if not (scale := dot(equation.comm, motion, stiffness * motion)):
        return True
    for multiple in _MULTIPLES:
        equation.load(iterate.x * (1 + _NEARBY * random.uniform(-1, 1, len(motion))))
        force = iterate.sprung(equation.jacobian_times(multiple * motion) / multiple, motion)
        found.append(dot(equation.comm, motion, force) / scale)
    equation.load(iterate.x)
    least = np.abs(found).min()
    return bool(least <= _NO_STIFFNESS or np.ptp(found) > _ALIKE * least)


class Unheld:
    """The rigid motions that neither an active set nor the ``held`` coefficients stop.

    Creating it is collective. The iterate must be facing that set.
    """

    def __init__(self, iterate: Iterate, side: Array, held: Array) -> None:
        free, self._side = iterate.law.free(side, held), side
        self._iterate, self._free, self._matrix = iterate, free, iterate.inner.linear.matrix
        floating, self._motions = iterate.equation.floating, np.empty((len(iterate.x), 0))
        if floating:
            self._motions = floating.unheld(self._matrix, free, iterate.springs)

    def null_space(self) -> tuple[Projector, Array]:
        """The free directions less one for each motion that meets no force at all, and those."""
        iterate, free, matrix, motions = self._iterate, self._free, self._matrix, self._motions
        floating = iterate.equation.floating
        if not motions.shape[1]:
            return free, motions
        if floating.load(motions, matrix, iterate.x, self._resisted(iterate.r)) is not None:
            return free, motions[:, :0]
        mixture = motions @ np.random.default_rng(0).uniform(0.5, 1, size=motions.shape[1:])
        if not is_null(iterate, mixture, matrix.stiffness):
            return free, motions[:, :0]
        return floating.pin(motions, free), motions

    def fall(self, units: Array) -> Array:
        """How far a load that nothing resists moves each row, until the first one meets its bound.

        The residual is taken without the way that the body has come, whose rounding may dwarf its
        load.
        """
        iterate, matrix, motions = self._iterate, self._matrix, self._motions
        equation = iterate.equation
        if not (equation.linear and motions.shape[1]):
            return np.zeros(len(units))
        x = iterate.x - along(equation.comm, motions, iterate.x)
        way = equation.floating.load(motions, matrix, x, self._resisted(iterate.residual(x)))
        equation.load(iterate.x)
        if way is None or not is_null(iterate, way, matrix.stiffness):
            return np.zeros(len(units))
        way /= largest(equation.comm, np.abs(way))
        room = iterate.law.ahead(self._side, iterate.x, way, STILL)[0]
        return way * np.clip(smallest(equation.comm, room), 0, largest(equation.comm, units))

    def _resisted(self, r: Array) -> Array:
        return plus(r, self._iterate.law.resistance(self._side, r))
