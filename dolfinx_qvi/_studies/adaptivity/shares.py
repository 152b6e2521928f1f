"""The square of a function's H¹ norm, cell by cell."""

from itertools import chain

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_qvi._fem import symbolic
from dolfinx_qvi._fem.assembly import Assembler
from dolfinx_qvi._fem.components import Part
from dolfinx_qvi._fem.spaces import function_like, load, owned_cell_count
from dolfinx_qvi._fem.versions import cell_points
from dolfinx_qvi._runtime.parallel import Array


class CellNorms:
    """Those of the functions of one space. A field whose gradient has no limit counts in L².

    Args:
        assembler: That of the mesh.
        like: A function of the space.
        cells: One of the DG0 space.
        plain: One of the space that tells which fields those are, if it is another.
    """

    def __init__(
        self,
        assembler: Assembler,
        like: fem.Function,
        cells: fem.Function,
        plain: fem.Function | None = None,
    ) -> None:
        self._assembler, self._f, self._cells = assembler, like.copy(), cells
        V, w, self._forms = like.function_space, ufl.TestFunction(cells.function_space), []
        fields = (Part.whole(f.function_space).fields() for f in (like, plain or like))
        for field, given in zip(*fields, strict=True):
            e, element = field.of(self._f), field.element
            square, dx = ufl.inner(e, e), ufl.dx(domain=V.mesh)
            if given.element.sobolev_space == ufl.H1 or (
                given.is_lagrange and given.element.degree
            ):
                square += ufl.inner(ufl.grad(e), ufl.grad(e))
            if not V.ufl_element().has_custom_quadrature:
                dx = symbolic.fitting_measure(V.mesh, element.embedded_superdegree)
            self._forms.append(assembler.compile(square * w * dx))

    def by_field(self, x: Array) -> list[Array]:
        """The squares in the owned cells, for each field of the function with these values."""
        load(self._f, x)
        places = _places(self._cells)
        return [abs(self._assembler.vector(form, self._cells)[places]) for form in self._forms]

    def __call__(self, x: Array) -> Array:
        return np.sum(self.by_field(x), axis=0)


def cell_function(like: fem.Function, values: Array, name: str) -> fem.Function:
    """A DG0 function with these values in the owned cells."""
    ordered = values.copy()
    ordered[_places(like)] = values
    return function_like(like, ordered, name)


def where_largest(mesh: Mesh, values: Array) -> str:
    """The centre of the owned cell with the largest of these values, on any rank. Collective."""
    own = []
    if len(values):
        corners = mesh.geometry.x[cell_points(mesh.geometry)[values.argmax()], : mesh.geometry.dim]
        own = [(float(values.max()), corners.mean(axis=0).tolist())]
    _, centre = max(chain.from_iterable(mesh.comm.allgather(own)))
    return "(" + ", ".join(f"{c:.6g}" for c in centre) + ")"


def _places(f: fem.Function) -> Array:
    V = f.function_space
    return V.dofmap.list[: owned_cell_count(V.mesh), 0]
