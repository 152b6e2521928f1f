"""The constant that a run moves, with the data that follow it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import is_map
from dolfinx_qvi._constraints.obstacle_maps import data_in
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import boundary_values_of, values_of
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.parallel import count
from dolfinx_qvi._studies.runs.assignments import Assignments, is_callable


class Parameter:
    """The argument ``name`` of a run, with its argument ``data``. Creating it is collective.

    Attributes:
        name: For messages.
        constant: The user's.
        comm: The problem's.
        followers: Those of ``data``.
        taken: All that it or the solver sets, by names for messages.
    """

    def __init__(self, name: str, constant: fem.Constant, problem: Problem, data: Any) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        require_constant(name, constant)
        self.name, self.constant, self._problem = name, constant, problem
        self.comm, unknowns = problem.mesh.comm, Statement(problem).unknowns
        self.taken = dict(zip(("u", "the state"), unknowns, strict=False)) | {name: constant}
        self.followers = Assignments("data", {} if data is None else data, problem, self.taken)
        sources = [*self.followers.rules.values()]
        if any(symbolic.contains(sources, f) for f in (*unknowns, *self.followers.rules)):
            raise ValueError("the values in data must hold neither the unknowns nor keys of data")
        self.taken |= {f"key {i} of data": key for i, key in enumerate(self.followers.rules)}

    @property
    def value(self) -> float:
        """That of the constant."""
        return float(self.constant.value)

    def set(self, value: float) -> None:
        """Move it, and the data with it. Collective."""
        self.constant.value = value
        self.followers.following().restore()

    def reaches(self, datum: Datum, through: Mapping[Datum, Any] | None = None) -> bool:
        """Whether the problem may depend on a datum, if only by ``data`` or other assignments."""
        statement, comm = Statement(self._problem), self.comm
        leaves = statement.leaves()
        in_maps = [data_in(leaf) for leaf in leaves if is_map(leaf)]
        if None in in_maps:
            return True
        leaves += in_maps
        held = [*map(values_of, symbolic.data_of(leaves)), *map(boundary_values_of, statement.bcs)]

        def is_held(own: Datum) -> bool:
            return count(comm, [np.may_share_memory(values_of(own), a) for a in held]) > 0

        rules = self.followers.rules | dict(through or {})
        return is_held(datum) or any(
            is_held(target) and (is_callable(source) or symbolic.contains(source, datum))
            for target, source in rules.items()
        )

    def absence(self) -> ValueError:
        """The error for one that does not reach the problem."""
        return ValueError(
            f"the problem does not contain the Constant that was given as {self.name}. A number is "
            "copied when a problem is built: use the Constant itself in the forms, the bounds or "
            "the Dirichlet values, or name in data the Functions that follow it."
        )


def require_constant(name: str, constant: object) -> None:
    """Raise unless this is a scalar ``Constant`` with a finite value."""
    if not isinstance(constant, fem.Constant):
        raise TypeError(f"{name} must be a dolfinx.fem.Constant, not {type(constant).__name__}")
    if constant.ufl_shape:
        raise ValueError(
            f"{name} must be a scalar Constant, but has the shape {constant.ufl_shape}. "
            "A vector can follow a scalar through data"
        )
    finite(name, float(constant.value))


def finite(name: str, value: object) -> float:
    """A finite number, of any sign."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(value)


def length_of(step: object, span: float) -> float:
    """That of a user's step. It may have the sign of the way to go."""
    if (value := finite("step", step)) == 0 or value < 0 < span:
        raise ValueError(f"step must be positive, not {value!r}")
    return abs(value)
