"""A contact with friction, as a constraint: its coefficient, and the origin of its slip."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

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


class _Start(NamedTuple):
    """What is known of the nodes' friction before their planes are, as in :class:`Friction`."""

    coefficients: Array
    origins: Array
    landings: Array
    noise: Array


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
        planes = self._smooth.planes(y, afresh=afresh)
        noise = ROUNDING * ((np.abs(y) + np.abs(origins)).max(axis=1) + planes.reach)
        start = _Start(coefficients, origins, self._smooth.landings(origins), noise)
        return self._with(start, planes, y)

    def _with(self, start: _Start, planes: Planes, y: Array) -> Planes:
        """The faces at an edge share the origin there. Each would draw a node on to the other."""
        origins, landings = start.origins[:, None], start.landings[:, None]
        gaps = np.abs(planes.levels - np.einsum("kpi,ki->kp", planes.normals, start.landings))
        slack = planes.slack + start.noise[:, None]
        if planes.hessians is not None:
            bends = np.linalg.norm(planes.hessians(np.arange(len(y))), axis=(2, 3))
            slack = slack + bends * np.square(y - start.landings).sum(axis=1, keepdims=True)
        ways = landings - origins
        ways = ways - planes.normals * (planes.normals * ways).sum(axis=2, keepdims=True)
        aside = np.linalg.norm(ways, axis=2)
        on_edges = (gaps <= slack) & (aside > start.noise[:, None])
        origins = np.where(on_edges[:, :, None], landings, origins)
        sources = self._coefficient, self._origin
        friction = Friction(start.coefficients, origins, on_edges, start.noise, *sources)
        renewed = planes.renewed and partial(self._renewed, start, planes)
        return replace(planes, friction=friction, renewed=renewed)

    def _renewed(self, start: _Start, planes: Planes, y: Array, r: Array) -> Planes:
        assert planes.renewed is not None
        return self._with(start, planes.renewed(y, r), y)
