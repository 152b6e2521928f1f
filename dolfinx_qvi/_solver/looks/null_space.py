"""Tells a motion that nothing resists from one whose stiffness is lost in a matrix's rounding.

The entries of a matrix cancel on such a motion only to their last digits. In the form, its strain
cancels first and is then squared, which shows a stiffness that is smaller by many decades.
"""

import numpy as np

from dolfinx_qvi._runtime.parallel import Array, dot, seeded
from dolfinx_qvi._solver.looks.rows import Rows

_NO_STIFFNESS = 1e-24  # Beside the diagonal. It is the square of a rounding, with a wide margin.
# A stiffness is real if it comes out alike for these multiples of the motion, which round
# differently, and at points as near to x as a solution's last digits.
_MULTIPLES, _ALIKE, _NEARBY = (1.0, 0.7, 1.3), 1e-2, 1e-12


def is_null(rows: Rows, motion: Array, stiffness: Array) -> bool:
    """Whether the equation does not resist this motion. Collective."""
    equation, random, found = rows.equation, seeded(rows.equation.comm), []
    if not (scale := dot(equation.comm, motion, stiffness * motion)):
        return True
    springs = rows.springs
    for multiple in _MULTIPLES:
        equation.load(rows.x * (1 + _NEARBY * random.uniform(-1, 1, len(motion))))
        force = equation.jacobian_times(multiple * motion) / multiple
        force += 0 if springs is None else springs * motion
        found.append(dot(equation.comm, motion, force) / scale)
    equation.load(rows.x)
    least = np.abs(found).min()
    return bool(least <= _NO_STIFFNESS or np.ptp(found) > _ALIKE * least)


def rigid_null_space(rows: Rows, free: Array) -> tuple[Array, Array]:
    """The free rows less one for each rigid motion that nothing holds or drives, and those."""
    floating, matrix, springs = rows.equation.floating, rows.part.linear.matrix, rows.springs
    none = np.empty((len(free), 0))
    if not floating:
        return free, none
    motions = floating.unheld(matrix, ~free if springs is None else ~free | (springs != 0))
    if not motions.shape[1] or floating.load(motions, matrix, rows.x, rows.r) is not None:
        return free, none
    mixture = motions @ np.random.default_rng(0).uniform(0.5, 1, motions.shape[1])
    if not is_null(rows, mixture, matrix.stiffness):
        return free, none
    return floating.pinned(matrix, free, rows.x, rows.r, springs), motions
