"""A contact with friction, as a constraint: its coefficient, and the origin of its slip."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.contact import Contact
from dolfinx_qvi._constraints.friction.history import History
from dolfinx_qvi._constraints.imposed import Constraint, Friction, Imposed, Planes, Site, stated
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._runtime.precision import ROUNDING


@dataclass(frozen=True, eq=False)
class Rubbing(Constraint):
    """A contact that has friction, with its history in one problem."""

    contact: Contact
    history: History

    def _check(self, unknowns: Sequence[fem.Function]) -> None:
        stated(self.contact).check(unknowns)

    def _data(self, u: fem.Function) -> list[object]:
        return [*stated(self.contact).data(u), self.contact.friction, *self.history.origin]

    def _imposed(self, site: Site) -> Imposed:
        return _WithFriction(stated(self.contact).imposed(site), site, self)


class _WithFriction(Imposed):
    def __init__(self, smooth: Imposed, site: Site, rubbing: Rubbing) -> None:
        self._smooth, nodes = smooth, smooth.nodes
        self._coefficient = site.source(ufl.as_ufl(rubbing.contact.friction), nodes)
        self._origin = [site.source(entry, nodes) for entry in rubbing.history.origin]
        sources = [*smooth.sources, self._coefficient, *self._origin]
        super().__init__(smooth.field, nodes, smooth.region, sources)
        self.planes_each, self.can_be_passed = smooth.planes_each, smooth.can_be_passed
        self.limit = smooth.limit

    def refresh(self) -> None:
        self._smooth.refresh()

    def scale(self) -> Array | float:
        return self._smooth.scale()

    def absent(self, y: Array) -> Planes:
        return self._smooth.absent(y)

    def planes(self, y: Array, *, afresh: bool) -> Planes:
        coefficients = self._coefficient.values()
        origins = np.column_stack([entry.values() for entry in self._origin])
        for flags, fault in (
            (np.isnan(coefficients), "the friction of Contact is NaN"),
            (coefficients < 0, "the friction of Contact is negative"),
            (~np.isfinite(origins).all(axis=1), "the previous of Contact is not finite"),
        ):
            if where := self.nodes.where(flags):
                raise StepFailure("not_finite", f"{fault} {where}")
        noise = ROUNDING * (np.abs(y) + np.abs(origins)).max(axis=1)
        planes = self._smooth.planes(y, afresh=afresh)
        noise += ROUNDING * planes.reach
        return _with(
            Friction(coefficients, origins, noise, self._coefficient, self._origin), planes
        )


def _with(friction: Friction, planes: Planes) -> Planes:
    renewed = planes.renewed and partial(_renewed, friction, planes)
    return replace(planes, friction=friction, renewed=renewed)


def _renewed(friction: Friction, planes: Planes, y: Array, r: Array) -> Planes:
    assert planes.renewed is not None
    return _with(friction, planes.renewed(y, r))
