"""Sweeps that move a free boundary by some cells, for less than the cost of a linear solve."""

import numpy as np

from dolfinx_qvi._constraints.law import Sweeps
from dolfinx_qvi._inner.complementarity import Complementarity
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.border import border_of
from dolfinx_qvi._runtime.parallel import Array, count, dot

_JACOBI_SWEEPS = 3  # Together they cost half a cycle, and save most active-set steps.
_DAMPING = 0.8  # The Jacobi weight that smooths best in 2D.
_SMOOTHING_SWEEPS = 2  # Enough for the rough error of an interpolated or guessed start.
# A band of so many layers to each side of a front is solved in about so many sweeps of this weight.
_LAYERS, _BAND_SWEEPS, _OVER = 8, 24, 1.6
_BUDGET = 4  # The sweeps on a band may cost as much as so many on the whole mesh, or one cycle.
_ROUNDS = 2  # Ranks tell each other of their progress so often.


def sweep(lcp: Complementarity, wrong: Array | None = None) -> None:
    """Improve the step and its active set near the ``wrong`` conditions, or else everywhere."""
    native = lcp.linear.matrix.context.native
    near = None if wrong is None else lcp.law.by_coefficient(wrong.view(np.int8)) != 0
    d = _over_relaxed(native, lcp, near) if native and lcp.linear.has_energy else None
    if d is not None:
        before = lcp.d, lcp.r
        lcp.move_to(d)
        # Without a convex energy, one sweep can run away.
        if not dot(lcp.comm, lcp.d - before[0], lcp.r - before[1]) >= 0:
            lcp.move_to(before[0])
            d = None
    for _ in range(_JACOBI_SWEEPS if d is None and not lcp.linear.strategy.mixed else 0):
        lcp.move_to(lcp.law.arrested(lcp.d, (1 - _DAMPING) * lcp.d + _DAMPING * lcp.relaxed()))
    lcp.side = lcp.wanted()


def _over_relaxed(native: Routines, lcp: Complementarity, near: Array | None) -> Array | None:
    matrix, law, d = lcp.linear.matrix, lcp.law, lcp.d.copy()
    rows, size = matrix.csr.own, len(d)
    border = border_of(matrix.mat)

    def relax(nodes: Array | None, sweeps: int, weight: float) -> None:
        r0 = lcp.r0
        if border:
            border.subtract(r0 := r0.copy(), -d)
        many = size if nodes is None else len(nodes)
        law.sweep(native, Sweeps(rows, r0, lcp.compliance, nodes, many, sweeps, weight), d)

    band = np.zeros(size, bool) if near is None else near.copy()
    if near is None:
        relax(None, _SMOOTHING_SWEEPS, 1.0)
        native.mark_fronts(rows, size, law.by_coefficient(law.touching(d)), band)
    for _ in range(_ROUNDS):
        if border:
            band[border.rows[border.across(band)]] = True
        native.widen(rows, size, _LAYERS // _ROUNDS, np.empty(size, np.int32), band)
    nodes = np.flatnonzero(band)
    sweeps = min(_BAND_SWEEPS, _BUDGET * matrix.mat.getSize()[0] // max(count(lcp.comm, band), 1))
    for _ in range(_ROUNDS):
        relax(nodes, sweeps // _ROUNDS, 1 + (_OVER - 1) * sweeps / _BAND_SWEEPS)
    relax(nodes, _SMOOTHING_SWEEPS, 1.0)
    return None if count(lcp.comm, ~np.isfinite(d)) else d
