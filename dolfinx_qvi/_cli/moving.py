"""Makes a model's parameter a ``Constant``, and checks that no copy of it stays behind."""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import boundary_values_of, values_of
from dolfinx_qvi._fem.types import Datum, Expr
from dolfinx_qvi._problems.problem import Problem
from dolfinx_qvi._problems.statement import Statement
from dolfinx_qvi._runtime.parallel import count

_PROBE = 0.6180339887  # Of the way: no simple function of the parameter equals it there by chance.


class Moving(NamedTuple):
    """A problem, its parameter, and the model's own constants that must follow that."""

    problem: Problem
    constant: fem.Constant
    copies: dict[Datum, Expr]


def moving(
    make: Callable[[Any], Problem], mesh: Mesh, name: str, start: float, end: float
) -> Moving:
    """From a model that takes a ``Constant``, or one that makes its own of a number. Collective."""
    probe = start + _PROBE * (end - start)
    constant, beside = (fem.Constant(mesh, value) for value in (start, probe))
    try:
        other, problem = make(beside), make(constant)
    except (TypeError, ValueError):
        other, problem = make(probe), make(start)
    copies, is_stuck = {}, [*_shapes(problem)] != [*_shapes(other)]
    for own, twin in [] if is_stuck else zip(_data(problem), _data(other), strict=True):
        a, b = (
            values_of(d) if isinstance(d, fem.Function | fem.Constant) else d for d in (own, twin)
        )
        if np.may_share_memory(a, constant.value) or not (differs := (a != b) & (a == a)).any():
            continue
        if isinstance(own, fem.Constant) and ((a == start) & (b == probe))[differs].all():
            rest, share = np.where(differs, 0.0, a), 1.0 * differs
            copies[own] = _tensor(rest, own) + constant * _tensor(share, own)
        else:
            is_stuck = True
    if count(mesh.comm, is_stuck):
        raise ValueError(
            f"the model computes with the value of {name}, so that cannot change afterwards. With "
            "--evolve it gets a Constant: use that as it is in the forms, bounds and Dirichlet "
            "conditions."
        )
    return Moving(problem, constant, copies)


def _shapes(problem: Problem) -> Iterator[object]:
    """What its forms and bounds are, but for the values of their data."""
    for leaf in Statement(problem).leaves():
        if symbolic.is_ufl(leaf):
            leaf = ufl.inner(leaf, leaf) * ufl.dx(problem.mesh)
        if isinstance(leaf, ufl.Form | Real):
            yield leaf.signature() if isinstance(leaf, ufl.Form) else leaf


def _data(problem: Problem) -> list[Any]:
    """Those that nothing else keeps up to date, and the arrays of the Dirichlet values."""
    statement = Statement(problem)
    kept = [*statement.unknowns, *(own.function for own in statement.notes.interpolants)]
    kept += [*(getattr(problem, "data", None) or ())]
    data = [d for d in symbolic.data_of(statement.leaves()) if not any(d is own for own in kept)]
    known = [*map(values_of, kept + data)]
    arrays = map(boundary_values_of, statement.bcs)
    return data + [a for a in arrays if not any(np.may_share_memory(a, b) for b in known)]


def _tensor(values: Any, like: fem.Constant) -> Expr:
    return ufl.as_tensor(values.tolist()) if like.ufl_shape else ufl.as_ufl(float(values[0]))
