"""The balance of total force and moment on a body that only its constraints hold.

An error is relative to the size of its field, which a body that has travelled far makes as large as
one likes. The resultant of the forces owes nothing to that size.
"""

import numpy as np

from dolfinx_qvi._inner.floating import along
from dolfinx_qvi._petsc.block_diagonal import Projector
from dolfinx_qvi._qvi.defect.iterate import Finding, Iterate
from dolfinx_qvi._runtime.parallel import Array, length
from dolfinx_qvi._runtime.precision import ROUNDING


def imbalance(iterate: Iterate, units: Array, rtol: float) -> Finding | None:
    """The share of the contact forces by which they miss the load, if no small error explains it.

    Each node bears only what its law allows, so friction counts for no more than its bound.
    """
    equation, x, r = iterate.equation, iterate.x, iterate.r
    if not equation.floating:
        return None
    comm, matrix = equation.comm, iterate.inner.linear.matrix
    motions = equation.floating.unheld(matrix, Projector(~equation.fixed))
    if not motions.shape[1] or iterate.penalty is not None:
        return None
    stiffness = iterate.law.alike(matrix.stiffness) * ~equation.fixed
    with np.errstate(invalid="ignore", over="ignore"):
        left = np.where(stiffness > 0, -stiffness * iterate.alone(stiffness), r)
    borne = np.abs(r - left) * (np.abs(r - left) > ROUNDING * (np.abs(r) + stiffness * np.abs(x)))
    strained = equation.spread(equation.sizes(x - along(comm, motions, x)))
    terms = left, borne, stiffness * strained * (borne > 0)
    weights = motions, np.abs(motions), np.abs(motions)
    resultants, forces, elastic = (
        comm.allreduce(t @ w) for t, w in zip(terms, weights, strict=True)
    )
    noise = ROUNDING * np.array([length(comm, own * stiffness * x) for own in motions.T])
    # A force follows a strain, which may have only half the digits of a displacement.
    is_off = (forces > 0) & (np.abs(resultants) > rtol**0.5 * forces + rtol * elastic + noise)
    if not is_off.any():
        return None
    share = min((np.abs(resultants[is_off]) / forces[is_off]).max(), 1.0)
    return Finding(equation, share * (borne > 0), units, measured=False)
