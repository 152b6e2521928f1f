"""An equation whose integrals follow the data wherever no fixed rule can."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.bilinear import BilinearForm
from dolfinx_qvi._fem.boundary import boundary_facets
from dolfinx_qvi._fem.components import components
from dolfinx_qvi._fem.integrands import KINDS, Factors, Translator
from dolfinx_qvi._fem.nodes import Nodes, summed
from dolfinx_qvi._fem.points import Points
from dolfinx_qvi._fem.regions import Region
from dolfinx_qvi._fem.spaces import global_indices, owned, owned_cell_count
from dolfinx_qvi._fem.terms import evaluate, in_order
from dolfinx_qvi._inner.equation import Equation
from dolfinx_qvi._petsc.matrix import Matrix
from dolfinx_qvi._runtime.parallel import Array, count
from dolfinx_qvi._studies.adaptivity.chords import (
    Chords,
    Cover,
    covers,
    doubtful_cells,
    has_chords_everywhere,
)
from dolfinx_qvi._studies.adaptivity.interval_arithmetic import IntervalTest
from dolfinx_qvi._studies.adaptivity.shares import cell_function


class Integrals:
    """Those of one type, on the cells in which their data are doubtful. Creating it is collective.

    Attributes:
        has_data: Whether anything varies in them but the unknowns.
        covers: Of those cells, or of their outer facets.
        is_rough: Flags for those among the owned cells.
        is_doubtful: The same, less those that have chords though their data are smooth.
    """

    def __init__(
        self, kind: str, forms: Sequence[ufl.Form], unknown: fem.Function, translator: Translator
    ) -> None:
        self.kind, self._unknown, self._translator = kind, unknown, translator
        self._integrals = [form.integrals_by_type(kind) for form in forms]
        V, mesh = unknown.function_space, unknown.function_space.mesh
        self.parts, dim = components(V), mesh.topology.dim - (kind != "cell")
        self.covers: list[Cover] = []
        self.is_rough = np.zeros(owned_cell_count(mesh), bool)
        self.is_doubtful, everywhere = self.is_rough.copy(), has_chords_everywhere(mesh)
        self.has_data = translator.has_data(self._integrals[0])
        if not (dim and (everywhere or self.has_data)):
            return
        if not ((test := IntervalTest(self.residual.values())) or everywhere):
            return
        # An outer facet belongs to the rank that owns its cell.
        region = Region(mesh, dim, None if kind == "cell" else boundary_facets(mesh))
        batches = list(region.batches(self.parts[0]))
        for batch in batches:
            self.is_doubtful[doubtful_cells(test, batch)] = True
        self.is_rough = self.is_doubtful | everywhere
        degree = V.ufl_element().embedded_superdegree
        for batch in batches:
            cells = batch.cells[self.is_rough[batch.cells]]
            self.covers += covers(test, replace(batch, cells=cells), degree)

    @cached_property
    def residual(self) -> Factors:
        """The first use is collective."""
        return self._factors(self._integrals[0])

    @cached_property
    def jacobian(self) -> Factors:
        """The first use is collective."""
        return self._factors(self._integrals[1])

    def _factors(self, integrals: Sequence[ufl.Integral]) -> Factors:
        return self._translator.factors([*filter(self._translator.translates, integrals)])

    def chords(self) -> Iterator[Chords]:
        return (chords for cover in self.covers for chords in cover.chords)

    def load(self, chords: Chords, points: Points, values: dict[int, Array]) -> Array:
        """The local vector of a form that multiplies the jet of each component by these."""
        total = np.zeros(len(self._unknown.x.array))
        for number, jets in values.items():
            part = self.parts[number]
            terms = np.einsum(
                "pj,pjn->pn", jets * chords.weights.reshape(-1, 1), points.basis(part)
            )
            by_chord = np.add.reduceat(terms, chords.order * chords.firsts)
            total += np.bincount(part.dofs(chords.cells).ravel(), by_chord.ravel(), len(total))
        return total

    def vector(self) -> Array:
        """This rank's share of the residual, ghosts included."""
        total = np.zeros(len(self._unknown.x.array))
        for chords in self.chords():
            points = chords.points()
            values = {key[0]: own for key, own in tabulated(self.residual, points).items()}
            total += self.load(chords, points, values)
        return total

    def entries(self) -> Iterator[tuple[Array, Array, Array]]:
        """This rank's share of the Jacobian, as local rows, columns and values."""
        jacobian = self.jacobian
        for chords in self.chords():
            points, firsts = chords.points(), chords.leaders
            for (i, j), table in tabulated(jacobian, points).items():
                test, trial = self.parts[i], self.parts[j]
                weighted = table * chords.weights.reshape(-1, 1, 1) @ points.basis(trial)
                left, right = (
                    a.reshape(len(chords.owners), -1, a.shape[2])
                    for a in (points.basis(test), weighted)
                )
                blocks = np.add.reduceat(left.swapaxes(1, 2) @ right, chords.firsts[firsts])
                rows, columns = (part.dofs(chords.cells[firsts]) for part in (test, trial))
                rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
                yield rows.ravel(), columns.ravel(), blocks.ravel()


