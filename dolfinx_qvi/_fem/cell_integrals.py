"""Integrals over cells, assembled by the compiled loop in cells.c."""

import ctypes
from collections.abc import Hashable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem import measures
from dolfinx_qvi._fem.kernels import Kernel
from dolfinx_qvi._native.routines import Routines
from dolfinx_qvi._petsc.pattern import Pattern
from dolfinx_qvi._runtime.parallel import Array

_MOST_LANES = 8
_SPACE = 3  # DOLFINx stores three coordinates for each point, whatever the mesh's dimension.


def suits(integral: ufl.Integral, mesh: Mesh) -> bool:
    """Whether the loop can take this integral: its cells need nothing but their own values."""
    form = ufl.Form([integral])
    functions, constants = form.coefficients(), form.constants()
    spaces = [f.ufl_function_space() for f in (*functions, *form.arguments())]
    return (
        integral.integral_type() == "cell"
        and all(isinstance(f, fem.Function) and f.dtype == np.float64 for f in functions)
        and all(isinstance(c, fem.Constant) and c.dtype == np.float64 for c in constants)
        and all(domain == mesh.ufl_domain() for domain in ufl.domain.extract_domains(form))
        and all(
            not V.element.needs_dof_transformations
            and V.dofmap.list.shape[1] * V.dofmap.bs == V.ufl_element().dim
            for V in spaces
        )
    )


def by_subdomain(
    integrals: list[ufl.Integral], mesh: Mesh
) -> Iterator[tuple[ufl.Form, Array | None]]:
    """A form for each subdomain and rule, as if on all cells, and its own cells or ``None``."""
    groups: dict[tuple[int | None, int, Hashable], list[ufl.Integral]] = {}
    for integral in integrals:
        for number in measures.subdomains_of(integral):
            tags = None if number is None else integral.subdomain_data()
            key = number, id(tags), measures.rule_of(integral, mesh)
            groups.setdefault(key, []).append(integral)
    for (number, *_), group in groups.items():
        whole = [
            ufl.Integral(i.integrand(), "cell", i.ufl_domain(), "everywhere", i.metadata(), None)
            for i in group
        ]
        tags = group[0].subdomain_data()
        yield ufl.Form(whole), None if number is None else measures.cells_of(tags, number, mesh)


class CellIntegral:
    """A compiled form on some cells.

    Args:
        native: The compiled loops.
        form: The form.
        kernel: Its integrand.
        mesh: Its mesh.
        corners: The geometry's nodes, for each cell that this rank owns.
        cells: The owned cells to integrate over, or ``None`` for all.
    """

    def __init__(
        self,
        native: Routines,
        form: ufl.Form,
        kernel: Kernel,
        mesh: Mesh,
        corners: Array,
        cells: Array | None,
    ) -> None:
        self._native, self._constants = native, form.constants()
        arguments = form.arguments()[: 1 if kernel.diagonal else None]
        self._spaces = [argument.ufl_function_space() for argument in arguments]
        coordinates_at = int(np.prod([V.ufl_element().dim for V in self._spaces]))
        coefficients_at = end = coordinates_at + _SPACE * corners.shape[1]
        sources = [(corners, mesh.geometry.x, _SPACE, mesh.geometry.dim, coordinates_at)]
        for position, offset in kernel.offsets:
            f = form.coefficients()[position]
            nodes, block = f.function_space.dofmap.list, f.function_space.dofmap.bs
            sources.append((nodes, f.x.array, block, block, coefficients_at + offset))
            end = max(end, coefficients_at + offset + block * nodes.shape[1])
        # The rows of a Source and the entries of an Integral, as cells.c declares them.
        table = np.array(
            [(n.ctypes.data, x.ctypes.data, n.shape[1], *rest) for n, x, *rest in sources], np.int64
        )
        self._values = np.zeros(sum(c.value.size for c in self._constants))
        work = np.zeros(end * _MOST_LANES)
        self._integral = (ctypes.c_int64 * 9)(
            kernel.address,
            table.ctypes.data,
            len(table),
            self._values.ctypes.data,
            0 if cells is None else cells.ctypes.data,
            len(corners if cells is None else cells),
            work.ctypes.data,
            coordinates_at,
            coefficients_at,
        )
        self._pointed_to = form, sources, table, cells, work

    def add_to_vector(self, vector: Array) -> None:
        """Add a linear form to the local coefficients, ghosts included."""
        nodes, block = self._spaces[0].dofmap.list, self._spaces[0].dofmap.bs
        self._native.integrate_vector(self._current(), nodes, nodes.shape[1], block, vector)

    def add_to_matrix(self, pattern: Pattern, starts: Array, values: Array, aside: Array) -> None:
        """Add a bilinear form to a matrix of this pattern, and to the tensors set aside."""
        self._native.integrate_matrix(
            self._current(),
            pattern.nodes,
            pattern.nodes.shape[1],
            pattern.block,
            pattern.places,
            starts,
            values,
            pattern.aside,
            len(pattern.aside),
            aside,
        )

    def _current(self) -> ctypes.Array[ctypes.c_int64]:
        if self._constants:
            np.concatenate([c.value.ravel() for c in self._constants], out=self._values)
        return self._integral
