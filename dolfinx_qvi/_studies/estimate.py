"""Estimates of the two errors of a solution: that of the solver, and that of the mesh."""

import math
from typing import Any, NamedTuple

from dolfinx import fem

from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._qvi.judge import certify
from dolfinx_qvi._qvi.solver import Solver
from dolfinx_qvi._runtime import deadline, signals
from dolfinx_qvi._studies.adaptivity.estimator import careful_estimate

_ACCURACY = 1e-6  # Where a residual hides an error, the Newton system amplifies that of H too.
_SOLVED = 1e-2  # Up to this defect, one Newton step tells the error that the solver has left.


@signals.held()
@deadline.bounded
def error_estimate(problem: Problem, **options: Any) -> float:
    """The H¹ norm of the Newton correction at the problem's u, or infinity if there is none.

    It estimates the distance to the nearest discrete solution, which a small residual can hide.
    It is no bound, and says nothing of the :func:`discretization_error`. The options are those of
    :class:`Solver`.
    """
    with Solver(problem, **options) as solver, solver.fixed_point_map() as H:
        H.statement.check_guess()
        try:
            point = H.evaluate(owned(problem.u).copy(), _ACCURACY)
            return H.reported_norm(
                H.linearize(point).solve(point.image - point.x, _ACCURACY, corrected=True)
            )
        except StepFailure:
            return math.inf


class DiscretizationError(NamedTuple):
    """What :func:`discretization_error` returns. ``float()`` of it is the estimate.

    Attributes:
        estimate: That of the H¹ error of u, or infinity if there is none.
        shares: A DG0 function with the share of each cell. Their squares add up to the estimate's.
    """

    estimate: float
    shares: fem.Function

    def __float__(self) -> float:
        return self.estimate


@signals.held()
@deadline.bounded
def discretization_error(problem: Problem, **options: Any) -> DiscretizationError:
    """Estimate the H¹ distance of a solved problem's u from the exact solution. Collective.

    It is an estimate and not a bound: it compares u with the solution for elements of one degree
    more, and adds what jumps and layers of UFL data hide from those. It counts the errors of the
    state, the bounds and the Dirichlet values as far as they reach u. :func:`error_estimate`
    measures only the distance from the solution on this mesh. The options are those of
    :class:`Solver`.

    Raises:
        ValueError: The problem does not hold a solution.
    """
    with Solver(problem, **options) as solver, solver.fixed_point_map() as H:
        if not (certificate := certify(H, _SOLVED)).passed:
            raise ValueError(f"solve the problem first. What it holds is {certificate}")
        found = careful_estimate(H)
    return DiscretizationError(found.total, found.shares())