def tabulated(factors: Factors, points: Points) -> dict[tuple[int, ...], Array]:
    """For each component, or pair of them, what multiplies their jets at each point."""
    values, width = evaluate(factors.values(), points), 1 + points.mesh.geometry.dim
    tables: dict[tuple[int, ...], Array] = {}
    for slots, term in factors.items():
        numbers, places = zip(*slots, strict=True)
        if numbers not in tables:
            tables[numbers] = np.zeros((len(points.cells), *[width] * len(slots)))
        tables[numbers][(slice(None), *places)] = values[term]
    return tables


class ResolvedEquation(Equation):
    """Compiled code integrates where the data are smooth, and chords do elsewhere.

    Attributes:
        rough: Those integrals of either type that have doubtful data on some rank.
        is_doubtful: Flags for the owned cells of those data.
        bias: A force that is added to the residual.
    """

    def __init__(
        self,
        plain: Equation,
        forms: Sequence[ufl.Form],
        unknown: fem.Function,
        assembler: Assembler,
        translator: Translator,
    ) -> None:
        found = {kind: Integrals(kind, forms, unknown, translator) for kind in KINDS}
        self._cells = found["cell"]
        self.rough = [own for own in found.values() if count(assembler.mesh.comm, own.is_rough)]
        self.is_doubtful = np.zeros(owned_cell_count(assembler.mesh), bool)
        self.bias: Array | float = 0.0
        smooth = {}
        for own in self.rough:
            cells = fem.Function(fem.functionspace(assembler.mesh, ("DG", 0)))
            smooth[own.kind] = cell_function(cells, 1.0 - own.is_rough, "smooth")
            self.is_doubtful |= own.is_doubtful

        def compiled_part(integral: ufl.Integral) -> ufl.Integral:
            factor = smooth.get(integral.integral_type())
            if factor is None or not translator.translates(integral):
                return integral
            return integral.reconstruct(factor * integral.integrand())

        form, jacobian = (ufl.Form([*map(compiled_part, own.integrals())]) for own in forms)
        is_body = plain.body is not None
        super().__init__(plain.name, form, unknown, (), {}, assembler, jacobian, is_body)

    @cached_property
    def jacobian(self) -> BilinearForm:
        return BilinearForm(self.assembler, self.jacobian_form, self._finish)

    @cached_property
    def stiffness(self) -> Factors:
        """What couples each component to itself in the cells. The first use is collective."""
        return {(v, w): term for (v, w), term in self._cells.jacobian.items() if v[0] == w[0]}

    @property
    def has_stiffness_data(self) -> bool:
        """Whether that varies with anything but the unknowns. Collective."""
        terms = in_order(self.stiffness.values()) if self._cells.has_data else []
        return any(term.name == "field" and not term.moves for term in terms)

    @cached_property
    def mass(self) -> Array:
        """As for any equation, but in any degree, since a bound holds at the richer nodes too."""
        mass, cells = np.zeros(len(self.fixed)), Region.whole(self.assembler.mesh)
        for part in components(self.unknown.function_space):
            if part.is_lagrange:
                nodes = Nodes(self.unknown, part)
                mass[nodes.rows] = cells.weights(nodes)
        return mass

    def unchecked_residual(self, x: Array) -> Array:
        r = super().unchecked_residual(x)
        if not self.rough:
            return r
        return r + (self.summed(np.sum([own.vector() for own in self.rough], axis=0)) + self.bias)

    def summed(self, local: Array) -> Array:
        """The owned entries of the sum of each rank's local vector. Collective."""
        return owned(summed(self.unknown, np.arange(len(local)), local))

    def _finish(self, matrix: Matrix) -> None:
        if self.rough:
            numbers, none = global_indices(self.unknown.function_space), np.empty(0, int)
            entries = [(none, none, 0.0 * none), *(e for own in self.rough for e in own.entries())]
            rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
            rest = Matrix.from_entries(
                matrix.context, matrix.shape, numbers[rows], numbers[columns], values
            )
            matrix.mat.axpy(1.0, rest.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            rest.release()
            matrix.changed()
