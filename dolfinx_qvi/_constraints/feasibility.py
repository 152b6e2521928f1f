"""Whether any function satisfies the constraints and the boundary values together."""

import math
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from dolfinx_qvi._constraints.box import Box
from dolfinx_qvi._constraints.imposed import Planes
from dolfinx_qvi._constraints.tangent import Tangent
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
_BY_TANGENTS = (
    ". An obstacle counts with its faces near each node, so if those nodes are deep inside it, "
    "move it in smaller steps"
)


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
            raise StepFailure(reason, f"the {label}{message} {where}")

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


def require_room(
    equation: Equation, law: Tangent, names: Sequence[str], x: Array, sizes: Sequence[float] | None
) -> None:
    """The same for the other constraints, which have these names."""
    comm, V = equation.comm, equation.unknown.function_space
    for name, (own, _, planes) in zip(names, law.members(), strict=True):
        if where := own.nodes.where(np.isnan(planes.levels).any(axis=1)):
            raise StepFailure("not_finite", f"the data of {name} are NaN {where}")
    if not count(comm, not law.has_room(x) or (law.joint.lower > law.joint.upper).any()):
        return
    y, held = np.where(equation.fixed, x, law.clip(x)), list(equation.boundary_data())
    size_of = equation.spread(sizes or [math.inf] * len(equation.fields))
    broken, binding = np.zeros(len(x), bool), {}
    for name, (own, _, planes) in zip(names, law.members(), strict=True):
        slack = _slack(equation, [planes.levels, *held], largest(comm, size_of[own.rows]))
        rounding = _TOUCHING * np.abs(y[own.rows]).max(axis=1) + max(slack, planes.slack)
        excess = _excess(planes, y[own.rows], own.equal)
        broken[own.rows[~(excess <= rounding)]] = True
        binding[name] = _flags(len(x), own.rows[~(excess < -rounding)])
    pushed_out = np.abs(law.given.clip(y) - y) > _TOUCHING * largest(comm, np.abs(y))
    for group in law.groups:
        flags = (broken | (pushed_out & ~equation.fixed))[group.rows]
        broken[group.rows] = flags.any(axis=1, keepdims=True)
    if not count(comm, broken):
        return
    binding["the lower bound"], binding["the upper bound"] = law.given.near(y)
    binding["the Dirichlet boundary values"] = equation.fixed
    *some, last = [name for name, flags in binding.items() if count(comm, flags & broken)]
    for group in law.groups:
        broken[group.rows[:, 1:]] = False
    fault = f"{', '.join(some)} and {last} exclude each other" if some else f"{last} admits nothing"
    doubt = _BY_TANGENTS * any(
        count(comm, planes.secants is not None and broken[own.rows].any())
        for own, _, planes in law.members()
    )
    raise StepFailure("infeasible", f"{fault} {describe(V, broken)}{doubt}")


def _excess(planes: Planes, y: Array, equal: bool) -> Array:
    """How far each node is outside a constraint."""
    over = np.einsum("kpi,ki->kp", planes.normals, y) - planes.levels
    beyond = np.maximum(planes.lower - y, y - planes.upper)
    return np.maximum((np.abs(over) if equal else over).max(axis=1), beyond.max(axis=1))


def _flags(size: int, rows: Array) -> Array:
    flags = np.zeros(size, bool)
    flags[rows] = True
    return flags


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
