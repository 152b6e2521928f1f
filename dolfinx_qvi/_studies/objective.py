"""A functional that holds fields of a result, which follow the control as u does."""

import warnings
from collections import defaultdict

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.law import Solution
from dolfinx_qvi._constraints.sources import without_views
from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import digest
from dolfinx_qvi._fem.spaces import owned
from dolfinx_qvi._fem.types import Datum
from dolfinx_qvi._qvi.origin import Origin, origin_of
from dolfinx_qvi._qvi.qvi_map import QVIMap
from dolfinx_qvi._qvi.result import functions_of
from dolfinx_qvi._runtime.parallel import count, largest
from dolfinx_qvi._studies.lagrangian import Lagrangian

_SAME = 1e-6  # Two solves of one problem give fields that agree this well.
_LOOSE = 1e-2  # The fields of a loose solve lag its u, but by less than this.
_FIXED = "If it is meant as a fixed datum, use its copy()"


def objective(H: QVIMap, J: ufl.Form, solution: Solution, controls: list[Datum]) -> Lagrangian:
    """J, with the terms by which its multiplier and its bounds change. Collective."""
    following = _following(H, J, controls)
    if not following:
        return Lagrangian(H, J)
    for name in list(following):
        if name.startswith(("error_shares", "multipliers")) or name.endswith("shear"):
            raise ValueError(f"J holds result.{name}, which has no derivative. {_FIXED}.")
        if name.endswith(("active", "sticking")):
            del following[name]
            warnings.warn(
                f"J holds result.{name}, which changes only in jumps and counts as fixed. "
                f"{_FIXED}.",
                stacklevel=4,
            )
    inner, problem = H.obstacle, H.problem
    present = functions_of(H.readings.fields(solution))
    present |= {"u": problem.u, "state": problem.state and problem.state.T}
    for name, (origin, f) in following.items():
        if not _is_present(H, origin, f, present[name]):
            raise ValueError(
                f"J holds the field {name} of a Result for other data or another solution. Write "
                f"J with the Result of the last solve. {_FIXED}."
            )
        J = ufl.replace(without_views(J, f), {f: present[name]})
    lagrangian = Lagrangian(H, J)
    derived = [name for name in following if name not in ("u", "state")]
    slopes = {name: lagrangian.partial(present[name]) for name in derived}
    names: dict[int | None, str] = {None: "multiplier"} | {
        i: f"contacts[{i}].pressure" for i in range(len(H.statement.contacts))
    }
    if by_pressure := {key: slopes[name] for key, name in names.items() if name in slopes}:
        lagrangian.add_equation(inner, solution, H.readings.tests(solution, by_pressure))
    for piece in inner.constraints.bounds.pieces:
        if piece.name in slopes:
            weights = piece.source.nodes.spread(slopes[piece.name][piece.rows])
            lagrangian.add_bound(piece.source, weights)
    return lagrangian


def _following(
    H: QVIMap, J: ufl.Form, controls: list[Datum]
) -> dict[str, tuple[Origin, fem.Function]]:
    """Of each name, the latest field in J. Earlier ones are targets, and some are given data."""
    problem, found = H.problem, defaultdict(list)
    data = [*symbolic.data_of([*H.statement.expressions().values()]), *controls]
    given = [*map(origin_of, data)]
    for origin in map(origin_of, symbolic.data_of(J)):
        if origin and origin.unknown() is problem.u and not any(origin is own for own in given):
            found[origin.name].append((origin, origin.whole()))
    for name, f in zip(("u", "state"), H.unknowns, strict=False):
        if symbolic.contains(J, f):
            found.pop(name, None)
    return {name: max(found[name], key=lambda pair: pair[0].serial) for name in sorted(found)}


def _is_present(H: QVIMap, origin: Origin, f: fem.Function, present: fem.Function | None) -> bool:
    if present is None or present.ufl_element() != f.ufl_element():
        return False
    is_same_u = not count(H.comm, origin.solution != digest([owned(H.problem.u)]))
    a, b = owned(f), owned(present)
    size = largest(H.comm, np.abs(b[np.isfinite(b)]))
    return not count(
        H.comm, ~np.isclose(a, b, rtol=0, atol=(_LOOSE if is_same_u else _SAME) * size)
    )
