"""What a kind of constraint must supply: a class that users state, and its planes at the nodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_qvi._constraints.clauses import On, leaves, region_of
from dolfinx_qvi._constraints.field import Subfield
from dolfinx_qvi._constraints.sources import Source, source_of
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.nodes import Nodes
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._runtime.parallel import Array


class Term(NamedTuple):
    """How one plane of each node follows a source, per unit of that, while the node stays on it.

    Attributes:
        source: The source.
        plane: The plane's number.
        rise: That of its level at the node.
        turn: The change of its normal, as the node rises with it. ``None`` stands for zero.
    """

    source: Source
    plane: int
    rise: Array | float
    turn: Array | None = None


class Friction(NamedTuple):
    """That on all the planes of a constraint. Each array has a row for each node.

    Attributes:
        coefficients: Coulomb's.
        origins: For each plane, the values from which a node's slip is measured.
        on_edges: Flags for the planes on which those are its landing on an edge.
        points: The values for which the planes are taken.
        rates: For each plane, how fast the slip grows as a node moves along it from there. That is
            not 1 where the plane would turn with the node.
        noise: A slip that is only rounding.
        coefficient: The source of the first.
        origin: For each component, that of the second.
        in_motion: In a motion, whether it "sticks" all over, or "slides" anywhere.
    """

    coefficients: Array
    origins: Array
    on_edges: Array
    points: Array
    rates: Array
    noise: Array
    coefficient: Source
    origin: Sequence[Source]
    in_motion: Literal["sticks", "slides"] | None = None


@dataclass(frozen=True, eq=False)
class Planes:
    """A constraint near a point, as normals·y ≤ levels. Each array has a row for each node.

    Attributes:
        normals: By plane and component. They have the length 1, or 0 where there is no plane.
        levels: By plane, and infinite where there is none.
        terms: Gives their derivatives by the data, at some values of the nodes.
        lower: Limits on single components, which follow no datum.
        upper: Likewise.
        slack: How far the rounding of the data may put a level out.
        hessians: Gives, for some of the nodes, the derivative of each normal as the node slides.
        secants: Likewise for flat faces, an estimate of the mean over the creases ahead.
        hollows: Likewise that of the smooth surface which they stand for, where that is hollow.
        renewed: If the constraint is curved, gives the planes for the same data at other values
            of the nodes, with their residuals. Every rank calls it.
        reach: Then a distance, the same on all ranks, over which they may change altogether.
        friction: If they have any.
    """

    normals: Array
    levels: Array
    terms: Callable[[Array], list[Term]]
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    slack: float = 0.0
    hessians: Callable[[Array], Array] | None = None
    secants: Callable[[Array], Array] | None = None
    hollows: Callable[[Array], Array] | None = None
    renewed: Callable[[Array, Array], "Planes"] | None = None
    reach: float = 0.0
    friction: Friction | None = None


class Geometry(NamedTuple):
    """That of a set g ≤ 0, at some points on its boundary.

    Attributes:
        normals: The unit normals, or 0 where g has no gradient.
        scales: 1 over the length of that gradient.
        hessians: As for :class:`Planes`.
        leans: The turn of the normal of g's level sets, per unit of a move along it.
    """

    normals: Array
    scales: Array
    hessians: Array
    leans: Array

    @classmethod
    def of(cls, gradients: Array, hessians: Array) -> "Geometry":
        """From the first and second derivatives of g."""
        lengths = np.sqrt(np.einsum("ki,ki->k", gradients, gradients))
        scales = 1 / np.where(lengths > 0, lengths, np.inf)
        normals = gradients * scales[:, None]
        turns = across(normals, hessians * scales[:, None, None])
        leans = np.einsum("kij,kj->ki", turns, normals)
        return cls(normals, scales, turns - leans[:, :, None] * normals[:, None, :], leans)


def across(normals: Array, vectors: Array) -> Array:
    """The part of each node's vector, or of its columns, that is at right angles to its normal."""
    along = np.einsum("ki,ki...->k...", normals, vectors)
    return vectors - np.einsum("ki,k...->ki...", normals, along)


