"""Whether any function satisfies the bounds and the boundary values together."""

import math
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._fem.spaces import describe
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._runtime.parallel import Array, count, largest, smallest
from dolfinx_qvi._runtime.precision import ROUNDING

# Data that are meant to touch do so only up to the rounding of their values and of the mesh.
_TOUCHING = 1e-9
# The values within this share of the largest tell a stand-in for infinity from a real shape.
_TOP = 1e-3
# A conflict beyond this share of the smaller datum is real, however large the other one gets.
_SMALL = 1e-3


def admissible(equation: Equation, box: Box, x: Array, sizes: Sequence[float] | None = None) -> Box:
    """The box, unless it admits no function that equals x on the Dirichlet nodes.

    A conflict is put down to rounding only if it is negligible beside the two data that conflict,
    and also beside the solution, whose fields' ``sizes`` may not be known yet. So neither a huge
    stand-in for "no bound" nor a huge solution can hide one.
    """
    label = "" if equation.name == "obstacle" else "state's "
    lower, upper, fixed = box.lower, box.upper, equation.fixed
    if not count(equation.comm, ~(lower < upper) | (fixed & ((x < lower) | (x > upper)))):
        return box

    def refuse(flags: Array, reason: str, message: str) -> None:
        if where := describe(equation.unknown.function_space, flags):
            gap = " (the gap of Contact is such a bound)" if equation.frame.version else ""
            raise StepFailure(reason, f"the {label}{message} {where}{gap}")

    def order(low: Array, high: Array, bounds: list[Array], message: str) -> bool:
        on_boundary = len(bounds) == 1
        if not count(equation.comm, crossed := (low > high) & (fixed | (not on_boundary))):
            return False
        held = list(equation.boundary_data()) if on_boundary else []
        by_field = [
            _slack(equation, [*(bound[field] for bound in bounds), *held], size)
            for field, size in zip(equation.fields, sizes or repeat(math.inf), strict=False)
        ]
        with np.errstate(invalid="ignore", over="ignore"):
            slack = np.maximum(_TOUCHING * np.abs(low), equation.spread(by_field))
            refuse(crossed & ~(low - high <= slack), "infeasible", message)
        return True

    refuse(np.isnan(lower), "not_finite", "lower bound is NaN")
    refuse(np.isnan(upper), "not_finite", "upper bound is NaN")
    crossed = "lower bound is above the upper bound"
    refuse((lower == np.inf) | (upper == -np.inf), "infeasible", crossed)
    touch = order(lower, upper, [lower, upper], crossed)
    order(x, upper, [upper], "upper bound is below the Dirichlet boundary values")
    order(lower, x, [lower], "lower bound is above the Dirichlet boundary values")
    return Box(np.minimum(lower, upper), upper) if touch else box


def _slack(equation: Equation, data: Sequence[Array], size: float) -> float:
    """The largest conflict that rounding explains, between data of these values."""
    comm, tops, relief = equation.comm, [], 0.0
    for values in data:
        magnitudes = np.abs(values[np.isfinite(values)])
        top = largest(comm, magnitudes)
        # A bound with a real shape has its own rounding, however small the solution is.
        low = smallest(comm, magnitudes[magnitudes >= _TOP * top], top)
        tops.append(top)
        relief = max(relief, top - low)
    beside_each = max(_SMALL * min(filter(None, tops), default=0.0), ROUNDING * max(tops))
    beside_the_solution = max(_TOUCHING * size, ROUNDING * relief)
    return min(_TOUCHING * max(tops), beside_each, beside_the_solution)
