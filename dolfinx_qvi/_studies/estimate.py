"""An error estimate that needs no contraction."""

import math
from typing import Any

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._runtime import signals
from dolfinx_qvi._solver.solver import Solver

_ACCURACY = 1e-6  # Where a residual hides an error, the Newton system amplifies that of H too.


@signals.held()
def error_estimate(problem: Problem, **options: Any) -> float:
    """The H¹ norm of the Newton correction at the problem's u, or infinity if there is none.

    It estimates the distance to the nearest discrete solution, which a small residual can hide.
    It is no bound, and says nothing of the discretisation error. The options are those of
    :class:`Solver`.
    """
    with Solver(problem, **options) as solver, solver.fixed_point_map() as H:
        problem._check_guess()
        try:
            point = H.evaluate(owned(problem.u).copy(), _ACCURACY)
            return H.reported_norm(
                H.linearize(point).solve(point.image - point.x, _ACCURACY, corrected=True)
            )
        except StepFailure:
            return math.inf
