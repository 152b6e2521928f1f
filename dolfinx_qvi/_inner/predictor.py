"""Takes a nonlinear body from its guess to within its bounds and boundary values.

Moving only the nodes concerned would crush the cells next to them, or turn them inside out. So the
linearised equation spreads the move over the body. A pressure goes along, since without it a body
has no stiffness against swelling. Fields that have bounds of their own, such as a damage, wait.
"""

from dataclasses import replace

import numpy as np

from dolfinx_qvi._constraints.law import Law
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._inner.linearized import Linearized
from dolfinx_qvi._runtime.parallel import Array, count, largest

_SMALL = 1e-3  # A move of this share of the displacement strains no cell much.
_ROUGHLY = 1e-2  # Newton's method goes on from here.
_STEPS, _HALVINGS = 30, 10  # An indentation that needs more has no solution with whole cells.


def predict(
    steps: Linearized, x: Array, law: Law, side: Array | None
) -> tuple[Array, Array | None]:
    """A start with the boundary values that nearly keeps the law, and a guess at its active set."""
    equation, limits = steps.equation, law.limits
    assert equation.body is not None
    limited = (np.isfinite(limits.lower) | np.isfinite(limits.upper)).view(np.int8)
    if count(equation.comm, law.merged(limited, law.inactive(), equation.body)):
        steps = replace(steps, only=equation.body)
    for _ in range(_STEPS if not equation.linear else 0):
        goal = steps.inside(equation.with_boundary_values(x), law)
        move, size = (largest(equation.comm, np.abs(a[equation.body])) for a in (goal - x, goal))
        if move <= _SMALL * size:
            break
        try:
            x, found = _step(steps, x, (goal - x) * equation.fixed, law, side)
        except StepFailure:
            break
        side = law.merged(law.inactive() if side is None else side, found, equation.body)
    return equation.with_boundary_values(x), side


def _step(
    steps: Linearized, x: Array, lift: Array, law: Law, side: Array | None
) -> tuple[Array, Array]:
    equation = steps.equation
    r = equation.residual(x) + equation.update_jacobian(x) @ lift
    lcp = steps.solve(x + lift, r, law, side, _ROUGHLY)
    for k in range(_HALVINGS):
        step = 0.5**k * (lift + lcp.d)
        if not count(equation.comm, ~np.isfinite(equation.unchecked_residual(x + step))):
            # Half of a step that is only just defined keeps clear of flat cells.
            return x + (step / 2 if k else step), lcp.side
    raise StepFailure("not_finite", "no step towards the bounds is defined")
