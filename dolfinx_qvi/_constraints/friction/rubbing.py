"""A contact with friction, as a constraint: its coefficient, and the origin of its slip."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_qvi._constraints.contact import Contact
from dolfinx_qvi._constraints.friction.history import History
from dolfinx_qvi._constraints.imposed import Constraint, Friction, Imposed, Planes, Site, stated
from dolfinx_qvi._errors import StepFailure
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._runtime.precision import ROUNDING

# A body rolls onto an obstacle, so the way of a node bends towards that. It gets this share as far
# along the surface as a straight way would take it.
_ROLLING = 2 / 3
_SLOWEST = 0.3  # From the centre of a hollow the slip does not grow at all, and Newton would leap.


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
    in_motion: Literal["sticks", "slides"] | None


class _WithFriction(Imposed):
    def __init__(self, smooth: Imposed, site: Site, rubbing: Rubbing) -> None:
        self._smooth, self._history, nodes = smooth, rubbing.history, smooth.nodes
        self._coefficient = site.source(ufl.as_ufl(rubbing.contact.friction), nodes)
        self._origin = [site.source(entry, nodes) for entry in rubbing.history.origin]
        sources = [*smooth.sources, self._coefficient, *self._origin]
        super().__init__(smooth.field, nodes, smooth.region, sources)
        self.planes_each, self.can_be_passed = smooth.planes_each, smooth.can_be_passed
        self.limit, self.is_straight = smooth.limit, smooth.is_straight

    def refresh(self) -> None:
        self._smooth.refresh()

    def scale(self) -> Array | float:
        return self._smooth.scale()

    def absent(self, y: Array) -> Planes:
        return self._smooth.absent(y)

    def coefficients(self) -> Array:
        return self._coefficient.values()

    def head_for(self, y: Array, planes: Planes, rests: Array, ends: Array) -> None:
        """A node that is free counts its slip from where it is expected to land."""
        self._history.start_from(self.rows, y)
        ways = ends - np.column_stack([entry.values() for entry in self._origin])
        gaps, closing = _below(planes, y[:, None]), np.einsum("kpi,ki->kp", planes.normals, ways)
        shares = np.divide(gaps, closing, out=np.ones(gaps.shape), where=closing > 0)
        shares = _ROLLING * np.clip(shares.min(axis=1), 0, 1) * ~rests
        self._history.start_from(self.rows, y + shares[:, None] * ways)

    def planes(self, y: Array, *, afresh: bool) -> Planes:
        coefficients = (self._history.grip or 1.0) * self.coefficients()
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
        in_motion: Literal["sticks", "slides"] | None = None
        if self._history.grip is not None and not afresh:
            slides = count(self.nodes.mesh.comm, (coefficients > 0) & (coefficients < np.inf))
            in_motion = "slides" if slides else "sticks"
        landings = origins if in_motion == "sticks" else self._smooth.landings(origins)
        return self._with(_Start(coefficients, origins, landings, noise, in_motion), planes, y)

    def _with(self, start: _Start, planes: Planes, y: Array) -> Planes:
        origins, on_edges, rates = (_as_given if start.in_motion == "sticks" else _slips)(
            start, planes, y
        )
        of_the_slip = origins, on_edges, y, rates, start.noise
        sources = self._coefficient, self._origin
        friction = Friction(start.coefficients, *of_the_slip, *sources, start.in_motion)
        renewed = planes.renewed and partial(self._renewed, start, planes)
        return replace(planes, friction=friction, renewed=renewed)

    def _renewed(self, start: _Start, planes: Planes, y: Array, r: Array) -> Planes:
        assert planes.renewed is not None
        return self._with(start, planes.renewed(y, r), y)


def _slips(start: _Start, planes: Planes, y: Array) -> tuple[Array, Array, Array]:
    """Their origins, flags for those on edges, and their rates, as in :class:`Friction`.

    The faces at an edge share the origin there. Each would draw a node on to the other.
    """
    normals, landings = planes.normals, start.landings[:, None]
    hessians = planes.hessians and planes.hessians(np.arange(len(y)))
    gone = np.linalg.norm(y[:, None] - landings, axis=2)
    slack = planes.slack + start.noise[:, None]
    bulge = 0.0 if hessians is None else np.linalg.norm(hessians, axis=(2, 3)) * gone**2
    has_the_landing = np.abs(_below(planes, landings)) <= slack + bulge
    aside = np.linalg.norm(_along(normals, landings - start.origins[:, None]), axis=2)
    origins = np.where(has_the_landing[:, :, None], landings, start.origins[:, None])
    rates = _rates(planes, hessians, _along(normals, y[:, None] - origins), origins, gone)
    return origins, has_the_landing & (aside > slack), rates


def _as_given(start: _Start, planes: Planes, y: Array) -> tuple[Array, Array, Array]:
    """The same where nothing slips."""
    origins = np.broadcast_to(start.origins[:, None], planes.normals.shape)
    return origins, np.zeros(planes.levels.shape, bool), np.ones(planes.levels.shape)


def _rates(
    planes: Planes, hessians: Array | None, slips: Array, origins: Array, gone: Array
) -> Array:
    """By the curvature, or else by how far each node has ``gone`` from its landing."""
    lengths, rates = np.linalg.norm(slips, axis=2), np.ones(planes.levels.shape)
    if hessians is not None:
        ways = slips / np.where(lengths > 0, lengths, 1.0)[:, :, None]
        below = np.nan_to_num(_below(planes, origins), posinf=0.0)
        rates -= below * np.einsum("kpi,kpij,kpj->kp", ways, hessians, ways)
    return np.maximum(np.maximum(rates, _SLOWEST), lengths / np.where(gone > 0, gone, np.inf))


def _below(planes: Planes, points: Array) -> Array:
    return planes.levels - (planes.normals * points).sum(axis=2)


def _along(normals: Array, moves: Array) -> Array:
    return moves - normals * (normals * moves).sum(axis=2, keepdims=True)
