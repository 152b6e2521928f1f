"""Takes a nonlinear body from its guess to within its bounds and boundary values.

Moving only the nodes concerned would crush the cells next to them, or turn them inside out. So the
linearised equation spreads the move over the body. A pressure goes along, since without it a body
has no stiffness against swelling. Fields that have bounds of their own, such as a damage, wait.
"""

from dataclasses import replace

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._runtime.parallel import Array, count, largest

_SMALL = 1e-3  # A move of this share of the displacement strains no cell much.
_ROUGHLY = 1e-2  # Newton's method goes on from here.
_STEPS, _HALVINGS = 30, 10  # An indentation that needs more has no solution with whole cells.


def predict(
    steps: Linearized, x: Array, box: Box, side: Array | None
) -> tuple[Array, Array | None]:
    """A start with the boundary values that is near the box, and a guess at its active set."""
    equation, others = steps.equation, np.isfinite(box.lower) | np.isfinite(box.upper)
    others[equation.body] = False
    if count(equation.comm, others):
        steps = replace(steps, only=equation.body)
    for _ in range(_STEPS if equation.body is not None and not equation.linear else 0):
        goal = steps.inside(equation.with_boundary_values(x), box)
        move, size = (largest(equation.comm, np.abs(a[equation.body])) for a in (goal - x, goal))
        if move <= _SMALL * size:
            break
        try:
            x, found = _step(steps, x, (goal - x) * equation.fixed, box, side)
        except StepFailure:
            break
        side = np.zeros_like(found) if side is None else side.copy()
        side[equation.body] = found[equation.body]
    return equation.with_boundary_values(x), side


def _step(
    steps: Linearized, x: Array, lift: Array, box: Box, side: Array | None
) -> tuple[Array, Array]:
    equation = steps.equation
    r = equation.residual(x) + equation.update_jacobian(x) @ lift
    lcp = steps.solve(x + lift, r, box, side, _ROUGHLY)
    for k in range(_HALVINGS):
        step = 0.5**k * (lift + lcp.d)
        if not count(equation.comm, ~np.isfinite(equation.unchecked_residual(x + step))):
            # Half of a step that is only just defined keeps clear of flat cells.
            return x + (step / 2 if k else step), lcp.side
    raise StepFailure("not_finite", "no step towards the bounds is defined")
