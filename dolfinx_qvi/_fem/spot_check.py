"""Checks what our own loop has assembled against DOLFINx, in all rows or in a sample of them."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_qvi._fem import measures
from dolfinx_qvi._fem.compiler import Compiler
from dolfinx_qvi._fem.spaces import load, owned, owned_cell_count, owned_cells
from dolfinx_qvi._runtime.parallel import Array, count, largest, seeded
from dolfinx_qvi._runtime.precision import ROUNDING

# DOLFINx takes up to ten times as long for a cell. So it gets the whole of a subdomain only up to
# the first number of cells on a rank, and otherwise the rows of about the second.
_ALL_CELLS, _SPOTS = 1000, 64
# Two assemblies agree if a change of the data by this share explains their difference. A compiler
# may fuse or reorder a kernel's operations, which changes the last few digits of each term.
_NUDGE = 1e-11
_NUDGES = 2  # In one row of many, a single one happens to change next to nothing.


class SpotCheck:
    """Some integrals over cells, as DOLFINx assembles them. All calls are collective.

    Args:
        integrals: Those of a linear or a bilinear form.
        like: A function of the space of its arguments.
        compiler: That of the problem.
        shared: Keeps the sample of the whole mesh for other forms.

    Attributes:
        was_empty: Whether the last check has seen nothing but zeros, and so shows little.
    """

    def __init__(
        self,
        integrals: list[ufl.Integral],
        like: fem.Function,
        compiler: Compiler,
        shared: dict[Hashable, Any],
    ) -> None:
        self._mesh, self._like, self.was_empty = like.function_space.mesh, like, True
        terms = [(i, number) for i in integrals for number in measures.subdomains_of(i)]
        domains = {_domain(*term): self._cells(*term) for term in terms}
        V, samples = like.function_space, shared if [*domains] == [None] else {}
        if (key := (SpotCheck, id(V))) not in samples:
            samples[key] = V, *self._around(np.concatenate([*map(_spots, domains.values())]))
        _, self._rows, self._near = samples[key]
        tags = [(k, cells[self._near[cells]]) for k, cells in enumerate(domains.values())]
        numbers = {domain: k for k, domain in enumerate(domains)}
        form = ufl.Form(
            [
                i.reconstruct(subdomain_id=numbers[_domain(i, n)], subdomain_data=tags)
                for i, n in terms
            ]
        )
        if trial := form.arguments()[1:]:
            self._probe = like.copy()
            form = ufl.replace(form, {trial[0]: self._probe})
        self._forms = [*map(compiler.form, measures.apart(form.integrals(), self._mesh))]

    def passes_vector(self, vector: Array) -> bool:
        """Whether these are the owned entries of the linear form."""
        return self._passes(vector, self._rows)

    def passes_matrix(self, times: Callable[[Array], Array]) -> bool:
        """Whether this is the product with the matrix of the bilinear form."""
        load(self._probe, x := seeded(self._mesh.comm).uniform(-1, 1, len(owned(self._probe))))
        return self._passes(times(x), self._rows)

    def passes_diagonal(self, diagonal: Array) -> bool:
        """Whether this is its diagonal, in rows that are far enough apart to share no cell."""
        probe, rows = self._probe, self._rows
        load(probe, 0.0)
        owned(probe)[rows] = 1 + seeded(self._mesh.comm).random(len(rows))
        probe.x.scatter_forward()
        dofmap, outranked = probe.function_space.dofmap, self._zeros()
        nodes = dofmap.list[np.flatnonzero(self._near), :, None]
        dofs = (dofmap.bs * nodes + np.arange(dofmap.bs)).reshape(-1, dofmap.bs * nodes.shape[1])
        ranks = probe.x.array[dofs]
        outranked.x.array[dofs[ranks < ranks.max(axis=1, keepdims=True)]] = 1.0
        outranked.x.scatter_reverse(la.InsertMode.add)
        load(probe, (owned(probe) > 0) & (owned(outranked) == 0))
        return self._passes(diagonal, np.flatnonzero(owned(probe)))

    def _passes(self, vector: Array, rows: Array) -> bool:
        comm, random = self._mesh.comm, seeded(self._mesh.comm)

        def nudged(values: Array) -> Array:
            return values * (1 + _NUDGE * random.uniform(-1, 1, values.shape))

        with np.errstate(all="ignore"):
            ours, theirs = vector[rows], (assembled := self._assemble(np.asarray))[rows]
            undefined = ~np.isfinite(ours) & ~np.isfinite(theirs)
            self.was_empty = not count(comm, theirs[~undefined])
            difference = np.where(undefined, 0.0, np.abs(ours - theirs))
            terms = np.abs(assembled[assembled != 0])
            allowed = np.nan_to_num(_NUDGE * np.abs(theirs), posinf=0.0)
            allowed += ROUNDING * largest(comm, terms[np.isfinite(terms)])
            for _ in range(_NUDGES):
                if not count(comm, ~(difference <= allowed)):
                    return True
                allowed += np.nan_to_num(np.abs(self._assemble(nudged)[rows] - theirs), posinf=0.0)
        return not count(comm, ~(difference <= allowed))

    def _assemble(self, change: Callable[[Array], Array]) -> Array:
        total = self._zeros()
        for form in self._forms:
            coefficients = {key: change(c) for key, c in fem.pack_coefficients(form).items()}
            fem.assemble_vector(total.x.array, form, change(fem.pack_constants(form)), coefficients)
        total.x.scatter_reverse(la.InsertMode.add)
        return owned(total)

    def _cells(self, integral: ufl.Integral, number: int | None) -> Array:
        if number is None:
            return owned_cells(self._mesh)
        return measures.cells_of(integral.subdomain_data(), number, self._mesh)

    def _around(self, cells: Array) -> tuple[Array, Array]:
        """The owned rows of these cells of any rank, and flags for the cells that add to them."""
        marks, dofmap = self._zeros(), self._like.function_space.dofmap
        by_node = marks.x.array.reshape(-1, dofmap.bs)
        by_node[dofmap.list[cells]] = 1.0
        marks.x.scatter_reverse(la.InsertMode.add)
        marks.x.scatter_forward()
        marked, near = by_node[:, 0] > 0, np.zeros(owned_cell_count(self._mesh), bool)
        for nodes in dofmap.list[: len(near)].T:
            near |= marked[nodes]
        return np.flatnonzero(owned(marks)), near

    def _zeros(self) -> fem.Function:
        f = self._like.copy()
        f.x.array[:] = 0.0
        return f


def _domain(integral: ufl.Integral, number: int | None) -> tuple[int, int] | None:
    return None if number is None else (id(integral.subdomain_data()), number)


def _spots(cells: Array) -> Array:
    """An odd stride meets each lane of a register. The last cell is in one that may not be full."""
    return cells if len(cells) <= _ALL_CELLS else cells[:: -(len(cells) // _SPOTS | 1)]
