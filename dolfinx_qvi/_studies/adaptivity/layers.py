"""The error that jumps and layers of the data leave within a cell, where no polynomial follows.

Across a thin layer the equation is an ordinary one: the flux, less the integral of the load, is
smooth. What the richer solution lacks of that along a chord, over the stiffness across the layer,
is the slope that it lacks. A feature that is small in all directions has boxes around it instead,
and counts by how the means of the load and of the flux differ between each box and its parent.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import combinations_with_replacement, pairwise

import numpy as np

from dolfinx_qvi._fem.neighbours import centres, slopes_around, sums_around
from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._fem.spaces import function_like, owned_cell_count
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array
from dolfinx_qvi._studies.adaptivity.chords import Chords, Cover, gauss
from dolfinx_qvi._studies.adaptivity.resolved import Integrals, ResolvedEquation, tabulated

# A step between the halves of an interval has this many times less square in its integral than in
# itself times the interval's length. With the dimension as a factor, that also fits a point load.
_HAAR = 12.0
_STEEPER = 2.0  # Soft material beside a jump is at most this much steeper than the cells nearby.


class Layers:
    """What the function in an equation's unknown lacks. Creating it is collective.

    Args:
        equation: The richer equation.
        origin: The plain solution.
        side: The active set.

    Attributes:
        squares: For each owned cell, what that adds to the squared distance from ``origin``.
        force: Added to the residual, it makes the solution slip as far as soft layers let it.
    """

    def __init__(self, equation: ResolvedEquation, origin: Array, side: Array) -> None:
        self._unknown, self._mesh = equation.unknown, equation.assembler.mesh
        self._squares = np.zeros(len(cell_points(self._mesh.geometry)))
        self._force = np.zeros(len(self._unknown.x.array))
        if equation.rough:
            self._stiffness = equation.stiffness
            self._origin = function_like(self._unknown, origin, "origin")
            self._side = function_like(self._unknown, side, "side").x.array
            for integrals in equation.rough:
                self._add(integrals)
        self.squares = np.maximum(self._squares[: owned_cell_count(self._mesh)], 0)
        self.force = equation.summed(self._force)

    def _add(self, integrals: Integrals) -> None:
        around = self._surroundings(integrals)
        for cover in integrals.covers:
            sums = {n: np.zeros((len(cover.boxes), 4 + self._mesh.geometry.dim)) for n in around}
            for chords in cover.chords:
                for number, line in self._lines(integrals, chords):
                    if integrals.kind == "cell":
                        squares = self._in_cells(integrals, number, line, around[number])
                    else:
                        squares = line.on_facets()
                    np.add.at(self._squares, chords.cells, squares)
                    if len(cover.generations) > 2:
                        np.add.at(sums[number], chords.boxes, line.sums())
            for own in sums.values():
                cells = cover.boxes.cubes.batch.cells[cover.boxes.entities]
                np.add.at(self._squares, cells, _between_boxes(cover, own))

    def _lines(self, integrals: Integrals, chords: Chords) -> Iterator[tuple[int, "_Lines"]]:
        points = chords.points()
        residual = tabulated(integrals.residual, points)
        for (number, _), stiffness in tabulated(self._stiffness, points).items():
            part = integrals.parts[number]
            if (jets := residual.get((number,))) is None:
                continue
            # In a cell that touches a bound, that bears any load but one that pulls away from it.
            sides = self._side[part.dofs(chords.cells)].sum(axis=1)[chords.owners]
            sides = sides.repeat(chords.order)
            jets[:, 0] *= sides * jets[:, 0] >= 0
            yield number, _Lines(chords, points, jets, stiffness, part.element.degree)

    def _in_cells(self, integrals: Integrals, number: int, line: "_Lines", around: Array) -> Array:
        chords, points, part = line.chords, line.points, integrals.parts[number]
        slip = line.by_flux(*around[:, chords.cells[chords.owners], None])
        lacking = slip + line.by_load()
        found = points.jet(self._unknown, part) - points.jet(self._origin, part)
        push = line.normals * (line.across * line.smooth(slip)).reshape(-1, 1)
        self._force -= integrals.load(chords, points, {number: np.pad(push, [(0, 0), (1, 0)])})
        return chords.sum(chords.weights * lacking * (lacking + 2 * line.normal(found[:, 1:])))

    def _surroundings(self, integrals: Integrals) -> dict[int, Array]:
        """For each component and cell: the slope of the cells nearby, and their least stiffness."""
        mesh, mine = self._mesh, slice(len(integrals.is_rough))
        is_near = sums_around(mesh, integrals.is_rough)[mine].any(axis=1)
        cells = np.flatnonzero(is_near & ~integrals.is_doubtful)
        tables, found = tabulated(self._stiffness, centres(mesh, cells)), {}
        for number in sorted({slots[0][0] for slots in self._stiffness}):
            softness = np.zeros(len(is_near))
            softness[cells] = _quotient(1.0, np.einsum("pii->p", tables[number, number][:, 1:, 1:]))
            slopes = slopes_around(self._unknown, integrals.parts[number])
            found[number] = np.array([slopes, 1 / sums_around(mesh, softness).max(axis=1)])
        return found


class _Lines:
    """One component's equation along some chords. Its arrays are by segment and Gauss point."""

    def __init__(
        self, chords: Chords, points: Points, jets: Array, jacobian: Array, degree: int
    ) -> None:
        self.chords, self.points, self._jets = chords, points, jets
        self._stiffness = stiffness = jacobian[:, 1:, 1:]
        self._decay = np.maximum(jacobian[:, 0, 0], 0).reshape(-1, chords.order)
        self._drift = jacobian[:, 0, 1:] - jacobian[:, 1:, 0]
        self.normals = chords.normals[chords.owners].repeat(chords.order, axis=0)
        self.across = self.normal(np.einsum("pij,pj->pi", stiffness, self.normals))
        self._load, self._degree = jets[:, 0].reshape(self.across.shape), degree
        # The polynomials that are the slopes of the richer functions.
        self._legendre = np.polynomial.legendre.legvander(2 * chords.shares() - 1, degree - 1)

    def normal(self, vectors: Array) -> Array:
        """Their components across the layer."""
        return np.einsum("pi,pi->p", vectors, self.normals).reshape(-1, self.chords.order)

    def smooth(self, values: Array) -> Array:
        """The nearest of those polynomials on each chord."""
        chords = self.chords
        moments = np.einsum("sp,spk->sk", chords.steps * values, self._legendre)
        factors = np.add.reduceat(moments, chords.firsts) * (2 * np.arange(self._degree) + 1)
        return np.einsum("sk,spk->sp", factors[chords.owners], self._legendre)

    def by_load(self) -> Array:
        """The slope that is lacking for the load's sake.

        Over the length on which the load varies, a decay or a drift resists it too.
        """
        chords, integral = self.chords, self._rough_integral()
        squares = (chords.sum(chords.steps * own**2) for own in (integral, self._rough_load()))
        length = np.sqrt(_quotient(*squares))[chords.owners, None]
        resistance = np.hypot(
            self.across + self._decay * length**2, self.normal(self._drift) * length
        )
        return _quotient(integral, resistance * (self.across > 0))

    def by_flux(self, slope: Array, softest: Array) -> Array:
        """That for the flux's sake, given the slope and the least stiffness of the cells nearby.

        A small error of the flux in stiff material would be a huge slope in soft material. Where
        whole cells of that lie nearby, they tell its slope better.
        """
        chords, flux = self.chords, self.normal(self._jets[:, 1:])
        lacking, traces = self.smooth(flux) - flux, np.einsum("pii->p", self._stiffness)
        traces, lines = traces.reshape(flux.shape), chords.lines
        if (is_short := (lines.high - lines.low).max(axis=1) < 1).any():
            # A chord of a small box may lie within a soft layer. Then only its cell knows the flux.
            more = -self.normal(self._rough_jets.reshape(self._jets.shape)[:, 1:]) - lacking
            softer = np.maximum(1 - _quotient(traces, self._mean(traces)), 0)
            lacking += more * softer * is_short[chords.owners, None]
        softer = softest / traces
        most = np.abs(_quotient(lacking, chords.max(self.across)[chords.owners, None]))
        most += np.nan_to_num(_STEEPER * slope * np.maximum(softer, 1), posinf=np.inf)
        return np.clip(_quotient(lacking, self.across), -most, most)

    def on_facets(self) -> Array:
        """For each chord, the square of the error that a rough load on the boundary causes.

        Its norm in H^(−1/2) is at most the geometric mean of those in L² and in H⁻¹.
        """
        chords = self.chords
        plain, integrated = (
            chords.sum(chords.weights * _quotient(own, self._overall()) ** 2)
            for own in (self._rough_load(), self._rough_integral())
        )
        return np.sqrt(plain * integrated)

    def sums(self) -> Array:
        """For each chord, the integrals of 1, the stiffness, the decay, the load and the flux.

        The last two lack what the richer functions can follow in the whole entity. The flux counts
        less along a direction that is stiffer than the weakest.
        """
        chords, (values, vectors) = self.chords, self._principal
        rough = self._rough_jets
        scaled = vectors * np.sqrt(_quotient(values[:, :1], values))[:, None]
        flux = rough[:, :, 1:] @ scaled @ vectors.swapaxes(1, 2)
        columns = 1.0, self._overall(), self._decay, rough[:, :, 0], *np.moveaxis(flux, 2, 0)
        return np.column_stack([chords.sum(chords.weights * own) for own in columns])

    @cached_property
    def _principal(self) -> tuple[Array, Array]:
        """The principal stiffnesses on each segment, from the weakest, and their directions."""
        middle = np.nan_to_num(self._stiffness[self.chords.order // 2 :: self.chords.order])
        values, vectors = np.linalg.eigh((middle + middle.swapaxes(1, 2)) / 2)
        return np.maximum(values, 0), vectors

    def _overall(self) -> Array:
        """The stiffness against a load that varies in all directions: exact in 2D, near in 3D."""
        weak, second, strong = self._principal[0][:, [0, 1, -1]].T
        square = _quotient(2 * weak**1.5 * second * np.sqrt(strong), weak + second)
        return np.sqrt(square)[:, None]

    def _mean(self, values: Array) -> Array:
        """For each segment, that over its entity."""
        chords = self.chords
        entities = np.searchsorted(chords.leaders, chords.owners, side="right") - 1
        total, volume = (
            np.add.reduceat(chords.sum(chords.weights * own), chords.leaders) for own in (values, 1)
        )
        return (total / volume)[entities, None]

    @cached_property
    def _rough_jets(self) -> Array:
        """The load and the flux, less the nearest polynomial in each entity."""
        chords = self.chords
        local = self.points.reference @ np.linalg.pinv(chords.lines.cubes.axes)
        factors = [np.ones(len(local)), *(2 * local.T - 1)]
        products = combinations_with_replacement(factors, self._degree - 1)
        basis = np.column_stack([reduce(np.multiply, own, factors[0]) for own in products])
        shape, starts = (*chords.weights.shape, -1), chords.firsts[chords.leaders]
        weighted = (basis.reshape(shape) * chords.weights[:, :, None]).swapaxes(1, 2)
        gram, moments = (
            np.add.reduceat(weighted @ own.reshape(shape), starts) for own in (basis, self._jets)
        )
        fits = (np.linalg.pinv(gram) @ moments).repeat(np.diff(starts, append=shape[0]), axis=0)
        return self._jets.reshape(shape) - basis.reshape(shape) @ fits

    def _rough_load(self) -> Array:
        return self._load - self.smooth(self._load)

    def _rough_integral(self) -> Array:
        """That of the load across the layer, less what the richer functions can follow."""
        chords, legendre = self.chords, np.polynomial.legendre
        places = 2 * gauss(chords.order)[0] - 1
        basis = np.linalg.inv(legendre.legvander(places, chords.order - 1))
        within = legendre.legval(places, legendre.legint(basis, lbnd=-1)) / 2
        masses = (chords.steps * self._load).sum(axis=1)
        before = np.cumsum(masses) - masses
        before -= before[chords.firsts][chords.owners]
        integral = before[:, None] + np.diff(chords.limits) * (self._load @ within)
        depth = np.einsum("ci,ci->c", chords.spans, chords.normals)[chords.owners, None]
        return depth * (integral - self.smooth(integral))


def _between_boxes(cover: Cover, sums: Array) -> Array:
    """For each box, the square of the error that comes of its differing from its parent."""
    parents, boxes = cover.parents, cover.boxes
    for end, start in pairwise(cover.generations[:0:-1]):
        np.add.at(sums, parents[start:end], sums[start:end])
    volumes, dim = sums[:, 0], boxes.cubes.dim
    means = _quotient(sums[:, 1:], volumes[:, None])
    stiffness, decay = np.maximum(means[:, :2], means[parents, :2]).T
    steps, size = (means[:, 2:] - means[parents, 2:]) ** 2, volumes[parents] ** (1 / dim)
    length = size / np.sqrt(_HAAR * dim)
    if dim < boxes.cubes.mesh.topology.dim:
        squares = steps[:, 0] * length
    else:
        squares = steps[:, 0] * length**2 + steps[:, 1:].sum(axis=1) / dim
    resistance = (stiffness + decay * length**2) * (stiffness > 0) * (parents >= 0)
    return _quotient(volumes * squares, resistance**2)


def _quotient(a: Array | float, b: Array) -> Array:
    """Where nothing is stiff, no slope is defined."""
    return np.where(b > 0, a / b, 0.0)
