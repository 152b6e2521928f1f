"""Gathers the constraints that share components into groups, and numbers their planes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_qvi._constraints.imposed import Imposed, Planes, rows_of
from dolfinx_qvi._constraints.polyhedra import Group
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._runtime.parallel import Array


@dataclass(frozen=True, eq=False)
class Place:
    """That of one constraint.

    Attributes:
        group: The number of its group.
        nodes: Its nodes among the group's.
        planes: Likewise its planes.
        components: And its components.
        conditions: For each of its nodes and planes, the number among all conditions.
    """

    group: int
    nodes: Array | slice
    planes: slice
    components: list[int]
    conditions: Array


class Layout:
    """That of some constraints on an unknown with so many coefficients.

    Attributes:
        imposed: The constraints.
        places: One for each.
        size: The number of conditions.
    """

    def __init__(self, imposed: Sequence[Imposed], size: int) -> None:
        self.imposed, self.size, places = imposed, size, {}
        self._groups: list[tuple[Array, slice, Array]] = []
        for parts, members in _sharing(imposed):
            own_rows = [rows_of(own.nodes, parts) for own in members]
            rows = own_rows[0] if len(members) == 1 else np.unique(np.vstack(own_rows), axis=0)
            equal = np.array([own.equal for own in members for _ in range(own.planes_each)])
            conditions = slice(self.size, self.size + len(rows) * len(equal))
            numbers = np.arange(conditions.start, conditions.stop).reshape(len(rows), len(equal))
            paths, first = [part.path for part in parts], 0
            for own, mine in zip(members, own_rows, strict=True):
                nodes = slice(None) if mine is rows else np.searchsorted(rows[:, 0], mine[:, 0])
                planes = slice(first, first := first + own.planes_each)
                components = [paths.index(part.path) for part in own.field.parts]
                at = len(self._groups), nodes, planes, components, numbers[nodes, planes]
                places[own] = Place(*at)
            self._groups.append((rows, conditions, equal))
            self.size = conditions.stop
        self.places = [places[own] for own in imposed]

    def groups(self, planes: Sequence[Planes]) -> list[Group]:
        """From those of each constraint."""
        groups = []
        for rows, conditions, equal in self._groups:
            normals = np.zeros((len(rows), len(equal), rows.shape[1]))
            levels = np.full(normals.shape[:2], np.inf)
            groups.append(Group(rows, conditions, normals, levels, equal))
        for place, own in zip(self.places, planes, strict=True):
            group = groups[place.group]
            group.levels[place.nodes, place.planes] = own.levels
            for i, component in enumerate(place.components):
                group.normals[place.nodes, place.planes, component] = own.normals[:, :, i]
        return groups


def _sharing(imposed: Sequence[Imposed]) -> list[tuple[list[Part], list[Imposed]]]:
    """The sets of constraints that are joined by components, each with all of those."""
    found: list[tuple[dict[tuple[int, ...], Part], list[Imposed]]] = []
    for own in imposed:
        parts, members = {part.path: part for part in own.field.parts}, [own]
        for other in [other for other in found if other[0].keys() & parts.keys()]:
            found.remove(other)
            parts, members = other[0] | parts, other[1] + members
        found.append((parts, members))
    return [(list(parts.values()), members) for parts, members in found]