@dataclass(frozen=True)
class Site:
    """Where constraints are imposed.

    Attributes:
        equation: That of the constrained unknown.
        inputs: The functions that the constraints may follow, by name.
        stated: The unknown as the user knows it. An estimate of the error has a richer one.
        change: Rewrites a bound or a datum of the user's to match.
        whence: If the guess is interpolated, the position of the node nearest to each in the
            function that it came from, by coefficient. The way from there crosses no wall.
    """

    equation: Equation
    inputs: Mapping[str, fem.Function]
    stated: fem.Function
    change: Callable[[Any], Any] = lambda datum: datum
    whence: Array | None = None

    def part(self, stated: Part) -> Part:
        """That of the equation's unknown for one of the user's."""
        return Part.whole(self.equation.unknown.function_space).at(stated)

    def field(self, stated: Subfield) -> Subfield:
        """Likewise."""
        return stated._replace(parts=[*map(self.part, stated.parts)])

    def nodes(self, part: Part, on: On | None) -> tuple[Nodes, Region | None]:
        """Those of a component, and the region that they are limited to."""
        unknown = self.equation.unknown
        if on is None:
            return Nodes(unknown, part), None
        region = region_of(on, self.equation.assembler.mesh)
        return region.nodes(unknown, part), region

    def source(self, bound: Any, nodes: Nodes, given_for: Part | None = None) -> Source:
        """That of a scalar or a map, which was written for one part."""
        bound, inputs = self.change(bound), self.inputs.values()
        return source_of(bound, nodes, given_for or nodes.part, inputs, self.equation.assembler)


class Imposed(ABC):
    """A constraint on the unknown of one equation.

    Attributes:
        field: The components that it joins, which all have one element.
        nodes: Those at which it holds, for a component of that element in any space.
        region: What they lie on, or ``None`` for all cells.
        rows: For each node, its coefficient in each component.
        sources: Everything that its planes follow.
        planes_each: The most planes that a node may have.
        equal: Whether the nodes must lie on them.
        can_be_passed: Whether a node could leap from one admissible place to another, through it.
        is_straight: Whether its planes, though they are renewed, are the same everywhere.
        limit: If there is one, the source of which each level is a positive multiple.
    """

    planes_each, equal, can_be_passed, is_straight = 1, False, False, False
    limit: Source | None = None

    def __init__(
        self, field: Subfield, nodes: Nodes, region: Region | None, sources: Sequence[Source]
    ) -> None:
        self.field, self.nodes, self.region, self.sources = field, nodes, region, sources
        self.rows = rows_of(nodes, field.parts)

    def refresh(self) -> None:  # noqa: B027
        """Take in the present data, before a solve. Collective."""

    @abstractmethod
    def planes(self, y: Array, *, afresh: bool) -> Planes:
        """Those at these values of the nodes, for the present inputs. Collective.

        If ``afresh``, they owe nothing to earlier calls, and later ones owe nothing to them.
        """

    def absent(self, y: Array) -> Planes:
        """Planes that hold nothing, and for which no datum is evaluated."""
        normals = np.zeros((len(y), self.planes_each, y.shape[1]))
        return Planes(normals, np.full(normals.shape[:2], np.inf), lambda _: [])

    def landings(self, y: Array) -> Array:
        """The nearest values on its limit. Those that face no edge may stay. Collective."""
        return y

    def coefficients(self) -> Array:
        """Those of any friction at its nodes."""
        return np.empty(0)

    def head_for(self, y: Array, planes: Planes, rests: Array, ends: Array) -> None:  # noqa: B027
        """Learn where the nodes are about to go from y, where some rest on those planes."""

    def scale(self) -> Array | float:
        """The level of each node per unit of the ``limit``."""
        return 1.0


def rows_of(nodes: Nodes, parts: Sequence[Part]) -> Array:
    """For each node, its coefficient in each of some components."""
    return np.column_stack([nodes.pick(part.dofs()) for part in parts]).astype(np.int64)


class Constraint(ABC):
    """What a user states: a frozen dataclass, whose attributes hold its data."""

    @abstractmethod
    def _check(self, unknowns: Sequence[fem.Function]) -> None:
        """Raise unless it suits the first of the unknowns. Collective."""

    @abstractmethod
    def _imposed(self, site: Site) -> Imposed:
        """The same on an equation. Collective."""

    def _data(self, u: fem.Function) -> list[object]:
        """Its numbers, expressions and maps, as a constraint on u."""
        assert is_dataclass(self)
        return leaves([getattr(self, own.name) for own in fields(self)])


class Stated(NamedTuple):
    """The workings of a :class:`Constraint`, which its users do not see."""

    check: Callable[[Sequence[fem.Function]], None]
    imposed: Callable[[Site], Imposed]
    data: Callable[[fem.Function], list[object]]


def stated(constraint: Constraint) -> Stated:
    """The workings of a constraint."""
    return Stated(constraint._check, constraint._imposed, constraint._data)  # noqa: SLF001
